//! NetFlow, IPFIX and sFlow.

use serde_json::Value;
use tte_lab::shared_data;

use crate::desk::{Desk, assert_warns, named, number};
use crate::exporter::*;
use crate::pcap::{RAW, ipv4, pcap};

const DESTINATION: Field = (12, 4, 0x0a09_0001);
/// 140 Mbit/s for a minute.
const BYTES: u64 = 1_050_000_000;
const END: u64 = NOW as u64 * 1000;
const MINUTE: [Field; 2] = [(152, 8, END - 60_000), (153, 8, END)];

fn flow(bytes: u64, more: &[Field]) -> Vec<Field> {
    [&[DESTINATION, (1, 8, bytes)], &MINUTE[..], more].concat()
}

#[track_caller]
fn assert_near(found: &Value, expected: f64) {
    assert!((number(found) - expected).abs() <= expected * 1e-6, "{found} is not {expected}");
}

/// The traffic is that of [`BYTES`].
#[track_caller]
fn assert_one_minute(result: &Value) {
    assert_near(&result["total_bytes"], BYTES as f64);
    assert_near(&result["baseline_overload_bytes"], 40e6 * 60.0 / 8.0);
}

fn replay(messages: &[Vec<u8>], options: &str) -> Value {
    Desk::new()
        .replay(capture(&messages.iter().map(|message| (1, message.clone())).collect::<Vec<_>>()), options)
}

#[test]
fn a_record_is_spread_over_its_duration_however_it_states_that() {
    let ntp = |millis: u64| (millis / 1000 + 2_208_988_800) << 32;
    let uptimes = [(22, 4, u64::from(UPTIME) - 60_000), (21, 4, UPTIME.into())];
    for times in [
        &MINUTE[..],
        &[(150, 4, END / 1000 - 60), (151, 4, END / 1000)],
        &[(154, 8, ntp(END - 60_000)), (155, 8, ntp(END))],
        &[(158, 4, 60_000_000), (159, 4, 0)],
        &[(152, 8, END - 60_000), (161, 4, 60_000)],
        &uptimes,
        &[uptimes[0], uptimes[1], (160, 8, END - u64::from(UPTIME))],
        &[(22, 4, (1 << 32) - 50_000), (21, 4, 10_000)],
    ] {
        assert_one_minute(&replay(&[record(&[&[DESTINATION, (1, 4, BYTES)], times].concat())], ""));
    }
    let fields = [DESTINATION, (1, 4, BYTES), uptimes[0], uptimes[1]];
    let padded = [v9(&[template(0, 256, &[4], &fields), data(256, &fields)]), vec![0; 12]].concat();
    for message in [padded, v5(BYTES as u32 / 100, 100)] {
        assert_one_minute(&replay(std::slice::from_ref(&message), ""));
        assert_one_minute(&Desk::new().replay(message, ""));
    }
}

#[test]
fn the_records_of_a_long_flow_join_up_without_a_peak() {
    let part = |at: u64| {
        record(&[
            DESTINATION,
            (1, 8, 15_000_000),
            (152, 8, END + 1500 * at + 300),
            (153, 8, END + 1500 * at + 1800),
        ])
    };
    let result = replay(&(0..20).rev().map(part).collect::<Vec<_>>(), "");
    assert_near(&named(&result["comparison"], "name", "no TTE")["peak_utilisation"], 0.8);
    assert_near(&result["total_bytes"], 300e6);
}

#[test]
fn sampling_rates_apply_from_wherever_they_are_stated_and_even_if_they_come_late() {
    let sampled = |more: &[Field]| record(&flow(BYTES / 100, more));
    for messages in [
        vec![sampled(&[(34, 4, 100)])],
        vec![sampled(&[]), options(&[(145, 2, 257), (34, 4, 7)]), options(&[(145, 2, 256), (34, 4, 100)])],
        vec![sampled(&[(305, 4, 1), (306, 4, 99)])],
        vec![sampled(&[]), options(&[(149, 4, 1), (34, 4, 100)])],
        vec![
            options(&[(302, 4, 1), (309, 4, 1), (310, 4, 7)]),
            sampled(&[(302, 4, 2)]),
            options(&[(302, 4, 2), (309, 4, 2), (310, 4, 200)]),
        ],
        vec![
            options(&[(10, 4, 3), (34, 4, 100)]),
            options(&[(10, 4, 4), (34, 4, 7)]),
            sampled(&[(10, 4, 3)]),
        ],
    ] {
        assert_one_minute(&replay(&messages, ""));
    }
    assert_one_minute(&replay(&[sampled(&[(34, 4, 7)])], "--sampling 100"));
    assert_warns(&replay(&[sampled(&[(48, 1, 5)])], ""), "give --sampling N");
}

