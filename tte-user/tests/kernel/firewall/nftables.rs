//! What stays on the link under rules of nftables.

use tte::kernel::Family;

use super::{FORWARD, OUTPUT, SOURCE_NAT, expect_kept, first_cause, load, router};

/// What the rules of the cases may refer to.
const DECLARATIONS: &str = "
    counter first {}
    counter second {}
    limit shared { rate 5/second; }
    set guests { type ipv4_addr; flags interval; elements = { 192.168.5.0/24 }; }
    set banned { type ipv4_addr; flags timeout; }
    set uplinks { type ifname; elements = { e1, e2 }; }
    set metered { type ifname; limit rate 1/second; elements = { e1, e2 }; }
    set seen { type ifname; flags dynamic; }
    chain zone { tcp dport { 22, 80 } accept; reject; }
    chain twin { tcp dport 80 accept; tcp dport 22 counter accept; reject; }
    chain open { accept; }
    chain mail { oifname e2 tcp dport 25 drop; }
    chain leave { oifname e2 return; accept; }";

#[track_caller]
fn expect_in_chain(head: &str, family: Family, cases: &[(&str, &str)]) {
    let namespace = router();
    let apply = |rules: &str| {
        load(&namespace, &format!("inet t {{ {DECLARATIONS}\nchain c {{ {head} {rules}; }}; }}"))
    };
    expect_kept(&namespace, family, apply, cases);
}

#[track_caller]
fn expect_in_tables(cases: &[(&str, &str)]) {
    let namespace = router();
    expect_kept(&namespace, Family::Ipv4, |tables| load(&namespace, tables), cases);
}

#[test]
fn paths_with_the_same_outcome_are_alike() {
    let rules = [
        "oifname e1 goto zone; oifname e2 goto zone",
        "oifname e1 goto zone; oifname e2 goto twin",
        "oifname e1 accept; oifname e2 accept; drop",
        "policy drop; oif e1 accept; ip daddr 20.0.0.1 counter; oifname e2 jump open",
        "oifname e1 counter; oifname e2 log prefix \"out\" comment \"backup\"",
        "oifname e2 limit rate 1/minute log",
        "counter name oifname map { e1 : \"first\", e2 : \"second\" }",
        "policy drop; oifname vmap { e1 : jump zone, e2 : jump twin, e3 : drop }",
        "policy drop; oifname @uplinks accept",
        "policy drop; oifgroup 7 accept",
        "policy drop; oifname \"e*\" accept",
        "policy drop; oifname { \"e*\", p1 } accept",
        "policy drop; meta oiftype ether meta oifkind \"veth\" accept",
        "policy drop; oifname . tcp dport { e1 . 80, e2 . 80, e3 . 25 } accept",
        "policy drop; iifname . oifname vmap { e3 . e1 : accept, e3 . e2 : accept }",
        "policy drop; ct state established,related accept; iif e3 oif e1 ct state new accept; iif e3 oif e2 accept",
        "policy drop; oifname e1 limit name \"shared\" accept; oifname e2 limit name \"shared\" accept",
        "oifname e1 ip saddr @banned drop; ip saddr @banned drop",
        "oifname e1 meta mark set 1; meta mark set 2",
        "oifname e2 tcp flags syn tcp option maxseg size set 1200",
        "tcp flags syn tcp option maxseg size set rt mtu",
        "ip saddr 192.168.0.0/16 drop; oifname e2 ip saddr 192.168.5.0/24 drop",
        "oifname e3 drop; oifname e drop; oifname e22 drop",
        "meta nfproto ipv6 oifname e2 drop",
        "rt ip nexthop 10.3.0.2 drop",
        "rt ipsec exists drop",
        "fib saddr . iif oif missing drop; fib daddr type local drop",
        // These packets never come to the tc hook.
        "oifname e1 ct state invalid drop",
    ];
    expect_in_chain(FORWARD, Family::Ipv4, &rules.map(|rules| (rules, "")));
}

