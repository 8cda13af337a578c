//! Real topologies, and real weeks of traffic.

use std::time::Duration;

use tte_lab::shared_data;
use tte_replay::input::{InputFile, Progress};
use tte_replay::network::{Graph, Network, Options, Stepping};
use tte_replay::{Overrides, Run, Scenario};

use crate::{optimum, with_tte, without_tte};

const TERABYTE: f64 = 1e12;

/// A week, with the overload that an independent model and solver found in it.
struct Week {
    name: &'static str,
    step: Duration,
    scale: f64,
    no_tte: f64,
    optimum: f64,
}

const ABILENE: Week =
    Week { name: "abilene", step: Duration::from_mins(5), scale: 12.0, no_tte: 59.16, optimum: 9.331 };
const GEANT: Week =
    Week { name: "geant", step: Duration::from_mins(15), scale: 0.4, no_tte: 3.744, optimum: 0.095 };

fn file(name: &str) -> Option<InputFile> {
    Some(InputFile::open(&shared_data(name)?).unwrap())
}

impl Week {
    fn open(&self, options: Options) -> Option<Network> {
        let graph = Graph::read(&file(&format!("matrices/{}.graph", self.name))?).unwrap();
        let options = Options { step: Some(self.step), scale: self.scale, ..options };
        let matrices = file(&format!("matrices/{}.txt.gz", self.name))?;
        Some(Network::open(graph, matrices, options, &Progress::default()).unwrap())
    }
}

#[test]
fn no_tte_and_the_optimum_agree_with_an_independent_model() {
    for week in [ABILENE, GEANT] {
        let Some(network) = week.open(Options::default()) else { return };
        let found = [without_tte(&network).overload_bytes, optimum(&network)];
        for (found, expected) in found.into_iter().zip([week.no_tte, week.optimum]) {
            assert!((found / TERABYTE / expected - 1.0).abs() < 0.002, "{}: {found}", week.name);
        }
    }
}

#[test]
fn the_defaults_remove_most_avoidable_overload_even_with_slow_advertisements() {
    for week in [ABILENE, GEANT] {
        for (seconds, least) in [(1, 0.95), (30, 0.9)] {
            let Some(network) =
                week.open(Options { igp_delay: Duration::from_secs(seconds), ..Options::default() })
            else {
                return;
            };
            let overload = with_tte(&network).overload_bytes / TERABYTE;
            let removed = (week.no_tte - overload) / (week.no_tte - week.optimum);
            assert!((least..1.001).contains(&removed), "{} every {seconds} s: {removed}", week.name);
        }
    }
}

#[test]
fn skipping_samples_changes_nothing_in_hours_when_diverted_traffic_grows() {
    let both = [Stepping::SkipQuiescent, Stepping::EverySample]
        .map(|stepping| ABILENE.open(Options { stepping, ..Options::default() }));
    let [Some(skipping), Some(stepping)] = both else { return };
    for hour in [19, 22, 26, 46] {
        let part = Some(Duration::from_hours(hour)..Duration::from_hours(hour + 1));
        let run = Run { control: Some(Overrides::default()), part, ..Run::default() };
        assert!(skipping.run(&run) == stepping.run(&run), "hour {hour}");
    }
}

#[test]
fn one_matrix_on_754_routers_is_relieved_and_is_too_large_for_the_optimum() {
    let Some(topology) = file("topologies/Kdl.graphml") else { return };
    let matrix = InputFile::from_bytes("uniform", "200000 ".repeat(754 * 754));
    let options = Options { step: Some(Duration::from_secs(10)), ..Options::default() };
    let network =
        Network::open(Graph::read(&topology).unwrap(), matrix, options, &Progress::default()).unwrap();
    let notes = network.notes().join("\n");
    assert!(notes.contains("no speed and is given 10 Gbit/s") && notes.contains("parallel"), "{notes}");
    assert!(with_tte(&network).overload_bytes < without_tte(&network).overload_bytes / 2.0);
    assert!(network.optimum(&Progress::default()).unwrap_err().to_string().contains("leave out --optimal"));
}
