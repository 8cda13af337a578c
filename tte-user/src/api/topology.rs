//! The output of `tte show topology` and `tte topology`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tte_core::topology::{self, Learnt, PortOrigin, Sid};
use tte_core::units::{PortId, Rate};

use crate::feeds::Snapshot;

/// The network as a feed or a capture describes it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    /// Where it comes from.
    pub feed: FeedStatus,
    /// The identifier of this router.
    pub own: Option<String>,
    /// The routers.
    pub routers: Vec<RouterStatus>,
    /// The identifiers of the pseudonodes that stand for broadcast networks.
    pub lans: Vec<String>,
    /// Each direction of each link.
    pub links: Vec<TopologyLink>,
    /// The same in the topology for IPv6, if the network runs one.
    pub ipv6_links: Vec<TopologyLink>,
    /// The physical ports that are advertised or declared.
    pub ports: Vec<PortStatus>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeedStatus {
    /// Such as `isis`.
    pub protocol: String,
    /// An interface, a peer or a file.
    pub source: String,
    /// Whether tte acts on what it has learnt.
    pub trusted: bool,
    /// Why it does not.
    pub reason: Option<String>,
    /// How many records, such as LSPs, it holds.
    pub records: u64,
    /// Messages received.
    pub received: u64,
    /// Messages sent.
    pub sent: u64,
    /// Messages dropped, by reason.
    pub dropped: BTreeMap<String, u64>,
    /// What else deserves a look.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouterStatus {
    /// Such as `0000.0000.0001`.
    pub id: String,
    /// Its host name.
    pub name: Option<String>,
    /// Whether it refuses transit traffic.
    pub overloaded: bool,
    /// Its own addresses.
    pub addresses: Vec<IpAddr>,
    /// The prefixes that it advertises.
    pub prefixes: Vec<IpNet>,
    /// The label by which it knows its own node segment.
    pub node_label: Option<u32>,
    /// The SRv6 segment that leads to it.
    pub end_sid: Option<IpAddr>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TopologyLink {
    /// The identifier of the router or LAN that advertises it.
    pub from: String,
    /// That of the far end.
    pub to: String,
    /// The IGP metric.
    pub metric: u32,
    /// False if the far end does not advertise it, or its metric forbids its use.
    pub usable: bool,
    /// Whether either direction has the highest metric, so that no backup crosses it.
    pub costed_out: bool,
    /// Its OSPF area.
    pub area: Option<Ipv4Addr>,
    /// Its link local identifier.
    pub local_id: Option<u32>,
    /// The addresses of `from` on it.
    pub addresses: Vec<IpAddr>,
    /// The label of its adjacency segment.
    pub adjacency_label: Option<u32>,
    /// The place in `ports` of the port that carries it.
    pub port_index: Option<usize>,
    /// The capacity of that port, or else its own.
    pub max_bps: Option<u64>,
    /// The load, likewise.
    pub utilized_bps: Option<u64>,
    /// Whether that load is too old to act on.
    pub stale: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortStatus {
    /// The identifier of its router.
    pub router: String,
    /// Its physical local link identifier. A declared port has none.
    pub id: Option<u32>,
    /// Its capacity.
    pub max_bps: Option<u64>,
    /// What all its sub-interfaces carry together.
    pub utilized_bps: Option<u64>,
    /// Their link local identifiers.
    pub members: Vec<u32>,
    /// Whether its load is too old to act on.
    pub stale: bool,
}

impl From<&Snapshot> for Topology {
    fn from(snapshot: &Snapshot) -> Self {
        let (health, Learnt { topology, ipv6, ports: details, unused, .. }) =
            (&snapshot.health, &*snapshot.learnt);
        let id_of = |router| topology.router(router).id.clone();
        let physical = topology.ports().filter(|(id, _)| details[id.index()].origin != PortOrigin::Link);
        let physical: Vec<_> = physical.map(|(id, _)| id).collect();
        let port = |&id: &PortId| {
            let port = topology.port(id);
            PortStatus {
                router: id_of(port.router),
                id: port.id,
                max_bps: known(port.capacity),
                utilized_bps: port.load.map(Rate::bps),
                members: details[id.index()].members.clone(),
                stale: snapshot.stale.binary_search(&id).is_ok(),
            }
        };
        let unused = unused.iter().map(|link| TopologyLink {
            from: id_of(link.from),
            to: link.to.clone(),
            metric: link.metric,
            ..TopologyLink::default()
        });
        let (lans, routers): (Vec<_>, Vec<_>) = topology.routers().partition(|(_, router)| router.pseudonode);
        let router = |(id, router): (_, &topology::Router)| {
            let views = || [Some(router), ipv6.as_ref().map(|ipv6| ipv6.router(id))].into_iter().flatten();
            let mut prefixes: Vec<_> =
                views().flat_map(|view| &view.prefixes).map(|reach| reach.prefix).collect();
            prefixes.dedup();
            RouterStatus {
                id: router.id.clone(),
                name: router.name.clone(),
                overloaded: router.overloaded,
                addresses: router.addresses.clone(),
                prefixes,
                node_label: router.node_sid().and_then(|node| router.label_for(node.sid)),
                end_sid: views().find_map(topology::Router::end_sid).map(Into::into),
            }
        };
        Self {
            feed: FeedStatus {
                protocol: health.protocol.into(),
                source: health.source.clone(),
                trusted: snapshot.is_trusted(),
                reason: snapshot.distrust.as_ref().map(ToString::to_string),
                records: health.records,
                received: health.received,
                sent: health.sent,
                dropped: health.dropped.iter().map(|(&reason, &count)| (reason.into(), count)).collect(),
                warnings: health.warnings.clone(),
            },
            own: snapshot.own.map(id_of),
            routers: routers.into_iter().map(router).collect(),
            lans: lans.into_iter().map(|(_, lan)| lan.id.clone()).collect(),
            links: links(topology, &physical, &snapshot.stale).chain(unused).collect(),
            ipv6_links: ipv6.iter().flat_map(|ipv6| links(ipv6, &physical, &snapshot.stale)).collect(),
            ports: physical.iter().map(port).collect(),
        }
    }
}

fn links(
    topology: &topology::Topology,
    physical: &[PortId],
    stale: &[PortId],
) -> impl Iterator<Item = TopologyLink> {
    topology.edges().map(|(_, edge)| {
        let (from, port) = (topology.router(edge.from), edge.port.map(|port| topology.port(port)));
        TopologyLink {
            from: from.id.clone(),
            to: topology.router(edge.to).id.clone(),
            metric: edge.metric,
            usable: true,
            costed_out: edge.costed_out,
            area: edge.area,
            local_id: edge.local_id,
            addresses: edge.local_addresses.clone(),
            adjacency_label: edge.adjacency_sid.and_then(|sid: Sid| from.label_for(sid)),
            port_index: edge.port.and_then(|port| physical.binary_search(&port).ok()),
            max_bps: port.and_then(|port| known(port.capacity)),
            utilized_bps: port.and_then(|port| port.load).map(Rate::bps),
            stale: edge.port.is_some_and(|port| stale.binary_search(&port).is_ok()),
        }
    })
}

fn known(capacity: Rate) -> Option<u64> {
    (!capacity.is_zero()).then_some(capacity.bps())
}
