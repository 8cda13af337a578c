//! A topology in the terms of PCEP: routers by their addresses, and paths as segments.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use tte_core::backups::Leg;
use tte_core::topology::{Edge, Router, Routing, Sid, Topology};
use tte_core::units::{EdgeId, RouterId};

use super::packet::{Exclusion, Nai, Route, Segment, SegmentId, SetupType};

/// A network's topologies: the main one, and that of IPv6 if it has its own.
#[derive(Debug)]
pub struct Network {
    main: Plane,
    ipv6: Option<Plane>,
}

impl Network {
    /// `ipv6` is the topology of IPv6 if that has its own, with the same routers and ports (RFC 5120).
    pub fn new(topology: &Topology, ipv6: Option<&Topology>) -> Self {
        Self { main: Plane::new(topology), ipv6: ipv6.map(Plane::new) }
    }

    pub fn plane(&self, setup: SetupType) -> &Plane {
        self.for_family(setup == SetupType::SRV6)
    }

    /// The topology that routes IPv6, or else IPv4.
    pub fn for_family(&self, ipv6: bool) -> &Plane {
        self.ipv6.as_ref().filter(|_| ipv6).unwrap_or(&self.main)
    }

    pub fn router_at(&self, address: IpAddr) -> Option<RouterId> {
        self.for_family(address.is_ipv6()).router_at(address)
    }
}

/// Where a route leads, as far as its segments are known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// One leg for each segment, up to the first unknown one.
    pub legs: Vec<Leg>,
    /// Every edge that those may cross.
    pub edges: Vec<EdgeId>,
    /// Where the route ends, if all its segments are known.
    pub end: Option<RouterId>,
}

/// One topology, indexed to translate between paths and segments.
#[derive(Debug)]
pub struct Plane {
    routing: Routing,
    /// `None` for an address that several routers claim, since it is not known where an anycast segment leads.
    by_address: HashMap<IpAddr, Option<RouterId>>,
    by_index: HashMap<u32, Option<RouterId>>,
    by_end_x: HashMap<Ipv6Addr, EdgeId>,
}

impl Plane {
    fn new(topology: &Topology) -> Self {
        fn claim(owner: &mut Option<RouterId>, router: RouterId) {
            owner.take_if(|first| *first != router);
        }
        let (mut by_address, mut by_index) = (HashMap::new(), HashMap::new());
        for (id, router) in topology.routers() {
            let hosts =
                router.prefixes.iter().map(|reach| reach.prefix).filter(is_host).map(|net| net.addr());
            let on_links = topology.edges_from(id).flat_map(|edge| &topology.edge(edge).local_addresses);
            for address in router.addresses.iter().chain(on_links).copied().chain(hosts) {
                claim(by_address.entry(address).or_insert(Some(id)), id);
            }
            for sid in router.prefixes.iter().filter_map(|reach| reach.sid) {
                if let Sid::Index(index) = sid.sid {
                    claim(by_index.entry(index).or_insert(Some(id)), id);
                }
            }
        }
        let by_end_x = topology.edges().filter_map(|(id, edge)| Some((edge.end_x_sid?, id))).collect();
        Self { routing: Routing::new(topology.clone()), by_address, by_index, by_end_x }
    }

    pub fn routing(&self) -> &Routing {
        &self.routing
    }

    pub fn topology(&self) -> &Topology {
        self.routing.topology()
    }

    fn router_at(&self, address: IpAddr) -> Option<RouterId> {
        self.by_address.get(&address).copied().flatten().or_else(|| {
            let IpAddr::V6(address) = address else { return None };
            let mut routers = self.topology().routers();
            routers
                .find(|(_, it)| it.locators.iter().any(|it| it.prefix.contains(&address)))
                .map(|(id, _)| id)
        })
    }

