//! A compiled set of traffic rules: bit vectors (Lakshman and Stiliadis), with a summary word for each.
//!
//! The rules are numbered in the order in which a packet meets them. A [`Dimension`] turns one field of the packet
//! into a *row*, which has a bit for each rule that the value satisfies, and the AND of the rows is the rules that
//! match. A row begins with a word that says which of its other words are not zero, so most of them are never read.
//! Time is one more row, which the [`Root`] names.
//!
//! A set is a run of words that never changes while in use, and whose offsets count from its start:
//!
//! ```text
//! Header, Dimension..., Session..., Action..., then timetables, rows and pages
//! ```

use bytemuck::{Pod, Zeroable};

use crate::{Count, Mac};

/// One summary word covers 64 words of 64 rules.
pub const MAX_ENTRIES: usize = 4096;
/// The longest row, with its summary.
pub const ROW_WORDS: u32 = 1 + (MAX_ENTRIES / 64) as u32;
/// More than there are: one for each byte of an address, and one for each other field.
pub const MAX_DIMENSIONS: usize = 64;
/// A timetable is a time on `CLOCK_MONOTONIC`, the row of the rules that act before it, and that of those after.
pub const TIMETABLE_WORDS: u32 = 1 + 2 * ROW_WORDS;

/// Word 0 of the table. One store to it changes the set, or the time.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Root {
    /// Where the set begins, or 0 if there is none.
    pub set: u32,
    pub timetable: u32,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub dimensions: u16,
    pub sessions: u16,
    /// Where the first [`Action`] is.
    pub actions: u32,
}

/// Finds a row in two steps. `directory[value >> 8]` is a page, and `page[value & 255]` the row. Both are lists of
/// half words, and are addressed in half words.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Dimension {
    pub directory: u32,
    /// Where the value lies in the [`Key`].
    pub offset: u8,
    pub bits: u8,
    /// 1 if a rule may satisfy the next dimension instead of this one.
    pub or_next: u16,
}

/// A TCP session of this machine, which no rule touches.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Session {
    /// In the form of a [`Key`]'s addresses. Zeros match any peer.
    pub peer: [u64; 2],
    pub port: u32,
    /// 1 if the port is this machine's, 0 if it is the peer's.
    pub listening: u32,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Action {
    pub effect: Effect,
    /// A second's worth, or 0 for no limit.
    pub bits: u64,
    pub packets: u64,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Effect {
    /// The rule's shared [`RuleState`]. That of each CPU follows.
    pub state: u32,
    /// The path to redirect to, or 0.
    pub path: u16,
    pub dscp: u8,
    pub flags: u8,
}

impl Effect {
    pub const DISCARDS: u8 = 1 << 0;
    pub const LIMITS: u8 = 1 << 1;
    pub const MARKS: u8 = 1 << 2;
    pub const CONTINUES: u8 = 1 << 3;
    /// The rule tests VLAN tags, which XDP may not be shown.
    pub const NEEDS_TAGS: u8 = 1 << 4;

    #[inline(always)]
    pub const fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// What a rule remembers, in a cache line of its own.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct RuleState {
    /// Shared: when the bits and the packets that have passed will be paid for.
    pub due: [u64; 2],
    /// Counted by each CPU on its own.
    pub hits: Count,
    pub dropped: Count,
    pub padding: [u64; 2],
}

/// The fields of a packet. Those that [`Key::shape`] says it lacks hold anything.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Key {
    /// In network order. IPv4 is followed by zeros.
    pub destination: [u8; 16],
    pub source: [u8; 16],
    pub destination_mac: Mac,
    pub source_mac: Mac,
    pub length: u32,
    pub flow_label: u32,
    /// As on the wire, or [`NO_TAG`] or [`HIDDEN_TAG`].
    pub vlan: u32,
    pub inner_vlan: u32,
    pub ether_type: u16,
    pub source_port: u16,
    pub destination_port: u16,
    pub tcp_flags: u16,
    pub shape: u8,
    pub protocol: u8,
    pub dscp: u8,
    pub fragment: u8,
    pub icmp_type: u8,
    pub icmp_code: u8,
    /// Every field is read as four bytes.
    pub padding: [u8; 6],
}

/// Stands for an absent VLAN tag, and fails every test.
pub const NO_TAG: u32 = 1 << 16;
/// Stands for a VLAN tag that XDP may not have been shown, and passes every test.
pub const HIDDEN_TAG: u32 = NO_TAG + 1;

/// The bits of [`Key::shape`]: the headers that a packet has.
pub mod shape {
    pub const ETHERNET: u8 = 1 << 0;
    pub const IPV4: u8 = 1 << 1;
    pub const IPV6: u8 = 1 << 2;
    pub const TCP: u8 = 1 << 3;
    pub const UDP: u8 = 1 << 4;
    pub const ICMP: u8 = 1 << 5;
}

/// The words that a `T` takes in a set.
pub const fn words<T>() -> u32 {
    (size_of::<T>() / size_of::<u64>()) as u32
}
