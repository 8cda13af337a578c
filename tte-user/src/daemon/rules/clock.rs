//! The wall clock, on which schedules run, against the monotonic one, on which the programs do.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use tte_core::rules::UnixTime;

/// Both clocks at one instant.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clocks {
    wall: Duration,
    monotonic: Duration,
}

impl Clocks {
    pub fn read() -> Self {
        let read = |clock| clock_gettime(clock).map_or(Duration::ZERO, Duration::from);
        Self { wall: read(ClockId::CLOCK_REALTIME), monotonic: read(ClockId::CLOCK_MONOTONIC) }
    }

    pub fn now(self) -> UnixTime {
        UnixTime(self.wall.as_secs())
    }

    /// What the monotonic clock will show at `time`, unless the wall clock is stepped first.
    pub fn monotonic_at(self, time: UnixTime) -> Duration {
        self.monotonic.saturating_add(Duration::from_secs(time.0).saturating_sub(self.wall))
    }

    /// Whether the wall clock was stepped, or the thread interrupted while it read them. Slewing moves both alike.
    pub fn has_stepped_since(self, earlier: Self) -> bool {
        (self.wall + earlier.monotonic).abs_diff(earlier.wall + self.monotonic) > Duration::from_millis(1)
    }
}
