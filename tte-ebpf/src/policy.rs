//! Lists of rules that keep packets on their link: the kernel's policy rules, and what the firewall asks of each link.

use bytemuck::{Pod, Zeroable};

/// Rules in a list. Those beyond are replaced by one that keeps everything.
pub const MAX_RULES: u32 = 32;

/// Rules in all the lists together.
pub const BANK_RULES: u32 = 512;

/// New lists are written to the next bank, and then each is switched to in one store.
pub const RULE_BANKS: u32 = 8;

/// A list of rules, in one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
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

/// The values from `first` to `first + span`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Range {
    first: u32,
    span: u32,
}

impl Range {
    pub const fn new(first: u32, last: u32) -> Self {
        Self { first, span: last.saturating_sub(first) }
    }

    #[inline(always)]
    pub const fn contains(self, value: u32) -> bool {
        value.wrapping_sub(self.first) <= self.span
    }
}

/// Matches every value.
impl Default for Range {
    fn default() -> Self {
        Self::new(0, u32::MAX)
    }
}

/// A rule. Addresses are in network order, IPv4 in the first word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    pub source: [u32; 4],
    pub source_mask: [u32; 4],
    pub destination: [u32; 4],
    pub destination_mask: [u32; 4],
    /// 0 for traffic of the machine itself.
    pub iif: Range,
    pub protocol: Range,
    pub source_ports: Range,
    pub destination_ports: Range,
    pub mark: u32,
    pub mark_mask: u32,
    /// A bit for each [`crate::Family`] that it applies to.
    pub families: u32,
    pub invert: u32,
    pub action: u32,
    /// The number of the table that it looks up.
    pub table: u32,
    /// Over the type of service, or the traffic class.
    pub tos: u32,
    pub tos_mask: u32,
}

impl Rule {
    /// The packets that it selects stay.
    pub const KEEP: u32 = 0;
    /// Matching packets stay on their link if the rule's table has a route for them.
    pub const LOOKUP: u32 = 1;
    /// Matching packets may be diverted, whatever later rules say.
    pub const MAIN: u32 = 2;
    /// Matching packets may be diverted, unless they take the default route.
    pub const MAIN_EXCEPT_DEFAULT: u32 = 3;

    #[inline(always)]
    pub const fn keeps(&self) -> bool {
        self.action <= Self::LOOKUP
    }
}

/// A route of a table that a rule looks up. Its value is 0 if packets go on to the next rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct TableKey {
    pub table: u32,
    pub address: [u32; 4],
}

impl TableKey {
    pub const BITS: u32 = 8 * size_of::<Self>() as u32;
    /// The bits before the address.
    pub const TABLE_BITS: u32 = Self::BITS - u128::BITS;
}
