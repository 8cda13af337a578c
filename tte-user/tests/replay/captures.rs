//! pcap and pcapng.

use std::collections::BTreeMap;
use std::fs;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;
use tte_lab::{Outcome, shared_data};
use tte_replay::Scenario;
use tte_replay::input::{InputFile, Progress};
use tte_replay::router::{Router, Setup};

use crate::desk::{CONFIG, Desk, assert_warns, gzip, list, named, number};
use crate::pcap::*;

fn bytes_by_flow(result: &Value) -> BTreeMap<&str, u64> {
    let flows = list(&result["flows"]).iter();
    flows.map(|flow| (flow["flow"].as_str().unwrap(), flow["offered_bytes"].as_u64().unwrap())).collect()
}

#[test]
fn every_format_and_link_type_gives_the_same_flows_at_their_wire_length() {
    let desk = Desk::new();
    for (link_type, header) in [
        (ETHERNET, [&[2; 12][..], &IPV4].concat()),
        (ETHERNET, [&[2; 12][..], &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 9], &IPV4].concat()),
        (RAW, Vec::new()),
        (COOKED, [&[0; 14][..], &IPV4].concat()),
        (COOKED_2, [&IPV4[..], &[0; 18]].concat()),
    ] {
        let packets = [(0, [10, 9, 0, 1]), (400, [10, 9, 0, 200]), (1000, [10, 9, 1, 1])]
            .map(|(millis, destination)| (millis, [header.clone(), ipv4(destination, 9)].concat()));
        for file in
            [pcap(link_type, &packets), pcapng(link_type, &packets), gzip(pcapng(link_type, &packets))]
        {
            let result = desk.replay(file, "");
            assert_eq!(bytes_by_flow(&result), [("10.9.0.0/24", 3000), ("10.9.1.0/24", 1500)].into());
            assert_eq!(result["duration_s"], 1.0);
        }
    }
}

#[test]
fn a_labelled_packet_belongs_to_its_top_label_and_other_protocols_are_reported() {
    let stack = [16_002_u32 << 12, 99 << 12 | 1 << 8].map(u32::to_be_bytes).concat();
    let frame =
        |ether_type: u16, payload: &[u8]| (0, [&[2; 12][..], &ether_type.to_be_bytes(), payload].concat());
    let labelled = frame(0x8847, &[stack, ipv4([10, 9, 0, 1], 9)].concat());
    let frames = [labelled, frame(0x86dd, &ipv6("2001:db8:1:2::3")), frame(0x0806, &[0; 28])];
    let result = Desk::new().replay(pcap(ETHERNET, &frames), "");
    assert_eq!(bytes_by_flow(&result), [("label:16002", 1500), ("2001:db8:1::/48", 1500)].into());
    assert_warns(&result, "trace: packet 3: it has no whole IP or MPLS header");
}

#[test]
fn routes_divide_a_capture_by_longest_match() {
    let desk = Desk::new();
    let destinations = [[10, 9, 0, 1], [10, 9, 7, 1], [10, 8, 0, 1], [10, 9, 9, 1], [192, 0, 2, 1]];
    let file = pcap(RAW, &destinations.map(|destination| (0, ipv4(destination, 9))));
    desk.write("routes", "10.0.0.0/8\n10.9.7.0/24 via 10.3.0.2 dev bak proto bgp\nblackhole 10.9.9.0/24\n");
    let result = desk.replay(file, "--routes routes");
    assert_eq!(bytes_by_flow(&result), [("10.0.0.0/8", 3000), ("10.9.7.0/24", 1500)].into());
    assert_eq!(named(&result["flows"], "flow", "10.9.7.0/24")["link"], "bak");
    assert_warns(&result, "packet 4: 10.9.9.1 has no route over a link, so it was left out (1 more");

    desk.write("routes", "10.0.0.0/8\n10.9.0.0/33\n");
    desk.assert_refused(
        "replay --trace trace --config tte.toml --routes routes",
        "routes:2: \"10.9.0.0/33\"",
    );
}

#[test]
fn a_multipath_route_belongs_to_the_first_of_its_devices_that_is_a_link() {
    let route = |prefix, devices: [&str; 2]| {
        format!(
            "{prefix} proto bgp metric 20\n{}",
            devices.map(|it| format!("\tnexthop via 10.3.0.2 dev {it} weight 1\n")).concat()
        )
    };
    let desk = Desk::new();
    desk.write("routes", route("10.8.0.0/16", ["eth8", "eth9"]) + &route("10.9.0.0/16", ["eth8", "bak"]));
    let result = desk.replay(pcap(RAW, &[8, 9].map(|net| (0, ipv4([10, net, 0, 1], 9)))), "--routes routes");
    assert_eq!(bytes_by_flow(&result), [("10.9.0.0/16", 1500)].into());
    assert_eq!(result["flows"][0]["link"], "bak");
}

