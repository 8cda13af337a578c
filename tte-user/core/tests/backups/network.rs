//! Networks for the tests, in which every router protects every link.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use tte_core::backups::{BackupTable, IgpBackups, LocalInterface, Options, Protected, Surroundings};
use tte_core::topology::{Edge, LabelRange, Locator, Port, PrefixSid, Reach, Router, Sid, Topology};
use tte_core::units::{EdgeId, Rate, RouterId};

pub const FIRST_ADJACENCY_LABEL: u32 = 15_000;
pub const END: u16 = 0xe;
pub const EXIT: u16 = 0xd;
pub const FIRST_END_X: u16 = 0x100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segments {
    None,
    Mpls,
    Srv6,
}

pub fn loopback(router: u32) -> IpNet {
    IpNet::from(IpAddr::from([10, 255, 0, router as u8]))
}

pub fn stub(number: u32) -> IpNet {
    IpNet::new_assert([10, 9, number as u8, 0].into(), 24)
}

pub fn segment(router: u32, function: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfc00, router as u16, 0, 0, 0, 0, 0, function)
}

pub fn locator(router: u32) -> Ipv6Net {
    Ipv6Net::new_assert(segment(router, 0), 32)
}

pub fn ifindex(edge: EdgeId) -> u32 {
    edge.0 + 1
}

/// A router's address on a numbered network.
pub fn address(network: u32, router: RouterId) -> IpAddr {
    Ipv4Addr::new(10, 0, network as u8, router.0 as u8 + 1).into()
}

/// A router with a loopback and a stub network of its own.
pub fn router(number: u32, segments: Segments) -> Router {
    let mpls = segments == Segments::Mpls;
    let sid = PrefixSid { sid: Sid::Index(number), node: true, no_php: false, explicit_null: false };
    let exit = Some(segment(number, EXIT));
    let end_sids = vec![segment(number, END)];
    let locator = Locator { prefix: locator(number), metric: 0, end_sids, ipv4_exit: exit, ipv6_exit: exit };
    Router {
        prefixes: vec![
            Reach { prefix: loopback(number), metric: 0, sid: mpls.then_some(sid) },
            Reach { prefix: stub(number), metric: 1, sid: None },
        ],
        srgb: mpls.then_some(LabelRange { first: 16_000, size: 1000 }).into_iter().collect(),
        locators: (segments == Segments::Srv6).then_some(locator).into_iter().collect(),
        ..Router::new(number.to_string())
    }
}

pub struct Network {
    pub topology: Topology,
    /// Those that further links get.
    pub segments: Segments,
    networks: u32,
}

impl Network {
    pub fn new(routers: impl IntoIterator<Item = Router>, segments: Segments) -> Self {
        let mut topology = Topology::default();
        routers.into_iter().for_each(|router| _ = topology.add_router(router));
        Self { topology, segments, networks: 0 }
    }

    /// Links as `(one end, the other, metric)`. The edges of link `n` are `2n` and `2n + 1`.
    pub fn of(routers: u32, segments: Segments, links: &[(u32, u32, u32)]) -> Self {
        let mut network = Self::new((0..routers).map(|number| router(number, segments)), segments);
        links.iter().for_each(|&(a, b, metric)| network.link([a, b], [metric; 2], false));
        network
    }

    pub fn ring(routers: u32, segments: Segments) -> Self {
        Self::of(routers, segments, &(0..routers).map(|at| (at, (at + 1) % routers, 1)).collect::<Vec<_>>())
    }

    /// With `shared`, each end is a sub-interface of its router's latest port.
    pub fn link(&mut self, [a, b]: [u32; 2], metrics: [u32; 2], shared: bool) {
        self.networks += 1;
        self.edge(RouterId(a), RouterId(b), metrics[0], shared);
        self.edge(RouterId(b), RouterId(a), metrics[1], shared);
    }

    pub fn broadcast(&mut self, members: &[u32], metric: u32) {
        self.networks += 1;
        let pseudonode = Router { pseudonode: true, ..Router::new(format!("lan {}", self.networks)) };
        let pseudonode = self.topology.add_router(pseudonode);
        for &member in members {
            self.edge(RouterId(member), pseudonode, metric, false);
            self.topology.add_edge(Edge::new(pseudonode, RouterId(member), 0));
        }
    }

    fn edge(&mut self, from: RouterId, to: RouterId, metric: u32, shared: bool) {
        let number = self.topology.edges().len() as u32;
        let latest = self.topology.ports().filter(|(_, port)| port.router == from).last().map(|(id, _)| id);
        let new = Port { router: from, id: Some(number), capacity: Rate::from_mbps(100), load: None };
        let port = latest.filter(|_| shared).unwrap_or_else(|| self.topology.add_port(new));
        self.topology.add_edge(Edge {
            port: Some(port),
            local_addresses: vec![address(self.networks, from)],
            adjacency_sid: (self.segments == Segments::Mpls)
                .then_some(Sid::Label(FIRST_ADJACENCY_LABEL + number)),
            end_x_sid: (self.segments == Segments::Srv6)
                .then(|| segment(from.0, FIRST_END_X + number as u16)),
            ..Edge::new(from, to, metric)
        });
    }

    /// The address of `neighbour` on the network of `edge`.
    pub fn gateway(&self, edge: EdgeId, neighbour: RouterId) -> IpAddr {
        let IpAddr::V4(own) = self.topology.edge(edge).local_addresses[0] else { unreachable!() };
        address(own.octets()[2].into(), neighbour)
    }

    pub fn surroundings(&self, router: RouterId, options: Options) -> Surroundings {
        let edges = || self.topology.edges_from(router);
        let interface = |edge| LocalInterface {
            ifindex: ifindex(edge),
            port: ifindex(edge),
            addresses: vec![IpNet::new_assert(self.topology.edge(edge).local_addresses[0], 24)],
            stations: Vec::new(),
        };
        Surroundings {
            interfaces: edges().map(interface).collect(),
            protected: edges().map(|edge| Protected { ifindex: ifindex(edge), options }).collect(),
            stale: Vec::new(),
        }
    }

    pub fn table(&self, router: u32, options: Options) -> BackupTable {
        let router = RouterId(router);
        IgpBackups::new(&self.topology, router).table(&self.surroundings(router, options))
    }
}