#[test]
fn each_exporter_has_its_own_templates_which_may_come_late_or_never() {
    let (one, mut other) = (flow(BYTES / 2, &[]), flow(BYTES / 2, &[]));
    other.reverse();
    let [late, never] = [256, 257].map(|id| ipfix(&[data(id, &one)]));
    let messages = [(2, record(&other)), (1, late), (1, never), (1, ipfix(&[template(2, 256, &[4], &one)]))];
    let result = Desk::new().replay(capture(&messages), "");
    assert_one_minute(&result);
    assert_warns(&result, "left out 1 of its sets of records whose template never comes");
    assert_warns(&result, "several exporters were added: 192.0.2.1 (525.0 MB), 192.0.2.2");
    assert_near(
        &Desk::new().replay(capture(&messages), "--exporter 192.0.2.2")["total_bytes"],
        BYTES as f64 / 2.0,
    );
}

#[test]
fn output_interfaces_choose_the_link_and_egress_records_replace_ingress_ones() {
    let leaving =
        |output, direction, bytes| record(&flow(bytes, &[(10, 4, 3), (14, 4, output), (61, 1, direction)]));
    let messages =
        [leaving(7, 0, BYTES), leaving(7, 1, BYTES), leaving(8, 0, BYTES / 10), leaving(9, 0, 1000)];
    let name = |index, name: &[u8; 8]| options(&[(10, 4, index), (82, 8, u64::from_be_bytes(*name))]);
    let by_name =
        replay(&[&messages[..], &[name(7, b"pri\0\0\0\0\0"), name(8, b"BAK\0\0\0\0\0")]].concat(), "");
    for result in [by_name, replay(&messages, "--interface 7=pri --interface 192.0.2.1:8=bak")] {
        assert_near(&named(&result["links"], "link", "pri")["baseline_p95_bps"], 140e6);
        assert_near(&named(&result["links"], "link", "bak")["baseline_p95_bps"], 14e6);
        assert_warns(&result, "left out 1 of its ingress records");
        assert_warns(&result, "left out 1 of its records, since they leave by no link");
    }
    assert_warns(&replay(&messages, ""), "output interfaces are 7 (");
    let desk = Desk::new();
    desk.write("t", &messages[0])
        .assert_refused("replay --trace t --config tte.toml --interface 1=pri", "interfaces are 7 (");
}

#[test]
fn totals_updates_copies_and_drops_count_each_byte_once() {
    let until = |seconds: u64| (153, 8, END - 60_000 + 1000 * seconds);
    let total = |seconds| record(&[DESTINATION, MINUTE[0], until(seconds), (85, 8, BYTES / 60 * seconds)]);
    assert_one_minute(&replay(&[total(10), total(30), total(60)], ""));

    let event = |kind, seconds| {
        record(&[DESTINATION, MINUTE[0], (323, 8, until(seconds).2), (233, 1, kind), (231, 8, BYTES / 2)])
    };
    assert_one_minute(&replay(&[event(5, 30), event(5, 60), event(2, 60)], ""));

    let [sent, dropped] = [64, 130].map(|status| datagram(1, &record(&flow(BYTES, &[(89, 1, status)]))));
    let mut copy = sent.clone();
    copy[19] += 1;
    assert_one_minute(&Desk::new().replay(pcap(RAW, &[(0, sent), (0, copy), (0, dropped)]), ""));
}

#[test]
fn a_few_egress_records_hide_neither_ingress_ones_nor_traffic_that_turns_round() {
    let leaving =
        |input, direction, bytes| record(&flow(bytes, &[(10, 4, input), (14, 4, 7), (61, 1, direction)]));
    assert_one_minute(&replay(&[leaving(3, 0, BYTES / 2), leaving(3, 1, 100), leaving(7, 1, BYTES / 2)], ""));
}

