//! A set of packets that the tc program can recognise.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::family::Family;
use super::interface::Interface;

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

    /// Such as `IPv4 transit traffic from 10.0.0.0/8 of protocol 6 to port 25`.
    pub fn describe(&self, family: Family, interfaces: &BTreeMap<u32, Interface>) -> String {
        let name =
            |index: u32| interfaces.get(&index).map_or_else(|| index.to_string(), |it| it.name.clone());
        let traffic = match self.origin {
            None => format!("{family} traffic"),
            Some(Origin::Local) => format!("this machine's {family} traffic"),
            Some(Origin::Transit) => format!("{family} transit traffic"),
            Some(Origin::Interface(index)) => format!("{family} traffic that arrives on {}", name(index)),
        };
        let ports = |word: &str, ports: &Option<RangeInclusive<u16>>| match ports.clone()?.into_inner() {
            (first, last) if first == last => Some(format!("{word} port {first}")),
            (first, last) => Some(format!("{word} ports {first}-{last}")),
        };
        let conditions = [
            self.source.map(|source| format!("from {source}")),
            self.destination.map(|destination| format!("to {destination}")),
            self.mark.map(|Mark { value, mask }| format!("with mark {value:#x}/{mask:#x}")),
            self.protocol.map(|protocol| format!("of protocol {protocol}")),
            ports("from", &self.source_ports),
            ports("to", &self.destination_ports),
        ];
        [traffic].into_iter().chain(conditions.into_iter().flatten()).collect::<Vec<_>>().join(" ")
    }
}

/// Where a packet came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    /// A socket of this machine.
    Local,
    /// Any interface.
    Transit,
    Interface(u32),
}

/// A `fwmark` selector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
}

impl Mark {
    /// Together these select the marks that have any bit of `mask`.
    pub fn any_bit_of(mask: u32) -> impl Iterator<Item = Self> {
        (0..u32::BITS)
            .map(|at| 1 << at)
            .filter(move |bit| mask & bit != 0)
            .map(|bit| Self { value: bit, mask: bit })
    }
}
