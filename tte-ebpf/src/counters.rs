//! What the programs count. Sizes are those of Ethernet frames without their check sequence.

use core::ops::AddAssign;

use bytemuck::{Pod, Zeroable};

use crate::Reason;

/// Measured interfaces. Meter 0 takes the counts of all the others.
pub const MAX_METERS: u32 = 256;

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

/// Packets by [`Reason`], as one CPU saw them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Tally(pub [u64; Reason::ROOM]);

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
