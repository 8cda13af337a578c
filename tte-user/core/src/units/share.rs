//! Fractions, and thresholds that are a fraction or a rate.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{ParseRateError, Rate};

/// A fraction of a whole, in millionths. It exceeds one for an overloaded port. Serialised as a number, 1.0
/// being the whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "f64", into = "f64")]
pub struct Share(u32);

/// The exact form of a [`Share`], which recordings store.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Share")]
pub(crate) struct Millionths(u32);

impl Share {
    pub const ZERO: Self = Self(0);
    pub const FULL: Self = Self(1_000_000);

    pub const fn from_percent(percent: u16) -> Self {
        Self(percent as u32 * (Self::FULL.0 / 100))
    }

    /// The nearest share to `fraction`, 1.0 being the whole. Negative values and NaN give zero.
    pub fn new(fraction: f64) -> Self {
        Self((fraction * f64::from(Self::FULL.0) + 0.5) as u32)
    }

    /// The share that `part` is of `whole`; zero if the whole is.
    pub fn of(part: Rate, whole: Rate) -> Self {
        if whole.is_zero() { Self::ZERO } else { Self::new(part.as_f64() / whole.as_f64()) }
    }

    /// The fraction, 1.0 being the whole.
    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / f64::from(Self::FULL.0)
    }
}

impl From<f64> for Share {
    fn from(fraction: f64) -> Self {
        Self::new(fraction)
    }
}

impl From<Share> for f64 {
    fn from(share: Share) -> Self {
        share.as_f64()
    }
}

/// Whole percent: `118%`.
impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.0}%", self.as_f64() * 100.0))
    }
}

/// A threshold: a percentage of a port's capacity, or a rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Level {
    /// Relative to the capacity.
    Share(#[serde(with = "Millionths")] Share),
    Rate(Rate),
}

impl Level {
    pub fn resolve(self, capacity: Rate) -> Rate {
        match self {
            Self::Share(share) => capacity * share.as_f64(),
            Self::Rate(rate) => rate,
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Share(Share(millionths)) => f.pad(&format!("{}%", f64::from(*millionths) / 1e4)),
            Self::Rate(rate) => rate.fmt(f),
        }
    }
}

/// Why a text is not a threshold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseLevelError {
    /// It ends in `%` but is not between 0 and 100.
    #[error("{0:?} is not a percentage from 0% to 100%")]
    Percentage(String),
    /// A small number alone, such as 80 or 0.8, is far more likely a percentage than bits a second.
    #[error("{0:?} has no unit: write a percentage such as \"80%\" or a rate such as \"800Mbit\"")]
    NoUnit(String),
    /// It is not a rate either.
    #[error(transparent)]
    Rate(#[from] ParseRateError),
}

impl FromStr for Level {
    type Err = ParseLevelError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = |number: &str| number.trim().parse().ok().filter(|n| (0.0..=100.0_f64).contains(n));
        match text.trim().strip_suffix('%').map(percent) {
            Some(Some(percent)) => Ok(Self::Share(Share::new(percent / 100.0))),
            Some(None) => Err(ParseLevelError::Percentage(text.into())),
            None if percent(text).is_some() => Err(ParseLevelError::NoUnit(text.into())),
            None => Ok(Self::Rate(text.parse()?)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_is_a_percentage_or_a_rate() {
        let resolved = |text: &str| text.parse::<Level>().unwrap().resolve(Rate::from_mbps(1000));
        assert_eq!(resolved("82.5 %"), Rate::from_mbps(825));
        assert_eq!(resolved("300Mbit"), Rate::from_mbps(300));
        assert_eq!("82.5 %".parse::<Level>().unwrap().to_string(), "82.5%");
    }

    #[test]
    fn a_level_without_unit_or_out_of_range_is_refused() {
        for text in ["80", "0.8", "101%", "-1%", "NaN%", "%"] {
            assert!(text.parse::<Level>().is_err(), "{text}");
        }
    }
}
