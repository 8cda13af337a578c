//! The follower on a real kernel, one step at a time. A test chooses which changes fall between its last look at the
//! notifications and a dump, which in the running mirror is up to the scheduler.

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tte_core::flow::FlowKey;
use tte_lab::{Churn, Namespace, wait_for};

use super::*;
use crate::kernel::Route;
use crate::kernel::fib::read_table;

struct Stepped<'a> {
    namespace: &'a Namespace,
    follower: RouteFollower,
    tracker: Tracker<Outbox>,
}

impl Stepped<'_> {
    /// Takes the steps, after which the follower must find its own way to the kernel's routes.
    fn run(steps: impl FnOnce(&mut Stepped) + Send) {
        let namespace = &Churn::router().unwrap();
        namespace.enter(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
            let _context = runtime.enter();
            let follower = RouteFollower::open(watch::Sender::default()).unwrap();
            let mut tracker = Tracker::new(Outbox { updates: mpsc::channel(1).0, batch: Vec::new() });
            tracker.stale.mark_all(Reload::Overflow);
            let mut lab = Stepped { namespace, follower, tracker };
            lab.settle().unwrap();
            steps(&mut lab);
            lab.settle().unwrap();
        });
    }

    /// Makes changes that the follower takes in at leisure.
    fn given(&mut self, commands: &str) {
        self.ip(commands);
        self.settle().unwrap();
    }

    /// Makes changes whose notifications stay in the queue.
    fn ip(&self, commands: &str) {
        self.namespace.ip(commands).unwrap();
    }

    fn compat_mode(&self, value: u64) {
        self.namespace.sysctl("net.ipv4.nexthop_compat_mode", &value.to_string()).unwrap();
    }

    fn catch_up(&mut self) {
        while self.follower.catch_up(&mut self.tracker) != Drained::Empty {}
    }

    fn discard_notifications(&mut self) {
        while self.follower.listener.drain(|_| {}) != Drained::Empty {}
    }

    fn overflow(&mut self) {
        self.discard_notifications();
        self.tracker.stale.mark_all(Reload::Overflow);
    }

    /// Reads these spaces again, along with any that are stale. Notifications stay in the queue.
    fn dump(&mut self, spaces: &[Space]) {
        self.dump_with(spaces, |_| {});
    }

    /// The same, with `between` after each step.
    fn dump_with(&mut self, spaces: &[Space], mut between: impl FnMut(&mut Self)) {
        self.tracker.stale.mark(spaces.iter().copied(), Reload::SilentChange);
        self.follower.reload(&mut self.tracker);
        // The running follower always looks at its queue between reading the links and the routes.
        if self.tracker.links_are_ahead {
            self.catch_up();
        }
        while self.follower.reloading.is_some() {
            self.follower.reload(&mut self.tracker);
            between(self);
        }
    }

    /// Makes changes that the follower must work out without a dump.
    #[track_caller]
    fn without_dump(&mut self, commands: &str) {
        self.ip(commands);
        let result = wait_for("the kernel's routes", || {
            self.catch_up();
            self.compare()
        });
        result.with_context(|| commands.to_owned()).unwrap();
        assert_eq!(self.tracker.stale.reason, None, "after {commands}");
    }

    /// Lets the follower do what it finds necessary, until it holds the routes of a fresh dump.
    fn settle(&mut self) -> Result<()> {
        wait_for("the kernel's routes", || {
            self.catch_up();
            while self.tracker.stale.reason.is_some() {
                self.dump(&[]);
                self.catch_up();
            }
            self.compare()
        })
    }

    fn compare(&self) -> Result<()> {
        let (kernel, mirror) = (read_table()?, &self.tracker.table);
        for key in kernel.keys_where(|_| true).into_iter().chain(mirror.keys_where(|_| true)) {
            let (theirs, ours) = (all_routes(&kernel, key), all_routes(mirror, key));
            ensure!(theirs == ours, "{key}: kernel {theirs:?}, mirror {ours:?}");
        }
        let (theirs, ours) = (&kernel.objects().0, &mirror.objects().0);
        ensure!(theirs == ours, "objects: kernel {theirs:?}, mirror {ours:?}");
        Ok(())
    }
}

/// The routes of a prefix with their metrics, whether they win or not.
fn all_routes(table: &Table<impl Sink>, key: FlowKey) -> Vec<(u32, Route)> {
    table.entries_of(key).iter().map(|entry| (entry.metric, entry.route(table.objects()))).collect()
}

#[test]
fn a_route_behind_one_that_was_replaced_and_deleted_before_a_dump_stays() {
    for missed in [
        "route replace default via 10.3.0.2\nroute del default via 10.3.0.2",
        "route replace default nhid 1\nnexthop del id 1",
    ] {
        Stepped::run(|lab| {
            lab.given("nexthop add id 1 via 10.3.0.2 dev e3");
            lab.given("route add default via 10.1.0.2\nroute append default via 10.2.0.2");
            lab.ip(missed);
            lab.dump(&[Space::Ipv4]);
        });
    }
}

#[test]
fn a_route_goes_with_an_object_that_its_link_took_along_before_a_dump() {
    Stepped::run(|lab| {
        lab.given("address del 10.1.0.1/24 dev e1\nnexthop add id 1 via fd01::2 dev e1");
        lab.given("route add default nhid 1");
        lab.ip("link set e1 down");
        lab.dump(&[Space::Ipv6]);
    });
}

#[test]
fn a_route_that_came_and_went_with_its_link_between_an_overflow_and_its_dump_is_not_kept() {
    for hop in ["via 10.1.0.2", "nhid 1"] {
        Stepped::run(|lab| {
            lab.ip("nexthop add id 1 via 10.1.0.2 dev e1");
            lab.overflow();
            lab.ip(&format!("route add default {hop}\nlink set e1 down"));
            lab.dump(&[]);
        });
    }
}