#[test]
fn only_the_connections_that_differ_stay() {
    let cases = [
        ("oifname e2 drop", "transit"),
        ("oifname != e1 udp dport 53 reject", "transit proto 17 dport 53..=53"),
        ("oifname { e1, e2 } jump mail", "transit proto 6 dport 25..=25"),
        ("oif e2 tcp sport > 1023 drop", "transit proto 6 sport 1024..=65535"),
        ("oif e2 ip saddr @guests drop", "transit from 192.168.5.0/24"),
        ("oif e2 ip daddr { 20.0.0.0/9, 30.0.0.1 } drop", "transit to 20.0.0.0/9; transit to 30.0.0.1/32"),
        ("oif e2 ip saddr @banned drop", "transit"),
        ("oif e2 meta mark & 0xf0 == 0x10 drop", "transit mark 0x10/0xf0"),
        ("oif e2 meta mark > 0x7fffffff drop", "transit mark 0x80000000/0x80000000"),
        ("oif e2 icmp type echo-request drop", "transit proto 1"),
        ("oif e2 ip protocol tcp ct state new drop", "transit proto 6"),
        (
            "policy drop; ct state established accept; oif e2 iif p3 accept; iif { e3, p3 } oif e1 accept",
            "in e3",
        ),
        ("policy drop; jump leave", "transit"),
        ("oif e2 goto mail; tcp dport 80 drop", "transit proto 6 dport 25..=25"),
        ("oifname . ip daddr { e2 . 20.0.0.0/8, e3 . 30.0.0.0/8 } drop", "transit to 20.0.0.0/8"),
        ("oifname vmap { e1 : accept, * : jump zone }; accept", "transit"),
        ("oifname e1 udp dport 5060 ip dscp set ef", "transit proto 17 dport 5060..=5060"),
        ("iif e3 ct mark set oifname map { e1 : 1, e2 : 2 }", "in e3"),
        ("meta mark set 0; iif e3 meta mark set 5; oif e2 meta mark 5 drop", "in e3"),
        ("meta mark set 0; iif e3 ct state new meta mark set 5; oif e2 meta mark 5 drop", "in e3"),
    ];
    expect_in_chain(FORWARD, Family::Ipv4, &cases);
    let cases =
        [("oif e2 ip6 daddr 2001:db8::/33 drop", "local to 2001:db8::/33"), ("oif e2 ip ttl 1 drop", "")];
    expect_in_chain(OUTPUT, Family::Ipv6, &cases);
}

#[test]
fn whatever_depends_on_the_route_tells_paths_apart() {
    let rules = [
        "rt ip nexthop 10.2.0.2 drop",
        "policy drop; rt ip nexthop 10.1.0.2 accept",
        "rt ip nexthop { 10.2.0.0/24, 10.3.0.2 } reject",
        "rt classid 5 drop",
        "meta rtclassid 5 meta mark set 1",
        "rt mtu < 1400 drop",
        "fib daddr . oif type local drop",
        "fib daddr oifname e2 drop",
        "oifgroup 7 oif != e1 drop",
        "oif e1 limit rate over 9/second drop; oif e2 limit rate over 9/second drop",
        "oif e2 quota over 5 mbytes drop",
        "update @seen { oifname }",
        "policy drop; oifname @metered accept",
        "oifname vmap { e1 : accept, e2 : continue } drop",
        "meta mark set jhash oif mod 4 seed 1",
    ];
    expect_in_chain(FORWARD, Family::Ipv4, &rules.map(|rules| (rules, "transit")));
    let cases = [("rt ip6 nexthop fd00:2::2 drop", "transit"), ("rt ip nexthop 10.2.0.2 drop", "")];
    expect_in_chain(FORWARD, Family::Ipv6, &cases);
}

