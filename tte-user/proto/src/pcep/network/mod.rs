//! A topology in the terms of PCEP: routers by their addresses, and paths as segments.

mod encode;
mod trace;

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
pub use trace::Trace;
use tte_core::topology::{Edge, Routing, Sid, Topology};
use tte_core::units::{EdgeId, RouterId};

use super::packet::{Exclusion, SetupType};

/// One shape of a network.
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

    /// What paths of one kind are routed by.
    pub fn plane(&self, setup: SetupType) -> &Plane {
        self.for_family(setup == SetupType::SRV6)
    }

    /// What IPv6, or else IPv4, is routed by.
    pub fn for_family(&self, ipv6: bool) -> &Plane {
        self.ipv6.as_ref().filter(|_| ipv6).unwrap_or(&self.main)
    }

    /// The router that has an address.
    pub fn router_at(&self, address: IpAddr) -> Option<RouterId> {
        self.for_family(address.is_ipv6()).router_at(address)
    }
}

/// One topology, indexed.
#[derive(Debug)]
pub struct Plane {
    routing: Routing,
    /// What several routers claim is `None`: where an anycast segment leads is not known.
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

    /// How it forwards.
    pub fn routing(&self) -> &Routing {
        &self.routing
    }

    /// Its routers and links.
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
}

fn is_host(prefix: &IpNet) -> bool {
    prefix.prefix_len() == prefix.max_prefix_len()
}
