//! `tte tune`.

use crate::commands::{GRAPH, MATRIX};
use crate::desk::{CONFIG, Desk, even_trace, list, number};

const SLUGGISH: &str = "[control]\nhigh-samples = 60\n";
const TUNE: &str = "tune --trace t --config tte.toml";

#[test]
fn the_printed_configuration_gives_the_promised_result_when_pasted() {
    let desk = Desk::new();
    let trace = even_trace(&[40, 130].repeat(5));
    desk.write("tte.toml", format!("{SLUGGISH}{CONFIG}"));
    let before = desk.replay(&trace, "");
    let tuned = desk.write("t", &trace).json(TUNE);
    assert_eq!((tuned["verdict"].as_str(), number(&tuned["tuned_until_s"])), (Some("confirmed"), 210.0));
    assert!(number(&tuned["overload_bytes"]) < number(&before["overload_bytes"]) / 10.0);
    // The check has the two surges of the last 90 s, and none of the three that were tuned on.
    assert_eq!(tuned["check"]["baseline"]["overload_bytes"], 2.0 * 30e6 * 30.0 / 8.0);

    assert!(tuned["config"].as_str().unwrap().contains("remove them from any [[link]]"));

    let text = desk.run(TUNE).success().unwrap();
    desk.write("tte.toml", format!("{}{CONFIG}", &text[text.find("[control]").unwrap()..]));
    let after = desk.replay(&trace, "");
    assert_eq!((&after["overload_bytes"], &after["moves"]), (&tuned["overload_bytes"], &tuned["moves"]));
}

#[test]
fn a_trace_without_overload_keeps_the_current_settings() {
    let desk = Desk::new();
    let tuned = desk.write("t", even_trace(&[40, 90, 40])).json(TUNE);
    assert_eq!(tuned["verdict"], "no-overload");
    assert!(tuned["config"].as_str().unwrap().contains("high = \"80%\"\nlow = \"50%\"\nhigh-samples = 3\n"));
}

#[test]
fn a_winner_that_does_worse_on_the_rest_is_rejected() {
    // Quick reactions pay on the surges. On the brief, harmless peaks of the rest they only make moves.
    let surges = [(0, 40), (20, 130), (40, 40), (50, 130), (60, 40)].map(|(at, load)| (f64::from(at), load));
    let peaks = [(80.0, 99), (80.5, 40), (90.0, 40)];
    let rows = surges.iter().chain(&peaks).map(|(at, load)| format!("{at},10.9.0.0/16,{load}e6\n"));
    let desk = Desk::new();
    let tuned = desk
        .write("t", format!("time,flow,bps\n{}", rows.collect::<String>()))
        .json(&format!("{TUNE} --seed 1"));
    assert_eq!(tuned["verdict"], "rejected", "{}", tuned["check"]);
    assert!(tuned["config"].as_str().unwrap().contains("high-samples = 3\n"));
}

#[test]
fn a_network_is_tuned_and_a_given_strategy_is_kept() {
    let desk = Desk::new();
    desk.write("g", GRAPH).write("m", MATRIX.repeat(4));
    let tuned = desk.json("tune --topology g --matrices m --step 10s --scale 2 --strategy best-fit");
    let trials = list(&tuned["trials"]);
    assert!(trials.len() > 10 && trials.iter().all(|trial| trial["strategy"] == "best-fit"));
    assert!(number(&tuned["overload_bytes"]) < number(&tuned["baseline_overload_bytes"]) / 10.0);
}
