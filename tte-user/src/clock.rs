//! The clocks that the engine is driven by.

use std::time::{Duration, Instant, SystemTime};

use nix::time::{ClockId, clock_gettime};
use tte_core::units::Time;
use tte_engine::Now;

/// `CLOCK_MONOTONIC`, which an [`Instant`] counts by but does not show.
#[derive(Clone, Copy)]
pub struct SystemClock {
    started: Instant,
    at_start: Time,
}

impl SystemClock {
    pub fn start() -> Self {
        let monotonic = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        Self { started: Instant::now(), at_start: Time::ZERO + monotonic }
    }

    pub fn now(self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { time: self.time_of(Instant::now()), wall }
    }

    pub fn time_of(self, instant: Instant) -> Time {
        self.at_start + instant.saturating_duration_since(self.started)
    }
}
