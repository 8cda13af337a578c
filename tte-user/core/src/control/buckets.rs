//! The measured buckets of the largest flows.

use rustc_hash::FxHashMap;

use super::profile::Weights;
use super::{BUCKETS, BucketSample};
use crate::units::FlowId;

/// A bucket with less than this share of an even one counts as empty.
const NEGLIGIBLE: f64 = 0.05;
/// A flow is of lasting connections if this share of its traffic is in the buckets that had it before.
const LASTING: f64 = 0.6;

#[derive(Clone, Debug)]
pub(super) struct FlowBuckets {
    weights: Weights,
    /// The buckets with TCP that makes progress.
    pub has_tcp: [bool; BUCKETS],
    /// Whether a bucket that is busy now will still be in a second.
    pub is_lasting: bool,
}

impl FlowBuckets {
    /// The `earlier` samples keep half of the weight, since a connection may spend a whole one waiting for a timeout.
    fn new(sample: &BucketSample, earlier: Option<&Self>) -> Self {
        let (mut latest, mut has_tcp) = ([0.0; BUCKETS], [false; BUCKETS]);
        sample.rates.iter().for_each(|&(bucket, rate)| latest[usize::from(bucket)] = rate.as_f64());
        sample.tcp.iter().for_each(|&bucket| has_tcp[usize::from(bucket)] = true);
        let before = earlier.map_or(&latest, |it| &it.weights);
        let kept: f64 = latest.iter().zip(before).map(|(now, before)| now.min(4.0 * before)).sum();
        let is_lasting = earlier.is_some() && kept >= LASTING * latest.iter().sum::<f64>();
        Self { weights: std::array::from_fn(|at| latest[at].midpoint(before[at])), has_tcp, is_lasting }
    }

    pub fn weights(&self) -> Weights {
        let least = NEGLIGIBLE * self.weights.iter().sum::<f64>() / BUCKETS as f64;
        self.weights.map(|weight| if weight < least { 0.0 } else { weight })
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Buckets(FxHashMap<FlowId, FlowBuckets>);

impl Buckets {
    /// Forgets the flows that are not in `samples`.
    pub fn measure(&mut self, samples: &[BucketSample]) {
        self.0 = samples.iter().map(|it| (it.flow, FlowBuckets::new(it, self.get(it.flow)))).collect();
    }

    pub fn forget(&mut self, flow: FlowId) {
        self.0.remove(&flow);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, flow: FlowId) -> Option<&FlowBuckets> {
        self.0.get(&flow)
    }
}
