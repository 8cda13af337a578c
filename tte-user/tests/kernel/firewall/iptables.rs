//! What stays on the link under rules of iptables-nft and iptables-legacy, which must agree.

use tte::kernel::Family;

use super::{expect_kept, first_cause, router};

/// Each input has one rule a line, as the arguments of the program.
#[track_caller]
fn expect(family: Family, cases: &[(&str, &str)]) {
    for kind in ["nft", "legacy"] {
        let (namespace, program) = (router(), if family == Family::Ipv4 { "iptables" } else { "ip6tables" });
        let apply = |rules: &str| {
            let clear = "-F\n-X\n-P FORWARD ACCEPT\n-t nat -F\n-t nat -X\n-t mangle -F".lines();
            let script: String =
                clear.chain(rules.lines()).map(|it| format!("{program}-{kind} -w {it}\n")).collect();
            namespace.sh(&script).unwrap();
        };
        println!("{program}-{kind}");
        expect_kept(&namespace, family, apply, cases);
    }
}

#[test]
fn paths_with_the_same_outcome_are_alike() {
    let rules = [
        "-N X\n-A X -p tcp --dport 22 -j REJECT\n-A FORWARD -o e1 -g X\n-A FORWARD -o e2 -g X",
        "-P FORWARD DROP\n-A FORWARD -o e1 -j ACCEPT\n-A FORWARD -o e2 -m comment --comment backup -j ACCEPT",
        "-P FORWARD DROP\n-A FORWARD -o e+ -j ACCEPT\n-A FORWARD -o e1\n-A FORWARD -o e2 -m limit -j LOG",
        "-P FORWARD DROP\n-A FORWARD -m devgroup --dst-group 7 -j ACCEPT",
        "-A FORWARD -o e1 -m length --length 9 -j DROP\n-A FORWARD -o e2 -m length --length 9 -j DROP",
        "-A FORWARD -o e2 -p tcp -m multiport --dports 5,7:9 -j DROP\n-I FORWARD -p tcp --dport 5:9 -j DROP",
        "-A FORWARD -m state --state INVALID -j DROP\n-A FORWARD -o e2 -m conntrack --ctstate INVALID -j DROP",
        "-t mangle -A FORWARD -o e2 -p tcp --syn -j TCPMSS --clamp-mss-to-pmtu",
        "-A FORWARD -m policy --dir out --pol ipsec -j DROP\n-A FORWARD -m physdev --physdev-is-bridged -j DROP",
        "-t nat -A POSTROUTING ! -o e+ -j MASQUERADE",
    ];
    for family in Family::ALL {
        expect(family, &rules.map(|rules| (rules, "")));
    }
}

#[test]
fn only_the_connections_that_differ_stay() {
    let cases = [
        ("-A OUTPUT ! -o e1 -d 20.0.0.0/9 -j DROP", "local to 20.0.0.0/9"),
        ("-A FORWARD -i e3 -o e2 -m conntrack --ctstate NEW -j REJECT", "in e3"),
        ("-A FORWARD -o e2 -p udp ! --sport 0:1023 -j DROP", "transit proto 17 sport 1024..=65535"),
        ("-A FORWARD -o e2 -p tcp -m multiport --dports 7:9 -j DROP", "transit proto 6 dport 7..=9"),
        ("-A FORWARD -o e2 -m iprange --src-range 20.0.0.0-20.0.1.255 -j DROP", "transit from 20.0.0.0/23"),
        ("-A FORWARD -o e2 -m mark --mark 16/240 -j DROP", "transit mark 0x10/0xf0"),
        ("-t mangle -A POSTROUTING -o e1 -p udp -j DSCP --set-dscp 46", "proto 17"),
        ("-t mangle -A FORWARD -o e2 -p tcp -j CONNMARK --set-mark 2", "transit proto 6"),
        ("-t nat -A POSTROUTING -o e+ -j MASQUERADE", "NAT all"),
        ("-t nat -A POSTROUTING -o e1 -s 20.0.0.0/8 -j SNAT --to-source 30.0.0.1", "NAT from 30.0.0.1/32"),
        (
            "-t nat -A POSTROUTING -o e1 -j SNAT --to 30.0.0.1\n-t nat -A POSTROUTING -o e2 -j SNAT --to 30.0.0.1",
            "",
        ),
        ("-t nat -A POSTROUTING -o e2 -s 20.0.0.0/24 -j NETMAP --to 30.0.0.0/24", "NAT from 20.0.0.0/24"),
    ];
    expect(Family::Ipv4, &cases);
    let cases = [
        ("-A FORWARD -o e2 -s 2001:db8::/33 -p tcp -j DROP", "transit from 2001:db8::/33 proto 6"),
        ("-t nat -A POSTROUTING -s fd99::/64 -j MASQUERADE", "NAT transit from fd00:1::1/128"),
        ("-t nat -A POSTROUTING -o e1 -s fd99::/64 -j SNAT --to-source fd98::1", "NAT from fd98::1/128"),
        (
            "-t mangle -A POSTROUTING -o e2 -s fd99::/64 -j SNPT --src-pfx fd99::/64 --dst-pfx fd98::/64",
            "NAT from fd99::/64",
        ),
    ];
    expect(Family::Ipv6, &cases);
}

