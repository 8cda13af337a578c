//! Rates, in whole bits a second.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Decimal prefixes, as links are sold.
const PREFIXES: [(&str, f64); 5] = [("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9), ("T", 1e12)];

/// A rate in bits a second. It is an integer, so that sums do not depend on their order and recordings are
/// exact. Arithmetic saturates at zero and at the top. Serialised as a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Rate(u64);

impl Rate {
    pub const ZERO: Self = Self(0);

    pub const fn from_bps(bps: u64) -> Self {
        Self(bps)
    }

    pub const fn from_mbps(mbps: u64) -> Self {
        Self(mbps.saturating_mul(1_000_000))
    }

    /// The nearest rate to a computed figure. Negative values and NaN give zero.
    pub fn from_f64(bps: f64) -> Self {
        Self((bps + 0.5) as u64)
    }

    /// The mean rate of `bytes` sent in `span`; zero for an empty span.
    pub fn from_bytes(bytes: u64, span: Duration) -> Self {
        if span.is_zero() { Self::ZERO } else { Self::from_f64(bytes as f64 * 8.0 / span.as_secs_f64()) }
    }

    pub const fn bps(self) -> u64 {
        self.0
    }

    pub const fn as_f64(self) -> f64 {
        self.0 as f64
    }

    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }
}

impl Add for Rate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Rate {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Rate {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Rate {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Mul<f64> for Rate {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self::from_f64(self.as_f64() * factor)
    }
}

impl Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

/// Three significant digits: `530 Mbit/s`, `1.25 Gbit/s`.
impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fits = |(_, scale): &(&str, f64)| self.as_f64() / scale < 999.5;
        let (prefix, scale) = PREFIXES.into_iter().find(fits).unwrap_or(PREFIXES[PREFIXES.len() - 1]);
        let value = self.as_f64() / scale;
        let precision = match value {
            ..10.0 => 100.0,
            ..100.0 => 10.0,
            _ => 1.0,
        };
        f.pad(&format!("{} {prefix}bit/s", (value * precision).round() / precision))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseRateError {
    /// It does not start with a number.
    #[error("{0:?} is not a rate: write a number and a unit, such as \"100Mbit\" or \"1.5 Gbit/s\"")]
    Number(String),
    #[error("{0:?} is negative: a rate is zero or more")]
    Negative(String),
    /// It is beyond 64 bits.
    #[error("{0:?} is too large for a rate: check its unit")]
    TooLarge(String),
    /// Its unit is, or may be, bytes.
    #[error("{0:?} may mean bytes: write the rate in bits, such as \"100Mbit\"")]
    Bytes(String),
    /// Its digits are in groups, or it has a decimal comma.
    #[error("{0:?} has a comma or a space among its digits: write them together, with a decimal point")]
    Grouped(String),
    #[error("{0:?} has an unknown unit: use bit, kbit, Mbit, Gbit or Tbit")]
    Unit(String),
}

impl FromStr for Rate {
    type Err = ParseRateError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let trimmed = text.trim();
        let numeric = |c: char| c.is_ascii_digit() || matches!(c, '.' | '+' | '-' | 'e' | 'E');
        let (number, unit) = trimmed.split_at(trimmed.find(|c| !numeric(c)).unwrap_or(trimmed.len()));
        let number: f64 = number.parse().map_err(|_| ParseRateError::Number(text.into()))?;
        if unit.trim_start_matches([',', '\'']).trim_start().starts_with(|c: char| c.is_ascii_digit()) {
            return Err(ParseRateError::Grouped(text.into()));
        }
        match number * scale_of(unit.trim_start(), text)? {
            ..0.0 => Err(ParseRateError::Negative(text.into())),
            bps if bps < u64::MAX as f64 => Ok(Self::from_f64(bps)),
            _ => Err(ParseRateError::TooLarge(text.into())),
        }
    }
}

/// Bits a second in one `unit`. Letter case is free, except that a capital B may be a byte.
fn scale_of(unit: &str, text: &str) -> Result<f64, ParseRateError> {
    let (scale, rest) = PREFIXES[1..]
        .iter()
        .find_map(|&(prefix, scale)| {
            let (head, rest) = unit.split_at_checked(prefix.len())?;
            head.eq_ignore_ascii_case(prefix).then_some((scale, rest))
        })
        .unwrap_or((1.0, unit));
    match rest.to_ascii_lowercase().as_str() {
        "" | "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" => Ok(scale),
        "b" | "bps" | "b/s" if rest.starts_with('b') => Ok(scale),
        "b" | "bps" | "b/s" | "ib" | "ib/s" | "byte" | "bytes" | "byte/s" | "bytes/s" => {
            Err(ParseRateError::Bytes(text.into()))
        }
        _ => Err(ParseRateError::Unit(text.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_as_people_write_them() {
        for text in ["1.5 Gbit/s", "1500Mbit", "1.5Gbps", "1.5e9", " 1500 MBIT ", "1.5g", "1500000 kb/s"] {
            assert_eq!(text.parse(), Ok(Rate::from_mbps(1500)), "{text}");
        }
    }

    #[test]
    fn doubtful_rates_are_refused_with_their_cause() {
        let refused = |text: &str| text.parse::<Rate>().unwrap_err();
        for text in ["", "fast", "NaN", "inf", "1e"] {
            assert_eq!(refused(text), ParseRateError::Number(text.into()));
        }
        for text in ["10MB", "10 MB/s", "10MBps", "1GiB", "5 bytes"] {
            assert_eq!(refused(text), ParseRateError::Bytes(text.into()));
        }
        assert!(matches!(refused("-1Mbit"), ParseRateError::Negative(_)));
        assert!(matches!(refused("1e999"), ParseRateError::TooLarge(_)));
        assert!(matches!(refused("1,5 Gbit"), ParseRateError::Grouped(_)));
        assert!(matches!(refused("1 µbit"), ParseRateError::Unit(_)));
    }

    #[test]
    fn rates_are_shown_with_three_digits() {
        let shown =
            [0, 530_200_000, 1_254_000_000, 999_700, 12_340].map(|bps| Rate::from_bps(bps).to_string());
        assert_eq!(shown, ["0 bit/s", "530 Mbit/s", "1.25 Gbit/s", "1 Mbit/s", "12.3 kbit/s"]);
    }
}
