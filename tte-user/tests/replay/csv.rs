//! CSV traces, as people save them and with their faults.

use serde_json::json;

use crate::desk::{CONFIG, Desk, assert_warns, even_trace, gzip, list, named, number};

const CLEAN: &str =
    "time,flow,bps\n0,10.9.0.0/24,9e7\n0,10.9.1.0/24,3e7\n10,10.9.0.0/24,8e7\n10,10.9.1.0/24,6e7\n";

#[test]
fn rows_hold_until_the_next_time_and_the_last_as_long_as_those_before() {
    let result = Desk::new().replay(CLEAN, "");
    assert_eq!(result["duration_s"], 20.0);
    assert_eq!(result["baseline_overload_bytes"], (20e6 + 40e6) * 10.0 / 8.0);
    // Three samples of 250 ms pass before the first move.
    assert_eq!(result["overload_bytes"], 20e6 * 0.75 / 8.0);
    let flow = named(&result["flows"], "flow", "10.9.0.0/24");
    assert_eq!((&flow["link"], &flow["offered_bps"]), (&json!("pri"), &json!(80_000_000)));
    assert_eq!(result["warnings"], json!([]));
}

#[test]
fn backups_that_follow_routes_replay_as_if_every_flow_had_one_by_each_link() {
    for trace in [CLEAN.to_owned(), CLEAN.replace("10.9.", "customer-")] {
        for keys in ["interface = 'bak'", "from = 'routes'"] {
            let desk = Desk::new();
            desk.write("tte.toml", CONFIG.replace("interface = 'bak'\nvia = '10.3.0.2'", keys));
            assert_eq!(desk.replay(&trace, "")["overload_bytes"], 20e6 * 0.75 / 8.0, "{keys}");
        }
    }
}

#[test]
fn untidy_files_replay_like_the_clean_one() {
    let desk = Desk::new();
    let at = |first: &str, second: &str| {
        CLEAN.replace("\n0,", &format!("\n{first},")).replace("\n10,", &format!("\n{second},"))
    };
    let utf16 = format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        format!("\u{feff}Week 12\r\n\r\n{}", CLEAN.to_uppercase().replace(',', ";").replace('\n', "\r\n")),
        at("1772366400000", "1772366410000"),
        at("2026-03-01T12:00:00Z", "2026-03-01 14:00:10+02:00"),
        CLEAN.replace("e7", "0 Mbit"),
        "bytes,link,flow,time\n112.5e6,pri,10.9.0.0/24,0\n37.5e6,PRI,10.9.1.0/24,0\n\
         100e6,,10.9.0.0/24,10\n75e6,pri,10.9.1.0/24,10"
            .into(),
    ];
    let clean = desk.replay(CLEAN, "");
    for trace in texts.map(String::into_bytes).into_iter().chain([utf16, gzip(CLEAN)]) {
        assert_eq!(desk.replay(&trace, ""), clean, "{}", String::from_utf8_lossy(&trace));
    }
}

#[test]
fn a_fault_names_its_file_line_and_value() {
    let desk = Desk::new();
    for (row, fault) in [
        ("5,10.9.0.0/24,-1,pri", "t.csv:3: bps: \"-1\" is negative"),
        ("5,10.9.0.0/24,NaN,pri", "t.csv:3: bps: \"NaN\" is not finite"),
        ("5,10.9.0.0/24,1e999,pri", "t.csv:3: bps: \"1e999\" is not finite"),
        ("5,10.9.0.0/24,3 furlongs,pri", "t.csv:3: bps: \"3 furlongs\""),
        ("5,10.9.0.0/24,\"90,000\",pri", "t.csv:3: bps: \"90,000\" has a comma or a space among its digits"),
        ("5,10.9.0.0/33,1,pri", "t.csv:3: flow: \"10.9.0.0/33\""),
        ("5,10.9.0.300,1,pri", "t.csv:3: flow: \"10.9.0.300\""),
        ("5,2001:db8::/129,1,pri", "t.csv:3: flow: \"2001:db8::/129\""),
        ("5,10.9.0.1/24,1,pri", "t.csv:3: flow: 10.9.0.1/24 has bits set"),
        ("#DIV/0!,10.9.0.0/24,1,pri", "t.csv:3: time: \"#DIV/0!\" is not a time"),
        ("noon,10.9.0.0/24,1,pri", "t.csv:3: time: \"noon\" is not a time"),
        ("1772366400,10.9.0.0/24,1,pri", "t.csv:3: time: 20513d 12h pass before this row"),
        ("5,10.9.0.0/24,1,eth7", "t.csv:3: link: \"eth7\" is not a link of tte.toml"),
        ("5,10.9.0.0/24", "t.csv:3: \"5,10.9.0.0/24\" has no bps"),
        ("5,10.9.0.0/24,1,500,pri", "t.csv:3: \"5,10.9.0.0/24,1,500,pri\" has more than 4 fields"),
        ("0,10.9.1.0/24,1,pri", "t.csv: every row is at 0 s"),
    ] {
        desk.write("t.csv", format!("time,flow,bps,link\n0,10.9.0.0/24,1,pri\n{row}\n"));
        desk.assert_refused("replay --trace t.csv --config tte.toml", fault);
    }
}

