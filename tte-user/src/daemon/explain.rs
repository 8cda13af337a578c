//! Which route and paths some traffic takes now, and why.

use tte_core::backups::Gap;
use tte_core::config::Mode;
use tte_core::control::{BUCKETS, Explanation, Split};
use tte_core::flow::FlowKey;
use tte_core::units::{FlowId, PathId};

use super::diagnosis::Hindrance;
use super::relief;
use super::router::Router;
use crate::api::{Event, Explained, ExplainedFlow, ExplainedPath, PathStatus};
use crate::dataplane::{FlowReading, Unsteered};

/// Of traffic rules, and of policy rules. A machine with thousands must not bury the answer.
const LISTED: usize = 5;

impl Router {
    pub fn explain(&self, query: FlowKey) -> Explained {
        let (route, flows) = self.dataplane.lookup(query).unzip();
        let flows: Vec<_> = flows.iter().flatten().filter_map(|&flow| self.explain_flow(flow)).collect();
        let reason = flows.is_empty().then(|| match route.map(|route| self.dataplane.why_unsteered(route)) {
            None => "no route of the main table covers it".to_owned(),
            Some(Unsteered::Kept(kept)) => format!("it is left to the kernel, since {kept}"),
            Some(Unsteered::OverLimit) => self.why_full().unwrap_or_else(|| "it waits for room".to_owned()),
            Some(Unsteered::NextHops) => {
                "it is left to the kernel, since its next hops are dead, too many, or encapsulate".to_owned()
            }
        });
        let route = route.map(|route| route.to_string());
        Explained { query: query.to_string(), route, reason, flows, notes: self.notes_on(query) }
    }

    fn explain_flow(&self, flow: FlowId) -> Option<ExplainedFlow> {
        let (key, primary) = self.dataplane.flow(flow)?;
        let link = self.machine.interface(primary.ifindex)?.name.clone();
        let controller = self.steering.controller();
        let (explanation, reading) = (controller.explain(flow), self.sampler.flow(flow));
        let split = if reading.is_stuck() { Split::HOME } else { controller.split(flow) };
        let backups = self.steering.sets().backups_of(flow);
        let offered = self.sampler.rate(reading.offered.bytes);
        let (verdict, reason) = match explanation {
            _ if let Some(reason) = self.why_stuck(reading, primary.ifindex) => ("unmovable", reason),
            None => ("not-measured", format!("not moved: {link} is not a [[link]]")),
            Some(Explanation::NoBackup) => {
                let gap = self.steering.sets().gap_of(flow).unwrap_or(Gap::Unusable);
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
            ..ExplainedPath::default()
        };
        let backups = backups.into_iter().flatten().flat_map(|set| &set.backups);
        let backups = backups.filter_map(|backup| self.explain_path(backup.path, &split));
        let is_move = |event: &Event| event.moved_flows > 0 && event.link.as_ref() == Some(&link);
        Some(ExplainedFlow {
            flow: key.to_string(),
            offered_bps: explanation.map(|_| offered.bps()),
            diverted_share: split.diverted_share().as_f64(),
            verdict: verdict.to_owned(),
            reason,
            paths: [home].into_iter().chain(backups).collect(),
            last_decision: self.journal.events(None).rfind(is_move),
            link,
        })
    }

    /// Why no backup takes the packets of a flow.
    fn why_stuck(&self, reading: FlowReading, ifindex: u32) -> Option<String> {
        let is_refused = self.steering.controller().explain(reading.flow) == Some(Explanation::NoBackup);
        let refused = self.steering.refusals().reason(reading.flow).filter(|_| is_refused);
        let reason =
            refused.or_else(|| relief::refusal(&self.sampler, ifindex).filter(|_| reading.is_stuck()))?;
        let link = self.layout.links.iter().find(|link| link.ifindex == Some(ifindex))?;
        Some(format!("not moved: {}", self.view(link).describe(Hindrance::Packets(reason)).1))
    }

    fn explain_path(&self, id: PathId, split: &Split) -> Option<ExplainedPath> {
        let path = self.layout.backups.iter().find(|path| self.steering.ids().of_backup(path) == Some(id))?;
        let PathStatus { name, interface, via, labels, segments, reason, .. } =
            self.path_status(path, &Default::default());
        let buckets = split.legs().find(|&(used, _)| used == id).map_or(0, |(_, buckets)| buckets);
        Some(ExplainedPath {
            backup: Some(name),
            share: buckets as f64 / BUCKETS as f64,
            interface,
            via: Some(via),
            labels,
            segments,
            fault: reason,
        })
    }

    fn notes_on(&self, query: FlowKey) -> Vec<String> {
        let mut notes: Vec<_> = self.blindness().collect();
        if self.config.mode == Mode::Observe {
            notes.push("mode is \"observe\": this is what tte would do, and nothing is moved".into());
        }
        let FlowKey::Prefix(prefix) = query else { return notes };
        notes.extend(self.rules.notes_on(prefix).take(LISTED));
        let rules = self.machine.rules.iter().filter(|rule| rule.may_match_destination(prefix));
        notes.extend(
            rules.take(LISTED).map(|rule| format!("packets that match {rule} are left to the kernel")),
        );
        if prefix.prefix_len() < prefix.max_prefix_len() {
            let busy = self.sampler.reading().flows.iter().filter_map(|it| self.dataplane.flow(it.flow));
            let inner = busy.map(|(key, _)| key).find(|key| *key != query && query.covers(key));
            notes.extend(
                inner.map(|key| format!("more specific routes, such as {key}, are flows of their own")),
            );
        }
        notes
    }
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
