//! The formats of topologies and matrices, and their faults.

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_replay::Scenario;
use tte_replay::network::Options;

use crate::{open, repetita, with_tte, without_tte};

const GRAPHML: &str = r#"<?xml version="1.0"?><graphml>
<key attr.name="LinkSpeedRaw" for="edge" id="d1"/><key attr.name="label" for="node" id="d2"/>
<graph edgedefault="undirected">
<node id="7"><data key="d2">A &amp; B</data></node><node id="8"/><node id="9"/>
<edge source="7" target="8"><data key="d1">1000000.0</data></edge>
<edge source="8" target="7"/>
<edge source="9" target="9"/>
</graph></graphml>"#;

const SQUARE: &str = "0 3e6 0 0\n9 0 2e6 9\n";
const DEMANDS: &str =
    "DEMANDS 1\nlabel src dest bw\nd 0 1 3000\nDEMANDS 2\nlabel src dest bw\nd 1 0 500\nd 1 0 1500\n";
const TABLE: &str = "time,source,destination,bps\n0,n0,n1,3e6\n300,N1,0,2Mbit\n";

fn pair() -> String {
    repetita(2, &[(0, 1, 1, 1)])
}

fn fault(graph: &str, matrices: &str, options: Options) -> String {
    open(graph, matrices, options).unwrap_err().to_string()
}

#[test]
fn every_format_of_the_same_matrices_gives_the_same_overload() {
    let untidy = [
        "# time,source,destination,bps\n0,0,1,3e6\n300,1,0,2e6\n",
        "# source, destination\n0 3e6 0 0\n0 0 2e6 0\n",
        "Week 12\r\n# bit/s\r\n0;3000000,0;0;0\r\n\r\n0;0;2000000,0;0\r\n",
        "\u{feff}Export\nRate;To;From;Time\n2e6;n0;n1;2026-03-01T00:05:00Z\n3e6;n1;n0;2026-03-01T00:00:00Z\n",
    ];
    for matrices in [SQUARE, DEMANDS, TABLE].into_iter().chain(untidy) {
        let network = open(&pair(), matrices, Options::default()).unwrap();
        assert_eq!(network.duration(), Duration::from_mins(10), "{matrices}");
        assert_eq!(without_tte(&network).overload_bytes, 3e6 * 300.0 / 8.0, "{matrices}");
    }
}

#[test]
fn gaps_repeats_and_unsorted_rows_are_reported() {
    let rows = "time,source,destination,bps\n10,n0,n1,1\n0,n0,n1,1\n0,n0,n1,1\n20,n0,n1,1\n90,n0,n1,1\n";
    let notes = open(&pair(), rows, Options::default()).unwrap().notes().join("\n");
    for note in [
        "traffic:3: the times are out of order",
        "traffic:4: a demand is repeated",
        "traffic:5: the times have a gap",
    ] {
        assert!(notes.contains(note), "{notes}");
    }
}

#[test]
fn a_missing_poll_is_a_gap_even_if_the_poller_jitters() {
    for (times, has_gap) in [([0, 301, 900, 1201], true), ([0, 301, 590, 905], false)] {
        let rows = format!(
            "time,source,destination,bps\n{}",
            times.map(|time| format!("{time},n0,n1,1\n")).concat()
        );
        assert_eq!(
            open(&pair(), &rows, Options::default()).unwrap().notes().concat().contains("gap"),
            has_gap
        );
    }
}

#[test]
fn missing_speeds_parallel_edges_and_loops_in_graphml_are_handled_and_reported() {
    let network = open(GRAPHML, "time,src,dst,rate\n0,a & b,8,3e6", Options::default()).unwrap();
    let ports = without_tte(&network).ports;
    let worst: Vec<_> = ports[..2].iter().map(|port| (&*port.link, port.peak_utilisation)).collect();
    assert_eq!(worst, [("A & B -> 8", 1.5), ("A & B -> 8 #2", 1.5)]);
    let notes = network.notes().join("\n");
    for note in
        ["net:6: a link has no speed and is given 1 Mbit/s", "net:6: a parallel link", "net:7: a link from"]
    {
        assert!(notes.contains(note), "{notes}");
    }
}

