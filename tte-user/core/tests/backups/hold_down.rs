//! Backups while the topology changes, in virtual time.

use std::sync::Arc;
use std::time::Duration;

use tte_core::backups::{BackupTable, Gap, HoldDown, Options, Traffic};
use tte_core::units::{EdgeId, RouterId, Time};

use crate::network::{Network, Segments, address, ifindex, stub};

const NEAR: u32 = 10;
const FAR: u32 = 20;

fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

/// Router 0 is 15 from router 1, and has routers 2 and 3 as further neighbours.
struct Router {
    hold_down: HoldDown,
    network: Network,
    source: Arc<BackupTable>,
}

impl Router {
    /// It first knows the topology at time zero. `metrics` are those from routers 2 and 3 to router 1.
    fn new(metrics: [u32; 2]) -> Self {
        let network = Network::of(4, Segments::None, &[]);
        let mut router = Self { hold_down: HoldDown::new(at(0)), network, source: Arc::default() };
        router.hear(0, metrics);
        router
    }

    fn hear(&mut self, second: u64, metrics: [u32; 2]) {
        self.hold_down.note_change(at(second));
        self.compute(second, metrics);
    }

    fn compute(&mut self, second: u64, [two, three]: [u32; 2]) {
        let links = [(0, 1, 15), (0, 2, 10), (0, 3, 10), (2, 1, two), (3, 1, three)];
        self.network = Network::of(4, Segments::None, &links);
        self.source = Arc::new(self.network.table(0, Options::default()));
        self.offer(second);
    }

    fn offer(&mut self, second: u64) -> Arc<BackupTable> {
        let links = self.network.surroundings(RouterId(0), Options::default()).protected;
        self.hold_down.offer(&self.source, &links, at(second))
    }

    /// The routers that traffic for router 1 may be diverted to.
    fn ends(&mut self, second: u64) -> Result<String, Gap> {
        let table = self.offer(second);
        let gateway = Some(address(1, RouterId(1)));
        let set = table.find(ifindex(EdgeId(0)), gateway, Traffic::Listed(stub(1)))?;
        Ok(set.backups.iter().filter_map(|it| table.paths[it.path.index()].end.clone()).collect())
    }
}

#[test]
fn a_topology_that_is_first_heard_may_be_new() {
    let mut router = Router::new([NEAR, NEAR]);
    assert_eq!((router.ends(2), router.hold_down.due()), (Err(Gap::HeldDown), Some(at(3))));
    assert_eq!((router.ends(3), router.hold_down.due()), (Ok("23".into()), None));
}

#[test]
fn a_neighbour_that_becomes_closer_waits_and_one_that_stays_closer_does_not() {
    let mut router = Router::new([NEAR, FAR]);
    router.hear(10, [NEAR, NEAR]);
    assert_eq!([10, 12, 13].map(|second| router.ends(second).unwrap()), ["2", "2", "23"]);
}

#[test]
fn a_neighbour_that_is_no_longer_closer_goes_at_once_and_waits_afresh() {
    let mut router = Router::new([NEAR, FAR]);
    router.hear(10, [FAR, FAR]);
    assert_eq!(router.ends(10), Err(Gap::NotDownstream));
    router.hear(11, [NEAR, FAR]);
    assert_eq!([13, 14].map(|second| router.ends(second)), [Err(Gap::HeldDown), Ok("2".into())]);
}

#[test]
fn changes_elsewhere_do_not_prolong_the_wait() {
    let mut router = Router::new([NEAR, FAR]);
    (1..=3).for_each(|second| router.hear(second, [NEAR, FAR + second as u32]));
    assert_eq!(router.ends(3), Ok("2".into()));
}

#[test]
fn a_backup_that_no_change_has_brought_does_not_wait() {
    let mut router = Router::new([FAR, FAR]);
    router.compute(10, [NEAR, FAR]);
    assert_eq!(router.ends(10), Ok("2".into()));
}

#[test]
fn an_offer_that_has_not_changed_is_the_same_allocation() {
    let mut router = Router::new([NEAR, NEAR]);
    let [first, held, ready, later] = [0, 2, 3, 9].map(|second| router.offer(second));
    assert!(Arc::ptr_eq(&first, &held) && Arc::ptr_eq(&ready, &later) && held != ready);
}
