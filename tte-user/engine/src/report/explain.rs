//! Which route and paths some traffic takes now, and why.

use tte_core::backups::Gap;
use tte_core::config::Mode;
use tte_core::control::{BUCKETS, Explanation, Split};
use tte_core::flow::FlowKey;
use tte_core::units::{FlowId, PathId};

use super::diagnosis::Hindrance;
use super::view::View;
use super::{backups::path_status, rules};
use crate::api::{BgpPath, Explained, ExplainedFlow, ExplainedPath, PathStatus};
use crate::now::Now;
use crate::sample::FlowReading;
use crate::system::{Primary, Unsteered};

/// The most traffic rules and policy rules to list, so that thousands do not bury the answer.
const LISTED: usize = 5;

/// The output of `tte explain`, without the last decision of each link, which is in the log.
pub fn explain(view: &View<'_>, query: FlowKey, now: Now) -> Explained {
    let (route, flows) = view.routes.lookup(query).unzip();
    let flows: Vec<_> = flows.iter().flatten().filter_map(|&flow| explain_flow(view, flow)).collect();
    let reason = flows.is_empty().then(|| match route.map(|route| view.routes.why_unsteered(route)) {
        None => "no route of the main table covers it".to_owned(),
        Some(Unsteered::Kept(kept)) => format!("it is left to the kernel, since {kept}"),
        Some(Unsteered::OverLimit) => {
            view.routes.why_full().unwrap_or_else(|| "it waits for room".to_owned())
        }
        Some(Unsteered::NextHops) => {
            "it is left to the kernel, since its next hops are dead, too many, or encapsulate".to_owned()
        }
    });
    let route = route.map(|route| route.to_string());
    Explained { query: query.to_string(), route, reason, flows, notes: notes_on(view, query, now) }
}

pub(super) fn explain_flow(view: &View<'_>, flow: FlowId) -> Option<ExplainedFlow> {
    let (key, primary) = view.routes.flow(flow)?;
    let link = view.kernel.interface(primary.ifindex)?.name.clone();
    let controller = &view.steering.controller;
    let (explanation, reading) = (controller.explain(flow), view.sampler.flow(flow));
    let split = if reading.is_stuck() { Split::HOME } else { controller.split(flow) };
    let backups = view.steering.inputs.backups_of(flow);
    let offered = view.sampler.rate(reading.offered.bytes);
    let (verdict, reason) = match explanation {
        _ if let Some(reason) = why_stuck(view, reading, primary.ifindex) => ("unmovable", reason),
        None => ("not-measured", format!("not moved: {link} is not a [[link]]")),
        Some(Explanation::NoBackup) => {
            let gap = view.steering.inputs.gap_of(flow).unwrap_or(Gap::Unusable);
            ("no-backup", format!("not moved: {gap}"))
        }
        Some(Explanation::NotSelected) if offered.is_zero() => {
            ("idle", "not moved: it carries no traffic".to_owned())
        }
        Some(explanation) => (word_for(explanation), explanation.to_string()),
    };
    let home = ExplainedPath {
        share: 1.0 - split.diverted_share().as_f64(),
        interface: link.clone(),
        via: primary.gateway,
        labels: primary.labels.clone(),
        evidence: view.plan.link_on(primary.ifindex).map(|link| view.link_evidence(link)).unwrap_or_default(),
        ..ExplainedPath::default()
    };
    let backups = backups.into_iter().flatten().flat_map(|set| &set.backups);
    let backups = backups.filter_map(|backup| explain_path(view, backup.path, &split));
    let paths: Vec<_> = [home].into_iter().chain(backups).collect();
    Some(ExplainedFlow {
        flow: key.to_string(),
        offered_bps: explanation.map(|_| offered.bps()),
        diverted_share: split.diverted_share().as_f64(),
        verdict: verdict.to_owned(),
        reason,
        bgp_paths: bgp_paths(view, (key, primary), &paths),
        paths,
        last_decision: None,
        link,
    })
}

