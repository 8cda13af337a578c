//! What the settings make the engine move, and where to. The ten flows of a router fill its link at 10 Mbit/s each.

use tte_core::control::{BUCKETS, Strategy};
use tte_engine::api::{EventKind, LinkState};
use tte_engine::report;

use crate::router::{Router, STATIC, prefix};

fn with_control(lines: &str) -> Router {
    Router::new(&format!("[control]\n{lines}\n{STATIC}"))
}

#[test]
fn a_load_below_high_is_left_alone() {
    let mut router = Router::new(STATIC);
    router.offer(7, 200);
    let status = report::status(&router.view());
    assert!(status.backups[0].usable);
    assert_eq!((status.moves, router.link().state), (0, LinkState::Normal));
}

#[test]
fn an_ecmp_split_gives_each_active_flow_equal_shares() {
    let mut router = with_control("split = 'ecmp'");
    router.offer(11, 20);
    assert!(router.is_relieved());
    for split in router.tables.splits.values() {
        assert_eq!(split.legs().map(|(_, buckets)| buckets).collect::<Vec<_>>(), [BUCKETS / 2]);
    }
}

#[test]
fn only_flows_that_are_included_and_not_excluded_move() {
    let mut router = with_control("include = ['172.16.0.0/21']\nexclude = ['172.16.0.0/23']");
    router.offer(13, 20);
    assert!(router.is_relieved());
    assert!(router.diverted_prefixes().is_subset(&(2..8).collect()), "{:?}", router.diverted_prefixes());
}

#[test]
fn a_backup_carries_only_the_prefixes_that_it_lists() {
    let mut router = Router::new(&format!("{STATIC}prefixes = ['172.16.4.0/23']"));
    router.offer(13, 20);
    assert_eq!(router.diverted_prefixes(), [4, 5].into());
}

#[test]
fn a_backup_with_no_room_gets_nothing_until_it_has_some() {
    let mut router = Router::new(STATIC);
    router.other_traffic.insert(2, 90);
    router.offer(9, 50);
    assert_eq!((report::status(&router.view()).moves, router.link().state), (0, LinkState::Congested));
    assert!(router.has_logged(EventKind::Stuck));

    router.other_traffic.insert(2, 10);
    router.offer(9, 10);
    assert!(router.is_relieved());
}

#[test]
fn traffic_is_withdrawn_from_a_backup_that_its_own_traffic_fills() {
    let mut router = Router::new(STATIC);
    router.other_traffic.insert(2, 10);
    router.offer(9, 10);
    assert!(router.is_relieved());

    router.other_traffic.insert(2, 92);
    router.offer(9, 10);
    assert!(router.has_logged(EventKind::Withdraw));
    for _ in 0..100 {
        router.offer(9, 1);
        assert!(
            report::link_statuses(&router.view()).iter().all(|link| link.port_load_bps < link.capacity_bps)
        );
    }
}

#[test]
fn every_strategy_relieves_a_surge_and_brings_the_traffic_home() {
    for strategy in Strategy::ALL {
        let mut router = with_control(&format!("strategy = '{strategy}'"));
        // Some strategies leave flows alone that are large against the link.
        (10..44).for_each(|number| router.route(prefix(number), Some(1)));
        router.offer(3, 30);
        assert!(router.is_relieved(), "{strategy}: {:?}", router.link());
        router.offer(1, 300);
        assert_eq!(router.diverted_to(), [].into(), "{strategy}");
    }
}
