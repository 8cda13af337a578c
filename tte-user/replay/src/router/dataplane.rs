//! The dataplane's stand-in: it holds the splits, and says what traffic would measure under them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tte_core::control::{
    BUCKETS, FlowSample, LinkSample, Move, Names, PathSample, PortSample, Sample, Split,
};
use tte_core::units::{FlowId, LinkId, PathId, PortId, Rate};

use super::layout::{Layout, Offer};
use super::trace::Demand;
use crate::FlowOutcome;
use crate::recording::Subject;

#[derive(Debug, Default)]
pub struct Dataplane {
    splits: FxHashMap<FlowId, Split>,
    bytes: FxHashMap<FlowId, f64>,
}

impl Dataplane {
    pub fn apply(&mut self, moves: &[Move]) {
        for Move { flow, split } in moves {
            if split.is_home() {
                self.splits.remove(flow);
            } else {
                self.splits.insert(*flow, split.clone());
            }
        }
    }

    /// The backups that a flow is on, each with its number of buckets.
    pub fn legs(&self, flow: FlowId) -> impl Iterator<Item = (PathId, usize)> {
        self.splits.get(&flow).into_iter().flat_map(Split::legs)
    }

    pub fn count(&mut self, demands: &[Demand], seconds: f64) {
        for demand in demands {
            *self.bytes.entry(demand.flow).or_default() += demand.bps * seconds / 8.0;
        }
    }

    /// Forgets a flow whose identifier may be given to another.
    pub fn forget(&mut self, flow: FlowId) {
        self.bytes.remove(&flow);
    }

    pub fn measure(&self, layout: &Layout, demands: &[Demand], offer: &Offer) -> Sample {
        let mut sample = Sample::default();
        let (mut carried, mut diverted) = (BTreeMap::<PathId, f64>::new(), BTreeMap::<LinkId, Rate>::new());
        for demands in demands.chunk_by(|a, b| a.flow == b.flow) {
            let flow = self.measure_flow(demands, &mut carried);
            if !flow.diverted.is_zero()
                && let Some(known) = layout.flows.get(&flow.flow)
            {
                *diverted.entry(known.link).or_default() += flow.diverted;
            }
            sample.flows.extend(Some(flow).filter(|flow| !flow.offered.is_zero()));
        }
        sample
            .paths
            .extend(carried.into_iter().map(|(path, bps)| PathSample { path, carried: Rate::from_f64(bps) }));
        sample.links.extend(offer.links.iter().map(|(&link, &bps)| LinkSample {
            link,
            offered: Rate::from_f64(bps),
            diverted: diverted.get(&link).copied().unwrap_or_default(),
        }));
        for (index, shift) in
            layout.shift(&sample).into_iter().enumerate().filter(|&(at, _)| layout.ports[at].local)
        {
            let load = Rate::from_f64(offer.ports[index] + shift);
            sample.ports.push(PortSample { port: PortId::from_index(index), load });
        }
        sample
    }

    fn measure_flow(&self, demands: &[Demand], carried: &mut BTreeMap<PathId, f64>) -> FlowSample {
        let (flow, mut diverted) = (demands[0].flow, 0.0);
        let mut divert = |path, bps: f64| {
            diverted += bps;
            *carried.entry(path).or_default() += bps;
        };
        if let Some(split) = self.splits.get(&flow) {
            for &Demand { bucket, bps, .. } in demands {
                match bucket {
                    Some(bucket) => split.path_of(bucket).into_iter().for_each(|path| divert(path, bps)),
                    None => split
                        .legs()
                        .for_each(|(path, buckets)| divert(path, bps * buckets as f64 / BUCKETS as f64)),
                }
            }
        }
        let offered = demands.iter().map(|demand| demand.bps).sum();
        FlowSample { flow, offered: Rate::from_f64(offered), diverted: Rate::from_f64(diverted) }
    }

    /// Every flow that has had traffic, with the rates of the `last` sample, largest first.
    pub fn flows(&self, layout: &Layout, last: &Sample) -> Vec<FlowOutcome> {
        let rates: FxHashMap<_, _> = last.flows.iter().map(|flow| (flow.flow, flow)).collect();
        let idle = self.splits.keys().filter(|flow| !self.bytes.contains_key(flow));
        let mut ids: Vec<FlowId> = self.bytes.keys().chain(idle).copied().collect();
        ids.sort_unstable_by_key(|id| (Reverse(rates.get(id).map(|rates| rates.offered)), *id));
        let outcome = |id: FlowId| {
            let split = self.splits.get(&id).cloned().unwrap_or_default();
            Some(FlowOutcome {
                flow: layout.name(Subject::Flow(id)),
                link: layout.link(layout.flows.get(&id)?.link),
                offered_bps: rates.get(&id).map_or(0, |rates| rates.offered.bps()),
                offered_bytes: self.bytes.get(&id).map_or(0, |bytes| bytes.round() as u64),
                diverted_share: split.diverted_buckets() as f64 / BUCKETS as f64,
                diverted_bps: rates.get(&id).map_or(0, |rates| rates.diverted.bps()),
                backups: split.legs().map(|(path, _)| layout.path(path)).collect(),
            })
        };
        ids.into_iter().filter_map(outcome).collect()
    }
}
