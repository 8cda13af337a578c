//! Backups by residual bandwidth.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::control::Need;
use tte_core::residual::{MAX_OFFERS, Offers, Prices, Tunnel};
use tte_core::topology::{Edge, Router, Routing, Topology};
use tte_core::units::{EdgeId, Rate, RouterId};

const ROUTERS: u32 = 7;

fn random(rng: &mut impl Rng) -> Routing {
    let mut topology = Topology::default();
    for at in 0..ROUTERS {
        topology.add_router(Router { overloaded: rng.random_bool(0.1), ..Router::new(at.to_string()) });
    }
    for _ in 0..14 {
        let from = rng.random_range(0..ROUTERS);
        let [a, b] = [from, (from + rng.random_range(1..ROUTERS)) % ROUTERS].map(RouterId);
        let metric = rng.random_range(1..4);
        topology.connect(a, b, metric, Rate::ZERO);
        let shared = topology.edges_from(b).next().filter(|_| rng.random_bool(0.2));
        match shared.map(|edge| topology.edge(edge).port) {
            Some(port) => topology.add_edge(Edge { port, ..Edge::new(b, a, metric) }),
            None => topology.connect(b, a, metric, Rate::ZERO),
        };
    }
    Routing::new(topology)
}

fn draw_prices(routing: &Routing, rng: &mut impl Rng) -> (Vec<f64>, Prices) {
    let each: Vec<f64> = routing.topology().ports().map(|_| rng.random()).collect();
    let prices = Prices::new(routing.topology(), Need { rate: Rate::ZERO }, |port, _| each[port.index()]);
    (each, prices)
}

/// Every tunnel that begins with `edges`, visits no router twice and has at most `max_hops`.
fn all_tunnels(topology: &Topology, source: RouterId, edges: &[EdgeId], max_hops: usize) -> Vec<Tunnel> {
    let visited: Vec<_> =
        [source].into_iter().chain(edges.iter().map(|&edge| topology.edge(edge).to)).collect();
    let next =
        topology.edges_from(visited[edges.len()]).filter(|&edge| !visited.contains(&topology.edge(edge).to));
    let longer = next.take_while(|_| edges.len() < max_hops);
    let longer = longer.flat_map(|edge| all_tunnels(topology, source, &[edges, &[edge]].concat(), max_hops));
    longer.chain(Tunnel::new(edges)).collect()
}

#[test]
fn the_offer_is_the_cheapest_of_all_safe_tunnels_within_the_limit_on_hops() {
    let mut offered = 0;
    for seed in 0..150 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (routing, max_hops) = (random(&mut rng), [None, Some(1), Some(2), Some(3)][seed as usize % 4]);
        let (topology, protected) = (routing.topology(), EdgeId(0));
        let (each, prices) = draw_prices(&routing, &mut rng);
        let mut offers = Offers::new(&routing, protected, max_hops);
        offers.refresh(&routing, prices, |_, _| false);

        let source = topology.edge(protected).from;
        let all = all_tunnels(topology, source, &[], max_hops.unwrap_or(ROUTERS) as usize);
        for destination in offers.destinations() {
            let price = |tunnel: &Tunnel| -> f64 {
                let ports =
                    [tunnel.ports(topology), routing.ports(tunnel.end(topology), destination)].concat();
                ports
                    .iter()
                    .map(|used| used.share.as_f64() * (each[used.port.index()] + tte_core::residual::HOP))
                    .sum()
            };
            let safe: Vec<_> = all.iter().filter(|it| it.is_safe(&routing, protected, destination)).collect();
            assert_eq!(offers.tunnels(destination).is_empty(), safe.is_empty(), "seed {seed}");
            for tunnel in offers.tunnels(destination) {
                let distance = |router| routing.to(destination).distance(router).unwrap();
                assert!(distance(tunnel.end(topology)) < distance(source));
                assert!(
                    tunnel
                        .edges()
                        .iter()
                        .all(|&edge| topology.edge(edge).port != topology.edge(protected).port)
                );
                assert!(safe.contains(&tunnel), "seed {seed}");
                assert!(safe.iter().all(|other| price(tunnel) < price(other) + 1e-3), "seed {seed}");
                offered += 1;
            }
        }
    }
    assert!(offered > 100);
}

#[test]
fn tunnels_stay_while_in_use_up_to_a_limit_and_go_when_an_edge_fails() {
    let mut most = 0;
    for seed in 0..20 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let routing = random(&mut rng);
        let mut offers = Offers::new(&routing, EdgeId(0), None);
        let Some(destination) = offers.destinations().next() else { continue };
        for _ in 0..200 {
            let before = offers.tunnels(destination).to_vec();
            let (_, prices) = draw_prices(&routing, &mut rng);
            offers.refresh(&routing, prices.clone(), |_, _| true);
            assert!(offers.tunnels(destination).starts_with(&before));
            assert_eq!(offers.refresh(&routing, prices, |_, _| false), []);
        }
        most = most.max(offers.tunnels(destination).len());

        let Some(failed) = offers.tunnels(destination).first().map(|tunnel| tunnel.edges()[0]) else {
            continue;
        };
        let mut topology = routing.topology().clone();
        topology.set_up(failed, false);
        offers.reroute(&Routing::new(topology));
        assert!(offers.tunnels(destination).iter().all(|tunnel| !tunnel.edges().contains(&failed)));
    }
    assert_eq!(most, MAX_OFFERS);
}

#[test]
fn a_tunnel_within_the_bound_on_detours_is_offered_whenever_there_is_one() {
    let (mut offered, mut refused) = (0, 0);
    for seed in 0..150 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (routing, protected, bound) = (random(&mut rng), EdgeId(0), seed as u32 % 3);
        let mut offers = Offers::new(&routing, protected, Some(ROUTERS));
        offers.limit_detours(&routing, bound);
        offers.refresh(&routing, draw_prices(&routing, &mut rng).1, |_, _| false);
        let all =
            all_tunnels(routing.topology(), routing.topology().edge(protected).from, &[], ROUTERS as usize);
        for destination in offers.destinations() {
            let is_short =
                |it: &Tunnel| it.added_hops(&routing, protected, destination) < f64::from(bound) + 1e-6;
            let exists = all.iter().any(|it| it.is_safe(&routing, protected, destination) && is_short(it));
            assert!(offers.tunnels(destination).iter().all(is_short), "seed {seed}");
            assert_eq!(!offers.tunnels(destination).is_empty(), exists, "seed {seed}");
            *if exists { &mut offered } else { &mut refused } += 1;
        }
    }
    assert!(offered > 20 && refused > 20, "{offered} and {refused}");
}
