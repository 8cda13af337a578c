//! What the LSAs of one area say of its routers, networks and links.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::graph::Nodes;
use super::{Body, Database, FarEnd, Interface, Link, LinkAttributes, LsaKey, LsaKind, RouterLsa, Version};
use crate::topology::{AdvertisedLink, Edge, LabelRange, PrefixSid, Reach, Router, Topology};
use crate::units::{RouterId, Time};

pub(super) struct Area<'a> {
    pub id: Ipv4Addr,
    pub version: Version,
    /// Its routers and transit networks.
    pub members: BTreeMap<RouterId, Member>,
    pub borders: Vec<RouterId>,
    /// Whether a virtual link is a part of it, or crosses it.
    pub has_virtual_link: bool,
    /// Whether it is a stub area or an NSSA, and so carries no AS-external-LSAs.
    pub is_stub: bool,
    database: &'a Database,
    /// The pseudonodes, by the Link State ID and the router of their network-LSAs.
    networks: BTreeMap<(Ipv4Addr, Ipv4Addr), RouterId>,
}

#[derive(Default)]
pub(super) struct Member {
    pub is_border: bool,
    pub is_boundary: bool,
    pub refuses_transit: bool,
    pub prefixes: Vec<Reach>,
    pub srgb: Vec<LabelRange>,
    pub links: Vec<AdvertisedLink>,
    /// The Link ID of each of `links`, by which opaque LSAs name it.
    link_ids: Vec<Ipv4Addr>,
}

impl<'a> Area<'a> {
    /// The areas in which the database's own router has a router-LSA.
    pub fn all(database: &'a Database, nodes: &mut Nodes, heard: Time) -> Vec<Self> {
        let own = database.of_kind(LsaKind::Router).filter(|(key, _)| key.router == database.router_id);
        let ids: BTreeSet<_> = own.filter_map(|(key, _)| key.area).collect();
        ids.into_iter().map(|id| Self::new(id, database, nodes, heard)).collect()
    }

    fn new(id: Ipv4Addr, database: &'a Database, nodes: &mut Nodes, heard: Time) -> Self {
        let (members, networks) = Default::default();
        let mut area = Self {
            id,
            version: database.version,
            members,
            borders: Vec::new(),
            has_virtual_link: false,
            is_stub: false,
            database,
            networks,
        };
        for (key, body) in area.lsas(LsaKind::Network) {
            if let Body::Network { prefix, attached } = body {
                area.add_network(key, *prefix, attached, nodes);
            }
        }
        for kind in [LsaKind::Router, LsaKind::IntraAreaPrefix, LsaKind::Opaque] {
            for (key, body) in area.lsas(kind) {
                if let Some(router) = nodes.router(area.version, key.router) {
                    area.add(router, key, body, nodes, heard);
                }
            }
        }
        area.pair_addresses();
        area.borders = area.members.iter().filter(|(_, it)| it.is_border).map(|(&id, _)| id).collect();
        area
    }

    pub fn is_backbone(&self) -> bool {
        self.id.is_unspecified()
    }

