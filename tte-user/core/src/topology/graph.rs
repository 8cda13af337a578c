//! The graph of routers and edges.

use rustc_hash::FxHashMap;

use super::{Edge, Port, Router};
use crate::units::{EdgeId, PortId, Rate, RouterId};

/// A network. Methods panic on an identifier that this topology did not hand out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    routers: Vec<Router>,
    edges: Vec<Edge>,
    ports: Vec<Port>,
    by_id: FxHashMap<String, RouterId>,
    /// The edges that are up, by the router that they leave and by the one that they reach.
    outgoing: Vec<Vec<Hop>>,
    incoming: Vec<Vec<Hop>>,
}

/// An edge as seen from one of its ends: all that a shortest-path search reads of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    pub edge: EdgeId,
    /// The other end.
    pub peer: RouterId,
    pub cost: u32,
}

impl Topology {
    /// Adds a router. If its identifier is taken, the earlier router stays and is returned.
    pub fn add_router(&mut self, router: Router) -> RouterId {
        *self.by_id.entry(router.id.clone()).or_insert_with(|| {
            self.routers.push(router);
            self.outgoing.push(Vec::new());
            self.incoming.push(Vec::new());
            RouterId::from_index(self.routers.len() - 1)
        })
    }

    pub fn add_port(&mut self, port: Port) -> PortId {
        self.ports.push(port);
        PortId::from_index(self.ports.len() - 1)
    }

    /// Adds an edge, which is up. The two-way check of a link-state protocol is the caller's.
    pub fn add_edge(&mut self, edge: Edge) -> EdgeId {
        self.edges.push(edge);
        let id = EdgeId::from_index(self.edges.len() - 1);
        self.set_up(id, true);
        id
    }

    /// Adds an edge with a port of its own.
    pub fn connect(&mut self, from: RouterId, to: RouterId, metric: u32, capacity: Rate) -> EdgeId {
        let port = self.add_port(Port { router: from, id: None, capacity, load: None });
        self.add_edge(Edge { port: Some(port), ..Edge::new(from, to, metric) })
    }

    /// Takes an edge out of routing, or puts it back.
    pub fn set_up(&mut self, id: EdgeId, up: bool) {
        let (Edge { from, to, .. }, cost) = (&self.edges[id.index()], self.cost(id));
        for (hops, peer) in [(&mut self.outgoing[from.index()], *to), (&mut self.incoming[to.index()], *from)]
        {
            match hops.binary_search_by_key(&id, |hop| hop.edge) {
                Err(at) if up => hops.insert(at, Hop { edge: id, peer, cost }),
                Ok(at) if !up => drop(hops.remove(at)),
                _ => {}
            }
        }
    }

    /// Whether nothing but the ports' loads differs.
    pub fn has_structure_of(&self, other: &Self) -> bool {
        let unloaded = |port: &Port| Port { load: None, ..*port };
        (&self.routers, &self.edges, &self.outgoing) == (&other.routers, &other.edges, &other.outgoing)
            && self.ports.iter().map(unloaded).eq(other.ports.iter().map(unloaded))
    }

    /// Whether an edge takes part in routing.
    pub fn is_up(&self, id: EdgeId) -> bool {
        self.edges_from(self.edge(id).from).any(|edge| edge == id)
    }

    /// An edge's metric for routing. Zero counts as one, except from a pseudonode to a router, so that no cycle
    /// is free.
    pub fn cost(&self, id: EdgeId) -> u32 {
        let edge = self.edge(id);
        let may_be_free = self.router(edge.from).pseudonode && !self.router(edge.to).pseudonode;
        edge.metric.max(u32::from(!may_be_free))
    }

    pub fn find(&self, id: &str) -> Option<RouterId> {
        self.by_id.get(id).copied()
    }

    pub fn router(&self, id: RouterId) -> &Router {
        &self.routers[id.index()]
    }

    pub fn edge(&self, id: EdgeId) -> &Edge {
        &self.edges[id.index()]
    }

    pub fn port(&self, id: PortId) -> &Port {
        &self.ports[id.index()]
    }

    /// All routers, in order.
    pub fn routers(&self) -> impl ExactSizeIterator<Item = (RouterId, &Router)> {
        self.routers.iter().enumerate().map(|(at, router)| (RouterId::from_index(at), router))
    }

    /// All edges, up or not, in order.
    pub fn edges(&self) -> impl ExactSizeIterator<Item = (EdgeId, &Edge)> {
        self.edges.iter().enumerate().map(|(at, edge)| (EdgeId::from_index(at), edge))
    }

    /// All ports, in order.
    pub fn ports(&self) -> impl ExactSizeIterator<Item = (PortId, &Port)> {
        self.ports.iter().enumerate().map(|(at, port)| (PortId::from_index(at), port))
    }

    /// The edges that leave a router and are up, in order.
    pub fn edges_from(&self, router: RouterId) -> impl Iterator<Item = EdgeId> + '_ {
        self.outgoing(router).iter().map(|hop| hop.edge)
    }

    /// The edges that reach a router and are up, in order.
    pub fn edges_to(&self, router: RouterId) -> impl Iterator<Item = EdgeId> + '_ {
        self.incoming(router).iter().map(|hop| hop.edge)
    }

    /// Whether every edge that is up has a way back at the same cost, so that no distance depends on direction.
    pub fn is_symmetric(&self) -> bool {
        self.outgoing.iter().zip(&self.incoming).all(|(outgoing, incoming)| {
            outgoing
                .iter()
                .all(|out| incoming.iter().any(|back| (back.peer, back.cost) == (out.peer, out.cost)))
        })
    }

    /// Whether two edges are one, or leave by the same physical port.
    pub fn share_port(&self, a: EdgeId, b: EdgeId) -> bool {
        a == b || self.edge(a).port.is_some_and(|port| self.edge(b).port == Some(port))
    }

    pub(crate) fn outgoing(&self, router: RouterId) -> &[Hop] {
        &self.outgoing[router.index()]
    }

    pub(crate) fn incoming(&self, router: RouterId) -> &[Hop] {
        &self.incoming[router.index()]
    }
}
