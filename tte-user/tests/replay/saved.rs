//! Every kind of text file, as Windows and spreadsheets save it.

use serde_json::Value;

use crate::desk::{CONFIG, Desk, assert_warns, number};
use crate::pcap::{RAW, ipv4, pcap};

const FLOWS: &str = "time,flow,bps\n2026-03-14 12:00:00,Zürich,130000000.5\n2026-03-14 12:00:05,Zürich,1\n";
const ROUTES: &str = "prefix,note\n10.9.0.0/16,Zürich west\n";
const GRAPH: &str = "NODES 2\nZürich\nb\nEDGES 2\ne 0 1 1 10\ne 1 0 1 10\n";
const GRAPHML: &str = "<graphml>\n<node id='0'><data key='label'>Zürich</data></node>\n<node id='b'/>\n\
                       <edge source='0' target='b'><data key='LinkSpeedRaw'>1e4</data></edge>\n</graphml>\n";
const TABLE: &str =
    "time,source,destination,bps\n2026-03-14 12:00:00,Zürich,b,15000.5\n2026-03-14 12:00:05,b,0,1\n";
const SQUARE: &str = "0,15000.5,0,0\n0,0,1,0\n";
const DEMANDS: &str = "DEMANDS 1\nlabel src dest bw\nd 0 1 15\n";

const TRACE: &str = "replay --trace file --config tte.toml";
const ROUTED: &str = "replay --trace pcap --config tte.toml --routes file";
const TOPOLOGY: &str = "replay --topology file --matrices table";
const MATRICES: &str = "replay --topology graph --step 5s --matrices file";

fn desk() -> Desk {
    let (desk, packets) = (Desk::new(), [0, 1000].map(|millis| (millis, ipv4([10, 9, 0, 1], 9))));
    desk.write("flows", FLOWS).write("graph", GRAPH).write("table", TABLE).write("pcap", pcap(RAW, &packets));
    desk
}

/// The result without its warnings, which name lines.
fn result(command: &str, file: impl AsRef<[u8]>) -> Value {
    let mut result = desk().write("file", file).json(command);
    result["warnings"].take();
    result
}

#[track_caller]
fn assert_alike(command: &str, clean: &str, saved: impl IntoIterator<Item = Vec<u8>>) {
    let expected = result(command, clean);
    assert!(number(&expected["baseline_overload_bytes"]) > 0.0 || command == ROUTED, "{expected}");
    for file in saved {
        assert_eq!(result(command, &file), expected, "{}", file.escape_ascii());
    }
}

#[test]
fn marks_line_ends_and_utf_16_change_nothing_and_a_code_page_is_named() {
    let config = format!("# Zürich\n{CONFIG}");
    for (command, clean) in [
        ("replay --trace flows --config file", &*config),
        (TRACE, FLOWS),
        (ROUTED, ROUTES),
        (TOPOLOGY, GRAPH),
        (TOPOLOGY, GRAPHML),
        (MATRICES, TABLE),
        (MATRICES, SQUARE),
        (MATRICES, DEMANDS),
    ] {
        let windows = format!("\u{feff}{}", clean.trim_end().replace('\n', "\r\n"));
        let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_alike(command, clean, [wide, windows.into()]);
        if !clean.is_ascii() {
            let legacy: Vec<_> = clean.chars().map(|letter| letter as u8).collect();
            desk().write("file", legacy).assert_refused(command, "save the file as UTF-8");
        }
    }
}

#[test]
fn titles_separators_decimal_commas_and_the_order_of_columns_change_nothing() {
    for (command, clean) in [(TRACE, FLOWS), (ROUTED, ROUTES), (MATRICES, TABLE), (MATRICES, SQUARE)] {
        let reversed = |row: &str| row.rsplit(',').collect::<Vec<_>>().join(",") + "\n";
        let saved = [
            Some(format!("sep=,\nWeek twelve,,\n,,\n{clean},,\n")),
            Some(clean.replace(',', ";").replace(".5", ",5")),
            Some(clean.replace(',', "\t").to_uppercase().replace("ZÜRICH", "Zürich")),
            (clean != SQUARE).then(|| clean.lines().map(reversed).collect()),
        ];
        assert_alike(command, clean, saved.into_iter().flatten().map(String::into_bytes));
    }
}

#[test]
fn dates_are_read_in_any_form_that_is_certain() {
    for (command, clean) in [(TRACE, FLOWS), (MATRICES, TABLE)] {
        let dated = |date: &str| clean.replace("2026-03-14", date).replace("12:00:00", "12:00");
        assert_alike(command, clean, ["2026/03/14", "14.03.2026", "14-Mar-2026"].map(|it| dated(it).into()));
        desk()
            .write("file", dated("3/4/2026"))
            .assert_refused(command, "may have the day or the month first");

        let days =
            clean.replace("2026-03-14 12:00:00", "46095.5").replace("2026-03-14 12:00:05", "46095.50006");
        assert_warns(&desk().write("file", days).json(command), "if they are a spreadsheet's days");
    }
}

#[test]
fn separators_of_thousands_are_named() {
    for amount in ["\"130,000\"", "130.000.000", "130\u{a0}000", "130'000"] {
        for column in ["bps", "bytes"] {
            let file = FLOWS.replace("130000000.5", amount).replace("bps", column);
            desk().write("file", file).assert_refused(TRACE, "without separators of thousands");
        }
    }
}

#[test]
fn between_semicolons_a_dot_that_may_separate_thousands_is_refused() {
    for (command, clean) in [(TRACE, FLOWS), (MATRICES, TABLE), (MATRICES, SQUARE)] {
        let pointed = clean.replace(',', ";");
        let grouped = pointed.replace("130000000.5", "130.000 kbit").replace("15000.5", "15.000");
        desk().write("file", grouped).assert_refused(command, "may have a separator of thousands");
        assert_alike(command, clean, [pointed.replace(";1\n", ";1.000\n").replace(";1;", ";1.000;").into()]);
    }
}

#[test]
fn a_router_is_found_however_its_accents_are_encoded() {
    assert_alike(MATRICES, TABLE, [TABLE.replace('ü', "u\u{308}").into()]);
}

#[test]
fn only_headings_make_a_title_of_what_is_no_route() {
    assert_alike(ROUTED, ROUTES, ["10.9.0.0/16\u{a0}dev\u{a0}pri".into()]);
    for routes in ["10.9.0.0/33\n10.9.0.0/16", "10.9.0.0/33", "10.9.0.0/33\nother\n"] {
        desk().write("file", routes).assert_refused(ROUTED, "file:1: \"10.9.0.0/33\"");
    }
}
