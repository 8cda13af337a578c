//! This router's ports as TLVs: whom each sub-interface leads to, and how the draft encodes that.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::config::{CodePoints, PortEncoding};
use tte_core::units::Rate;

use super::adjacency::Terms;
use crate::isis::packet::{
    LinkAttributes, LinkIds, Neighbor, PortInformation, PortLoad, PortRelationship, STANDARD_TOPOLOGY, Tlv,
};
use crate::isis::view::Set;
use crate::isis::{Database, NodeId};

/// With a header and the longest authentication, an LSP stays within 1,492 octets.
const FRAGMENT_BYTES: usize = 1200;
/// Enough to tell a link by, and few enough to fit in its TLV.
const MAX_ADDRESSES: usize = 8;
/// What RFC 5311 section 4.2.3 recommends from an extended LSP to its router.
const METRIC_TO_ROUTER: u32 = Neighbor::UNUSABLE_METRIC - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocalPort {
    /// Its physical local link identifier.
    pub id: u32,
    /// Zero if unknown.
    pub capacity: Rate,
    pub load: Rate,
    /// The interfaces that send through it, which may include itself.
    pub links: Arc<[LocalLink]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocalLink {
    pub id: u32,
    pub addresses: Vec<IpNet>,
}

/// A port with those of its interfaces that are links of the IGP.
#[derive(Clone, Debug, PartialEq)]
pub struct PlacedPort {
    pub id: u32,
    pub capacity: Rate,
    pub load: Rate,
    pub members: Vec<Neighbor>,
}

/// Finds the far end of each interface. Ports that lead to no neighbour are left out.
pub fn place(ports: &[LocalPort], router: NodeId, databases: &[&Database]) -> Vec<PlacedPort> {
    let surroundings: Vec<_> =
        databases.iter().filter_map(|database| Surroundings::of(router, database)).collect();
    let member = |link: &LocalLink| {
        let subnets: Vec<_> =
            link.addresses.iter().copied().filter(|net| !is_link_local(net.addr())).collect();
        let id = surroundings.iter().find_map(|around| around.far_end(link.id, &subnets))?;
        let attributes = LinkAttributes {
            ids: Some(LinkIds { local: link.id, remote: 0 }),
            local_addresses: subnets.iter().map(IpNet::addr).take(MAX_ADDRESSES).collect(),
            ..LinkAttributes::default()
        };
        Some(Neighbor { id, metric: Neighbor::UNUSABLE_METRIC, attributes })
    };
    let placed = ports.iter().map(|&LocalPort { id, capacity, load, ref links }| PlacedPort {
        id,
        capacity,
        load,
        members: links.iter().filter_map(member).collect(),
    });
    placed.filter(|port| !port.members.is_empty()).collect()
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// The router's links at one level, and the prefixes that lie at their far ends.
struct Surroundings<'a> {
    links: Vec<&'a Neighbor>,
    /// For each prefix, the neighbours that advertise it, with their metrics.
    advertisers: BTreeMap<IpNet, BTreeSet<(u32, NodeId)>>,
}

impl<'a> Surroundings<'a> {
    fn of(router: NodeId, database: &'a Database) -> Option<Self> {
        let links: Vec<_> = Set::of(database, router)?.links().iter().map(|entry| entry.neighbor).collect();
        let mut advertisers: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        let neighbors: BTreeSet<_> = links.iter().map(|link| link.id).collect();
        for set in neighbors.into_iter().filter_map(|neighbor| Set::of(database, neighbor)) {
            let on_lan = set.links().into_iter().map(|entry| entry.neighbor.id);
            let on_lan = on_lan.filter(|&member| set.node().is_pseudonode() && member != router);
            for speaker in on_lan.filter_map(|member| Set::of(database, member)).chain([set.clone()]) {
                for (_, prefix) in speaker.prefixes() {
                    advertisers.entry(prefix.prefix).or_default().insert((prefix.metric, set.node()));
                }
            }
        }
        Some(Self { links, advertisers })
    }

    /// Found from the addresses or identifiers that the router advertises, else from who shares the subnet.
    fn far_end(&self, id: u32, subnets: &[IpNet]) -> Option<NodeId> {
        let said = |test: &dyn Fn(&LinkAttributes) -> bool| {
            only(self.links.iter().filter(|link| test(&link.attributes)).map(|link| link.id))
        };
        let by_subnet = |subnet: &IpNet| {
            let advertisers = self.advertisers.get(&subnet.trunc())?;
            let (nearest, _) = advertisers.first()?;
            only(advertisers.iter().filter(|(metric, _)| metric == nearest).map(|&(_, node)| node))
        };
        said(&|link| subnets.iter().any(|subnet| link.local_addresses.contains(&subnet.addr())))
            .or_else(|| subnets.iter().find_map(by_subnet))
            .or_else(|| said(&|link| link.ids.is_some_and(|ids| ids.local == id)))
    }
}

/// The node that all of `nodes` are, if there is one.
fn only(mut nodes: impl Iterator<Item = NodeId>) -> Option<NodeId> {
    nodes.next().filter(|&first| nodes.all(|node| node == first))
}

/// tte's LSP, cut into fragments. It names no prefix, and no neighbour but its router.
pub fn fragments(
    terms: &Terms,
    ports: &[PlacedPort],
    encoding: PortEncoding,
    code_points: &CodePoints,
) -> Vec<Vec<Tlv>> {
    let router =
        Neighbor { id: NodeId::router(terms.router), metric: METRIC_TO_ROUTER, ..Neighbor::default() };
    let mut identity = terms.identity();
    identity.extend(
        terms.topologies().map(|topology| Tlv::Neighbors { topology, entries: vec![router.clone()] }),
    );
    let (mut fragments, mut room) = (Vec::<Vec<Tlv>>::new(), 0);
    for tlv in identity.into_iter().chain(ports.iter().flat_map(|port| encode(port, encoding))) {
        let Some(size) = tlv.size(code_points) else { continue };
        match fragments.last_mut().filter(|_| size <= room) {
            Some(fragment) => fragment.push(tlv),
            None => {
                fragments.push(vec![tlv]);
                room = FRAGMENT_BYTES;
            }
        }
        room -= size;
    }
    fragments
}

/// With either encoding, each sub-interface gets an entry that ties its identifier to its addresses.
fn encode(port: &PlacedPort, encoding: PortEncoding) -> Vec<Tlv> {
    let max_bandwidth = Some(port.capacity).filter(|capacity| !capacity.is_zero());
    let load = PortLoad { max_bandwidth, utilized_bandwidth: Some(port.load) };
    let mut tlvs = Vec::new();
    let mut by_neighbor: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for mut member in port.members.iter().cloned() {
        if encoding != PortEncoding::Tlv {
            member.attributes.port = Some(PortInformation { port: port.id, load });
        }
        if encoding != PortEncoding::SubTlv {
            by_neighbor.entry(member.id).or_default().extend(member.attributes.ids.map(|ids| ids.local));
        }
        tlvs.push(Tlv::NeighborAttributes { topology: STANDARD_TOPOLOGY, entries: vec![member] });
    }
    for (neighbor, members) in by_neighbor {
        tlvs.extend(members.chunks(PortRelationship::MAX_MEMBERS).map(|members| {
            let port = LinkIds { local: port.id, remote: 0 };
            Tlv::Port(PortRelationship { neighbor, port, members: members.to_vec(), load })
        }));
    }
    tlvs
}
