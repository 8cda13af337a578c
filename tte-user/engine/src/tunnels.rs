//! What changes about the backups that are tunnel devices while the plan does not.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use tte_core::units::Time;
use tte_ebpf::Count;

use crate::plan::{Plan, PlannedPath, USUAL_FRAME_BYTES};
use crate::system::{KernelState, RouteTable};

/// A sample with fewer packets says little of their lengths.
const LEAST_PACKETS: u64 = 16;
/// A smaller change of the share that a path has on a port is not worth telling the controller.
const LEAST_CHANGE: f64 = 0.03;
/// By then the mirror has asked the kernel for the route of each tunnel again.
const HOLD: Duration = Duration::from_secs(4);

/// The mean length of the frames on each link. A tunnel's headers add more load to its port when frames are short.
#[derive(Default)]
pub struct FrameLengths(BTreeMap<String, f64>);

impl FrameLengths {
    pub fn of(&self, link: &str) -> f64 {
        self.0.get(link).copied().unwrap_or(USUAL_FRAME_BYTES)
    }

    /// Takes what each link was `offered`. Returns whether the controller must be told of its paths again.
    pub fn measure(&mut self, plan: &Plan, offered: impl Fn(Option<u32>) -> Count) -> bool {
        let mut has_changed = false;
        for backup in plan.paths.iter().filter(|backup| !backup.beneath.is_empty()) {
            let name = &backup.config.protects;
            let link = plan.links.iter().find(|link| link.interface == *name);
            let Count { bytes, packets } = offered(link.and_then(|link| link.ifindex));
            let mean = bytes as f64 / packets as f64;
            let mut shares = backup.shares(mean).zip(backup.shares(self.of(name)));
            if packets >= LEAST_PACKETS
                && shares.any(|(new, old)| (new.as_f64() - old.as_f64()).abs() > LEAST_CHANGE)
            {
                self.0.insert(name.clone(), mean);
                has_changed = true;
            }
        }
        has_changed
    }
}

/// The link that a backup protects, and the backup's interface.
type TunnelKey = (String, String);

/// Stops the use of a tunnel as soon as the main table routes its remote end over the link that it protects, since the
/// tunnel would then be handed its own outer packets. The kernel may route those by another table, so the tunnel is only
/// held until the mirror has asked.
#[derive(Default)]
pub struct LoopGuard {
    /// The tunnels whose remote ends the main table routes over their links.
    looped: BTreeSet<TunnelKey>,
    /// Until when each is held.
    held: BTreeMap<TunnelKey, Time>,
}

impl LoopGuard {
    /// Starts from a new plan, which has judged the tunnels as the mirror saw them.
    pub fn follow_plan(&mut self, plan: &Plan, kernel: &KernelState, routes: &dyn RouteTable) {
        let leaves_by_link = |remote: IpAddr, backup: &PlannedPath| {
            let flows = routes.lookup(IpNet::from(remote).into()).into_iter().flat_map(|(_, flows)| flows);
            let mut links = flows.filter_map(|flow| plan.link_on(routes.flow(flow)?.1.ifindex));
            links.any(|link| link.interface == backup.config.protects)
        };
        let is_looped = |backup: &&PlannedPath| {
            let devices = backup.ifindex.iter().chain(&backup.beneath).filter_map(|&it| kernel.interface(it));
            devices.flat_map(|device| &device.underlay.remotes).any(|&remote| leaves_by_link(remote, backup))
        };
        self.looped = plan.paths.iter().filter(is_looped).map(key).collect();
    }

    /// Follows a change of routes. Returns whether a tunnel is newly held.
    pub fn follow_routes(
        &mut self,
        plan: &Plan,
        kernel: &KernelState,
        routes: &dyn RouteTable,
        now: Time,
    ) -> bool {
        let before = std::mem::take(&mut self.looped);
        self.follow_plan(plan, kernel, routes);
        self.held.extend(self.looped.difference(&before).map(|tunnel| (tunnel.clone(), now + HOLD)));
        !self.looped.is_subset(&before)
    }

    /// Returns whether a hold has ended.
    pub fn expire(&mut self, now: Time) -> bool {
        self.held.extract_if(.., |_, until| *until <= now).count() > 0
    }

    pub fn why_held(&self, backup: &PlannedPath) -> Option<String> {
        let is_held = !self.held.is_empty() && self.held.contains_key(&key(backup));
        is_held
            .then(|| format!("the route to the remote end of {} has changed", backup.sourced.path.interface))
    }
}

fn key(backup: &PlannedPath) -> TunnelKey {
    (backup.config.protects.clone(), backup.sourced.path.interface.clone())
}
