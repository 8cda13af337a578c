//! Links and tunnels as the routers along them.

use tte_core::control::Names;
use tte_core::topology::Topology;
use tte_core::units::{EdgeId, LinkId, PathId};

use super::Agent;

pub(super) struct RouterNames<'a> {
    pub agent: &'a Agent,
    pub topology: &'a Topology,
}

impl RouterNames<'_> {
    fn route(&self, edges: &[EdgeId]) -> String {
        let routers =
            [self.agent.router].into_iter().chain(edges.iter().map(|&edge| self.topology.edge(edge).to));
        routers.map(|router| self.topology.router(router).label()).collect::<Vec<_>>().join(" -> ")
    }
}

impl Names for RouterNames<'_> {
    fn link(&self, link: LinkId) -> String {
        self.route(&[self.agent.links[link.index()].edge])
    }

    fn path(&self, path: PathId) -> String {
        self.route(self.agent.paths.tunnel(path).edges())
    }
}
