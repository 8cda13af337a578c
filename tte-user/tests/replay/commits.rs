//! Commits, and the percentiles that are billed.

use serde_json::Value;

use crate::desk::{CONFIG, Desk, even_trace, named, number};

/// Links of 100 Mbit/s, with commits of 30 and windows of one step of the trace.
fn replay(loads: &[u32]) -> Value {
    let desk = Desk::new();
    let terms = "capacity = '100Mbit'\ncommit = '30Mbit'\nbilling.window = '30s'";
    desk.write("tte.toml", CONFIG.replace("capacity = '100Mbit'", terms));
    desk.replay(even_trace(loads), "")
}

fn mbps(result: &Value, figure: &str) -> [f64; 2] {
    ["pri", "bak"].map(|link| number(&named(&result["links"], "link", link)[figure]) / 1e6)
}

#[test]
fn both_links_keep_their_commits_where_the_sum_allows() {
    let result = replay(&[20, 35, 50, 58, 44].repeat(20));
    assert_eq!(mbps(&result, "baseline_p95_bps"), [58.0, 0.0]);
    assert!(
        mbps(&result, "p95_bps").iter().all(|&rate| (27.0..=30.0).contains(&rate)),
        "{}",
        result["links"]
    );
}

#[test]
fn bursts_that_outnumber_the_free_windows_of_one_link_are_shared_out() {
    let result = replay(&[[40; 22].as_slice(), &[75; 2], &[40]].concat().repeat(8));
    assert!(mbps(&result, "p95_bps").iter().all(|&rate| rate <= 30.0), "{}", result["links"]);
}

#[test]
fn no_traffic_is_lost_to_keep_a_commit() {
    let result = replay(&[50, 70, 90, 110, 130, 150].repeat(10));
    assert_eq!(number(&result["overload_bytes"]), 0.0);
    let billed: f64 = mbps(&result, "p95_bps").iter().sum();
    assert!(billed < 160.0, "{}", result["links"]);
}
