//! Shortest paths with all their equal-cost branches, from one router or to one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use rustc_hash::FxHashMap;

use super::Topology;
use super::graph::Hop;
use crate::units::{EdgeId, RouterId};

/// A sum of metrics.
pub type Distance = u64;

const UNREACHED: Distance = Distance::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the root to every router.
    From,
    /// From every router to the root.
    To,
}

/// The shortest paths between a root and every router. None passes through an overloaded router.
///
/// Methods take the topology that it was computed on, unchanged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spf {
    root: RouterId,
    direction: Direction,
    distances: Vec<Distance>,
    order: Vec<RouterId>,
    /// Sorted.
    avoided: Vec<EdgeId>,
}

impl Spf {
    pub fn from(topology: &Topology, root: RouterId) -> Self {
        Self::avoiding(topology, root, Direction::From, &[])
    }

    pub fn to(topology: &Topology, root: RouterId) -> Self {
        Self::avoiding(topology, root, Direction::To, &[])
    }

    /// The paths as they would be without the `avoided` edges.
    pub fn avoiding(topology: &Topology, root: RouterId, direction: Direction, avoided: &[EdgeId]) -> Self {
        let routers = topology.routers().len();
        let (distances, order) = (vec![UNREACHED; routers], Vec::with_capacity(routers));
        let mut spf = Self { root, direction, distances, order, avoided: avoided.to_vec() };
        spf.avoided.sort_unstable();
        // Edges from a pseudonode are free, so among equals it must come on the right side of its routers.
        let late = |router| topology.router(router).pseudonode == (direction == Direction::To);
        spf.distances[root.index()] = 0;
        let mut queue = BinaryHeap::from([Reverse((0, false, root))]);
        while let Some(Reverse((distance, _, router))) = queue.pop() {
            if distance > spf.distances[router.index()] {
                continue;
            }
            spf.order.push(router);
            if !spf.relays(topology, router) {
                continue;
            }
            for hop in spf.outward(topology, router) {
                let through = distance + Distance::from(hop.cost);
                if through < spf.distances[hop.peer.index()] && spf.allows(hop.edge) {
                    spf.distances[hop.peer.index()] = through;
                    queue.push(Reverse((through, late(hop.peer), hop.peer)));
                }
            }
        }
        spf
    }

    /// The length of the shortest path between the root and `router`, if there is one.
    pub fn distance(&self, router: RouterId) -> Option<Distance> {
        Some(self.distances[router.index()]).filter(|&distance| distance != UNREACHED)
    }

    /// The routers reached, the root first, and each after all that lie between it and the root.
    pub fn order(&self) -> &[RouterId] {
        &self.order
    }

