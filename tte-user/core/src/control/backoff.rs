//! Waiting ever longer before a move that keeps being undone.

use std::time::Duration;

use crate::units::Time;

/// A move that is undone within this many periods has flapped.
const FLAP_PERIODS: u32 = 8;
/// The hold doubles with each flap, up to 2 to this power of periods.
const MAX_DOUBLINGS: u32 = 5;

/// The back-off of one kind of move. A period is the time that such a move ordinarily waits.
#[derive(Clone, Debug, Default)]
pub(super) struct Backoff {
    /// The latest move, unless it has been undone.
    made: Option<Time>,
    flaps: u32,
    until: Time,
}

impl Backoff {
    /// The end of the hold, if one is in force.
    pub fn held_until(&self, now: Time) -> Option<Time> {
        (now < self.until).then_some(self.until)
    }

    pub fn made(&mut self, now: Time, period: Duration) {
        if self.made.replace(now).is_some_and(|earlier| now - earlier > period.saturating_mul(FLAP_PERIODS)) {
            self.flaps = 0;
        }
    }

    /// Notes a move the other way. Returns the hold, once more than `forgiven` moves in a row have flapped.
    pub fn undone(&mut self, now: Time, period: Duration, forgiven: u32) -> Option<Duration> {
        let flapped = now - self.made.take()? <= period.saturating_mul(FLAP_PERIODS);
        self.flaps = if flapped { self.flaps.saturating_add(1) } else { 0 };
        let doublings = self.flaps.checked_sub(forgiven + 1)? + 1;
        let hold = period.saturating_mul(1 << doublings.min(MAX_DOUBLINGS));
        self.until = now + hold;
        Some(hold)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hold_doubles_to_a_limit_and_ends_with_a_move_that_lasts() {
        let second = Duration::from_secs(1);
        let (mut backoff, mut now) = (Backoff::default(), Time::ZERO);
        let holds = [1, 1, 1, 1, 1, 1, 1, 60, 1].map(|lasted| {
            backoff.made(now, second);
            now += second * lasted;
            backoff.undone(now, second, 1).map_or(0, |hold| hold.as_secs())
        });
        assert_eq!(holds, [0, 2, 4, 8, 16, 32, 32, 0, 0]);
    }
}
