//! The top-level TLVs.

use std::net::{Ipv4Addr, Ipv6Addr};

use tte_core::config::CodePoints;

use super::{
    Capability, Locator, LspEntry, Malformed, Neighbor, Parsed, PortRelationship, Prefix, STANDARD_TOPOLOGY,
    TOPOLOGY_MASK, ThreeWay, whole,
};
use crate::isis::SystemId;
use crate::wire::{Reader, Writer};

pub(super) const HEADER_BYTES: usize = 2;

const AREAS: u8 = 1;
const NARROW_NEIGHBORS: u8 = 2;
const INSTANCE: u8 = 7;
const PADDING: u8 = 8;
const LSP_ENTRIES: u8 = 9;
pub(super) const AUTHENTICATION: u8 = 10;
const PURGE_ORIGINATOR: u8 = 13;
const NEIGHBORS: u8 = 22;
const NEIGHBOR_ATTRIBUTES: u8 = 23;
const ALIAS: u8 = 24;
const LOCATORS: u8 = 27;
const NARROW_PREFIXES: u8 = 128;
const PROTOCOLS: u8 = 129;
const NARROW_EXTERNAL_PREFIXES: u8 = 130;
const IPV4_ADDRESSES: u8 = 132;
const ROUTER_ID: u8 = 134;
const IPV4_PREFIXES: u8 = 135;
const HOSTNAME: u8 = 137;
const MT_NEIGHBORS: u8 = 222;
const MT_NEIGHBOR_ATTRIBUTES: u8 = 223;
const TOPOLOGIES: u8 = 229;
const IPV6_ADDRESSES: u8 = 232;
const MT_IPV4_PREFIXES: u8 = 235;
const IPV6_PREFIXES: u8 = 236;
const MT_IPV6_PREFIXES: u8 = 237;
const THREE_WAY: u8 = 240;
const CAPABILITY: u8 = 242;

const TOPOLOGY_OVERLOAD: u16 = 0x8000;

/// One TLV. Its content must fit in 255 octets.
#[derive(Clone, Debug, PartialEq)]
pub enum Tlv {
    Areas(Vec<Vec<u8>>),
    /// Neighbours with six-bit metrics.
    NarrowNeighbors(Vec<Neighbor>),
    /// The instance and its topologies (RFC 8202).
    Instance {
        id: u16,
        topologies: Vec<u16>,
    },
    /// So many octets of nothing.
    Padding(u8),
    /// The content of a sequence numbers PDU.
    LspEntries(Vec<LspEntry>),
    /// Who purged an LSP, and from whom it had the purge (RFC 6232).
    PurgeOriginator(Vec<SystemId>),
    /// Neighbours with wide metrics (RFC 5305, RFC 5120).
    Neighbors {
        topology: u16,
        entries: Vec<Neighbor>,
    },
    /// More about links that [`Tlv::Neighbors`] advertises, of no effect on routing (RFC 5311).
    NeighborAttributes {
        topology: u16,
        entries: Vec<Neighbor>,
    },
    /// The LSP speaks for this system (RFC 5311).
    Alias(SystemId),
    /// SRv6 locators (RFC 9352).
    Locators {
        topology: u16,
        entries: Vec<Locator>,
    },
    /// IPv4 prefixes with six-bit metrics (RFC 1195).
    NarrowPrefixes {
        external: bool,
        entries: Vec<Prefix>,
    },
    /// Network layer protocol identifiers.
    Protocols(Vec<u8>),
    Ipv4Addresses(Vec<Ipv4Addr>),
    /// The sender's IPv6 addresses (RFC 5308).
    Ipv6Addresses(Vec<Ipv6Addr>),
    /// The traffic engineering router ID (RFC 5305).
    RouterId(Ipv4Addr),
    /// IPv4 prefixes with wide metrics (RFC 5305, RFC 5120).
    Ipv4Prefixes {
        topology: u16,
        entries: Vec<Prefix>,
    },
    /// IPv6 prefixes (RFC 5308, RFC 5120).
    Ipv6Prefixes {
        topology: u16,
        entries: Vec<Prefix>,
    },
    /// The originator's name, which may hold any octets (RFC 5301).
    Hostname(Vec<u8>),
    /// The topologies that the sender takes part in (RFC 5120).
    Topologies(Vec<MultiTopology>),
    /// The three-way handshake (RFC 5303).
    ThreeWay(ThreeWay),
    /// The router's capabilities (RFC 7981).
    Capability(Capability),
    /// The sub-interface draft's Physical Local Link Relationship Information.
    Port(PortRelationship),
    /// One of an unknown type, or one that does not parse.
    Unknown {
        code: u8,
        value: Vec<u8>,
    },
}

