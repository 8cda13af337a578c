//! Which physical port carries which link. Routers name a link by address, by identifier, or not at all.

use std::net::IpAddr;

use super::{Advertised, AdvertisedLink, Edge, PortDetail, PortOrigin, Router};
use crate::config::RemotePort;
use crate::units::{Rate, RouterId, Time};

/// A physical port, as it is advertised or declared.
#[derive(Clone, Debug, Default)]
pub struct SharedPort {
    /// Its router's identifier for it. A declared port has none.
    pub id: Option<u32>,
    /// Zero if unknown.
    pub capacity: Rate,
    /// What all its sub-interfaces carry together.
    pub load: Option<Rate>,
    /// When the load was advertised.
    pub heard: Option<Time>,
    /// Whether the load is advertised again even if it has not changed.
    pub periodic: bool,
    /// The speaker that measured the load is no longer attached to its router.
    pub abandoned: bool,
    /// Its sub-interfaces.
    pub members: Vec<Member>,
}

/// A sub-interface, by whatever is known of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    /// The far end.
    pub neighbor: Option<RouterId>,
    pub local_id: Option<u32>,
    pub addresses: Vec<IpAddr>,
}

impl SharedPort {
    /// Takes the bandwidths that it lacks from its `links`, which report those of the whole port (section 1 of the
    /// sub-interface draft).
    pub(super) fn completed_by<'a>(&self, links: impl Iterator<Item = &'a AdvertisedLink> + Clone) -> Self {
        let mut port = self.clone();
        if port.capacity.is_zero() {
            port.capacity = links.clone().filter_map(|link| link.capacity).max().unwrap_or_default();
        }
        if let (None, Some(link)) = (port.load, fullest(links)) {
            (port.load, port.heard) = (link.load, Some(link.heard));
        }
        port
    }

    pub(super) fn detail(&self) -> PortDetail {
        let mut members: Vec<_> = self.members.iter().filter_map(|member| member.local_id).collect();
        members.sort_unstable();
        members.dedup();
        let origin = if self.id.is_some() { PortOrigin::Advertised } else { PortOrigin::Declared };
        PortDetail { origin, members, heard: self.heard, periodic: self.periodic, abandoned: self.abandoned }
    }
}

impl Member {
    pub fn of(edge: &Edge) -> Self {
        Self { neighbor: Some(edge.to), local_id: edge.local_id, addresses: edge.local_addresses.clone() }
    }

    fn has_address_of(&self, edge: &Edge) -> bool {
        self.addresses.iter().any(|address| edge.local_addresses.contains(address))
    }

    fn has_id_of(&self, edge: &Edge) -> bool {
        self.local_id.is_some() && self.local_id == edge.local_id
    }

    fn is_known_to_differ_from(&self, edge: &Edge) -> bool {
        let is_comparable =
            |own: &IpAddr| edge.local_addresses.iter().any(|theirs| theirs.is_ipv4() == own.is_ipv4());
        if self.addresses.iter().any(is_comparable) {
            !self.has_address_of(edge)
        } else {
            self.local_id.is_some() && edge.local_id.is_some() && !self.has_id_of(edge)
        }
    }
}

/// For each of one router's `links`, the place in `ports` of the port that carries it.
///
/// Unless a link names its port, an address outranks an identifier, since a router and the tte beside it may number
/// links differently. Unnumbered links may all borrow one address, which then tells nothing. A link with neither is
/// matched only if a single port has as many sub-interfaces to that neighbour as there are links.
pub(super) fn carriers(links: &[AdvertisedLink], ports: &[SharedPort]) -> Vec<Option<usize>> {
    let named =
        |link: &AdvertisedLink| ports.iter().position(|port| port.id.is_some() && port.id == link.port_id);
    let carrier = |edge: &Edge| {
        let members = ports
            .iter()
            .enumerate()
            .flat_map(|(at, port)| port.members.iter().map(move |member| (at, member)));
        let candidates: Vec<_> = members
            .filter(|(_, member)| member.neighbor == Some(edge.to) && !member.is_known_to_differ_from(edge))
            .collect();
        let by = |test: fn(&Member, &Edge) -> bool| {
            let mut ports = candidates.iter().filter(|(_, member)| test(member, edge)).map(|&(at, _)| at);
            ports.next().filter(|&first| ports.all(|at| at == first))
        };
        let by_count = || {
            let parallel = links.iter().filter(|link| link.edge.to == edge.to).count();
            by(|_, _| true).filter(|_| candidates.len() >= parallel)
        };
        by(Member::has_address_of).or_else(|| by(Member::has_id_of)).or_else(by_count)
    };
    links.iter().map(|link| named(link).or_else(|| carrier(&link.edge))).collect()
}

fn fullest<'a>(links: impl Iterator<Item = &'a AdvertisedLink>) -> Option<&'a AdvertisedLink> {
    links.filter(|link| link.load.is_some()).max_by_key(|link| link.load)
}

/// The one among `others` that is the same link as `edge`, in another topology.
pub(super) fn twin<'a>(edge: &Edge, others: impl Iterator<Item = &'a Edge>) -> Option<&'a Edge> {
    let member = Member::of(edge);
    let mut alike = others.filter(|other| other.to == edge.to && !member.is_known_to_differ_from(other));
    alike.next().filter(|_| alike.next().is_none())
}

/// Adds the declared ports for links whose port is not advertised. Returns the places of those that name no link.
pub(super) fn declare(all: &mut [Advertised], declared: &[RemotePort]) -> Vec<usize> {
    let mut unmatched = Vec::new();
    for (place, port) in declared.iter().enumerate() {
        let router = all.iter().position(|advertised| is_called(&advertised.router, &port.router));
        let named = |link: &AdvertisedLink| {
            let edge = &link.edge;
            edge.local_addresses.iter().any(|address| port.addresses.contains(address))
                || edge.local_id.is_some_and(|id| port.link_ids.contains(&id))
                || port.neighbors.iter().any(|name| is_called(&all[edge.to.index()].router, name))
        };
        // A link that is in both topologies is found in the first.
        let found = router.and_then(|router| {
            let Advertised { links, ipv6, ports, .. } = &all[router];
            let mut lists = [links].into_iter().chain(ipv6.as_ref().map(|ipv6| &ipv6.links));
            Some((router, lists.find(|links| links.iter().any(named))?, ports))
        });
        let Some((router, links, ports)) = found else {
            unmatched.push(place);
            continue;
        };
        let free = links
            .iter()
            .zip(carriers(links, ports))
            .filter(|(link, carrier)| carrier.is_none() && named(link));
        let free: Vec<_> = free.map(|(link, _)| link).collect();
        let fullest = fullest(free.iter().copied());
        let shared = SharedPort {
            capacity: port.capacity,
            load: fullest.and_then(|link| link.load).max(port.load),
            heard: fullest.map(|link| link.heard),
            members: free.iter().map(|link| Member::of(&link.edge)).collect(),
            ..SharedPort::default()
        };
        if !shared.members.is_empty() {
            all[router].ports.push(shared);
        }
    }
    unmatched
}

fn is_called(router: &Router, name: &str) -> bool {
    router.id.eq_ignore_ascii_case(name)
        || router.name.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(name))
}
