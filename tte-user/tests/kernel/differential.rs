//! What tte would do with a packet, held against `ip route get` under seeded random changes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;

use tte::kernel::{Kept, Route};
use tte_lab::Churn;

use crate::mirrored::{Mirrored, router};
use crate::policy::{RoutedPacket, rule_keeping};

const INGRESS: u32 = 19;
const ROUNDS: usize = 60;
/// Its answer separates those of the packets, since a refusal prints nothing.
const SEPARATOR: &str = "link show lo";

/// Where the kernel sends a packet.
#[derive(Debug)]
struct Exit {
    by_main_table: bool,
    ifindex: u32,
    gateway: Option<IpAddr>,
}

/// An address in each prefix of [`Churn`], with each value that its rules and routes select, and without.
fn packets() -> Vec<RoutedPacket> {
    let families = [
        (["10.9.0.2", "10.9.0.200"], ["30.0.0.1", "20.1.0.1", "20.0.0.1"]),
        (["fd09::2", "fd09::8000:0:0:2"], ["3000::1", "2001:db8:1::1", "2001:db8::1"]),
    ];
    let mut packets = Vec::new();
    for (sources, destinations) in families {
        for destination in destinations {
            for (source, mark, tos, port) in
                [(0, 0, 0, 53), (1, 1, 0, 53), (1, 0, 0x10, 53), (1, 0, 0, 80), (0, 1, 0x10, 80)]
            {
                packets.push(RoutedPacket {
                    source: sources[source].parse().unwrap(),
                    destination: destination.parse().unwrap(),
                    input: INGRESS,
                    mark,
                    // `ip route get` cannot ask about the traffic class of IPv6.
                    tos: if destination.contains(':') { 0 } else { tos },
                    protocol: libc::IPPROTO_TCP as u8,
                    source_port: 1000,
                    destination_port: port,
                });
            }
        }
    }
    packets
}

fn ask_kernel(lab: &Mirrored, packets: &[RoutedPacket]) -> Vec<Option<Exit>> {
    let question = |RoutedPacket { source, destination, mark, tos, destination_port, .. }: &RoutedPacket| {
        format!(
            "route get {destination} from {source} iif in mark {mark} tos {tos:#x} ipproto 6 sport 1000 \
             dport {destination_port}\n{SEPARATOR}\n"
        )
    };
    let questions: String = packets.iter().map(question).collect();
    let answers = lab.namespace.sh(&format!("ip -force -batch - <<END || true\n{questions}END")).unwrap();
    let exit = |answer: &str| {
        let after =
            |word| answer.split_whitespace().filter(|&it| it != "inet6").skip_while(|&it| it != word).nth(1);
        Some(Exit {
            by_main_table: after("table").is_none(),
            ifindex: 10 + after("dev")?.strip_prefix('e')?.parse::<u32>().ok()?,
            gateway: after("via").map(|gateway| gateway.parse().unwrap()),
        })
    };
    let exits: Vec<_> = answers.split("1: lo:").map(exit).take(packets.len()).collect();
    assert_eq!(exits.len(), packets.len(), "{answers}");
    exits
}

/// What tte makes of a packet, or how that disagrees with the kernel.
fn judge(lab: &Mirrored, packet: &RoutedPacket, exit: Option<&Exit>) -> Result<&'static str, &'static str> {
    let (prefix, route) = lab.longest_match(packet.destination).unzip();
    let is_default = prefix.is_some_and(|prefix| prefix.prefix_len() == 0);
    let is_kept = rule_keeping(&lab.kernel, packet, is_default).is_some();
    let by_main = exit.filter(|exit| exit.by_main_table);
    let has_its_hop = by_main.zip(route).is_some_and(|(exit, route)| {
        route.live_hops().any(|hop| (hop.ifindex, hop.gateway) == (exit.ifindex, exit.gateway))
    });
    match route {
        _ if is_kept && by_main.is_some() => Err("a rule keeps what the main table routes"),
        _ if is_kept => Ok("kept by a rule"),
        Some(Route::Forward(_)) if has_its_hop => Ok("steered"),
        Some(Route::Forward(_)) => Err("tte claims a path that the kernel does not take"),
        Some(Route::Alternatives(_)) if has_its_hop => Ok("steered after the kernel's choice"),
        Some(Route::Kept(Kept::SourceSpecific)) => Ok("left to the kernel"),
        _ if by_main.is_some() => Err("tte lacks the next hop that the kernel takes"),
        _ => Ok("left to the kernel"),
    }
}

fn hold_against_lookups(seed: u64) {
    let namespace = router();
    let ignore_linkdown = (seed / 2 % 2).to_string();
    for (setting, value) in [
        ("ipv4.conf.all.forwarding", "1"),
        ("ipv6.conf.all.forwarding", "1"),
        ("ipv4.conf.all.rp_filter", "0"),
        ("ipv4.conf.default.rp_filter", "0"),
        ("ipv4.conf.all.ignore_routes_with_linkdown", &ignore_linkdown),
        ("ipv6.conf.all.ignore_routes_with_linkdown", &ignore_linkdown),
        // Otherwise the kernel would in the end announce each route that has expired.
        ("ipv6.route.gc_interval", "600"),
    ] {
        namespace.sysctl(&format!("net.{setting}"), value).unwrap();
    }
    let ingress = format!(
        "link add in index {INGRESS} up type veth peer name out
         link set out up
         address add 10.9.0.1/24 dev in
         address add fd09::1/64 dev in nodad"
    );
    namespace.ip(&ingress).unwrap();

    let (mut lab, mut churn, packets) = (Mirrored::start(namespace), Churn::new(seed), packets());
    let verdicts = RefCell::new(BTreeMap::<_, usize>::new());
    for round in 0..ROUNDS {
        lab.namespace.ip_regardless(&(churn.routes_and_links(6) + &churn.unusual_routes(3))).unwrap();
        let [ipv4, ipv6] = [false, true].map(|ipv6| churn.rules(2, ipv6, seed.is_multiple_of(2)));
        lab.sh(&format!(
            "ip -4 -force -batch - <<END || true\n{ipv4}END\nip -6 -force -batch - <<END || true\n{ipv6}END"
        ));
        let disagreement = |lab: &Mirrored| {
            packets.iter().zip(ask_kernel(lab, &packets)).find_map(|(packet, exit)| {
                let verdict = judge(lab, packet, exit.as_ref());
                let fault =
                    verdict.map(|verdict| *verdicts.borrow_mut().entry(verdict).or_default() += 1).err()?;
                let family = if packet.source.is_ipv4() { "-4" } else { "-6" };
                let state =
                    lab.namespace.sh(&format!("ip {family} rule; ip {family} route show table all")).unwrap();
                let route = lab.longest_match(packet.destination);
                Some(format!("seed {seed}, round {round}: {fault}: {packet:?}, {exit:?}, {route:?}, {state}"))
            })
        };
        lab.expect(disagreement, None);
    }
    let verdicts = verdicts.into_inner();
    assert!(
        verdicts.len() == 4 && verdicts.values().all(|&count| count > 20),
        "too little variety: {verdicts:?}"
    );
}

#[test]
fn with_jumps_among_the_rules_each_verdict_is_the_kernels() {
    [0, 2].into_iter().for_each(hold_against_lookups);
}

#[test]
fn with_inverted_rules_each_verdict_is_the_kernels() {
    [1, 3].into_iter().for_each(hold_against_lookups);
}