#[test]
fn a_fault_in_matrices_names_its_line_and_value() {
    for (matrices, expected) in [
        ("0 1 2 3\n0 1 2\n", "traffic:2: there are 3 values, but the 2 routers of net need 4"),
        ("0 -1 2 3\n", "traffic:1: value 2: \"-1\" is negative"),
        ("0 1 2 3\n0 1 NaN 3\n", "traffic:2: value 3: \"NaN\" is not finite"),
        ("0 1 2 3\nend of file\n", "traffic:2: there are 3 values"),
        ("0 1e17 0 0\n", "traffic:1: the matrix sums to 1.0e17"),
        ("", "traffic: there is no matrix"),
        ("DEMANDS 2\nd 0 1 5\n", "traffic:1: DEMANDS 2 is followed by 1"),
        ("DEMANDS 1\nd 0 2 5\n", "traffic:2: \"2\" is not a node"),
        ("time,source,bps\n0,n0,1\n", "traffic:1: the headings"),
        ("time,source,destination,bps\n0,n0,n7,1\n", "traffic:2: destination: \"n7\" is not a router of net"),
        ("time,source,destination,bps\nnoon,n0,n1,1\n", "traffic:2: time: \"noon\" is not a time"),
    ] {
        let fault = fault(&pair(), matrices, Options::default());
        assert!(fault.starts_with(expected), "{fault}");
    }
}

#[test]
fn a_fault_in_a_topology_names_its_line_and_value() {
    for (graph, expected) in [
        (pair().replace("EDGES 2", "EDGES 3"), "net:6: EDGES 3 is followed by 2"),
        (pair().replace("edge 1 0", "edge 1 2"), "net:9: \"2\" is not a node"),
        (pair().replace("edge 0 1 1", "edge 0 1 0"), "net:8: weight: \"0\""),
        (pair().replace("1000", "fast"), "net:8: bw, in kbit/s: \"fast\" is not a number"),
        (repetita(1025, &[]), "net:1027: replay takes at most 1024 routers"),
        (repetita(2, &[]), "net: there are no links"),
        ("hello".into(), "net: this is not a topology"),
        (GRAPHML.replace("target=\"8\"", "target=\"5\""), "net:5: target \"5\" is not a node"),
        (GRAPHML.replace("</graph></graphml>", ""), "net:8: there is no </graphml>"),
        (GRAPHML.replace("</edge>", "</node>"), "net:5: this is not valid XML"),
    ] {
        let fault = fault(&graph, SQUARE, Options::default());
        assert!(fault.starts_with(expected), "{fault}");
    }
}

#[test]
fn a_fault_in_an_option_names_it() {
    let failing = |text: &str| Options { failures: vec![text.into()], ..Options::default() };
    for (options, expected) in [
        (failing("n0-n5@1m"), "\"n5\" is not a router"),
        (failing("n0-n0@1m"), "no link of net joins"),
        (failing("n0@1m"), "write two routers"),
        (failing("n0-n1@2m..1m"), "ends before it starts"),
        (failing("n0-n1@1h"), "the traffic ends after 600 s"),
        (Options { scale: f64::NAN, ..Options::default() }, "--scale: NaN"),
        (Options { step: Some(Duration::ZERO), ..Options::default() }, "--step"),
        (Options { step: Some(Duration::MAX), ..Options::default() }, "over 100 years"),
    ] {
        let fault = fault(&pair(), SQUARE, options);
        assert!(fault.contains(expected), "{fault}");
    }
}

#[test]
fn damaged_files_are_read_or_refused_without_a_panic() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut damage = |text: &str| {
        let (mut text, at) = (text.to_owned(), rng.random_range(0..text.len()));
        let with = ["", "9", "-", " ", "\n", "<", "é", "\"", "&", "e9"][rng.random_range(0..10)];
        text.replace_range(at..=at, with);
        text
    };
    let mut read = 0;
    for _ in 0..200 {
        let graphs = [(damage(&pair()), SQUARE.into()), (damage(GRAPHML), "DEMANDS 1\nd 0 1 5000".into())];
        let matrices = [SQUARE, DEMANDS, TABLE].map(|matrices| (pair(), damage(matrices)));
        for (graph, matrices) in graphs.into_iter().chain(matrices) {
            if let Ok(network) = open(&graph, &matrices, Options::default()) {
                assert!(with_tte(&network).overload_bytes.is_finite());
                read += 1;
            }
        }
    }
    assert!((100..900).contains(&read), "{read}");
}
