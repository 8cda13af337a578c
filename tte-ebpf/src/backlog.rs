//! Packets that have left, and whose flows are yet to be looked up.
//!
//! While no flow is active, nothing that the tc hook does to a packet depends on its flow. So it looks up a batch at a
//! time, and waits for the batch's cache misses together. The daemon takes what waits at each sample.

use bytemuck::{Pod, Zeroable};

use crate::trie::Entry;
use crate::{Count, Family, FlowCount};

/// A ring that one CPU fills, and empties whenever it reaches the end.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Backlog {
    /// Packets ever put in. It rises after the packet is complete.
    pub written: u64,
    /// Packets ever taken out. Whoever raises it, atomically, counts those in between.
    pub taken: u64,
    pub padding: [u64; 6],
    pub packets: [Waiting; Backlog::LEN],
}

impl Backlog {
    pub const LEN: usize = 32;

    /// Where the packet with this number lies.
    pub const fn place(number: u64) -> usize {
        number as usize % Self::LEN
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Waiting {
    /// In network order. What follows an IPv4 address means nothing.
    pub destination: [u32; 4],
    /// The interface that the packet left by.
    pub ifindex: u32,
    /// How far the lookup has come.
    pub entry: Entry,
    pub bytes: u32,
    pub packets: u16,
    pub is_ipv6: u16,
}

impl Waiting {
    #[inline(always)]
    pub fn key(&self) -> &[u8; 16] {
        bytemuck::must_cast_ref(&self.destination)
    }

    pub const fn family(&self) -> Family {
        if self.is_ipv6 == 0 { Family::V4 } else { Family::V6 }
    }

    pub const fn amount(&self) -> FlowCount {
        FlowCount::pack(Count { bytes: self.bytes as u64, packets: self.packets as u64 })
    }
}
