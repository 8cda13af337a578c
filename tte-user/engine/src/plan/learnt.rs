//! The paths of a `[[backup]]` that has `from`.

use std::sync::Arc;

use tte_core::backups::{BackupTable, Candidate, Kind, TablePort};
use tte_core::config::{Backup, BackupSource};
use tte_core::control::PortUse;

use super::paths::PlannedPath;
use crate::sources::Sources;
use crate::system::KernelState;

/// The paths that `backup` has now, with nothing yet known of whether they can be used.
pub(super) fn paths(backup: &Arc<Backup>, kernel: &KernelState, sources: &Sources) -> Vec<PlannedPath> {
    if let BackupSource::Static(path) = &backup.source {
        return vec![PlannedPath::new(backup, path.clone(), Kind::Static)];
    }
    let table = backup.source.kind().and_then(|source| sources.table(source));
    let Some((table, link)) = table.zip(kernel.interface_named(&backup.protects)) else {
        return Vec::new();
    };
    let is_wanted = |path: &Candidate| {
        path.protects == link.index && path.name.as_ref().is_none_or(|name| *name == backup.name)
    };
    let wanted = table.paths.iter().enumerate().filter(|(_, path)| is_wanted(path));
    wanted.filter_map(|(place, _)| learnt(backup, table, place, kernel)).collect()
}

fn learnt(
    backup: &Arc<Backup>,
    table: &BackupTable,
    place: usize,
    kernel: &KernelState,
) -> Option<PlannedPath> {
    let Candidate { name, alias, path, kind, end, ports, .. } = &table.paths[place];
    let path = path.on(kernel.interface(path.interface)?.name.clone());
    let remote = |used: &PortUse| match table.ports.get(used.port.index())? {
        TablePort::Remote { name, .. } => Some((name.clone(), used.share)),
        TablePort::Local(_) => None,
    };
    Some(PlannedPath {
        name: alias.as_ref().or(name.as_ref()).cloned().unwrap_or_else(|| path.to_string()),
        named: name.is_some(),
        place: Some(place),
        end: end.clone(),
        remote_ports: ports.iter().filter_map(remote).collect(),
        ..PlannedPath::new(backup, path, *kind)
    })
}
