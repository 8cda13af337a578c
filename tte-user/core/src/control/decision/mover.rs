//! Moving one flow, as far as the split mode and the prices allow.

use std::collections::{BTreeMap, BTreeSet};

use super::loads::{Effect, PortLoads, Shift};
use super::traffic::{Measured, Survey, Traffic};
use crate::control::buckets::FlowBuckets;
use crate::control::link::Link;
use crate::control::profile::{self, Profile, Weights};
use crate::control::split::Place;
use crate::control::{Action, BUCKETS, Move, Split, SplitMode};
use crate::units::{BackupSetId, FlowId, PathId, Time};

/// A flow with this share of its traffic in one place has not been seen to divide.
const UNDIVIDED: f64 = 0.95;

/// A flow that is being moved.
pub(super) struct Draft<'a> {
    pub action: Action,
    pub survey: &'a Survey,
    pub traffic: Traffic,
    /// The split that was measured.
    measured: Split,
    /// The split so far.
    pub split: Split,
    /// The rate shifted so far.
    pub moved: f64,
    /// Whether the rate moved is within a bucket of the rate wanted.
    pub sufficed: bool,
}

impl Draft<'_> {
    fn rate(&self, place: Place) -> f64 {
        self.survey.rate(&self.traffic, place)
    }
}

/// What a decision has moved so far.
#[derive(Default)]
pub(super) struct Tally {
    pub rate: f64,
    pub flows: usize,
    /// The link's flows with traffic.
    pub of: usize,
    pub paths: BTreeSet<PathId>,
    /// Whether any of it went to a backup.
    pub to_backup: bool,
    /// What each place has gained.
    pub changes: BTreeMap<Place, f64>,
    /// The split that each flow had.
    pub splits: Vec<(FlowId, Split)>,
}

/// Moves the flows of one link, and keeps the ports' loads and the tally in step with the moves.
pub(super) struct Mover<'a> {
    pub link: &'a mut Link,
    pub loads: PortLoads<'a>,
    pub measured: Measured<'a>,
    pub seed: u64,
    pub now: Time,
    pub tally: Tally,
    pub moves: &'a mut Vec<Move>,
}

impl<'a> Mover<'a> {
    pub fn survey(&mut self) -> Survey {
        let survey = self.measured.survey(self.link, &self.loads);
        self.tally.of = survey.total;
        survey
    }

    pub fn is_ecmp(&self) -> bool {
        self.link.settings.split == SplitMode::Ecmp
    }

    /// The estimated rate of each of a flow's buckets.
    fn weights(&mut self, draft: &Draft) -> Weights {
        let Draft { traffic, measured: split, .. } = draft;
        let rate = |place| if split.buckets_in(place) > 0 { draft.rate(place) } else { 0.0 };
        if let Some(measured) = self.measured.buckets.get(traffic.flow) {
            return profile::fit(measured.weights(), split, rate);
        }
        // Learning afresh may overload a backup, which is worth it only if the link is dropping traffic.
        let dropping = self.link.window.means.load.as_f64() > self.link.limits.capacity;
        let known = self.link.profiles.get_mut(&traffic.flow);
        let known = known.filter(|known| !dropping || self.now < known.expires);
        let learnt = known.and_then(|known| known.update(split, rate));
        learnt.unwrap_or_else(|| {
            self.link.profiles.remove(&traffic.flow);
            profile::even(split, rate)
        })
    }

