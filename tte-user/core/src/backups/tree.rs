//! The shortest paths from a neighbour that do not come back through this router.
//!
//! One tree a neighbour answers every question. Routing takes the neighbour whose link and path are the shortest
//! together, and the post-convergence path of RFC 9855 is the same choice without the protected port.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::topology::{Distance, Topology};
use crate::units::{EdgeId, RouterId};

/// The end of the path to a router.
#[derive(Clone, Copy, Debug)]
struct Step {
    distance: Distance,
    /// The routers that it has left.
    hops: u32,
    edge: EdgeId,
    /// The root is before itself.
    before: RouterId,
}

const UNREACHED: Distance = Distance::MAX;

#[derive(Debug)]
pub(super) struct Tree {
    pub root: RouterId,
    /// The distance to this router.
    pub back: Option<Distance>,
    /// Whether the root takes traffic for others.
    relays: bool,
    steps: Vec<Step>,
    /// For each router, the last argument of [`Tree::first_at`] and its result.
    answers: Vec<Cell<(Distance, RouterId)>>,
}

impl Tree {
    /// One shortest path from `root` to each router. No path passes through `source`.
    pub fn new(topology: &Topology, root: RouterId, source: RouterId) -> Self {
        let routers = topology.routers().len();
        let mut steps = vec![Step { distance: UNREACHED, hops: 0, edge: EdgeId(0), before: root }; routers];
        steps[root.index()].distance = 0;
        let mut queue = BinaryHeap::from([Reverse((0, root))]);
        while let Some(Reverse((reached, before))) = queue.pop() {
            let relays = before == root || (before != source && !topology.router(before).overloaded);
            if reached > steps[before.index()].distance || !relays {
                continue;
            }
            let hops = steps[before.index()].hops + u32::from(!topology.router(before).pseudonode);
            for hop in topology.outgoing(before) {
                let distance = reached + Distance::from(hop.cost);
                if distance < steps[hop.peer.index()].distance {
                    steps[hop.peer.index()] = Step { distance, hops, edge: hop.edge, before };
                    queue.push(Reverse((distance, hop.peer)));
                }
            }
        }
        Self {
            root,
            back: Some(steps[source.index()].distance).filter(|&distance| distance != UNREACHED),
            relays: !topology.router(root).overloaded,
            steps,
            answers: vec![Cell::new((0, root)); routers],
        }
    }

    /// How far a packet that is handed to the root has to go to `router`.
    pub fn distance(&self, router: RouterId) -> Option<Distance> {
        let distance = self.steps[router.index()].distance;
        (distance != UNREACHED && (self.relays || router == self.root)).then_some(distance)
    }

    /// The hops from the root to a `router` that it reaches.
    pub fn hops(&self, router: RouterId) -> u32 {
        self.steps[router.index()].hops
    }

    /// The routers on the path to `router`, from there back to the root.
    pub fn back_from(&self, router: RouterId) -> impl Iterator<Item = RouterId> + '_ {
        std::iter::successors(Some(router), |&it| (it != self.root).then(|| self.steps[it.index()].before))
    }

    /// The first router on the path to `router` that is `distance` or more along it. Routers that lie behind one
    /// another mostly ask the same, so the walk stops at one that has asked before.
    pub fn first_at(&self, router: RouterId, distance: Distance) -> Option<RouterId> {
        let mut first = None;
        for on_path in self.back_from(router).take_while(|it| self.steps[it.index()].distance >= distance) {
            let (asked, answer) = self.answers[on_path.index()].get();
            first = Some(if asked == distance { answer } else { on_path });
            if asked == distance {
                break;
            }
        }
        self.answers[router.index()].set((distance, first?));
        first
    }

    /// The edges of the path to `router`, in order.
    pub fn path(&self, router: RouterId) -> Vec<EdgeId> {
        let beyond_root = self.back_from(router).take_while(|&it| it != self.root);
        let mut edges: Vec<_> = beyond_root.map(|it| self.steps[it.index()].edge).collect();
        edges.reverse();
        edges
    }
}
