//! A planner's questions: how far may the traffic grow, and which failure is the worst?

use rayon::prelude::*;
use serde::Serialize;

use crate::format::{bytes, percent};
use crate::{Outcome, Result, Run, Scenario};

/// With the run without tte, the search costs ten runs.
pub const GROWTH_RUNS: u64 = 9;
/// The search ends when it knows the factor to within this one.
const PRECISION: f64 = 1.01;

/// The factors by which the traffic may grow before a link stays above its capacity for a [`sustained`](crate::sustained) time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Growth {
    /// The largest at which a replay with tte had no such overload. `None` if no link has traffic.
    pub growth: Option<f64>,
    pub baseline_growth: Option<f64>,
    /// The least at which a replay with tte had one, if any had.
    pub overloading_growth: Option<f64>,
}

/// `run` is with tte, and `baseline` the outcome without.
pub fn growth(scenario: &dyn Scenario, run: &Run, baseline: &Outcome) -> Result<Growth> {
    // Without tte, loads are in proportion to the traffic.
    let Some(without) = Some(baseline.sustained_utilisation.recip()).filter(|factor| factor.is_finite())
    else {
        return Ok(Growth { growth: None, baseline_growth: None, overloading_growth: None });
    };
    let fits = |growth| {
        let outcome = scenario.run(&Run { growth, until_overload: true, ..run.clone() })?;
        Ok(outcome.sustained_utilisation <= 1.0)
    };
    let (growth, overloading_growth) = search(without / PRECISION.powf(0.1), fits)?;
    Ok(Growth { growth: Some(growth), baseline_growth: Some(without), overloading_growth })
}

/// Returns the largest factor that `fits` and the least that does not, of those that were tried. `start` is likely to fit.
fn search(start: f64, mut fits: impl FnMut(f64) -> Result<bool>) -> Result<(f64, Option<f64>)> {
    let (mut good, mut bad) = (None, None);
    for _ in 0..GROWTH_RUNS {
        let factor: f64 = match (good, bad) {
            (None, None) => start,
            (Some(good), None) => good * 2.5,
            (None, Some(bad)) => bad / 1.5,
            (Some(good), Some(bad)) if bad / good > PRECISION => f64::sqrt(good * bad),
            _ => break,
        };
        *if fits(factor)? { &mut good } else { &mut bad } = Some(factor);
    }
    Ok((good.unwrap_or_default(), bad))
}

/// What the loss of one link for the whole trace leads to.
#[derive(Debug, Clone, Serialize)]
pub struct Failure {
    pub link: String,
    /// The overload with tte, and the traffic that has no route.
    pub lost_bytes: f64,
    pub unreachable_bytes: f64,
    pub overload_bytes: f64,
    pub baseline_overload_bytes: f64,
    /// The highest load that a link keeps.
    pub sustained_utilisation: f64,
    pub baseline_sustained_utilisation: f64,
    /// The link that keeps it without tte.
    pub busiest_link: Option<String>,
    pub diverted_bytes: f64,
}

impl Failure {
    /// The link, the traffic without a route, the overload without and with tte, and the highest load without and with it.
    pub fn cells(&self) -> [String; 6] {
        [
            self.link.clone(),
            bytes(self.unreachable_bytes),
            bytes(self.baseline_overload_bytes),
            bytes(self.overload_bytes),
            percent(self.baseline_sustained_utilisation),
            percent(self.sustained_utilisation),
        ]
    }
}

/// Worst first. `run` is with tte.
pub fn fail_each(scenario: &dyn Scenario, run: &Run) -> Result<Vec<Failure>> {
    let fail = |(index, link)| {
        let run = Run { failure: Some(index), ..run.clone() };
        let (with, without) = (scenario.run(&run)?, scenario.run(&Run { control: None, ..run })?);
        let loaded = without.ports.iter().filter(|port| port.sustained_utilisation > 0.0);
        let busiest = loaded.max_by(|a, b| a.sustained_utilisation.total_cmp(&b.sustained_utilisation));
        Ok(Failure {
            link,
            lost_bytes: with.overload_bytes + with.unreachable_bytes,
            unreachable_bytes: with.unreachable_bytes,
            overload_bytes: with.overload_bytes,
            baseline_overload_bytes: without.overload_bytes,
            sustained_utilisation: with.sustained_utilisation,
            baseline_sustained_utilisation: without.sustained_utilisation,
            busiest_link: busiest.map(|port| port.link.clone()),
            diverted_bytes: with.diverted_bytes,
        })
    };
    let links = scenario.failures()?.into_par_iter().with_max_len(1).enumerate();
    let mut failures = links.map(fail).collect::<Result<Vec<_>>>()?;
    failures.sort_by(|a, b| {
        b.lost_bytes
            .total_cmp(&a.lost_bytes)
            .then(b.sustained_utilisation.total_cmp(&a.sustained_utilisation))
    });
    Ok(failures)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_brackets_the_limit_from_either_side_within_its_runs() {
        for limit in [0.5, 0.99, 1.0, 1.3, 2.0, 2.6, 4.0, 6.0] {
            let mut runs = 0;
            let (good, bad) = search(1.0, |factor| Ok((runs += 1, factor <= limit).1)).unwrap();
            assert!(
                good <= limit && limit < bad.unwrap() && bad.unwrap() / good < 1.02,
                "{limit}: {good}, {bad:?}"
            );
            assert!(runs <= GROWTH_RUNS);
        }
        assert_eq!(search(1.0, |_| Ok(true)).unwrap().1, None);
    }
}
