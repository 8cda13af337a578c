//! The clock that a protocol's state machine is driven by.

use std::time::{Duration, Instant};

use tte_core::units::Time;

/// Counts from when it was started.
#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    /// It is [`Time::ZERO`] now.
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Time {
        self.time_of(Instant::now())
    }

    pub fn time_of(self, instant: Instant) -> Time {
        Time::ZERO + instant.saturating_duration_since(self.0)
    }

    /// Waits for `time`. If that has passed, other tasks have a turn all the same.
    pub async fn until(self, time: Time) {
        match time - self.now() {
            Duration::ZERO => tokio::task::yield_now().await,
            wait => tokio::time::sleep(wait).await,
        }
    }
}
