//! The time stamps of rows and packets.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};
use tte_core::text::quoted;

const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// As seconds this is in the year 5138 and as milliseconds in 1973, so the size of a number tells its unit.
const FIRST_MILLISECONDS: i128 = 100_000_000_000;
/// Smaller times, up to three years, count from the start of the trace rather than from 1970.
const FIRST_DATE_SECONDS: i128 = 100_000_000;

/// An instant, in nanoseconds since 1970 or since the start of a trace.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub i128);

impl Timestamp {
    /// The time since `earlier`; zero if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos((self.0 - earlier.0).clamp(0, u64::MAX.into()) as u64)
    }

    #[must_use]
    pub fn after(self, span: Duration) -> Self {
        Self(self.0 + span.as_nanos() as i128)
    }

    /// The date and time, unless it counts from the start of a trace.
    pub fn date(self) -> Option<jiff::Timestamp> {
        let seconds = i64::try_from(self.0 / NANOS_PER_SECOND).ok()?;
        let date = jiff::Timestamp::new(seconds, (self.0 % NANOS_PER_SECOND) as i32).ok();
        date.filter(|_| i128::from(seconds) >= FIRST_DATE_SECONDS)
    }

    /// A warning, if a trace with this start and usual `step` seems to count days: since 1900, as spreadsheets do, or
    /// as 20260301.
    pub fn doubt(self, step: Duration) -> Option<String> {
        const YEARS_2000_TO_2100: Range<i128> = 36_526..73_051;
        let seconds = self.0 / NANOS_PER_SECOND;
        let days = if YEARS_2000_TO_2100.contains(&seconds) && step < Duration::from_millis(50) {
            "a spreadsheet's days"
        } else {
            Self::from_compact(&format!("{seconds}0000"))
                .filter(|_| seconds < FIRST_DATE_SECONDS)
                .map(|_| "days")?
        };
        Some(format!(
            "it starts at {self}, and the times were read as seconds; if they are {days}, save them as ISO dates"
        ))
    }

    /// 202603011200 or 20260301120000. As milliseconds these would be in the years 1976 and 2612.
    fn from_compact(text: &str) -> Option<Self> {
        let format = match text.len() {
            12 => "%Y%m%d%H%M",
            14 => "%Y%m%d%H%M%S",
            _ => return None,
        };
        let date =
            DateTime::strptime(format, text).ok().filter(|date| (1990..2100).contains(&date.year()))?;
        Some(Self(Offset::UTC.to_timestamp(date).ok()?.as_nanosecond()))
    }

    fn from_number(text: &str) -> Option<Self> {
        // Digits are read exactly: a float would blur the fraction of an epoch time.
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let mut nanos = match whole.parse::<u64>() {
            Ok(whole) if fraction.bytes().all(|byte| byte.is_ascii_digit()) => {
                let digits = fraction.bytes().map(|digit| digit - b'0').chain(std::iter::repeat(0));
                digits.take(9).fold(i128::from(whole), |nanos, digit| nanos * 10 + i128::from(digit))
            }
            _ => (text.parse::<f64>().ok().filter(|number| number.abs() < 1e20)? * 1e9).round() as i128,
        };
        // Milliseconds, microseconds or nanoseconds.
        while nanos >= FIRST_MILLISECONDS * NANOS_PER_SECOND {
            nanos /= 1000;
        }
        Some(Self(nanos))
    }

    fn from_date(text: &str) -> Option<Self> {
        let text = text.trim_end_matches("UTC").trim_end();
        let in_utc = || Offset::UTC.to_timestamp(text.parse().ok().or_else(|| local_date(text))?).ok();
        text.parse().ok().or_else(in_utc).map(|date: jiff::Timestamp| Self(date.as_nanosecond()))
    }
}

/// A date as spreadsheets write it, in the forms that cannot be misread.
fn local_date(text: &str) -> Option<DateTime> {
    const DATES: [&str; 4] = ["%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y"];
    const CLOCKS: [&str; 3] = [" %H:%M:%S%.f", " %H:%M", ""];
    let mut formats = DATES.iter().flat_map(|date| CLOCKS.map(|clock| format!("{date}{clock}")));
    formats.find_map(|format| DateTime::strptime(format, text).ok()).filter(|date| date.year() >= 1970)
}

/// Seconds, epoch milliseconds, or a date, which is in UTC unless it has an offset.
impl FromStr for Timestamp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let time = Self::from_compact(text).or_else(|| Self::from_number(text));
        time.or_else(|| Self::from_date(text)).ok_or_else(|| {
            let fault = match text.find('/') {
                Some(1 | 2) if text.starts_with(|first: char| first.is_ascii_digit()) => {
                    "may have the day or the month first; format the column as yyyy-mm-dd hh:mm:ss"
                }
                _ => {
                    "is not a time; write seconds, epoch milliseconds or a date such as 2026-03-01T12:00:00Z"
                }
            };
            format!("{} {fault}", quoted(text))
        })
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.date() {
            Some(date) => date.fmt(f),
            None => write!(f, "{} s", self.0 as f64 / 1e9),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_milliseconds_and_dates_name_the_same_instant() {
        for text in [
            "1772366400.25",
            "1772366400250",
            "1772366400250000000",
            "2026-03-01T12:00:00.25Z",
            "2026-03-01 12:00:00.25",
            "2026-03-01 12:00:00.25 UTC",
            "2026-03-01T14:00:00.25+02:00",
            "2026/03/01 12:00:00.25",
            "01.03.2026 12:00:00.25",
            "1 Mar 2026 12:00:00.25",
        ] {
            assert_eq!(text.parse(), Ok(Timestamp(1_772_366_400_250_000_000)), "{text}");
        }
    }

    #[test]
    fn dates_without_separators_are_read_or_doubted() {
        for text in ["202603011200", "20260301120000"] {
            assert_eq!(text.parse(), Ok(Timestamp(1_772_366_400 * NANOS_PER_SECOND)), "{text}");
        }
        let doubted = |text: &str| text.parse::<Timestamp>().unwrap().doubt(Duration::from_secs(1)).is_some();
        assert_eq!(["20260301", "20261301", "2026030112", "0"].map(doubted), [true, false, false, false]);
    }

    #[test]
    fn doubtful_times_are_refused() {
        for text in ["", "noon", "NaN", "inf", "01/03/2026 12:00", "01.03.26 12:00", "2026-13-01"] {
            assert!(text.parse::<Timestamp>().is_err(), "{text}");
        }
    }
}
