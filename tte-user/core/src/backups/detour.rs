//! The post-convergence paths of RFC 9855: one shortest path to each router, without some of the source's edges.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::topology::{Distance, Spf, Topology};
use crate::units::{EdgeId, RouterId};

/// The end of the path to a router.
#[derive(Clone, Copy, Debug)]
struct Step {
    distance: Distance,
    edge: EdgeId,
    /// The source, and a router that is not reached, have none.
    before: Option<RouterId>,
}

const UNREACHED: Step = Step { distance: Distance::MAX, edge: EdgeId(0), before: None };

#[derive(Clone, Debug)]
pub(super) struct Tree {
    steps: Vec<Step>,
}

impl Tree {
    /// One of the shortest paths of `spf` to each router.
    pub fn new(topology: &Topology, spf: &Spf) -> Self {
        let mut steps = vec![UNREACHED; topology.routers().len()];
        steps[spf.root().index()].distance = 0;
        for &router in spf.order() {
            if let Some((hop, distance)) = spf.parent_hops(topology, router).next().zip(spf.distance(router))
            {
                steps[router.index()] = Step { distance, edge: hop.edge, before: Some(hop.peer) };
            }
        }
        Self { steps }
    }

    /// The tree without the `avoided` edges. Only the routers behind them are searched for again, so the detours
    /// round all links of a router together cost about one search.
    pub fn without(&self, topology: &Topology, spf: &Spf, avoided: &[EdgeId]) -> Self {
        let relays = |router| router == spf.root() || !topology.router(router).overloaded;
        let mut steps = self.steps.clone();
        let mut cut_off = Vec::with_capacity(steps.len());
        for &router in spf.order() {
            let Step { edge, before: Some(before), .. } = steps[router.index()] else { continue };
            if steps[before.index()].distance == UNREACHED.distance || avoided.contains(&edge) {
                steps[router.index()] = UNREACHED;
                cut_off.push(router);
            }
        }
        let mut frontier = Vec::new();
        for &router in &cut_off {
            for hop in topology.incoming(router) {
                let distance = steps[hop.peer.index()].distance;
                if distance != UNREACHED.distance && relays(hop.peer) && !avoided.contains(&hop.edge) {
                    let distance = distance + Distance::from(hop.cost);
                    frontier.push((router, Step { distance, edge: hop.edge, before: Some(hop.peer) }));
                }
            }
        }
        let mut search = Search { steps, queue: BinaryHeap::new() };
        frontier.into_iter().for_each(|(router, step)| search.offer(router, step));
        while let Some(Reverse((distance, router))) = search.queue.pop() {
            if distance == search.steps[router.index()].distance && relays(router) {
                for hop in topology.outgoing(router) {
                    let distance = distance + Distance::from(hop.cost);
                    search.offer(hop.peer, Step { distance, edge: hop.edge, before: Some(router) });
                }
            }
        }
        Self { steps: search.steps }
    }

    pub fn distance(&self, router: RouterId) -> Option<Distance> {
        Some(self.steps[router.index()].distance).filter(|&distance| distance != UNREACHED.distance)
    }

    /// The routers on the path to `router`, from there back to the source, each with its distance.
    pub fn back_from(&self, router: RouterId) -> impl Iterator<Item = (RouterId, Distance)> + '_ {
        std::iter::successors(Some(router), |router| self.steps[router.index()].before)
            .map(|router| (router, self.steps[router.index()].distance))
    }

    /// The edges of the path to `router`, in order.
    pub fn path(&self, router: RouterId) -> Vec<EdgeId> {
        let steps = self.back_from(router).map(|(router, _)| self.steps[router.index()]);
        let mut edges: Vec<_> = steps.filter(|step| step.before.is_some()).map(|step| step.edge).collect();
        edges.reverse();
        edges
    }
}

struct Search {
    steps: Vec<Step>,
    queue: BinaryHeap<Reverse<(Distance, RouterId)>>,
}

impl Search {
    fn offer(&mut self, router: RouterId, step: Step) {
        if step.distance < self.steps[router.index()].distance {
            self.steps[router.index()] = step;
            self.queue.push(Reverse((step.distance, router)));
        }
    }
}
