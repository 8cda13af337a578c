//! Forwards packets as routers do, and follows every choice that routing or tte could make for them.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use tte_core::backups::{BackupTable, Candidate, Destination, Destinations, Exit, Traffic};
use tte_core::path::Path;
use tte_core::topology::{Reach, Routing, Sid};
use tte_core::tunnel::Tunnel;
use tte_core::units::{EdgeId, RouterId};

use crate::network::{END, EXIT, FIRST_ADJACENCY_LABEL, FIRST_END_X, Network, ifindex, locator};

/// A tunnel within a tunnel needs fewer. More means that they nest for ever.
const MAX_HEADERS: usize = 24;
const EXPLICIT_NULL: u32 = 0;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Header {
    Label(u32),
    /// The segments that are left, the current one first.
    Srv6(Vec<Ipv6Addr>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Packet {
    at: RouterId,
    /// The outermost last.
    headers: Vec<Header>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    Loop,
    Lost(String),
}

/// Where the payload goes: to a prefix of the IGP, or by BGP to the router that has it.
#[derive(Clone, Copy, Debug)]
pub struct Payload {
    pub prefix: IpNet,
    pub by_bgp: bool,
}

pub struct Forwarding<'a> {
    network: &'a Network,
    routing: Routing,
    destinations: HashMap<IpNet, Destination>,
    tables: Vec<BackupTable>,
    /// The backups that some packet took, by router and path.
    pub taken: HashSet<(RouterId, usize)>,
}

impl<'a> Forwarding<'a> {
    pub fn new(network: &'a Network, tables: Vec<BackupTable>) -> Self {
        let destinations = Destinations::new(&network.topology);
        let destinations = destinations.iter().map(|(prefix, it)| (prefix, it.clone())).collect();
        let routing = Routing::new(network.topology.clone());
        Self { network, routing, destinations, tables, taken: HashSet::new() }
    }

    pub fn paths_taken(&self) -> impl Iterator<Item = &Candidate> {
        self.taken.iter().map(|&(router, path)| &self.tables[router.index()].paths[path])
    }

    /// Sends a packet to every prefix from every router that has a route.
    pub fn deliver_all(&mut self) -> Result<(), Fault> {
        let prefixes: Vec<_> = self.destinations.keys().copied().filter(|it| it.addr().is_ipv4()).collect();
        for prefix in prefixes {
            for by_bgp in [false, true] {
                let mut finished = HashMap::new();
                for at in (0..self.tables.len()).map(RouterId::from_index) {
                    if !self.next_hops(at, prefix).is_empty() {
                        self.follow(
                            Packet { at, headers: Vec::new() },
                            Payload { prefix, by_bgp },
                            &mut finished,
                        )?;
                    }
                }
            }
        }
        Ok(())
    }

    fn follow(
        &mut self,
        packet: Packet,
        payload: Payload,
        finished: &mut HashMap<Packet, bool>,
    ) -> Result<(), Fault> {
        match finished.get(&packet) {
            Some(true) => return Ok(()),
            None if packet.headers.len() <= MAX_HEADERS => finished.insert(packet.clone(), false),
            _ => return Err(Fault::Loop),
        };
        let next = self
            .step(packet.clone(), payload)
            .ok_or_else(|| Fault::Lost(format!("{packet:?} {payload:?}")))?;
        next.into_iter().try_for_each(|next| self.follow(next, payload, finished))?;
        finished.insert(packet, true);
        Ok(())
    }

    /// All that a router may make of a packet: nothing once it is delivered, `None` if it is dropped.
    fn step(&mut self, mut packet: Packet, payload: Payload) -> Option<Vec<Packet>> {
        match packet.headers.pop() {
            None if self.owns(packet.at, payload.prefix) => Some(Vec::new()),
            None => self.route(&packet, payload.prefix, |outgoing| match outgoing {
                Some(_) => Traffic::Pushed(outgoing),
                None if payload.by_bgp => Traffic::Unlisted { ipv6: false },
                None => Traffic::Listed(payload.prefix),
            }),
            Some(Header::Label(label)) => self.switch(packet, label),
            Some(Header::Srv6(segments)) => self.visit(packet, &segments),
        }
    }

    fn switch(&mut self, packet: Packet, incoming: u32) -> Option<Vec<Packet>> {
        let router = self.network.topology.router(packet.at);
        let Some(index) = incoming.checked_sub(router.srgb.first()?.first) else {
            return match incoming {
                EXPLICIT_NULL => Some(vec![packet]),
                _ => self.cross(packet, EdgeId(incoming.checked_sub(FIRST_ADJACENCY_LABEL)?)),
            };
        };
        let (&prefix, _) = self.destinations.iter().find(|(_, it)| it.sid == Some(Sid::Index(index)))?;
        match self.reach(packet.at, prefix) {
            Some(own) => own.sid?.no_php.then(|| vec![packet]),
            None => self.route(&packet, prefix, |outgoing| Traffic::Switched { incoming, outgoing }),
        }
    }

    fn visit(&mut self, mut packet: Packet, segments: &[Ipv6Addr]) -> Option<Vec<Packet>> {
        let [_, owner, .., function] = segments.first()?.segments();
        let is_here = u32::from(owner) == packet.at.0;
        if is_here && function == EXIT {
            return (segments.len() == 1).then(|| vec![packet]);
        }
        packet.headers.push(Header::Srv6(segments[usize::from(is_here)..].to_vec()));
        let locator = IpNet::V6(locator(owner.into()));
        match function {
            _ if !is_here => self.route(&packet, locator, |_| Traffic::Listed(locator)),
            END => Some(vec![packet]),
            _ => {
                // The egress hook sees only the new destination, and takes the packet for one of that flow.
                let (edge, next) = (EdgeId((function - FIRST_END_X).into()), segments.get(1)?.segments()[1]);
                let exit = self.exits(packet.at).into_iter().find(|exit| exit.edge == edge)?;
                Some(self.send(packet, exit, Traffic::Listed(crate::network::locator(next.into()).into())))
            }
        }
    }

    fn cross(&self, packet: Packet, edge: EdgeId) -> Option<Vec<Packet>> {
        let edge = self.network.topology.edge(edge);
        (edge.from == packet.at).then(|| vec![Packet { at: edge.to, ..packet }])
    }

    fn route(
        &mut self,
        packet: &Packet,
        to: IpNet,
        flow: impl Fn(Option<u32>) -> Traffic,
    ) -> Option<Vec<Packet>> {
        let mut next = Vec::new();
        for exit in self.next_hops(packet.at, to) {
            let outgoing = self.outgoing_label(exit.neighbour, to);
            let mut packet = packet.clone();
            packet.headers.extend(outgoing.map(Header::Label));
            next.extend(self.send(packet, exit, flow(outgoing)));
        }
        (!next.is_empty()).then_some(next)
    }

    fn outgoing_label(&self, next_hop: RouterId, to: IpNet) -> Option<u32> {
        match self.reach(next_hop, to).and_then(|reach| reach.sid) {
            Some(sid) if sid.explicit_null => Some(EXPLICIT_NULL),
            Some(sid) if !sid.no_php => None,
            _ => self.network.topology.router(next_hop).label_for(self.destinations[&to].sid?),
        }
    }

    /// The packet on its primary, and on each of its backups.
    fn send(&mut self, packet: Packet, exit: Exit, traffic: Traffic) -> Vec<Packet> {
        let table = &self.tables[packet.at.index()];
        let gateway = self.network.gateway(exit.edge, exit.neighbour);
        let backups =
            table.find(ifindex(exit.edge), Some(gateway), traffic).map_or(&[][..], |set| &set.backups);
        let mut sent = vec![Packet { at: exit.neighbour, ..packet.clone() }];
        for backup in backups {
            let Path { interface, via, tunnel } = &table.paths[backup.path.index()].path;
            assert!(!self.network.topology.share_port(exit.edge, EdgeId(interface - 1)));
            let IpAddr::V4(via) = via else { unreachable!() };
            let mut diverted = Packet { at: RouterId(u32::from(via.octets()[3]) - 1), ..packet.clone() };
            match tunnel {
                Tunnel::None => {}
                Tunnel::Mpls(labels) => {
                    diverted.headers.extend(labels.iter().rev().copied().map(Header::Label))
                }
                Tunnel::Srv6 { segments, .. } => diverted.headers.push(Header::Srv6(segments.clone())),
            }
            self.taken.insert((packet.at, backup.path.index()));
            sent.push(diverted);
        }
        sent
    }

    fn exits(&self, router: RouterId) -> Vec<Exit> {
        Exit::all(&self.network.topology, router)
    }

    fn reach(&self, router: RouterId, prefix: IpNet) -> Option<&Reach> {
        self.network.topology.router(router).prefixes.iter().find(|reach| reach.prefix == prefix)
    }

    fn owns(&self, router: RouterId, prefix: IpNet) -> bool {
        self.destinations[&prefix].origins.iter().any(|origin| origin.router == router)
    }

    /// From the paths *to* each origin, where the planner uses those *from* each neighbour.
    fn next_hops(&self, router: RouterId, prefix: IpNet) -> Vec<Exit> {
        let topology = &self.network.topology;
        let origins = self.destinations[&prefix].origins.iter().filter_map(|origin| {
            let spf = self.routing.to(origin.router);
            Some((spf.distance(router)? + u64::from(origin.metric), spf))
        });
        let least = origins.clone().map(|(distance, _)| distance).min();
        let is_next_hop = |exit: &Exit| {
            origins.clone().filter(|&(distance, _)| Some(distance) == least).any(|(_, spf)| {
                let far_end = topology.edge(exit.edge).to;
                spf.parents(topology, router).any(|edge| edge == exit.edge)
                    && (far_end == exit.neighbour
                        || spf.parents(topology, far_end).any(|on| topology.edge(on).to == exit.neighbour))
            })
        };
        self.exits(router).into_iter().filter(is_next_hop).collect()
    }
}