    /// The edges that `exclusions` name, with all that share their ports, sorted.
    pub fn excluded<'a>(&self, exclusions: impl IntoIterator<Item = &'a Exclusion>) -> Vec<EdgeId> {
        let (topology, mut edges) = (self.topology(), BTreeSet::new());
        for &Exclusion { prefix, node, .. } in exclusions {
            if node {
                let owners = self.by_address.iter().filter(|(address, _)| prefix.contains(*address));
                edges.extend(owners.filter_map(|(_, &owner)| owner).flat_map(|it| topology.edges_to(it)));
                continue;
            }
            for (named, edge) in topology.edges().filter(|(_, edge)| self.is_on(edge, prefix)) {
                edges.extend(topology.edges_from(edge.from).filter(|&it| topology.share_port(it, named)));
            }
        }
        edges.into_iter().collect()
    }

    /// Most links advertise no addresses unless traffic engineering is on. Then a subnet that both ends advertise
    /// stands for every link between them.
    fn is_on(&self, edge: &Edge, prefix: IpNet) -> bool {
        let topology = self.topology();
        let addresses = edge.local_addresses.iter().chain(&edge.remote_addresses);
        let mut addresses = addresses.filter(|it| it.is_ipv4() == prefix.addr().is_ipv4()).peekable();
        if addresses.peek().is_some() {
            return addresses.any(|address| prefix.contains(address));
        }
        let subnets = |router| topology.router(router).prefixes.iter().map(|reach| reach.prefix);
        let holding =
            subnets(edge.from).filter(|it| it.prefix_len() > 0 && !is_host(it) && it.contains(&prefix));
        let Some(subnet) = holding.max_by_key(IpNet::prefix_len) else { return false };
        let has_it = |router| router != edge.from && subnets(router).any(|other| other == subnet);
        let is_lan = topology.router(edge.to).pseudonode;
        has_it(edge.to) || is_lan && topology.edges_from(edge.to).any(|on| has_it(topology.edge(on).to))
    }

    /// At most `depth` segments for `path`, which carries packets of the family of `endpoint`. Adjacency segments
    /// are preferred, since no router on the way can divert those.
    pub fn encode(&self, path: &[EdgeId], setup: SetupType, endpoint: IpAddr, depth: usize) -> Option<Route> {
        let route = |legs: Vec<Leg>| {
            let segments = legs.into_iter().map(|leg| self.segment(leg, setup));
            let mut segments: Vec<_> = segments.collect::<Option<_>>()?;
            if setup == SetupType::SRV6 {
                self.add_exit(&mut segments, *path.last()?, endpoint)?;
            }
            (segments.len() <= depth).then_some(Route { setup, segments })
        };
        route(path.iter().copied().map(Leg::Edge).collect()).or_else(|| route(self.fewest_legs(path, setup)))
    }

    fn fewest_legs(&self, mut path: &[EdgeId], setup: SetupType) -> Vec<Leg> {
        let (topology, mut legs) = (self.topology(), Vec::new());
        while let Some(&first) = path.first() {
            let from = topology.edge(first).from;
            let node = |count: usize| {
                let to = topology.edge(path[count - 1]).to;
                let leg = Leg::Node { from, to };
                self.segment(leg, setup)?;
                let is_only_way = |&edge: &EdgeId| {
                    self.routing.to(to).parents(topology, topology.edge(edge).from).eq([edge])
                };
                path[..count].iter().all(is_only_way).then_some((leg, count))
            };
            let fewest = if self.segment(Leg::Edge(first), setup).is_some() { 2 } else { 1 };
            let (leg, count) = (fewest..=path.len()).rev().find_map(node).unwrap_or((Leg::Edge(first), 1));
            legs.push(leg);
            path = &path[count..];
        }
        legs
    }

    /// The segment that does `leg`. A label is the one that its first reader knows (RFC 8660 section 2.8).
    pub fn segment(&self, leg: Leg, setup: SetupType) -> Option<Segment> {
        let (topology, ipv6) = (self.topology(), setup == SetupType::SRV6);
        let address = |all: &[IpAddr]| all.iter().copied().find(|address| address.is_ipv6() == ipv6);
        let (reader, sid, srv6_sid, nai) = match leg {
            Leg::Edge(edge) => {
                let edge = Some(topology.edge(edge)).filter(|edge| !topology.router(edge.to).pseudonode)?;
                let ends = address(&edge.local_addresses).zip(address(&edge.remote_addresses));
                let nai = ends.map(|(local, remote)| Nai::Adjacency { local, remote });
                (edge.from, edge.adjacency_sid, edge.end_x_sid, nai)
            }
            Leg::Node { from, to } => {
                let router = topology.router(to);
                (
                    from,
                    router.node_sid().map(|it| it.sid),
                    router.end_sid(),
                    address(&router.addresses).map(Nai::Node),
                )
            }
        };
        let id = match ipv6 {
            true => SegmentId::Srv6(srv6_sid?),
            false => SegmentId::Label(topology.router(reader).label_for(sid?)?),
        };
        Some(Segment::new(Some(id), nai))
    }

    /// The last segment removes the outer header, which a plain End does not (RFC 8986 section 4.16.3).
    fn add_exit(&self, segments: &mut Vec<Segment>, last: EdgeId, endpoint: IpAddr) -> Option<()> {
        let tail = self.topology().router(self.topology().edge(last).to);
        let exit =
            tail.locators.iter().find_map(|it| if endpoint.is_ipv6() { it.ipv6_exit } else { it.ipv4_exit });
        let Some(exit) = exit else {
            let edge = self.topology().edge(last);
            return (edge.end_x_decapsulates && segments.last()?.id == edge.end_x_sid.map(SegmentId::Srv6))
                .then_some(());
        };
        segments.pop_if(|segment| segment.id == tail.end_sid().map(SegmentId::Srv6));
        segments.push(Segment::new(Some(SegmentId::Srv6(exit)), None));
        Some(())
    }

    pub fn trace(&self, head: RouterId, route: &Route) -> Trace {
        let (topology, mut trace, mut at) = (self.topology(), Trace::default(), head);
        for segment in &route.segments {
            let Some(leg) = self.leg(at, segment) else { return trace };
            // An End.X is routed to its router first.
            let (by, edge, next) = match leg {
                Leg::Edge(edge) => (topology.edge(edge).from, Some(edge), topology.edge(edge).to),
                Leg::Node { to, .. } => (to, None, to),
            };
            if by != at {
                let spf = self.routing.to(by);
                if spf.distance(at).is_none() {
                    return trace;
                }
                trace.edges.extend(spf.edges(topology, at));
            }
            trace.edges.extend(edge);
            trace.legs.push(leg);
            at = next;
        }
        Trace { end: Some(at), ..trace }
    }

    /// The SID decides where a packet goes. The NAI counts only in a segment without a SID.
    fn leg(&self, at: RouterId, segment: &Segment) -> Option<Leg> {
        let (topology, reader) = (self.topology(), self.topology().router(at));
        let node = |to: Option<RouterId>| Some(Leg::Node { from: at, to: to? });
        let indexed = |index: u32| node(self.by_index.get(&index).copied().flatten());
        let adjacency = |is_meant: &dyn Fn(&Edge) -> bool| {
            topology.edges_from(at).find(|&edge| is_meant(topology.edge(edge))).map(Leg::Edge)
        };
        let leg = match (segment.id, segment.nai) {
            (Some(SegmentId::Label(label)), _) => {
                adjacency(&|edge| edge.adjacency_sid.and_then(|sid| reader.label_for(sid)) == Some(label))
                    .or_else(|| indexed(index_of(reader, label)?))
            }
            (Some(SegmentId::Index(index)), _) => indexed(index),
            (Some(SegmentId::Srv6(sid)), _) => {
                self.by_end_x.get(&sid).copied().map(Leg::Edge).or_else(|| node(self.router_at(sid.into())))
            }
            (None, Some(Nai::Node(address))) => node(self.router_at(address)),
            (None, Some(Nai::Adjacency { remote, .. })) => {
                adjacency(&|it| it.remote_addresses.contains(&remote))
            }
            (None, Some(Nai::Unnumbered { local, .. })) => adjacency(&|edge| edge.local_id == Some(local.id)),
            (None, None) => None,
        };
        // Which router of a broadcast network an adjacency leads to is not kept.
        leg.filter(
            |leg| !matches!(*leg, Leg::Edge(edge) if topology.router(topology.edge(edge).to).pseudonode),
        )
    }
}

/// The place of a label in a router's global block.
fn index_of(router: &Router, label: u32) -> Option<u32> {
    let mut before = 0_u32;
    for range in &router.srgb {
        match label.checked_sub(range.first).filter(|&offset| offset < range.size) {
            Some(offset) => return before.checked_add(offset),
            None => before = before.checked_add(range.size)?,
        }
    }
    None
}

fn is_host(prefix: &IpNet) -> bool {
    prefix.prefix_len() == prefix.max_prefix_len()
}
