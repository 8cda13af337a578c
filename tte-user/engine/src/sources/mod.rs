//! The sources of backups. Each implements [`Source`], and has a line in [`Sources::of`].
//!
//! Static backups and the kernel's routes answer from the engine's own state. The others send a [`SourceReport`] when
//! they have news. A path that a source has both before and after a change keeps its traffic.

mod bgp;
mod configured;
pub(crate) mod gate;
mod learnt;
mod routes;
mod source;
mod table;
mod update;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use tte_core::backups::BackupTable;
use tte_core::config::{Backup, Config, SourceKind};

use self::bgp::Ribs;
use self::configured::Configured;
use self::learnt::Learnt;
use self::routes::KernelRoutes;
pub use self::routes::safe_hops;
pub use self::source::SourcedPath;
pub(crate) use self::source::{Facts, NumberedPath, Numbering, Source};
pub(crate) use self::table::Changes;
pub use self::update::{Announcement, Group, PortLoad, SourceReport, Update};
use crate::system::KernelState;

#[derive(Default)]
pub struct Sources {
    tables: BTreeMap<SourceKind, Learnt>,
    /// They follow the sessions, whatever the configuration says.
    bgp: Option<Ribs>,
    /// The interfaces that any table has named. They stay measured, since attaching a program takes a while.
    interfaces: BTreeSet<u32>,
}

impl Sources {
    /// The source of a backup, unless that has yet to report.
    pub(crate) fn of(&self, backup: &Backup) -> Option<&dyn Source> {
        Some(match backup.source.kind() {
            None => &Configured,
            Some(SourceKind::Routes) => &KernelRoutes,
            Some(SourceKind::Bgp) => self.bgp.as_ref()?,
            Some(kind) => self.tables.get(&kind)?,
        })
    }

    pub fn table(&self, kind: SourceKind) -> Option<&Arc<BackupTable>> {
        self.tables.get(&kind)?.latest.table.as_ref().ok()
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = (SourceKind, &Arc<BackupTable>)> {
        self.tables.keys().filter_map(|&kind| Some((kind, self.table(kind)?)))
    }

    /// How many paths are held of a BGP neighbour, or why none are, if it sends any for backups.
    pub(crate) fn path_count(&self, neighbor: SocketAddr) -> Option<Result<usize, String>> {
        self.bgp.as_ref()?.count_of(neighbor)
    }

    /// The warning about a backup that has no paths.
    pub(crate) fn warning(&self, backup: &Backup, kernel: &KernelState) -> Option<String> {
        let cause = self.of(backup)?.failure(backup, kernel)?;
        Some(backup.error(format!("it has no paths, because {cause}")).to_string())
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = u32> {
        self.interfaces.iter().copied()
    }

    /// The sources that have paths and follow the topology, each with the generation that it has reached.
    pub(crate) fn generations(&self) -> impl Iterator<Item = (SourceKind, u64)> {
        self.tables().filter_map(|(kind, _)| Some((kind, self.tables[&kind].latest.generation?)))
    }

    pub(crate) fn apply(&mut self, kind: SourceKind, update: Update, generation: Option<u64>) -> Changes {
        if let Update::Paths(neighbor, updates) = update {
            return self.bgp.get_or_insert_default().apply(neighbor, updates);
        }
        let source = &mut self
            .tables
            .entry(kind)
            .or_insert_with(|| Learnt { kind, latest: Default::default() })
            .latest;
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
        self.tables.values_mut().for_each(|source| source.latest.recycle());
    }
}
