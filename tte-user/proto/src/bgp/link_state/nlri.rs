//! What identifies a node, link, prefix or segment (RFC 9552 section 5.2).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use tte_core::config::SystemId;
use tte_core::rules::Family;

use super::{TOPOLOGY_MASK, each_tlv, read_tlv};
use crate::bgp::Fault;
use crate::bgp::packet::read_prefix;
use crate::isis::NodeId;
use crate::wire::Reader;

const NODE: u16 = 1;
const LINK: u16 = 2;
const IPV4_PREFIX: u16 = 3;
const IPV6_PREFIX: u16 = 4;
const SRV6_SID: u16 = 6;

const LOCAL_NODE: u16 = 256;
const REMOTE_NODE: u16 = 257;
pub(super) const LINK_IDS: u16 = 258;
const IPV4_INTERFACE: u16 = 259;
const IPV4_NEIGHBOR: u16 = 260;
const IPV6_INTERFACE: u16 = 261;
const IPV6_NEIGHBOR: u16 = 262;
pub(super) const MULTI_TOPOLOGY: u16 = 263;
const OSPF_ROUTE_TYPE: u16 = 264;
const REACHABILITY: u16 = 265;
const AUTONOMOUS_SYSTEM: u16 = 512;
const OSPF_AREA: u16 = 514;
const IGP_ROUTER_ID: u16 = 515;
const SID_INFORMATION: u16 = 518;

/// Where a record comes from, in the order in which tte prefers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    IsisLevel2,
    IsisLevel1,
    Ospfv2,
    Ospfv3,
    Direct,
    Static,
}

impl Protocol {
    /// Flags are laid out as in the protocol that they come from.
    pub(super) fn is_ospf(self) -> bool {
        matches!(self, Self::Ospfv2 | Self::Ospfv3)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nlri {
    pub protocol: Protocol,
    /// Tells IGP domains apart.
    pub instance: u64,
    /// The node that advertises it.
    pub node: Node,
    /// The multi-topology identifier, which is zero for the standard topology.
    pub topology: u16,
    pub object: Object,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    /// Its identifier in a topology, such as `0000.0000.0001`, `192.0.2.1`, or for a LAN `192.0.2.1-10.0.0.1`.
    pub id: String,
    pub pseudonode: bool,
    pub asn: Option<u32>,
    /// Its OSPF area. External prefixes have none.
    pub area: Option<Ipv4Addr>,
}

/// What a record is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    Node,
    Link(Link),
    Prefix(Prefix),
    /// An SRv6 segment of the node.
    Segment(Ipv6Addr),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    pub remote: Node,
    /// The link local and remote identifiers.
    pub ids: Option<(u32, u32)>,
    pub local_addresses: Vec<IpAddr>,
    pub remote_addresses: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    pub prefix: IpNet,
    /// From 1, within the area, to 6, NSSA type 2.
    pub ospf_route_type: Option<u8>,
}

impl Nlri {
    /// A route of an [`crate::bgp::packet::Update`]. `None` if it is of a type or protocol that tte has no use for.
    ///
    /// # Errors
    /// A descriptor is missing or malformed.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, Fault> {
        let (kind, mut value) = read_tlv(&mut Reader::new(bytes))?;
        if !matches!(kind, NODE | LINK | IPV4_PREFIX | IPV6_PREFIX | SRV6_SID) {
            return Ok(None);
        }
        let protocol = match value.u8()? {
            1 => Protocol::IsisLevel1,
            2 => Protocol::IsisLevel2,
            3 => Protocol::Ospfv2,
            4 => Protocol::Direct,
            5 => Protocol::Static,
            6 => Protocol::Ospfv3,
            _ => return Ok(None),
        };
        let (instance, mut link) = (value.u64()?, Link::default());
        let (mut nodes, mut topology, mut prefix, mut ospf_route_type, mut sid) =
            ([None, None], 0, None, None, None);
        each_tlv(value, |code, value| {
            match code {
                LOCAL_NODE | REMOTE_NODE => nodes[usize::from(code - LOCAL_NODE)] = Some(value.rest()),
                LINK_IDS => link.ids = Some((value.u32()?, value.u32()?)),
                IPV4_INTERFACE => link.local_addresses.push(value.array::<4, _>()?),
                IPV4_NEIGHBOR => link.remote_addresses.push(value.array::<4, _>()?),
                IPV6_INTERFACE => link.local_addresses.push(value.array::<16, _>()?),
                IPV6_NEIGHBOR => link.remote_addresses.push(value.array::<16, _>()?),
                MULTI_TOPOLOGY => topology = value.u16()? & TOPOLOGY_MASK,
                OSPF_ROUTE_TYPE => ospf_route_type = Some(value.u8()?),
                REACHABILITY => {
                    prefix = Some(read_prefix(
                        value,
                        if kind == IPV4_PREFIX { Family::Ipv4 } else { Family::Ipv6 },
                    )?);
                }
                SID_INFORMATION => sid = Some(value.array::<16, _>()?),
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        let node = |code: u16| Node::read(nodes[usize::from(code - LOCAL_NODE)].ok_or(Fault::Tlv(code))?);
        let object = match kind {
            NODE => Object::Node,
            LINK => Object::Link(Link { remote: node(REMOTE_NODE)?, ..link }),
            SRV6_SID => Object::Segment(sid.ok_or(Fault::Tlv(SID_INFORMATION))?),
            _ => Object::Prefix(Prefix { prefix: prefix.ok_or(Fault::Tlv(REACHABILITY))?, ospf_route_type }),
        };
        Ok(Some(Self { protocol, instance, node: node(LOCAL_NODE)?, topology, object }))
    }
}

impl Node {
    fn read(descriptors: &[u8]) -> Result<Self, Fault> {
        let (mut asn, mut area, mut id) = (None, None, &[][..]);
        each_tlv(Reader::new(descriptors), |code, value| {
            match code {
                AUTONOMOUS_SYSTEM => asn = Some(value.u32()?),
                OSPF_AREA => area = Some(value.array::<4, _>()?),
                IGP_ROUTER_ID => id = value.rest(),
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        let mut value = Reader::new(id);
        let (id, pseudonode) = match id.len() {
            4 => (value.array::<4, Ipv4Addr>()?.to_string(), false),
            6 => (value.array::<6, SystemId>()?.to_string(), false),
            7 => value.array::<7, NodeId>().map(|node| (node.topology_id(), node.is_pseudonode()))?,
            8 => (format!("{}-{}", value.array::<4, Ipv4Addr>()?, value.array::<4, Ipv4Addr>()?), true),
            16 => (value.array::<16, Ipv6Addr>()?.to_string(), false),
            _ => return Err(Fault::Tlv(IGP_ROUTER_ID)),
        };
        Ok(Self { id, pseudonode, asn, area })
    }
}