/// A topology that a router takes part in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MultiTopology {
    /// Twelve bits.
    pub id: u16,
    /// The router carries no transit traffic in it.
    pub overload: bool,
}

impl Tlv {
    /// How many octets it takes in a PDU, or `None` if it is too long to be sent.
    pub fn size(&self, code_points: &CodePoints) -> Option<usize> {
        let mut out = Writer::default();
        self.write(&mut out, code_points);
        out.finish().ok().map(|bytes| bytes.len())
    }

    /// RFC 6233 section 3. Unknown ones are let through, since the registry may allow them.
    pub(super) fn is_allowed_in_purge(&self) -> bool {
        matches!(
            self,
            Self::PurgeOriginator(_) | Self::Hostname(_) | Self::Instance { .. } | Self::Unknown { .. }
        )
    }

    pub(super) fn read(code: u8, mut value: Reader<'_>, code_points: &CodePoints) -> Parsed<Self> {
        if code == code_points.isis_port_tlv {
            return PortRelationship::read(value).map(Self::Port);
        }
        let topology = match code {
            LOCATORS => value.u16()? & TOPOLOGY_MASK,
            MT_NEIGHBORS | MT_NEIGHBOR_ATTRIBUTES | MT_IPV4_PREFIXES | MT_IPV6_PREFIXES => {
                match value.u16()? & TOPOLOGY_MASK {
                    // The standard topology has TLVs of its own, so routers ignore these (RFC 5120 section 7).
                    STANDARD_TOPOLOGY => return Err(Malformed),
                    topology => topology,
                }
            }
            _ => STANDARD_TOPOLOGY,
        };
        let neighbor = |entry: &mut Reader<'_>| Neighbor::read(entry, code_points);
        Ok(match code {
            AREAS => Self::Areas(value.repeat(|area| area.sized8().map(|mut area| area.rest().to_vec()))?),
            NARROW_NEIGHBORS => {
                let _virtual_flag = value.u8()?;
                Self::NarrowNeighbors(value.repeat(Neighbor::read_narrow)?)
            }
            INSTANCE => Self::Instance { id: value.u16()?, topologies: value.repeat(Reader::u16)? },
            PADDING => Self::Padding(value.len() as u8),
            LSP_ENTRIES => Self::LspEntries(value.repeat(LspEntry::read)?),
            PURGE_ORIGINATOR => {
                let _count = value.u8()?;
                Self::PurgeOriginator(value.repeat(Reader::array)?)
            }
            NEIGHBORS | MT_NEIGHBORS => Self::Neighbors { topology, entries: value.repeat(neighbor)? },
            NEIGHBOR_ATTRIBUTES | MT_NEIGHBOR_ATTRIBUTES => {
                Self::NeighborAttributes { topology, entries: value.repeat(neighbor)? }
            }
            ALIAS => Self::Alias(value.array()?),
            LOCATORS => Self::Locators { topology, entries: value.repeat(Locator::read)? },
            NARROW_PREFIXES | NARROW_EXTERNAL_PREFIXES => {
                let external = code == NARROW_EXTERNAL_PREFIXES;
                let entries = value.repeat(|entry| Prefix::read_narrow(entry, external))?;
                Self::NarrowPrefixes { external, entries: entries.into_iter().flatten().collect() }
            }
            PROTOCOLS => Self::Protocols(value.rest().to_vec()),
            IPV4_ADDRESSES => Self::Ipv4Addresses(value.repeat(Reader::array::<4, _>)?),
            IPV6_ADDRESSES => Self::Ipv6Addresses(value.repeat(Reader::array::<16, _>)?),
            ROUTER_ID => Self::RouterId(whole(value, Reader::array::<4, _>)?),
            IPV4_PREFIXES | MT_IPV4_PREFIXES => {
                Self::Ipv4Prefixes { topology, entries: value.repeat(Prefix::read_ipv4)? }
            }
            IPV6_PREFIXES | MT_IPV6_PREFIXES => {
                Self::Ipv6Prefixes { topology, entries: value.repeat(Prefix::read_ipv6)? }
            }
            HOSTNAME => Self::Hostname(value.rest().to_vec()),
            TOPOLOGIES => Self::Topologies(value.repeat(|entry| {
                entry.u16().map(|bits| MultiTopology {
                    id: bits & TOPOLOGY_MASK,
                    overload: bits & TOPOLOGY_OVERLOAD != 0,
                })
            })?),
            THREE_WAY => Self::ThreeWay(whole(value, ThreeWay::read)?),
            CAPABILITY => Self::Capability(Capability::read(value)?),
            _ => Self::Unknown { code, value: value.rest().to_vec() },
        })
    }

