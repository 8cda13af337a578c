//! A set of packets that the tc program can recognise.

use std::ops::RangeInclusive;

use ipnet::IpNet;

/// Packets as they look at the tc egress hook, after NAT and mangling. A field that is `None` selects any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Selector {
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub origin: Option<Origin>,
    pub mark: Option<Mark>,
    pub protocol: Option<u8>,
    /// A packet whose ports cannot be read, such as a fragment, is in every range of ports.
    pub source_ports: Option<RangeInclusive<u16>>,
    pub destination_ports: Option<RangeInclusive<u16>>,
}

impl Selector {
    pub fn selects_all(&self) -> bool {
        *self == Self::default()
    }
}

/// Where a packet came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    /// A socket of this machine.
    Local,
    /// Any interface.
    Transit,
    /// The interface with this index.
    Interface(u32),
}

/// A `fwmark` selector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
}
