//! Commits, and their windows across restarts.

use std::sync::Arc;
use std::time::Duration;

use tte_engine::api::LinkBilling;
use tte_engine::{Event, report};

use crate::router::{Router, STATIC, kernel};

/// Samples in a window.
const WINDOW: usize = 40;

/// Each link has a commit of 30 Mbit/s, and windows of 10 s.
fn config() -> String {
    STATIC.replace("[[link]]\n", "[[link]]\ncommit = '30M'\nbilling.window = '10s'\n")
}

fn first_link(router: &Router) -> LinkBilling {
    report::billing(&router.view()).links.remove(0)
}

fn restarted(old: &Router, pause: Duration) -> Router {
    let mut new = Router { routes: old.routes.clone(), now: old.now, ..Router::empty() };
    new.now.wall += pause;
    new.handle(Event::Ledgers(old.tables.ledgers.clone()));
    new.handle(Event::Kernel(Arc::new(kernel())));
    new.configure(&config());
    new.handle(Event::Started);
    new
}

#[test]
fn traffic_beyond_a_commit_moves_and_comes_home_when_it_fits_or_the_commit_goes() {
    let mut router = Router::new(&config());
    router.offer(5, 30 * WINDOW);
    assert!((25_000_000..=30_000_000).contains(&first_link(&router).p95_bps), "{:?}", first_link(&router));
    router.offer(2, 3 * WINDOW);
    assert_eq!(router.diverted_to(), [].into());
    router.offer(5, 3 * WINDOW);
    assert_eq!(router.diverted_to(), [2].into());
    router.configure(STATIC);
    router.offer(5, 3 * WINDOW);
    assert_eq!(router.diverted_to(), [].into());
}

#[test]
fn a_window_in_which_tte_did_not_run_spends_a_free_one_and_raises_no_percentile() {
    let mut router = Router::new(&config());
    router.offer(2, 5 * WINDOW);
    let (before, after) = (first_link(&router), first_link(&restarted(&router, Duration::from_secs(70))));
    assert_eq!((before.measured_windows, after.measured_windows, after.unmeasured_windows), (5, 5, 7));
    assert_eq!((after.free_windows_left + 7, after.p95_bps), (before.free_windows_left, before.p95_bps));
}

#[test]
fn a_new_month_has_all_its_free_windows() {
    let mut router = Router::new(&config());
    router.offer(9, 5 * WINDOW);
    let end = Duration::from_secs(first_link(&router).period_end.as_second() as u64);
    let next = first_link(&restarted(&router, end - router.now.wall));
    assert_eq!(
        (next.measured_windows, next.unmeasured_windows, next.free_windows_left),
        (0, 0, 28 * 8640 / 20)
    );
}

#[test]
fn a_clock_that_was_set_back_counts_nothing_twice_and_is_reported() {
    let mut router = Router::new(&config());
    router.offer(2, 5 * WINDOW);
    router.now.wall -= Duration::from_secs(3600);
    router.offer(2, 5 * WINDOW);
    assert!(first_link(&router).measured_windows == 5 && router.says("set the clock"));
}

#[test]
fn the_windows_outlast_a_clock_that_was_years_off_either_way() {
    let (mut router, years) = (Router::new(&config()), Duration::from_secs(100_000_000));
    router.offer(2, 5 * WINDOW);
    router.now.wall += years;
    router.offer(2, 2 * WINDOW);
    router.now.wall -= 2 * years;
    router.offer(2, 2 * WINDOW);
    assert_eq!(first_link(&router).measured_windows, 2);
    let after = first_link(&restarted(&router, years));
    assert_eq!((after.measured_windows, after.unmeasured_windows), (5, 4));
}

#[test]
fn a_load_that_is_above_the_commit_only_on_average_is_held_to_it_too() {
    let mut router = Router::new(&config());
    for _ in 0..40 * WINDOW / 3 {
        router.offer(4, 2);
        router.offer(2, 1);
    }
    assert!(first_link(&router).p95_bps <= 30_000_000, "{:?}", first_link(&router));
}

#[test]
fn a_link_keeps_its_windows_under_another_of_its_names() {
    let mut router = Router::new(&config());
    router.change_kernel(|kernel| kernel.interfaces.get_mut(&1).unwrap().altnames = vec!["wan".into()]);
    router.offer(2, 5 * WINDOW);
    router.configure(&config().replace("eth1", "wan"));
    assert_eq!((&*first_link(&router).interface, first_link(&router).measured_windows), ("wan", 5));
}

#[test]
fn a_commit_that_no_backup_can_keep_is_reported() {
    let mut router = Router::new(&config());
    router.change_kernel(|kernel| kernel.neighbours.clear());
    router.offer(2, 2 * WINDOW);
    assert!(!router.says("above its commit"));
    router.offer(5, 2 * WINDOW);
    assert!(router.says("eth1 stays above its commit: backup second is unusable"));
}