/// `paths` are the flow's own next hop and its backups.
fn bgp_paths(view: &View<'_>, (key, primary): (FlowKey, &Primary), paths: &[ExplainedPath]) -> Vec<BgpPath> {
    const BEYOND: &str =
        "it is outside the backup's prefixes, has refused the flow's packets, or is beyond a limit";
    let (FlowKey::Prefix(prefix), Some(link)) = (key, view.plan.link_on(primary.ifindex)) else {
        return Vec::new();
    };
    let of_backup =
        |backup| Some(view.steering.sources.of(backup)?.explain(backup, (prefix, primary), view.kernel));
    let mut all: Vec<_> = view.config.backups_of(&link.interface).filter_map(of_backup).flatten().collect();
    for path in all.iter_mut().filter(|path| path.reason.is_none()) {
        (path.backup, path.reason) = match paths.iter().find(|it| it.via == Some(path.next_hop)) {
            Some(ExplainedPath { backup, fault, .. }) => (backup.clone(), fault.clone()),
            None => (None, Some(BEYOND.to_owned())),
        };
    }
    all
}

/// Why no backup takes the packets of a flow.
fn why_stuck(view: &View<'_>, reading: FlowReading, ifindex: u32) -> Option<String> {
    let is_refused = view.steering.controller.explain(reading.flow) == Some(Explanation::NoBackup);
    let refused = view.steering.refusals.reason(reading.flow).filter(|_| is_refused);
    let reason =
        refused.or_else(|| view.sampler.reading().refusal(ifindex).filter(|_| reading.is_stuck()))?;
    let link = view.plan.link_on(ifindex)?;
    Some(format!("not moved: {}", view.link(link).describe(Hindrance::Packets(reason)).1))
}

fn explain_path(view: &View<'_>, id: PathId, split: &Split) -> Option<ExplainedPath> {
    let path = view.plan.paths.iter().find(|path| view.steering.ids.of_backup(path) == Some(id))?;
    let PathStatus { name, interface, via, labels, segments, reason, evidence, .. } =
        path_status(view, path, &Default::default());
    let buckets = split.legs().find(|&(used, _)| used == id).map_or(0, |(_, buckets)| buckets);
    Some(ExplainedPath {
        backup: Some(name),
        share: buckets as f64 / BUCKETS as f64,
        interface,
        via,
        labels,
        segments,
        fault: reason,
        evidence,
    })
}

fn notes_on(view: &View<'_>, query: FlowKey, now: Now) -> Vec<String> {
    let mut notes: Vec<_> = view.staleness().collect();
    if view.config.mode == Mode::Observe {
        notes.push("mode is \"observe\": this is what tte would do, and nothing is moved".into());
    }
    let FlowKey::Prefix(prefix) = query else { return notes };
    if view.routes.lookup(query).is_some_and(|(_, flows)| flows.into_iter().any(|it| view.nat.steers(it))) {
        notes.push(
            "behind NAT: the shares are those of new connections, and each connection keeps its uplink"
                .into(),
        );
    }
    notes.extend(rules::notes_on(view.rules, prefix, now).take(LISTED));
    let rules = view.kernel.rules.iter().filter(|rule| rule.may_match_destination(prefix));
    notes.extend(rules.take(LISTED).map(|rule| format!("packets that match {rule} are left to the kernel")));
    if prefix.prefix_len() < prefix.max_prefix_len() {
        let busy = view.sampler.reading().flows.iter().filter_map(|it| view.routes.flow(it.flow));
        let inner = busy.map(|(key, _)| key).find(|key| *key != query && query.covers(key));
        notes.extend(inner.map(|key| format!("more specific routes, such as {key}, are flows of their own")));
    }
    notes
}

fn word_for(explanation: Explanation) -> &'static str {
    match explanation {
        Explanation::Diverted => "diverted",
        Explanation::Drained => "drained",
        Explanation::Excluded(_) => "excluded",
        Explanation::NotIncluded => "not-included",
        Explanation::NoBackup => "no-backup",
        Explanation::Paused => "paused",
        Explanation::NotNeeded => "not-needed",
        Explanation::NotSelected => "not-selected",
        Explanation::Blocked(_) => "blocked",
    }
}
