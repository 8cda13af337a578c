//! Where a map draws each router.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use tte_core::topology::Topology;
use tte_core::units::RouterId;

use crate::network::Graph;

pub type Point = [f64; 2];

const ROUNDS: usize = 60;

/// For each router, to the east and to the north: as the file says if it places most routers apart, else by the links.
pub fn positions(graph: &Graph) -> Vec<Point> {
    let topology = graph.topology();
    let mut distinct: Vec<_> = graph.places.iter().flatten().map(|place| place.map(f64::to_bits)).collect();
    distinct.sort_unstable();
    distinct.dedup();
    if 2 * distinct.len() > topology.routers().len() { as_placed(graph) } else { by_hops(topology) }
}

fn neighbours(topology: &Topology, router: RouterId) -> impl Iterator<Item = usize> {
    let next = topology.edges_from(router).map(|edge| topology.edge(edge).to);
    next.chain(topology.edges_to(router).map(|edge| topology.edge(edge).from)).map(RouterId::index)
}

fn mean(points: impl Iterator<Item = Point>) -> Option<Point> {
    let (sum, count) =
        points.fold(([0.0; 2], 0.0), |([x, y], count), point| ([x + point[0], y + point[1]], count + 1.0));
    (count > 0.0).then(|| sum.map(|sum| sum / count))
}

/// A router without a place goes among its neighbours.
fn as_placed(graph: &Graph) -> Vec<Point> {
    let centre = mean(graph.places.iter().flatten().copied()).unwrap_or_default();
    let mut points: Vec<_> = graph.places.iter().map(|place| place.unwrap_or(centre)).collect();
    for _ in 0..ROUNDS {
        for (router, _) in
            graph.topology().routers().filter(|(router, _)| graph.places[router.index()].is_none())
        {
            let around = neighbours(graph.topology(), router).map(|other| points[other]);
            points[router.index()] = mean(around).unwrap_or(centre);
        }
    }
    // A degree of longitude is shorter away from the equator.
    let is_geographic = points.iter().all(|[east, north]| east.abs() <= 180.0 && north.abs() <= 80.0);
    let width = if is_geographic { centre[1].to_radians().cos() } else { 1.0 };
    points.into_iter().map(|[east, north]| [east * width, north]).collect()
}

/// Distances on the map come close to those in hops (stress majorisation: Gansner, Koren and North, 2004).
fn by_hops(topology: &Topology) -> Vec<Point> {
    let count = topology.routers().len();
    let hops: Vec<_> = topology.routers().map(|(router, _)| hops_from(topology, router)).collect();
    // It starts from the distances to two routers that are far apart, with a small turn so that no two coincide.
    let furthest = |from: &dyn Fn(usize) -> f64| {
        (0..count).max_by(|&a, &b| from(a).total_cmp(&from(b))).unwrap_or_default()
    };
    let first = furthest(&|at| hops[0][at]);
    let second = furthest(&|at| hops[first][at]);
    let third = furthest(&|at| hops[first][at].min(hops[second][at]));
    let start = |at: usize| {
        let (sin, cos) = (TAU * at as f64 / count as f64).sin_cos();
        [(hops[first][at] - hops[second][at]) / 2.0 + cos / 10.0, hops[third][at] + sin / 10.0]
    };
    let mut points: Vec<Point> = (0..count).map(start).collect();
    for at in (0..count).cycle().take(ROUNDS * count) {
        let (mut sum, mut weights) = ([0.0; 2], 0.0);
        for (other, &wanted) in points.iter().zip(&hops[at]).filter(|(_, wanted)| **wanted > 0.0) {
            let apart = [points[at][0] - other[0], points[at][1] - other[1]];
            let (stretch, weight) =
                (wanted / (apart[0].powi(2) + apart[1].powi(2)).sqrt().max(1e-9), wanted.powi(-2));
            sum = [0, 1].map(|axis| sum[axis] + weight * (other[axis] + apart[axis] * stretch));
            weights += weight;
        }
        points[at] = sum.map(|sum| sum / weights);
    }
    points
}

/// A router that cannot be reached is a little further than any that can.
fn hops_from(topology: &Topology, router: RouterId) -> Vec<f64> {
    let (mut hops, mut queue) =
        (vec![None; topology.routers().len()], VecDeque::from([(router.index(), 0.0)]));
    let mut furthest = 0.0;
    while let Some((at, distance)) = queue.pop_front() {
        if hops[at].is_none() {
            (hops[at], furthest) = (Some(distance), distance);
            queue.extend(neighbours(topology, RouterId::from_index(at)).map(|next| (next, distance + 1.0)));
        }
    }
    hops.into_iter().map(|hops| hops.unwrap_or(furthest + 2.0)).collect()
}
