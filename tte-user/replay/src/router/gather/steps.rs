//! The times from one poll to the next, and their gaps.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::Site;
use crate::format::{count, seconds};
use crate::input::{GAP, Polled, Timestamp};
use crate::router::spool::Row;
use crate::router::trace::MAX_DURATION;
use crate::{Error, Result};

pub struct Steps {
    micros: Histogram<u64>,
    start: Option<Timestamp>,
    pub last: Option<Duration>,
    total: Duration,
    /// With the row that ends it.
    longest: Option<(Duration, Row)>,
}

impl Steps {
    pub fn new() -> Self {
        const SIGNIFICANT_DIGITS: u8 = 3;
        let micros = Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is within 0 to 5");
        Self { micros, start: None, last: None, total: Duration::ZERO, longest: None }
    }

    pub fn add(&mut self, first: Row, next: Row) -> Duration {
        let step = next.time().since(first.time());
        self.start.get_or_insert(first.time());
        // The histogram grows as need be, and holds any time that a row can have.
        let _ = self.micros.record(step.as_micros() as u64);
        self.longest = self.longest.filter(|&(longest, _)| longest > step).or(Some((step, next)));
        self.total += step;
        *self.last.insert(step)
    }

    pub fn usual(&self) -> Option<Duration> {
        self.last
            .map(|_| Duration::from_micros(self.micros.median_equivalent(self.micros.value_at_quantile(0.5))))
    }

    pub fn report(&self, site: &mut Site<'_>) -> Result<()> {
        let (Some(usual), Some(start), Some((longest, row))) = (self.usual(), self.start, self.longest)
        else {
            return Ok(());
        };
        let (place, gap) =
            (site.files.place_of(&row), format!("{} pass before this row", seconds(longest.as_secs_f64())));
        if self.total > MAX_DURATION {
            return Err(Error::new(
                &place,
                format!("time: {gap}, and the trace is over 1000 days; check the times"),
            ));
        }
        let least = usual.mul_f64(GAP).as_micros() as u64 + 1;
        if least <= self.micros.max() {
            let gaps = count(self.micros.count_between(least, self.micros.max()), "gap");
            let note =
                || format!("{place}: {gap}, the longest of {gaps}; the rows before a gap hold through it");
            site.model.notes.add("gap", note);
        }
        if let Some(doubt) = start.doubt(usual) {
            site.model.notes.add("days", || format!("{}: {doubt}", site.files.name()));
        }
        Ok(())
    }
}
