//! Which packets a rule is about.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use strum::{VariantArray, VariantNames};

use super::{Condition, Packet, Pattern};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    /// The address whose bits [`Pattern::align_ip`] gave.
    pub fn address(self, aligned: u128) -> IpAddr {
        match self {
            Self::Ipv4 => Ipv4Addr::from_bits((aligned >> 96) as u32).into(),
            Self::Ipv6 => Ipv6Addr::from_bits(aligned).into(),
        }
    }
}

/// A part of a packet that a filter can test, in the order of component types: Ethernet, then IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Field {
    EtherType,
    SourceMac,
    DestinationMac,
    Vlan,
    VlanPriority,
    InnerVlan,
    InnerVlanPriority,
    Destination,
    Source,
    Protocol,
    /// The source port or the destination port.
    Port,
    DestinationPort,
    SourcePort,
    IcmpType,
    IcmpCode,
    TcpFlags,
    /// The length of the IP packet with its header.
    Length,
    Dscp,
    /// The bits of [`super::fragment`].
    Fragment,
    FlowLabel,
}

/// The kind of [`Condition`] that a field takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Pattern,
    /// Terms with [`super::Test::Compare`].
    Number,
    /// Terms with [`super::Test::Bits`].
    Flags,
}

impl Field {
    pub const ALL: &[Self] = <Self as VariantArray>::VARIANTS;
    pub const KEYS: &[&str] = <Self as VariantNames>::VARIANTS;

    pub fn key(self) -> &'static str {
        Self::KEYS[self as usize]
    }

    pub fn bits(self) -> u32 {
        match self {
            Self::VlanPriority | Self::InnerVlanPriority => 3,
            Self::Fragment => 4,
            Self::Dscp => 6,
            Self::Protocol | Self::IcmpType | Self::IcmpCode => 8,
            Self::Vlan | Self::InnerVlan | Self::TcpFlags => 12,
            Self::EtherType | Self::Port | Self::DestinationPort | Self::SourcePort => 16,
            // An IPv6 header comes on top of a payload length of 16 bits.
            Self::Length => 17,
            Self::FlowLabel => 20,
            Self::SourceMac | Self::DestinationMac => 48,
            Self::Destination | Self::Source => 128,
        }
    }

    /// The kind of condition that it takes.
    pub fn syntax(self) -> Syntax {
        match self {
            Self::SourceMac | Self::DestinationMac | Self::Destination | Self::Source => Syntax::Pattern,
            Self::TcpFlags | Self::Fragment => Syntax::Flags,
            _ => Syntax::Number,
        }
    }

    pub fn is_l2(self) -> bool {
        self < Self::Destination
    }
}

/// Conditions that must all hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Filter {
    /// The version of IP that a packet must have. With `None`, no address of IP may be tested.
    pub family: Option<Family>,
    /// A packet that lacks one of these fields does not match.
    pub conditions: BTreeMap<Field, Condition>,
}

impl Filter {
    /// Whether `packet` matches. This is the reference that faster classifiers are held to.
    pub fn matches(&self, packet: &Packet) -> bool {
        let family = packet.ip.map(|ip| Family::of(ip.destination));
        (self.family.is_none() || self.family == family)
            && self
                .conditions
                .iter()
                .all(|(field, wanted)| packet.values(*field).any(|value| wanted.holds(value)))
    }

    pub fn has_l2(&self) -> bool {
        self.conditions.keys().any(|field| field.is_l2())
    }

    pub fn pattern(&self, field: Field) -> Option<Pattern> {
        match self.conditions.get(&field)? {
            Condition::Pattern(pattern) => Some(*pattern),
            Condition::Terms(_) => None,
        }
    }

    /// The destination, if it is a prefix: a pattern with an offset is not.
    pub fn destination(&self) -> Option<IpNet> {
        let pattern = self.pattern(Field::Destination).filter(|pattern| pattern.offset() == 0)?;
        IpNet::new(self.family?.address(pattern.bits()), pattern.length()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::{Ip, Term, Test, Transport};

    #[test]
    fn a_port_matches_on_either_side_and_only_where_there_is_one() {
        let not_53 = Term::or(Test::Compare { less: true, greater: true, equal: false }, 53);
        let conditions = [(Field::Port, Condition::Terms(vec![not_53]))].into();
        let filter = Filter { family: Some(Family::Ipv4), conditions };
        let matches = |address: &str, transport| {
            let (source, destination) = (address.parse().unwrap(), address.parse().unwrap());
            let ip = Ip {
                source,
                destination,
                protocol: 17,
                length: 60,
                dscp: 0,
                fragment: 0,
                flow_label: 0,
                transport,
            };
            filter.matches(&Packet { ethernet: None, ip: Some(ip) })
        };
        let udp = |source, destination| Some(Transport::Udp { source, destination });
        assert!(matches("10.0.0.1", udp(53, 54)) && matches("10.0.0.1", udp(54, 53)));
        assert!(
            !matches("10.0.0.1", udp(53, 53)) && !matches("10.0.0.1", None) && !matches("::1", udp(1, 1))
        );
    }
}
