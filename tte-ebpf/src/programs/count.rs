//! Counting. Each CPU has counters of its own, so the common case needs no atomic instruction.

use aya_ebpf::maps::Array;
use tte_ebpf::{Count, FlowCount, MAX_METERS, MAX_PATHS, Meter, Reason};

use crate::kernel;
use crate::lookup::{Backup, Flow};
use crate::maps::{self, FLOW_DIVERTED, FLOW_OFFERED, GEOMETRY, METERS, PATH_COUNTS, TALLIES};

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

    #[inline(always)]
    pub fn offered(self, flow: Flow, count: Count) {
        self.add_to_flow(&FLOW_OFFERED, flow, count);
    }

    /// Counts a packet that left the interface of `meter` for `backup`, where it is `overhead` bytes longer.
    #[inline(always)]
    pub fn diverted(self, flow: Flow, meter: u8, backup: Backup, count: Count, overhead: u32) {
        self.add_to_flow(&FLOW_DIVERTED, flow, count);
        self.meter(meter.into(), |meter| meter.diverted += count);
        let count = Count { bytes: count.bytes + count.packets * u64::from(overhead), ..count };
        maps::update(&PATH_COUNTS, self.0 * MAX_PATHS + backup.id, |total| *total += count);
    }

    #[inline(always)]
    fn add_to_flow(self, counters: &Array<FlowCount>, flow: Flow, count: Count) {
        let geometry = GEOMETRY.load();
        let amount = FlowCount::pack(count);
        if geometry.shared == 0 {
            maps::update(counters, self.0 * geometry.slots + flow.id, |total| total.0 += amount.0);
        } else {
            let shard = self.0.checked_rem(geometry.shards).unwrap_or(0);
            maps::add_shared(counters, shard * geometry.slots + flow.id, amount);
        }
    }
}
