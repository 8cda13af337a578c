//! The mirror follows changes of the firewall, and ignores those that do not matter.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tte::kernel::Family;

use super::{FORWARD, kept, load, router};
use crate::kernel_state::obstacles;
use crate::mirrored::{Mirrored, read_kernel};

#[track_caller]
fn expect_kept(lab: &mut Mirrored, expected: &str) {
    lab.expect(|lab| kept(&lab.kernel, Family::Ipv4), expected.to_owned());
}

#[test]
fn chains_on_the_transit_path_are_followed() {
    let mut lab = Mirrored::start(crate::mirrored::router());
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
        load(&lab.namespace, &table);
        let expected = Vec::from_iter(skipped.map(|family| format!("nftables chain {family} filter c")));
        lab.expect(|lab| (&table, obstacles(&lab.kernel, 12)), (&table, expected));
    }
}

#[test]
fn a_chain_of_the_bridge_family_is_an_obstacle_on_a_bridge() {
    let namespace = crate::mirrored::router();
    load(&namespace, "bridge t { chain c { type filter hook output priority 0; drop; }; }");
    namespace.ip("link add br0 index 30 type bridge").unwrap();
    let kernel = read_kernel(&namespace);
    assert_eq!([12, 30].map(|egress| obstacles(&kernel, egress).join("")), ["", "nftables chain bridge t c"]);
}

#[test]
fn iptables_legacy_is_followed() {
    let mut lab = Mirrored::start(crate::mirrored::router());
    lab.sh("iptables-legacy -w -P FORWARD DROP; iptables-legacy -w -t raw -A PREROUTING -j DROP");
    let expected = ["iptables-legacy chain filter FORWARD", "iptables-legacy chain raw PREROUTING"];
    lab.expect(|lab| obstacles(&lab.kernel, 12), expected.map(str::to_owned).to_vec());
}

#[test]
fn sets_that_matter_are_followed() {
    let mut lab = Mirrored::start(router());
    let sets = "set guests { type ipv4_addr; }; map zones { type ifname : verdict; }; chain deny { drop; }";
    let rules = "oif e2 ip saddr @guests drop; udp dport 53 oifname vmap @zones";
    load(&lab.namespace, &format!("ip t {{ {sets}; chain c {{ {FORWARD} {rules}; }}; }}"));
    lab.sh("nft add element ip t guests { 20.0.0.1 }");
    expect_kept(&mut lab, "transit from 20.0.0.1/32");
    lab.sh("nft 'delete element ip t guests { 20.0.0.1 }; add element ip t zones { e2 : jump deny }'");
    expect_kept(&mut lab, "transit proto 17 dport 53..=53");
    lab.sh("nft rename chain ip t deny other; nft insert rule ip t other accept");
    expect_kept(&mut lab, "");
}

#[test]
fn changes_that_do_not_matter_leave_the_model_as_it_is() {
    let namespace = router();
    let input = "chain i { type filter hook input priority 0; ip saddr @local drop; }";
    let sets = "set local { type ipv4_addr; }; set banned { type ipv4_addr; flags timeout; }";
    load(
        &namespace,
        &format!("ip t {{ {sets}; {input}; chain c {{ {FORWARD} ip saddr @banned drop; oif e3 drop; }}; }}"),
    );
    namespace.sh("iptables-legacy -w -A FORWARD -o e3 -j DROP").unwrap();
    let mut lab = Mirrored::start(namespace);
    let before = Arc::clone(&lab.kernel);
    lab.sh("nft 'add element ip t local { 20.0.0.1 }; add element ip t banned { 20.0.0.1 }; add rule ip t i drop'
            nft 'add chain ip t unused; add rule ip t unused oif e2 drop'
            iptables-legacy -w -A INPUT -s 20.0.0.1 -j DROP");
    assert_eq!(read_kernel(&lab.namespace).firewall, before.firewall);
    lab.sh("nft add rule ip t c jump unused");
    expect_kept(&mut lab, "transit");
}

#[test]
fn random_changes_leave_the_copy_equal_to_a_fresh_reading() {
    let mut lab = Mirrored::start(router());
    let mut random = StdRng::seed_from_u64(12);
    load(&lab.namespace, &format!("ip t {{ chain c {{ {FORWARD} jump d; }}; chain d {{ }}; }}"));
    for _ in 0..40 {
        let mut script = String::new();
        for _ in 0..random.random_range(1..4) {
            let changes: Vec<_> =
                (0..random.random_range(1..3)).map(|_| random_change(&mut random)).collect();
            // `pick` gives the handle of a rule. A change fails if there is none.
            script += &format!("nft \"{}\" 2>/dev/null || true\n", changes.join("; "));
        }
        lab.sh(&format!("pick() {{ nft -a list chain ip t d | awk -v n=$1 '/drop/ {{ h[c++] = $NF }} END {{ if (c) print h[n % c] }}'; }}\n{script}"));
        let fresh = read_kernel(&lab.namespace).firewall;
        lab.expect(|lab| lab.kernel.firewall == fresh, true);
    }
}

fn random_change(random: &mut StdRng) -> String {
    let rule = format!("udp dport {{ {}, 999 }} drop", random.random_range(1..999));
    let handle = format!("$(pick {})", random.random_range(0..100));
    match random.random_range(0..13) {
        0..3 => format!("add rule ip t d {rule}"),
        3..5 => format!("insert rule ip t d {rule}"),
        5..7 => format!("add rule ip t d position {handle} {rule}"),
        7..9 => format!("insert rule ip t d position {handle} {rule}"),
        9 => format!("replace rule ip t d handle {handle} {rule}"),
        10..12 => format!("delete rule ip t d handle {handle}"),
        _ => format!("chain ip t c {{ policy {}; }}", ["accept", "drop"][random.random_range(0..2)]),
    }
}
