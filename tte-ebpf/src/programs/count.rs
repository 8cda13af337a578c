//! Counting. Each CPU has counters of its own, so in the common case no two write to the same cache line.

use aya_ebpf::maps::Array;
use tte_ebpf::{Count, FlowCount, Held, MAX_METERS, MAX_PATHS, Meter, Reason};

use crate::kernel;
use crate::lookup::{Backup, Flow};
use crate::maps::{self, FLOW_DIVERTED, FLOW_OFFERED, GEOMETRY, HELD, METERS, PATH_COUNTS, TALLIES, once};

#[derive(Clone, Copy)]
pub struct Cpu(u32);

impl Cpu {
    #[inline(always)]
    pub fn current() -> Self {
        Self(kernel::cpu())
    }

    /// Counts `reason` and hands `verdict` back.
    #[inline(always)]
    pub fn tally<T>(self, reason: Reason, verdict: T) -> T {
        maps::update(&TALLIES, self.0, |tally| tally.0[reason as usize] += 1);
        verdict
    }

    #[inline(always)]
    pub fn meter(self, meter: u32, change: impl FnOnce(&mut Meter)) {
        maps::update(&METERS, self.0 * MAX_METERS + meter, change);
    }

    /// Fetches the counter that [`Cpu::offered`] will add to. To be called just before the route is looked up.
    #[inline(always)]
    pub fn prefetch(self) {
        let held = HELD.get(self.0 * Held::STRIDE).map_or(Held(0), once);
        FLOW_OFFERED.get(self.counter(held.slot())).map(once);
    }

    #[inline(always)]
    pub fn offered(self, flow: Flow, count: Count) {
        let previous = maps::exchange(&HELD, self.0 * Held::STRIDE, Held::new(flow.id, count));
        self.add(&FLOW_OFFERED, previous.slot(), previous.amount());
    }

    /// Counts a packet that left the interface of `meter` for `backup`, where it is `overhead` bytes longer.
    #[inline(always)]
    pub fn diverted(self, flow: Flow, meter: u8, backup: Backup, count: Count, overhead: u32) {
        self.add(&FLOW_DIVERTED, flow.id, FlowCount::pack(count));
        self.meter(meter.into(), |meter| meter.diverted += count);
        let count = Count { bytes: count.bytes + count.packets * u64::from(overhead), ..count };
        maps::update(&PATH_COUNTS, self.0 * MAX_PATHS + backup.id, |total| *total += count);
    }

    #[inline(always)]
    fn add(self, counters: &Array<FlowCount>, slot: u32, amount: FlowCount) {
        if GEOMETRY.load().shared == 0 {
            maps::update(counters, self.counter(slot), |total| total.0 += amount.0);
        } else {
            maps::add_shared(counters, self.counter(slot), amount);
        }
    }

    /// The index of this CPU's counter for `slot`.
    #[inline(always)]
    fn counter(self, slot: u32) -> u32 {
        let geometry = GEOMETRY.load();
        let shard =
            if geometry.shared == 0 { self.0 } else { self.0.checked_rem(geometry.shards).unwrap_or(0) };
        shard * geometry.slots + slot
    }
}
