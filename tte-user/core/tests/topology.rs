//! Shortest paths, held against their definition.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::topology::{Direction, Edge, Router, Spf, Topology};
use tte_core::units::{EdgeId, RouterId};

fn network(routers: impl IntoIterator<Item = Router>, edges: &[(u32, u32, u32)]) -> Topology {
    let mut topology = Topology::default();
    for router in routers {
        topology.add_router(router);
    }
    for &(from, to, metric) in edges {
        topology.add_edge(Edge::new(RouterId(from), RouterId(to), metric));
    }
    topology
}

fn random(seed: u64) -> Topology {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let edges: Vec<_> =
        (0..30).map(|_| (rng.random_range(0..9), rng.random_range(0..9), rng.random_range(0..3))).collect();
    let router = |at: u32| Router {
        overloaded: rng.random_bool(0.1),
        pseudonode: rng.random_bool(0.2),
        ..Router::new(at.to_string())
    };
    network((0..9).map(router), &edges)
}

#[test]
fn both_directions_agree_and_shares_conserve_traffic() {
    for topology in (0..100).map(random) {
        for (root, _) in topology.routers() {
            let to = Spf::to(&topology, root);
            for (source, _) in topology.routers().filter(|&(source, _)| source != root) {
                let from = Spf::from(&topology, source);
                assert_eq!(from.distance(root), to.distance(source));
                assert_eq!(from.edges(&topology, root), to.edges(&topology, source));
                let shares = to.shares(&topology, source);
                assert_eq!(shares.len(), to.edges(&topology, source).len());
                let length: f64 =
                    shares.iter().map(|&(edge, share)| share * f64::from(topology.cost(edge))).sum();
                assert!((length - to.distance(source).unwrap_or(0) as f64).abs() < 1e-9);
            }
        }
    }
}

#[test]
fn every_router_is_ordered_after_its_parents() {
    for topology in (0..100).map(random) {
        for direction in [Direction::From, Direction::To] {
            let spf = Spf::avoiding(&topology, RouterId(0), direction, &[]);
            for (at, &router) in spf.order().iter().enumerate() {
                for edge in spf.parents(&topology, router).map(|edge| topology.edge(edge)) {
                    let parent = if direction == Direction::To { edge.to } else { edge.from };
                    assert!(spf.order()[..at].contains(&parent));
                }
            }
        }
    }
}

#[test]
fn paths_avoid_overloaded_routers_and_failed_edges() {
    let routers = [Router::new("a"), Router { overloaded: true, ..Router::new("b") }, Router::new("c")];
    let mut topology = network(routers, &[(0, 1, 1), (1, 2, 1), (0, 2, 5), (0, 2, 7)]);
    let (a, b, c) = (RouterId(0), RouterId(1), RouterId(2));
    assert_eq!([b, c].map(|to| Spf::from(&topology, a).distance(to)), [Some(1), Some(5)]);
    assert_eq!(Spf::avoiding(&topology, a, Direction::From, &[EdgeId(2)]).distance(c), Some(7));
    [2, 3].into_iter().for_each(|edge| topology.set_up(EdgeId(edge), false));
    assert_eq!(Spf::from(&topology, a).distance(c), None);
}

#[test]
fn each_router_across_a_broadcast_network_is_a_next_hop_of_its_own() {
    let routers = ["a", "lan", "b", "c", "d"].map(|id| Router { pseudonode: id == "lan", ..Router::new(id) });
    let topology = network(routers, &[(0, 1, 1), (1, 2, 0), (1, 3, 0), (2, 4, 1), (3, 4, 1), (0, 4, 2)]);
    let split: Vec<_> = Spf::to(&topology, RouterId(4)).split(&topology, RouterId(0)).collect();
    assert_eq!(split, [(EdgeId(0), 2.0 / 3.0), (EdgeId(5), 1.0 / 3.0)]);
}
