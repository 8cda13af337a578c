//! What a contract says, and the windows that it bills.

use std::ops::Range;
use std::time::Duration;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use super::account::highest_after;
use crate::units::Rate;

#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    /// What is paid for in any case.
    pub commit: Rate,
    pub percentile: u8,
    /// Whole seconds. Window `n` begins `n` of these after 1970.
    pub window: Duration,
    pub cycle: Cycle,
}

/// The periods that are billed.
#[derive(Clone, Debug, PartialEq)]
pub enum Cycle {
    /// From midnight on this day of each month, or on its last day if it is shorter.
    Monthly { first_day: i8, zone: TimeZone },
    /// One period from time zero, as in a replay.
    Once(Duration),
}

impl Terms {
    pub const USUAL_WINDOW: Duration = Duration::from_secs(300);

    /// The usual ones.
    pub fn new(commit: Rate) -> Self {
        let cycle = Cycle::Monthly { first_day: 1, zone: TimeZone::UTC };
        Self { commit, percentile: 95, window: Self::USUAL_WINDOW, cycle }
    }

    pub fn window_at(&self, time: Duration) -> u64 {
        time.as_secs() / self.window.as_secs()
    }

    pub fn start_of(&self, window: u64) -> Duration {
        Duration::from_secs(window.saturating_mul(self.window.as_secs()))
    }

    /// How many of so many windows may be above the percentile.
    pub fn free_of(&self, windows: u64) -> u64 {
        windows * u64::from(100 - self.percentile) / 100
    }

    /// The percentile of the `rates` of some windows, unless there are none.
    pub fn percentile_of(&self, rates: &mut [Rate]) -> Option<Rate> {
        highest_after(rates, self.free_of(rates.len() as u64))
    }

    /// The windows that begin in the same period as `window`. It is among them.
    pub fn period_of(&self, window: u64) -> Range<u64> {
        let seconds = match &self.cycle {
            Cycle::Monthly { first_day, zone } => month_of(self.start_of(window), *first_day, zone),
            Cycle::Once(length) => Some(0..length.as_secs()),
        };
        let Range { start, end } = seconds.unwrap_or_default();
        let [start, end] = [start, end].map(|seconds| seconds.div_ceil(self.window.as_secs()));
        start.min(window)..end.max(window + 1)
    }
}

/// In seconds since 1970. `None` beyond the calendar.
fn month_of(time: Duration, first_day: i8, zone: &TimeZone) -> Option<Range<u64>> {
    let now = Timestamp::from_second(time.as_secs().try_into().ok()?).ok()?;
    let month = zone.to_datetime(now).date().first_of_month();
    let start = |months: i32| {
        let month: Date = month.checked_add(months.months()).ok()?;
        let day = month.with().day(first_day.min(month.days_in_month())).build().ok()?;
        Some(day.to_zoned(zone.clone()).ok()?.timestamp().as_second().max(0).unsigned_abs())
    };
    if start(0)? <= time.as_secs() { Some(start(0)?..start(1)?) } else { Some(start(-1)?..start(0)?) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(first_day: i8, zone: TimeZone, at: &str) -> [String; 2] {
        let terms = Terms { cycle: Cycle::Monthly { first_day, zone }, ..Terms::new(Rate::ZERO) };
        let at = Duration::from_secs(at.parse::<Timestamp>().unwrap().as_second() as u64);
        let Range { start, end } = terms.period_of(terms.window_at(at));
        [start, end]
            .map(|it| Timestamp::from_second(terms.start_of(it).as_secs() as i64).unwrap().to_string())
    }

    #[test]
    fn a_period_runs_from_midnight_on_its_first_day_in_its_zone() {
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        for (first_day, zone, at, expected) in [
            (1, TimeZone::UTC, "2026-12-31T23:59:59Z", ["2026-12-01T00:00:00Z", "2027-01-01T00:00:00Z"]),
            (15, TimeZone::UTC, "2027-01-03T12:00:00Z", ["2026-12-15T00:00:00Z", "2027-01-15T00:00:00Z"]),
            (31, TimeZone::UTC, "2027-02-28T00:00:00Z", ["2027-02-28T00:00:00Z", "2027-03-31T00:00:00Z"]),
            (1, berlin, "2027-02-28T23:00:00Z", ["2027-02-28T23:00:00Z", "2027-03-31T22:00:00Z"]),
        ] {
            assert_eq!(period(first_day, zone, at), expected);
        }
    }

    #[test]
    fn a_month_of_thirty_days_has_432_free_windows() {
        assert_eq!(Terms::new(Rate::ZERO).free_of(30 * 288), 432);
    }
}
