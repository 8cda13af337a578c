//! The address plan of the [`crate::Topology`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// The subnet number of everything behind the receiver.
const DESTINATIONS: u8 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4, in 10.0.0.0/8.
    V4,
    /// IPv6, in fd00::/16.
    V6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The first `count` destination prefixes: 10.9.N.0/24 or fd00:9:N::/48.
    pub fn prefixes(self, count: u8) -> Vec<IpNet> {
        (0..count).map(|block| self.network(self.address(DESTINATIONS, block, 0), 24, 48)).collect()
    }

    /// The prefix that covers every destination, all of which the receiver takes for its own.
    pub fn destinations(self) -> IpNet {
        self.network(self.address(DESTINATIONS, 0, 0), 16, 32)
    }

    pub fn default_route(self) -> IpNet {
        self.network(self.unspecified(), 0, 0)
    }

    pub(crate) fn unspecified(self) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::UNSPECIFIED.into(),
            Self::V6 => Ipv6Addr::UNSPECIFIED.into(),
        }
    }

    pub(crate) fn on_link(self, address: IpAddr) -> IpNet {
        self.network(address, 24, 64)
    }

    fn network(self, address: IpAddr, v4_len: u8, v6_len: u8) -> IpNet {
        IpNet::new_assert(address, if self == Self::V4 { v4_len } else { v6_len })
    }

    fn address(self, subnet: u8, block: u8, host: u8) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::new(10, subnet, block, host).into(),
            Self::V6 => Ipv6Addr::new(0xfd00, subnet.into(), block.into(), 0, 0, 0, 0, host.into()).into(),
        }
    }
}

/// The first `each` host addresses of every prefix, with the prefixes taking turns.
pub fn hosts(prefixes: &[IpNet], each: u8) -> Vec<IpAddr> {
    let host = |prefix: &IpNet, number: u8| match prefix.network() {
        IpAddr::V4(network) => IpAddr::from(Ipv4Addr::from_bits(network.to_bits() + u32::from(number))),
        IpAddr::V6(network) => IpAddr::from(Ipv6Addr::from_bits(network.to_bits() + u128::from(number))),
    };
    (1..=each).flat_map(|number| prefixes.iter().map(move |prefix| host(prefix, number))).collect()
}

/// A link of the router, with the subnets 10.N.0.0/24 and fd00:N::/64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// The name of the interface at both ends.
    pub name: &'static str,
    /// N.
    pub subnet: u8,
}

impl Link {
    /// From the sender.
    pub const INGRESS: Self = Self { name: "in0", subnet: 1 };
    /// The link that routes use.
    pub const PRIMARY: Self = Self { name: "pri", subnet: 2 };
    /// An idle link to the same receiver.
    pub const BACKUP: Self = Self { name: "bak", subnet: 3 };
    /// A further idle link, for [`crate::Topology::add_link`].
    pub const SECOND_BACKUP: Self = Self { name: "bak2", subnet: 4 };

    pub fn router(self, family: Family) -> IpAddr {
        family.address(self.subnet, 0, 1)
    }

    /// The address at the other end: the receiver's, or on [`Self::INGRESS`] the sender's.
    pub fn neighbour(self, family: Family) -> IpAddr {
        family.address(self.subnet, 0, 2)
    }
}
