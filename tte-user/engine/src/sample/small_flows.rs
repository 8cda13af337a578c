//! Corrects the rates of small flows for chance.
//!
//! Among thousands of flows with a few packets each, the largest of one sample are mostly large by chance. Moving them
//! would shift half of the measured traffic. So a flow is rated by what the flows that had as many packets in the
//! previous sample carried in this one.

use tte_core::units::FlowId;

/// Flows with fewer packets in a sample are small.
const FEW: usize = 32;
/// How many small flows a correction needs: in all, and with one number of packets.
const LEAST_FLOWS: usize = 500;
const LEAST_IN_CLASS: u32 = 10;
/// Where small flows together grow or shrink by more than this, one sample says little of the next.
const STEADY: f64 = 1.5;

/// What has been learnt from the last two samples.
#[derive(Debug, Default)]
pub struct SmallFlows {
    /// The small flows of the latest sample, in order.
    small: Vec<(FlowId, u8)>,
    /// By packets. Empty if nothing is known.
    factors: Vec<f64>,
}

impl SmallFlows {
    /// Takes the packets of each flow that had any, in the order of the flows.
    pub fn observe(&mut self, flows: impl Iterator<Item = (FlowId, u64)>) {
        let before = std::mem::take(&mut self.small);
        self.small.reserve(before.len());
        let (mut earlier, mut went_on) = (before.iter().peekable(), [0; FEW]);
        for (flow, packets) in flows {
            while let Some(&(id, had)) = earlier.next_if(|(id, _)| *id <= flow) {
                if id == flow {
                    // A flow that has become large is no longer typical of its class.
                    went_on[usize::from(had)] += packets.min(2 * FEW as u64);
                }
            }
            if packets < FEW as u64 {
                self.small.push((flow, packets as u8));
            }
        }

        let mut class = [0; FEW];
        before.iter().for_each(|&(_, had)| class[usize::from(had)] += 1);
        let total = |flows: &[(FlowId, u8)]| flows.iter().map(|&(_, had)| u64::from(had)).sum::<u64>() as f64;
        let growth = total(&self.small) / total(&before);
        self.factors.clear();
        if before.len() >= LEAST_FLOWS && (1.0 / STEADY..STEADY).contains(&growth) {
            self.factors.extend((0..FEW).map(|had| match class[had] {
                flows @ LEAST_IN_CLASS.. if had > 0 => {
                    went_on[had] as f64 / (f64::from(flows) * had as f64 * growth)
                }
                _ => 1.0,
            }));
        }
    }

    /// The share of its measured rate that a flow with so many packets can be expected to keep.
    pub fn factor(&self, packets: u64) -> f64 {
        self.factors.get(packets as usize).copied().unwrap_or(1.0)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn after(samples: [Vec<u64>; 2]) -> SmallFlows {
        let mut small_flows = SmallFlows::default();
        for sample in samples {
            small_flows.observe((0..).map(FlowId).zip(sample).filter(|&(_, packets)| packets > 0));
        }
        small_flows
    }

    #[test]
    fn equal_flows_with_random_arrivals_are_all_rated_at_their_mean() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let small_flows = after([(); 2].map(|()| {
            let mut packets = vec![0; 10_000];
            (0..30_000).for_each(|_| packets[rng.random_range(0..10_000)] += 1);
            packets
        }));
        for packets in 1..8 {
            let expected = packets as f64 * small_flows.factor(packets);
            assert!((expected - 3.0).abs() < 0.3, "{packets} packets are rated at {expected}");
        }
    }

    #[test]
    fn steady_flows_keep_their_rates() {
        let small_flows = after([(); 2].map(|()| (0..4000).map(|flow| flow % 100).collect()));
        assert!((1..100).all(|packets| small_flows.factor(packets) == 1.0));
    }

    #[test]
    fn nothing_is_learnt_from_a_few_flows_or_across_a_surge() {
        for samples in [[[1, 5].repeat(100), [5, 1].repeat(100)], [[1, 5].repeat(1000), vec![9; 2000]]] {
            assert_eq!(after(samples).factor(5), 1.0);
        }
    }
}
