//! `tte tune`.

use anyhow::Result;
use serde::Serialize;
use tte_core::control::{Settings, Strategy};
use tte_replay::Outcome;
use tte_replay::format::{bytes, count, seconds};
use tte_replay::tune::{self, Check, Tuning, Verdict, control_section};

use super::Output;
use super::progress::with_progress_bar;
use super::replay::{Options, Replayed, Session, comparison};
use super::table::{Table, list, paragraphs};

const CAVEAT: &str = "# These are meant for every link: remove them from any [[link]] that has its own.\n";

/// The JSON: a replay of the whole trace with the recommended settings, and how those were found.
#[derive(Serialize)]
struct Tuned<'a> {
    #[serde(flatten)]
    replayed: Replayed<'a>,
    config: String,
    verdict: Verdict,
    tuned_until_s: f64,
    trials: Vec<Trial<'a>>,
    check: &'a Check,
}

#[derive(Serialize)]
struct Trial<'a> {
    high: String,
    low: String,
    high_samples: u32,
    low_samples: u32,
    strategy: Strategy,
    current: bool,
    winner: bool,
    /// No other trial is better in overload and in moves.
    efficient: bool,
    #[serde(flatten)]
    outcome: &'a Outcome,
}

pub(super) fn execute(options: &Options, output: &mut Output) -> Result<()> {
    let mut session = Session::open(options)?;
    let (scenario, question) = (&*session.scenario, session.question);
    let search = |bar: &_| tune::tune(scenario, question.control, question.seed, bar);
    let tuning = with_progress_bar("tuning", tune::work(scenario), search)?;
    session.question.control = tuning.recommended();
    let findings = session.replay(Some(&tuning))?;
    let tuned = Tuned {
        replayed: session.json(&findings),
        config: control_section(&tuning.recommended().apply(&scenario.settings())) + CAVEAT,
        verdict: tuning.verdict,
        tuned_until_s: tuning.boundary.as_secs_f64(),
        trials: trials(&tuning, &scenario.settings()),
        check: &tuning.check,
    };
    output.print(&tuned, |tuned| {
        paragraphs([
            session.title(),
            search_lines(tuned, &tuning.baseline),
            check_lines(&tuning),
            comparison("WHOLE TRACE", &findings.rows()),
            session.conclusion(&findings),
            tuned.config.lines().map(String::from).collect(),
        ])
    })
}

fn trials<'a>(tuning: &'a Tuning, base: &Settings) -> Vec<Trial<'a>> {
    let describe = |(index, trial): (usize, &'a tune::Trial)| {
        let Settings { high, low, high_samples, low_samples, strategy, .. } = trial.control.apply(base);
        Trial {
            high: high.to_string(),
            low: low.to_string(),
            high_samples,
            low_samples,
            strategy,
            current: index == 0,
            winner: index == tuning.winner,
            efficient: tuning.is_efficient(index),
            outcome: &trial.outcome,
        }
    };
    tuning.trials.iter().enumerate().map(describe).collect()
}

fn search_lines(tuned: &Tuned<'_>, baseline: &Outcome) -> Vec<String> {
    let mut shown: Vec<_> = tuned.trials.iter().filter(|t| t.efficient || t.current || t.winner).collect();
    shown.sort_by_key(|trial| trial.outcome.moves);
    let table = Table::new(shown)
        .right("MOVES", |it| it.outcome.moves)
        .right("OVERLOAD", |it| bytes(it.outcome.overload_bytes))
        .right("HIGH", |it| &it.high)
        .right("LOW", |it| &it.low)
        .right("HIGH-SAMPLES", |it| it.high_samples)
        .right("LOW-SAMPLES", |it| it.low_samples)
        .left("STRATEGY", |it| it.strategy)
        .left("NOTE", |it| {
            list(it.current.then_some("current").into_iter().chain(it.winner.then_some("winner")))
        });
    let heading = format!(
        "Overload against moves: the best of {} on the first {}, where the overload without TTE is {}",
        count(tuned.trials.len() as u64, "trial"),
        seconds(tuned.tuned_until_s),
        bytes(baseline.overload_bytes),
    );
    [vec![heading], table.lines()].concat()
}

fn check_lines(Tuning { check, verdict, .. }: &Tuning) -> Vec<String> {
    [comparison("THE REST", &check.rows()), vec![verdict.to_string()]].concat()
}
