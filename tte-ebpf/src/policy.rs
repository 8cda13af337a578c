//! Policy rules. A packet that matches one was not routed by the main table alone, so it is never diverted.

use bytemuck::{Pod, Zeroable};

/// Rules in a bank. More than that are replaced by one that matches everything.
pub const MAX_RULES: u32 = 32;

/// A new rule set is written to the next bank, and then switched to in one store.
pub const RULE_BANKS: u32 = 8;

/// The rules that are in force, in one word.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(transparent)]
pub struct RuleSpan(u32);

impl RuleSpan {
    pub const fn new(first: u32, count: u32) -> Self {
        Self(first << 16 | count)
    }

    #[inline(always)]
    pub const fn first(self) -> u32 {
        self.0 >> 16
    }

    #[inline(always)]
    pub const fn count(self) -> u32 {
        self.0 & 0xffff
    }
}

/// The selectors of a rule. Addresses are in network order, IPv4 in the first word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    pub source: [u32; 4],
    pub source_mask: [u32; 4],
    pub destination: [u32; 4],
    pub destination_mask: [u32; 4],
    /// 0 for traffic of the machine itself.
    pub iif: u32,
    pub iif_mask: u32,
    pub mark: u32,
    pub mark_mask: u32,
    /// A bit for each [`crate::Family`] that it applies to.
    pub families: u32,
    pub invert: u32,
}
