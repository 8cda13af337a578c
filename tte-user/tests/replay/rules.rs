//! The rules of the configuration.

use std::fmt::Write;

use etherparse::PacketBuilder;
use serde_json::Value;

use crate::desk::{CONFIG, Desk, assert_warns, list, named, number};
use crate::pcap::{Packet, RAW, ipv4, pcap};
use crate::recordings::VERSION_1;

const HOUR: f64 = 3600.0;
/// Makes the backup one that only rules use.
const NIGHT: &str = "name = 'night'\nprefixes = ['192.0.2.0/24']";

/// Each rule is the lines of a section, with semicolons between them.
fn replay(config: &str, rules: &[&str], trace: impl AsRef<[u8]>) -> Value {
    let sections: Vec<_> =
        rules.iter().map(|rule| format!("[[rule]]\n{}", rule.replace("; ", "\n"))).collect();
    Desk::new().write("tte.toml", format!("{config}\n{}", sections.join("\n"))).replay(trace, "--optimal")
}

/// Two flows of 75 Mbit/s, from Friday to Monday. Berlin's clocks go forward on the Sunday.
fn long_weekend() -> String {
    (27..=30).fold(String::from("time,flow,bps\n"), |mut text, day| {
        (0..2).for_each(|flow| writeln!(text, "2026-03-{day}T00:00:00Z,10.9.{flow}.0/24,75e6").unwrap());
        text
    })
}

#[track_caller]
fn assert_overload(result: &Value, key: &str, mbps: f64, seconds: f64) {
    let (bytes, expected) = (number(&result[key]), mbps * 1e6 * seconds / 8.0);
    assert!((bytes - expected).abs() <= 1.0, "{key} is {bytes}, not {expected}");
}

fn peak(result: &Value, link: &str) -> f64 {
    (number(&named(&result["links"], "link", link)["peak_utilisation"]) * 1e3).round() / 1e3
}

#[test]
fn a_redirect_acts_in_its_slots_on_the_clocks_of_its_zone() {
    let rule = "name = 'peak'; destination = '10.9.1.0/24'; redirect = 'night'; \
                when = 'weekdays 18:00-23:00'; time-zone = 'Europe/Berlin'";
    let result = replay(&format!("{CONFIG}{NIGHT}"), &[rule], long_weekend());
    assert_overload(&result, "baseline_overload_bytes", 50.0, 96.0 * HOUR);
    assert_overload(&result, "overload_bytes", 50.0, 86.0 * HOUR);
    assert_overload(&result, "optimal_overload_bytes", 50.0, 86.0 * HOUR);
    assert_eq!((peak(&result, "bak"), number(&result["moves"])), (0.75, 0.0));
    let edges = list(&result["events"]).iter().filter(|it| it["message"].to_string().contains("a slot"));
    let hours: Vec<_> = edges.map(|event| number(&event["time_s"]) / HOUR).collect();
    assert_eq!(hours, [17.0, 22.0, 72.0 + 16.0, 72.0 + 21.0]);
}

#[test]
fn redirected_traffic_takes_the_room_of_its_link_before_any_move() {
    let trace =
        "time,flow,bps\n0,10.9.0.0/24,110e6\n0,10.8.0.0/24,100e6\n60,10.9.0.0/24,110e6\n60,10.8.0.0/24,100e6";
    let result = replay(CONFIG, &["destination = '10.8.0.0/16'; redirect = '10.3.0.2'"], trace);
    assert_eq!((peak(&result, "pri"), peak(&result, "bak") < 1.1), (1.1, true));
    assert_overload(&result, "optimal_overload_bytes", 10.0, 120.0);
    assert_eq!(named(&result["flows"], "flow", "10.8.0.0/24")["offered_bps"], 0);
}

#[test]
fn rules_apply_in_their_order_until_one_does_not_continue() {
    let wide = "destination = '10.9.0.0/16'; rate-limit = '60Mbit'";
    let narrow = |lines| format!("destination = '10.9.1.0/24'; {lines}");
    let early = format!("{wide}; when = 'daily'; priority = 20");
    for (rules, expected) in [
        ([wide, &narrow("discard = true")], [0.6, 0.0]),
        ([wide, &narrow("mark = 1")], [1.35, 0.0]),
        ([wide, &narrow("redirect = 'night'")], [0.6, 0.75]),
        ([wide, &narrow("redirect = 'night'; rate-limit = '25Mbit'; continue = true")], [0.45, 0.15]),
        ([&early, &narrow("redirect = 'night'")], [0.6, 0.0]),
    ] {
        let result = replay(&format!("{CONFIG}{NIGHT}"), &rules, long_weekend());
        assert_eq!([peak(&result, "pri"), peak(&result, "bak")], expected, "{rules:?}");
    }
}

#[test]
fn what_a_trace_cannot_tell_is_left_alone_with_a_warning() {
    for (rule, warning) in [
        ("destination = '10.9.0.0/25'; discard = true", "it matches a part of 10.9.0.0/24"),
        ("destination = '10.9.0.0/24'; port = 53; discard = true", "it tests more than the destination"),
        ("vlan = 7; discard = true", "does not have the Ethernet header"),
        ("family = 'ipv4'; packet-limit = 1", "the trace does not count packets"),
        ("family = 'ipv4'; redirect = '10.4.0.2'", "the link of its next hop is unknown"),
        ("family = 'ipv4'; discard = true; when = 'monday'", "the trace has no dates"),
    ] {
        let result = replay(CONFIG, &[rule], "time,flow,bps\n0,10.9.0.0/24,4e7\n9,10.9.0.0/24,4e7");
        assert_warns(&result, warning);
        assert_eq!(peak(&result, "pri"), 0.4, "{rule}");
    }
}

#[test]
fn the_packets_of_a_capture_meet_every_test() {
    let mut syn = Vec::new();
    PacketBuilder::ipv6([1; 16], [0x20; 16], 64).tcp(7, 443, 0, 0).syn().write(&mut syn, &[]).unwrap();
    let mut later_fragment = ipv4([10, 9, 0, 1], 53);
    later_fragment[7] = 1;
    let kinds = [ipv4([10, 9, 0, 1], 53), ipv4([10, 9, 0, 1], 54), later_fragment, syn];
    // Each kind is 1,000 packets a second, or 12% of a link.
    let packets: Vec<Packet> = (0..=1000).flat_map(|ms| kinds.clone().map(|kind| (ms, kind))).collect();
    for (rule, kinds_left) in [
        ("source-port = 53; discard = true", 3.0),
        ("protocol = 'udp'; length = 1428; discard = true", 1.0),
        ("fragment = 'last'; discard = true", 3.0),
        ("destination-port = 443; tcp-flags = 'syn !ack'; redirect = '10.3.0.2'", 3.0),
        ("source = '10.1.0.1'; packet-limit = 500", 1.5),
    ] {
        let load = peak(&replay(CONFIG, &[rule], pcap(RAW, &packets)), "pri");
        assert!((load - 0.12 * kinds_left).abs() < 0.005, "{rule}: {load}");
    }
}

#[test]
fn a_recording_shows_what_rules_would_have_done() {
    let result = replay("[[link]]\ninterface = 'pri'", &["family = 'ipv4'; discard = true"], VERSION_1);
    assert_warns(&result, "the configuration has rules, so the traffic was simulated");
    assert!(number(&result["baseline_overload_bytes"]) > 0.0);
    assert_eq!((number(&result["overload_bytes"]), number(&result["moves"])), (0.0, 0.0));
}
