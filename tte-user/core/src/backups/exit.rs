//! The ways out of a router.

use crate::topology::{Distance, Topology};
use crate::units::{EdgeId, RouterId};

/// A way out of this router: one of its edges, and a router at the far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    /// This router's edge.
    pub edge: EdgeId,
    /// The router there. On a broadcast network each is an exit of its own.
    pub neighbour: RouterId,
    pub(super) cost: Distance,
    /// Whether the way to that router, or back, is costed out.
    pub costed_out: bool,
}

impl Exit {
    /// The ways out of `source`, in the order of its edges.
    pub fn all(topology: &Topology, source: RouterId) -> Vec<Self> {
        let cost = |edge| Distance::from(topology.cost(edge));
        let mut exits = Vec::new();
        for edge in topology.edges_from(source) {
            let (neighbour, costed_out) = (topology.edge(edge).to, topology.edge(edge).costed_out);
            if topology.router(neighbour).pseudonode {
                let beyond = |on| Self {
                    edge,
                    neighbour: topology.edge(on).to,
                    cost: cost(edge) + cost(on),
                    costed_out: costed_out || topology.edge(on).costed_out,
                };
                exits.extend(topology.edges_from(neighbour).map(beyond));
            } else {
                exits.push(Self { edge, neighbour, cost: cost(edge), costed_out });
            }
        }
        exits.retain(|exit| exit.neighbour != source && !topology.router(exit.neighbour).pseudonode);
        exits
    }
}
