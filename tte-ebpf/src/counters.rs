//! What the programs count. Sizes are those of Ethernet frames without their check sequence.

use core::ops::AddAssign;

use bytemuck::{Pod, Zeroable};

use crate::{BUCKETS, Backlog, MAX_PATHS, Reason};

/// Measured interfaces. Meter 0 takes the counts of all the others.
pub const MAX_METERS: u32 = 256;

/// Flows whose buckets are counted one by one. Each has a [`crate::Plan`] of its own, numbered from 1 to this.
pub const MEASURED_FLOWS: u32 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Count {
    pub bytes: u64,
    pub packets: u64,
}

impl AddAssign for Count {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.packets += other.packets;
    }
}

/// The traffic of one interface, as one CPU saw it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Meter {
    /// Routed to this interface, and sent on it.
    pub home: Count,
    /// Routed to this interface, and diverted away.
    pub diverted: Count,
    /// Diverted to this interface from another.
    pub arrived: Count,
    /// The part of `home` and `arrived` that XDP sent, which a parent interface's tc hook does not see.
    pub by_xdp: Count,
}

pub type ByReason = [u64; Reason::ALL.len()];
pub type ByBucket = [u64; BUCKETS];

/// One CPU's counters, except those of flows. One lookup finds them, and a redirected packet writes two cache lines.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct CpuCounters {
    pub held: Held,
    /// The timer tick in which this CPU last found the heartbeat fresh.
    pub fresh_tick: u64,
    /// Where this CPU's shard of the flow counters begins. The daemon sets it.
    pub shard_start: u64,
    /// Packets by [`Reason`].
    pub tally: [u64; CpuCounters::REASONS],
    /// Near the start, where an instruction's 16-bit offset reaches it.
    pub backlog: Backlog,
    pub meters: [Meter; MAX_METERS as usize],
    /// For each meter, the bytes of TCP that routing sent to it.
    pub tcp: [u64; MAX_METERS as usize],
    pub paths: [Count; MAX_PATHS as usize],
    /// The bytes of the measured flows that could move.
    pub buckets: [ByBucket; MEASURED_FLOWS as usize],
    /// For each meter, the bytes that the tc hook could not have diverted.
    pub unmovable: [ByReason; MAX_METERS as usize],
}

impl CpuCounters {
    /// Enough to make whole cache lines with the three words before.
    const REASONS: usize = (3 + Reason::ALL.len()).next_multiple_of(8) - 3;
}

const _: () = assert!(size_of::<CpuCounters>().is_multiple_of(64), "CPUs must share no cache line");

/// A flow's packets and bytes in one word: one addition a packet, and half the memory to scan.
///
/// Only differences have meaning. They are exact up to 16 million packets and a terabyte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct FlowCount(pub u64);

impl FlowCount {
    const BYTE_BITS: u32 = 40;

    pub const fn pack(count: Count) -> Self {
        Self(count.packets << Self::BYTE_BITS | count.bytes)
    }

    pub const fn since(self, earlier: Self) -> Count {
        let change = self.0.wrapping_sub(earlier.0);
        Count { bytes: change & ((1 << Self::BYTE_BITS) - 1), packets: change >> Self::BYTE_BITS }
    }
}

/// A CPU's latest packet, which is not yet in its [`FlowCount`].
///
/// The next packet adds it, and so waits for that counter and for its own route at the same time. If none comes, the
/// daemon takes it. Both exchange the word, so it is counted once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Held(pub u64);

impl Held {
    /// The slot and the bytes have 24 bits, and the segments of an offloaded packet 16.
    pub const fn new(slot: u32, count: Count) -> Self {
        Self((slot as u64) << 40 | count.packets << 24 | count.bytes)
    }

    pub const fn slot(self) -> u32 {
        (self.0 >> 40) as u32
    }

    pub const fn amount(self) -> FlowCount {
        FlowCount::pack(Count { bytes: self.0 & 0xff_ffff, packets: self.0 >> 24 & 0xffff })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Slot;

    #[test]
    fn the_largest_packet_of_the_last_slot_is_held_whole() {
        let count = Count { bytes: 0xff_ffff, packets: u16::MAX.into() };
        let held = Held::new(Slot::MAX_INDEX, count);
        assert_eq!((held.slot(), held.amount().since(FlowCount(0))), (Slot::MAX_INDEX, count));
    }
}
