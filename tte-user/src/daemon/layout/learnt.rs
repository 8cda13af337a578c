//! The paths of a `[[backup]]` that has `from`.

use std::sync::Arc;

use tte_core::backups::{Candidate, Catalogue, CataloguePort, Kind};
use tte_core::config::{Backup, BackupSource, StaticBackup};
use tte_core::control::PortUse;

use super::BackupLayout;
use crate::daemon::learnt::Stocks;
use crate::kernel::Machine;

/// The paths that `backup` has now, with nothing yet known of whether they can be used.
pub(super) fn paths(backup: &Arc<Backup>, machine: &Machine, stocks: &Stocks) -> Vec<BackupLayout> {
    if let BackupSource::Static(path) = &backup.source {
        return vec![BackupLayout::new(backup, path.clone(), Kind::Static)];
    }
    let catalogue = backup.source.supplier().and_then(|supplier| stocks.of(supplier));
    let Some((catalogue, link)) = catalogue.zip(machine.interface_named(&backup.protects)) else {
        return Vec::new();
    };
    let is_wanted = |path: &Candidate| {
        path.protects == link.index && path.name.as_ref().is_none_or(|name| *name == backup.name)
    };
    let wanted = catalogue.paths.iter().enumerate().filter(|(_, path)| is_wanted(path));
    wanted.filter_map(|(place, _)| learnt(backup, catalogue, place, machine)).collect()
}

fn learnt(
    backup: &Arc<Backup>,
    catalogue: &Catalogue,
    place: usize,
    machine: &Machine,
) -> Option<BackupLayout> {
    let Candidate { name, alias, next_hop, tunnel, kind, end, ports, .. } = &catalogue.paths[place];
    let interface = machine.interface(next_hop.ifindex)?.name.clone();
    let path = StaticBackup { interface, via: next_hop.via, tunnel: tunnel.clone() };
    let remote = |used: &PortUse| match catalogue.ports.get(used.port.index())? {
        CataloguePort::Remote { name, .. } => Some((name.clone(), used.share)),
        CataloguePort::Local(_) => None,
    };
    Some(BackupLayout {
        name: alias.as_ref().or(name.as_ref()).cloned().unwrap_or_else(|| path.to_string()),
        named: name.is_some(),
        place: Some(place),
        end: end.clone(),
        remote_ports: ports.iter().filter_map(remote).collect(),
        ..BackupLayout::new(backup, path, *kind)
    })
}
