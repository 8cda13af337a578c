//! Keeps the backups that are tunnels up to date between two layouts.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;

use crate::daemon::layout::BackupLayout;
use crate::daemon::router::Router;
use crate::daemon::steering::Outlets;
use crate::kernel::Update;

/// By then the mirror has asked the kernel for the route of each tunnel again.
const DOUBT: Duration = Duration::from_secs(4);

/// Tells the controller what the tunnels weigh on their ports, at the packet lengths of the latest sample.
pub fn weigh(router: &mut Router) -> Result<()> {
    let Router { layout, sampler, .. } = router;
    if layout.weigh_tunnels(|link| sampler.offered(link).0) { tell_controller(router) } else { Ok(()) }
}

/// Stops the use of a tunnel as soon as the main table routes its remote end over the link that it protects, since
/// it would then be handed its own outer packets. The kernel may route those by another table, so this is only a doubt,
/// which the mirror's next reading settles.
#[derive(Default)]
pub struct LoopGuard {
    /// When each doubt began.
    doubts: BTreeMap<Suspect, Instant>,
}

/// The link that a backup protects, and the backup's interface.
type Suspect = (String, String);

impl LoopGuard {
    pub fn follow(&mut self, router: &mut Router, update: Update) -> Result<()> {
        if !matches!(update, Update::Routes(_)) {
            return router.follow(update);
        }
        let before = routed_over_their_links(router);
        router.follow(update)?;
        let rerouted = &routed_over_their_links(router) - &before;
        self.doubts.extend(rerouted.into_iter().map(|suspect| (suspect, Instant::now())));
        self.enforce(router)
    }

    /// Due before each decision too, since a new layout knows nothing of the doubts.
    pub fn enforce(&mut self, router: &mut Router) -> Result<()> {
        if self.doubts.is_empty() {
            return Ok(());
        }
        if self.doubts.extract_if(.., |_, began| began.elapsed() >= DOUBT).count() > 0 {
            router.reconcile()?;
        }
        let mut barred = false;
        for backup in &mut router.layout.backups {
            if backup.unusable.is_none() && self.doubts.contains_key(&suspect(backup)) {
                backup.unusable =
                    Some(format!("the route to the remote end of {} has changed", backup.interface));
                barred = true;
            }
        }
        if barred { tell_controller(router) } else { Ok(()) }
    }
}

fn suspect(backup: &BackupLayout) -> Suspect {
    (backup.config.protects.clone(), backup.interface.clone())
}

fn routed_over_their_links(Router { layout, machine, dataplane, .. }: &Router) -> BTreeSet<Suspect> {
    let leaves_by_link = |remote: IpAddr, backup: &BackupLayout| {
        let link = layout.links.iter().find(|link| link.interface == backup.config.protects);
        let mut flows = dataplane.lookup(IpNet::from(remote).into()).into_iter().flat_map(|(_, flows)| flows);
        flows.any(|flow| {
            dataplane
                .flow(flow)
                .is_some_and(|(_, hop)| link.is_some_and(|it| it.ifindex == Some(hop.ifindex)))
        })
    };
    let is_looped = |backup: &BackupLayout| {
        let devices = backup.ifindex.iter().chain(&backup.beneath).filter_map(|&it| machine.interface(it));
        devices.flat_map(|device| &device.underlay.remotes).any(|&remote| leaves_by_link(remote, backup))
    };
    layout.backups.iter().filter(|backup| is_looped(backup)).map(suspect).collect()
}

fn tell_controller(Router { config, layout, steering, dataplane, journal, .. }: &mut Router) -> Result<()> {
    steering.reconcile(config, layout, &mut Outlets { dataplane, journal })
}
