//! The tables of the sources of learnt backups.
//!
//! The engine treats all sources alike. Each sends a [`SourceReport`] when it has news, and its paths go through the
//! same [`Plan`](crate::plan::Plan) as static ones. A path that is in both the old and the new table keeps its traffic.

pub(crate) mod gate;
mod table;
mod update;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::backups::BackupTable;
use tte_core::config::{Backup, Config, SourceKind};

pub(crate) use self::table::Changes;
use self::table::SourceTable;
pub use self::update::{Announcement, Group, PortLoad, SourceReport, Update};
use crate::system::KernelState;

#[derive(Default)]
pub struct Sources {
    tables: BTreeMap<SourceKind, SourceTable>,
    /// The interfaces that any table has named. They stay measured, since attaching a program takes a while.
    interfaces: BTreeSet<u32>,
}

impl Sources {
    pub fn table(&self, kind: SourceKind) -> Option<&Arc<BackupTable>> {
        self.tables.get(&kind)?.table.as_ref().ok()
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = (SourceKind, &Arc<BackupTable>)> {
        self.tables.keys().filter_map(|&kind| Some((kind, self.table(kind)?)))
    }

    /// Why the source of a backup has no table, once it has said.
    pub(crate) fn failure(&self, backup: &Backup) -> Option<&str> {
        self.tables.get(&backup.source.kind()?)?.table.as_ref().err().map(String::as_str)
    }

    /// The warning about that backup.
    pub(crate) fn warning(&self, backup: &Backup) -> Option<String> {
        Some(backup.error(format!("it has no paths, because {}", self.failure(backup)?)).to_string())
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = u32> {
        self.interfaces.iter().copied()
    }

    /// Each source that lists a prefix, with the identifier of its group there.
    pub(crate) fn groups_of(&self, prefix: IpNet) -> impl Iterator<Item = (SourceKind, u32)> {
        self.tables.iter().filter_map(move |(&kind, table)| Some((kind, table.group_of(prefix)?)))
    }

    pub(crate) fn group(&self, kind: SourceKind, id: u32) -> Option<&Group> {
        self.tables.get(&kind)?.group(id)
    }

    /// The sources that have paths and follow the topology, each with the generation that it has reached.
    pub(crate) fn generations(&self) -> impl Iterator<Item = (SourceKind, u64)> {
        self.tables().filter_map(|(kind, _)| Some((kind, self.tables[&kind].generation?)))
    }

    pub(crate) fn apply(&mut self, kind: SourceKind, update: Update, generation: Option<u64>) -> Changes {
        let source = self.tables.entry(kind).or_default();
        source.generation = generation;
        let changes = source.apply(update);
        self.interfaces
            .extend(source.table.iter().filter(|_| changes.is_new_table).flat_map(|it| it.interfaces()));
        changes
    }

    /// Forgets the sources that `config` does not use, and the interfaces that are gone.
    pub(crate) fn prune(&mut self, config: &Config, kernel: &KernelState) {
        self.tables.retain(|&kind, _| config.uses(kind));
        self.interfaces.retain(|&ifindex| !self.tables.is_empty() && kernel.interface(ifindex).is_some());
    }

    pub(crate) fn recycle(&mut self) {
        self.tables.values_mut().for_each(SourceTable::recycle);
    }
}
