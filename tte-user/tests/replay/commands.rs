//! The options of `tte replay`, for one router and for a network.

use crate::desk::{CONFIG, Desk, STRATEGIES, even_trace, list, named, number};

/// A triangle of 100 Mbit/s links.
pub const GRAPH: &str = "NODES 3\nlabel x y\na 0 0\nb 0 0\nc 0 0\n\nEDGES 6\nlabel src dest weight bw delay\n\
    e 0 1 1 100000 1\ne 1 0 1 100000 1\ne 0 2 1 100000 1\ne 2 0 1 100000 1\ne 1 2 1 100000 1\ne 2 1 1 100000 1\n";
/// 60 Mbit/s from a to b.
pub const MATRIX: &str = "0 6e7 0 0 0 0 0 0 0\n";

const NETWORK: &str = "--topology net.graph --matrices net.txt --step 1m";

fn network() -> Desk {
    let desk = Desk::new();
    desk.write("net.graph", GRAPH).write("net.txt", MATRIX.repeat(2));
    desk
}

#[test]
fn the_example_needs_no_files_and_shows_relief() {
    let text = Desk::new().run("replay --example").success().unwrap();
    assert!(
        text.contains("no TTE") && text.contains("transit-a") && text.contains("tte removes 9"),
        "{text}"
    );
}

#[test]
fn every_strategy_relieves_a_surge_and_brings_the_flows_home() {
    let desk = Desk::new();
    for strategy in STRATEGIES {
        let options = format!("--strategy {strategy}");
        let surge = desk.replay(even_trace(&[40, 130]), &options);
        assert_eq!(surge["baseline_overload_bytes"], 30e6 * 30.0 / 8.0);
        assert_eq!(surge["overload_bytes"], 30e6 * 0.75 / 8.0, "{strategy}");
        let over = desk.replay(even_trace(&[40, 130, 40]), &options);
        assert!(list(&over["flows"]).iter().all(|flow| flow["diverted_share"] == 0.0), "{strategy}");
    }
}

#[test]
fn a_seed_repeats_a_random_replay_and_another_seed_does_not() {
    let desk = Desk::new();
    let flows = |seed| {
        desk.replay(even_trace(&[130, 130]), &format!("--strategy random --seed {seed}"))["flows"].take()
    };
    assert_eq!(flows(1), flows(1));
    assert_ne!(flows(1), flows(2));
}

#[test]
fn the_comparison_shows_the_draft_overload_a_busy_backup_that_tte_spares() {
    let primary = even_trace(&[92, 92]).replace("bps", "bps,link");
    let trace = format!("{primary}0,10.8.0.0/24,92e6,bak\n30,10.8.0.0/24,92e6,bak\n");
    let result = Desk::new().replay(trace, "--compare --optimal");
    let row = |name| named(&result["comparison"], "name", name);
    for name in STRATEGIES.into_iter().chain(["no TTE", "defaults", "tte", "optimum"]) {
        assert_eq!(row(name)["overload_bytes"], 0.0, "{name}");
    }
    let [draft, junos] = ["draft", "junos"].map(row);
    assert!(number(&draft["overload_bytes"]) > 1e8 && number(&junos["overload_bytes"]) > 1e7, "{result}");
    assert!(number(&draft["peak_utilisation"]) > 1.1 && number(&draft["moves"]) > 0.0);
}

#[test]
fn junos_needs_three_samples_of_five_seconds() {
    let result = Desk::new().replay(even_trace(&[90, 90]), "--compare");
    let relief = |name| number(&named(&result["comparison"], "name", name)["time_to_relief"]["max_s"]);
    assert_eq!(["tte", "junos", "no TTE"].map(|name| (relief(name) * 4.0).round() / 4.0), [0.75, 15.0, 60.0]);
}

#[test]
fn the_optimum_of_one_router_is_what_its_links_cannot_carry_together() {
    let result = Desk::new().replay(even_trace(&[150, 240]), "--optimal");
    assert_eq!(result["optimal_overload_bytes"], 40e6 * 30.0 / 8.0);
    assert!(number(&result["overload_bytes"]) < 1.1 * number(&result["optimal_overload_bytes"]), "{result}");
}

