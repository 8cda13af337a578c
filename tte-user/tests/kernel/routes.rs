//! Routes whose meaning is known, and how the mirror follows them.

mod rules;

use std::net::Ipv4Addr;
use std::sync::{Arc, Weak};

use tte::kernel::{Forward, Kept, Reload, Route};

use crate::mirrored::{Mirrored, router};

/// A route in few words: each next hop as `GATEWAY%INDEX*WEIGHT`, with `or` between alternatives.
fn brief(route: Option<Route>) -> String {
    let (next_hops, separator) = match route {
        Some(Route::Forward(Forward { next_hops, .. })) => (next_hops, ", "),
        Some(Route::Alternatives(Forward { next_hops, .. })) => (next_hops, " or "),
        other => return format!("{other:?}"),
    };
    let hops = next_hops.iter().map(|hop| {
        let gateway = hop.gateway.map(|gateway| gateway.to_string()).unwrap_or_default();
        format!("{gateway}%{}*{}{}", hop.ifindex, hop.weight, if hop.dead { " dead" } else { "" })
    });
    hops.collect::<Vec<_>>().join(separator)
}

/// Runs each command, and expects the route of `prefix` that goes with it.
#[track_caller]
fn follow(lab: &mut Mirrored, prefix: &str, steps: &[(&str, &str)]) {
    for (command, expected) in steps {
        lab.ip(&command.replace("PREFIX", prefix));
        lab.expect(|lab| (command, brief(lab.route(prefix))), (command, expected.to_string()));
    }
}

#[test]
fn ipv4_winner_follows_metric_and_order() {
    let mut lab = Mirrored::start(router());
    let steps = [
        ("route add PREFIX via 10.1.0.2 metric 20", "10.1.0.2%11*1"),
        ("route add PREFIX via 10.2.0.2 metric 10", "10.2.0.2%12*1"),
        ("route append PREFIX via 10.3.0.2 metric 10", "10.2.0.2%12*1"),
        ("route prepend PREFIX via inet6 fd01::2 dev e1 metric 10", "fd01::2%11*1"),
        (
            "route replace PREFIX metric 10 nexthop via 10.1.0.3 weight 3 nexthop dev e2",
            "10.1.0.3%11*3, %12*1",
        ),
        ("route del PREFIX metric 10", "10.2.0.2%12*1"),
        ("route del PREFIX metric 10", "10.3.0.2%13*1"),
        ("route add blackhole PREFIX table 7\nroute del PREFIX metric 10", "10.1.0.2%11*1"),
        ("route del PREFIX", "None"),
    ];
    follow(&mut lab, "20.0.0.0/8", &steps);
}

#[test]
fn ipv6_multipath_grows_and_shrinks_hop_by_hop() {
    let mut lab = Mirrored::start(router());
    let steps = [
        ("route add PREFIX via fd02::2", "fd02::2%12*1"),
        ("route append PREFIX nexthop via fd01::2 weight 4", "fd01::2%11*4, fd02::2%12*1"),
        ("route del PREFIX via fd02::2", "fd01::2%11*1"),
        ("route replace PREFIX nexthop via fd02::3 nexthop via fd03::3", "fd02::3%12*1, fd03::3%13*1"),
        ("route replace PREFIX dev e1", "%11*1"),
        ("route append PREFIX dev e2", "%11*1 or %12*1"),
    ];
    follow(&mut lab, "2001:db8::/32", &steps);
}

