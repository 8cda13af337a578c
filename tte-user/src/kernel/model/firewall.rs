//! The parts of nftables and iptables that a diverted packet could escape.

use super::{Interface, PerFamily};

/// A summary of the rule sets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Firewall {
    /// The base chains that transit traffic crosses, and that have rules or a drop policy.
    pub chains: Vec<Chain>,
    /// Some rule, in any chain, uses connection tracking.
    pub conntrack: bool,
    /// Source NAT and masquerade rules.
    pub source_nat: Vec<OutputRule>,
    /// Rules that look at the output interface.
    pub output_rules: Vec<OutputRule>,
}

/// A base chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// Such as `nftables chain inet filter forward`.
    pub name: String,
    pub families: PerFamily<bool>,
    pub hook: Hook,
}

/// Where a base chain sees transit traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hook {
    Ingress(Vec<InterfacePattern>),
    Prerouting,
    Forward,
    Postrouting,
    Egress(Vec<InterfacePattern>),
}

/// A rule, reduced to what it asks of the output interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OutputRule {
    /// The name of the chain that holds it.
    pub chain: String,
    pub families: PerFamily<bool>,
    /// The rule applies where all of these hold. They include the tests of the jumps that lead to it.
    pub tests: Vec<OutputTest>,
}

impl OutputRule {
    /// Whether the rule can apply to packets that leave by `interface`.
    pub fn may_apply(&self, interface: &Interface) -> bool {
        self.tests.iter().all(|test| test.holds(interface).unwrap_or(true))
    }

    /// Whether the rule can apply on one of two interfaces and not on the other.
    pub fn tells_apart(&self, one: &Interface, other: &Interface) -> bool {
        let (on_one, on_other) = (self.may_apply(one), self.may_apply(other));
        on_one != on_other || (on_one && self.tests.contains(&OutputTest::Opaque))
    }
}

/// A condition on the output interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum OutputTest {
    OneOf(Vec<InterfacePattern>),
    NoneOf(Vec<InterfacePattern>),
    /// One that tte cannot evaluate, such as on the interface's group.
    Opaque,
}

impl OutputTest {
    fn holds(&self, interface: &Interface) -> Option<bool> {
        match self {
            Self::OneOf(patterns) => Some(patterns.iter().any(|pattern| pattern.matches(interface))),
            Self::NoneOf(patterns) => Some(!patterns.iter().any(|pattern| pattern.matches(interface))),
            Self::Opaque => None,
        }
    }
}

/// How a rule names interfaces.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum InterfacePattern {
    Index(u32),
    Name(String),
    /// Every name that starts so: `eth*` in nftables, `eth+` in iptables.
    Prefix(String),
    /// An element of an interval set: the names from `first` up to, but without, `end`.
    Range {
        first: Vec<u8>,
        end: Option<Vec<u8>>,
    },
}

impl InterfacePattern {
    /// Whether the pattern names `interface`.
    pub fn matches(&self, interface: &Interface) -> bool {
        let name = &interface.name;
        match self {
            Self::Index(index) => interface.index == *index,
            Self::Name(own) => name == own,
            Self::Prefix(prefix) => name.starts_with(prefix),
            Self::Range { first, end } => {
                first.as_slice() <= name.as_bytes() && end.as_deref().is_none_or(|end| name.as_bytes() < end)
            }
        }
    }
}