#[test]
fn only_translated_connections_stay() {
    let cases = [
        ("masquerade", "NAT all"),
        ("oifname { e1, e2 } masquerade", "NAT all"),
        ("oifname e1 masquerade", "NAT all"),
        ("oifname e2 masquerade", "NAT all"),
        ("oifname e1 snat ip to 10.1.0.9", "NAT all"),
        ("snat ip to oifname map { e1 : 10.1.0.9, e2 : 10.2.0.9 }", "NAT all"),
        ("oifname e3 masquerade", ""),
        ("snat ip to 20.0.0.1", ""),
        ("oifname e1 snat ip to 20.0.0.1-20.0.0.9; oifname e2 snat ip to 20.0.0.1-20.0.0.9", ""),
        ("oifname e2 snat ip6 to fd00::1", ""),
        ("ip saddr 172.17.0.0/16 oifname != docker0 masquerade", "NAT transit from 10.1.0.1/32"),
        ("ip saddr 172.17.0.0/16 oifname e2 masquerade", "NAT from 172.17.0.0/16"),
        ("ip saddr 172.17.0.0/16 oifname e1 snat to 20.0.0.1", "NAT from 20.0.0.1/32"),
        ("iifname e3 masquerade", "NAT in e3"),
        ("meta mark 4 masquerade", "NAT mark 0x4/0xffffffff; NAT transit from 10.1.0.1/32"),
    ];
    expect_in_chain(SOURCE_NAT, Family::Ipv4, &cases);
    expect_in_chain(
        SOURCE_NAT,
        Family::Ipv6,
        &[("ip6 saddr fd99::/64 masquerade", "NAT transit from fd00:1::1/128")],
    );
}

#[test]
fn chains_act_in_the_order_of_their_hooks_and_priorities() {
    let two =
        |first: &str, second: &str| format!("ip t {{ chain a {{ {first}; }}; chain b {{ {second}; }}; }}");
    let at = |priority, rule| format!("type filter hook forward priority {priority}; {rule}");
    let guests = format!("{FORWARD} oif e2 ip saddr 192.168.5.0/24 drop");
    let forwards = |to| format!("type nat hook prerouting priority -100; tcp dport 80 dnat to {to}");
    expect_in_tables(&[
        (&two(&at(1, "oif e2 meta mark 1 drop"), &at(0, "meta mark set 0")), ""),
        (&two(&at(1, "oif e2 meta mark 1 drop"), &at(2, "meta mark set 0")), "transit"),
        (&two(&at(0, "oif e2 ct state invalid drop"), &at(1, "ct state invalid drop")), ""),
        (&two(&at(0, "oif e2 drop"), &format!("{OUTPUT} oif e2 drop")), "all"),
        (&two(&at(0, "oif e2 drop"), &format!("{SOURCE_NAT} oif e2 masquerade")), "NAT all"),
        (
            &two(&guests, &format!("{SOURCE_NAT} ip saddr 192.168.0.0/16 snat to 20.0.0.1")),
            "from 192.168.5.0/24; transit from 20.0.0.1/32",
        ),
        (
            &two(
                &at(0, "policy drop; ip saddr 192.168.0.0/16 oif e1 accept"),
                &format!("{SOURCE_NAT} ip saddr 192.168.0.0/16 oif e1 masquerade"),
            ),
            "NAT transit",
        ),
        (&two(FORWARD.trim_end_matches(';'), &forwards("192.168.6.9")), "NAT transit from 10.1.0.1/32"),
        // The answers of a forwarded port get their source after the forward chain.
        (&two(&guests, &forwards("192.168.5.9")), "NAT transit from 10.1.0.1/32; transit"),
        (
            &two(&guests, &forwards("192.168.6.9")),
            "NAT transit from 10.1.0.1/32; transit from 192.168.5.0/24",
        ),
        (
            "ip t { chain c { type filter hook postrouting priority 0; oif e1 ip saddr set 20.0.0.1; }; }",
            "NAT all",
        ),
    ]);
}

