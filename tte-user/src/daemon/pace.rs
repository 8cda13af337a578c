//! When to take the next sample.

use std::time::{Duration, Instant};

pub struct Pace {
    due: Instant,
    /// Samples that were skipped because the daemon was late.
    pub missed: u64,
}

impl Pace {
    pub fn new(first: Instant) -> Self {
        Self { due: first, missed: 0 }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    /// Keeps to the grid, unless that would make the next sample less than half as long, and so noisy.
    pub fn taken(&mut self, now: Instant, interval: Duration) {
        let late = now.saturating_duration_since(self.due);
        self.missed += (late.as_nanos() / interval.as_nanos().max(1)) as u64;
        self.due = if late <= interval / 2 { self.due } else { now } + interval;
    }

    /// After a sample that `took` so long, leaves half as much time for routes and commands, whatever the interval is.
    pub fn rest(&mut self, now: Instant, took: Duration, interval: Duration) {
        let delay = (now + took / 2).saturating_duration_since(self.due);
        self.missed += (delay.as_nanos() / interval.as_nanos().max(1)) as u64;
        self.due += delay;
    }

    /// Follows an interval that became shorter.
    pub fn hurry(&mut self, now: Instant, interval: Duration) {
        self.due = self.due.min(now + interval);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_delays_do_not_add_up_and_long_ones_are_counted() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let mut pace = Pace::new(start);
        pace.taken(start + ms(30), ms(100));
        assert_eq!((pace.due(), pace.missed), (start + ms(100), 0));
        pace.taken(start + ms(390), ms(100));
        assert_eq!((pace.due(), pace.missed), (start + ms(490), 2));
    }

    #[test]
    fn only_a_sample_that_fills_its_interval_puts_off_the_next() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let mut pace = Pace::new(start + ms(100));
        pace.rest(start + ms(60), ms(60), ms(100));
        assert_eq!((pace.due(), pace.missed), (start + ms(100), 0));
        pace.rest(start + ms(400), ms(400), ms(100));
        assert_eq!((pace.due(), pace.missed), (start + ms(600), 5));
    }
}
