//! Relief with a static backup, and what prevents it.

use tte_engine::api::{Cause, EventKind, LinkState};
use tte_engine::system::Subject;
use tte_engine::{Event, report};

use crate::router::{Router, STATIC, gateway};

fn relieved() -> Router {
    let mut router = Router::new(STATIC);
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [2].into());
    router
}

#[test]
fn an_overload_moves_to_the_backup_and_comes_home_when_it_ends() {
    let mut router = relieved();
    let link = router.link();
    assert_eq!(link.state, LinkState::Diverting);
    assert!((link.low_bps..=link.high_bps).contains(&link.port_load_bps), "{link:?}");
    router.offer(1, 200);
    assert_eq!(router.diverted_to(), [].into());
    let kinds: Vec<_> = router.log.iter().filter(|note| note.moved.0 > 0).map(|note| note.kind).collect();
    assert_eq!((kinds[0], kinds.last()), (EventKind::Activate, Some(&EventKind::Deactivate)));
}

#[test]
fn traffic_comes_home_at_once_when_the_neighbour_of_its_backup_is_lost() {
    let mut router = relieved();
    router.change_kernel(|kernel| _ = kernel.neighbours.remove(&(2, gateway(2))));
    assert_eq!(router.diverted_to(), [].into());
    router.offer(13, 10);
    assert_eq!(router.link().unrelieved.unwrap().cause, Cause::UnusableBackup);
    assert!(router.says("10.0.2.2 is not resolved"));
}

#[test]
fn a_backup_whose_program_cannot_be_attached_is_not_used_until_it_can() {
    let mut router = Router::new(STATIC);
    router.hooks.unmeasured.insert(2, "eth2: cannot attach".into());
    router.configure(STATIC);
    router.offer(13, 10);
    assert!(router.diverted_to().is_empty() && router.says("the load of eth2 cannot be measured"));
    router.hooks.unmeasured.clear();
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [2].into());
}

#[test]
fn nothing_is_decided_while_the_kernel_cannot_be_read() {
    let mut router = Router::new(STATIC);
    router.handle(Event::Unreadable(Subject::Routes, "cannot read the routes".into()));
    router.offer(13, 10);
    assert!(
        !router.engine.stale().is_empty()
            && router.diverted_to().is_empty()
            && router.says("nothing is diverted")
    );
    router.handle(Event::Readable(Subject::Routes));
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [2].into());
}

#[test]
fn observing_reports_moves_and_makes_none() {
    let mut router = Router::new(&format!("mode = 'observe'\n{STATIC}"));
    router.offer(13, 10);
    assert_eq!(router.diverted_to(), [].into());
    assert!(router.log.iter().any(|note| note.message.ends_with("(observing: nothing was moved)")));
    assert_eq!(router.link().unrelieved.unwrap().cause, Cause::Observing);
    assert!(router.link().active_flows > 0 && router.has_logged(EventKind::Activate));

    // The load stays, since no move was made. That must not lead to further moves.
    let moves = report::status(&router.view()).moves;
    router.offer(13, 100);
    assert_eq!((report::status(&router.view()).moves, router.diverted_to()), (moves, [].into()));
}

#[test]
fn a_reload_that_keeps_the_backup_moves_nothing() {
    let mut router = relieved();
    let before = router.tables.splits.clone();
    router.configure(&format!("{STATIC}[[link]]\ninterface = 'eth4'"));
    assert_eq!(router.tables.splits, before);
}

#[test]
fn a_reload_applies_new_thresholds() {
    let mut router = Router::new(STATIC);
    router.offer(6, 50);
    assert_eq!(router.diverted_to(), [].into());
    router.configure(&format!("[control]\nhigh = '50%'\nlow = '20%'\n{STATIC}"));
    router.offer(6, 10);
    assert!(router.is_relieved() && router.link().high_bps == 50_000_000, "{:?}", router.link());
}

#[test]
fn each_hindrance_is_named() {
    let only_measured = &STATIC[..STATIC.find("[[backup]]").unwrap()];
    for (config, cause) in [
        (only_measured.to_owned(), Cause::NoBackup),
        (format!("{STATIC}prefixes = ['192.0.2.0/24']"), Cause::Uncovered),
        (format!("[control]\nexclude = ['172.16.0.0/12']\n{STATIC}"), Cause::Excluded),
    ] {
        let mut router = Router::new(&config);
        router.offer(13, 10);
        assert_eq!(
            (router.link().unrelieved.map(|it| it.cause), router.diverted_to()),
            (Some(cause), [].into())
        );
    }
}
