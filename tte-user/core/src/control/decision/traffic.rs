//! How much of each flow's traffic is in each place.

use std::collections::BTreeMap;

use super::Decision;
use crate::control::profile::{self, Weights};
use crate::control::split::Place;
use crate::control::{BUCKETS, Split, Strategy};
use crate::units::{BackupSetId, FlowId, PathId, Rate};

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
    /// For each path, what flows with several backups put on it, over what they would if buckets were even.
    skew: BTreeMap<PathId, f64>,
}

impl Survey {
    /// A flow's rate in one place. Only the sum over its backups is measured, so the paths' own rates divide it.
    pub fn rate(&self, traffic: &Traffic, split: &Split, place: Place) -> f64 {
        let Some(path) = place else { return traffic.home };
        let weight = |(path, buckets): (PathId, usize)| buckets as f64 * self.skew.get(&path).unwrap_or(&1.0);
        let all: f64 = split.legs().map(weight).sum();
        if all > 0.0 { traffic.diverted * weight((path, split.buckets_in(place))) / all } else { 0.0 }
    }
}

impl Decision<'_> {
    pub(super) fn survey(&mut self) -> Survey {
        let flows =
            if self.link.settings.strategy == Strategy::Random { self.guess() } else { self.measure() };
        // For each path, what is known to be on it, and what flows with several backups would put there.
        let mut expected = BTreeMap::<PathId, (Rate, Rate)>::new();
        for traffic in flows.iter().filter(|traffic| traffic.diverted > 0.0) {
            let split = self.link.active.split(traffic.flow);
            let all = split.diverted_buckets();
            for (path, buckets) in split.legs() {
                let (known, even) = expected.entry(path).or_default();
                *(if buckets == all { known } else { even }) +=
                    Rate::from_f64(traffic.diverted * buckets as f64 / all as f64);
            }
        }
        let skew = expected.into_iter().map(|(path, (known, even))| {
            let carried = self.carried.iter().find(|sample| sample.path == path);
            let carried = carried.map_or(Rate::ZERO, |sample| sample.carried * self.ledger.smoothing(path));
            (path, (carried - known).as_f64().max(1.0) / even.as_f64().max(1.0))
        });
        Survey { flows, skew: skew.collect() }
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
        let rate = |place| survey.rate(traffic, split, place);
        let learnt = self
            .link
            .profiles
            .get_mut(&traffic.flow)
            .and_then(|profile| profile.update(split, rate, self.now));
        learnt.unwrap_or_else(|| {
            self.link.profiles.remove(&traffic.flow);
            profile::even(split, rate)
        })
    }
}
