//! What diverted traffic crosses: the legs of a tunnel, and then the shortest paths to its destination.

use super::{Leg, Origin};
use crate::control::PortUse;
use crate::topology::Routing;
use crate::units::{EdgeId, RouterId};

/// Each edge that `legs` may cross, with its share of their traffic.
pub fn edges_along(routing: &Routing, legs: &[Leg]) -> Vec<(EdgeId, f64)> {
    let edges = legs.iter().flat_map(|&leg| match leg {
        Leg::Edge(edge) => vec![(edge, 1.0)],
        Leg::Node { from, to } => routing.from(from).shares_towards(routing.topology(), &[to], |it| it == to),
    });
    edges.collect()
}

/// The ports that normal forwarding loads from `router` on, towards all of the nearest `origins`.
pub fn ports_onward(routing: &Routing, router: RouterId, origins: &[Origin]) -> Vec<PortUse> {
    let spf = routing.from(router);
    let distance =
        |origins: &[Origin]| Origin::nearest(origins, |it| spf.distance(it)).map(|(distance, _)| distance);
    let Some(least) = distance(origins) else { return Vec::new() };
    let nearest: Vec<_> =
        origins.iter().filter(|&&it| distance(&[it]) == Some(least)).map(|it| it.router).collect();
    // An origin that is as near to another as to the destination may share the traffic with it.
    let takes = |at: RouterId| origins.iter().any(|it| it.router == at && it.delivers);
    routing.ports_under(spf.shares_towards(routing.topology(), &nearest, takes))
}
