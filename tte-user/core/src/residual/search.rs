//! The cheapest tunnels round one link at one set of prices.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::tunnel::may_end;
use crate::topology::Routing;
use crate::units::{EdgeId, RouterId};

/// The price of a hop through a port that has room. Four are as dear as a port at `high`, so a short way wins
/// unless one of its ports is filling up.
pub const HOP: f64 = 0.005;
/// The cost of a hop beyond the tunnel's end. It is less, so that a tunnel is no longer than it need be.
const ONWARD_HOP: f64 = HOP * 0.99;

/// The end of a path from this router.
#[derive(Clone, Copy, Debug)]
struct Step {
    router: RouterId,
    price: f64,
    hops: u32,
    /// The step before, and the edge from it.
    previous: Option<(usize, EdgeId)>,
}

/// One search, which serves every destination.
pub(super) struct Search<'a> {
    routing: &'a Routing,
    protected: EdgeId,
    prices: &'a [f64],
    limited: bool,
    steps: Vec<Step>,
    /// The last step of the cheapest path to each router.
    cheapest: Vec<Option<usize>>,
    /// The price of normal forwarding from each router, and the destination that it holds for.
    onward: Vec<Option<(RouterId, f64)>>,
}

impl<'a> Search<'a> {
    /// `prices` holds one price for each port.
    pub fn new(routing: &'a Routing, protected: EdgeId, prices: &'a [f64], max_hops: Option<u32>) -> Self {
        let routers = routing.topology().routers().len();
        let mut search = Self {
            routing,
            protected,
            prices,
            limited: max_hops.is_some(),
            steps: Vec::with_capacity(2 * routers),
            cheapest: vec![None; routers],
            onward: vec![None; routers],
        };
        search.explore(max_hops.unwrap_or(u32::MAX));
        search
    }

    /// Dijkstra's search. Under a limit on hops it also follows a dearer path that has used fewer of them.
    fn explore(&mut self, max_hops: u32) {
        let topology = self.routing.topology();
        let source = topology.edge(self.protected).from;
        let mut fewest_hops = vec![u32::MAX; self.cheapest.len()];
        self.steps.push(Step { router: source, price: 0.0, hops: 0, previous: None });
        // Prices are not negative, so their bits sort as they do.
        let mut queue = BinaryHeap::from([Reverse((0, 0))]);
        while let Some(Reverse((_, at))) = queue.pop() {
            let step = self.steps[at];
            if step.hops >= fewest_hops[step.router.index()] {
                continue;
            }
            fewest_hops[step.router.index()] = if self.limited { step.hops } else { 0 };
            self.cheapest[step.router.index()].get_or_insert(at);
            if step.router != source && topology.router(step.router).overloaded {
                continue;
            }
            let hops = step.hops + u32::from(!topology.router(step.router).pseudonode);
            for edge in topology.edges_from(step.router) {
                let router = topology.edge(edge).to;
                let useful = hops <= max_hops && hops < fewest_hops[router.index()];
                if useful && !topology.edge(edge).costed_out && !topology.share_port(edge, self.protected) {
                    let price = step.price + self.price(edge, HOP);
                    queue.push(Reverse((price.to_bits(), self.steps.len())));
                    self.steps.push(Step { router, price, hops, previous: Some((at, edge)) });
                }
            }
        }
    }

    /// The edges of the tunnel that takes traffic to `destination` most cheaply. Empty if there is none.
    pub fn tunnel(&mut self, destination: RouterId) -> Vec<EdgeId> {
        // No way is cheaper than the cheapest to the destination itself, so all that remains is where to leave it.
        let ends: Vec<usize> = match self.limited {
            false => {
                std::iter::successors(self.cheapest[destination.index()], |&at| self.before(at)).collect()
            }
            true => self.cheapest.iter().flatten().copied().collect(),
        };
        let priced = ends.into_iter().filter_map(|at| {
            let Step { router, price, .. } = self.steps[at];
            may_end(self.routing, self.protected, router, destination)
                .then(|| (at, price + self.onward(router, destination)))
        });
        let end = priced.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(at, _)| at);
        let steps = std::iter::successors(end, |&at| self.before(at));
        let mut edges: Vec<_> = steps.filter_map(|at| Some(self.steps[at].previous?.1)).collect();
        edges.reverse();
        edges
    }

    fn before(&self, step: usize) -> Option<usize> {
        self.steps[step].previous.map(|(before, _)| before)
    }

    fn price(&self, edge: EdgeId, hop: f64) -> f64 {
        self.routing.topology().edge(edge).port.map_or(0.0, |port| self.prices[port.index()]) + hop
    }

    /// The mean price of normal forwarding from `router`.
    fn onward(&mut self, router: RouterId, destination: RouterId) -> f64 {
        let (topology, spf) = (self.routing.topology(), self.routing.to(destination));
        let known = |onward: &[Option<(RouterId, f64)>], router: RouterId| {
            onward[router.index()].filter(|&(to, _)| to == destination).map(|(_, price)| price)
        };
        // Not recursive, since a path is as long as the peers make it.
        let (mut open, mut current) = (Vec::new(), router);
        loop {
            let sum = spf.split(topology, current).try_fold(0.0, |sum, (edge, share)| {
                let next = topology.edge(edge).to;
                Ok(sum + share * (self.price(edge, ONWARD_HOP) + known(&self.onward, next).ok_or(next)?))
            });
            match sum {
                Err(next) => open.push(std::mem::replace(&mut current, next)),
                Ok(price) => {
                    self.onward[current.index()] = Some((destination, price));
                    let Some(waiting) = open.pop() else { return price };
                    current = waiting;
                }
            }
        }
    }
}
