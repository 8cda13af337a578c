//! A topology with the shortest paths to and from each of its routers.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::{Spf, Topology};
use crate::control::PortUse;
use crate::units::{EdgeId, PortId, RouterId, Share};

/// How a network forwards. The paths to or from a router are computed when first asked for.
#[derive(Clone, Debug)]
pub struct Routing {
    topology: Topology,
    to: Vec<OnceLock<Spf>>,
    from: Vec<OnceLock<Spf>>,
}

impl Routing {
    pub fn new(topology: Topology) -> Self {
        let to = vec![OnceLock::new(); topology.routers().len()];
        Self { topology, from: to.clone(), to }
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn into_topology(self) -> Topology {
        self.topology
    }

    pub fn to(&self, destination: RouterId) -> &Spf {
        self.to[destination.index()].get_or_init(|| Spf::to(&self.topology, destination))
    }

    pub fn from(&self, source: RouterId) -> &Spf {
        self.from[source.index()].get_or_init(|| Spf::from(&self.topology, source))
    }

    pub fn is_next_hop(&self, edge: EdgeId, destination: RouterId) -> bool {
        self.to(destination).parents(&self.topology, self.topology.edge(edge).from).any(|next| next == edge)
    }

    /// The hops from `source` to `destination`, as a mean over the paths of equal cost.
    pub fn hops(&self, source: RouterId, destination: RouterId) -> f64 {
        let is_hop = |edge: EdgeId| !self.topology.router(self.topology.edge(edge).from).pseudonode;
        let shares = self.to(destination).shares(&self.topology, source).into_iter();
        shares.filter(|&(edge, _)| is_hop(edge)).map(|(_, share)| share).sum()
    }

    /// The ports that traffic from `source` to `destination` loads, in order.
    pub fn ports(&self, source: RouterId, destination: RouterId) -> Vec<PortUse> {
        self.ports_under(self.to(destination).shares(&self.topology, source))
    }

    /// The ports that carry `edges`, each of which has a share of some traffic, in order.
    pub fn ports_under(&self, edges: impl IntoIterator<Item = (EdgeId, f64)>) -> Vec<PortUse> {
        let mut shares = BTreeMap::<PortId, f64>::new();
        for (edge, share) in edges {
            self.topology.edge(edge).port.inspect(|&port| *shares.entry(port).or_default() += share);
        }
        shares.into_iter().map(|(port, share)| PortUse { port, share: Share::new(share) }).collect()
    }
}
