//! As much of a packet as a filter can see.

use std::net::IpAddr;

use super::{Field, Pattern};

/// The bits of [`Field::Fragment`] (RFC 8955 section 4.2.2.12).
pub mod fragment {
    /// Don't Fragment is set. Never in IPv6.
    pub const DONT: u8 = 1;
    /// The offset is not zero.
    pub const NOT_FIRST: u8 = 2;
    /// The offset is zero and more fragments follow.
    pub const FIRST: u8 = 4;
    /// The offset is not zero and no more follow.
    pub const LAST: u8 = 8;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub ethernet: Option<Ethernet>,
    pub ip: Option<Ip>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ethernet {
    pub source: [u8; 6],
    pub destination: [u8; 6],
    /// The type that follows the tags.
    pub ether_type: u16,
    pub vlan: Option<VlanTag>,
    pub inner_vlan: Option<VlanTag>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VlanTag {
    pub id: u16,
    pub priority: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ip {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// In IPv6, the first header that is not an extension header.
    pub protocol: u8,
    /// With the IP header.
    pub length: u32,
    pub dscp: u8,
    /// The bits of [`fragment`].
    pub fragment: u8,
    pub flow_label: u32,
    /// `None` for other protocols, and in every fragment but the first.
    pub transport: Option<Transport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// `flags` are the 12 bits after the data offset.
    Tcp {
        source: u16,
        destination: u16,
        flags: u16,
    },
    Udp {
        source: u16,
        destination: u16,
    },
    /// ICMP in IPv4, ICMPv6 in IPv6.
    Icmp {
        kind: u8,
        code: u8,
    },
}

impl Packet {
    /// What the packet has for `field`: nothing, one value, or two for [`Field::Port`].
    pub fn values(&self, field: Field) -> impl Iterator<Item = u128> {
        let pair = match field {
            Field::Port => [self.value(Field::SourcePort), self.value(Field::DestinationPort)],
            _ => [self.value(field), None],
        };
        pair.into_iter().flatten()
    }

    fn value(&self, field: Field) -> Option<u128> {
        Some(match field {
            Field::EtherType => self.ethernet?.ether_type.into(),
            Field::SourceMac => Pattern::align(&self.ethernet?.source),
            Field::DestinationMac => Pattern::align(&self.ethernet?.destination),
            Field::Vlan => self.ethernet?.vlan?.id.into(),
            Field::VlanPriority => self.ethernet?.vlan?.priority.into(),
            Field::InnerVlan => self.ethernet?.inner_vlan?.id.into(),
            Field::InnerVlanPriority => self.ethernet?.inner_vlan?.priority.into(),
            Field::Destination => Pattern::align_ip(self.ip?.destination),
            Field::Source => Pattern::align_ip(self.ip?.source),
            Field::Protocol => self.ip?.protocol.into(),
            Field::Length => self.ip?.length.into(),
            Field::Dscp => self.ip?.dscp.into(),
            Field::Fragment => self.ip?.fragment.into(),
            Field::FlowLabel => self.ip.filter(|ip| ip.source.is_ipv6())?.flow_label.into(),
            _ => self.ip?.transport?.value(field)?.into(),
        })
    }
}

impl Transport {
    fn value(self, field: Field) -> Option<u16> {
        match (field, self) {
            (Field::SourcePort, Self::Tcp { source, .. } | Self::Udp { source, .. }) => Some(source),
            (Field::DestinationPort, Self::Tcp { destination, .. } | Self::Udp { destination, .. }) => {
                Some(destination)
            }
            (Field::TcpFlags, Self::Tcp { flags, .. }) => Some(flags),
            (Field::IcmpType, Self::Icmp { kind, .. }) => Some(kind.into()),
            (Field::IcmpCode, Self::Icmp { code, .. }) => Some(code.into()),
            _ => None,
        }
    }
}
