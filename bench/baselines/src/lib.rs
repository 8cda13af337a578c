//! The map layouts that the baseline programs share with the benchmarks.

#![no_std]

use bytemuck::{Pod, Zeroable};

/// The length of a generated frame: the shortest on Ethernet, with room for UDP over IPv6.
pub const FRAME_LEN: usize = 64;

/// Destinations that the generator goes through before it begins again.
pub const SEQUENCE_LEN: u32 = 1 << 18;

/// Where the 16 bytes lie that differ between IPv4 packets, from the TTL on.
pub const V4_PATCH_AT: usize = 22;

/// The same for IPv6: the destination.
pub const V6_PATCH_AT: usize = 38;

/// The cores that the generator can send from.
pub const MAX_CORES: u32 = 2;

/// What one core may still send.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Budget {
    pub packets: u64,
    /// Nanoseconds from one to the next, or 0 to send flat out.
    pub gap: u64,
    /// When the next is due, on `CLOCK_MONOTONIC`.
    pub due: u64,
    /// So that no two cores share a cache line.
    pub padding: [u64; 13],
}

/// What the generator makes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Template {
    pub frame: [u64; FRAME_LEN / 8],
    pub ipv6: u32,
    /// The interface that packets are sent on, or 0 to hand them to the program in `NEXT`.
    pub ifindex: u32,
}

/// A key of the LPM trie, after its prefix length. IPv4 has a trie of its own, with short keys.
pub type V4Key = [u8; 4];
pub type V6Key = [u8; 16];
