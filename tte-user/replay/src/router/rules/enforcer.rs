//! What the rules leave of the traffic for the controller, and where they send the rest.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::control::Path;
use tte_core::flow::FlowKey;
use tte_core::rules::Actions;

use super::{Entry, Matched, RuleSet};
use crate::input::Notes;
use crate::recording::Subject;
use crate::router::layout::{Layout, Offer};
use crate::router::trace::{Demand, Traffic};

/// Traffic after the rules, for as long as none begins or ends.
pub struct Ruled<'a> {
    pub span: Range<Duration>,
    /// What is still offered to the flows' links.
    pub demands: Cow<'a, [Demand]>,
    /// With what is redirected.
    pub offer: Offer,
    /// The slots that began or ended at its start, in the daemon's words.
    pub edges: Vec<String>,
}

/// Follows a trace from its start to its end.
pub struct Enforcer<'a> {
    rules: &'a RuleSet,
    /// For each rule, its place in the order while it acts.
    places: Vec<Option<usize>>,
    /// When `places` must be worked out again.
    until: Duration,
    covering: FxHashMap<FlowKey, Matched>,
    pub notes: Notes,
}

#[derive(Clone, Copy)]
struct DemandOutcome<'a> {
    /// The share that is not dropped.
    kept: f64,
    redirected_by: Option<&'a Entry>,
}

impl<'a> Enforcer<'a> {
    pub fn new(rules: &'a RuleSet) -> Self {
        Self {
            rules,
            places: Vec::new(),
            until: Duration::ZERO,
            covering: FxHashMap::default(),
            notes: Notes::default(),
        }
    }

    /// Takes the next part off the start of `traffic`, until nothing is left.
    pub fn next<'t>(&mut self, layout: &Layout, traffic: &mut Traffic<'t>) -> Option<Ruled<'t>> {
        let Range { start, end } = Some(traffic.span.clone()).filter(|span| !span.is_empty())?;
        let edges = if start < self.until { Vec::new() } else { self.turn_to(start) };
        traffic.span.start = end.min(self.until);
        let (span, offer) = (start..traffic.span.start, layout.offer(traffic));
        let mut ruled = Ruled { span, demands: traffic.demands.into(), offer, edges };
        if self.places.iter().any(Option::is_some) {
            let outcomes = self.outcomes(layout, traffic);
            for (demand, outcome) in ruled.demands.to_mut().iter_mut().zip(outcomes) {
                let path = outcome.redirected_by.and_then(|entry| self.path_of(entry, layout));
                for used in path.iter().flat_map(|path| &path.ports) {
                    ruled.offer.ports[used.port.index()] += demand.bps * outcome.kept * used.share.as_f64();
                }
                let left = if path.is_some() { 0.0 } else { demand.bps * outcome.kept };
                layout.add_to(&mut ruled.offer, demand.flow, left - demand.bps);
                demand.bps = left;
            }
        }
        Some(ruled)
    }

    /// Returns the edges that this has passed.
    fn turn_to(&mut self, at: Duration) -> Vec<String> {
        let (RuleSet { entries, order, .. }, now) = (self.rules, self.rules.time_at(at));
        let before = std::mem::replace(&mut self.places, vec![None; entries.len()]);
        for (place, &(index, priority)) in order.iter().enumerate() {
            if entries[index].rule.priority_at(now) == Some(priority) {
                self.places[index] = Some(place);
            }
        }
        let edge = entries.iter().filter_map(|entry| entry.rule.next_change(now)).min();
        // An edge that is too far for a `Duration` saturates, and still lies beyond any trace.
        self.until = edge.map_or(Duration::MAX, |edge| self.rules.offset_of(edge));
        let changes = before.iter().zip(&self.places).zip(entries);
        let changes = changes.filter(|((before, now), _)| before.is_some() != now.is_some());
        let describe = |((_, now), entry): ((_, &Option<usize>), &Entry)| {
            format!(
                "a slot {} for rule \"{}\"",
                if now.is_some() { "began" } else { "ended" },
                entry.written.name
            )
        };
        changes.map(describe).collect()
    }

    /// The outcome of each demand. A limit drops the same share of every demand that reaches it.
    fn outcomes(&mut self, layout: &Layout, traffic: &Traffic<'_>) -> Vec<DemandOutcome<'a>> {
        let mut outcomes = vec![DemandOutcome { kept: 1.0, redirected_by: None }; traffic.demands.len()];
        for (place, members) in self.matching_demands(layout, traffic) {
            let entry = self.entry_at(place);
            let Actions { discard, rate_limit, packet_limit, ref redirect, .. } = entry.rule.actions;
            let share_within = |limit: Option<f64>, rate: &dyn Fn(usize) -> f64| {
                let arriving: f64 = members.iter().map(|&at| rate(at) * outcomes[at].kept).sum();
                limit.filter(|&limit| arriving > limit).map_or(1.0, |limit| limit / arriving)
            };
            let of_bits = share_within(rate_limit.map(|rate| rate.as_f64()), &|at| traffic.demands[at].bps);
            let of_packets = share_within(packet_limit.map(|rate| rate as f64), &|at| {
                traffic.packets.map_or(0.0, |packets| packets[at].per_second)
            });
            for &at in &members {
                let outcome = &mut outcomes[at];
                outcome.kept *= if discard { 0.0 } else { of_bits.min(of_packets) };
                outcome.redirected_by = outcome.redirected_by.or(redirect.as_ref().map(|_| entry));
            }
        }
        outcomes
    }

    /// For each rule in order, the demands that get as far as that rule and match it.
    fn matching_demands(&mut self, layout: &Layout, traffic: &Traffic<'_>) -> BTreeMap<usize, Vec<usize>> {
        let (mut matching_demands, mut places) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (at, demand) in traffic.demands.iter().enumerate() {
            let matched: &[u16] = match (traffic.packets, layout.flows.get(&demand.flow)) {
                (Some(packets), _) => packets[at].matched,
                (None, Some(flow)) => self
                    .covering
                    .entry(flow.key)
                    .or_insert_with(|| self.rules.covering(flow.key, &mut self.notes)),
                (None, None) => &[],
            };
            places.clear();
            places.extend(matched.iter().filter_map(|&rule| self.places[usize::from(rule)]));
            places.sort_unstable();
            for &place in &places {
                matching_demands.entry(place).or_default().push(at);
                if !self.entry_at(place).rule.actions.continues {
                    break;
                }
            }
        }
        matching_demands
    }

    fn entry_at(&self, place: usize) -> &'a Entry {
        &self.rules.entries[self.rules.order[place].0]
    }

    /// If several usable paths have one name, the first is taken.
    fn path_of<'l>(&mut self, entry: &Entry, layout: &'l Layout) -> Option<&'l Path> {
        let name = entry.backup.as_ref()?;
        let named =
            layout.paths.iter().filter(|&(&id, _)| layout.names.get(&Subject::Path(id)) == Some(name));
        let path = named.filter(|(_, path)| path.usable).min_by_key(|&(id, _)| id).map(|(_, path)| path);
        if path.is_none() {
            self.notes.add("rule-path", || {
                entry
                    .written
                    .error("the recording has no usable path for its redirect, so traffic stays home")
            });
        }
        path
    }
}
