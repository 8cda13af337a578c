//! The kinds of routing table.

use ipnet::IpNet;
use tte_core::flow::FlowKey;

/// A set of keys that the kernel dumps together, and whose routes follow the same rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Space {
    #[default]
    Ipv4,
    Ipv6,
    Mpls,
}

impl Space {
    pub const ALL: [Self; 3] = [Self::Ipv4, Self::Ipv6, Self::Mpls];
    pub const IP: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(prefix: IpNet) -> Self {
        if prefix.addr().is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub fn of_key(key: FlowKey) -> Self {
        if let FlowKey::Prefix(prefix) = key { Self::of(prefix) } else { Self::Mpls }
    }

    /// Its `AF_*` number.
    pub fn family(self) -> u8 {
        match self {
            Self::Ipv4 => libc::AF_INET as u8,
            Self::Ipv6 => libc::AF_INET6 as u8,
            Self::Mpls => libc::AF_MPLS as u8,
        }
    }

    pub fn of_family(family: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|space| space.family() == family)
    }
}
