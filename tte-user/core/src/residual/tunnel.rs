//! An explicit path from this router.

use std::sync::Arc;

use crate::control::PortUse;
use crate::topology::{Routing, Topology};
use crate::units::{EdgeId, RouterId};

/// The edges of a tunnel, in the order crossed. It has at least one, and clones are cheap.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tunnel(Arc<[EdgeId]>);

impl Tunnel {
    /// The tunnel over `edges`, unless there are none.
    pub fn new(edges: &[EdgeId]) -> Option<Self> {
        (!edges.is_empty()).then(|| Self(edges.into()))
    }

    pub fn edges(&self) -> &[EdgeId] {
        &self.0
    }

    /// The router at which its packets resume normal forwarding.
    pub fn end(&self, topology: &Topology) -> RouterId {
        topology.edge(self.0[self.0.len() - 1]).to
    }

    /// The ports that it loads, this router's first.
    pub fn ports(&self, topology: &Topology) -> Vec<PortUse> {
        self.0.iter().filter_map(|&edge| topology.edge(edge).port).map(PortUse::from).collect()
    }

    /// How many more hops the way to `destination` has through it than over the edge `protected`.
    pub fn added_hops(&self, routing: &Routing, protected: EdgeId, destination: RouterId) -> f64 {
        let topology = routing.topology();
        let own =
            self.0.iter().filter(|&&edge| !topology.router(topology.edge(edge).from).pseudonode).count();
        let onward = |router| routing.hops(router, destination);
        own as f64 + onward(self.end(topology)) - 1.0 - onward(topology.edge(protected).to)
    }

    /// Whether it may carry traffic for `destination` in place of the edge `protected`.
    pub fn is_safe(&self, routing: &Routing, protected: EdgeId, destination: RouterId) -> bool {
        let topology = routing.topology();
        let passable = |&edge: &EdgeId| {
            let to = topology.edge(edge).to;
            topology.is_up(edge)
                && !topology.edge(edge).costed_out
                && !topology.share_port(edge, protected)
                && (to == destination || !topology.router(to).overloaded)
        };
        self.0.iter().all(passable) && may_end(routing, protected, self.end(topology), destination)
    }
}

/// Whether a tunnel round `protected` may end at `end` (the downstream condition, RFC 5286 section 1.1).
pub(super) fn may_end(routing: &Routing, protected: EdgeId, end: RouterId, destination: RouterId) -> bool {
    let (topology, spf) = (routing.topology(), routing.to(destination));
    let distances = spf.distance(end).zip(spf.distance(topology.edge(protected).from));
    let router = topology.router(end);
    distances.is_some_and(|(there, here)| there < here)
        && !router.pseudonode
        && (end == destination || !router.overloaded)
}
