//! Searches thresholds, sample counts and strategy on the start of a trace, and checks the winner on the rest.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use rayon::prelude::*;
use serde::Serialize;
use tte_core::control::{Settings, Strategy};
use tte_core::units::{Level, Share};

use crate::compare::{NO_TTE, Row};
use crate::format::{bytes, count};
use crate::input::Progress;
use crate::{Outcome, Overrides, Result, Run, Scenario};

/// The share of the trace that is tuned on.
const TUNING_SHARE: f64 = 0.7;
/// Overloads that differ by less than this share of the overload without TTE count as equal.
const TOLERANCE: f64 = 0.01;
/// How often the search goes through the keys, unless it settles sooner.
const PASSES: usize = 2;

/// `high` and `low` in percent. They are tried together, since the target lies between them.
const BANDS: [(u16, u16); 8] =
    [(70, 40), (70, 55), (80, 50), (80, 65), (90, 60), (90, 75), (95, 65), (95, 80)];
const HIGH_SAMPLES: [u32; 4] = [1, 2, 3, 6];
const LOW_SAMPLES: [u32; 4] = [10, 40, 160, 640];

/// Settings, and what they did on the part that is tuned on.
#[derive(Debug, Clone)]
pub struct Trial {
    /// The keys that were set.
    pub control: Overrides,
    pub outcome: Outcome,
}

/// The figures on the part that was not tuned on.
#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub baseline: Outcome,
    /// With the settings as they are.
    pub current: Outcome,
    /// With the winner's.
    pub winner: Outcome,
}

/// What the search came to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The winner is no worse than the current settings on the rest of the trace.
    Confirmed,
    /// The rest of the trace has no overload to check the winner on.
    Unchecked,
    /// The winner is worse on the rest of the trace, so the current settings stand.
    Rejected,
    /// Nothing beat the current settings.
    AlreadyBest,
    /// The part that is tuned on has no overload, so never moving would win. The current settings stand.
    NoOverload,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Confirmed => "The winner holds on the part that it was not tuned on.",
            Self::Unchecked => {
                "The rest has no overload to check the winner on. Try it on another trace first."
            }
            Self::Rejected => {
                "The winner does worse on the part that it was not tuned on. Keep the current settings."
            }
            Self::AlreadyBest => "Nothing beat the current settings.",
            Self::NoOverload => {
                "There is no overload to tune on. Keep the current settings, or use a busier trace."
            }
        })
    }
}

#[derive(Debug, Clone)]
pub struct Tuning {
    /// Where the part that is tuned on ends.
    pub boundary: Duration,
    /// The part that is tuned on, without TTE.
    pub baseline: Outcome,
    /// All that was tried, the current settings first.
    pub trials: Vec<Trial>,
    /// The best of `trials`.
    pub winner: usize,
    /// How the winner did on the rest of the trace.
    pub check: Check,
    pub verdict: Verdict,
}

/// The most that [`tune`] adds to a [`Progress`].
pub fn work(scenario: &dyn Scenario) -> u64 {
    let each_pass = Strategy::ALL.len() + BANDS.len() + HIGH_SAMPLES.len() + LOW_SAMPLES.len();
    scenario.work().saturating_mul((PASSES * each_pass) as u64)
}

/// Changes one key at a time, from the best settings so far. The keys of `fixed` are not searched.
pub fn tune(scenario: &dyn Scenario, fixed: Overrides, seed: u64, progress: &Progress) -> Result<Tuning> {
    let boundary = scenario.duration().mul_f64(TUNING_SHARE);
    let runner = |part| Runner { scenario, seed, part, progress };
    let (tuning, checking) = (runner(Duration::ZERO..boundary), runner(boundary..scenario.duration()));

    let [baseline, outcome] = tuning.each([None, Some(fixed)])?;
    let mut trials = vec![Trial { control: fixed, outcome }];
    let slack = TOLERANCE * baseline.overload_bytes;
    if baseline.overload_bytes > 0.0 {
        for axis in AXES.iter().cycle().take(PASSES * AXES.len()) {
            let from = searched_keys(&trials[best(&trials, slack)].control.apply(&scenario.settings()));
            tuning.try_new(axis(from).into_iter().map(|control| keep(fixed, control)), &mut trials)?;
        }
    }
    let winner = best(&trials, slack);
    let check = checking.check(fixed, trials[winner].control)?;
    let verdict = match winner {
        _ if baseline.overload_bytes == 0.0 => Verdict::NoOverload,
        0 => Verdict::AlreadyBest,
        _ => check.verdict(),
    };
    Ok(Tuning { boundary, baseline, trials, winner, check, verdict })
}

/// Each gives the variations of one key.
const AXES: [fn(Overrides) -> Vec<Overrides>; 4] = [
    |from| Strategy::ALL.iter().map(|&strategy| Overrides { strategy: Some(strategy), ..from }).collect(),
    |from| BANDS.map(|(high, low)| Overrides { high: percent(high), low: percent(low), ..from }).into(),
    |from| HIGH_SAMPLES.map(|count| Overrides { high_samples: Some(count), ..from }).into(),
    |from| LOW_SAMPLES.map(|count| Overrides { low_samples: Some(count), ..from }).into(),
];

fn percent(percent: u16) -> Option<Level> {
    Some(Level::Share(Share::from_percent(percent)))
}

fn searched_keys(settings: &Settings) -> Overrides {
    Overrides { interval: None, split: None, headroom: None, ..settings.into() }
}

