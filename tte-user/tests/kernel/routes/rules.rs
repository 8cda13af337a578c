//! Policy rules as common programs write them, and the tables that they look up.

use std::net::{IpAddr, Ipv4Addr};

use tte::kernel::{Family, MAX_TABLE_ROUTES, transit_rules};

use crate::mirrored::{Mirrored, router};
use crate::policy::{RoutedPacket, rule_keeping};

/// The priority of the rule that keeps a packet from e3. One that stands for a missing main rule shows as zero.
fn keeper(lab: &Mirrored, destination: &str, mark: u32) -> Option<u32> {
    let destination: IpAddr = destination.parse().unwrap();
    let source = if destination.is_ipv4() { "10.3.0.2" } else { "fd03::2" }.parse().unwrap();
    let packet = RoutedPacket {
        source,
        destination,
        input: 13,
        mark,
        tos: 0,
        protocol: 6,
        source_port: 9,
        destination_port: 9,
    };
    let takes_default = lab.longest_match(destination).is_none_or(|(prefix, _)| prefix.prefix_len() == 0);
    rule_keeping(&lab.kernel, &packet, takes_default).map(|rule| rule.priority.unwrap_or(0))
}

/// Runs each script, and expects the keeper of each destination and mark.
#[track_caller]
fn follow<const N: usize>(packets: [(&str, u32); N], steps: &[(&str, [Option<u32>; N])]) -> Mirrored {
    let mut lab = Mirrored::start(router());
    lab.namespace.sysctl("net.ipv6.route.gc_interval", "600").unwrap();
    for &(script, expected) in steps {
        lab.sh(script);
        lab.expect(
            |lab| (script, packets.map(|(destination, mark)| keeper(lab, destination, mark))),
            (script, expected),
        );
    }
    lab
}

#[test]
fn the_rules_of_tailscale_keep_only_what_its_table_routes() {
    let rules = "ip rule add pref 5210 fwmark 0x80000/0xff0000 lookup main
                 ip rule add pref 5230 fwmark 0x80000/0xff0000 lookup default
                 ip rule add pref 5250 fwmark 0x80000/0xff0000 unreachable
                 ip rule add pref 5270 lookup 52
                 ip route add 100.64.0.0/24 dev e2 table 52";
    let lab = follow(
        [("100.64.0.1", 0), ("100.64.0.1", 0x80000), ("20.0.0.1", 0), ("30.0.0.1", 0)],
        &[
            (rules, [Some(5270), None, None, None]),
            (
                "ip route add default dev e2 table 52; ip route add throw 20.0.0.0/8 table 52",
                [Some(5270), None, None, Some(5270)],
            ),
            ("ip link set e2 down", [None; 4]),
        ],
    );
    let left: Vec<_> = lab.kernel.rules.iter().filter_map(|rule| rule.priority).collect();
    assert_eq!(left, [5210, 5250], "a rule whose table is empty is left out");
}

#[test]
fn the_rules_of_wg_quick_keep_only_what_takes_the_default_route() {
    for length in [0, 1] {
        let rules = format!(
            "ip route add 20.0.0.0/8 via 10.1.0.2
             ip route add default dev e2 table 51820
             ip rule add pref 11 not fwmark 51820 lookup 51820
             ip rule add pref 10 lookup main suppress_prefixlength {length}"
        );
        follow([("20.0.0.1", 0), ("30.0.0.1", 0), ("30.0.0.1", 51820)], &[(&rules, [None, Some(11), None])]);
    }
}

#[test]
fn a_suppressed_route_keeps_nothing_unless_it_is_a_blackhole() {
    let rules = "ip route add default dev e2 table 7
                 ip route add 20.0.0.0/8 dev e1 table 7
                 ip rule add pref 10 lookup 7 suppress_prefixlength 0 suppress_ifgroup 5";
    follow(
        [("20.0.0.1", 0), ("30.0.0.1", 0)],
        &[
            (rules, [Some(10), None]),
            ("ip link set e1 group 5", [None, None]),
            ("ip route replace blackhole default table 7", [None, Some(10)]),
        ],
    );
}

#[test]
fn a_jump_passes_over_rules_and_even_over_main() {
    follow(
        [("20.0.0.1", 0), ("20.0.0.1", 1)],
        &[
            ("ip rule add pref 20 blackhole; ip rule add pref 10 fwmark 1 goto 30", [Some(20); 2]),
            ("ip rule add pref 30 nop", [Some(20), None]),
            (
                "ip rule del pref 20; ip rule del pref 10; ip rule add pref 10 fwmark 1 goto 32767",
                [None, Some(10)],
            ),
            ("ip rule del pref 32766", [Some(0); 2]),
        ],
    );
}

#[test]
fn rules_for_vrfs_and_other_users_and_a_moved_local_rule_keep_no_transit() {
    let rules = "ip route add default dev e2 table 7
                 ip rule add pref 32765 lookup local
                 ip rule del pref 0
                 ip rule add pref 1000 l3mdev || true
                 ip rule add pref 1001 uidrange 1000-1000 lookup 7
                 ip rule add pref 1002 tos 0x10 lookup 7
                 ip rule add pref 1003 ipproto 6 dport 80 lookup 7
                 ip rule add pref 1004 fwmark 1 lookup 7";
    let lab = follow([("20.0.0.1", 0), ("20.0.0.1", 1)], &[(rules, [None, Some(1004)])]);
    let rules: Vec<_> = transit_rules(&lab.kernel, 13, Family::Ipv4).map(ToString::to_string).collect();
    let expected = [
        "IPv4 policy rule 1002 (from all tos 0x10 lookup 7)",
        "IPv4 policy rule 1003 (from all ipproto 6 dport 80 lookup 7)",
        "IPv4 policy rule 1004 (from all fwmark 0x1/0xffffffff lookup 7)",
    ];
    assert_eq!(rules, expected);
}

#[test]
fn a_route_of_another_table_ends_with_its_lifetime() {
    let rules = "ip -6 rule add pref 10 lookup 7; ip route add 2001:db8::/32 via fd01::2 table 7 expires 900";
    let shorten = "ip route append 2001:db8::/32 via fd01::2 table 7 expires 1 || true";
    follow([("2001:db8::1", 0)], &[(rules, [Some(10)]), (shorten, [None])]);
}

#[test]
fn a_table_beyond_the_limit_keeps_all_that_its_rule_selects() {
    let mut lab = follow([("20.0.0.1", 0)], &[("ip rule add pref 10 lookup 7", [None])]);
    let route = |host| format!("route add {} dev e1 table 7\n", Ipv4Addr::from_bits(30 << 24 | host as u32));
    lab.ip(&(0..=MAX_TABLE_ROUTES).map(route).collect::<String>());
    lab.expect(|lab| keeper(lab, "20.0.0.1", 0), Some(10));
    lab.ip("route del 30.0.0.0 table 7");
    lab.expect(|lab| [keeper(lab, "20.0.0.1", 0), keeper(lab, "30.0.0.1", 0)], [None, Some(10)]);
}
