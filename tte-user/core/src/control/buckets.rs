//! The measured buckets of the largest flows.

use rustc_hash::FxHashMap;

use super::profile::Weights;
use super::{BUCKETS, BucketSample};
use crate::units::FlowId;

/// A bucket with less than this share of an even one counts as empty.
const NEGLIGIBLE: f64 = 0.05;

#[derive(Clone, Debug, Default)]
pub(super) struct Buckets(FxHashMap<FlowId, Box<Weights>>);

impl Buckets {
    /// Forgets the flows that are not in `samples`. Earlier samples keep half of the weight, since a connection may
    /// spend a whole one waiting for a timeout.
    pub fn measure(&mut self, samples: &[BucketSample]) {
        let mut earlier = std::mem::take(&mut self.0);
        for BucketSample { flow, rates } in samples {
            let (mut weights, share) = match earlier.remove(flow) {
                Some(weights) => (Box::new(weights.map(|weight| weight / 2.0)), 0.5),
                None => (Box::new([0.0; BUCKETS]), 1.0),
            };
            rates.iter().for_each(|&(bucket, rate)| weights[usize::from(bucket)] += share * rate.as_f64());
            self.0.insert(*flow, weights);
        }
    }

    pub fn forget(&mut self, flow: FlowId) {
        self.0.remove(&flow);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, flow: FlowId) -> bool {
        self.0.contains_key(&flow)
    }

    pub fn weights(&self, flow: FlowId) -> Option<Weights> {
        let weights = self.0.get(&flow)?;
        let least = NEGLIGIBLE * weights.iter().sum::<f64>() / BUCKETS as f64;
        Some(weights.map(|weight| if weight < least { 0.0 } else { weight }))
    }
}