#[test]
fn special_routes_are_kept_by_the_kernel() {
    let mut lab = Mirrored::start(router());
    lab.ip("route add blackhole 20.1.0.0/16
            route add unreachable 2001:db8:1::/48
            route add prohibit 20.2.0.0/16
            route add throw 20.3.0.0/16
            route add blackhole 20.4.0.0/16 tos 0x10
            route add 2001:db8:2::/48 from fd09::/64 via fd01::2
            route add 2001:db8:2::/48 from fd08::/64 via fd02::2
            route add 10.1.0.1/32 via 10.2.0.2
            route add 20.5.0.0/16 via 10.1.0.2 mtu 1300");
    for (prefix, kept) in [
        ("20.1.0.0/16", Kept::Blackhole),
        ("2001:db8:1::/48", Kept::Unreachable),
        ("20.2.0.0/16", Kept::Prohibit),
        ("20.3.0.0/16", Kept::Throw),
        ("20.4.0.0/16", Kept::TosSpecific),
        ("2001:db8:2::/48", Kept::SourceSpecific),
        ("10.1.0.1/32", Kept::Local),
        ("fd01::1/128", Kept::Local),
        ("10.1.0.255/32", Kept::Broadcast),
        ("ff00::/8", Kept::Multicast),
    ] {
        lab.expect(|lab| lab.route(prefix), Some(Route::Kept(kept)));
    }
    let traits = |lab: &Mirrored, prefix| match lab.route(prefix)? {
        Route::Forward(route) => Some((route.connected, route.mtu)),
        _ => None,
    };
    lab.expect(|lab| traits(lab, "20.5.0.0/16"), Some((false, Some(1300))));
    lab.expect(|lab| traits(lab, "10.1.0.0/24"), Some((true, None)));
    lab.expect_kernels_routes();
}

#[test]
fn wide_local_prefix_is_reported() {
    let mut lab = Mirrored::start(router());
    assert_eq!(lab.kernel.local_prefixes, []);
    lab.ip("route add local 20.0.0.0/8 dev lo");
    lab.expect(|lab| lab.kernel.local_prefixes.clone(), vec!["20.0.0.0/8".parse().unwrap()]);
    assert_eq!(crate::mirrored::read_kernel(&lab.namespace).local_prefixes, lab.kernel.local_prefixes);
    lab.ip("route del local 20.0.0.0/8 dev lo");
    lab.expect(|lab| lab.kernel.local_prefixes.len(), 0);
}

#[test]
fn routes_follow_their_nexthop_objects() {
    for (compat_mode, prefix, net) in [
        ("0", "20.0.0.0/8", "10.N.0."),
        ("1", "20.0.0.0/8", "10.N.0."),
        ("0", "2001:db8::/32", "fd0N::"),
        ("1", "2001:db8::/32", "fd0N::"),
    ] {
        let mut lab = Mirrored::start(router());
        lab.namespace.sysctl("net.ipv4.nexthop_compat_mode", compat_mode).unwrap();
        let [a, b, c] = ["1", "2", "3"].map(|n| net.replace('N', n) + "2");
        let family = if prefix.contains(':') { "-6" } else { "-4" };
        lab.sh(&format!("ip {family} nexthop add id 9 blackhole"));
        lab.ip(&format!("nexthop add id 1 via {a} dev e1\nnexthop add id 2 via {b} dev e2"));
        let steps: [(&str, &str); 7] = [
            ("nexthop add id 5 group 1,3/2\nroute add PREFIX nhid 5", &format!("{a}%11*3, {b}%12*1")),
            (&format!("nexthop replace id 2 via {c} dev e3"), &format!("{a}%11*3, {c}%13*1")),
            ("nexthop del id 1", &format!("{c}%13*1")),
            ("nexthop replace id 5 group 9", "Some(Kept(Blackhole))"),
            ("nexthop replace id 5 group 2", &format!("{c}%13*1")),
            ("nexthop del id 5\nnexthop add id 5 group 2", "None"),
            ("route add PREFIX nhid 5", &format!("{c}%13*1")),
        ];
        follow(&mut lab, prefix, &steps);
        follow(&mut lab, prefix, &[("link set p3 down", "None")]);
    }
}

#[test]
fn changes_that_the_kernel_does_not_announce_are_noticed() {
    let mut lab = Mirrored::start(router());
    let steps = [
        ("route add PREFIX nexthop via 10.1.0.2 nexthop via 10.2.0.2", "10.1.0.2%11*1, 10.2.0.2%12*1"),
        ("link set p1 down", "10.1.0.2%11*1, 10.2.0.2%12*1"),
        ("link set e1 down", "10.1.0.2%11*1 dead, 10.2.0.2%12*1"),
        ("link set p1 up\nlink set e1 up", "10.1.0.2%11*1, 10.2.0.2%12*1"),
        ("route replace PREFIX via 10.1.0.2\nlink set e1 down", "None"),
        ("route add PREFIX via 10.2.0.2", "10.2.0.2%12*1"),
        ("address del 10.2.0.1/24 dev e2", "None"),
        ("route add PREFIX via 10.3.0.2", "10.3.0.2%13*1"),
        ("link del e3", "None"),
    ];
    follow(&mut lab, "20.0.0.0/8", &steps);
}

#[test]
fn a_route_that_the_kernel_ignores_for_want_of_carrier_gives_way() {
    for (prefix, [first, second]) in
        [("20.0.0.0/8", ["10.1.0.2", "10.2.0.2"]), ("2001:db8::/32", ["fd01::2", "fd02::2"])]
    {
        let mut lab = Mirrored::start(router());
        lab.namespace.sysctl("net.ipv6.conf.all.forwarding", "1").unwrap();
        for family in ["ipv4", "ipv6"] {
            lab.namespace.sysctl(&format!("net.{family}.conf.all.ignore_routes_with_linkdown"), "1").unwrap();
        }
        let routes = format!("route add PREFIX via {first} metric 1\nroute add PREFIX via {second} metric 2");
        let [first, second] = [format!("{first}%11*1"), format!("{second}%12*1")];
        let steps: [(&str, &str); 4] = [
            (&routes, &first),
            ("link set p1 down", &second),
            ("link set p2 down", "None"),
            ("link set p1 up", &first),
        ];
        follow(&mut lab, prefix, &steps);
    }
}

#[test]
fn a_route_for_one_type_of_service_stands_beside_the_prefix_around_it() {
    let mut lab = Mirrored::start(router());
    let steps = [
        (
            "route add default via 10.1.0.2\nroute add PREFIX tos 0x10 via 10.2.0.2",
            "10.1.0.2%11*1 or 10.2.0.2%12*1",
        ),
        ("route add 20.0.0.0/7 via 10.3.0.2", "10.2.0.2%12*1 or 10.3.0.2%13*1"),
        ("route add PREFIX via 10.1.0.3", "10.1.0.3%11*1 or 10.2.0.2%12*1"),
        ("route del PREFIX tos 0x10", "10.1.0.3%11*1"),
    ];
    follow(&mut lab, "20.0.0.0/8", &steps);
}

/// A router whose garbage collector does not run during a test.
fn router_that_keeps_expired_routes() -> Mirrored {
    let namespace = router();
    namespace.sysctl("net.ipv6.route.gc_interval", "600").unwrap();
    namespace.sysctl("net.ipv6.conf.all.forwarding", "1").unwrap();
    Mirrored::start(namespace)
}

#[test]
fn a_route_ends_with_its_lifetime_and_returns_when_that_is_renewed() {
    let mut lab = router_that_keeps_expired_routes();
    let routes = "route add PREFIX via fd02::2 metric 2000\nroute add PREFIX via fd01::2 expires 900";
    follow(&mut lab, "::/0", &[(routes, "fd01::2%11*1")]);
    // The kernel refuses the twin of a route, but silently takes its lifetime, as it does from an advertisement.
    for (seconds, expected) in [(1, "fd02::2%12*1"), (900, "fd01::2%11*1")] {
        lab.namespace.ip_regardless(&format!("route append ::/0 via fd01::2 expires {seconds}")).unwrap();
        lab.expect(|lab| brief(lab.route("::/0")), expected.to_owned());
    }
    assert_eq!(lab.namespace.sh("ip -6 route show ::/0").unwrap().lines().count(), 2);
}

#[test]
fn once_the_lowest_ipv6_metric_has_expired_any_other_may_win() {
    let mut lab = router_that_keeps_expired_routes();
    let routes = "route add PREFIX via fd01::2 metric 100 expires 1
                  route add PREFIX via fd02::2 metric 200
                  route add PREFIX via fd03::2 metric 300 pref high";
    lab.ip(&routes.replace("PREFIX", "2001:db8::/32"));
    lab.expect(|lab| lab.namespace.ip("route get 2001:db8::1").unwrap().contains("via fd03::2"), true);
    lab.expect(|lab| brief(lab.route("2001:db8::/32")), "fd02::2%12*1 or fd03::2%13*1".to_owned());
}

#[test]
fn a_route_that_is_renewed_in_time_never_ends() {
    let mut lab = router_that_keeps_expired_routes();
    lab.ip("route add 2001:db8::/32 via fd01::2 expires 4");
    lab.namespace.ip_regardless("route append 2001:db8::/32 via fd01::2 expires 900").unwrap();
    lab.expect(|lab| lab.route("2001:db8::/32").is_some(), true);
    let before = lab.route_changes;
    // This route shows when the first lifetime has passed.
    follow(&mut lab, "2001:db9::/32", &[("route add PREFIX via fd01::2 expires 5", "fd01::2%11*1")]);
    lab.expect(|lab| lab.route("2001:db9::/32"), None);
    assert_eq!(brief(lab.route("2001:db8::/32")), "fd01::2%11*1");
    assert!(lab.route_changes - before <= 3, "only the second route may come, be in doubt, and go");
}

#[test]
fn a_route_that_a_more_specific_one_hides_from_lookups_ends_too() {
    let mut lab = router_that_keeps_expired_routes();
    let routes = "route add 2001:db8::/33 via fd01::3\nroute add PREFIX via fd01::2 expires 900";
    follow(&mut lab, "2001:db8::/32", &[(routes, "fd01::2%11*1")]);
    lab.namespace.ip_regardless("route append 2001:db8::/32 via fd01::2 expires 1").unwrap();
    lab.expect(|lab| lab.route("2001:db8::/32"), None);
}

fn many_routes(count: u32, verb: &str) -> String {
    let first = u32::from(Ipv4Addr::new(30, 0, 0, 0));
    (first..first + count)
        .map(|host| format!("route {verb} {} via 10.1.0.2\n", Ipv4Addr::from(host)))
        .collect()
}

#[test]
fn overflow_is_noticed_and_only_differences_are_sent() {
    const BURST: u32 = 70_000;
    let namespace = router();
    namespace.ip("route add 20.1.0.0/16 via 10.2.0.2\nroute add 20.2.0.0/16 via 10.2.0.2").unwrap();
    let mut lab = Mirrored::start(namespace);
    // Nothing takes updates meanwhile, so the mirror stops reading and its socket fills.
    lab.ip(&(many_routes(BURST, "add") + "route del 20.1.0.0/16"));
    lab.expect(|lab| lab.reloads.contains(&Reload::Overflow), true);
    lab.expect(|lab| lab.route("20.1.0.0/16").is_some(), false);
    lab.expect(
        |lab| lab.routes.keys().filter(|key| key.to_string().starts_with("30.")).count(),
        BURST as usize,
    );
    lab.expect_kernels_routes();
}

#[test]
fn equal_routes_share_memory_that_is_given_back() {
    let mut lab = Mirrored::start(router());
    lab.ip(&(many_routes(100, "add") + "route add 20.0.0.0/8 via 10.1.0.2 metric 9 proto bgp"));
    lab.expect_kernels_routes();
    let [first, other] =
        ["30.0.0.0/32", "20.0.0.0/8"].map(|prefix| Arc::downgrade(&lab.routes[&prefix.parse().unwrap()]));
    assert!(Weak::ptr_eq(&first, &other));
    lab.ip(&(many_routes(100, "del") + "route del 20.0.0.0/8"));
    lab.expect(|_| first.strong_count(), 0);
}
