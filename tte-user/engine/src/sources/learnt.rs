//! The sources that work on a thread and publish a table: the IGP, FRR and a PCE.

use ipnet::IpNet;
use tte_core::backups::{BackupTable, Candidate, Gap, TablePort};
use tte_core::config::{Backup, SourceKind};
use tte_core::control::{self, BackupSet, PortUse};
use tte_core::units::PathId;

use super::source::{Facts, Numbering, Source, SourcedPath};
use super::table::SourceTable;
use super::update::Group;
use crate::system::{KernelState, Primary, RouteSummary};

/// A source that is known by the table that it last published.
pub(super) struct Learnt {
    pub kind: SourceKind,
    pub latest: SourceTable,
}

impl Source for Learnt {
    fn paths(&self, backup: &Backup, kernel: &KernelState) -> Vec<SourcedPath> {
        let (Ok(table), Some(link)) = (&self.latest.table, kernel.interface_named(&backup.protects)) else {
            return Vec::new();
        };
        let is_wanted = |path: &Candidate| {
            path.protects == link.index && path.name.as_ref().is_none_or(|name| *name == backup.name)
        };
        let wanted = table.paths.iter().enumerate().filter(|(_, path)| is_wanted(path));
        wanted.filter_map(|(place, _)| path_at(place, table, backup, kernel)).collect()
    }

    fn failure(&self, _: &Backup, _: &KernelState) -> Option<String> {
        self.latest.table.as_ref().err().cloned()
    }

    fn describe(&self, _: &Backup, (prefix, _): (IpNet, &Primary), _: &RouteSummary, facts: &mut Facts) {
        let group = self.latest.group_of(prefix).map(|id| (self.kind, id));
        facts.groups.extend(group.filter(|group| !facts.groups.contains(group)));
    }

    fn choose(&self, _: &Backup, facts: &Facts, known: &Numbering<'_>) -> Result<BackupSet, Gap> {
        let id = facts.groups.iter().find(|(kind, _)| *kind == self.kind).map(|&(_, id)| id);
        let unlisted = Group::default();
        let group = id.map(|id| self.latest.group(id).unwrap_or(&unlisted));
        let is_barred = |place| group.is_some_and(|it| it.barred.iter().any(|it| Some(it.index()) == place));
        let (barred, named): (Vec<_>, Vec<_>) =
            known.paths.iter().filter(|path| path.named).partition(|path| is_barred(path.place));
        let mut set: BackupSet = named.iter().map(|path| path.id).collect();
        match self.listed(facts, group, known) {
            Ok(listed) => {
                // An entry may list a named path too, to give the ports beyond its end.
                set.backups.retain(|named| listed.backups.iter().all(|it| it.path != named.path));
                set = BackupSet { backups: [set.backups, listed.backups].concat(), ..listed };
            }
            Err(_) if !named.is_empty() => {}
            Err(gap) if barred.is_empty() => return Err(gap),
            Err(gap) => return Err(gap.max(Gap::NotDownstream)),
        }
        Ok(set)
    }
}

impl Learnt {
    /// What the table's entries offer, by the controller's identifiers.
    fn listed(&self, facts: &Facts, group: Option<&Group>, known: &Numbering<'_>) -> Result<BackupSet, Gap> {
        let table = self.latest.table.as_ref().map_err(|_| Gap::SourceDown)?;
        let &Facts { ifindex, gateway, traffic, .. } = facts;
        let found = match group {
            None => table.find(ifindex, gateway, traffic.ok_or(Gap::NotCovered)?)?,
            Some(group) => {
                let own = group.entries.iter().filter(|(on, _)| *on == ifindex).map(|(_, entry)| entry);
                table.choose(own, ifindex, gateway).unwrap_or(Err(Gap::Disagrees))?
            }
        };
        let ports = |uses: &[PortUse]| -> Vec<PortUse> {
            let port =
                |used: &PortUse| Some(PortUse { port: (*known.ports.get(used.port.index())?)?, ..*used });
            uses.iter().filter_map(port).collect()
        };
        let path = |place: PathId| {
            let at = known.paths.binary_search_by_key(&Some(place.index()), |path| path.place).ok()?;
            Some(known.paths[at].id)
        };
        let backup =
            |it: &control::Backup| Some(control::Backup { path: path(it.path)?, onward: ports(&it.onward) });
        let backups: Vec<_> = found.backups.iter().filter_map(backup).collect();
        if backups.is_empty() {
            Err(Gap::Unusable)
        } else {
            Ok(BackupSet { backups, onward: ports(&found.onward) })
        }
    }
}

fn path_at(place: usize, table: &BackupTable, backup: &Backup, kernel: &KernelState) -> Option<SourcedPath> {
    let Candidate { name, alias, path, kind, end, ports, .. } = &table.paths[place];
    let path = path.on(kernel.interface(path.interface)?.name.clone());
    let remote = |used: &PortUse| match table.ports.get(used.port.index())? {
        TablePort::Remote { name, .. } => Some((name.clone(), used.share)),
        TablePort::Local(_) => None,
    };
    Some(SourcedPath {
        name: alias.as_ref().or(name.as_ref()).cloned().unwrap_or_else(|| path.to_string()),
        named: name.is_some(),
        place: Some(place),
        end: end.clone(),
        remote_ports: ports.iter().filter_map(remote).collect(),
        ..SourcedPath::new(backup, path, *kind)
    })
}
