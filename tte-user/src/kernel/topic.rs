//! How the parts of the machine are shared out among threads.

use super::read::Part;

/// Parts of the machine that one thread follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Interfaces,
    Neighbours,
    Rules,
    /// With the IPsec policies.
    Firewall,
}

impl Topic {
    pub const ALL: [Self; 4] = [Self::Interfaces, Self::Neighbours, Self::Rules, Self::Firewall];

    pub fn thread_name(self) -> &'static str {
        match self {
            Self::Interfaces => "tte-interfaces",
            Self::Neighbours => "tte-neighbours",
            Self::Rules => "tte-policy",
            Self::Firewall => "tte-firewall",
        }
    }

    pub fn parts(self) -> &'static [Part] {
        match self {
            Self::Interfaces => &[Part::Drivers, Part::Interfaces],
            Self::Neighbours => &[Part::Neighbours],
            Self::Rules => &[Part::Rules],
            Self::Firewall => &[Part::Nftables, Part::Iptables, Part::Ipsec],
        }
    }
}
