//! Which link a flow belongs to, and which backups it may use.

use rustc_hash::FxHashMap;
use tte_core::config::Scope;
use tte_core::control::{Backup, BackupSet, PortUse};
use tte_core::flow::FlowKey;
use tte_core::units::{LinkId, PathId};

use super::ids::Ids;
use super::layout::{BackupLayout, Layout, LinkLayout};
use crate::dataplane::Primary;

/// When this changes, every flow must be filed again.
#[derive(Debug, Default, PartialEq)]
pub struct Filing {
    /// By interface index.
    links: FxHashMap<u32, LinkFiling>,
}

#[derive(Debug, PartialEq)]
struct LinkFiling {
    link: LinkId,
    /// The local ports that the link loads besides its own.
    onward: Vec<PortUse>,
    offers: Vec<Offer>,
}

/// A backup, and the flows that may use it.
#[derive(Debug, PartialEq)]
struct Offer {
    path: PathId,
    scope: Scope,
}

impl Filing {
    pub fn new(layout: &Layout, ids: &Ids) -> Self {
        let offer = |backup: &BackupLayout| {
            Some(Offer { path: ids.of_backup(backup)?, scope: backup.config.scope.clone() })
        };
        let filing = |link: &LinkLayout| {
            let backups = layout.backups.iter().filter(|backup| backup.config.protects == link.interface);
            let offers = backups.filter_map(offer).collect();
            let onward = ids.of_ports(&link.ports[1..]);
            Some((link.ifindex?, LinkFiling { link: ids.of_link(&link.interface)?, onward, offers }))
        };
        Self { links: layout.links.iter().filter_map(filing).collect() }
    }

    /// The link of a flow, if that is configured. Its backups replace the contents of `set`.
    pub fn file(&self, key: FlowKey, primary: &Primary, set: &mut BackupSet) -> Option<LinkId> {
        let filing = self.links.get(&primary.ifindex)?;
        set.backups.clear();
        set.onward.clone_from(&filing.onward);
        // The link's own subnet holds its neighbours, and with them the routing sessions that keep it up.
        if !primary.connected {
            let covers = |offer: &&Offer| offer.scope.covers(key, primary.is_labelled());
            set.backups.extend(filing.offers.iter().filter(covers).map(|offer| Backup::from(offer.path)));
        }
        Some(filing.link)
    }
}
