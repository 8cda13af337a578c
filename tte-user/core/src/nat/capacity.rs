//! The capacity of an uplink in one direction: the steady rate at which it loses packets.

use std::collections::VecDeque;
use std::time::Duration;

use crate::units::{Rate, Time};

/// The rate must be steady for so long. Some drivers update their counters only once a second.
const WINDOW: Duration = Duration::from_millis(2400);
/// The means of the window's halves differ by less than this share.
const STEADY: f64 = 0.15;
/// The share of the window's periods that must have loss.
const LOSING: f64 = 0.7;
/// A rate below this share of another is a different one.
const LOWER: f64 = 0.8;
/// Loss well below the recent peak has another cause than the capacity, such as Wi-Fi. The peak halves in this time.
const PEAK_HALF_LIFE: Duration = Duration::from_secs(60);
/// How long a capacity is believed after it last showed. The time doubles whenever it is found again.
const FIRST_HOLD: Duration = Duration::from_secs(120);
const LONGEST_HOLD: Duration = Duration::from_secs(3600);
/// How long loss is ignored after it has followed the rate down twice, which a bottleneck does not.
const REFUTED_HOLD: Duration = Duration::from_secs(1800);

#[derive(Clone, Debug, Default)]
pub struct Capacity {
    periods: VecDeque<Period>,
    peak: f64,
    found: Option<Found>,
    hold: Duration,
    refuted_until: Time,
}

#[derive(Clone, Copy, Debug)]
struct Period {
    end: Time,
    delivered: f64,
    is_losing: bool,
}

#[derive(Clone, Copy, Debug)]
struct Found {
    rate: f64,
    until: Time,
    has_fallen: bool,
}

impl Capacity {
    /// Takes a period that ends `now`.
    pub fn observe(&mut self, delivered: Rate, is_losing: bool, now: Time) {
        let span = self.periods.back().map_or(Duration::ZERO, |last| now - last.end);
        self.periods.push_back(Period { end: now, delivered: delivered.as_f64(), is_losing });
        self.found.take_if(|found| found.until <= now);
        if self.periods.pop_front_if(|first| now - first.end >= WINDOW).is_none() {
            return;
        }
        let half = self.periods.len() / 2;
        let mean = |periods: std::collections::vec_deque::Iter<'_, Period>| {
            let count = periods.len().max(1);
            periods.map(|it| it.delivered).sum::<f64>() / count as f64
        };
        let (earlier, later) = (mean(self.periods.range(..half)), mean(self.periods.range(half..)));
        let rate = earlier.midpoint(later);
        self.peak = rate.max(self.peak * 0.5_f64.powf(span.div_duration_f64(PEAK_HALF_LIFE)));
        self.found.iter_mut().for_each(|found| found.rate = found.rate.max(rate));
        let losing = self.periods.iter().filter(|it| it.is_losing).count() as f64;
        let is_steady = (earlier - later).abs() < STEADY * rate;
        if is_steady && losing >= LOSING * self.periods.len() as f64 && now >= self.refuted_until {
            self.conclude(rate, now);
        }
    }

    fn conclude(&mut self, rate: f64, now: Time) {
        self.found = match self.found {
            None if rate < LOWER * self.peak => None,
            None => {
                self.hold = (2 * self.hold).clamp(FIRST_HOLD, LONGEST_HOLD);
                Some(Found { rate, until: now + self.hold, has_fallen: false })
            }
            Some(found) if rate >= LOWER * found.rate => Some(Found { until: now + self.hold, ..found }),
            Some(Found { has_fallen: false, .. }) => {
                Some(Found { rate, until: now + FIRST_HOLD, has_fallen: true })
            }
            Some(_) => {
                (self.refuted_until, self.hold) = (now + REFUTED_HOLD, Duration::ZERO);
                None
            }
        };
    }

    /// The measured capacity, if it is clearly below the `stated` one, or that is zero for unknown.
    pub fn below(&self, stated: Rate) -> Option<Rate> {
        const AS_STATED: f64 = 0.9;
        let rate = Rate::from_f64(self.found?.rate);
        (stated.is_zero() || rate < stated * AS_STATED).then_some(rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATED: Rate = Rate::from_mbps(100);

    /// The capacity in Mbit/s after each phase, which is so many seconds at a rate, with loss or without.
    fn after(phases: &[(u32, u64, bool)]) -> Vec<Option<u64>> {
        let (mut capacity, mut now) = (Capacity::default(), Time::ZERO);
        let phase = |&(seconds, mbps, is_losing): &(u32, u64, bool)| {
            for _ in 0..seconds * 4 {
                now += Duration::from_millis(250);
                capacity.observe(Rate::from_mbps(mbps), is_losing, now);
            }
            capacity.below(STATED).map(|rate| (rate.as_f64() / 1e7).round() as u64 * 10)
        };
        phases.iter().map(phase).collect()
    }

    #[test]
    fn a_steady_rate_with_loss_is_the_capacity_until_more_passes_or_it_is_old() {
        let phases = [(5, 40, false), (3, 40, true), (60, 25, false), (4, 60, false), (70, 25, false)];
        assert_eq!(after(&phases), [None, Some(40), Some(40), Some(60), None]);
    }

    #[test]
    fn loss_at_the_stated_rate_or_below_the_recent_peak_changes_nothing() {
        assert_eq!(after(&[(5, 98, true)]), [None]);
        assert_eq!(after(&[(5, 80, false), (20, 30, true)]), [None, None]);
    }

    #[test]
    fn loss_that_follows_the_rate_down_is_no_bottleneck() {
        let phases = [(4, 70, true), (4, 40, true), (4, 20, true), (600, 70, true)];
        assert_eq!(after(&phases), [Some(70), Some(40), None, None]);
    }
}
