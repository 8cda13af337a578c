//! Averaging samples for a link whose interval is longer than the shortest.

use rustc_hash::FxHashMap;

use crate::control::FlowSample;
use crate::units::{FlowId, Rate};

/// Mean rates over a link's interval.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::control) struct Means {
    /// The load of the link's port.
    pub load: Rate,
    pub offered: Rate,
    pub diverted: Rate,
}

#[derive(Clone, Debug, Default)]
pub(in crate::control) struct Window {
    /// Samples in an interval.
    length: u32,
    /// Samples of this interval so far.
    elapsed: u32,
    /// Samples in the sums. Those before a move are left out, since the move changed the rates.
    summed: u32,
    sums: Means,
    /// Offered and diverted rates, summed over `flow_samples`.
    flows: FxHashMap<FlowId, (Rate, Rate)>,
    flow_samples: u32,
    /// The last full interval.
    pub means: Means,
}

impl Window {
    pub fn length(&self) -> u32 {
        self.length
    }

    pub fn set_length(&mut self, length: u32) {
        if length != self.length {
            *self = Self { length, means: self.means, ..Self::default() };
        }
    }

    pub fn forget(&mut self) {
        (self.summed, self.sums, self.flow_samples) = (0, Means::default(), 0);
        self.flows.clear();
    }

    pub fn add_flows<'a>(&mut self, flows: impl Iterator<Item = &'a FlowSample>) {
        self.flow_samples += 1;
        for sample in flows {
            let (offered, diverted) = self.flows.entry(sample.flow).or_default();
            *offered += sample.offered;
            *diverted += sample.diverted;
        }
    }

    /// Adds a sample. At the end of an interval it sets `means`, and returns the means of the flows added.
    pub fn add(&mut self, sample: Means) -> Option<Vec<FlowSample>> {
        self.sums.load += sample.load;
        self.sums.offered += sample.offered;
        self.sums.diverted += sample.diverted;
        self.summed += 1;
        self.elapsed += 1;
        if self.elapsed < self.length {
            return None;
        }
        let mean = |sum: Rate, samples: u32| Rate::from_bps(sum.bps() / u64::from(samples));
        self.means = Means {
            load: mean(self.sums.load, self.summed),
            offered: mean(self.sums.offered, self.summed),
            diverted: mean(self.sums.diverted, self.summed),
        };
        let flows = self.flows.iter().map(|(&flow, &(offered, diverted))| FlowSample {
            flow,
            offered: mean(offered, self.flow_samples),
            diverted: mean(diverted, self.flow_samples),
        });
        let mut flows: Vec<_> = flows.collect();
        flows.sort_unstable_by_key(|sample| sample.flow);
        self.elapsed = 0;
        self.forget();
        Some(flows)
    }
}
