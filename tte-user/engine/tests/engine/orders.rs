//! Pausing and draining.

use tte_core::control::LinkMode::{Draining, Paused, Running};
use tte_core::control::Obstacle;
use tte_engine::api::Order;
use tte_engine::report;

use crate::router::{Router, STATIC};

/// Drains a link, and returns the warnings of the answer.
fn drain(router: &mut Router, link: &str) -> Vec<String> {
    router.order(Some(link), Draining);
    report::ordered(&router.view(), &Order { link: Some(link.into()), mode: Draining }).warnings
}

fn why_unusable(router: &Router) -> Option<String> {
    report::status(&router.view()).backups.remove(0).reason
}

#[test]
fn a_drained_link_is_emptied_and_a_paused_one_keeps_all() {
    let mut router = Router::new(STATIC);
    router.order(Some("eth1"), Draining);
    router.offer(2, 10);
    let view = router.view();
    assert!(report::left(&view, &view.plan.links[0], 10).empty);
    router.order(None, Paused);
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [].into());
}

#[test]
fn an_interface_that_was_drained_as_a_link_stays_no_backup_until_it_is_resumed() {
    let mut router = Router::new(STATIC);
    router.order(Some("eth2"), Draining);
    router.configure(&STATIC.replace("[[link]]\ninterface = 'eth2'\n", ""));
    router.offer(13, 10);
    assert!(router.diverted_to().is_empty() && router.says("eth2 is no link at present"));
    assert_eq!(why_unusable(&router).unwrap(), "eth2 is draining");

    let order = |mode| report::resolve_order(&router.view(), Order { link: Some("eth2".into()), mode });
    assert!(order(Paused).unwrap_err().contains("use one of eth1, eth3"));
    order(Running).unwrap();
    router.order(Some("eth2"), Running);
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [2].into());
}

#[test]
fn a_drain_empties_a_link_as_far_as_the_backup_has_capacity() {
    let mut router = Router::new(STATIC);
    assert_eq!(drain(&mut router, "eth1"), [""; 0]);
    router.offer(4, 10);
    assert_eq!((router.link().load_bps, router.link().diverted_bps), (0, 40_000_000));
    router.order(None, Running);
    router.offer(4, 200);
    assert_eq!(router.diverted_to(), [].into());

    router.offer(13, 10);
    drain(&mut router, "eth1");
    router.offer(13, 10);
    let link = router.link();
    assert_eq!(link.obstacle, Some(Obstacle::NoRoom));
    assert!((70_000_000..=100_000_000).contains(&link.diverted_bps), "{link:?}");
}

#[test]
fn a_draining_link_is_no_backup() {
    let mut router = Router::new(STATIC);
    router.offer(9, 10);
    assert!(router.is_relieved());
    assert_eq!(drain(&mut router, "eth2"), ["eth2 has no usable backup, so its own traffic stays on it"]);
    assert_eq!(why_unusable(&router).unwrap(), "eth2 is draining");
    router.offer(9, 10);
    assert_eq!(router.diverted_to(), [].into());
    router.order(Some("eth2"), Running);
    router.offer(9, 10);
    assert!(router.is_relieved() && why_unusable(&router).is_none());
}

#[test]
fn a_drain_warns_of_flows_that_cannot_leave() {
    let mut router = Router::new(&format!("[control]\nexclude = ['172.16.0.0/24']\n{STATIC}"));
    assert!(drain(&mut router, "eth1")[0].contains("include and exclude keep home"));
    router.route("fd00:9::/48".parse().unwrap(), Some(1));
    assert!(drain(&mut router, "eth1")[0].contains("some flows of eth1 have no backup"));
}
