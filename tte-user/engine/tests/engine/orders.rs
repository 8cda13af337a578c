//! Pausing and draining.

use tte_core::control::LinkMode::{Draining, Paused, Running};
use tte_engine::api::Order;
use tte_engine::report;

use crate::router::{Router, STATIC};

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

    let order = |mode| report::resolve_order(&router.view(), Order { link: Some("eth2".into()), mode });
    assert!(order(Paused).unwrap_err().contains("use one of eth1, eth3"));
    order(Running).unwrap();
    router.order(Some("eth2"), Running);
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [2].into());
}
