//! Static backups, whose one path the file gives.

use tte_core::backups::{Gap, Kind};
use tte_core::config::{Backup, BackupSource};
use tte_core::control::BackupSet;

use super::source::{Facts, Numbering, Source, SourcedPath};
use crate::system::KernelState;

pub(super) struct Configured;

impl Source for Configured {
    fn paths(&self, backup: &Backup, _: &KernelState) -> Vec<SourcedPath> {
        let BackupSource::Static(path) = &backup.source else { return Vec::new() };
        vec![SourcedPath::new(backup, path.clone(), Kind::Static)]
    }

    fn choose(&self, _: &Backup, _: &Facts, known: &Numbering<'_>) -> Result<BackupSet, Gap> {
        Ok(known.paths.iter().map(|path| path.id).collect())
    }
}
