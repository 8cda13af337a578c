//! Rates of links and of traffic.

use std::fmt;
use std::ops::Mul;
use std::time::Duration;

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Rate(pub f64);

impl Rate {
    pub const fn mbit(megabits: f64) -> Self {
        Self(megabits * 1e6)
    }

    pub fn of(bytes: u64, time: Duration) -> Self {
        Self(bytes as f64 * 8.0 / time.as_secs_f64())
    }

    pub fn bytes_in(self, time: Duration) -> f64 {
        self.0 / 8.0 * time.as_secs_f64()
    }
}

impl Mul<f64> for Rate {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self(self.0 * factor)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.1} Mbit/s", self.0 / 1e6))
    }
}