#[test]
fn a_file_that_is_no_trace_is_refused() {
    let desk = Desk::new();
    let packed = gzip(even_trace(&[10, 20, 30]));
    for (bytes, fault) in [
        (&b""[..], "t: it is empty"),
        (b"time,flow,bps\n", "t: it has no traffic"),
        (b"time,flow,rate\n0,a,1\n", "t:1: the headings \"time,flow,rate\" have no column bps or bytes"),
        (b"PK\x03\x04", "save it as CSV"),
        (&packed[..packed.len() - 20], "damaged or cut short"),
    ] {
        desk.write("t", bytes).assert_refused("replay --trace t --config tte.toml", fault);
    }
}

#[test]
fn gaps_repeats_and_unsorted_rows_are_handled_and_reported() {
    let rows = [10, 0, 20, 20, 30, 90, 100].map(|time| format!("{time},10.9.0.0/24,108e6\n")).concat();
    let result = Desk::new().replay(format!("time,flow,bps\n{rows}"), "");
    assert_eq!(result["baseline_overload_bytes"], (8e6 * 110.0 + 108e6 * 10.0) / 8.0);
    assert_warns(&result, "trace:3: 0 s follows 10 s, so the trace was sorted");
    assert_warns(&result, "trace:5: the flow already has a row at this time");
    assert_warns(&result, "trace:7: 1m pass before this row");
}

#[test]
fn times_that_look_like_the_days_of_a_spreadsheet_are_reported() {
    let result = Desk::new().replay("time,flow,bps\n46082.5,10.9.0.0/24,1\n46082.50347,10.9.0.0/24,1", "");
    assert_warns(&result, "if they are a spreadsheet's days");
}

#[test]
fn flows_that_have_only_a_name_or_a_number_move() {
    for name in ["customer a", "17"] {
        let result = Desk::new().replay(format!("time,flow,bps\n0,{name},13e7\n10,{name},13e7"), "");
        assert_eq!(named(&result["flows"], "flow", name)["diverted_share"], 0.5);
    }
}

#[test]
fn a_flow_that_no_backup_covers_stays_home_and_is_reported() {
    for flow in ["2001:db8::/32", "label:16002"] {
        let result = Desk::new().replay(format!("time,flow,bps\n0,{flow},13e7\n10,{flow},13e7"), "");
        assert_eq!(result["moves"], 0);
        assert_warns(&result, &format!("no backup covers {flow}"));
    }
}

#[test]
fn several_protected_links_need_the_column_link() {
    let desk = Desk::new();
    desk.write(
        "tte.toml",
        format!("{CONFIG}[[backup]]\nprotects = 'bak'\ninterface = 'pri'\nvia = '10.2.0.2'"),
    );
    desk.write("t", CLEAN).assert_refused("replay --trace t --config tte.toml", "t:2: the traffic could be");
    let result = desk.replay(CLEAN, "--link bak");
    assert!(
        list(&result["flows"]).iter().all(|flow| flow["link"] == "bak") && number(&result["moves"]) > 0.0
    );
}

#[test]
fn the_largest_rates_stay_finite() {
    let rows: String = (0..80).map(|row| format!("{},10.9.{}.0/24,1e18\n", row / 40, row % 40)).collect();
    let result = Desk::new().replay(format!("time,flow,bps\n{rows}"), "--compare --optimal");
    assert!(number(&result["overload_bytes"]) > 1e18, "{result}");
}
