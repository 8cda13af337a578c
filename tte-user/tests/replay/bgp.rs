//! Backups from the paths of an MRT file.

use std::fs;

use serde_json::Value;
use tte_lab::shared_data;

use crate::desk::{Desk, assert_warns, gzip, list, named, number};
use crate::mrt::{self, CONFIG};

const OPTIONS: &str = "--routes rib --next-hop AS64501=pri --next-hop 192.0.2.2=bak";
/// Four flows of 40 Mbit/s.
const TRACE: &str = "time,flow,bps\n0,10.9.0.0/24,4e7\n0,10.9.1.0/24,4e7\n0,10.9.2.0/24,4e7\n0,10.8.7.0/24,4e7\n\
                     30,10.9.0.0/24,4e7\n30,10.9.1.0/24,4e7\n30,10.9.2.0/24,4e7\n30,10.8.7.0/24,4e7\n";

/// The second provider has a path for the first flow and for the last, and a marked one for the second.
fn table() -> Vec<u8> {
    let (best, other) = ((1, &[64501][..], ""), (2, &[64502, 9][..], ""));
    mrt::table(&[
        ("10.9.0.0/24", &[other, best]),
        ("10.9.1.0/24", &[best, (2, &[64502, 9], "c00804 ffff029a")]),
        ("10.9.2.0/24", &[best, (3, &[64503, 9], "")]),
        ("10.8.0.0/16", &[best, other]),
    ])
}

fn desk(rib: impl AsRef<[u8]>) -> Desk {
    let desk = Desk::new();
    desk.write("tte.toml", CONFIG).write("rib", rib).write("trace", TRACE);
    desk
}

fn diverted(result: &Value) -> Vec<&str> {
    let flows = list(&result["flows"]).iter().filter(|flow| number(&flow["diverted_share"]) > 0.0);
    let mut names: Vec<_> = flows.map(|flow| flow["flow"].as_str().unwrap()).collect();
    names.sort_unstable();
    names
}

#[test]
fn a_flow_moves_only_where_the_dump_has_a_usable_path_for_it() {
    let result = desk(gzip(table())).replay(TRACE, OPTIONS);
    assert_eq!(diverted(&result), ["10.8.7.0/24", "10.9.0.0/24"]);
    assert_warns(&result, "no link is known for 1 next hop, such as 192.0.2.3 (AS64503)");
    let link = named(&result["links"], "link", "pri");
    assert!(number(&link["overload_bytes"]) < 0.05 * number(&link["baseline_overload_bytes"]), "{link}");
}

#[test]
fn updates_after_the_table_withdraw_paths_and_so_does_the_end_of_a_session() {
    let after = |update: Vec<u8>| desk([table(), update].concat()).replay(TRACE, OPTIONS);
    assert_eq!(diverted(&after(mrt::withdrawal(2, "10.9.0.0/24"))), ["10.8.7.0/24"]);
    assert_eq!(diverted(&after(mrt::session_end(2))), [""; 0]);
}

#[test]
fn a_path_of_preference_zero_is_the_worst_and_one_through_this_as_is_no_backup() {
    let best = (1, &[64501, 8, 9][..], "");
    let table = mrt::table(&[
        ("10.9.0.0/16", &[best, (2, &[64502], "400504 00000000")]),
        ("10.8.0.0/16", &[best, (2, &[64502, 65001, 7, 9], "")]),
    ]);
    let result = desk(table).replay(TRACE, OPTIONS);
    assert!(list(&result["flows"]).iter().all(|flow| flow["link"] == "pri"), "{}", result["flows"]);
    assert!(!diverted(&result).is_empty() && !diverted(&result).contains(&"10.8.7.0/24"));
}

#[test]
fn what_is_missing_or_damaged_is_named() {
    let (table, replay) = (table(), "replay --config tte.toml --trace");
    let desk = desk(&table);
    desk.write("short", &table[..table.len() - 3]);
    for (options, fault) in [
        ("trace", "give an MRT dump with --routes"),
        ("rib", "this is an MRT dump"),
        ("trace --routes rib", "such as 192.0.2.1 (AS64501), 192.0.2.2 (AS64502)"),
        ("trace --routes rib --next-hop AS64501=wan", "\"wan\" is not a link"),
        ("trace --routes rib --next-hop pri", "names no next hop"),
        ("trace --routes trace --next-hop AS64501=pri", "trace: it is no MRT dump"),
        ("trace --routes short --next-hop AS64501=pri", "record 5 is damaged"),
    ] {
        desk.assert_refused(&format!("{replay} {options}"), fault);
    }
}

#[test]
fn the_dumps_of_real_routers_are_read() {
    for name in ["bird-addpath-rib4", "bird-addpath-bgp4", "openbgpd-rib"] {
        let Some(path) = shared_data(&format!("mrt/{name}.mrt")) else { return };
        let result = desk(fs::read(path).unwrap()).replay(TRACE, "--routes rib --next-hop 0.0.0.0/0=pri");
        assert!(!result["warnings"].to_string().contains("damaged"), "{name}: {result}");
    }
}
