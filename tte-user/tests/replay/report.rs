//! `--report`, as Chromium shows it.

use serde_json::{Value, json};

use crate::desk::{Desk, even_trace, list, number};

const MARKUP: &str = "</td></svg><script>document.title='x'</script>\"><img src=x>&amp;";

/// The report allows no script, so this page examines it in a frame as narrow as a telephone.
const EXAMINER: &str = include_str!("examiner.html");

fn examine(desk: &Desk) -> Value {
    let mut chromium = desk.write("examiner.html", EXAMINER).command("chromium");
    chromium.args(["--headless", "--no-sandbox", "--disable-gpu", "--user-data-dir=profile", "--dump-dom"]);
    chromium.args(["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]);
    chromium.args(["--disable-background-networking", "--allow-file-access-from-files"]);
    let output = chromium.arg(desk.path("examiner.html")).output().unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let findings = dom.split_once("<pre>").and_then(|(_, rest)| rest.split_once("</pre>"));
    let (findings, _) = findings.unwrap_or_else(|| panic!("{output:?}"));
    let findings = findings.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&");
    serde_json::from_str(&findings).unwrap()
}

#[test]
fn the_report_draws_the_relief_and_keeps_flow_names_as_text() {
    let desk = Desk::new();
    let trace = even_trace(&[40, 130, 130, 40]).replace("10.9.0.0/24", MARKUP);
    desk.replay(trace, "--compare --report report.html");
    let page = examine(&desk);
    assert_eq!((&page["foreign"], &page["overflow"]), (&json!([]), &json!(0)));
    assert_eq!((page["flows"][0].as_str(), &page["links"]), (Some(MARKUP), &json!(["pri", "bak"])));
    assert_eq!(list(&page["replays"]).len(), 11);
    assert!(page["heading"][0].as_str().unwrap().starts_with("tte removes 98.7%"), "{page}");
    assert!(number(&page["moves"][0]) > 0.0);

    // The scale follows from two thresholds, and places the peaks of both links.
    let top = |line: &str, chart: usize| number(&page[line][chart]);
    let load = |line, chart| {
        1.0 + 0.5 * (top("capacity", chart) - top(line, chart)) / (top("low", chart) - top("capacity", chart))
    };
    for (line, chart, expected) in
        [("without", 0, 1.3), ("high", 0, 0.8), ("without", 1, 0.0), ("with", 1, 0.65)]
    {
        assert!((load(line, chart) - expected).abs() < 0.01, "{line} of chart {chart}: {page}");
    }
}

#[test]
fn the_report_keeps_router_names_as_text() {
    let desk = Desk::new();
    let graph = format!(
        "<graphml><key attr.name='label' for='node' id='l'/><key attr.name='LinkSpeedRaw' for='edge' id='s'/><graph>\
         <node id='0'><data key='l'>{}</data></node><node id='1'/>\
         <edge source='0' target='1'><data key='s'>1e8</data></edge></graph></graphml>",
        MARKUP.replace('&', "&amp;").replace('<', "&lt;"),
    );
    desk.write("<img>", graph).write("m", "0 6e7 0 0");
    desk.json("replay --topology <img> --matrices m --step 1m --scale 2 --fail-each --fail 0-1@30s --report report.html");
    let page = examine(&desk);
    assert_eq!((&page["foreign"], &page["overflow"]), (&json!([]), &json!(0)));
    let scenario = page["scenario"].to_string();
    assert!(
        scenario.contains("scaled by 2") && scenario.contains("0-1 fails from 30s until the end"),
        "{page}"
    );
    assert_eq!((&page["sections"][0], &page["overloaded"]), (&json!("Scenario"), &json!([1, 1])));
    for names in ["links", "charts", "failures"] {
        assert!(page[names][0].as_str().unwrap().starts_with(MARKUP), "{page}");
    }
}

#[test]
fn the_report_of_tuning_shows_every_trial_and_the_thresholds_that_won() {
    let desk = Desk::new();
    desk.write("t", even_trace(&[40, 85, 40, 85, 40, 130, 40, 85, 130, 40]));
    let tuned = desk.json("tune --trace t --config tte.toml --report report.html");
    let page = examine(&desk);
    let winner = list(&tuned["trials"]).iter().find(|trial| trial["winner"] == true).unwrap();
    assert_ne!(winner["high"], "80%");
    assert_eq!(page["thresholds"][0], format!("high {}", winner["high"].as_str().unwrap()));
    assert_eq!(
        (list(&page["trials"]).len(), &page["trials"][0]),
        (list(&tuned["trials"]).len(), &json!("winner"))
    );
    assert_eq!(page["overflow"], 0);
}