    pub fn lsas(&self, kind: LsaKind) -> impl Iterator<Item = (&'a LsaKey, &'a Body)> + use<'a> {
        let area = Some(self.id);
        self.database.of_kind(kind).filter(move |(key, _)| key.area == area)
    }

    /// This area's part of the topology of all areas. Routers and ports keep their identifiers.
    pub fn topology(&self, whole: &Topology) -> Topology {
        let mut topology = Topology::default();
        for (id, router) in whole.routers() {
            let bare = Router { pseudonode: router.pseudonode, ..Router::new(router.id.clone()) };
            topology.add_router(match self.members.get(&id) {
                None => bare,
                Some(Member { refuses_transit, prefixes, srgb, .. }) => Router {
                    overloaded: *refuses_transit,
                    prefixes: prefixes.clone(),
                    srgb: srgb.clone(),
                    ..bare
                },
            });
        }
        whole.ports().for_each(|(_, &port)| _ = topology.add_port(port));
        let edges = whole.edges().filter(|(_, edge)| edge.area == Some(self.id));
        edges.for_each(|(_, edge)| _ = topology.add_edge(edge.clone()));
        topology
    }

    fn add_network(&mut self, key: &LsaKey, prefix: Option<IpNet>, attached: &[Ipv4Addr], nodes: &mut Nodes) {
        let routers: Vec<_> = attached.iter().filter_map(|&id| nodes.router(self.version, id)).collect();
        let from = nodes.network(self.version, key, routers.clone());
        let link = |to| AdvertisedLink {
            edge: Edge { area: Some(self.id), ..Edge::new(from, to, 0) },
            ..AdvertisedLink::default()
        };
        let prefixes = prefix.map(|prefix| Reach { prefix, metric: 0, sid: None }).into_iter().collect();
        self.members.insert(
            from,
            Member { prefixes, links: routers.into_iter().map(link).collect(), ..Member::default() },
        );
        self.networks.insert((key.id, key.router), from);
    }

    fn add(&mut self, router: RouterId, key: &LsaKey, body: &Body, nodes: &Nodes, heard: Time) {
        match body {
            Body::Router(lsa) => self.add_router(router, lsa, nodes),
            Body::IntraAreaPrefixes { network, prefixes } => {
                let owner = network.map_or(Some(router), |id| self.networks.get(&(id, key.router)).copied());
                if let Some(member) = owner.and_then(|owner| self.members.get_mut(&owner)) {
                    member.prefixes.extend(reaches(prefixes));
                }
            }
            Body::Opaque(opaque) => {
                let Some(member) = self.members.get_mut(&router) else { return };
                if member.srgb.is_empty() {
                    member.srgb.clone_from(&opaque.srgb);
                }
                opaque.prefix_sids.iter().for_each(|&(prefix, sid)| member.add_prefix_sid(prefix, sid));
                opaque.links.iter().for_each(|attributes| member.describe_link(attributes, heard));
            }
            _ => {}
        }
    }

    /// OSPFv3 may spread a router's links over several LSAs, of which the first has its flags (RFC 5340 section 4.8.1).
    fn add_router(&mut self, from: RouterId, lsa: &RouterLsa, nodes: &Nodes) {
        let &RouterLsa { is_border, is_boundary, refuses_transit, .. } = lsa;
        self.has_virtual_link |=
            lsa.ends_virtual_link || lsa.links.iter().any(|it| matches!(it.to, FarEnd::Virtual(_)));
        self.is_stub |= lsa.is_in_stub_area && from == nodes.own;
        let links: Vec<_> = lsa.links.iter().filter_map(|link| self.link(from, link, nodes)).collect();
        let member = self.members.entry(from).or_insert(Member {
            is_border,
            is_boundary,
            refuses_transit,
            ..Member::default()
        });
        member.prefixes.extend(reaches(&lsa.stubs));
        for (link_id, edge) in links {
            member.link_ids.push(link_id);
            member.links.push(AdvertisedLink { edge, ..AdvertisedLink::default() });
        }
    }

    /// The Link ID and the edge of a link, if its far end has an LSA.
    fn link(&self, from: RouterId, link: &Link, nodes: &Nodes) -> Option<(Ipv4Addr, Edge)> {
        let (link_id, to, remote_id) = match link.to {
            FarEnd::Router { id, interface } => (id, nodes.router(self.version, id)?, interface),
            FarEnd::Virtual(id) => (id, nodes.router(self.version, id)?, None),
            FarEnd::Network { id, designated: Some(router) } => {
                (id, *self.networks.get(&(id, router))?, None)
            }
            FarEnd::Network { id, designated: None } => {
                // A router that has changed its ID may have left a network-LSA behind.
                let mut networks =
                    self.networks.range((id, Ipv4Addr::UNSPECIFIED)..=(id, Ipv4Addr::BROADCAST));
                let lists_it =
                    |network: &RouterId| self.members[network].links.iter().any(|it| it.edge.to == from);
                let is_current = |router| {
                    let key = LsaKey { kind: LsaKind::Router, id: router, router, area: Some(self.id) };
                    matches!(self.database.lsas.get(&key), Some(Body::Router(lsa)) if lsa.links.iter().any(|it| it.to == link.to))
                };
                let current =
                    networks.clone().find(|((_, router), network)| lists_it(network) && is_current(*router));
                (id, *current.or_else(|| networks.next())?.1, None)
            }
        };
        let (local_addresses, local_id) = match link.interface {
            Interface::Address(address) => (vec![address.into()], None),
            Interface::Index(index) => (Vec::new(), Some(index)),
        };
        // A stub router gives all of its links this metric (RFC 6987).
        let (costed_out, area) = (link.metric == u16::MAX, Some(self.id));
        Some((
            link_id,
            Edge {
                costed_out,
                area,
                local_addresses,
                local_id,
                remote_id,
                ..Edge::new(from, to, link.metric.into())
            },
        ))
    }

    /// OSPFv2 does not say which of the far end's links is the way back. Its address in the link's own subnet does.
    fn pair_addresses(&mut self) {
        let far_address = |member: &Member, edge: &Edge| -> Option<IpAddr> {
            let subnets = member.prefixes.iter().map(|it| it.prefix);
            let subnet = subnets
                .filter(|it| edge.local_addresses.iter().any(|own| it.contains(own)))
                .max_by_key(IpNet::prefix_len)?;
            let back = self.members.get(&edge.to)?.links.iter().filter(|it| it.edge.to == edge.from);
            back.flat_map(|it| &it.edge.local_addresses).copied().find(|address| subnet.contains(address))
        };
        let links = self
            .members
            .values()
            .flat_map(|member| member.links.iter().map(move |link| (member, &link.edge)));
        let addresses: Vec<_> = links.map(|(member, edge)| far_address(member, edge)).collect();
        let links = self.members.values_mut().flat_map(|member| &mut member.links);
        links.zip(addresses).for_each(|(link, address)| link.edge.remote_addresses.extend(address));
    }
}

