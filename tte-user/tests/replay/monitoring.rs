//! What collectors and monitoring systems write.
//!
//! nfdump 1.7.1, pmacct 1.7.7, Prometheus 2.42 and RRDtool 1.7.2 wrote the files in `samples`, of the same two minutes:
//! 140 Mbit/s on `pri`, which is interface 7, and 10 Mbit/s on `bak`, which is 8.

use std::fs::{self, File};

use serde_json::{Value, json};
use tte_lab::Outcome;

use crate::desk::{Desk, assert_warns, gzip, list, named, number};

const WIDE: &str = "time,pri,bak\n0,14e7,1e7\n60,14e7,1e7\n";

fn sample(name: &str) -> String {
    fs::read_to_string(format!("{}/tests/replay/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[track_caller]
fn assert_two_minutes(result: &Value) {
    let figures = ["duration_s", "total_bytes", "baseline_overload_bytes"].map(|name| number(&result[name]));
    for (found, expected) in figures.into_iter().zip([120.0, 2250e6, 600e6]) {
        assert!((found / expected - 1.0).abs() < 1e-6, "{figures:?}: {}", result["warnings"]);
    }
    assert!(number(&result["overload_bytes"]) < 0.6 * 600e6, "{result}");
}

#[test]
fn each_tools_files_hold_the_same_traffic() {
    let desk = Desk::new();
    let flows = ["nfdump.csv", "nfdump.json", "pmacct.csv", "pmacct.json", "pmacct-bins.json"];
    let totals = [
        "prometheus-rates.json",
        "prometheus-counters.json",
        "rrd.xml",
        "rrd.json",
        "rrd-times.xml",
        "rrd-times.json",
    ];
    for name in flows.into_iter().chain(totals) {
        let windows = format!("\u{feff}{}", sample(name).replace('\n', "\r\n"));
        let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in [sample(name).into(), gzip(windows), wide] {
            let result = desk.replay(file, "--interface 7=pri --interface 8=bak");
            assert_two_minutes(&result);
            assert_eq!(
                result["caveats"].to_string().contains("only totals for pri, bak"),
                totals.contains(&name),
                "{name}"
            );
        }
    }
}

#[test]
fn dashboards_and_tables_of_totals_hold_it_too() {
    let desk = Desk::new();
    for (text, options) in [
        (
            "\"Time\",\"pri\",\"bak\"\n2026-03-01 12:00:00,140 Mb/s,1.25 MB/s\n2026-03-01 12:01:00,140 Mb/s,10 Mb/s\n",
            "",
        ),
        ("sep=;\nSeries;Time;Value\npri;0;14e7\npri;60;14e7\nbak;0;1e7\nbak;60;1e7\nbak;120;null\n", ""),
        ("Time,pri (Mbit/s),bak [kB/s]\n0,140,1250\n60,140,1250\n", ""),
        (
            "Time,\"{device=\"\"pri\"\"}\",Out\n0,175e5,125e4\n60,175e5,125e4\n",
            "--unit byte/s --interface out=bak",
        ),
        (
            "time,link,bytes\n0,pri,0\n0,bak,5\n60,pri,105e7\n60,bak,75000005\n120,pri,21e8\n120,bak,150000005\n",
            "--unit counter",
        ),
        ("time,10.9.0.0/24,customer,bak\n0,7e7,7e7,1e7\n60,7e7,7e7,1e7\n", ""),
        ("time,link,bps\n0,pri,14e7\n0,bak,1e7\n", "--poll 2m"),
        ("time,flow,link,bytes,duration\n0,a,pri,21e8,120\n0,b,bak,75e6,1m\n60,b,bak,75e6,60\n", ""),
        ("start,end,flow,link,bps\n0,120,a,pri,14e7\n0,120,b,bak,1e7\n", ""),
    ] {
        assert_two_minutes(&desk.replay(text, options));
    }
    assert_warns(&desk.replay(WIDE, ""), "say so with --unit");
    assert_warns(
        &desk.replay(sample("prometheus-rates.json"), ""),
        "lo\"}\" is neither a link nor a prefix, and was left out",
    );
}

#[test]
fn rows_that_are_polled_seconds_apart_replay_as_if_polled_together() {
    let desk = Desk::new();
    desk.write("g", "NODES 3\na\nb\nc\nEDGES 2\ne 0 1 1 100000\ne 1 2 1 100000\n");
    let rows = |offset: u32, names: [&str; 2], amount: &str| {
        (0..4)
            .map(|at| {
                format!("{},{},{amount}\n{},{},{amount}\n", 300 * at, names[0], 300 * at + offset, names[1])
            })
            .collect::<String>()
    };
    let results = |offset| {
        desk.write("m", format!("time,source,destination,bps\n{}", rows(offset, ["a,b", "a,c"], "7e7")));
        [
            desk.replay(format!("time,flow,bps\n{}", rows(offset, ["a", "b"], "7e7")), ""),
            desk.replay(format!("time,flow,bytes\n{}", rows(offset, ["a", "b"], "2625e6")), ""),
            desk.json("replay --topology g --matrices m"),
        ]
    };
    for (together, apart) in results(0).iter().zip(results(1)).chain(results(0).iter().zip(results(100))) {
        assert_eq!(apart["baseline_overload_bytes"], 40e6 * 1200.0 / 8.0);
        assert_eq!(apart["comparison"], together["comparison"]);
        assert_warns(&apart, "read as if polled together");
    }
}

#[test]
fn several_files_and_standard_input_are_one_trace() {
    let desk = Desk::new();
    desk.write("first", "time,pri,bak\n0,14e7,1e7\n").write("second", "time,pri,bak\n60,14e7,1e7\n");
    assert_two_minutes(&desk.json("replay --config tte.toml --trace second --trace first"));
    desk.write(
        "fine",
        format!("time,flow,bps\n{}", (0..12).map(|at| format!("{at}0,a,14e7\n")).collect::<String>()),
    );
    desk.write("coarse", "time,flow,link,bps\n0,b,bak,1e7\n60,b,bak,1e7\n");
    assert_two_minutes(&desk.json("replay --config tte.toml --trace fine coarse"));
    desk.assert_refused("replay --config tte.toml --trace fine fine", "given twice");

    let mut command = desk.write("packed", gzip(WIDE)).command(env!("CARGO_BIN_EXE_tte"));
    command
        .args("replay --config tte.toml --json --trace -".split(' '))
        .stdin(File::open(desk.path("packed")).unwrap());
    assert_two_minutes(&serde_json::from_slice(&command.output().unwrap().stdout).unwrap());
    let mut command = desk.command("bash");
    command.args([
        "-c",
        "$0 replay --config tte.toml --json --trace <(cat packed)",
        env!("CARGO_BIN_EXE_tte"),
    ]);
    assert_two_minutes(&Outcome::of(command).unwrap().json().unwrap());
}

#[test]
fn a_counter_that_falls_leaves_out_one_step() {
    let result =
        Desk::new().replay("time,pri\n0,0\n10,1e8\n20,5\n30,100000005\n40,200000005\n", "--unit counter");
    assert_eq!(named(&result["links"], "link", "pri")["baseline_p95_bps"], 80_000_000);
    assert_warns(&result, "left out 1 of its steps in which a counter falls");
}

#[test]
fn a_total_bridges_a_missed_poll_and_a_counter_its_stale_and_false_readings() {
    let desk = Desk::new();
    assert_two_minutes(
        &desk.replay("time,link,bps\n0,pri,14e7\n0,bak,1e7\n40,bak,1e7\n80,pri,14e7\n80,bak,1e7\n", ""),
    );
    let readings = "time,pri,bak\n0,1e9,0\n30,1e9,375e5\n60,205e7,\n90,0,1125e5\n120,31e8,15e7\n";
    assert_two_minutes(&desk.replay(readings, "--unit counter"));
}

#[test]
fn a_total_beside_flow_records_of_its_link_is_reported() {
    let desk = Desk::new();
    desk.write("records", sample("pmacct.csv")).write("total", "time,pri\n1772366400,1\n1772366460,1\n");
    assert_warns(
        &desk.json("replay --config tte.toml --trace total records"),
        "pri has other traffic besides",
    );
}

#[test]
fn records_that_a_spreadsheet_has_saved_keep_their_interfaces_and_tell_of_its_dates() {
    let (desk, options) = (Desk::new(), "--interface 7=pri --interface 8=bak");
    assert_two_minutes(&desk.replay(sample("pmacct.csv").replace("\n7,", "\n7.0,"), options));
    assert_warns(
        &desk.replay("ts,td,da,ibyt\n46082.5,60,10.9.0.1,1\n", ""),
        "if they are a spreadsheet's days",
    );
}

#[test]
fn the_result_says_what_means_cannot_show() {
    let desk = Desk::new();
    let result = desk.replay("time,flow,bps\n0,a,1\n300,a,1\n", "");
    assert!(list(&result["caveats"])[0].as_str().unwrap().starts_with("At a resolution of 5m,"), "{result}");
    assert!(desk.run("replay --trace trace --config tte.toml").stdout.contains("cannot show shorter bursts"));
    assert_eq!(desk.replay("time,flow,bps\n0,a,1\n1,a,1\n", "")["caveats"], json!([]));
}

#[test]
fn a_fault_names_its_place_and_cause() {
    let desk = Desk::new();
    let cut = |name| sample(name)[..300].to_owned();
    for (text, fault) in [
        (cut("nfdump.json"), "t: record 1: this is no JSON object"),
        (cut("prometheus-rates.json"), "no answer to query_range: EOF"),
        (cut("rrd.xml"), "not what rrdtool xport writes"),
        (sample("pmacct.csv").replace("10.9.1.5", "10.9.1"), "t:3: \"10.9.1\" is not an address"),
        (sample("pmacct.json").replace("timestamp_start", "x"), "t: record 1: it has no time"),
        (sample("pmacct.csv").replace("12:02", "11:02"), "t:5: it ends at"),
        (r#"{"status":"error","error":"parse error"}"#.into(), "refused the query: \"parse error\""),
        (r#"{"data":{"result":[{"metric":{},"value":[1,"1"]}]}}"#.into(), "ask query_range"),
        (WIDE.replace("60,14e7", "60,14 MB"), "t:3: value: \"14 MB\""),
    ] {
        desk.write("t", text).assert_refused("replay --trace t --config tte.toml", fault);
    }
}