fn keep(fixed: Overrides, control: Overrides) -> Overrides {
    Overrides {
        high: fixed.high.or(control.high),
        low: fixed.low.or(control.low),
        high_samples: fixed.high_samples.or(control.high_samples),
        low_samples: fixed.low_samples.or(control.low_samples),
        strategy: fixed.strategy.or(control.strategy),
        ..fixed
    }
}

/// Of the trials within `slack` of the least overload, the first with the fewest moves.
fn best(trials: &[Trial], slack: f64) -> usize {
    let least = least_overload(trials);
    let good = (0..trials.len()).filter(|&index| trials[index].outcome.overload_bytes <= least + slack);
    good.min_by_key(|&index| trials[index].outcome.moves).unwrap_or_default()
}

fn least_overload(trials: &[Trial]) -> f64 {
    trials.iter().map(|trial| trial.outcome.overload_bytes).fold(f64::INFINITY, f64::min)
}

struct Runner<'a> {
    scenario: &'a dyn Scenario,
    seed: u64,
    part: Range<Duration>,
    progress: &'a Progress,
}

impl Runner<'_> {
    fn all(&self, controls: &[Option<Overrides>]) -> Result<Vec<Outcome>> {
        let run = |&control| {
            let (part, progress) = (Some(self.part.clone()), self.progress.clone());
            let outcome =
                self.scenario.run(&Run { control, seed: self.seed, part, progress, ..Run::default() })?;
            Ok(Outcome { flows: None, ports: Vec::new(), ..outcome })
        };
        controls.par_iter().with_max_len(1).map(run).collect()
    }

    fn each<const N: usize>(&self, controls: [Option<Overrides>; N]) -> Result<[Outcome; N]> {
        Ok(self.all(&controls)?.try_into().expect("each run has an outcome"))
    }

    fn try_new(&self, controls: impl Iterator<Item = Overrides>, trials: &mut Vec<Trial>) -> Result<()> {
        let links = self.scenario.link_settings();
        let is_same = |a: &Overrides, b: &Overrides| links.iter().all(|link| a.apply(link) == b.apply(link));
        let mut new: Vec<_> =
            controls.filter(|new| !trials.iter().any(|old| is_same(&old.control, new))).collect();
        new.dedup();
        let outcomes = self.all(&new.iter().copied().map(Some).collect::<Vec<_>>())?;
        trials.extend(new.into_iter().zip(outcomes).map(|(control, outcome)| Trial { control, outcome }));
        Ok(())
    }

    fn check(&self, current: Overrides, winner: Overrides) -> Result<Check> {
        let [baseline, current, winner] = self.each([None, Some(current), Some(winner)])?;
        Ok(Check { baseline, current, winner })
    }
}

impl Check {
    pub fn rows(&self) -> [Row<'_>; 3] {
        let runs = [(NO_TTE, &self.baseline), ("current", &self.current), ("winner", &self.winner)];
        runs.map(|(name, outcome)| Row::Run { name, outcome })
    }

    fn verdict(&self) -> Verdict {
        let slack = TOLERANCE * self.baseline.overload_bytes;
        let gain = self.current.overload_bytes - self.winner.overload_bytes;
        if gain < -slack || (gain <= slack && self.winner.moves > self.current.moves) {
            Verdict::Rejected
        } else if self.baseline.overload_bytes == 0.0 {
            Verdict::Unchecked
        } else {
            Verdict::Confirmed
        }
    }
}

impl Tuning {
    /// The keys to set: the winner's, unless the current settings stand.
    pub fn recommended(&self) -> Overrides {
        let is_taken = matches!(self.verdict, Verdict::Confirmed | Verdict::Unchecked);
        self.trials[if is_taken { self.winner } else { 0 }].control
    }

    /// Whether a trial's overload counts as equal to the least.
    pub fn is_tied(&self, index: usize) -> bool {
        self.trials[index].outcome.overload_bytes
            <= least_overload(&self.trials) + TOLERANCE * self.baseline.overload_bytes
    }

    /// Why the winner won.
    pub fn reason(&self) -> String {
        let tied = (0..self.trials.len()).filter(|&index| self.is_tied(index)).count();
        let [current, winner] = [0, self.winner].map(|index| &self.trials[index].outcome);
        format!(
            "The least overload, give or take {1}% of that, is reached by {0}, of which the winner makes the fewest moves. It leaves {2} \
             with {3}, and the current settings leave {4} with {5}.",
            count(tied as u64, "trial"),
            TOLERANCE * 100.0,
            bytes(winner.overload_bytes),
            count(winner.moves, "move"),
            bytes(current.overload_bytes),
            count(current.moves, "move"),
        )
    }

    /// Whether a trial is on the front of overload against moves. Of equal trials only the first is.
    pub fn is_efficient(&self, index: usize) -> bool {
        let costs = |index: usize| {
            (self.trials[index].outcome.overload_bytes, self.trials[index].outcome.moves, index)
        };
        let own = costs(index);
        !(0..self.trials.len()).map(costs).any(|other| other.0 <= own.0 && other.1 <= own.1 && other < own)
    }
}

/// The keys that are searched, as a section of the configuration.
pub fn control_section(settings: &Settings) -> String {
    let Settings { high, low, high_samples, low_samples, strategy, .. } = settings;
    let exact = |level: &Level| match level {
        Level::Rate(rate) => format!("{}Mbit", rate.as_f64() / 1e6),
        Level::Share(_) => level.to_string(),
    };
    format!(
        "[control]\nhigh = \"{}\"\nlow = \"{}\"\nhigh-samples = {high_samples}\nlow-samples = {low_samples}\n\
         strategy = \"{strategy}\"\n",
        exact(high),
        exact(low),
    )
}