impl Member {
    fn add_prefix_sid(&mut self, prefix: IpNet, sid: PrefixSid) {
        let sid = PrefixSid { node: sid.node && prefix.prefix_len() == prefix.max_prefix_len(), ..sid };
        self.prefixes
            .iter_mut()
            .filter(|it| it.prefix == prefix)
            .for_each(|reach| _ = reach.sid.get_or_insert(sid));
    }

    /// An opaque LSA may name an unnumbered link by the address that it borrows, which will do for the only link to a router.
    fn describe_link(&mut self, attributes: &LinkAttributes, heard: Time) {
        let alike: Vec<_> =
            (0..self.links.len()).filter(|&at| self.link_ids[at] == attributes.link_id).collect();
        let is_named = |&at: &usize| match attributes.interface {
            Some(Interface::Address(address)) => {
                self.links[at].edge.local_addresses.contains(&address.into())
            }
            Some(Interface::Index(index)) => self.links[at].edge.local_id == Some(index),
            None => false,
        };
        let only = alike
            .first()
            .copied()
            .filter(|&at| alike.len() == 1 && self.links[at].edge.local_addresses.is_empty());
        let Some(at) = alike.iter().copied().find(is_named).or(only) else { return };
        let AdvertisedLink { edge, capacity, load, .. } = &mut self.links[at];
        (*capacity, *load) = (capacity.or(attributes.capacity), load.or(attributes.load));
        edge.te_metric = edge.te_metric.or(attributes.te_metric);
        edge.adjacency_sid = edge.adjacency_sid.or(attributes.adjacency_sid);
        self.links[at].heard = heard;
    }
}

fn reaches(prefixes: &[(IpNet, u32)]) -> impl Iterator<Item = Reach> {
    prefixes.iter().map(|&(prefix, metric)| Reach { prefix: prefix.trunc(), metric, sid: None })
}
