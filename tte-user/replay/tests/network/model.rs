//! Small networks whose figures can be worked out by hand.

use std::time::Duration;

use tte_core::topology::{Edge, Port, Router, Topology};
use tte_core::units::Rate;
use tte_replay::input::{InputFile, Notes, Progress};
use tte_replay::network::{Graph, Network, Options};
use tte_replay::{Outcome, Overrides, Run, Scenario};

use crate::{open, optimum, repetita, with_tte, without_tte};

/// The bytes of one Mbit/s in one second.
const MEGABIT: f64 = 125_000.0;
const SECONDS: f64 = 100.0;

fn lasting(failures: &[&str]) -> Options {
    let failures = failures.iter().map(|&text| text.into()).collect();
    Options { step: Some(Duration::from_secs_f64(SECONDS)), failures, ..Options::default() }
}

fn demands(rows: &str) -> String {
    format!("time,source,destination,bps\n{rows}")
}

/// Mean overload in Mbit/s.
fn mbps(bytes: f64) -> f64 {
    (bytes / MEGABIT / SECONDS * 100.0).round() / 100.0
}

fn peak(outcome: &Outcome, link: &str) -> f64 {
    outcome.ports.iter().find(|port| port.link == link).unwrap().peak_utilisation
}

fn triangle() -> String {
    repetita(3, &[(0, 1, 1, 100), (0, 2, 1, 100), (2, 1, 1, 100)])
}

#[test]
fn traffic_splits_equally_at_each_hop_and_is_not_thinned() {
    let links = [(0, 1), (0, 2), (1, 3), (1, 4), (2, 4), (3, 5), (4, 5)].map(|(a, b)| (a, b, 1, 100));
    let outcome =
        without_tte(&open(&repetita(6, &links), &demands("0,n0,n5,400Mbit"), lasting(&[])).unwrap());
    assert_eq!(["n0 -> n1", "n1 -> n3", "n4 -> n5"].map(|link| peak(&outcome, link)), [2.0, 1.0, 3.0]);
    assert_eq!(mbps(outcome.overload_bytes), 500.0);
}

#[test]
fn a_surge_is_relieved_within_a_second_through_a_neighbour_that_is_no_closer() {
    let network = open(&triangle(), &demands("0,n0,n1,140Mbit"), lasting(&[])).unwrap();
    assert_eq!(mbps(without_tte(&network).overload_bytes), 40.0);
    assert!((0.3..0.4).contains(&mbps(with_tte(&network).overload_bytes)));
    assert_eq!(optimum(&network), 0.0);
}

#[test]
fn a_link_and_its_backup_both_offered_92_percent_lose_nothing() {
    let network = open(&triangle(), &demands("0,n0,n1,92Mbit\n0,n2,n1,92Mbit"), lasting(&[])).unwrap();
    let outcome = with_tte(&network);
    assert_eq!((outcome.overload_bytes, outcome.moves), (0.0, 0));
}

#[test]
fn diverted_traffic_makes_a_router_downstream_divert_its_own() {
    // The only way round n0 -> n1 is n2 -> n1, and n0 hears of no room on the far side of it.
    let graph =
        repetita(4, &[(0, 1, 1, 100), (0, 2, 1, 400), (2, 1, 1, 100), (2, 3, 1, 100), (3, 1, 1, 100)]);
    let network = open(&graph, &demands("0,n0,n1,200Mbit\n0,n2,n1,75Mbit"), lasting(&[])).unwrap();
    let outcome = network
        .run(&Run { control: Some(Overrides::default()), timeline: Some(Run::COLUMNS), ..Run::default() })
        .unwrap();
    assert!(mbps(outcome.overload_bytes) < 3.0, "{outcome:?}");
    let events = outcome.timeline.unwrap().events;
    assert!(
        events.iter().any(|event| event.text.starts_with("n2 -> n1") && event.text.contains("congested"))
    );
}

