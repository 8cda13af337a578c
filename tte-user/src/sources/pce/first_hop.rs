//! Which neighbour a route begins with (RFC 8664 section 5.2.2).

use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::backups::{Leg, LocalInterface, NextHop};
use tte_core::config::{Backup, BackupSource};
use tte_core::flow::FlowKey;
use tte_proto::pcep::packet::{Nai, Route, Segment, SegmentId, SetupType};

use super::view::{View, is_global};
use crate::kernel::Primary;

/// One way to do a route's first segment.
pub(super) struct Start {
    pub next_hop: NextHop,
    /// What the neighbour gets in place of that segment.
    pub ids: Vec<SegmentId>,
}

/// What the routing table must be asked about a first segment.
pub(super) fn keys(first: &Segment) -> impl Iterator<Item = FlowKey> {
    let node = if let Some(Nai::Node(address)) = first.nai { Some(host(address)) } else { None };
    key(first).into_iter().chain(node)
}

fn key(segment: &Segment) -> Option<FlowKey> {
    match segment.id? {
        SegmentId::Label(label) => Some(FlowKey::Label(label)),
        SegmentId::Srv6(sid) => Some(host(sid.into())),
        SegmentId::Index(_) => None,
    }
}

fn host(address: IpAddr) -> FlowKey {
    IpNet::from(address).into()
}

/// The ways to begin `route`, from the best source that knows any.
pub(super) fn starts(view: &View, route: &Route, backup: Option<&Backup>) -> Vec<Start> {
    let first = &route.segments[0];
    let sources: [&dyn Fn() -> Option<Vec<Start>>; 5] = [
        &|| by_adjacency(view, first).map(|start| vec![start]),
        &|| by_topology(view, route),
        &|| by_route(view, first, key(first)?, true),
        &|| by_node(view, first),
        &|| by_only_neighbour(view, first, backup?).map(|start| vec![start]),
    ];
    sources.iter().find_map(|source| source().filter(|starts| !starts.is_empty())).unwrap_or_default()
}

/// This router's own adjacency segment is done by sending the packet.
fn by_adjacency(view: &View, first: &Segment) -> Option<Start> {
    let next_hop = match first.nai? {
        Nai::Adjacency { local, remote } => {
            let has_local = |it: &&LocalInterface| it.addresses.iter().any(|net| net.addr() == local);
            let own = view.interfaces.iter().find(has_local);
            // A peer address or a link-local one need not be in a subnet.
            let own =
                own.filter(|it| !is_global(&remote) || it.stations.iter().any(|it| it.contains(&remote)));
            own.map(|it| NextHop { ifindex: it.ifindex, via: remote }).or_else(|| on_link(view, remote))?
        }
        Nai::Unnumbered { local, remote } if view.owns(local.node) => {
            NextHop { ifindex: view.kernel().interface(local.id)?.index, via: remote.node }
        }
        _ => return None,
    };
    let is_foreign = |id: &SegmentId| {
        matches!(id, SegmentId::Srv6(_)) && key(first).is_some_and(|key| !hops(view, key, false).is_empty())
    };
    Some(Start { next_hop, ids: first.id.filter(is_foreign).into_iter().collect() })
}

fn by_topology(view: &View, route: &Route) -> Option<Vec<Start>> {
    let (map, setup) = (view.map.as_ref()?, route.setup);
    let (plane, exits) = map.plane(setup);
    let to = match *plane.trace(map.own, route).legs.first()? {
        Leg::Edge(edge) if plane.topology().edge(edge).from == map.own => {
            let (_, attachment) = exits.iter().find(|(exit, _)| exit.edge == edge)?;
            return Some(vec![Start { next_hop: attachment.next_hop, ids: Vec::new() }]);
        }
        Leg::Edge(edge) => plane.topology().edge(edge).from,
        Leg::Node { to, .. } => to,
    };
    let distance = |router| plane.routing().to(to).distance(router);
    let starts = exits.iter().filter_map(|(exit, attachment)| {
        let is_closer = distance(exit.neighbour).is_some_and(|there| Some(there) < distance(map.own));
        let id = match setup {
            _ if !is_closer || !plane.routing().is_next_hop(exit.edge, to) => return None,
            SetupType::SRV6 => route.segments[0].id,
            _ if exit.neighbour == to => None,
            _ => plane.segment(Leg::Node { from: exit.neighbour, to }, setup)?.id,
        };
        Some(Start { next_hop: attachment.next_hop, ids: id.into_iter().collect() })
    });
    Some(starts.collect())
}

