//! The rate that a provider would bill a port at.

use std::ops::Range;
use std::time::Duration;

use tte_core::billing::Terms;
use tte_core::units::Rate;

/// The mean rates of a port's windows, which begin with the traffic.
#[derive(Debug, Clone, Default)]
pub struct Windows {
    rates: Vec<Rate>,
    open_bits: f64,
    /// How much of the open window has passed.
    open: Duration,
}

impl Windows {
    pub fn add(&mut self, span: &Range<Duration>, load: f64, window: Duration) {
        let mut left = span.end - span.start;
        while !left.is_zero() {
            let part = left.min(window.saturating_sub(self.open));
            self.open_bits += load * part.as_secs_f64();
            (self.open, left) = (self.open + part, left - part);
            if self.open >= window {
                self.close();
            }
        }
    }

    /// A last window that the traffic does not fill counts as it stands.
    pub fn percentile(&mut self, percentile: u8) -> Rate {
        if !self.open.is_zero() {
            self.close();
        }
        Terms { percentile, ..Terms::new(Rate::ZERO) }.percentile_of(&mut self.rates).unwrap_or_default()
    }

    fn close(&mut self) {
        self.rates.push(Rate::from_f64(self.open_bits / self.open.as_secs_f64()));
        (self.open_bits, self.open) = (0.0, Duration::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_windows_in_a_hundred_are_free_and_a_burst_within_one_is_averaged() {
        let terms = Terms::new(Rate::ZERO);
        let billed = |burst_s: u64| {
            let (mut windows, [start, middle, end]) =
                (Windows::default(), [0, burst_s, 30_000].map(Duration::from_secs));
            windows.add(&(start..middle), 900.0, terms.window);
            windows.add(&(middle..end), 100.0, terms.window);
            windows.percentile(terms.percentile).bps()
        };
        assert_eq!([1500, 1650, 1800].map(billed), [100, 500, 900]);
    }
}
