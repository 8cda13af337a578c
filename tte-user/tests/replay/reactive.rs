//! Senders that react to loss, and capacities that are not as stated.

use serde_json::Value;

use crate::desk::{CONFIG, Desk, even_trace, list, number};
use crate::recordings::VERSION_1;

/// Two minutes in which a link of 100 Mbit/s is asked for 150.
fn surge(options: &str) -> Value {
    Desk::new().replay(even_trace(&[150; 4]), options)
}

/// The Mbit/s that are delivered in two minutes, with tte and without.
fn delivered(result: &Value) -> [f64; 2] {
    ["delivered_bytes", "baseline_delivered_bytes"]
        .map(|key| (number(&result[key]) * 8e-6 / 120.0 * 100.0).round() / 100.0)
}

fn logs(result: &Value, words: &str) -> usize {
    list(&result["events"]).iter().filter(|event| event["message"].as_str().unwrap().contains(words)).count()
}

#[test]
fn senders_get_no_more_than_a_link_delivers_and_speed_up_when_it_is_relieved() {
    let result = surge("--reactive");
    let [with, without] = delivered(&result);
    assert!((146.0..150.0).contains(&with) && without == 100.0, "{result}");
    assert!(number(&result["peak_utilisation"]) < 1.05, "{result}");
    let demand = number(&result["overload_bytes"]) + number(&result["delivered_bytes"]);
    assert_eq!((demand * 8e-6 / 120.0).round(), 150.0);
}

#[test]
fn by_default_senders_do_not_react() {
    let result = surge("");
    assert_eq!((result.get("delivered_bytes"), number(&result["peak_utilisation"])), (None, 1.5));
}

#[test]
fn a_dead_backup_is_found_and_costs_nothing() {
    let result = surge("--true-capacity bak=0");
    let [with, without] = delivered(&result);
    assert!(with >= 0.99 * without && (2..8).contains(&logs(&result, "does not deliver")), "{result}");
}

#[test]
fn a_backup_that_is_no_link_can_be_dead_too() {
    let desk = Desk::new();
    desk.write("tte.toml", CONFIG.replace("[[link]]\ninterface = 'bak'\ncapacity = '100Mbit'\n", ""));
    let result = desk.replay(even_trace(&[150; 4]), "--true-capacity bak=0");
    assert!(delivered(&result)[0] <= 100.0 && logs(&result, "does not deliver") > 0, "{result}");
}

#[test]
fn a_slow_backup_is_measured_and_used() {
    let result = surge("--true-capacity bak=20Mbit");
    assert!((0.85 * 120.0..=120.0).contains(&delivered(&result)[0]), "{result}");
    assert!(logs(&result, "which is now its capacity") > 0, "{result}");
}

#[test]
fn a_link_that_is_slower_than_stated_is_relieved_below_its_threshold() {
    let result = Desk::new().replay(even_trace(&[75; 4]), "--true-capacity pri=50Mbit");
    let [with, without] = delivered(&result);
    assert!(with > 70.0 && without == 50.0, "{result}");
}

#[test]
fn a_capacity_changes_at_its_own_time_between_two_rows() {
    let result = surge("--true-capacity pri=40Mbit@45s --true-capacity pri=100Mbit@65s");
    assert_eq!(delivered(&result)[1], 90.0);
}

#[test]
fn a_backup_that_dies_during_relief_is_out_of_use_within_two_seconds() {
    let result = surge("--true-capacity bak=0@40s");
    let is_recall = |event: &&Value| event["message"].as_str().unwrap().contains("is unusable");
    let recall = list(&result["events"]).iter().find(is_recall).map(|event| number(&event["time_s"]));
    assert!(recall.is_some_and(|at| (40.0..42.0).contains(&at)), "{result}");
}

#[test]
fn the_result_for_people_compares_what_is_delivered() {
    let desk = Desk::new();
    let outcome = desk.write("t", even_trace(&[150; 2])).run("replay --trace t --config tte.toml --reactive");
    assert!(outcome.stdout.contains("with tte, and 750.0 MB without."), "{outcome}");
}

#[test]
fn a_recording_is_simulated_with_the_true_capacities_of_its_own_ports() {
    let result = Desk::new().write("r", VERSION_1).json("replay --trace r --true-capacity bak=0");
    assert!(logs(&result, "does not deliver") > 0, "{result}");
}

#[test]
fn a_wrong_true_capacity_is_refused() {
    let desk = Desk::new();
    for (options, fault) in [
        ("--true-capacity eth9=0", "is not a port of this router; use one of"),
        ("--true-capacity transit-b", "write it like eth2=100Mbit"),
        ("--true-capacity transit-b=fast", "fast"),
        ("--true-capacity transit-b=0@soon", "soon"),
        ("--true-capacity transit-b=0 --optimal", "--optimal"),
    ] {
        desk.assert_refused(&format!("replay --example {options}"), fault);
    }
    desk.assert_refused("replay --topology g --matrices m --reactive", "--reactive");
}