#[test]
fn the_chains_of_devices_count() {
    let egress = |device, rule| {
        format!("chain {device} {{ type filter hook egress device {device} priority 0; {rule}; }};")
    };
    let (dns, ntp) = ("udp dport 53 drop", "udp dport 123 drop");
    expect_in_tables(&[
        (&format!("netdev t {{ {} }}", egress("e2", dns)), "proto 17 dport 53..=53"),
        (&format!("netdev t {{ {} {} }}", egress("e1", dns), egress("e2", dns)), ""),
        (&format!("netdev t {{ {} {} }}", egress("e1", dns), egress("e2", ntp)), "proto 17 dport 123..=123"),
        (&format!("netdev t {{ {} {} }}", egress("e2", "counter"), egress("e3", "drop")), ""),
        (&format!("netdev t {{ {} }}", egress("e1", "fwd to e3")), "all"),
    ]);
}

#[test]
fn the_chains_beneath_a_bridge_count() {
    let namespace = router();
    namespace
        .ip("link del e1\nlink add e1 index 11 type bridge\nlink set p2 master e1\nlink set p3 master e1")
        .unwrap();
    let bridge =
        |hook, rule| format!("bridge t {{ chain c {{ type filter hook {hook} priority 0; {rule}; }}; }}");
    let cases = [
        (&bridge("output", "ip daddr 20.0.0.0/8 drop")[..], "to 20.0.0.0/8"),
        (&bridge("postrouting", "oifname p2 udp dport 53 drop"), "proto 17 dport 53..=53"),
        (&bridge("output", "ether type arp drop"), ""),
        (&bridge("output", "oifname vnet0 drop"), ""),
        (&bridge("forward", "drop"), ""),
        (
            "netdev t { chain c { type filter hook egress device p3 priority 0; ip protocol gre drop; }; }",
            "proto 47",
        ),
    ];
    expect_kept(&namespace, Family::Ipv4, |tables| load(&namespace, tables), &cases);
}

#[test]
fn large_rule_sets_are_compared_or_refused_as_too_large() {
    let address = |n: u32| std::net::Ipv4Addr::from_bits(n.wrapping_mul(2_654_435_761));
    let many = |start: &str| -> String {
        (1..3000)
            .map(|n| format!("{start} ip saddr {} ip daddr {} drop\n", address(n), address(!n)))
            .collect()
    };
    let namespace = router();
    let apply = |rules: &str| load(&namespace, &format!("ip t {{ chain c {{ {FORWARD} {rules} }}; }}"));
    let cases = [
        (&(many("oif e1") + &many("oif e2"))[..], ""),
        (&format!("{0} oif e2 tcp dport 25 drop\n{0}", many("")), "transit proto 6 dport 25..=25"),
        (&many("oif e2"), "all"),
    ];
    expect_kept(&namespace, Family::Ipv4, apply, &cases);
    assert!(first_cause(&namespace, Family::Ipv4).contains("too many rules"));
}

#[test]
fn many_differences_are_merged_into_a_few_wider_ones() {
    let hosts: Vec<_> = (0..100).map(|n| format!("20.{}.{n}.7", n % 4)).collect();
    let namespace = router();
    load(
        &namespace,
        &format!("ip t {{ chain c {{ {FORWARD} oif e2 ip daddr {{ {} }} drop; }}; }}", hosts.join(", ")),
    );
    let found = super::distinctions(&crate::mirrored::read_kernel(&namespace), Family::Ipv4);
    let prefixes: Vec<_> = found.iter().map(|it| it.selector.destination.unwrap()).collect();
    assert!(prefixes.len() <= 8 && prefixes.iter().all(|prefix| prefix.prefix_len() >= 14), "{prefixes:?}");
    for host in hosts.iter().map(|host| host.parse::<std::net::IpAddr>().unwrap()) {
        assert!(prefixes.iter().any(|prefix| prefix.contains(&host)), "{host}: {prefixes:?}");
    }
}

