//! What it costs to replay a network.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tte_bench::{Benchmark, Figure, Series, Target, interleave, peak_memory_bytes, seconds};
use tte_lab::shared_data;
use tte_replay::input::{InputFile, Progress};
use tte_replay::network::{Graph, Network, Options, Stepping};
use tte_replay::{Outcome, Overrides, Run, Scenario, planning};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "network-replay",
    about: "replaying the Abilene week, ten times as much, and one matrix on 754 routers",
    needs_root: false,
    run,
};

/// Each round takes seconds.
const ROUNDS: usize = 3;
const KDL_ROUTERS: usize = 754;
/// Between each two routers of Kdl, in bit/s. It overloads the busiest links of 10 Gbit/s.
const KDL_DEMAND: &str = "200000 ";

fn run() -> Result<Vec<Figure>> {
    let [Some(graph), Some(week), Some(kdl)] =
        ["matrices/abilene.graph", "matrices/abilene.txt.gz", "topologies/Kdl.graphml"].map(shared_data)
    else {
        return Ok(Vec::new());
    };
    let (graph, week) = (Graph::read(&InputFile::open(&graph)?)?, InputFile::open(&week)?);
    let options = Options { step: Some(Duration::from_mins(5)), scale: 12.0, ..Options::default() };
    let mut figures = Vec::from(growth(&graph, &week, &options)?);
    figures.extend(speed(&graph, &week, &options)?);
    figures.push(search(&graph, &week, &options)?);
    figures.extend(large(&Graph::read(&InputFile::open(&kdl)?)?)?);
    Ok(figures)
}

fn open(graph: &Graph, matrices: &InputFile, options: &Options) -> Result<Network> {
    Ok(Network::open(graph.clone(), matrices.clone(), options.clone(), &Progress::default())?)
}

fn replay(network: &Network) -> Result<Outcome> {
    Ok(network.run(&Run { control: Some(Overrides::default()), ..Run::default() })?)
}

/// The seconds that `work` takes, and what it returns.
fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(f64, T)> {
    let mut result = None;
    let seconds = seconds(|| work().map(|done| result = Some(done)))?;
    Ok((seconds, result.context("the work returned nothing")?))
}

/// What `--growth` adds, against the two runs of a replay at the factor that it finds.
fn search(graph: &Graph, week: &InputFile, options: &Options) -> Result<Figure> {
    let at = |scale| open(graph, week, &Options { scale, ..options.clone() });
    let (network, with_tte) = (at(1.0)?, Run { control: Some(Overrides::default()), ..Run::default() });
    let search =
        || Ok::<_, anyhow::Error>(planning::growth(&network, &with_tte, &network.run(&Run::default())?)?);
    let grown = at(search()?.growth.context("the week has no traffic")?)?;
    let both = || seconds(|| Ok((replay(&grown)?, grown.run(&Run::default())?)));
    let figure = Figure::compare("--growth", "s", 3, ("the search", || seconds(search)), ("a replay", both))?;
    Ok(figure.target(Target::AtMost(10.0)))
}

fn speed(graph: &Graph, week: &InputFile, options: &Options) -> Result<[Figure; 2]> {
    let stepping = open(graph, week, &Options { stepping: Stepping::EverySample, ..options.clone() })?;
    let (stepped, expected) = timed(|| replay(&stepping))?;
    let mut skip = || {
        let (seconds, outcome) = timed(|| replay(&open(graph, week, options)?))?;
        ensure!(outcome == expected, "skipping samples changed the outcome");
        Ok(seconds)
    };
    let [skipped] = interleave(ROUNDS, [("replay", &mut skip)])?;
    let real = Series::exact("real time", stepping.duration().as_secs_f64());
    Ok([
        Figure::new("the Abilene week", "s", real, skipped.clone()).target(Target::AtLeast(50_000.0)),
        Figure::new("the same outcome", "s", skipped, Series::exact("every sample", stepped)),
    ])
}

fn growth(graph: &Graph, week: &InputFile, options: &Options) -> Result<[Figure; 2]> {
    let write = |times| {
        let (mut file, text) = (tempfile::NamedTempFile::new()?, week.head(u64::MAX)?);
        (0..times).try_for_each(|_| file.write_all(&text))?;
        anyhow::Ok((InputFile::open(file.path())?, file))
    };
    let [(one, _kept), (ten, _also_kept)] = [write(1)?, write(10)?];
    let (mut long_peaks, mut short_peaks) = (Vec::new(), Vec::new());
    let measure = |file, peaks: &mut Vec<f64>| {
        let (seconds, peak) = timed(|| peak_memory_bytes(|| replay(&open(graph, file, options)?)))?;
        peaks.push(peak / 1e6);
        Ok(seconds)
    };
    let long = ("ten weeks", || measure(&ten, &mut long_peaks));
    let short = ("one week", || measure(&one, &mut short_peaks));
    let time = Figure::compare("ten times the trace", "s", ROUNDS, long, short)?;
    let (long, short) = (Series::new("ten weeks", long_peaks), Series::new("one week", short_peaks));
    let memory = Figure::new("ten times the trace", "MB", long, short);
    // The peak of one and the same run varies by some pages.
    Ok([time.target(Target::AtMost(11.0)), memory.target(Target::AtMost(1.05))])
}

fn large(kdl: &Graph) -> Result<[Figure; 2]> {
    let matrix = InputFile::from_bytes("uniform", KDL_DEMAND.repeat(KDL_ROUTERS * KDL_ROUTERS));
    let network = open(kdl, &matrix, &Options::default())?;
    let (seconds, with) = timed(|| replay(&network))?;
    let without = network.run(&Run::default())?;
    let gigabytes = |name, outcome: Outcome| Series::exact(name, outcome.overload_bytes / 1e9);
    let real = Series::exact("real time", network.duration().as_secs_f64());
    Ok([
        Figure::new("one matrix on Kdl", "s", real, Series::exact("replay", seconds)),
        Figure::new("overload on Kdl", "GB", gigabytes("tte", with), gigabytes("no TTE", without))
            .target(Target::AtMost(1.0)),
    ])
}
