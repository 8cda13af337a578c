//! The map layouts that the eBPF programs and the daemon share.
//!
//! A packet walks `trie -> Slot -> Hop -> Adjacency`, or `Slot -> Plan -> Hop -> Adjacency` when its bucket
//! is diverted. Every arrow is one aligned word that the daemon replaces in one store, and what an arrow
//! points to is complete before it does. So a packet sees the old entry or the new one, never a mix.
//!
//! All-zero entries mean "leave it to the kernel", which makes a fresh map safe.

#![no_std]

mod adjacency;
mod backlog;
pub mod classifier;
mod counters;
mod diverted;
pub mod hash;
mod interface;
mod limits;
mod losses;
mod policy;
mod reason;
mod route;
mod settings;
mod tracked;
pub mod trie;

pub use adjacency::{Adjacency, Encap, MAX_LABELS, NEIGHBOURS, Neighbour};
pub use backlog::{Backlog, Waiting};
pub use counters::{
    ByBucket, ByReason, Count, CpuCounters, FlowCount, Held, MAX_METERS, MEASURED_FLOWS, Meter,
};
pub use diverted::Diverted;
pub use interface::{Interface, VLANS};
pub use limits::{CONNECTIONS, Limits, Needs, offload};
pub use losses::{Loss, Offsets};
pub use policy::{BANK_RULES, MAX_RULES, RULE_BANKS, Range, Rule, RuleSpan, TableKey};
pub use reason::Reason;
pub use route::{BUCKETS, Hop, MAX_MEMBERS, MAX_PATHS, Plan, Slot};
pub use settings::{Geometry, Settings};
pub use tracked::{Egress, Segment, TRACKED, Tracked};

pub type Mac = [u8; 6];

/// The kinds of flow. Each has its own root in the trie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    V4,
    V6,
    /// An incoming MPLS label. Its key in the trie is three bytes long.
    Label,
}

impl Family {
    pub const COUNT: usize = 3;
}
