//! Replays a scenario with tte, without it, and in other ways, on all cores.

use std::time::Duration;

use rayon::prelude::*;
use serde::Serialize;
use tte_core::control::{Settings, SplitMode, Strategy};
use tte_core::units::Rate;

use crate::format::{HEADINGS, bytes, cells};
use crate::input::Progress;
use crate::planning::{self, Failure, GROWTH_RUNS, Growth};
use crate::{Outcome, Overrides, PortOutcome, Result, Run, Scenario};

pub(crate) const NO_TTE: &str = "no TTE";
const OPTIMUM: &str = "optimum";
/// A week by the minute, or a month by five minutes.
const MAX_COLUMNS: f64 = 10_080.0;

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
    /// Whether to find how far the traffic may grow.
    pub growth: bool,
    /// Whether to fail each link in turn.
    pub fail_each: bool,
    /// Whether the timelines are to be as fine as the trace, rather than as a chart.
    pub fine_series: bool,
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
    pub growth: Option<Growth>,
    /// Worst first, if they were asked for.
    pub failures: Option<Vec<Failure>>,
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
        let failures =
            if self.fail_each { scenario.failures().map_or(0, |links| 2 * links.len()) } else { 0 };
        scenario.work().saturating_mul((runs + failures) as u64 + u64::from(self.growth) * GROWTH_RUNS)
    }

    /// Replays the scenario as often as need be.
    pub fn answer(&self, scenario: &dyn Scenario, progress: &Progress) -> Result<Findings> {
        let own = Run {
            control: Some(self.control),
            seed: self.seed,
            progress: progress.clone(),
            ..Run::default()
        };
        let failures = self.fail_each.then(|| planning::fail_each(scenario, &own)).transpose()?;
        let steps = scenario.duration().div_duration_f64(scenario.resolution()).round().max(1.0);
        let columns = if self.fine_series { steps.min(MAX_COLUMNS) as usize } else { Run::COLUMNS };
        let run = |control, timeline: bool| {
            scenario.run(&Run { control, timeline: timeline.then_some(columns), ..own.clone() })
        };
        let (controls, alternatives) = self.distinct_controls(scenario);
        let with_tte = || {
            let runs = controls.par_iter().with_max_len(1).enumerate();
            runs.map(|(index, &control)| run(Some(control), index == 0)).collect::<Result<Vec<_>>>()
        };
        let optimum = || self.optimal.then(|| scenario.optimum(progress)).transpose();
        let (outcomes, (baseline, optimum)) =
            rayon::join(with_tte, || rayon::join(|| run(None, true), optimum));
        let (mut outcomes, baseline) = (outcomes?, baseline?);
        let alternatives =
            alternatives.into_iter().map(|(name, index)| (name, outcomes[index].clone())).collect();
        Ok(Findings {
            alternatives,
            outcome: outcomes.swap_remove(0),
            growth: self.growth.then(|| planning::growth(scenario, &own, &baseline)).transpose()?,
            failures,
            baseline,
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

    /// The ports that tte has made worse, by the overload that it added.
    pub fn harmed_ports(&self) -> Vec<Pair<'_>> {
        let mut harmed: Vec<_> = self.worst_ports().into_iter().filter(Pair::is_harmed).collect();
        harmed.sort_by(|a, b| b.added_overload().total_cmp(&a.added_overload()));
        harmed
    }
}

impl Pair<'_> {
    pub fn added_overload(&self) -> f64 {
        self.with.overload_bytes - self.without.overload_bytes
    }

    /// Whether it has more overload with tte, or a higher peak beyond its capacity. Less than a thousandth is rounding.
    pub fn is_harmed(&self) -> bool {
        self.added_overload() > (self.without.overload_bytes / 1000.0).max(1.0)
            || self.with.peak_utilisation > self.without.peak_utilisation.max(1.0) * 1.001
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