#[test]
fn a_cause_quotes_the_rule() {
    let namespace = router();
    for (head, rules, expected) in [
        (
            FORWARD,
            "rt ip nexthop 10.2.0.2 drop",
            "`rt ip nexthop 10.2.0.2 drop` (nftables chain ip t c, handle 3) treats e1 and e2 differently",
        ),
        (
            FORWARD,
            "oifname e2 ip saddr 10.0.0.0/9 tcp dport { 25, 465 } counter reject comment \"no\x1b[0m\"",
            "`oifname \"e2\" ip saddr 10.0.0.0/9 tcp dport { 25, 465 } counter reject comment \"no?[0m\"`",
        ),
        (
            FORWARD,
            "policy drop; oifname \"e1\" ct state new,related accept",
            "`oifname \"e1\" ct state related,new accept` (nftables chain ip t c, handle 3) treats e1 and e2 differently, by way of `policy drop` (nftables chain ip t c)",
        ),
        (
            FORWARD,
            "oifname vmap { e1 : accept, e2 : jump d }",
            "`oifname vmap { \"e1\" : accept, \"e2\" : jump d }`",
        ),
        (FORWARD, "oifname { e1, e2 } jump d", ""),
        (FORWARD, "oifname e1 accept; oifname { e1, e2 } jump d", "`oifname \"e1\" accept`"),
        (
            SOURCE_NAT,
            "ip saddr 172.17.0.0/16 oifname != docker0 masquerade",
            "`ip saddr 172.17.0.0/16 oifname != \"docker0\" masquerade` (nftables chain ip t c, handle 3) applies source NAT on e1",
        ),
        (
            SOURCE_NAT,
            "oifname e2 snat to 20.0.0.1",
            "`oifname \"e2\" snat to 20.0.0.1` (nftables chain ip t c, handle 3) applies source NAT on e2",
        ),
    ] {
        load(&namespace, &format!("ip t {{ chain c {{ {head} {rules}; }}; chain d {{ drop; }}; }}"));
        let cause = first_cause(&namespace, Family::Ipv4);
        assert!(cause.starts_with(expected) && cause.is_empty() == expected.is_empty(), "{cause}");
    }
}

#[test]
fn policy_rules_also_select_what_the_firewall_made_of_their_packets() {
    let namespace = router();
    namespace
        .ip("rule add from 192.168.2.0/24 prohibit pref 1\nrule add fwmark 0x80/0xf0 prohibit pref 2")
        .unwrap();
    for (head, rule, expected) in [
        (SOURCE_NAT, "ip saddr 172.17.0.0/16 masquerade", "192.168.2.0/24 0x80"),
        (SOURCE_NAT, "snat to 20.0.0.1", "192.168.2.0/24 20.0.0.1/32 0x80"),
        (FORWARD, "meta mark set meta mark & 0xffffff0f | 0x40", "192.168.2.0/24 0x80 0x40"),
        (FORWARD, "meta mark set meta mark | 1", "192.168.2.0/24 0x80"),
        (FORWARD, "meta mark set ct mark", "192.168.2.0/24 0x80 all"),
    ] {
        load(&namespace, &format!("ip t {{ chain c {{ {head} {rule}; }}; }}"));
        let kernel = crate::mirrored::read_kernel(&namespace);
        let added = kernel.rules.iter().filter(|it| matches!(it.priority, Some(1 | 2)));
        let selected = added.flat_map(|it| kernel.firewall.at_tc_hook(it)).map(|it| {
            let mark = it.mark.map(|mark| format!("{:#x}", mark.value));
            it.source.map(|source| source.to_string()).or(mark).unwrap_or("all".into())
        });
        assert_eq!(selected.collect::<Vec<_>>().join(" "), expected, "{rule}");
    }
}
