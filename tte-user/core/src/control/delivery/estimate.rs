//! A measured capacity, and how long it is believed.

use std::time::Duration;

use super::history::{History, LEAST_PERIODS};
use crate::units::{Rate, Time};

/// A measurement within this share of the one before is the same capacity.
const SAME: f64 = 0.25;
/// Delivering this many times the capacity that was found shows that it no longer holds.
const REFUTED: f64 = 1.25;
/// A capacity of zero would mean one that is unknown.
const LEAST_BPS: f64 = 1e3;
const LONGEST_HOLD: Duration = Duration::from_secs(5 * 60);

/// Waits that double while a fault keeps coming back.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Retry {
    hold: Duration,
    pub until: Time,
}

impl Retry {
    /// Starts a wait of at least `shortest`.
    pub fn start(&mut self, now: Time, shortest: Duration) -> Duration {
        let has_come_back = now - self.until <= LONGEST_HOLD;
        self.hold = shortest.max(if has_come_back { LONGEST_HOLD.min(2 * self.hold) } else { shortest });
        self.extend(now);
        self.hold
    }

    pub fn extend(&mut self, now: Time) {
        self.until = now + self.hold;
    }
}

/// In bits a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Estimate {
    rate: Option<f64>,
    /// What the rate was when a bottleneck last showed.
    found: f64,
    retry: Retry,
    /// What the operator was last told.
    reported: Option<f64>,
}

impl Estimate {
    pub fn rate(&self) -> Option<f64> {
        self.rate
    }

    pub fn expires(&self) -> Option<Time> {
        self.rate.map(|_| self.retry.until)
    }

    /// Takes what a bottleneck delivers.
    pub fn measure(&mut self, delivered: f64, now: Time, hold: Duration) {
        let old = self.rate;
        self.found = match old {
            Some(old) if (delivered - old).abs() <= SAME * old => old + (delivered - old) / 4.0,
            _ => delivered,
        }
        .max(LEAST_BPS);
        self.rate = Some(self.found);
        match old {
            Some(_) => self.retry.extend(now),
            None => _ = self.retry.start(now, hold),
        }
    }

    /// Without a bottleneck in sight, it rises to what is seen to arrive, and ends when it is refuted or old.
    pub fn recover(&mut self, history: &mut History, now: Time) {
        let Some(rate) = self.rate else { return };
        let is_seen =
            history.settled() >= LEAST_PERIODS && history.recent(LEAST_PERIODS).all(|it| it.answering > 0);
        // A queue that is filling takes more than it delivers, though not for long.
        let least = history.recent(LEAST_PERIODS).map(|it| it.delivered()).fold(f64::INFINITY, f64::min);
        let rate = if is_seen { rate.max(least) } else { rate };
        if rate >= REFUTED * self.found {
            history.keep(LEAST_PERIODS);
        }
        self.rate = (rate < REFUTED * self.found && now < self.retry.until).then_some(rate);
    }

    /// Keeps believing it, since the path is still as full as it says.
    pub fn renew(&mut self, now: Time) {
        self.retry.extend(now);
    }

    pub fn forget(&mut self) {
        self.rate = None;
    }

    /// The capacity, if it is clearly below the `stated` one.
    pub fn shown(&self, stated: f64) -> Option<Rate> {
        let limit = if self.reported.is_some() { 0.95 } else { 0.9 };
        self.rate.filter(|&rate| rate < limit * stated).map(Rate::from_f64)
    }

    /// [`Estimate::shown`], if that has changed since it was last returned.
    pub fn news(&mut self, stated: f64) -> Option<Option<Rate>> {
        let shown = self.shown(stated);
        let is_news = match (self.reported, shown) {
            (Some(old), Some(new)) => (new.as_f64() - old).abs() > SAME * old,
            (old, new) => old.is_some() || new.is_some(),
        };
        is_news.then(|| {
            self.reported = shown.map(Rate::as_f64);
            shown
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_to_a_limit_and_start_again_after_a_calm() {
        let (mut retry, shortest) = (Retry::default(), Duration::from_secs(40));
        let holds =
            [0, 1, 1, 1, 1, 301].map(|later| retry.start(retry.until + Duration::from_secs(later), shortest));
        assert_eq!(holds.map(|hold| hold.as_secs()), [40, 80, 160, 300, 300, 40]);
    }
}
