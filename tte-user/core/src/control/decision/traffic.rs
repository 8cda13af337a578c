//! How much of each flow's traffic is in each place.

use std::collections::BTreeMap;

use super::loads::PortLoads;
use crate::control::buckets::Buckets;
use crate::control::flows::FlowTable;
use crate::control::link::Link;
use crate::control::split::Place;
use crate::control::{BUCKETS, FlowSample, PathSample, Strategy};
use crate::units::{BackupSetId, FlowId, PathId, Rate};

const FITTING_ROUNDS: usize = 4;
/// The share of an even division that is added to what was learnt, so that no backup is ruled out.
const EVEN_SHARE: f64 = 0.01;

/// The rates of a flow that may move, in bits a second.
#[derive(Clone, Copy, Debug)]
pub(super) struct Traffic {
    pub flow: FlowId,
    pub set: BackupSetId,
    pub home: f64,
    pub diverted: f64,
}

/// What a link's interval has measured.
pub(in crate::control) struct Measured<'a> {
    pub flows: &'a FlowTable,
    /// The rates of this link's flows, and perhaps of others.
    pub rates: &'a [FlowSample],
    pub carried: &'a [PathSample],
    pub buckets: &'a Buckets,
}

/// The traffic of a link's flows.
pub(super) struct Survey {
    pub flows: Vec<Traffic>,
    /// How many flows have traffic, including those that may not move.
    pub total: usize,
    /// The rate on each backup of the flows that have several.
    legs: BTreeMap<(FlowId, PathId), f64>,
}

impl Survey {
    /// A flow's rate in a place where it has buckets.
    pub fn rate(&self, traffic: &Traffic, place: Place) -> f64 {
        place.map_or(traffic.home, |path| *self.legs.get(&(traffic.flow, path)).unwrap_or(&traffic.diverted))
    }
}

impl Measured<'_> {
    pub(super) fn survey(&self, link: &Link, loads: &PortLoads) -> Survey {
        let (flows, total) = if link.settings.strategy == Strategy::Random {
            self.guess(link)
        } else {
            self.measure(link, loads)
        };
        Survey { legs: self.divide_legs(link, loads, &flows), flows, total }
    }

    /// Only the sum over a flow's backups is measured, and the sum over a path's flows. Scaling a guess to each
    /// in turn finds rates that agree with both (iterative proportional fitting).
    fn divide_legs(
        &self,
        link: &Link,
        loads: &PortLoads,
        flows: &[Traffic],
    ) -> BTreeMap<(FlowId, PathId), f64> {
        let carried = |sample: &PathSample| (sample.path, sample.carried * loads.smoothing(sample.path));
        let mut unexplained: BTreeMap<_, _> = self.carried.iter().map(carried).collect();
        let (mut legs, mut diverted) = (BTreeMap::new(), BTreeMap::new());
        for traffic in flows.iter().filter(|traffic| traffic.diverted > 0.0) {
            let split = link.active.split(traffic.flow);
            let all = split.diverted_buckets();
            for (path, buckets) in split.legs() {
                if buckets == all {
                    *unexplained.entry(path).or_default() -= Rate::from_f64(traffic.diverted);
                    continue;
                }
                let even = traffic.diverted * buckets as f64 / all as f64;
                let learnt = link.profiles.get(&traffic.flow).map(|known| known.rate(split, Some(path)));
                legs.insert((traffic.flow, path), learnt.map_or(even, |rate| rate + even * EVEN_SHARE));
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

    fn measure(&self, link: &Link, loads: &PortLoads) -> (Vec<Traffic>, usize) {
        let smoothing = loads.own().smoothing();
        let mut flows = Vec::with_capacity(self.rates.len());
        let mut total = 0;
        for sample in self.rates {
            let Some(flow) = self.flows.get(sample.flow).filter(|flow| flow.link == link.id) else {
                continue;
            };
            total += 1;
            let Some(set) = flow.movable() else { continue };
            let split = link.active.split(sample.flow);
            let (home, diverted) = match split.legs().next() {
                None => (sample.offered, 0.0),
                Some((path, _)) => {
                    // Packets that the dataplane could not divert are beyond the reach of any split.
                    let home = if split.buckets_in(None) == 0 { Rate::ZERO } else { sample.offered };
                    (home - sample.diverted, sample.diverted.as_f64() * loads.smoothing(path))
                }
            };
            flows.push(Traffic { flow: sample.flow, set, home: home.as_f64() * smoothing, diverted });
        }
        (flows, total)
    }

    /// Without per-flow rates, every bucket at home is taken to carry the same, and so is every diverted one.
    fn guess(&self, link: &Link) -> (Vec<Traffic>, usize) {
        let means = link.window.means;
        let buckets = |flow| link.active.split(flow).diverted_buckets();
        let total = self.flows.on_link(link.id).count();
        let away: usize = link.active.sorted().into_iter().map(|(flow, _)| buckets(flow)).sum();
        let each_home = (means.offered - means.diverted).as_f64() / (total * BUCKETS - away).max(1) as f64;
        let each_away = means.diverted.as_f64() / away.max(1) as f64;
        let guess = self.flows.on_link(link.id).filter_map(|(flow, known)| {
            let away = buckets(flow);
            let (home, diverted) = (each_home * (BUCKETS - away) as f64, each_away * away as f64);
            Some(Traffic { flow, set: known.movable()?, home, diverted })
        });
        (guess.collect(), total)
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