#[test]
fn whatever_depends_on_the_route_or_is_unknown_tells_paths_apart() {
    let rules = [
        "-A FORWARD -m realm --realm 5 -j DROP",
        "-A FORWARD -m addrtype --src-type LOCAL --limit-iface-out -j DROP",
        "-A FORWARD -m bpf --bytecode '1,6 0 0 1' -j DROP",
        "-A FORWARD -j NFQUEUE --queue-bypass",
        "-P FORWARD DROP\n-A FORWARD -o e1 -m limit -j ACCEPT\n-A FORWARD -o e2 -m limit -j ACCEPT",
    ];
    expect(Family::Ipv4, &rules.map(|rules| (rules, "transit")));
}

#[test]
fn the_masquerade_of_containers_and_guests_keeps_only_their_traffic() {
    let libvirt = "-t nat -A POSTROUTING -s 192.168.122.0/24 -d 224.0.0.0/24 -j RETURN
        -t nat -A POSTROUTING -s 192.168.122.0/24 ! -d 192.168.122.0/24 -p tcp -j MASQUERADE --to-ports 1024-65535
        -t nat -A POSTROUTING -s 192.168.122.0/24 ! -d 192.168.122.0/24 -j MASQUERADE";
    let by_mark_of_input = "-A FORWARD -i e3 -j MARK --set-mark 0x40000/0xff0000
        -A FORWARD -m conntrack --ctstate INVALID -j DROP
        -t nat -A POSTROUTING -m mark --mark 0x40000/0xff0000 -j MASQUERADE";
    let by_mark_of_service = "-t nat -N SERVICES\n-t nat -N HIDE
        -t nat -A SERVICES -d 10.96.0.1 -p tcp --dport 443 -j MARK --or-mark 0x4000
        -t nat -A SERVICES -d 10.96.0.1 -p tcp --dport 443 -j DNAT --to-destination 20.0.0.1:6443
        -t nat -A PREROUTING -j SERVICES\n-t nat -A OUTPUT -j SERVICES\n-t nat -A POSTROUTING -j HIDE
        -t nat -A HIDE -m mark ! --mark 0x4000/0x4000 -j RETURN
        -t nat -A HIDE -j MARK --xor-mark 0x4000
        -t nat -A HIDE -j MASQUERADE --random-fully";
    let docker = "-t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE";
    let all = [docker, libvirt, by_mark_of_input];
    expect(Family::Ipv4, &all.map(|rules| (rules, "NAT transit from 10.1.0.1/32")));
    let kept = "NAT from 10.1.0.1/32 to 20.0.0.1/32 proto 6; NAT transit from 10.1.0.1/32";
    expect(Family::Ipv4, &[(by_mark_of_service, kept)]);
}

#[test]
fn a_cause_quotes_the_rule_with_its_position() {
    let namespace = router();
    namespace.sh("iptables-legacy -w -A FORWARD -j LOG; iptables-legacy -w -A FORWARD -o e2 -m realm --realm 1 -j REJECT").unwrap();
    assert_eq!(
        first_cause(&namespace, Family::Ipv4),
        "`oifname \"e2\" -m realm REJECT` (iptables-legacy chain filter FORWARD, rule 2) treats e1 and e2 differently"
    );
}
