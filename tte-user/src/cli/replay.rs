//! `tte replay`.

use std::collections::BTreeMap;
use std::fs;
use std::io::BufWriter;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;
use tte_core::control::Strategy;
use tte_replay::compare::{Findings, Pair, Question, Row};
use tte_replay::format::{bytes, percent, seconds};
use tte_replay::planning::{Failure, Growth};
use tte_replay::report::Report;
use tte_replay::tune::Tuning;
use tte_replay::{FlowOutcome, Outcome, Overrides, PortOutcome, Scenario, series, summary};

use super::progress::with_progress_bar;
use super::table::{Table, paragraphs};
use super::{Output, format, scenario};
use crate::error::BadInput;

const WORST_LINKS: usize = 5;

#[derive(Debug, Args)]
#[group(skip)]
pub(super) struct Options {
    /// Use this strategy on every link
    #[arg(long, value_name = "NAME", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(Strategy::ALL.iter().map(<&str>::from)).try_map(|name| name.parse::<Strategy>()))]
    strategy: Option<Strategy>,
    /// Also replay each strategy, the draft to the letter, Junos and tte's defaults
    #[arg(long)]
    compare: bool,
    /// Also find the least overload that any routing could reach
    #[arg(long)]
    optimal: bool,
    /// Also find how far the traffic may grow before a link overloads, with and without tte
    #[arg(long)]
    growth: bool,
    /// Also replay the failure of each link in turn
    #[arg(long)]
    fail_each: bool,
    /// Seeds all that is random [default: that of the configuration or recording, else 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Write a page with charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write the load of each link over time, with and without tte
    #[arg(long, value_name = "FILE.csv")]
    series: Option<PathBuf>,
    #[command(flatten)]
    scenario: scenario::Options,
}

/// The JSON of a replay.
#[derive(Serialize)]
pub(super) struct Replayed<'a> {
    duration_s: f64,
    resolution_s: f64,
    seed: u64,
    #[serde(flatten)]
    outcome: &'a Outcome,
    baseline_overload_bytes: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    baseline_delivered_bytes: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    optimal_overload_bytes: Option<f64>,
    #[serde(flatten)]
    growth: Option<Growth>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failures: Option<&'a [Failure]>,
    comparison: Vec<Row<'a>>,
    links: Vec<Link<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    flows: Option<&'a [FlowOutcome]>,
    events: Vec<Event<'a>>,
    omitted_events: u64,
    caveats: Vec<String>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Link<'a> {
    #[serde(flatten)]
    outcome: &'a PortOutcome,
    baseline_overload_bytes: f64,
    baseline_peak_utilisation: f64,
    baseline_p50_bps: u64,
    baseline_p95_bps: u64,
    baseline_p99_bps: u64,
    harmed: bool,
}

#[derive(Serialize)]
struct Event<'a> {
    time_s: f64,
    message: &'a str,
}

/// A scenario that was read, and what is asked of it.
pub(super) struct Session<'a> {
    pub scenario: Box<dyn Scenario>,
    pub question: Question,
    report: Option<&'a Path>,
    series: Option<&'a Path>,
}

pub(super) fn execute(options: &Options, output: &mut Output) -> Result<()> {
    let session = Session::open(options)?;
    let findings = session.replay(None)?;
    output.print(&session.json(&findings), |_| session.for_people(&findings))
}

impl<'a> Session<'a> {
    pub(super) fn open(options: &'a Options) -> Result<Self> {
        let Options { strategy, compare, optimal, growth, fail_each, seed, .. } = *options;
        let (report, series) = (options.report.as_deref(), options.series.as_deref());
        for (option, path) in [("--report", report), ("--series", series)] {
            path.iter().try_for_each(|path| check_destination(option, path, options.scenario.files()))?;
        }
        let absolute = |path: Option<&Path>| std::path::absolute(path?).ok();
        ensure!(
            report.is_none() || absolute(report) != absolute(series),
            BadInput::new("--series: it is the report's file; name another")
        );
        let scenario = options.scenario.open(seed)?;
        scenario.notes().iter().for_each(|note| tracing::warn!("{note}"));
        let control = Overrides { strategy, ..Overrides::default() };
        let seed = seed.unwrap_or_else(|| scenario.seed());
        let question =
            Question { control, seed, compare, optimal, growth, fail_each, fine_series: series.is_some() };
        Ok(Self { scenario, question, report, series })
    }

    /// Answers the question, and writes the report and the series.
    pub(super) fn replay(&self, tuning: Option<&Tuning>) -> Result<Findings> {
        let Self { scenario, question, report, series } = self;
        let scenario = &**scenario;
        let findings =
            with_progress_bar("replaying", question.work(scenario), |bar| question.answer(scenario, bar))?;
        findings.outcome.notes.iter().for_each(|note| tracing::warn!("{note}"));
        if let Some(path) = report {
            let settings = question.control.apply(&scenario.settings());
            let page = Report {
                scenario,
                findings: &findings,
                settings: &settings,
                notes: &self.notes(&findings),
                tuning,
            };
            fs::write(path, page.to_string())
                .with_context(|| format!("{}: cannot write the report", path.display()))?;
        }
        if let Some(path) = series {
            let written = fs::File::create(path)
                .and_then(|file| series::write(scenario, &findings, BufWriter::new(file)));
            written.with_context(|| format!("{}: cannot write the series", path.display()))?;
        }
        Ok(findings)
    }

    fn notes(&self, findings: &Findings) -> Vec<String> {
        [self.scenario.notes(), findings.outcome.notes.clone()].concat()
    }

