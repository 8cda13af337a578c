//! From the link-state databases of OSPFv2 and OSPFv3 to a topology, and to the routes that follow each area.
//!
//! A route follows the shortest paths of one area, as far as the routers or border routers that advertise it there. So
//! each area becomes a [`Domain`], and the planner needs to know nothing of OSPF.

mod area;
mod external;
mod graph;
mod lsa;
mod routes;

use std::sync::Arc;

use self::area::Area;
use self::graph::Nodes;
pub use self::lsa::{
    Body, Database, External, FarEnd, Interface, Link, LinkAttributes, LsaKey, LsaKind, Neighbor, Opaque,
    Preference, RouterLsa, Version,
};
use crate::backups::{Adjacency, Destinations, Domain};
use crate::config::RemotePort;
use crate::topology::{Learnt, Topology};
use crate::units::{RouterId, Time};

/// The network that one router's `databases` describe, which are of different versions and not empty. Also returns that
/// router. Loads are taken to have been `heard` at that time.
pub fn learn(databases: &[&Database], declared: &[RemotePort], heard: Time) -> (Learnt, RouterId) {
    let mut nodes = Nodes::new(databases);
    let areas: Vec<Vec<Area<'_>>> =
        databases.iter().map(|database| Area::all(database, &mut nodes, heard)).collect();
    let (own, all) = (nodes.own, nodes.advertise(areas.iter().flatten()));
    let mut learnt = Learnt::assemble(all, Some(own), declared);
    for (database, areas) in databases.iter().zip(&areas) {
        let whole = match database.version {
            Version::V2 => &learnt.topology,
            Version::V3 => learnt.ipv6.as_ref().unwrap_or(&learnt.topology),
        };
        let domains = domains(database, areas, whole, &nodes);
        learnt.areas.extend(domains);
    }
    (learnt, own)
}

fn domains(database: &Database, areas: &[Area<'_>], whole: &Topology, nodes: &Nodes) -> Vec<Domain> {
    let table = routes::Table::new(database, areas, whole, nodes);
    let adjacency = |&Neighbor { router, next_hop }: &Neighbor| {
        Some(Adjacency { router: nodes.router(database.version, router)?, next_hop })
    };
    let adjacencies: Vec<_> = database.neighbors.iter().filter_map(adjacency).collect();
    let domain = |(area, (topology, destinations)): (&Area<'_>, (Topology, _))| Domain {
        source: nodes.own,
        destinations: Arc::new(Destinations::with_segments(destinations, &topology)),
        topology: Arc::new(topology),
        families: if database.version == Version::V2 { &[false] } else { &[true] },
        area: Some(area.id),
        adjacencies: Some(adjacencies.clone()),
    };
    areas.iter().zip(table.into_areas()).map(domain).collect()
}
