//! Ports that several links, paths or routers share.

use std::time::Duration;

use tte_core::control::*;

use crate::model::{PRIMARY, Router};

/// Runs for some seconds, with an advertisement before each.
fn run_advertised(router: &mut Router, seconds: usize) {
    for _ in 0..seconds {
        router.advertise();
        router.run(4);
    }
}

#[test]
fn sub_interfaces_relieve_their_port_once_between_them() {
    let mut router = Router::new(0, &Settings::default(), &[1000.0]).offer(60.0, 12, BUCKETS);
    let sibling = router.add_link(0, &Settings::default());
    (0..12).for_each(|_| router.add_flow(sibling, 5.0, BUCKETS));
    assert_eq!(router.run(100), 1);
    router.assert_loads(&[65.0, 55.0], 0.5);
}

#[test]
fn a_backup_on_the_same_port_is_no_relief() {
    let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(130.0, 12, BUCKETS);
    router.set_path(0, &[0], true);
    assert_eq!(router.run(100), 0);
}

/// The example of draft-zl-lsr-igp-sub-interface-relationship-00, in Mbit/s.
#[test]
fn two_paths_over_one_remote_port_share_its_room() {
    let mut router = Router::new(0, &Settings::default(), &[100.0, 100.0]).offer(60.0, 1, BUCKETS);
    let remote = router.add_port(50.0, false);
    (router.ports[0].other, router.ports[remote].other) = (70.0, 20.0);
    router.set_path(0, &[1, remote], true);
    router.set_path(1, &[2, remote], true);
    run_advertised(&mut router, 30);
    let loads = router.loads();
    assert!((loads[0] - 100.0).abs() <= 1.0 && loads[remote] <= 50.0, "{loads:?}");
}

#[test]
fn a_third_of_remote_room_is_taken_until_a_newer_advertisement() {
    let mut router = Router::new(0, &Settings::default(), &[1000.0]).offer(200.0, 20, BUCKETS);
    let remote = router.add_port(100.0, false);
    router.ports[remote].other = 40.0;
    router.set_path(0, &[1, remote], true);
    router.advertise();
    assert_eq!(router.run(100), 1);
    router.assert_loads(&[180.0, 20.0, 60.0], 0.5);
}

#[test]
fn a_remote_port_that_nobody_advertises_is_not_overfilled() {
    let mut router = Router::new(0, &Settings::default(), &[1000.0]).offer(200.0, 20, BUCKETS);
    let remote = router.add_port(30.0, false);
    router.set_path(0, &[1, remote], true);
    router.run(100);
    router.assert_loads(&[170.5, 29.5, 29.5], 0.5);
}

#[test]
fn traffic_stays_away_while_the_rest_of_its_primary_path_is_full() {
    let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(130.0, 26, BUCKETS);
    let remote = router.add_port(200.0, false);
    router.onward = vec![remote];
    router.set_backups(&[0]);
    run_advertised(&mut router, 5);
    router.scale_to(60.0);
    router.ports[remote].other = 165.0;
    run_advertised(&mut router, 60);
    router.assert_loads(&[30.0, 30.0, 195.0], 0.01);
    router.ports[remote].other = 0.0;
    run_advertised(&mut router, 1);
    assert!(router.all_home());
}

#[test]
fn a_slower_link_acts_on_the_mean_of_its_interval() {
    let slow = Settings { interval: Duration::from_secs(1), ..Settings::default() };
    let mut router = Router::new(0, &Settings::default(), &[100.0]).offer(100.0, 20, BUCKETS);
    let _ = router.apply(Input::Link { id: PRIMARY, port: Default::default(), settings: slow });
    let decisions = [120.0, 120.0, 90.0, 70.0].repeat(3).into_iter().map(|load| {
        router.scale_to(load);
        router.run(1)
    });
    assert_eq!(decisions.collect::<Vec<_>>(), [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
    router.scale_to(100.0);
    router.assert_loads(&[65.0, 35.0], 0.5);
}

#[test]
fn traffic_that_grows_on_a_remote_port_leaves_it_though_no_new_load_is_advertised() {
    let mut router = Router::new(0, &Settings::default(), &[1000.0]).offer(95.0, 20, BUCKETS);
    let remote = router.add_port(100.0, false);
    router.ports[remote].other = 20.0;
    router.set_path(0, &[1, remote], true);
    router.advertise();
    router.run(20);
    assert!(router.loads()[remote] > 25.0, "{:?}", router.loads());
    router.scale_to(1500.0);
    router.run(20);
    assert!(router.loads()[remote] <= 101.0, "{:?}", router.loads());
}
