//! What the daemon tells of its backups: their state, and which flows have one.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tte_core::backups::Gap;
use tte_core::config::Backup;
use tte_core::control::{LinkMode, Names};
use tte_core::tunnel::Tunnel;
use tte_core::units::{BackupSetId, FlowId, PathId, Rate};

use super::layout::{BackupLayout, LinkLayout};
use super::router::Router;
use crate::api::{BackupStatus, Backups, BackupsQuery, Coverage, FlowBackups, GapCount, PathStatus};

/// The flows of one class.
struct Group<'a> {
    link: &'a LinkLayout,
    /// Its usable backups.
    paths: Result<Vec<PathId>, Gap>,
    flows: u64,
    bytes: u64,
}

impl Router {
    pub(super) fn backup_status(&self, backup: &Arc<Backup>) -> BackupStatus {
        let paths: Vec<_> = self.layout.paths_of(backup).collect();
        let only = paths.first().filter(|_| paths.len() == 1);
        let reason = self.why_unusable(backup);
        BackupStatus {
            name: backup.name.clone(),
            protects: backup.protects.clone(),
            interface: only.map(|path| path.interface.clone()).unwrap_or_default(),
            via: only.map(|path| path.via),
            usable: reason.is_none(),
            reason,
            carried_bps: paths.iter().map(|path| self.carried(path).bps()).sum(),
        }
    }

    /// `None` if any of its paths is usable.
    pub(super) fn why_unusable(&self, backup: &Arc<Backup>) -> Option<String> {
        let causes: Option<Vec<_>> = self.layout.paths_of(backup).map(|path| self.fault_of(path)).collect();
        let failure = backup.source.supplier().and_then(|supplier| self.stocks.failure(supplier));
        Some(causes?.first().map(String::as_str).or(failure).unwrap_or("no path has been learnt").to_owned())
    }

    /// `None` if any backup of the link is usable.
    pub(super) fn why_none_is_usable(&self, link: &str) -> Option<String> {
        let backups = self.layout.configured.iter().filter(|backup| backup.protects == link);
        let fault = |backup: &Arc<Backup>| {
            Some(format!("backup {} is unusable: {}", backup.name, self.why_unusable(backup)?))
        };
        backups.map(fault).collect::<Option<Vec<_>>>().map(|faults| faults.join("; "))
    }

    fn fault_of(&self, path: &BackupLayout) -> Option<String> {
        let is_draining = self.orders.mode_of(&path.interface) == LinkMode::Draining;
        path.unusable.clone().or_else(|| is_draining.then(|| format!("{} is draining", path.interface)))
    }

    /// What was diverted onto a path during the latest sample.
    pub(super) fn carried(&self, path: &BackupLayout) -> Rate {
        let id = self.steering.ids().of_backup(path);
        let counted = self.sampler.reading().paths.iter().find(|&&(path, _)| Some(path) == id);
        counted.map_or(Rate::ZERO, |(_, count)| self.sampler.rate(count.bytes))
    }

    pub fn backups(&self, query: &BackupsQuery) -> Backups {
        let is_asked = |link: &String| {
            query.link.as_ref().map_or(self.config.backups_of(link).next().is_some(), |asked| asked == link)
        };
        let links: Vec<_> = self.layout.links.iter().filter(|link| is_asked(&link.interface)).collect();
        let groups = self.groups(&links);
        let mut users = FxHashMap::<PathId, u64>::default();
        for group in groups.values() {
            group.paths.iter().flatten().for_each(|&path| *users.entry(path).or_default() += group.flows);
        }
        let paths = self.layout.backups.iter().filter(|path| is_asked(&path.config.protects));
        let flows = self.flow_backups(&groups, query);
        let matched = groups.values().filter(|group| !query.uncovered || group.paths.is_err());
        let asked = self.config.backups.iter().filter(|backup| is_asked(&backup.protects));
        Backups {
            links: links
                .iter()
                .map(|link| coverage(link, &groups, |bytes| self.sampler.rate(bytes)))
                .collect(),
            backups: paths.map(|path| self.path_status(path, &users)).collect(),
            omitted: matched.map(|group| group.flows as usize).sum::<usize>() - flows.len(),
            flows,
            warnings: asked.filter_map(|backup| self.stocks.warning(backup)).collect(),
        }
    }

