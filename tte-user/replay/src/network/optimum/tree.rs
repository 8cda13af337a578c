//! Routing all traffic to one router at the least price.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tte_core::topology::Topology;
use tte_core::units::{EdgeId, RouterId};

/// Prices count in whole steps, so that those which differ only by rounding tie.
const PRICE_STEPS: f64 = 1e12;

/// The load of each port when each router sends its `demands` by the cheapest path, or the shortest of those.
pub(super) fn cheapest(
    topology: &Topology,
    destination: RouterId,
    demands: &[f64],
    prices: &[f64],
) -> Vec<f64> {
    let mut best = vec![(u64::MAX, u64::MAX); demands.len()];
    let mut next_hops = Vec::new();
    best[destination.index()] = (0, 0);
    let mut queue = BinaryHeap::from([Reverse(((0, 0), destination, None::<EdgeId>))]);
    while let Some(Reverse(((price, distance), router, next_hop))) = queue.pop() {
        if (price, distance) > best[router.index()] {
            continue;
        }
        next_hops.extend(next_hop);
        if router != destination && topology.router(router).overloaded {
            continue;
        }
        for id in topology.edges_to(router) {
            let edge = topology.edge(id);
            let toll = edge.port.map_or(0, |port| (prices[port.index()] * PRICE_STEPS).round() as u64);
            let through = (price + toll, distance + u64::from(topology.cost(id)));
            if through < best[edge.from.index()] {
                best[edge.from.index()] = through;
                queue.push(Reverse((through, edge.from, Some(id))));
            }
        }
    }

    let (mut arriving, mut loads) = (demands.to_vec(), vec![0.0; prices.len()]);
    for edge in next_hops.into_iter().rev().map(|id| topology.edge(id)) {
        let rate = arriving[edge.from.index()];
        arriving[edge.to.index()] += rate;
        edge.port.inspect(|port| loads[port.index()] += rate);
    }
    loads
}