    pub fn draft<'s>(&self, action: Action, survey: &'s Survey, traffic: Traffic) -> Draft<'s> {
        let split = self.link.active.split(traffic.flow).clone();
        Draft { action, survey, traffic, measured: split.clone(), split, moved: 0.0, sufficed: false }
    }

    /// Makes a draft's split the flow's.
    pub fn settle(&mut self, draft: &Draft) {
        if draft.split == draft.measured {
            return;
        }
        let Traffic { flow, set, home, diverted } = draft.traffic;
        if self.loads.is_large(home + diverted) && self.measured.buckets.get(flow).is_none() {
            let weights = self.weights(draft);
            self.link.profiles.insert(flow, Profile::new(&weights, draft.measured.clone(), self.now));
        } else {
            self.link.profiles.remove(&flow);
        }
        self.link.active.set(flow, set, draft.split.clone());
        self.moves.push(Move { flow, split: draft.split.clone() });
        self.tally.splits.push((flow, draft.measured.clone()));
        self.tally.flows += 1;
        self.tally.rate += draft.moved;
    }

    /// Moves about `wanted` of a flow from one place to the cheapest of `targets`.
    pub fn shift(&mut self, draft: &mut Draft, from: Place, targets: &[Place], wanted: f64) {
        let (action, set, rate) = (draft.action, draft.traffic.set, draft.rate(from));
        // A flow with all its traffic in one place may be one connection, which any part of a release could bring.
        let unsafe_part = action == Action::Release
            && rate >= UNDIVIDED * (draft.traffic.home + draft.traffic.diverted)
            && self.loads.own().load() + rate > self.link.limits.ceiling;
        let divisible = self.link.settings.split == SplitMode::Adaptive && rate > 0.0 && !unsafe_part;
        let is_tried = self.first_try(draft, targets).is_some();
        let divide =
            divisible && (rate > wanted || is_tried || (targets.len() > 1 && self.loads.is_large(rate)));
        let priced = self.link.settings.headroom && action != Action::Drain;
        let whole = if divide { None } else { self.cheapest(action, set, from, targets, rate, !divisible) };
        match whole {
            Some((shift, effect)) if !(divisible && priced && effect.overshoots(shift.to)) => {
                self.commit(draft, &[shift]);
                draft.split = draft.split.replace(from, shift.to);
            }
            _ if divisible => {
                let weights = self.weights(draft);
                self.shift_buckets(draft, &weights, from, targets, wanted);
            }
            _ => {}
        }
    }

    /// The measured buckets of a flow, if it is to try whether `targets` deliver at all.
    fn first_try(&self, draft: &Draft, targets: &[Place]) -> Option<&'a FlowBuckets> {
        let is_try =
            self.link.gauge.has_tcp() && targets.iter().all(|&to| self.loads.allowance.is_untried(to));
        self.measured.buckets.get(draft.traffic.flow).filter(|_| is_try)
    }

    /// Buckets leave in one order and return in the other, so that a correction touches the latest to move.
    ///
    /// A measured bucket takes the empty ones before it along, so that new connections arrive in the same proportion.
    /// The first try of a path takes only lasting TCP where it can: that gives evidence, and little else meets a fault.
    fn shift_buckets(
        &mut self,
        draft: &mut Draft,
        weights: &Weights,
        from: Place,
        targets: &[Place],
        wanted: f64,
    ) {
        let is_measured = self.measured.buckets.get(draft.traffic.flow).is_some();
        let first_try = self.first_try(draft, targets);
        let weights: Weights = std::array::from_fn(|at| match first_try {
            Some(flow) if !flow.has_tcp[at] && flow.is_lasting => 0.0,
            _ => weights[at],
        });
        let is_wary = first_try.is_some_and(|flow| flow.is_lasting);
        let least = if is_wary { weights.iter().sum::<f64>() / BUCKETS as f64 / 2.0 } else { 0.0 };
        // A few light buckets must not stand in for the connection that comes next.
        let enough = if is_measured { wanted / 4.0 } else { 0.0 };
        let (mut table, mut empty) = (draft.split.table(), Vec::new());
        let (mut moved, mut refused) = (0.0, f64::INFINITY);
        for step in 0..BUCKETS {
            let bucket = if from.is_none() { step } else { BUCKETS - 1 - step };
            let rate = weights[bucket];
            if table[bucket] != from || rate <= least || rate >= refused {
                empty.extend((is_measured && table[bucket] == from && rate == 0.0).then_some(bucket));
                continue;
            }
            let suffices = moved > enough && moved + rate / 2.0 > wanted;
            draft.sufficed |= suffices;
            if is_measured
                && (suffices || targets.iter().all(|&to| self.loads.allowance.has_had_enough(to, rate)))
            {
                break;
            } else if suffices {
                continue;
            }
            match self.cheapest(draft.action, draft.traffic.set, from, targets, rate, true) {
                Some((shift, _)) => {
                    self.commit(draft, &[shift]);
                    table[bucket] = shift.to;
                    empty.drain(..).filter(|_| !is_wary).for_each(|bucket| table[bucket] = shift.to);
                    moved += rate;
                }
                None => {
                    refused = rate;
                    empty.clear();
                }
            }
        }
        if moved > 0.0 {
            draft.split = Split::from_table(&table);
        }
    }

    /// Puts the buckets that a flow has gained in `places` back where they were under `earlier`.
    pub fn restore(&mut self, flow: FlowId, earlier: &Split, places: &[Place]) {
        let Some(set) = self.measured.flows.get(flow).and_then(|known| known.movable()) else { return };
        let (present, earlier) = (self.link.active.split(flow), earlier.table());
        let is_usable = |path: &PathId| self.loads.routes.usable(set).any(|it| it == *path);
        let mut table = present.table();
        for (place, earlier) in table.iter_mut().zip(earlier).filter(|(place, _)| places.contains(place)) {
            *place = earlier.filter(is_usable);
        }
        let split = Split::from_table(&table);
        if split != *present {
            self.link.profiles.remove(&flow);
            self.link.active.set(flow, set, split.clone());
            self.moves.push(Move { flow, split });
            self.tally.flows += 1;
        }
    }

    /// Gives a flow that is home equal shares there and on `paths`, or on as many of them as have room.
    pub fn spread(&mut self, draft: &mut Draft, paths: &[PathId], equal: &Split) {
        let flow = draft.traffic.flow;
        let learnt = self.link.profiles.contains_key(&flow) || self.measured.buckets.get(flow).is_some();
        let weights = learnt.then(|| self.weights(draft));
        let home = draft.traffic.home;
        let shift = |split: &Split, path| {
            let on_path = |&bucket: &u8| split.path_of(bucket) == Some(path);
            let rate = match &weights {
                Some(weights) => {
                    (0..=u8::MAX).filter(on_path).map(|bucket| weights[usize::from(bucket)]).sum()
                }
                None => home * split.buckets_in(Some(path)) as f64 / BUCKETS as f64,
            };
            Shift { from: None, to: Some(path), rate }
        };
        let (mut paths, mut split) = (paths.to_vec(), equal.clone());
        while !paths.is_empty() {
            let shifts: Vec<_> = paths.iter().map(|&path| shift(&split, path)).collect();
            if self.loads.evaluate(draft.action, draft.traffic.set, &shifts, true).is_some() {
                self.commit(draft, &shifts);
                draft.split = split;
                return;
            }
            let costs = shifts.iter().map(|&shift| {
                let alone = self.loads.evaluate(draft.action, draft.traffic.set, &[shift], true);
                alone.map_or(f64::INFINITY, |effect| effect.cost)
            });
            let dearest = costs.enumerate().max_by(|a, b| a.1.total_cmp(&b.1));
            paths.remove(dearest.map_or(0, |(at, _)| at));
            split = if paths.is_empty() { Split::HOME } else { Split::equal(&paths) };
        }
    }

    /// Brings all of a flow home if it can, or else about `wanted` of it if it may be divided.
    pub fn bring_home(&mut self, draft: &mut Draft, wanted: f64) {
        let legs = draft.measured.legs().map(|(path, _)| Some(path));
        let shifts: Vec<_> = legs.map(|from| Shift { from, to: None, rate: draft.rate(from) }).collect();
        if self.link.settings.split == SplitMode::Adaptive {
            for Shift { from, .. } in shifts {
                if draft.moved < wanted && !draft.sufficed {
                    self.shift(draft, from, &[None], wanted - draft.moved);
                }
            }
        } else if self.loads.evaluate(draft.action, draft.traffic.set, &shifts, true).is_some() {
            self.commit(draft, &shifts);
            draft.split = Split::HOME;
        }
    }

    /// The best of the allowed shifts of `rate`; the first of equals.
    fn cheapest(
        &mut self,
        action: Action,
        set: BackupSetId,
        from: Place,
        targets: &[Place],
        rate: f64,
        lump: bool,
    ) -> Option<(Shift, Effect)> {
        let shifts = targets.iter().map(|&to| Shift { from, to, rate });
        let allowed =
            shifts.filter_map(|shift| Some((shift, self.loads.evaluate(action, set, &[shift], lump)?)));
        allowed.min_by(|a, b| a.1.cost.total_cmp(&b.1.cost))
    }

    fn commit(&mut self, draft: &mut Draft, shifts: &[Shift]) {
        self.loads.commit(draft.traffic.set, shifts);
        for shift in shifts {
            draft.moved += shift.rate;
            *self.tally.changes.entry(shift.from).or_default() -= shift.rate;
            *self.tally.changes.entry(shift.to).or_default() += shift.rate;
            self.tally.paths.extend(shift.from.or(shift.to));
            self.tally.to_backup |= shift.to.is_some();
        }
    }
}