#[test]
fn a_network_is_scaled_relieved_and_solved() {
    let result = network().json(&format!("replay {NETWORK} --scale 2 --igp-delay 2s --optimal --compare"));
    assert_eq!(result["baseline_overload_bytes"], 20e6 * 120.0 / 8.0);
    assert!(number(&result["overload_bytes"]) < 20e6 * 3.0 / 8.0, "{result}");
    assert_eq!(result["optimal_overload_bytes"], 0.0);
    assert_eq!((list(&result["comparison"]).len(), result.get("flows")), (12, None));
}

#[test]
fn a_failure_takes_a_backup_away_for_its_time() {
    let result = network().json(&format!("replay {NETWORK} --scale 2 --optimal --fail a-c@30s..1m"));
    assert!((number(&result["optimal_overload_bytes"]) - 20e6 * 30.0 / 8.0).abs() < 1e3, "{result}");
}

#[test]
fn a_network_takes_its_settings_from_a_file_with_no_links() {
    let desk = network();
    desk.write("low.toml", "[control]\nhigh = '50%'\nlow = '30%'");
    assert_eq!(desk.json(&format!("replay {NETWORK}"))["moves"], 0);
    assert_ne!(desk.json(&format!("replay {NETWORK} --config low.toml"))["moves"], 0);
}

#[test]
fn bad_usage_names_the_option_and_spares_the_input() {
    let desk = network();
    desk.write("t", even_trace(&[1, 1])).write("bare.toml", CONFIG.replace("capacity", "#"));
    for (options, fault) in [
        ("", "--example"),
        ("--trace t", "--config"),
        ("--trace absent --config tte.toml", "absent: cannot read it"),
        ("--trace t --config bare.toml", "bare.toml:2: link \"pri\""),
        ("--trace t --config tte.toml --scale 0", "--scale: 0"),
        ("--trace t --config tte.toml --routes t", "t:1: \"time\" is not a flow"),
        ("--trace t --config tte.toml --report t", "t is an input"),
        ("--trace t --config tte.toml --report absent/r.html", "directory that does not exist"),
        ("--example --strategy worst-fit", "max-fit-elephants"),
        ("--example --step 1m", "--step"),
        ("--topology net.graph", "--matrices"),
        ("--topology net.graph --matrices net.txt --link pri", "--link"),
        ("--topology net.graph --matrices net.txt --step 5parsecs", "\"5parsecs\" is not a length of time"),
        ("--topology net.graph --matrices net.txt --scale -1", "--scale: -1"),
        ("--topology net.graph --matrices net.txt --fail a-z@1s", "--fail: \"a-z@1s\""),
    ] {
        desk.assert_refused(&format!("replay {options}"), fault);
    }
}

#[test]
fn a_network_takes_its_seed_from_the_configuration_unless_one_is_given() {
    let desk = Desk::new();
    desk.write("net.graph", GRAPH).write("net.txt", MATRIX).write("seeded.toml", "seed = 7");
    let seed =
        |options| desk.json(&format!("replay {NETWORK} --config seeded.toml {options}"))["seed"].take();
    assert_eq!(["", "--seed 8"].map(seed), [7, 8]);
}

#[test]
fn a_network_reads_a_configuration_that_comes_through_a_pipe() {
    let desk = network();
    let mut shell = desk.command("sh");
    let line = format!("echo 'seed = 7' | \"$0\" replay {NETWORK} --config /dev/stdin --json");
    shell.args(["-c", &line, env!("CARGO_BIN_EXE_tte")]);
    assert_eq!(tte_lab::Outcome::of(shell).unwrap().json().unwrap()["seed"], 7);
}

#[test]
fn a_network_warns_of_the_sections_that_it_ignores() {
    let desk = network();
    desk.write("ruled.toml", "[control]\n[[rule]]\ndiscard = true");
    let said = desk.run(&format!("replay {NETWORK} --config ruled.toml")).stderr;
    assert!(said.contains("ruled.toml: [[rule]] is ignored") && !said.contains("[[link]]"), "{said}");
}

#[test]
fn a_matrix_may_have_anything_on_its_diagonal_and_no_units_even_in_its_first_line() {
    let (desk, line) = (network(), format!("replay {NETWORK} --scale 2"));
    let overload = || desk.json(&line)["baseline_overload_bytes"].take();
    desk.write("net.txt", "NaN 6e7 0 0 - 0 0 0 -1\n");
    assert_eq!(overload(), 20e6 * 60.0 / 8.0);
    desk.write("net.txt", format!("0 60Mbit 1Mbit 1Mbit 0 1Mbit 1Mbit 1Mbit 0\n{MATRIX}"));
    desk.assert_refused(&line, "net.txt:1: value 2");
}
