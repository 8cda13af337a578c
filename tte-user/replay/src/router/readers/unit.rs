//! What the numbers of a series mean.

use std::str::FromStr;

use tte_core::text::quoted;
use tte_core::units::Rate;

use crate::input::parse_amount;

const BYTE_PREFIXES: [(&str, f64); 9] = [
    ("", 1.0),
    ("k", 1e3),
    ("K", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("T", 1e12),
    ("Ki", (1_u64 << 10) as f64),
    ("Mi", (1_u64 << 20) as f64),
    ("Gi", (1_u64 << 30) as f64),
];
/// What stands in the place of a value that is missing.
const BLANKS: [&str; 8] = ["", "-", "nan", "-nan", "null", "undefined", "n/a", "u"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Unit {
    /// A rate, of which one is so many bit/s.
    Rate(f64),
    /// The bytes until the next poll.
    Bytes,
    /// All bytes so far.
    Counter,
}

impl Unit {
    pub const BPS: Self = Self::Rate(1.0);

    /// The unit of a rate, such as `Mbit/s` or `MB/s`.
    fn of_rate(text: &str) -> Option<Self> {
        let of_bytes = ["B/s", "Bps", "byte/s", "bytes/s", "Bytes/s", "bytes/sec"];
        let scale = match of_bytes.iter().find_map(|unit| text.strip_suffix(unit)) {
            Some(prefix) => 8.0 * BYTE_PREFIXES.iter().find(|(known, _)| *known == prefix)?.1,
            // A prefix alone says neither bits nor bytes.
            None if text.len() > 2 && text.starts_with(char::is_alphabetic) => {
                format!("1 {text}").parse::<Rate>().ok()?.as_f64()
            }
            None => return None,
        };
        Some(Self::Rate(scale))
    }

    /// Divides the name of a series from the unit that it states: `wan1 (Mbit/s)`, or the name of a counter.
    pub fn in_name(name: &str) -> (&str, Option<Self>) {
        let bracketed = name.strip_suffix([')', ']']).and_then(|rest| rest.rsplit_once(['(', '[']));
        if let Some((name, unit)) = bracketed.and_then(|(name, unit)| Some((name, unit.parse().ok()?))) {
            return (name.trim_end(), Some(unit));
        }
        let metric = name.split('{').next().unwrap_or_default();
        let is_counter = (metric.ends_with("_bytes_total") && !metric.contains('('))
            || ["ifHCOutOctets", "ifHCInOctets", "ifOutOctets", "ifInOctets"].contains(&metric);
        (name, is_counter.then_some(Self::Counter))
    }
}

impl FromStr for Unit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            word if word.eq_ignore_ascii_case("bytes") => Ok(Self::Bytes),
            word if word.eq_ignore_ascii_case("counter") => Ok(Self::Counter),
            rate => Self::of_rate(rate).ok_or_else(|| {
                format!("{} is not a unit; use bit/s, Mbit/s, byte/s, bytes or counter", quoted(text))
            }),
        }
    }
}

/// A value as a dashboard writes it, perhaps with the unit of a rate. `None` if it is missing.
pub fn parse_value(text: &str) -> Result<Option<(f64, Option<Unit>)>, String> {
    let fault = match parse_amount(text) {
        Ok(value) => return Ok(Some((value, None))),
        Err(_) if is_blank(text) => return Ok(None),
        Err(fault) => fault,
    };
    let (number, unit) = text.split_at(text.rfind(|it: char| it.is_ascii_digit()).map_or(0, |at| at + 1));
    let unit = Unit::of_rate(unit.trim()).ok_or(fault)?;
    Ok(Some((parse_amount(number)?, Some(unit))))
}

pub fn is_blank(text: &str) -> bool {
    BLANKS.iter().any(|blank| blank.eq_ignore_ascii_case(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_and_bytes_are_told_apart_by_the_unit_alone() {
        for (text, bps) in
            [("1.5 Gb/s", 1.5e9), ("2Mbps", 2e6), ("3 MB/s", 24e6), ("1 KiB/s", 8192.0), ("7 b/s", 7.0)]
        {
            let Ok(Some((value, Some(Unit::Rate(scale))))) = parse_value(text) else { panic!("{text}") };
            assert_eq!(value * scale, bps, "{text}");
        }
        for text in ["5 M", "5 MB", "5 Mb", "5%", "-5 Mb/s", "1,500 Mb/s"] {
            assert!(parse_value(text).is_err(), "{text}");
        }
        assert_eq!(parse_value("NaN"), Ok(None));
    }

    #[test]
    fn a_name_may_state_its_unit() {
        assert_eq!(Unit::in_name("wan1 (Mbit/s)"), ("wan1", Some(Unit::Rate(1e6))));
        assert_eq!(Unit::in_name("wan1 (out)"), ("wan1 (out)", None));
        assert_eq!(Unit::in_name("ifHCOutOctets{ifName=\"a\"}").1, Some(Unit::Counter));
        assert_eq!(Unit::in_name("rate(x_bytes_total{device=\"a\"}[5m])").1, None);
    }
}
