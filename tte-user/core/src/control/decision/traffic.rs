//! How much of each flow's traffic is in each place.

use std::collections::BTreeMap;

use super::Decision;
use crate::control::profile::{self, Weights};
use crate::control::split::Place;
use crate::control::{BUCKETS, PathSample, Split, Strategy};
use crate::units::{BackupSetId, FlowId, PathId, Rate};

const FITTING_ROUNDS: usize = 4;
/// The share of an even division that is added to what was learnt, so that no backup is ruled out.
const OPEN_MIND: f64 = 0.01;

/// The rates of a flow that may move, in bits a second.
#[derive(Clone, Copy, Debug)]
pub(super) struct Traffic {
    pub flow: FlowId,
    pub set: BackupSetId,
    pub home: f64,
    pub diverted: f64,
}

/// The traffic of a link's flows.
pub(super) struct Survey {
    pub flows: Vec<Traffic>,
    /// The rate on each backup of the flows that have several.
    legs: BTreeMap<(FlowId, PathId), f64>,
}

impl Survey {
    /// A flow's rate in a place where it has buckets.
    pub fn rate(&self, traffic: &Traffic, place: Place) -> f64 {
        place.map_or(traffic.home, |path| *self.legs.get(&(traffic.flow, path)).unwrap_or(&traffic.diverted))
    }
}

impl Decision<'_> {
    pub(super) fn survey(&mut self) -> Survey {
        let flows =
            if self.link.settings.strategy == Strategy::Random { self.guess() } else { self.measure() };
        Survey { legs: self.divide_legs(&flows), flows }
    }

    /// Only the sum over a flow's backups is measured, and the sum over a path's flows. Scaling a guess to each
    /// in turn finds rates that agree with both (iterative proportional fitting).
    fn divide_legs(&self, flows: &[Traffic]) -> BTreeMap<(FlowId, PathId), f64> {
        let carried =
            |sample: &PathSample| (sample.path, sample.carried * self.ledger.smoothing(sample.path));
        let mut unexplained: BTreeMap<_, _> = self.carried.iter().map(carried).collect();
        let (mut legs, mut diverted) = (BTreeMap::new(), BTreeMap::new());
        for traffic in flows.iter().filter(|traffic| traffic.diverted > 0.0) {
            let split = self.link.active.split(traffic.flow);
            let all = split.diverted_buckets();
            for (path, buckets) in split.legs() {
                if buckets == all {
                    *unexplained.entry(path).or_default() -= Rate::from_f64(traffic.diverted);
                    continue;
                }
                let even = traffic.diverted * buckets as f64 / all as f64;
                let learnt = self.link.profiles.get(&traffic.flow).map(|known| known.rate(split, Some(path)));
                legs.insert((traffic.flow, path), learnt.map_or(even, |rate| rate + even * OPEN_MIND));
                diverted.insert(traffic.flow, traffic.diverted);
            }
        }
        for _ in 0..FITTING_ROUNDS {
            scale(
                &mut legs,
                |(_, path)| path,
                |path| unexplained.get(&path).map_or(0.0, |rate| rate.as_f64()),
            );
            scale(&mut legs, |(flow, _)| flow, |flow| diverted[&flow]);
        }
        legs
    }

    fn measure(&mut self) -> Vec<Traffic> {
        let smoothing = self.ledger.own().smoothing();
        let mut flows = Vec::with_capacity(self.rates.len());
        self.tally.of = 0;
        for sample in self.rates {
            let Some(flow) = self.flows.get(sample.flow).filter(|flow| flow.link == self.link.id) else {
                continue;
            };
            self.tally.of += 1;
            let Some(set) = flow.movable() else { continue };
            let split = self.link.active.split(sample.flow);
            let (home, diverted) = match split.legs().next() {
                None => (sample.offered, 0.0),
                Some((path, _)) => {
                    // Packets that the dataplane could not divert are beyond the reach of any split.
                    let home = if split.buckets_in(None) == 0 { Rate::ZERO } else { sample.offered };
                    (home - sample.diverted, sample.diverted.as_f64() * self.ledger.smoothing(path))
                }
            };
            flows.push(Traffic { flow: sample.flow, set, home: home.as_f64() * smoothing, diverted });
        }
        flows
    }

    /// Without per-flow rates, every bucket at home is taken to carry the same, and so is every diverted one.
    fn guess(&mut self) -> Vec<Traffic> {
        let (link, means) = (&*self.link, self.link.window.means);
        let buckets = |flow| link.active.split(flow).diverted_buckets();
        self.tally.of = self.flows.on_link(link.id).count();
        let away: usize = link.active.sorted().into_iter().map(|(flow, _)| buckets(flow)).sum();
        let each_home =
            (means.offered - means.diverted).as_f64() / (self.tally.of * BUCKETS - away).max(1) as f64;
        let each_away = means.diverted.as_f64() / away.max(1) as f64;
        let guess = self.flows.on_link(link.id).filter_map(|(flow, known)| {
            let away = buckets(flow);
            let (home, diverted) = (each_home * (BUCKETS - away) as f64, each_away * away as f64);
            Some(Traffic { flow, set: known.movable()?, home, diverted })
        });
        guess.collect()
    }

    /// The estimated rate of each of a flow's buckets.
    pub(super) fn weights(&mut self, survey: &Survey, traffic: &Traffic, split: &Split) -> Weights {
        let rate = |place| if split.buckets_in(place) > 0 { survey.rate(traffic, place) } else { 0.0 };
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
}

/// Scales the rates of each `group` so that they sum to its `total`, though never to nothing.
fn scale<G: Ord + Copy>(
    legs: &mut BTreeMap<(FlowId, PathId), f64>,
    group: impl Fn((FlowId, PathId)) -> G,
    total: impl Fn(G) -> f64,
) {
    let mut sums = BTreeMap::<G, f64>::new();
    legs.iter().for_each(|(&leg, rate)| *sums.entry(group(leg)).or_default() += rate);
    legs.iter_mut().for_each(|(&leg, rate)| *rate *= total(group(leg)).max(1.0) / sums[&group(leg)]);
}
