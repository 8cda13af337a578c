//! Traffic that must not be diverted, because the firewall has prepared it for the primary.

use std::fmt;

use super::selector::Selector;
use super::unread::Unread;

/// Traffic that the firewall treats differently on a link and on its backup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Distinction {
    pub selector: Selector,
    pub cause: Cause,
}

/// Why a packet that the firewall prepared for the primary is not fit to leave by the backup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    SourceNat {
        /// The rule in words, with its chain and number.
        rule: String,
        interface: String,
    },
    /// A backup that translates other connections would leave these as they are.
    Untranslated {
        interface: String,
    },
    /// A rule would judge these otherwise once their connections had tte's mark.
    ConnectionMark,
    Rule {
        /// The rule at which the paths part.
        rule: String,
        /// The rule or policy that then drops or changes the packet, if that is another.
        then: Option<String>,
        primary: String,
        backup: String,
    },
    /// Destination NAT, whose answers get the link's address.
    ForwardedPort {
        rule: String,
        interface: String,
    },
    /// A policy rule or a firewall rule acts on the mark, which a tunnel passes on to its outer packets.
    OuterPackets {
        rule: String,
        tunnel: String,
    },
    /// The comparison met its bound.
    TooIntricate {
        has_nat: bool,
    },
    TcFilter {
        interface: String,
        filter: String,
    },
    /// It may hold any of the above.
    Unread(Unread),
}

impl Cause {
    /// Whether diverting all the same would send packets with a wrong source address.
    pub fn is_nat(&self) -> bool {
        matches!(
            self,
            Self::SourceNat { .. }
                | Self::Untranslated { .. }
                | Self::ForwardedPort { .. }
                | Self::TooIntricate { has_nat: true }
        )
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SourceNat { rule, interface } => write!(
                f,
                "{rule} applies source NAT on {interface}, so diverted packets would leave with the wrong source \
                 address"
            ),
            Self::Untranslated { interface } => write!(f, "no rule gives it an address of {interface}"),
            Self::ConnectionMark => {
                f.write_str("a rule tests the bits 0xff000000 of `ct mark`, which tte would set")
            }
            Self::Rule { rule, then, primary, backup } => {
                write!(f, "{rule} treats {primary} and {backup} differently")?;
                then.iter().try_for_each(|then| write!(f, ", by way of {then}"))
            }
            Self::ForwardedPort { rule, interface } => {
                write!(f, "{rule} is NAT whose answers leave with the address of {interface}")
            }
            Self::OuterPackets { rule, tunnel } => {
                write!(
                    f,
                    "the outer packets of {tunnel} would inherit the mark, and {rule} may drop or divert them"
                )
            }
            Self::TooIntricate { .. } => {
                f.write_str("the firewall has too many rules that depend on the path for tte to compare them")
            }
            Self::TcFilter { interface, filter } => {
                write!(f, "diverted packets would skip the tc filter {filter} on {interface}")
            }
            Self::Unread(unread) => write!(f, "diverted packets may escape {unread}"),
        }
    }
}