/// As the kernel would forward by `key`. A label's route has the labels that replace it, and so may a node's.
fn by_route(view: &View, first: &Segment, key: FlowKey, by_default: bool) -> Option<Vec<Start>> {
    let start = |hop: &Primary| {
        let on_link = if let FlowKey::Prefix(host) = key { Some(host.addr()) } else { None };
        let ids = match first.id? {
            id @ SegmentId::Srv6(_) if hop.labels.is_empty() => vec![id],
            id @ SegmentId::Label(_) if hop.labels.is_empty() && on_link.is_some() => vec![id],
            SegmentId::Label(_) => hop.labels.iter().copied().map(SegmentId::Label).collect(),
            _ => return None,
        };
        Some(Start { next_hop: NextHop { ifindex: hop.ifindex, via: hop.gateway.or(on_link)? }, ids })
    };
    Some(hops(view, key, by_default).iter().filter_map(start).collect())
}

/// A neighbour is not sent its own label, as by penultimate hop popping.
fn by_node(view: &View, first: &Segment) -> Option<Vec<Start>> {
    let Nai::Node(address) = first.nai? else { return None };
    let Some(next_hop) = on_link(view, address) else { return by_route(view, first, host(address), false) };
    Some(vec![Start {
        next_hop,
        ids: first.id.filter(|id| matches!(id, SegmentId::Srv6(_))).into_iter().collect(),
    }])
}

/// A machine that switches no labels owns none, so a bare stack is meant for its neighbour. That is certain if
/// the link's static backups name only one, or else if the other links have only one. One family is looked at,
/// since two addresses that are not resolved yet would pass for two neighbours.
fn by_only_neighbour(view: &View, first: &Segment, backup: &Backup) -> Option<Start> {
    let (kernel, facts) = (view.kernel(), &view.facts);
    let is_bare =
        view.map.is_none() && first.nai.is_none() && kernel.interfaces.values().all(|it| !it.mpls_input);
    let id = first.id.filter(|id| is_bare && matches!(id, SegmentId::Label(_)))?;
    let BackupSource::Pce(lsp) = &backup.source else { return None };
    let is_alike = |address: &IpAddr| address.is_ipv4() == lsp.endpoint.is_ipv4();
    let siblings = facts.input.backups.iter().filter(|other| other.protects == backup.protects);
    let named = siblings.filter_map(|other| {
        let BackupSource::Static(path) = &other.source else { return None };
        Some(NextHop { ifindex: kernel.interface_named(&path.interface)?.index, via: path.via })
    });
    let mut neighbours: Vec<_> = named.filter(|hop| is_alike(&hop.via)).collect();
    if neighbours.is_empty() {
        let is_other =
            |it: &&LocalInterface| facts.links.contains(&it.ifindex) && !view.shares_port(it.ifindex, backup);
        for LocalInterface { ifindex, stations, .. } in view.interfaces.iter().filter(is_other) {
            let addresses = stations.iter().filter_map(|station| station.iter().copied().find(is_alike));
            neighbours.extend(addresses.map(|via| NextHop { ifindex: *ifindex, via }));
        }
    }
    let next_hop = *neighbours.first().filter(|&one| neighbours.iter().all(|other| other == one))?;
    Some(Start { next_hop, ids: vec![id] })
}

fn on_link(view: &View, via: IpAddr) -> Option<NextHop> {
    let is_on = |it: &&LocalInterface| is_global(&via) && it.addresses.iter().any(|net| net.contains(&via));
    Some(NextHop { ifindex: view.interfaces.iter().find(is_on)?.ifindex, via })
}

/// A default route does not show that anything is there.
fn hops(view: &View, key: FlowKey, by_default: bool) -> &[Primary] {
    match view.facts.routes.get(&key) {
        Some(Some((FlowKey::Prefix(found), _))) if found.prefix_len() == 0 && !by_default => &[],
        Some(Some((_, hops))) => hops,
        _ => &[],
    }
}