/// Sixteen routers send `rate` to n0, and have one and the same way round: four links of 100 Mbit/s.
fn competing_routers(rate: &str, igp_delay: Duration) -> Network {
    let (way_round, senders) = ((0..4).map(|at| (at, at + 1, 1, 100)), 5..21);
    let access = senders.clone().flat_map(|at| [(at, 0, 1, 100), (at, 4, 10, 1000)]);
    let graph = repetita(senders.end, &way_round.chain(access).collect::<Vec<_>>());
    let rows: String = senders.map(|at| format!("0,n{at},n0,{rate}\n")).collect();
    open(&graph, &demands(&rows), Options { igp_delay, ..lasting(&[]) }).unwrap()
}

#[test]
fn many_routers_that_drop_nothing_share_one_detour_without_overfilling_it() {
    for seconds in [1, 30] {
        let outcome = with_tte(&competing_routers("95Mbit", Duration::from_secs(seconds)));
        assert!(outcome.moves > 0 && outcome.overload_bytes == 0.0, "every {seconds} s: {outcome:?}");
    }
}

#[test]
fn many_overloaded_routers_with_one_detour_settle() {
    let network = competing_routers("120Mbit", Duration::from_secs(1));
    assert_eq!([without_tte(&network).overload_bytes, optimum(&network)].map(mbps), [320.0, 220.0]);
    let outcome = with_tte(&network);
    assert!(mbps(outcome.overload_bytes) < 245.0 && outcome.moves < 100, "{outcome:?}");
}

#[test]
fn a_surge_onto_a_backup_in_use_overloads_it_only_until_that_has_been_sampled_three_times() {
    let rows = demands("0,n0,n1,95Mbit\n50,n0,n1,10Mbit\n50,n0,n2,99Mbit");
    let network = open(&triangle(), &rows, Options::default()).unwrap();
    assert_eq!(without_tte(&network).overload_bytes, 0.0);
    assert!(with_tte(&network).overload_bytes <= 10.0 * MEGABIT * 0.75);
}

#[test]
fn a_failed_backup_is_left_at_once_and_used_again_when_it_returns() {
    let network = open(&triangle(), &demands("0,n0,n1,140Mbit"), lasting(&["n1-n2@20s..70s"])).unwrap();
    assert_eq!(mbps(optimum(&network)), 20.0);
    assert!((20.3..21.0).contains(&mbps(with_tte(&network).overload_bytes)));
}

#[test]
fn traffic_that_a_failure_cuts_off_is_reported() {
    let network = open(&triangle(), &demands("0,n0,n1,8Mbit"), lasting(&["n0-n1", "n2-n1@90s"])).unwrap();
    let notes = network.notes().join("\n");
    assert!(notes.contains("n1 is unreachable from n0 at 90 s; 10000000 bytes"), "{notes}");
}

#[test]
fn a_part_of_the_traffic_has_its_share_of_the_overload() {
    let network =
        open(&triangle(), &demands("0,n0,n1,140Mbit\n50,n0,n1,200Mbit"), Options::default()).unwrap();
    let part = Some(Duration::from_secs(40)..Duration::from_secs(60));
    assert_eq!(mbps(network.run(&Run { part, ..Run::default() }).unwrap().overload_bytes), 14.0);
}

#[test]
fn links_on_one_port_share_its_room_and_are_no_backup_for_each_other() {
    let mut topology = Topology::default();
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|id| topology.add_router(Router::new(id)));
    let capacity = Rate::from_mbps(100);
    let port = Some(topology.add_port(Port { router: a, id: Some(1), capacity, load: None }));
    for via in [b, c] {
        topology.add_edge(Edge { port, ..Edge::new(a, via, 1) });
        topology.connect(via, d, 1, capacity);
    }
    let graph = Graph::new("shared", topology, Notes::default()).unwrap();
    let matrices = InputFile::from_bytes("traffic", demands("0,a,d,120Mbit"));
    let network = Network::open(graph, matrices, lasting(&[]), &Progress::default()).unwrap();
    let outcome = with_tte(&network);
    assert_eq!((peak(&outcome, "a -> b, c"), outcome.moves), (1.2, 0));
    assert_eq!(mbps(optimum(&network)), 20.0);
}
