//! Counting. Each CPU has counters of its own, so in the common case no two write to the same cache line.

use aya_ebpf::maps::Array;
use tte_ebpf::hash::Hash;
use tte_ebpf::{Count, CpuCounters, FlowCount, Held, MAX_PATHS, MEASURED_FLOWS, Meter, Reason, Slot};

use crate::kernel;
use crate::lookup::Backup;
use crate::maps::{self, CPU_COUNTERS, FLOW_DIVERTED, FLOW_OFFERED, FLOW_UNMOVABLE, GEOMETRY, Own, once};

/// Counts `reason` and hands `verdict` back.
#[inline(always)]
pub fn tally<T>(reason: Reason, verdict: T) -> T {
    if let Some(cpu) = Cpu::current() {
        cpu.tally(reason);
    }
    verdict
}

/// Counts bytes of a flow that cannot move. It must come before [`Cpu::offered`], so that the daemon never takes them
/// for movable. The packets of this counter are those that `is_refused` by the backup which their bucket has.
#[inline(always)]
pub fn unmovable_of_flow(flow: u32, count: Count, is_refused: bool) {
    let count = Count { packets: if is_refused { count.packets } else { 0 }, ..count };
    maps::add_shared(&FLOW_UNMOVABLE, flow, FlowCount::pack(count));
}

#[derive(Clone, Copy)]
pub struct Cpu(pub Own<CpuCounters>);

impl Cpu {
    #[inline(always)]
    pub fn current() -> Option<Self> {
        Own::get(&CPU_COUNTERS, kernel::cpu()).map(Self)
    }

    #[inline(always)]
    pub fn tally(self, reason: Reason) {
        self.0.update(|counters| counters.tally[reason as usize] += 1);
    }

    #[inline(always)]
    pub fn meter(self, meter: u8, change: impl FnOnce(&mut Meter)) {
        self.0.update(|counters| change(&mut counters.meters[usize::from(meter)]));
    }

    /// Fetches the counter that [`Cpu::offered`] will add to. To be called just before the route is looked up.
    #[inline(always)]
    pub fn prefetch_held(self) {
        self.offered_counter(self.0.update(|counters| once(&counters.held)).slot()).map(once);
    }

    #[inline(always)]
    pub fn offered_counter(self, slot: u32) -> Option<&'static FlowCount> {
        FLOW_OFFERED.get(self.counter(slot))
    }

    #[inline(always)]
    pub fn offered(self, flow: u32, count: Count) {
        let previous =
            Held(self.0.update(|counters| maps::exchange(&mut counters.held.0, Held::new(flow, count).0)));
        self.offered_now(previous.slot(), previous.amount());
    }

    /// Adds to a flow's counter at once. Use it when that counter is already in the cache.
    #[inline(always)]
    pub fn offered_now(self, slot: u32, amount: FlowCount) {
        self.add(&FLOW_OFFERED, slot, amount);
    }

    /// Counts a packet that left the interface of `meter` for `backup`, where it is `overhead` bytes longer.
    #[inline(always)]
    pub fn diverted(self, flow: u32, meter: u8, backup: Backup, count: Count, overhead: u32) {
        self.add(&FLOW_DIVERTED, flow, FlowCount::pack(count));
        self.meter(meter, |meter| meter.diverted += count);
        let count = Count { bytes: count.bytes + count.packets * u64::from(overhead), ..count };
        self.0.update(|counters| counters.paths[(backup.id % MAX_PATHS) as usize] += count);
    }

    /// Counts bytes for their bucket, if their flow is a measured one.
    #[inline(always)]
    pub fn bucket(self, slot: Slot, hash: Hash, bytes: u64) {
        let flow = kernel::opaque(usize::from(slot.plan()).wrapping_sub(1));
        if flow < MEASURED_FLOWS as usize {
            self.0.update(|counters| counters.buckets[flow][usize::from(hash.bucket())] += bytes);
        }
    }

    #[inline(always)]
    pub fn tcp(self, meter: u8, bytes: u64) {
        self.0.update(|counters| counters.tcp[usize::from(meter)] += bytes);
    }

    /// Counts bytes that the interface of `meter` would have had to carry whatever the controller decides.
    #[inline(always)]
    pub fn unmovable(self, meter: u8, reason: Reason, bytes: u64) {
        self.0.update(|counters| {
            if let Some(total) = counters.unmovable[usize::from(meter)].get_mut(reason as usize) {
                *total += bytes;
            }
        });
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
        self.0.update(|counters| counters.shard_start as u32) + slot
    }
}
