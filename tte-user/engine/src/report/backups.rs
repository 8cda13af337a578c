//! The backups: their state, and which flows have one.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tte_core::backups::Gap;
use tte_core::config::Backup;
use tte_core::control::Names;
use tte_core::tunnel::Tunnel;
use tte_core::units::{BackupSetId, FlowId, PathId, Rate};

use super::view::View;
use crate::api::{BackupStatus, Backups, BackupsQuery, Coverage, FlowBackups, GapCount, PathStatus};
use crate::plan::{PlannedLink, PlannedPath};

/// The flows of one class.
struct Group<'a> {
    link: &'a PlannedLink,
    /// Its usable backups.
    paths: Result<Vec<PathId>, Gap>,
    flows: u64,
    bytes: u64,
}

pub(super) fn backup_status(view: &View<'_>, backup: &Arc<Backup>) -> BackupStatus {
    let paths: Vec<_> = view.plan.paths_of(backup).collect();
    let only = paths.first().filter(|_| paths.len() == 1);
    let reason = view.why_unusable(backup);
    BackupStatus {
        name: backup.name.clone(),
        protects: backup.protects.clone(),
        interface: only
            .map(|it| &*it.sourced.path.interface)
            .or(backup.source.interface())
            .unwrap_or_default()
            .to_owned(),
        via: only.and_then(|it| it.sourced.path.gateway()),
        usable: reason.is_none(),
        reason,
        carried_bps: paths.iter().map(|path| view.carried(path).bps()).sum(),
        evidence: (paths.iter().map(|path| view.path_evidence(path)))
            .max_by_key(|it| (it.delivered_bps, it.retry_in_s))
            .unwrap_or_default(),
    }
}

pub fn backups(view: &View<'_>, query: &BackupsQuery) -> Backups {
    let is_asked = |link: &String| {
        query.link.as_ref().map_or(view.config.backups_of(link).next().is_some(), |asked| asked == link)
    };
    let links: Vec<_> = view.plan.links.iter().filter(|link| is_asked(&link.interface)).collect();
    let groups = groups(view, &links);
    let mut users = FxHashMap::<PathId, u64>::default();
    for group in groups.values() {
        group.paths.iter().flatten().for_each(|&path| *users.entry(path).or_default() += group.flows);
    }
    let paths = view.plan.paths.iter().filter(|path| is_asked(&path.config.protects));
    let flows = flow_backups(view, &groups, query);
    let matched = groups.values().filter(|group| !query.uncovered || group.paths.is_err());
    let asked = view.config.backups.iter().filter(|backup| is_asked(&backup.protects));
    Backups {
        links: links.iter().map(|link| coverage(link, &groups, |bytes| view.sampler.rate(bytes))).collect(),
        backups: paths.map(|path| path_status(view, path, &users)).collect(),
        omitted: matched.map(|group| group.flows as usize).sum::<usize>() - flows.len(),
        flows,
        warnings: asked.filter_map(|backup| view.steering.sources.warning(backup, view.kernel)).collect(),
    }
}

fn groups<'a>(view: &View<'_>, links: &[&'a PlannedLink]) -> FxHashMap<BackupSetId, Group<'a>> {
    let (inputs, controller) = (&view.steering.inputs, &view.steering.controller);
    let groups = inputs.classes().filter_map(|(id, class, backups)| {
        let link = links.iter().find(|link| link.ifindex == Some(class.ifindex))?;
        let usable: Vec<_> = controller.usable_paths(id).collect();
        let gap = backups.as_ref().err().copied().unwrap_or(Gap::Unusable);
        let paths = if usable.is_empty() { Err(gap) } else { Ok(usable) };
        Some((id, Group { link, paths, flows: 0, bytes: 0 }))
    });
    let mut groups: FxHashMap<_, _> = groups.collect();
    let mut busy = view.sampler.reading().flows.iter().peekable();
    for (flow, class) in inputs.flows() {
        let Some(group) = groups.get_mut(&class) else { continue };
        while busy.next_if(|reading| reading.flow < flow).is_some() {}
        group.flows += 1;
        group.bytes += busy.next_if(|reading| reading.flow == flow).map_or(0, |it| it.offered.bytes);
    }
    groups
}

fn flow_backups(
    view: &View<'_>,
    groups: &FxHashMap<BackupSetId, Group<'_>>,
    query: &BackupsQuery,
) -> Vec<FlowBackups> {
    let those = |covered: bool| {
        let all = view.steering.inputs.flows().filter_map(|(flow, class)| Some((flow, groups.get(&class)?)));
        all.filter(move |(_, group)| group.paths.is_ok() == covered)
    };
    let keyed = |(flow, group): (FlowId, _)| Some((view.routes.flow(flow)?.0, group));
    let all = those(false).chain((!query.uncovered).then(|| those(true)).into_iter().flatten());
    let mut listed: Vec<(_, &Group<'_>)> =
        all.filter_map(keyed).take(query.limit.unwrap_or(usize::MAX)).collect();
    listed.sort_unstable_by_key(|&(key, group)| (group.paths.is_ok(), key, &group.link.interface));
    let listed = listed.into_iter().map(|(key, group)| FlowBackups {
        flow: key.to_string(),
        link: group.link.interface.clone(),
        backups: group.paths.iter().flatten().map(|&path| view.steering.ids.path(path)).collect(),
        gap: group.paths.as_ref().err().copied(),
    });
    listed.collect()
}

pub(super) fn path_status(
    view: &View<'_>,
    backup: &PlannedPath,
    users: &FxHashMap<PathId, u64>,
) -> PathStatus {
    let id = view.steering.ids.of_backup(backup);
    let reason = view.fault_of(backup).or_else(|| id.is_none().then(|| "there are too many paths".into()));
    let (labels, segments) = match backup.sourced.path.tunnel.clone() {
        Tunnel::None => Default::default(),
        Tunnel::Mpls(labels) => (labels, Vec::new()),
        Tunnel::Srv6 { segments, .. } => (Vec::new(), segments),
    };
    PathStatus {
        evidence: view.path_evidence(backup),
        name: backup.sourced.name.clone(),
        protects: backup.config.protects.clone(),
        kind: backup.sourced.kind,
        interface: backup.sourced.path.interface.clone(),
        via: backup.sourced.path.gateway(),
        labels,
        segments,
        end: backup.sourced.end.clone(),
        ports: backup
            .ports
            .iter()
            .chain(backup.sourced.remote_ports.iter().map(|(name, _)| name))
            .cloned()
            .collect(),
        flows: id.and_then(|id| users.get(&id)).copied().unwrap_or(0),
        usable: reason.is_none(),
        reason,
        carried_bps: view.carried(backup).bps(),
    }
}

fn coverage(
    link: &PlannedLink,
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
