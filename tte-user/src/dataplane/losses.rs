//! Reads what the tracepoints have seen of lost redirects.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use anyhow::Result;
use aya::Ebpf;
use tte_ebpf::{Loss, MAX_METERS};

use super::mapped::Mapped;
use super::tables::map_array;

/// By meter.
pub type Losses = BTreeMap<u32, Loss>;

pub struct LossCounters(Mapped<Loss>);

impl LossCounters {
    pub fn of_object(object: &Ebpf) -> Result<Self> {
        map_array(object, "LOSSES", MAX_METERS).map(Self)
    }

    pub fn drain_into(&self, losses: &mut Losses) {
        for (meter, words) in (0..).zip(self.0.words().as_chunks().0) {
            let [packets, error] = words;
            if packets.load(Ordering::Relaxed) | error.load(Ordering::Relaxed) != 0 {
                let loss = losses.entry(meter).or_default();
                loss.error = loss.error.max(error.swap(0, Ordering::Acquire));
                loss.packets += packets.swap(0, Ordering::Relaxed);
            }
        }
    }
}