    pub(super) fn json<'f>(&self, findings: &'f Findings) -> Replayed<'f> {
        let Findings { outcome, baseline, optimum, .. } = findings;
        let events = outcome.timeline.iter().flat_map(|timeline| &timeline.events);
        let without: BTreeMap<_, _> = baseline.ports.iter().map(|port| (port.index, port)).collect();
        let link = |outcome: &'f PortOutcome| {
            let without = without.get(&outcome.index).filter(|_| outcome.capacity_bps > 0)?;
            Some(Link {
                outcome,
                baseline_overload_bytes: without.overload_bytes,
                baseline_peak_utilisation: without.peak_utilisation,
                baseline_p50_bps: without.p50_bps,
                baseline_p95_bps: without.p95_bps,
                baseline_p99_bps: without.p99_bps,
                harmed: Pair { without, with: outcome }.is_harmed(),
            })
        };
        Replayed {
            duration_s: self.scenario.duration().as_secs_f64(),
            resolution_s: self.scenario.resolution().as_secs_f64(),
            seed: self.question.seed,
            outcome,
            baseline_overload_bytes: baseline.overload_bytes,
            baseline_delivered_bytes: baseline.delivered_bytes,
            optimal_overload_bytes: *optimum,
            growth: findings.growth,
            failures: findings.failures.as_deref(),
            comparison: findings.rows(),
            links: outcome.ports.iter().filter_map(link).collect(),
            flows: outcome.flows.as_deref(),
            events: events
                .map(|event| Event { time_s: event.at.as_secs_f64(), message: &event.text })
                .collect(),
            omitted_events: outcome.timeline.as_ref().map_or(0, |timeline| timeline.omitted_events),
            caveats: summary::caveats(&*self.scenario),
            warnings: self.notes(findings),
        }
    }

    pub(super) fn title(&self) -> Vec<String> {
        let title =
            format!("{}, over {}", self.scenario.title(), seconds(self.scenario.duration().as_secs_f64()));
        [vec![title], self.scenario.conditions()].concat()
    }

    pub(super) fn for_people(&self, findings: &Findings) -> Vec<String> {
        paragraphs([
            self.title(),
            comparison("REPLAY", &findings.rows()),
            links("LINK", findings.worst_ports().iter().take(WORST_LINKS)),
            percentiles(findings),
            self.conclusion(findings),
        ])
    }

    pub(super) fn conclusion(&self, findings: &Findings) -> Vec<String> {
        let written = [("report is", self.report), ("series are", self.series)];
        let written = written
            .into_iter()
            .filter_map(|(what, path)| Some(format!("The {what} in {}.", path?.display())));
        paragraphs([
            links("HARMED LINK", &findings.harmed_ports()),
            failures(findings.failures.as_deref().unwrap_or_default()),
            summary::caveats(&*self.scenario),
            summary::details(&*self.scenario, findings),
            [summary::verdict(findings)].into_iter().chain(written).collect(),
        ])
    }
}

/// Finds out before a long replay that a file to write has no place, or would take that of an input.
fn check_destination<'a>(
    option: &str,
    written: &Path,
    mut inputs: impl Iterator<Item = &'a Path>,
) -> Result<()> {
    let refuse = |fault: &str| BadInput::new(format!("{option}: {} {fault}", written.display()));
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let is_input =
        identity(written).is_some_and(|written| inputs.any(|input| identity(input) == Some(written)));
    ensure!(!is_input, refuse("is an input of this replay; name another file"));
    ensure!(!written.is_dir(), refuse("is a directory; name a file"));
    let directory = written.parent().filter(|parent| !parent.as_os_str().is_empty());
    ensure!(directory.is_none_or(Path::is_dir), refuse("is in a directory that does not exist; create that"));
    Ok(())
}

pub(super) fn comparison(heading: &'static str, rows: &[Row<'_>]) -> Vec<String> {
    let headings = ["OVERLOAD", "PEAK", "ABOVE HIGH", "MOVES", "FLAPS", "RELIEF P50", "RELIEF P99"];
    figures(heading, &headings, rows.iter().map(Row::cells))
}

/// Rows that each have a name, and then a figure for each of `headings`.
fn figures<const N: usize>(
    heading: &str,
    headings: &[&str],
    rows: impl Iterator<Item = [String; N]>,
) -> Vec<String> {
    let cells: Vec<_> = rows.collect();
    let names = Table::new(&cells).left(heading, |row| &row[0]);
    (1..).zip(headings).fold(names, |table, (at, heading)| table.right(heading, |row| &row[at])).lines()
}

fn failures(failures: &[Failure]) -> Vec<String> {
    let headings = ["NO ROUTE", "OVERLOAD WITHOUT", "WITH TTE", "BUSIEST LINK WITHOUT", "WITH TTE"];
    figures("FAILED LINK", &headings, failures.iter().map(Failure::cells))
}

fn links<'a>(heading: &str, ports: impl IntoIterator<Item = &'a Pair<'a>>) -> Vec<String> {
    Table::new(ports)
        .left(heading, |it| &it.with.link)
        .right("CAPACITY", |it| format::rate(it.with.capacity_bps))
        .right("OVERLOAD WITHOUT", |it| bytes(it.without.overload_bytes))
        .right("WITH TTE", |it| bytes(it.with.overload_bytes))
        .right("PEAK WITHOUT", |it| percent(it.without.peak_utilisation))
        .right("WITH TTE", |it| percent(it.with.peak_utilisation))
        .lines()
}

fn percentiles(findings: &Findings) -> Vec<String> {
    Table::new(&findings.percentiles())
        .left("LINK", |row| &row[0])
        .right("COMMIT", |row| &row[1])
        .right("PERCENTILE WITHOUT", |row| &row[2])
        .right("WITH TTE", |row| &row[3])
        .lines()
}
