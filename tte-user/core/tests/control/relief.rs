//! One link and its backups, under the traffic that real links see.

use tte_core::control::*;
use tte_core::units::*;

use crate::model::{PRIMARY, Router};

const SEEDS: std::ops::Range<u64> = 0..8;
/// In samples.
const MINUTE: usize = 240;

fn ecmp() -> Settings {
    Settings { split: SplitMode::Ecmp, ..Settings::default() }
}

#[test]
fn one_decision_relieves_many_prefixes_and_they_come_home_when_they_fit() {
    for seed in SEEDS {
        let mut router = Router::noisy(seed).offer(130.0, 48, 1);
        assert_eq!((router.run(2), router.run(1)), (0, 1));
        router.assert_loads(&[65.0, 65.0], 9.0);
        assert_eq!(router.run(2 * MINUTE), 0, "{:#?}", router.log());

        router.scale_to([20.0, 60.0, 70.0][seed as usize % 3]);
        assert_eq!(router.run(39), 0);
        router.run(45);
        assert!(router.all_home(), "seed {seed}: {:#?}", router.log());
    }
}

#[test]
fn the_log_tells_each_step_once() {
    let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(130.0, 26, 1);
    router.run(MINUTE);
    router.scale_to(60.0);
    router.run(MINUTE);
    let expected = [
        "eth0 at 130% for 3 samples: congested",
        "eth0 at 130% for 3 samples: moved 65 Mbit/s (13 of 26 flows) to eth1, now at 65%",
        "eth0 at 65%: no longer congested",
        "eth0 at 30%, with room for 40 samples: brought 30 Mbit/s (13 of 26 flows) home from eth1, now at 60%",
    ];
    assert_eq!(router.log(), expected);
}

#[test]
fn bursts_shorter_than_high_samples_move_nothing() {
    let mut router = Router::noisy(0).offer(130.0, 48, 1);
    for load in [130.0, 130.0, 60.0].repeat(20) {
        router.scale_to(load);
        assert_eq!(router.run(1), 0);
    }
}

#[test]
fn a_lone_default_route_settles_whatever_its_connections_hash_to() {
    for (seed, connections) in SEEDS.flat_map(|seed| [(seed, 16), (seed, 64)]) {
        let mut router = Router::noisy(seed).offer(130.0, 1, connections);
        router.run(9);
        assert_eq!(router.overload(), 0.0, "{:#?}", router.log());
        router.run(MINUTE / 2);
        router.assert_loads(&[65.0, 65.0], 17.0);
        assert_eq!(router.run(MINUTE), 0, "{:#?}", router.log());
    }
}

#[test]
fn elastic_streams_keep_both_paths_full_without_oscillation() {
    for (seed, flows) in SEEDS.flat_map(|seed| [(seed, 1), (seed, 4)]) {
        let mut router = Router { elastic: true, ..Router::noisy(seed) }.offer(100.0, flows, 16 / flows);
        router.run(20);
        let mut decisions = 0;
        for _ in 0..2 * MINUTE {
            decisions += router.run(1);
            router.assert_loads(&[100.0, 100.0], 20.0);
        }
        assert!(decisions <= 1, "{:#?}", router.log());
    }
}

#[test]
fn a_backup_as_full_as_the_link_is_left_alone() {
    for seed in SEEDS {
        let mut router = Router::noisy(seed).offer(92.0, 48, 1);
        router.ports[1].other = 92.0;
        for _ in 0..2 * MINUTE {
            router.run(1);
            assert_eq!(router.overload(), 0.0, "{:#?}", router.log());
        }
        assert!(router.moves.len() <= 4, "{:#?}", router.log());
    }
}

#[test]
fn an_obstacle_is_reported_once() {
    let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(92.0, 48, 1);
    router.ports[1].other = 92.0;
    router.run(MINUTE);
    assert_eq!(router.log()[1..], ["eth0 at 92%: no backup has room for its traffic"]);
    assert_eq!(router.controller.explain(FlowId(0)), Some(Explanation::Blocked(Obstacle::NoRoom)));
}

#[test]
fn one_connection_that_fits_nowhere_comes_to_rest_at_home() {
    for (seed, settings) in SEEDS.flat_map(|seed| [(seed, Settings::default()), (seed, ecmp())]) {
        let (rate, other) = [(120.0, 0.0), (90.0, 40.0), (95.0, 10.0)][seed as usize % 3];
        let mut router = Router { noise: 0.03, ..Router::new(seed, &settings, &[100.0]) }.offer(rate, 1, 1);
        router.ports[1].other = other;
        assert!(router.run(MINUTE) <= 24, "{:#?}", router.log());
        assert_eq!(router.run(5 * MINUTE), 0, "{:#?}", router.log());
        if other > 0.0 {
            router.assert_loads(&[rate, other], 0.0);
        }
    }
}

#[test]
fn what_was_learnt_of_a_flow_is_dropped_when_its_connections_change() {
    for seed in SEEDS {
        let mut router = Router::noisy(seed).offer(120.0, 1, 1);
        router.run(MINUTE);
        router.flows[0].connections = (0..=255).map(|bucket| (bucket, 120.0 / 256.0)).collect();
        let relieved = (0..11).any(|_| {
            router.run(MINUTE);
            router.overload() == 0.0
        });
        assert!(relieved, "{:#?}", router.log());
    }
}

