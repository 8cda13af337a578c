//! Replays a scenario with tte, without it, and in other ways, on all cores.

use std::time::Duration;

use rayon::prelude::*;
use serde::Serialize;
use tte_core::control::{Settings, SplitMode, Strategy};
use tte_core::units::Rate;

use crate::format::{HEADINGS, bytes, cells, count};
use crate::input::Progress;
use crate::{Outcome, Overrides, PortOutcome, Result, Run, Scenario};

const NO_TTE: &str = "no TTE";
const OPTIMUM: &str = "optimum";

/// What the operator asks of a scenario.
#[derive(Debug, Clone, Copy, Default)]
pub struct Question {
    /// How tte is set.
    pub control: Overrides,
    pub seed: u64,
    /// Whether to try each strategy, the draft, Junos and the defaults too.
    pub compare: bool,
    /// Whether to find the least overload that is possible.
    pub optimal: bool,
}

/// The answer to a [`Question`].
#[derive(Debug, Clone)]
pub struct Findings {
    /// With tte as it was set, and with a timeline.
    pub outcome: Outcome,
    /// Without TTE, and with a timeline.
    pub baseline: Outcome,
    /// The other ways, if they were asked for.
    pub alternatives: Vec<(&'static str, Outcome)>,
    /// The least overload in bytes, if that was asked for.
    pub optimum: Option<f64>,
}

/// One port in two runs.
#[derive(Debug, Clone, Copy)]
pub struct Pair<'a> {
    pub without: &'a PortOutcome,
    pub with: &'a PortOutcome,
}

#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum Row<'a> {
    Run {
        name: &'static str,
        #[serde(flatten)]
        outcome: &'a Outcome,
    },
    /// The optimum, which has no course in time.
    Optimum {
        /// `optimum`.
        name: &'static str,
        /// The least that is possible.
        overload_bytes: f64,
    },
}

impl Question {
    /// What answering adds to a [`Progress`].
    pub fn work(&self, scenario: &dyn Scenario) -> u64 {
        let runs = self.distinct_controls(scenario).0.len() + 1 + usize::from(self.optimal);
        scenario.work().saturating_mul(runs as u64)
    }

    /// Replays the scenario as often as need be.
    pub fn answer(&self, scenario: &dyn Scenario, progress: &Progress) -> Result<Findings> {
        let run = |control, timeline| {
            scenario.run(&Run { control, seed: self.seed, part: None, timeline, progress: progress.clone() })
        };
        let (controls, alternatives) = self.distinct_controls(scenario);
        let with_tte = || {
            let runs = controls.par_iter().with_max_len(1).enumerate();
            runs.map(|(index, &control)| run(Some(control), index == 0)).collect::<Result<Vec<_>>>()
        };
        let optimum = || self.optimal.then(|| scenario.optimum(progress)).transpose();
        let (outcomes, (baseline, optimum)) =
            rayon::join(with_tte, || rayon::join(|| run(None, true), optimum));
        let mut outcomes = outcomes?;
        let alternatives =
            alternatives.into_iter().map(|(name, index)| (name, outcomes[index].clone())).collect();
        Ok(Findings {
            alternatives,
            outcome: outcomes.swap_remove(0),
            baseline: baseline?,
            optimum: optimum?,
        })
    }

    /// The runs that differ, the operator's first, and which of them each alternative is.
    fn distinct_controls(&self, scenario: &dyn Scenario) -> (Vec<Overrides>, Vec<(&'static str, usize)>) {
        let links = scenario.link_settings();
        let mut controls = vec![self.control];
        let mut rows = Vec::new();
        for (name, control) in if self.compare { alternatives(self.control) } else { Vec::new() } {
            let is_same =
                |other: &Overrides| links.iter().all(|link| other.apply(link) == control.apply(link));
            let index = controls.iter().position(is_same).unwrap_or_else(|| {
                controls.push(control);
                controls.len() - 1
            });
            rows.push((name, index));
        }
        (controls, rows)
    }
}

fn alternatives(own: Overrides) -> Vec<(&'static str, Overrides)> {
    let with = |&strategy: &Strategy| (strategy.into(), Overrides { strategy: Some(strategy), ..own });
    let draft = Overrides {
        strategy: Some(Strategy::MaxFitElephants),
        split: Some(SplitMode::Ecmp),
        headroom: Some(false),
        ..own
    };
    let junos = Overrides {
        strategy: Some(Strategy::Random),
        interval: Some(Duration::from_secs(5)),
        high_samples: Some(3),
        low_samples: Some(3),
        ..draft
    };
    let others = [("draft", draft), ("junos", junos), ("defaults", Overrides::from(&Settings::default()))];
    Strategy::ALL.iter().map(with).chain(others).collect()
}

impl Findings {
    /// No TTE, the alternatives, tte as it was set, and the optimum.
    pub fn rows(&self) -> Vec<Row<'_>> {
        let alternatives = self.alternatives.iter().map(|(name, outcome)| (*name, outcome));
        let runs = [(NO_TTE, &self.baseline)].into_iter().chain(alternatives).chain([("tte", &self.outcome)]);
        let optimum = self.optimum.map(|overload_bytes| Row::Optimum { name: OPTIMUM, overload_bytes });
        runs.map(|(name, outcome)| Row::Run { name, outcome }).chain(optimum).collect()
    }

