//! nftables and both kinds of iptables.

use tte::kernel::{Cause, Family, Machine};

use crate::machine::obstacles;
use crate::mirrored::{Mirrored, read_machine, router};

const FORWARD: &str = "type filter hook forward priority 0;";
const POSTROUTING: &str = "type nat hook postrouting priority 100;";

fn nft(table: &str) -> String {
    format!("nft -f - <<'END'\nflush ruleset\ntable {table}\nEND\n")
}

/// Whether the firewall tells e1 from e2, and e2 from e3, and by NAT (`N`) or another rule (`R`).
fn distinctions(machine: &Machine, family: Family) -> String {
    let letter = |(primary, backup)| match machine.distinction(primary, backup, family) {
        None => '-',
        Some(Cause::SourceNat { .. }) => 'N',
        Some(Cause::Rule { .. } | Cause::TcFilter { .. }) => 'R',
        Some(Cause::Unread(_)) => '?',
    };
    [(11, 12), (12, 13)].map(letter).iter().collect()
}

#[test]
fn chains_on_the_transit_path_are_followed() {
    let mut lab = Mirrored::start(router());
    let chain = |family, body: &str| format!("{family} filter {{ chain c {{ {body} }}; }}");
    for (table, skipped) in [
        (chain("inet", &format!("{FORWARD} ip daddr 20.0.0.0/8 drop;")), Some("inet")),
        (chain("inet", FORWARD), None),
        (chain("ip", &format!("{FORWARD} policy drop;")), Some("ip")),
        (chain("ip6", &format!("{FORWARD} policy drop;")), None),
        (chain("netdev", "type filter hook ingress device e1 priority 0; drop;"), Some("netdev")),
        (chain("netdev", "type filter hook ingress device e2 priority 0; drop;"), None),
        (chain("netdev", "type filter hook egress devices = { e2, e3 } priority 0; drop;"), Some("netdev")),
        (format!("ip filter {{ flags dormant; chain c {{ {FORWARD} drop; }}; }}"), None),
        (chain("inet", "type filter hook ingress device e1 priority 0; drop;"), Some("inet")),
        (chain("inet", "type filter hook input priority 0; policy drop; ct state established accept;"), None),
    ] {
        lab.sh(&nft(&table));
        let expected = Vec::from_iter(skipped.map(|family| format!("nftables chain {family} filter c")));
        lab.expect(|lab| (&table, obstacles(&lab.machine, 12)), (&table, expected));
    }
    lab.expect(|lab| lab.machine.firewall.conntrack, true);
}

#[test]
fn nftables_rules_tell_interfaces_apart() {
    let namespace = router();
    for (hook, rule, expected) in [
        (FORWARD, "iifname e1 drop", "--"),
        (FORWARD, "oifname e1 drop", "R-"),
        (FORWARD, "oif e3 drop", "-R"),
        (FORWARD, "oifname != e1 drop", "R-"),
        (FORWARD, "oifname \"e*\" drop", "--"),
        (FORWARD, "oifname e drop", "--"),
        (FORWARD, "oifname { e1, e2 } drop", "-R"),
        (FORWARD, "oif != { e2, e3 } drop", "R-"),
        (FORWARD, "oifname { \"p*\", e3 } drop", "-R"),
        (FORWARD, "oifname { \"e*\", p1 } drop", "--"),
        (FORWARD, "oifname vmap { e1 : accept, e2 : accept, e3 : drop }", "-R"),
        (FORWARD, "oifname . ip daddr { p1 . 20.0.0.1 } drop", "RR"),
        (FORWARD, "oifgroup 7 drop", "RR"),
        (FORWARD, "meta nfproto ipv6 oifname e1 drop", "--"),
        ("type filter hook output priority 0;", "oifname e1 drop", "R-"),
        ("type filter hook egress device e3 priority 0;", "drop", "-R"),
        (POSTROUTING, "masquerade", "NN"),
        (POSTROUTING, "oifname e1 snat ip to 10.1.0.9", "N-"),
        (POSTROUTING, "oifname p1 masquerade", "--"),
        (POSTROUTING, "oifname != { e2, e3 } masquerade", "N-"),
        (POSTROUTING, "oifname e3 jump hide", "-N"),
        (POSTROUTING, "oifname vmap { e1 : goto hide, p1 : accept }", "N-"),
        (POSTROUTING, "ip saddr vmap { 10.0.0.1 : jump hide }", "NN"),
    ] {
        let (family, hide) = if hook.contains("egress") { ("netdev", "") } else { ("inet", "masquerade;") };
        namespace
            .sh(&nft(&format!("{family} t {{ chain hide {{ {hide} }}; chain c {{ {hook} {rule}; }}; }}")))
            .unwrap();
        assert_eq!(distinctions(&read_machine(&namespace), Family::Ipv4), expected, "{rule}");
    }
}

#[test]
fn iptables_rules_tell_interfaces_apart() {
    for (program, family, other) in [
        ("iptables-nft", Family::Ipv4, Family::Ipv6),
        ("iptables-legacy", Family::Ipv4, Family::Ipv6),
        ("ip6tables-legacy", Family::Ipv6, Family::Ipv4),
    ] {
        let namespace = router();
        namespace
            .sh(&format!("{program} -w -t nat -N hide; {program} -w -t nat -A hide -j MASQUERADE"))
            .unwrap();
        for (rule, expected) in [
            ("FORWARD -i e1 -j DROP", "--"),
            ("FORWARD -o e1 -m conntrack --ctstate NEW -j DROP", "R-"),
            ("FORWARD -o e+ -j DROP", "--"),
            ("OUTPUT ! -o e3 -j DROP", "-R"),
            ("POSTROUTING -t nat -o e+ -j MASQUERADE", "NN"),
            ("POSTROUTING -t nat ! -o e+ -j MASQUERADE", "--"),
            ("POSTROUTING -t nat -o e1 -j hide", "N-"),
        ] {
            namespace.sh(&format!("{program} -w -A {rule}")).unwrap();
            let machine = read_machine(&namespace);
            assert_eq!(distinctions(&machine, family), expected, "{program} {rule}");
            assert_eq!(distinctions(&machine, other), "--", "{program} {rule}");
            namespace.sh(&format!("{program} -w -D {rule}")).unwrap();
        }
    }
}

#[test]
fn iptables_legacy_is_followed() {
    let mut lab = Mirrored::start(router());
    lab.sh("iptables-legacy -w -A INPUT -m state --state NEW -j DROP");
    lab.expect(|lab| (lab.machine.firewall.conntrack, obstacles(&lab.machine, 12).len()), (true, 0));
    lab.sh("iptables-legacy -w -P FORWARD DROP; iptables-legacy -w -t raw -A PREROUTING -j DROP");
    let expected = ["iptables-legacy chain filter FORWARD", "iptables-legacy chain raw PREROUTING"];
    lab.expect(|lab| obstacles(&lab.machine, 12), expected.map(str::to_owned).to_vec());
}
