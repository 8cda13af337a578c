//! What a source of backups tells the engine.

use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::backups::{BackupTable, Entry, Traffic};
use tte_core::bgp::PathUpdate;
use tte_core::units::{PathId, PortId, Rate, Time};

#[derive(Clone, Debug)]
pub struct SourceReport {
    pub update: Update,
    pub loads: Vec<PortLoad>,
    /// The generation of the topology that its table follows, if decisions must wait for it to follow a change.
    pub generation: Option<u64>,
}

#[derive(Clone, Debug)]
pub enum Update {
    /// A new table, and all of its prefixes. To repeat the one in force costs nothing.
    Replace(Arc<BackupTable>, Arc<[Announcement]>),
    /// Prefixes that change their group. It costs time in proportion to their number.
    Delta(Vec<Announcement>),
    /// The source has no paths. The text completes "it has no paths, because".
    Down(String),
    /// What a BGP neighbour has said of its paths.
    Paths(SocketAddr, Vec<PathUpdate>),
}

/// Prefixes that have one group, or that the source no longer lists.
#[derive(Clone, Debug)]
pub struct Announcement {
    /// `None` withdraws them.
    pub group: Option<Group>,
    /// Which prefixes.
    pub prefixes: Vec<IpNet>,
}

/// The next hops that some prefixes share. Its paths and ports are places in the lists of the source's table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Group {
    /// Each with the index of its protected interface, in that order.
    pub entries: Vec<(u32, Entry)>,
    /// The named paths that these prefixes must keep off.
    pub barred: Vec<PathId>,
}

#[derive(Clone, Copy, Debug)]
pub struct PortLoad {
    /// Its place in the table.
    pub port: PortId,
    pub load: Rate,
    /// When the load was heard. A declared load has no such time, and shows none of this router's moves.
    pub heard: Option<Time>,
}

impl Update {
    /// Sorts the prefixes of a table into groups. That takes a while, so a source does it on its own thread.
    pub fn replace(table: Arc<BackupTable>) -> Self {
        let listed = table.listing.prefixes.iter().map(|&prefix| {
            (
                prefix,
                Group { barred: table.barred.get(&prefix).cloned().unwrap_or_default(), ..Group::default() },
            )
        });
        let mut listed: FxHashMap<IpNet, Group> = listed.collect();
        for (&(ifindex, traffic), entries) in &table.entries {
            if let Traffic::Listed(prefix) = traffic {
                listed
                    .entry(prefix)
                    .or_default()
                    .entries
                    .extend(entries.iter().map(|it| (ifindex, it.clone())));
            }
        }
        let mut groups: FxHashMap<Group, Vec<IpNet>> = FxHashMap::default();
        for (prefix, mut group) in listed {
            group.entries.sort_by_key(|&(ifindex, _)| ifindex);
            groups.entry(group).or_default().push(prefix);
        }
        let announce = |(group, prefixes)| Announcement { group: Some(group), prefixes };
        Self::Replace(table, groups.into_iter().map(announce).collect())
    }

    /// The delta from one [`Update::Replace`] to the next, if they differ only in their listed prefixes.
    pub fn delta(old: &Self, new: &Self) -> Option<Self> {
        let (Self::Replace(old, before), Self::Replace(new, after)) = (old, new) else { return None };
        if !old.differs_only_in_prefixes(new) {
            return None;
        }
        let mut former: FxHashMap<&IpNet, &Option<Group>> =
            before.iter().flat_map(|it| it.prefixes.iter().map(|prefix| (prefix, &it.group))).collect();
        let mut delta = Vec::new();
        for Announcement { group, prefixes } in after.iter() {
            let changed = prefixes.iter().copied().filter(|prefix| former.remove(prefix) != Some(group));
            delta.push(Announcement { group: group.clone(), prefixes: changed.collect() });
        }
        delta.push(Announcement { group: None, prefixes: former.into_keys().copied().collect() });
        delta.retain(|it| !it.prefixes.is_empty());
        Some(Self::Delta(delta))
    }
}

#[cfg(test)]
mod tests {
    use tte_core::backups::{Gap, Listing};

    use super::*;

    fn table(prefixes: &[&str], otherwise: Option<Gap>) -> Update {
        let listing = Listing {
            prefixes: prefixes.iter().map(|it| it.parse().unwrap()).collect(),
            locators: Vec::new(),
        };
        Update::replace(Arc::new(BackupTable {
            listing: listing.into(),
            otherwise,
            ..BackupTable::default()
        }))
    }

    #[test]
    fn a_delta_names_only_the_prefixes_that_changed_and_no_other_change_makes_one() {
        let old = table(&["10.1.0.0/16", "10.2.0.0/16"], None);
        let Some(Update::Delta(delta)) = Update::delta(&old, &table(&["10.2.0.0/16", "10.3.0.0/16"], None))
        else {
            panic!("there is no delta")
        };
        let changes: Vec<_> =
            delta.iter().map(|it| format!("{} {:?}", it.group.is_some(), it.prefixes)).collect();
        assert_eq!(changes, ["true [10.3.0.0/16]", "false [10.1.0.0/16]"]);
        assert!(Update::delta(&old, &table(&["10.1.0.0/16"], Some(Gap::NotComputed))).is_none());
    }
}
