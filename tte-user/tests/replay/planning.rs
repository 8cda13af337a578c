//! Growth, failures, and what relief costs.

use std::fs;

use serde_json::json;

use crate::desk::{Desk, even_trace, list, named, number};

/// A ring of links of 100 Mbit/s as `g`, and as `m` one minute of traffic from its first router to the second.
fn ring(routers: usize, mbps: u32) -> Desk {
    let nodes: String = (0..routers).map(|at| format!("r{at},+VA {at} 0\n")).collect();
    let link = |at| format!("e {at} {0} 1 100000\ne {0} {at} 1 100000\n", (at + 1) % routers);
    let desk = Desk::new();
    desk.write(
        "g",
        format!(
            "NODES {routers}\n{nodes}EDGES {}\n{}",
            2 * routers,
            (0..routers).map(link).collect::<String>()
        ),
    );
    desk.write("m", format!("time,source,destination,bps\n0,0,1,{mbps}e6\n30,0,1,{mbps}e6\n"));
    desk
}

const RING: &str = "replay --topology g --matrices m";

#[test]
fn a_second_link_doubles_the_growth_that_fits() {
    let desk = Desk::new();
    for result in
        [desk.replay(even_trace(&[20, 50, 30]), "--growth"), ring(4, 50).json(&format!("{RING} --growth"))]
    {
        assert_eq!(result["baseline_growth"], 2.0);
        assert!((3.85..=4.0).contains(&number(&result["growth"])), "{}", result["growth"]);
        assert!(number(&result["overloading_growth"]) < 1.02 * number(&result["growth"]));
    }
    let sustained = |scale| number(&desk.replay(even_trace(&[20, 50, 30]), scale)["sustained_utilisation"]);
    assert!(sustained("--scale 3.8") <= 1.0 && sustained("--scale 4.1") > 1.0);
    assert_eq!(desk.replay(even_trace(&[0, 0]), "--growth")["growth"], json!(null));
}

#[test]
fn each_failure_is_that_of_fail_under_the_name_that_it_prints() {
    let desk = ring(4, 130);
    let result = desk.json(&format!("{RING} --fail-each"));
    let failures = list(&result["failures"]);
    assert_eq!(failures.len(), 4);
    assert!(failures.is_sorted_by(|a, b| number(&a["lost_bytes"]) >= number(&b["lost_bytes"])));
    assert_eq!(failures[0]["link"], "r0,+VA -> r1,+VA");
    for failure in failures {
        let mut command = desk.command(env!("CARGO_BIN_EXE_tte"));
        command.args(RING.split(' ')).args(["--json", "--fail", failure["link"].as_str().unwrap()]);
        let alone = tte_lab::Outcome::of(command).unwrap().json().unwrap();
        assert!(number(&alone["overload_bytes"]) > 0.0);
        assert_eq!(
            ["overload_bytes", "baseline_overload_bytes"].map(|it| alone[it] == failure[it]),
            [true; 2]
        );
    }
}

#[test]
fn a_routers_failed_link_gives_its_traffic_to_its_backup_or_loses_it() {
    let rows = "time,flow,link,bps\n0,a,pri,8e7\n0,b,bak,4e7\n10,a,pri,8e7\n10,b,bak,4e7\n";
    let result = Desk::new().replay(rows, "--fail-each");
    let figures = |at: usize| {
        ["link", "unreachable_bytes", "overload_bytes"].map(|name| result["failures"][at][name].clone())
    };
    assert_eq!(figures(0), [json!("bak"), json!(100e6), json!(0.0)]);
    assert_eq!(figures(1), [json!("pri"), json!(0.0), json!(50e6)]);
}

#[test]
fn a_long_detour_is_taken_only_against_loss_and_within_the_bound() {
    let diverted = |routers, mbps, options: &str| ring(routers, mbps).json(&format!("{RING} {options}"));
    let short = diverted(4, 92, "");
    assert_eq!(short["added_hops"], json!({"mean": 2.0, "max": 2.0}));
    let left = 92.0 * (1.0 - number(&short["diverted_bytes"]) / number(&short["total_bytes"]));
    assert!((50.0..80.0).contains(&left), "{left}");
    assert_eq!(diverted(12, 92, "")["diverted_bytes"], 0.0);

    let long = diverted(12, 130, "");
    assert!(long["added_hops"]["max"] == 10.0 && number(&long["sustained_utilisation"]) < 1.0, "{long}");
    assert_eq!(diverted(12, 130, "--max-detour 9")["diverted_bytes"], 0.0);
    assert_eq!(diverted(13, 130, "")["diverted_bytes"], 0.0);
}

#[test]
fn a_link_that_tte_harms_is_named() {
    let desk = Desk::new();
    let rows = "time,flow,link,bps\n0,a,pri,13e7\n10,a,pri,13e7\n10,b,bak,7e7\n";
    let result = desk.replay(rows, "");
    assert_eq!(
        ["pri", "bak"].map(|link| named(&result["links"], "link", link)["harmed"].clone()),
        [false, true]
    );
    let text = desk.run("replay --trace trace --config tte.toml").stdout;
    assert!(
        text.contains("HARMED LINK") && text.contains("is bak, whose peak goes from 70% to 135%"),
        "{text}"
    );
}

#[test]
fn series_have_the_traces_steps_and_no_formulas() {
    let desk = ring(4, 130);
    desk.write("g", fs::read_to_string(desk.path("g")).unwrap().replace("r0", "=r\"0"));
    desk.json(&format!("{RING} --series s.csv"));
    let series = fs::read_to_string(desk.path("s.csv")).unwrap();
    assert_eq!(series.lines().count(), 1 + 2 * 8);
    let row = series
        .lines()
        .find(|row| row.starts_with("30,\"'=r\"\"0,+VA -> r1,+VA\",100000000,"))
        .expect(&series);
    assert!(row.ends_with(",130000000,130000000"), "{row}");
    desk.assert_refused(&format!("{RING} --series m"), "is an input");
}