    pub(super) fn write(&self, out: &mut Writer, code_points: &CodePoints) {
        let (code, topology) = self.code(code_points);
        out.u8(code).sized8(|out| {
            topology.inspect(|&topology| _ = out.u16(topology));
            self.write_content(out, code_points);
        });
    }

    /// The type, and the topology if that type starts with one.
    fn code(&self, code_points: &CodePoints) -> (u8, Option<u16>) {
        let either = |topology, plain, multi| match topology {
            STANDARD_TOPOLOGY => (plain, None),
            _ => (multi, Some(topology)),
        };
        let code = match *self {
            Self::Neighbors { topology, .. } => return either(topology, NEIGHBORS, MT_NEIGHBORS),
            Self::NeighborAttributes { topology, .. } => {
                return either(topology, NEIGHBOR_ATTRIBUTES, MT_NEIGHBOR_ATTRIBUTES);
            }
            Self::Ipv4Prefixes { topology, .. } => return either(topology, IPV4_PREFIXES, MT_IPV4_PREFIXES),
            Self::Ipv6Prefixes { topology, .. } => return either(topology, IPV6_PREFIXES, MT_IPV6_PREFIXES),
            Self::Locators { topology, .. } => return (LOCATORS, Some(topology)),
            Self::Areas(_) => AREAS,
            Self::NarrowNeighbors(_) => NARROW_NEIGHBORS,
            Self::Instance { .. } => INSTANCE,
            Self::Padding(_) => PADDING,
            Self::LspEntries(_) => LSP_ENTRIES,
            Self::PurgeOriginator(_) => PURGE_ORIGINATOR,
            Self::Alias(_) => ALIAS,
            Self::NarrowPrefixes { external: false, .. } => NARROW_PREFIXES,
            Self::NarrowPrefixes { external: true, .. } => NARROW_EXTERNAL_PREFIXES,
            Self::Protocols(_) => PROTOCOLS,
            Self::Ipv4Addresses(_) => IPV4_ADDRESSES,
            Self::Ipv6Addresses(_) => IPV6_ADDRESSES,
            Self::RouterId(_) => ROUTER_ID,
            Self::Hostname(_) => HOSTNAME,
            Self::Topologies(_) => TOPOLOGIES,
            Self::ThreeWay(_) => THREE_WAY,
            Self::Capability(_) => CAPABILITY,
            Self::Port(_) => code_points.isis_port_tlv,
            Self::Unknown { code, .. } => code,
        };
        (code, None)
    }

    fn write_content(&self, out: &mut Writer, code_points: &CodePoints) {
        match self {
            Self::Areas(areas) => areas.iter().for_each(|area| _ = out.count8(area.len()).bytes(area)),
            Self::NarrowNeighbors(entries) => {
                out.u8(0);
                entries.iter().for_each(|entry| entry.write_narrow(out));
            }
            Self::Instance { id, topologies } => {
                [id].into_iter().chain(topologies).for_each(|&id| _ = out.u16(id))
            }
            Self::Padding(length) => _ = out.bytes(&vec![0; usize::from(*length)]),
            Self::LspEntries(entries) => entries.iter().for_each(|entry| entry.write(out)),
            Self::PurgeOriginator(systems) => {
                out.count8(systems.len());
                systems.iter().for_each(|system| _ = out.bytes(&system.0));
            }
            Self::Neighbors { entries, .. } | Self::NeighborAttributes { entries, .. } => {
                entries.iter().for_each(|entry| entry.write(out, code_points));
            }
            Self::Alias(system) => _ = out.bytes(&system.0).sized8(|_no_sub_tlvs| {}),
            Self::Locators { entries, .. } => entries.iter().for_each(|entry| entry.write(out)),
            Self::NarrowPrefixes { entries, .. } => entries.iter().for_each(|entry| entry.write_narrow(out)),
            Self::Ipv4Addresses(addresses) => {
                addresses.iter().for_each(|address| _ = out.bytes(&address.octets()))
            }
            Self::Ipv6Addresses(addresses) => {
                addresses.iter().for_each(|address| _ = out.bytes(&address.octets()))
            }
            Self::RouterId(address) => _ = out.bytes(&address.octets()),
            Self::Ipv4Prefixes { entries, .. } | Self::Ipv6Prefixes { entries, .. } => {
                entries.iter().for_each(|entry| entry.write(out));
            }
            Self::Topologies(topologies) => topologies.iter().for_each(|topology| {
                out.u16(topology.id | if topology.overload { TOPOLOGY_OVERLOAD } else { 0 });
            }),
            Self::ThreeWay(three_way) => three_way.write(out),
            Self::Capability(capability) => capability.write(out),
            Self::Port(port) => port.write(out),
            Self::Protocols(value) | Self::Hostname(value) | Self::Unknown { value, .. } => {
                _ = out.bytes(value)
            }
        }
    }
}