    /// The ports of known capacity, by the worse of their two runs, so that harm that tte does shows too.
    pub fn worst_ports(&self) -> Vec<Pair<'_>> {
        let mut with_tte: Vec<_> = self.outcome.ports.iter().collect();
        with_tte.sort_unstable_by_key(|port| port.index);
        let measured = self.baseline.ports.iter().filter(|port| port.capacity_bps > 0);
        let mut pairs: Vec<_> = measured
            .filter_map(|without| Some(Pair { without, with: with_tte.get(without.index)? }))
            .collect();
        let worse =
            |pair: &Pair<'_>, figure: fn(&PortOutcome) -> f64| figure(pair.without).max(figure(pair.with));
        let descending = |a: &Pair<'_>, b: &Pair<'_>, figure| worse(b, figure).total_cmp(&worse(a, figure));
        pairs.sort_by(|a, b| {
            descending(a, b, |port| port.overload_bytes).then(descending(a, b, |port| port.peak_utilisation))
        });
        pairs
    }

    /// For each link with a commit: its name, the commit, and the billed percentile without and with tte.
    pub fn percentiles(&self) -> Vec<[String; 4]> {
        let row = |Pair { without, with }: Pair<'_>| {
            let [commit, without_tte, with_tte] =
                [with.commit_bps?, without.p95_bps, with.p95_bps].map(|bps| Rate::from_bps(bps).to_string());
            Some([with.link.clone(), commit, without_tte, with_tte])
        };
        let mut rows: Vec<_> = self.worst_ports().into_iter().filter_map(row).collect();
        rows.sort();
        rows
    }

    pub fn verdict(&self) -> String {
        let delivered =
            self.outcome.delivered_bytes.zip(self.baseline.delivered_bytes).map(|(with, without)| {
                format!(" Senders deliver {} with tte, and {} without.", bytes(with), bytes(without))
            });
        self.verdict_on_overload() + &delivered.unwrap_or_default()
    }

    fn verdict_on_overload(&self) -> String {
        let (with, without) = (self.outcome.overload_bytes, self.baseline.overload_bytes);
        let moves = count(self.outcome.moves, "move");
        if with > without {
            return format!("tte adds {} of overload, with {moves}.", bytes(with - without));
        }
        if without == 0.0 {
            return format!("Nothing is overloaded, with or without tte, which makes {moves}.");
        }
        // Rounded down, so that 100% means all.
        let share_of =
            |whole: f64| format!("{}%", ((without - with) / whole * 1000.0).floor().min(1000.0) / 10.0);
        let avoidable = self.optimum.map(|optimum| without - optimum).filter(|&avoidable| avoidable > 0.0);
        let avoidable = avoidable.map(|whole| format!(" ({} of what is avoidable)", share_of(whole)));
        format!(
            "tte removes {} of the overload{}, with {moves}.",
            share_of(without),
            avoidable.unwrap_or_default()
        )
    }
}

impl Row<'_> {
    /// Its name, and a cell for each of [`HEADINGS`].
    pub fn cells(&self) -> [String; HEADINGS.len() + 1] {
        let mut row = <[String; HEADINGS.len() + 1]>::default();
        let (Self::Run { name, .. } | Self::Optimum { name, .. }) = self;
        row[0] = (*name).into();
        match self {
            Self::Run { outcome, .. } => row[1..].clone_from_slice(&cells(outcome)),
            Self::Optimum { overload_bytes, .. } => row[1] = bytes(*overload_bytes),
        }
        row
    }
}
