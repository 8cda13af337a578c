//! The clock that the engine and the protocols' state machines are driven by.

use std::time::{Duration, Instant, SystemTime};

use nix::time::{ClockId, clock_gettime};
use tte_core::units::Time;
use tte_engine::Now;

/// `CLOCK_MONOTONIC`, which an [`Instant`] counts by but does not show.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    started: Instant,
    at_start: Time,
}

impl Clock {
    pub fn start() -> Self {
        let monotonic = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        Self { started: Instant::now(), at_start: Time::ZERO + monotonic }
    }

    pub fn now(self) -> Time {
        self.time_of(Instant::now())
    }

    pub fn now_with_wall_time(self) -> Now {
        Now { time: self.now(), wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() }
    }

    pub fn time_of(self, instant: Instant) -> Time {
        self.at_start + instant.saturating_duration_since(self.started)
    }

    /// Waits for `time`. If that has passed, other tasks have a turn all the same.
    pub async fn until(self, time: Time) {
        match time - self.now() {
            Duration::ZERO => tokio::task::yield_now().await,
            wait => tokio::time::sleep(wait).await,
        }
    }
}