    /// The edges that join `router` to the routers one step nearer the root on its shortest paths: its next
    /// hops for [`Direction::To`], and the last edges of the paths to it for [`Direction::From`].
    pub fn parents<'a>(
        &'a self,
        topology: &'a Topology,
        router: RouterId,
    ) -> impl Iterator<Item = EdgeId> + 'a {
        self.parent_hops(topology, router).map(|hop| hop.edge)
    }

    /// The edges that lie on any shortest path between the root and `router`, in order.
    pub fn edges(&self, topology: &Topology, router: RouterId) -> Vec<EdgeId> {
        let (mut edges, mut open) = (Vec::new(), vec![router]);
        let mut seen = vec![false; self.distances.len()];
        while let Some(router) = open.pop() {
            for hop in self.parent_hops(topology, router) {
                edges.push(hop.edge);
                if !std::mem::replace(&mut seen[hop.peer.index()], true) {
                    open.push(hop.peer);
                }
            }
        }
        edges.sort_unstable();
        edges
    }

    /// How `router` divides its traffic to the root: equally among its next hops, of which an edge to a
    /// pseudonode may stand for several. For [`Direction::To`].
    pub fn split<'a>(
        &'a self,
        topology: &'a Topology,
        router: RouterId,
    ) -> impl Iterator<Item = (EdgeId, f64)> + 'a {
        let weight = move |hop: &Hop| match topology.router(hop.peer).pseudonode {
            true => self.parent_hops(topology, hop.peer).count().max(1),
            false => 1,
        };
        let all: usize = self.parent_hops(topology, router).map(weight).sum();
        self.parent_hops(topology, router).map(move |hop| (hop.edge, weight(hop) as f64 / all as f64))
    }

    /// The share of the traffic from `source` to the root that each edge carries, when every router splits
    /// equally. An edge comes after those that feed it. For [`Direction::To`].
    pub fn shares(&self, topology: &Topology, source: RouterId) -> Vec<(EdgeId, f64)> {
        let rank = |at: RouterId| (self.distances[at.index()], topology.router(at).pseudonode, at);
        let (mut shares, mut arriving) = (Vec::new(), BTreeMap::from([(rank(source), 1.0)]));
        while let Some(((.., router), share)) = arriving.pop_last() {
            for (edge, part) in self.split(topology, router) {
                shares.push((edge, share * part));
                *arriving.entry(rank(topology.edge(edge).to)).or_default() += share * part;
            }
        }
        shares
    }

    /// The same for the root's traffic to `targets`, which are equally near. It goes no farther than the first router that
    /// `takes` it. For [`Direction::From`].
    pub fn shares_towards(
        &self,
        topology: &Topology,
        targets: &[RouterId],
        takes: impl Fn(RouterId) -> bool,
    ) -> Vec<(EdgeId, f64)> {
        let mut next_hops: FxHashMap<RouterId, Vec<EdgeId>> =
            targets.iter().map(|&it| (it, Vec::new())).collect();
        let mut open: Vec<_> = next_hops.keys().copied().collect();
        while let Some(router) = open.pop() {
            for hop in self.parent_hops(topology, router) {
                open.extend((!next_hops.contains_key(&hop.peer)).then_some(hop.peer));
                next_hops.entry(hop.peer).or_default().push(hop.edge);
            }
        }
        let weight = |edge: EdgeId| match topology.edge(edge).to {
            to if topology.router(to).pseudonode => next_hops[&to].len().max(1),
            _ => 1,
        };
        let rank = |at: RouterId| (self.distances[at.index()], !topology.router(at).pseudonode, at);
        let (mut shares, mut arriving) = (Vec::new(), BTreeMap::from([(rank(self.root), 1.0)]));
        while let Some(((.., router), share)) = arriving.pop_first() {
            let edges = next_hops.get(&router).filter(|_| !takes(router)).map_or(&[][..], Vec::as_slice);
            let all: usize = edges.iter().copied().map(weight).sum();
            for &edge in edges {
                let part = share * weight(edge) as f64 / all as f64;
                shares.push((edge, part));
                *arriving.entry(rank(topology.edge(edge).to)).or_default() += part;
            }
        }
        shares
    }

    pub(crate) fn parent_hops<'a>(
        &'a self,
        topology: &'a Topology,
        router: RouterId,
    ) -> impl Iterator<Item = &'a Hop> {
        let inward = match self.direction {
            Direction::From => topology.incoming(router),
            Direction::To => topology.outgoing(router),
        };
        let distance = self.distances[router.index()];
        inward.iter().filter(move |hop| {
            self.distance(hop.peer).is_some_and(|nearer| nearer + Distance::from(hop.cost) == distance)
                && self.relays(topology, hop.peer)
                && self.allows(hop.edge)
        })
    }

    fn outward<'a>(&self, topology: &'a Topology, router: RouterId) -> &'a [Hop] {
        match self.direction {
            Direction::From => topology.outgoing(router),
            Direction::To => topology.incoming(router),
        }
    }

    fn relays(&self, topology: &Topology, router: RouterId) -> bool {
        router == self.root || !topology.router(router).overloaded
    }

    fn allows(&self, edge: EdgeId) -> bool {
        self.avoided.binary_search(&edge).is_err()
    }
}