    fn groups<'a>(&self, links: &[&'a LinkLayout]) -> FxHashMap<BackupSetId, Group<'a>> {
        let (sets, controller) = (self.steering.sets(), self.steering.controller());
        let groups = sets.classes().filter_map(|(id, class, backups)| {
            let link = links.iter().find(|link| link.ifindex == Some(class.ifindex))?;
            let usable: Vec<_> = controller.usable_paths(id).collect();
            let gap = backups.as_ref().err().copied().unwrap_or(Gap::Unusable);
            let paths = if usable.is_empty() { Err(gap) } else { Ok(usable) };
            Some((id, Group { link, paths, flows: 0, bytes: 0 }))
        });
        let mut groups: FxHashMap<_, _> = groups.collect();
        let mut busy = self.sampler.reading().flows.iter().peekable();
        for (flow, class) in sets.flows() {
            let Some(group) = groups.get_mut(&class) else { continue };
            while busy.next_if(|reading| reading.flow < flow).is_some() {}
            group.flows += 1;
            group.bytes += busy.next_if(|reading| reading.flow == flow).map_or(0, |it| it.offered.bytes);
        }
        groups
    }

    fn flow_backups(
        &self,
        groups: &FxHashMap<BackupSetId, Group<'_>>,
        query: &BackupsQuery,
    ) -> Vec<FlowBackups> {
        let those = |covered: bool| {
            let all =
                self.steering.sets().flows().filter_map(|(flow, class)| Some((flow, groups.get(&class)?)));
            all.filter(move |(_, group)| group.paths.is_ok() == covered)
        };
        let keyed = |(flow, group): (FlowId, _)| Some((self.dataplane.flow(flow)?.0, group));
        let all = those(false).chain((!query.uncovered).then(|| those(true)).into_iter().flatten());
        let mut listed: Vec<(_, &Group<'_>)> =
            all.filter_map(keyed).take(query.limit.unwrap_or(usize::MAX)).collect();
        listed.sort_unstable_by_key(|&(key, group)| (group.paths.is_ok(), key, &group.link.interface));
        let listed = listed.into_iter().map(|(key, group)| FlowBackups {
            flow: key.to_string(),
            link: group.link.interface.clone(),
            backups: group.paths.iter().flatten().map(|&path| self.steering.ids().path(path)).collect(),
            gap: group.paths.as_ref().err().copied(),
        });
        listed.collect()
    }

    pub(super) fn path_status(&self, path: &BackupLayout, users: &FxHashMap<PathId, u64>) -> PathStatus {
        let id = self.steering.ids().of_backup(path);
        let reason = self.fault_of(path).or_else(|| id.is_none().then(|| "there are too many paths".into()));
        let (labels, segments) = match path.tunnel.clone() {
            Tunnel::None => Default::default(),
            Tunnel::Mpls(labels) => (labels, Vec::new()),
            Tunnel::Srv6 { segments, .. } => (Vec::new(), segments),
        };
        PathStatus {
            name: path.name.clone(),
            protects: path.config.protects.clone(),
            kind: path.kind,
            interface: path.interface.clone(),
            via: path.via,
            labels,
            segments,
            end: path.end.clone(),
            ports: path.ports.iter().chain(path.remote_ports.iter().map(|(name, _)| name)).cloned().collect(),
            flows: id.and_then(|id| users.get(&id)).copied().unwrap_or(0),
            usable: reason.is_none(),
            reason,
            carried_bps: self.carried(path).bps(),
        }
    }
}

fn coverage(
    link: &LinkLayout,
    groups: &FxHashMap<BackupSetId, Group<'_>>,
    rate: impl Fn(u64) -> Rate,
) -> Coverage {
    let (mut flows, mut bytes, mut gaps) = (0, 0, BTreeMap::<Gap, u64>::new());
    for group in groups.values().filter(|group| group.link.interface == link.interface) {
        flows += group.flows;
        if let Err(gap) = group.paths {
            *gaps.entry(gap).or_default() += group.flows;
            bytes += group.bytes;
        }
    }
    Coverage {
        interface: link.interface.clone(),
        flows,
        covered_flows: flows - gaps.values().sum::<u64>(),
        uncovered_bps: rate(bytes).bps(),
        gaps: gaps.into_iter().map(|(gap, flows)| GapCount { gap, reason: gap.to_string(), flows }).collect(),
    }
}
