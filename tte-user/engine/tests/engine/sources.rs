//! Learnt backups.

use tte_core::units::FlowId;
use tte_engine::Event;
use tte_engine::sources::Update;

use crate::router::{LEARNT, Router, announce, table};

/// All prefixes may take `eth2`.
fn learnt() -> Router {
    let mut router = Router::new(LEARNT);
    router.update(Update::Replace(table(&[2, 3]), [announce(&[0], 0..10)].into()), 0);
    router
}

#[test]
fn prefixes_with_the_same_next_hops_share_one_set_and_a_delta_touches_only_its_own() {
    let mut router = learnt();
    let first = router.tables.flows[&FlowId(0)];
    assert!(router.tables.flows.values().all(|&set| set == first));
    let before = router.inputs;
    router.update(Update::Delta(vec![announce(&[1], [3]), announce(&[0], [4])]), 0);
    // One new set, and one flow.
    assert_eq!(router.inputs - before, 2);
    assert_eq!(router.tables.paths[&router.backups_of(FlowId(3))[0]].interface, 3);
}

#[test]
fn a_path_keeps_its_traffic_when_its_place_in_the_table_changes() {
    let mut router = Router::new(LEARNT);
    router.update(Update::Replace(table(&[2, 3]), [announce(&[0], 0..5), announce(&[1], 5..10)].into()), 0);
    router.offer(15, 10);
    let before = router.tables.splits.clone();
    assert!(!before.is_empty());
    router.update(Update::Replace(table(&[3, 2]), [announce(&[1], 0..5), announce(&[0], 5..10)].into()), 0);
    assert_eq!(router.tables.splits, before);
}

#[test]
fn traffic_comes_home_when_its_source_goes_down() {
    let mut router = learnt();
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [2].into());
    router.update(Update::Down("the session is over".into()), 0);
    assert!(router.tables.splits.is_empty() && router.says("it has no paths, because the session is over"));
}

#[test]
fn decisions_wait_for_the_backups_to_follow_the_topology() {
    let mut router = learnt();
    router.handle(Event::Topology(1));
    router.offer(13, 3);
    assert!(router.tables.splits.is_empty());
    router.update(Update::Replace(table(&[3]), [announce(&[0], 0..10)].into()), 1);
    router.offer(13, 3);
    assert_eq!(router.diverted_to(), [3].into());
}

#[test]
fn backups_that_do_not_follow_the_topology_within_a_second_are_withdrawn() {
    let mut router = learnt();
    router.offer(13, 10);
    router.handle(Event::Topology(1));
    router.offer(13, 3);
    assert_eq!(router.diverted_to(), [2].into());
    router.offer(13, 3);
    assert!(router.tables.splits.is_empty() && router.says("takes over 1s"));
}

#[test]
fn packets_that_came_back_while_the_network_converged_do_not_bar_its_new_backups() {
    let mut router = learnt();
    router.tables.returned = (0..10).map(FlowId).collect();
    router.offer(13, 40);
    assert!(router.tables.splits.is_empty());
    router.update(Update::Replace(table(&[2, 3]), [announce(&[0], 0..10)].into()), 0);
    router.offer(13, 40);
    assert!(router.is_relieved(), "{:?}", router.log);
}
