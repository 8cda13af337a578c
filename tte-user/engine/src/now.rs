//! The time of an event.

use std::time::Duration;

use tte_core::rules::UnixTime;
use tte_core::units::Time;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// On the monotonic clock, which the programs use too.
    pub time: Time,
    /// Since 1970 on the wall clock, which the schedules of rules use.
    pub wall: Duration,
}

impl Now {
    pub(crate) fn unix(self) -> UnixTime {
        UnixTime(self.wall.as_secs())
    }

    /// What the monotonic clock will show at `time`, unless the wall clock is stepped first.
    pub(crate) fn monotonic_at(self, time: UnixTime) -> Time {
        self.time + Duration::from_secs(time.0).saturating_sub(self.wall)
    }

    /// Whether the wall clock was stepped. Slewing moves both clocks alike.
    pub(crate) fn has_stepped_since(self, earlier: Self) -> bool {
        self.wall.abs_diff(earlier.wall + (self.time - earlier.time)) > Duration::from_millis(1)
    }
}
