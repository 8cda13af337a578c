//! The table of one source, with its prefixes in groups.

use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use rustc_hash::{FxHashMap, FxHashSet};
use tte_core::backups::BackupTable;

use super::update::{Announcement, Group, Update};
use crate::pool::Interner;

/// The group of a prefix that lies in an SRv6 locator and is not listed itself. It has no entries.
const IN_LOCATOR: u32 = 0;

/// What an update has changed.
#[derive(Debug, Default)]
pub struct Changes {
    /// The paths, the ports or the cause of having none may differ.
    pub is_new_table: bool,
    /// The prefixes that have changed group.
    pub prefixes: Vec<IpNet>,
    /// Any prefix may have.
    pub all_prefixes: bool,
    /// The locators that were added or removed.
    pub locators: Vec<Ipv6Net>,
}

pub struct SourceTable {
    /// The latest table, or why there is none.
    pub table: Result<Arc<BackupTable>, String>,
    /// The generation of the topology that it follows.
    pub generation: Option<u64>,
    prefixes: FxHashMap<IpNet, u32>,
    /// Each with the `numbering` of its paths and ports.
    groups: Interner<(u32, Group)>,
    /// Changes with the lists of paths and ports. A group must not keep its identifier when its places mean other
    /// paths, or its flows would be taken off paths that they may keep.
    numbering: u32,
}

impl Default for SourceTable {
    fn default() -> Self {
        let (generation, prefixes, groups, numbering) = Default::default();
        Self { table: Err(String::new()), generation, prefixes, groups, numbering }
    }
}

impl SourceTable {
    pub fn apply(&mut self, update: Update) -> Changes {
        match (update, &self.table) {
            (Update::Replace(new, _), Ok(old)) if Arc::ptr_eq(&new, old) => Changes::default(),
            (Update::Down(new), Err(old)) if new == *old => Changes::default(),
            (Update::Replace(table, announcements), _) => self.replace(Ok(table), &announcements),
            (Update::Down(cause), _) => self.replace(Err(cause), &[]),
            (Update::Delta(delta), Ok(_)) => {
                Changes { prefixes: self.announce(&delta), ..Changes::default() }
            }
            (Update::Delta(_), Err(_)) | (Update::Paths(..), _) => Changes::default(),
        }
    }

    fn replace(
        &mut self,
        table: Result<Arc<BackupTable>, String>,
        announcements: &[Announcement],
    ) -> Changes {
        let old = std::mem::replace(&mut self.table, table).unwrap_or_default();
        let new = self.table.clone().unwrap_or_default();
        if (&old.paths, &old.ports) != (&new.paths, &new.ports) {
            self.numbering = self.numbering.wrapping_add(1);
        }
        let kept: FxHashSet<&IpNet> = announcements.iter().flat_map(|it| &it.prefixes).collect();
        let gone = self.prefixes.keys().filter(|prefix| !kept.contains(prefix)).copied().collect();
        let mut prefixes = self.announce(&[Announcement { group: None, prefixes: gone }]);
        prefixes.extend(self.announce(announcements));
        let [old, new] = [old, new].map(|it| it.listing.locators.iter().copied().collect::<FxHashSet<_>>());
        let locators = old.symmetric_difference(&new).copied().collect();
        Changes { is_new_table: true, prefixes, all_prefixes: false, locators }
    }

    /// Returns the prefixes whose group is another.
    fn announce(&mut self, announcements: &[Announcement]) -> Vec<IpNet> {
        let mut changed = Vec::new();
        for Announcement { group, prefixes } in announcements {
            let id = group.clone().map(|group| self.groups.acquire(&(self.numbering, group), drop));
            for &prefix in prefixes {
                id.inspect(|&id| self.groups.share(id));
                let old = match id {
                    Some(id) => self.prefixes.insert(prefix, id),
                    None => self.prefixes.remove(&prefix),
                };
                old.and_then(|old| self.groups.release(old));
                changed.extend((old != id).then_some(prefix));
            }
            id.and_then(|id| self.groups.release(id));
        }
        changed
    }

    /// The identifier of a prefix's group, unless the source treats it like any other prefix.
    pub fn group_of(&self, prefix: IpNet) -> Option<u32> {
        let in_locator = || self.table.as_ref().ok()?.listing.is_in_locator(prefix).then_some(IN_LOCATOR);
        self.prefixes.get(&prefix).copied().or_else(in_locator)
    }

    pub fn group(&self, id: u32) -> Option<&Group> {
        self.groups.get(id).map(|(_, group)| group)
    }

    pub fn recycle(&mut self) {
        self.groups.recycle();
    }
}
