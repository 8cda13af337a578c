//! Which interface and address each of this router's links in the topology has.
//!
//! A link need not advertise its addresses, and most do not unless traffic engineering is switched on. Then the
//! subnets that its two ends advertise tell. A link that stays ambiguous is left out.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Exit, NextHop};
use crate::topology::{Router, Topology};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalInterface {
    pub ifindex: u32,
    /// The index of the physical port beneath it.
    pub port: u32,
    /// Its addresses, with their prefix lengths.
    pub addresses: Vec<IpNet>,
    /// The stations that it has resolved or routes to, each with all of its addresses.
    pub stations: Vec<Vec<IpAddr>>,
}

impl LocalInterface {
    /// All addresses of the station that has `address`.
    pub(super) fn addresses_of(&self, address: IpAddr) -> Vec<IpAddr> {
        self.stations
            .iter()
            .find(|station| station.contains(&address))
            .cloned()
            .unwrap_or_else(|| vec![address])
    }
}

/// An exit on this machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// Where packets are sent.
    pub next_hop: NextHop,
    /// The index of the physical port.
    pub port: u32,
    /// The addresses by which routes may name the neighbour.
    pub gateways: Vec<IpAddr>,
}

/// The attachment of each of `exits`, where it can be told.
pub fn attach(topology: &Topology, exits: &[Exit], interfaces: &[LocalInterface]) -> Vec<Option<Attachment>> {
    let mut attached: Vec<Option<Attachment>> = Vec::new();
    for exit in exits {
        let taken = |interface: &&LocalInterface| {
            exits.iter().zip(&attached).any(|(other, attachment)| {
                other.edge != exit.edge
                    && attachment.as_ref().is_some_and(|it| it.next_hop.ifindex == interface.ifindex)
            })
        };
        let mut free = interfaces.iter().filter(|interface| !taken(interface));
        let link = Link { topology, exit };
        let attachment = free.find_map(|interface| link.on(interface));
        attached.push(attachment);
    }
    attached
}

struct Link<'a> {
    topology: &'a Topology,
    exit: &'a Exit,
}

impl Link<'_> {
    fn on(&self, interface: &LocalInterface) -> Option<Attachment> {
        let via = self.is_on(interface).then(|| self.address_on(interface))??;
        Some(Attachment {
            next_hop: NextHop { ifindex: interface.ifindex, via },
            port: interface.port,
            gateways: if self.is_broadcast() { interface.addresses_of(via) } else { Vec::new() },
        })
    }

    fn neighbour(&self) -> &Router {
        self.topology.router(self.exit.neighbour)
    }

    fn is_broadcast(&self) -> bool {
        self.topology.edge(self.exit.edge).to != self.exit.neighbour
    }

    fn is_on(&self, interface: &LocalInterface) -> bool {
        let edge = self.topology.edge(self.exit.edge);
        let mut subnets = subnets(interface).peekable();
        if subnets.peek().is_none() {
            return self.own_address_at(interface).is_some();
        }
        if edge.local_addresses.iter().any(|address| !is_link_local(*address)) {
            return subnets.any(|subnet| edge.local_addresses.contains(&subnet.addr()));
        }
        // A subnet has the metric of its link, which tells parallel links apart.
        subnets.any(|subnet| {
            metrics(self.topology.router(edge.from), subnet).any(|metric| metric == edge.metric)
                && metrics(self.neighbour(), subnet).next().is_some()
                && self.is_between_the_two(subnet)
        })
    }

    /// Whether a subnet that both ends advertise can be that of this link, and not a network with more routers.
    fn is_between_the_two(&self, subnet: IpNet) -> bool {
        let advertises = |router: &Router| metrics(router, subnet).next().is_some();
        let edge = self.topology.edge(self.exit.edge);
        let on_link = |id| match self.is_broadcast() {
            true => self.topology.edges_from(edge.to).any(|on| self.topology.edge(on).to == id),
            false => id == edge.from || id == edge.to,
        };
        self.topology.routers().all(|(id, router)| router.pseudonode || on_link(id) == advertises(router))
    }

    fn address_on(&self, interface: &LocalInterface) -> Option<IpAddr> {
        let edge = self.topology.edge(self.exit.edge);
        let back = self.topology.edges_from(self.exit.neighbour).map(|back| self.topology.edge(back));
        let stated = back.flat_map(|back| &back.local_addresses).chain(&self.neighbour().addresses);
        let remote = edge.remote_addresses.iter().filter(|_| !self.is_broadcast());
        let mut stated = remote.chain(stated).copied();
        let on_link = stated.find(|address| subnets(interface).any(|subnet| subnet.contains(address)));
        let far_end = || subnets(interface).find_map(other_end).or_else(|| only_station(interface));
        on_link
            .or_else(|| self.own_address_at(interface))
            .or_else(|| far_end().filter(|_| !self.is_broadcast()))
    }

    /// On an unnumbered link, the neighbour answers to one of its router's addresses.
    fn own_address_at(&self, interface: &LocalInterface) -> Option<IpAddr> {
        interface
            .stations
            .iter()
            .flatten()
            .copied()
            .find(|address| self.neighbour().addresses.contains(address))
    }
}

/// The metrics with which a router advertises a subnet.
fn metrics(router: &Router, subnet: IpNet) -> impl Iterator<Item = u32> {
    router.prefixes.iter().filter(move |reach| reach.prefix == subnet.trunc()).map(|reach| reach.metric)
}

/// The one station in the subnets of an interface, or else its one station of all.
fn only_station(interface: &LocalInterface) -> Option<IpAddr> {
    let is_on_link = |address: &IpAddr| subnets(interface).any(|subnet| subnet.contains(address));
    let on_link = interface.stations.iter().filter_map(|station| station.iter().copied().find(is_on_link));
    only(on_link).or_else(|| only(interface.stations.iter())?.first().copied())
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn subnets(interface: &LocalInterface) -> impl Iterator<Item = IpNet> + '_ {
    let is_subnet = |net: &IpNet| net.prefix_len() < net.max_prefix_len() && !is_link_local(net.addr());
    interface.addresses.iter().copied().filter(is_subnet)
}

/// The other address of a subnet that has only two (RFC 3021, RFC 6164).
fn other_end(subnet: IpNet) -> Option<IpAddr> {
    only(subnet.hosts().filter(|&host| host != subnet.addr()))
}
