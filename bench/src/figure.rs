//! A measurement beside its baseline.

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::interleave;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Series {
    /// What was measured, such as `XDP` or `the kernel`.
    pub name: String,
    pub median: f64,
    /// Half the range of the measurements, as a share of the median.
    pub spread: f64,
    /// The measurements, in the order taken.
    pub rounds: Vec<f64>,
}

impl Series {
    /// Sums up `rounds`, of which there must be at least one.
    pub fn new(name: impl Into<String>, rounds: Vec<f64>) -> Self {
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        let spread = if median == 0.0 { 0.0 } else { (sorted[last] - sorted[0]) / 2.0 / median };
        Self { name: name.into(), median, spread, rounds }
    }

    /// A value that does not vary, such as a count or the length of a trace.
    pub fn exact(name: impl Into<String>, value: f64) -> Self {
        Self::new(name, vec![value])
    }
}

/// A bound on the ratio of a measurement to its baseline.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, ">= {bound}"),
            Self::AtMost(bound) => write!(f, "<= {bound}"),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Figure {
    /// The case, such as `1M prefixes`.
    pub title: String,
    /// The unit of both series, such as `ns/packet`.
    pub unit: String,
    /// What is judged.
    pub subject: Series,
    /// What it is judged against.
    pub baseline: Series,
    /// The subject's median over the baseline's, unless that is zero. See [`Figure::paired`] for the exception.
    pub ratio: Option<f64>,
    pub target: Option<Target>,
    /// Whether it is.
    pub met: Option<bool>,
}

impl Figure {
    pub fn new(title: impl Into<String>, unit: &str, subject: Series, baseline: Series) -> Self {
        let ratio = Some(subject.median / baseline.median).filter(|ratio| ratio.is_finite());
        Self { title: title.into(), unit: unit.into(), subject, baseline, ratio, target: None, met: None }
    }

    /// For series that were taken in turns, and may differ by less than the machine drifts. The ratio is the
    /// median of the rounds' own ratios, from which the drift cancels out.
    pub fn paired(title: impl Into<String>, unit: &str, subject: Series, baseline: Series) -> Self {
        let ratios =
            subject.rounds.iter().zip(&baseline.rounds).map(|(subject, baseline)| subject / baseline);
        let ratio = Some(Series::new("", ratios.collect()).median).filter(|ratio| ratio.is_finite());
        Self { ratio, ..Self::new(title, unit, subject, baseline) }
    }

    /// Measures a named subject and a named baseline in turns.
    pub fn compare(
        title: impl Into<String>,
        unit: &str,
        rounds: usize,
        mut subject: (&str, impl FnMut() -> Result<f64>),
        mut baseline: (&str, impl FnMut() -> Result<f64>),
    ) -> Result<Self> {
        let [subject, baseline] =
            interleave(rounds, [(subject.0, &mut subject.1), (baseline.0, &mut baseline.1)])?;
        Ok(Self::new(title, unit, subject, baseline))
    }

    #[must_use]
    pub fn target(self, target: Target) -> Self {
        let (subject, baseline) =
            self.ratio.map_or((self.subject.median, self.baseline.median), |ratio| (ratio, 1.0));
        let met = match target {
            Target::AtLeast(bound) => subject >= bound * baseline,
            Target::AtMost(bound) => subject <= bound * baseline,
        };
        Self { target: Some(target), met: Some(met), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_are_judged_so_that_one_slow_round_does_not_decide() {
        let subject = Series::new("a", vec![21.0, 99.0, 19.0, 19.0]);
        assert_eq!((subject.median, subject.spread), (20.0, 2.0));
        let figure = Figure::new("case", "ns", subject, Series::exact("b", 10.0));
        assert_eq!(figure.ratio, Some(2.0));
        let targets = [Target::AtMost(2.0), Target::AtMost(1.9), Target::AtLeast(2.0), Target::AtLeast(2.1)];
        assert_eq!(targets.map(|t| figure.clone().target(t).met), [true, false, true, false].map(Some));
    }

    #[test]
    fn paired_rounds_are_judged_without_the_drift_that_they_share() {
        // The machine's speed doubles between the two halves of the middle round.
        let subject = Series::new("a", vec![8.0, 8.0, 16.0, 16.0, 16.0]);
        let baseline = Series::new("b", vec![10.0, 10.0, 10.0, 20.0, 20.0]);
        let figure = Figure::paired("case", "Mpps", subject, baseline).target(Target::AtLeast(0.9));
        assert_eq!((figure.ratio, figure.met), (Some(0.8), Some(false)));
    }
}