#[test]
fn lost_and_repeated_messages_are_reported() {
    let numbered = |sequence| {
        let mut message = v5(1000, 1);
        message[19] = sequence;
        message
    };
    assert_eq!(replay(&[0, 1, 2].map(numbered), "")["warnings"], serde_json::json!([]));
    assert_warns(&replay(&[0, 1, 7].map(numbered), ""), "skip 5 before packet 3");
    assert_warns(&replay(&[0, 0].map(numbered), ""), "is there twice");
}

#[test]
fn sflow_counts_each_packet_once_or_else_the_counters_of_ports() {
    let result = replay(&[sflow_packet(3, 1000), sflow_packet(7, 1000), sflow_counters(7, 1)], "");
    assert_near(&result["total_bytes"], 1.5e6);
    let counters = [0, 1, 2].map(|second| sflow_counters(7, second * 17_500_000));
    assert_near(&replay(&counters, "--interface 7=pri")["baseline_overload_bytes"], 40e6 * 2.0 / 8.0);
    let desk = Desk::new();
    desk.write("t", counters.concat())
        .assert_refused("replay --trace t --config tte.toml", "--interface 7=LINK");
}

#[test]
fn fragments_are_joined_and_what_is_cut_short_is_counted() {
    let whole = datagram(1, &record(&flow(BYTES, &[])));
    let fragment = |flags: u16, data: &[u8]| {
        let mut packet = [&whole[..20], data].concat();
        packet[2..4].copy_from_slice(&(20 + data.len() as u16).to_be_bytes());
        packet[6..8].copy_from_slice(&flags.to_be_bytes());
        (0, packet)
    };
    let cut = (0, whole[..whole.len() - 5].to_vec());
    let result = Desk::new()
        .replay(pcap(RAW, &[fragment(6, &whole[68..]), fragment(0x2000, &whole[20..68]), cut]), "");
    assert_one_minute(&result);
    assert_warns(&result, "left out 1 of its messages that are cut short");
}

#[test]
fn a_few_exports_among_other_traffic_are_traffic_and_are_reported() {
    let packets =
        [ipv4([10, 9, 0, 1], 9), ipv4([10, 9, 0, 1], 9), datagram(1, &v5(9, 1))].map(|packet| (0, packet));
    let result = Desk::new().replay(pcap(RAW, &packets), "");
    assert_near(&result["total_bytes"], 4500.0);
    assert_warns(&result, "packet 3: it is a flow export");
}

#[test]
fn the_totals_of_real_exports_are_those_of_tshark() {
    let desk = Desk::new();
    for (name, protocol, field, rate) in [
        ("cisco-asr9k-v9", "cflow", "cflow.octets", 1.0),
        ("cisco-asr9k-ipfix-sampling", "cflow", "cflow.octets", 256.0),
        ("huawei-ipfix", "cflow", "cflow.octets", 1.0),
        ("sflow-ipv6-agent", "sflow", "sflow_245.header.frame_length", 1.0),
    ] {
        let Some(path) = shared_data(&format!("flows/{name}.pcap")) else { return };
        let mut tshark = desk.command("tshark");
        tshark.arg("-r").arg(&path).args([
            "-d",
            &format!("udp.port==1-65535,{protocol}"),
            "-T",
            "fields",
            "-e",
            field,
        ]);
        let fields = String::from_utf8(tshark.output().unwrap().stdout).unwrap();
        let total: f64 = fields.split([',', '\n']).filter_map(|bytes| bytes.parse::<f64>().ok()).sum();
        assert!(total > 0.0, "{name}");
        assert_near(&desk.replay(std::fs::read(path).unwrap(), "")["total_bytes"], total * rate);
    }
}

#[test]
fn a_template_serves_the_records_of_another_file() {
    let (desk, fields) = (Desk::new(), flow(BYTES, &[]));
    desk.write("a", ipfix(&[data(256, &fields)])).write("b", ipfix(&[template(2, 256, &[4], &fields)]));
    assert_one_minute(&desk.json("replay --config tte.toml --trace a b"));
    desk.assert_refused("replay --config tte.toml --trace a", "template never comes");
}