#[test]
fn one_connection_finds_a_backup_large_enough_for_it() {
    for seed in SEEDS {
        let mut router = Router::new(seed, &Settings::default(), &[1000.0]).offer(120.0, 1, 1);
        router.run(30);
        router.assert_loads(&[0.0, 120.0], 0.0);
        assert_eq!(router.run(MINUTE), 0);
    }
}

#[test]
fn an_elephant_spreads_over_several_backups_by_their_room() {
    let mut router = Router::new(0, &Settings::default(), &[40.0, 100.0, 60.0]).offer(195.0, 1, BUCKETS);
    assert_eq!(router.run(MINUTE), 1);
    router.assert_loads(&[65.0, 26.0, 65.0, 39.0], 1.5);
}

#[test]
fn with_no_room_under_high_traffic_that_would_be_dropped_still_moves() {
    let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(110.0, 48, BUCKETS);
    router.ports[1].other = 84.0;
    assert_eq!(router.run(MINUTE), 1);
    router.assert_loads(&[97.0, 97.0], 0.5);
}

#[test]
fn a_backup_that_gets_hotter_than_the_link_is_left_within_a_second() {
    for &strategy in Strategy::ALL {
        let settings = Settings { strategy, ..Settings::default() };
        let mut router = Router::new(0, &settings, &[100.0]).offer(90.0, 48, BUCKETS);
        router.run(10);
        router.ports[1].other = 99.0;
        assert_eq!(router.run(3), 1);
        router.assert_loads(&[90.0, 99.0], 0.01);
    }
}

#[test]
fn traffic_leaves_a_hot_backup_for_a_cool_one() {
    let mut router = Router::new(0, &Settings::default(), &[100.0, 100.0]).offer(120.0, 48, BUCKETS);
    router.run(10);
    router.assert_loads(&[65.0, 55.0, 0.0], 0.5);
    router.ports[1].other = 60.0;
    assert_eq!(router.run(MINUTE), 1);
    router.assert_loads(&[65.0, 65.0, 50.0], 1.0);
}

#[test]
fn every_strategy_reaches_the_target_in_both_directions() {
    for (&strategy, &split) in Strategy::ALL.iter().flat_map(|s| SplitMode::ALL.iter().map(move |m| (s, m))) {
        let mut router = Router::new(3, &Settings { strategy, split, ..Settings::default() }, &[200.0]);
        (0..50).for_each(|at| router.add_flow(PRIMARY, 1.9 + 0.02 * f64::from(at), BUCKETS));
        router.run(3);
        router.assert_loads(&[65.0], 3.0);
        router.scale_to(84.0);
        assert_eq!(router.run(MINUTE), 1);
        router.assert_loads(&[65.0], 3.0);
        router.scale_to(40.0);
        router.run(40);
        assert!(router.all_home(), "{strategy} {split}");
    }
}

#[test]
fn ecmp_halves_an_elephant_and_does_not_release_it_over_high() {
    let mut router =
        Router::new(0, &Settings { headroom: false, ..ecmp() }, &[100.0]).offer(90.0, 1, BUCKETS);
    assert_eq!(router.run(MINUTE), 1);
    router.assert_loads(&[45.0, 45.0], 0.01);
}

#[test]
fn ecmp_leaves_out_a_backup_that_its_share_would_overload() {
    let mut router = Router::new(0, &ecmp(), &[10.0, 100.0]).offer(120.0, 1, BUCKETS);
    assert_eq!(router.run(MINUTE), 1);
    router.assert_loads(&[60.0, 0.0, 60.0], 0.01);
}

#[test]
fn without_headroom_the_backup_is_not_looked_at() {
    let settings = Settings { headroom: false, ..Settings::default() };
    let mut router = Router::new(0, &settings, &[10.0]).offer(130.0, 48, BUCKETS);
    assert_eq!(router.run(MINUTE), 1);
    router.assert_loads(&[65.0, 65.0], 0.5);
}

#[test]
fn a_strategy_that_spares_elephants_says_so() {
    let settings = Settings { strategy: Strategy::MaxFit, ..Settings::default() };
    let mut router = Router::new(0, &settings, &[100.0]).offer(130.0, 1, BUCKETS);
    assert_eq!(router.run(MINUTE), 0);
    assert_eq!(router.controller.link_status(PRIMARY).unwrap().obstacle, Some(Obstacle::OnlyElephants));
}

#[test]
fn random_needs_no_flow_rates() {
    let settings = Settings { strategy: Strategy::Random, ..Settings::default() };
    let mut router = Router::new(0, &settings, &[100.0]).offer(130.0, 26, 1);
    for _ in 0..3 {
        let sample = Sample { flows: Vec::new(), ..router.measure() };
        let _ = router.apply(Input::Sample(sample));
    }
    router.assert_loads(&[65.0, 65.0], 0.01);
}

#[test]
fn recurring_surges_keep_traffic_diverted_for_longer() {
    let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(130.0, 48, 1);
    let mut decisions = 0;
    for _ in 0..40 {
        router.scale_to(130.0);
        decisions += router.run(12);
        router.scale_to(30.0);
        decisions += router.run(48);
    }
    assert!(decisions <= 16, "80 without back-off: {:#?}", router.log());
    router.run(6 * MINUTE);
    assert!(router.all_home());
}
