//! Values that apply to every packet.

use bytemuck::{Pod, Zeroable};

use crate::RuleSpan;
use crate::trie::Entry;

/// Changed by the daemon while the programs run, a field at a time.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    /// Nothing is redirected after this time on the daemon's `CLOCK_MONOTONIC`, in ns. The daemon keeps it ahead.
    pub deadline: u64,
    /// The deadline whose passing the programs have logged, so that they log it once.
    pub logged_deadline: u64,
    /// How far the daemon's clock is ahead of the kernel's, as in a time namespace. It wraps.
    pub clock_offset: u64,
    /// The kernel's clock when the program that tells it last ran.
    pub kernel_time: u64,
    /// Makes this router's buckets independent of every other router's.
    pub salt: u64,
    /// The leaf of each family's default route, or 0. The fourth fills the word.
    pub default_route: [Entry; 4],
    pub rules: RuleSpan,
    /// Left in `skb->cb` of a diverted packet, so that the backup's hook does not take it for its own.
    pub mark: u32,
    /// 1 while any flow is active. Otherwise XDP need not even parse, and tc may look packets up later.
    pub diverting: u32,
    /// 1 if XDP forwards primary traffic too.
    pub forward_all: u32,
    /// 1 while any link has [`crate::Limits`].
    pub limited: u32,
    /// Set by the programs once they have remembered the [`crate::Needs`] of a connection.
    pub remembers: u32,
}

/// The shape of the flow counters. It is fixed at load, so the verifier removes the branches on it.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Geometry {
    /// Counters in a shard: one for each slot.
    pub slots: u32,
    pub shards: u32,
    /// 1 if there are more CPUs than shards, so that additions must be atomic.
    pub shared: u32,
}