#[test]
fn a_cooked_capture_of_both_directions_gets_a_warning() {
    for (packet_types, is_warned) in [([0, 4], true), ([4, 4], false)] {
        let packets =
            packet_types.map(|kind| (0, [&[0, kind][..], &[0; 12], &IPV4, &ipv4([10, 9, 0, 1], 9)].concat()));
        let result = Desk::new().replay(pcap(COOKED, &packets), "");
        assert_eq!(result["warnings"].to_string().contains("capture with -Q out"), is_warned);
    }
}

#[test]
fn many_connections_are_split_but_one_is_not() {
    let desk = Desk::new();
    desk.write("tte.toml", CONFIG.replace("100Mbit", "10Mbit"));
    let removed = |connections: u32| {
        let packets = (0..=10_000).map(|millis| (millis, ipv4([10, 9, 0, 1], (millis % connections) as u16)));
        let result = desk.replay(pcap(RAW, &packets.collect::<Vec<_>>()), "");
        assert_eq!(result["baseline_overload_bytes"], 2e6 * 10.0 / 8.0 + f64::from(WIRE_BYTES));
        1.0 - number(&result["overload_bytes"]) / number(&result["baseline_overload_bytes"])
    };
    assert!(removed(250) > 0.9);
    assert!(removed(1).abs() < 1e-6);
}

#[test]
fn gaps_disorder_and_a_cut_end_are_reported() {
    let file = pcap(RAW, &[5000, 0, 65_000, 65_001].map(|millis| (millis, ipv4([10, 9, 0, 1], 9))));
    let result = Desk::new().replay(&file[..file.len() - 5], "");
    assert_eq!(bytes_by_flow(&result), [("10.9.0.0/24", 4500)].into());
    assert_warns(&result, "packet 2: 0 s follows 5 s");
    assert_warns(&result, "packet 3: it follows the longest gap, of 1m");
    assert_warns(&result, "cut short or damaged after packet 3");
}

#[test]
fn a_capture_of_an_unknown_link_type_is_refused() {
    let desk = Desk::new();
    desk.write("t", pcap(105, &[(0, vec![0; 40])]));
    desk.assert_refused("replay --trace t --config tte.toml", "does not read the link type");
}

#[test]
fn a_damaged_capture_is_replayed_or_refused_by_name() {
    let config = tte_core::config::Config::parse(CONFIG.as_bytes(), "tte.toml").unwrap();
    let packets = [0, 300, 900].map(|millis| (millis, ipv4([10, 9, 0, 1], 9)));
    let mut rng = StdRng::seed_from_u64(1);
    for mut bytes in [pcap(RAW, &packets), pcapng(RAW, &packets)].into_iter().cycle().take(400) {
        let at = rng.random_range(0..bytes.len());
        bytes[at] = rng.random();
        let (file, setup) =
            (InputFile::from_bytes("t", bytes), Setup { config: Some(&config), ..Setup::default() });
        match Router::open(&[file], setup, &Progress::default())
            .and_then(|router| router.run(&Default::default()))
        {
            Ok(outcome) => assert!(outcome.overload_bytes.is_finite()),
            Err(error) => assert!(error.to_string().starts_with("t:"), "{error}"),
        }
    }
}

#[test]
fn real_captures_have_the_bytes_that_tshark_counts() {
    let Some(captures) = shared_data("packets") else { return };
    let desk = Desk::new();
    for name in ["example.pcap", "MplsPackets.pcap", "sll2.pcap", "many_interfaces-1.pcapng"] {
        let result = desk.replay(fs::read(captures.join(name)).unwrap(), "");
        let mut tshark = desk.command("tshark");
        tshark.args("-n -r trace -Y ip||ipv6||mpls -T fields -e frame.len".split(' '));
        let lengths = Outcome::of(tshark).unwrap().success().unwrap();
        let expected: u64 = lengths.lines().map(|length| length.parse::<u64>().unwrap()).sum();
        assert_eq!(bytes_by_flow(&result).values().sum::<u64>(), expected, "{name}");
    }
}
