//! Promise 3: no packet loops, whichever flows each router diverts, and onto whichever of their backups.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::backups::{BackupTable, IgpBackups, Kind, Options, Rule};
use tte_core::control::Need;
use tte_core::residual::Prices;
use tte_core::topology::{PrefixSid, Reach, Router, Sid};
use tte_core::units::{Rate, RouterId};

use crate::forwarding::{Fault, Forwarding};
use crate::network::{Network, Segments, router, stub};

const NETWORKS: u64 = 40;
const MULTI_HOMED: u32 = 100;
const ANYCAST: u32 = 101;

fn random_router(number: u32, segments: Segments, rng: &mut ChaCha8Rng) -> Router {
    let mut router = Router { overloaded: rng.random_bool(0.05), ..router(number, segments) };
    if let Some(sid) = &mut router.prefixes[0].sid {
        sid.no_php = rng.random_bool(0.3);
        sid.explicit_null = sid.no_php && rng.random_bool(0.3);
        router.srgb[0].first += if rng.random_bool(0.3) { 500 } else { 0 };
    }
    let anycast = PrefixSid { sid: Sid::Index(ANYCAST), node: false, no_php: false, explicit_null: false };
    for (shared, sid) in [(MULTI_HOMED, None), (ANYCAST, (segments == Segments::Mpls).then_some(anycast))] {
        if rng.random_bool(0.25) {
            router.prefixes.push(Reach { prefix: stub(shared), metric: rng.random_range(0..4), sid });
        }
    }
    router
}

/// A ring with chords, uneven metrics, parallel links, shared ports, and links that lack segments.
fn random_network(segments: Segments, rng: &mut ChaCha8Rng) -> (Network, u32) {
    let routers = rng.random_range(3..13);
    let mut network = Network::new((0..routers).map(|number| random_router(number, segments, rng)), segments);
    for link in 0..routers + rng.random_range(0..routers / 2 + 1) {
        let a = link % routers;
        let b = (a + if link < routers { 1 } else { rng.random_range(1..routers) }) % routers;
        let metric = rng.random_range(1..4);
        let back = if rng.random_bool(0.2) { rng.random_range(1..6) } else { metric };
        network.segments = if rng.random_bool(0.15) { Segments::None } else { segments };
        network.link([a, b], [metric, back], rng.random_bool(0.1));
    }
    if rng.random_bool(0.3) {
        network.broadcast(&[0, routers / 2, routers - 1], rng.random_range(1..5));
    }
    (network, routers)
}

/// With tunnels by residual bandwidth at random prices.
fn table(network: &Network, router: RouterId, options: Options, rng: &mut ChaCha8Rng) -> BackupTable {
    let mut backups = IgpBackups::new(&network.topology, router);
    let surroundings = network.surroundings(router, options);
    backups.table(&surroundings);
    let prices: Vec<f64> = network.topology.ports().map(|_| rng.random()).collect();
    let prices =
        Prices::new(&network.topology, Need { rate: Rate::from_mbps(1) }, |port, _| prices[port.index()]);
    surroundings.protected.iter().for_each(|link| _ = backups.reprice(link.ifindex, &prices, &[]));
    backups.table(&surroundings)
}

/// The kinds of the backups that packets took, or the first fault.
fn forward(seed: u64, segments: Segments, rule: Rule) -> Result<Vec<Kind>, Fault> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let (network, routers) = random_network(segments, &mut rng);
    let options = Options { rule, ..Options::default() };
    let tables = (0..routers).map(|router| table(&network, RouterId(router), options, &mut rng));
    let mut forwarding = Forwarding::new(&network, tables.collect());
    forwarding.deliver_all()?;
    Ok(forwarding.paths_taken().map(|path| path.kind).collect())
}

fn assert_all_delivered(segments: Segments, expected: &[Kind]) {
    let taken =
        |seed| forward(seed, segments, Rule::Downstream).unwrap_or_else(|fault| panic!("{seed}: {fault:?}"));
    let taken: Vec<_> = (0..NETWORKS).flat_map(taken).collect();
    assert!(expected.iter().all(|kind| taken.contains(kind)), "not every kind of backup was tried");
}

#[test]
fn no_plain_packet_loops() {
    assert_all_delivered(Segments::None, &[Kind::Neighbour]);
}

#[test]
fn no_labelled_packet_loops_or_meets_a_router_that_misreads_it() {
    assert_all_delivered(Segments::Mpls, &[Kind::Neighbour, Kind::RemoteLfa, Kind::TiLfa, Kind::Residual]);
}

#[test]
fn no_srv6_packet_loops() {
    assert_all_delivered(Segments::Srv6, &[Kind::Neighbour, Kind::RemoteLfa, Kind::TiLfa, Kind::Residual]);
}

#[test]
fn plain_loop_free_alternates_do_loop_when_every_router_diverts() {
    assert!((0..NETWORKS).any(|seed| forward(seed, Segments::None, Rule::LoopFree) == Err(Fault::Loop)));
}