#[test]
fn a_route_forwards_again_when_its_object_stopped_being_a_blackhole_before_a_dump() {
    Stepped::run(|lab| {
        lab.compat_mode(0);
        lab.given("nexthop add id 1 blackhole\nroute add default nhid 1");
        lab.ip("nexthop replace id 1 via 10.1.0.2 dev e1");
        lab.dump(&[Space::Ipv6]);
    });
}

#[test]
fn an_ipv6_route_that_a_dump_hid_comes_to_light() {
    for (first, missed) in
        [("via fd01::2", "route append ::/0 via fd02::2"), ("dev e1", "route replace blackhole ::/0")]
    {
        Stepped::run(|lab| {
            lab.given(&format!("route add ::/0 {first}\nroute append blackhole ::/0"));
            lab.ip(missed);
            lab.dump(&[Space::Ipv6]);
            lab.settle().unwrap();
            lab.ip("route del ::/0");
        });
    }
}

#[test]
fn a_route_made_during_a_flap_that_is_announced_once_regains_its_link() {
    Stepped::run(|lab| {
        // Asking for a link has the kernel act on its carrier at once.
        lab.ip("link set p1 down\nlink show e1");
        lab.discard_notifications();
        lab.ip("route add default via 10.1.0.2\nlink set p1 up");
    });
}

#[test]
fn random_changes_around_dumps_leave_the_table_equal_to_the_kernels() {
    for seed in 0..4 {
        Stepped::run(|lab| {
            lab.compat_mode(seed % 2);
            let (mut churn, mut random) = (Churn::new(seed), StdRng::seed_from_u64(seed));
            for round in 0..100 {
                let [early, missed, late] =
                    [4, 24, 4].map(|most| churn.routes_and_links(random.random_range(0..=most)));
                let spaces = *[&[Space::Ipv4][..], &[Space::Ipv6], &Space::ALL].choose(&mut random).unwrap();
                lab.namespace.ip_regardless(&early).unwrap();
                if random.random_ratio(1, 5) {
                    lab.overflow()
                } else {
                    lab.catch_up()
                }
                lab.namespace.ip_regardless(&missed).unwrap();
                lab.dump(spaces);
                lab.namespace.ip_regardless(&late).unwrap();
                lab.settle()
                    .with_context(|| format!("seed {seed}, round {round}, dump of {spaces:?}"))
                    .unwrap();
            }
        });
    }
}

/// Enough routes of both families that a dump of either takes several datagrams.
fn filler() -> String {
    let both = |n| {
        format!(
            "route add 30.{}.{}.0/24 via 10.3.0.2\nroute add 2001:{n:x}::/48 via fd03::2\n",
            n / 256,
            n % 256
        )
    };
    (0..1200_u32).map(both).collect()
}

#[test]
fn containers_come_and_go_without_a_dump() {
    for ignore_linkdown in ["0", "1"] {
        Stepped::run(|lab| {
            for setting in ["ipv4.conf.all", "ipv6.conf.default"] {
                lab.namespace
                    .sysctl(&format!("net.{setting}.ignore_routes_with_linkdown"), ignore_linkdown)
                    .unwrap();
            }
            for end in
                ["link del c1", "link set c1 down", "link set d1 down", "address del 10.9.0.1/24 dev c1"]
            {
                lab.without_dump(
                    "link add c1 type veth peer name d1
                     link set c1 up
                     address add 10.9.0.1/24 dev c1
                     address add fd09::1/64 dev c1 nodad
                     route add 20.1.0.0/16 via 10.9.0.2
                     route add 20.2.0.0/16 via 10.1.0.2 src 10.9.0.1
                     route add 2001:db8::/32 via fd09::2",
                );
                lab.without_dump(
                    "link set d1 up
                     link show c1
                     nexthop add id 1 via 10.9.0.2 dev c1
                     nexthop add id 2 group 1
                     route add 20.3.0.0/16 nhid 2",
                );
                lab.without_dump(end);
                lab.without_dump(if end == "link del c1" { "" } else { "link del c1" });
            }
        });
    }
}

#[test]
fn a_route_is_followed_at_once_while_a_dump_runs() {
    Stepped::run(|lab| {
        lab.given(&filler());
        let (key, mut steps) = ("30.4.0.0/24".parse().unwrap(), 0);
        lab.dump_with(&[Space::Ipv4], |lab| {
            steps += 1;
            lab.ip(&format!("route replace 30.4.0.0/24 via 10.1.0.{}", steps + 1));
            lab.catch_up();
            let gateways: Vec<_> =
                lab.tracker.table.entries_of(key).iter().map(|it| it.hops[0].gateway).collect();
            assert_eq!(gateways, [Some([10, 1, 0, steps + 1].into())]);
        });
        assert!(steps > 3, "the dump took only {steps} steps");
    });
}

#[test]
fn random_changes_during_dumps_leave_the_table_equal_to_the_kernels() {
    Stepped::run(|lab| {
        let (mut churn, mut random) = (Churn::new(7), StdRng::seed_from_u64(7));
        for round in 0..25 {
            lab.namespace.ip_regardless(&if round % 8 == 0 { filler() } else { String::new() }).unwrap();
            lab.catch_up();
            lab.dump_with(&Space::IP, |lab| {
                lab.namespace.ip_regardless(&churn.routes_and_links(random.random_range(0..6))).unwrap();
                if random.random_ratio(3, 4) {
                    lab.catch_up();
                }
            });
            lab.settle().with_context(|| format!("round {round}")).unwrap();
        }
    });
}
