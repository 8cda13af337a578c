//! How long samples and decisions take.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::api::Latency;

/// How long something took, each time.
pub struct Stopwatch(Histogram<u64>);

impl Stopwatch {
    pub fn new() -> anyhow::Result<Self> {
        const LONGEST_MICROS: u64 = 60_000_000;
        const SIGNIFICANT_DIGITS: u8 = 2;
        Ok(Self(Histogram::new_with_max(LONGEST_MICROS, SIGNIFICANT_DIGITS)?))
    }

    pub fn record(&mut self, took: Duration) {
        self.0.saturating_record(took.as_micros() as u64);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn latency(&self) -> Latency {
        Latency {
            p50_us: self.0.value_at_quantile(0.5),
            p99_us: self.0.value_at_quantile(0.99),
            max_us: self.0.max(),
        }
    }
}
