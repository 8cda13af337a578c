//! Numbers as they stand in files and options. An error is a message that quotes the value.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use tte_core::text::quoted;
use tte_core::units::Rate;

/// Beyond any real rate or count of bytes, and small enough that sums of them stay finite.
const MAX_AMOUNT: f64 = 1e18;

const GROUPED: &str =
    "has a comma or a space among its digits, or a second dot; write it without separators of thousands";

/// A finite number that is not negative.
///
/// # Errors
/// It is anything else.
pub fn parse_amount(text: &str) -> Result<f64, String> {
    let fault = match text.parse::<f64>() {
        Ok(amount @ 0.0..=MAX_AMOUNT) => return Ok(amount.abs()),
        Ok(amount) if !amount.is_finite() => "is not finite; write 0 where there is no traffic",
        Ok(..0.0) => "is negative; traffic is zero or more",
        Ok(_) => "is too large; check its unit",
        Err(_) if is_grouped(text) => GROUPED,
        Err(_) => "is not a number; write one such as 1500 or 1.5e6",
    };
    Err(format!("{} {fault}", quoted(text)))
}

/// Whether it is like `1,500` or `1.500.000,5`.
fn is_grouped(text: &str) -> bool {
    let is_separator = |it: char| it.is_whitespace() || matches!(it, ',' | '.' | '\'');
    text.split(is_separator).all(|group| !group.is_empty() && group.bytes().all(|it| it.is_ascii_digit()))
}

/// Bits a second, from a number with or without a unit such as `Mbit`.
///
/// # Errors
/// It is negative, not finite, or has an unknown unit.
pub fn parse_rate(text: &str) -> Result<f64, String> {
    parse_amount(text).or_else(|fault| {
        if text.parse::<f64>().is_ok() || is_grouped(text) {
            return Err(fault);
        }
        text.parse().map(Rate::as_f64).map_err(|error| error.to_string())
    })
}

/// # Errors
/// The factor of `--scale` is not above zero.
pub fn check_scale(scale: f64) -> super::Result<()> {
    let fault =
        || super::Error::new("--scale", format!("{scale} is not above zero; write a factor such as 1.5"));
    (scale.is_finite() && scale > 0.0).then_some(()).ok_or_else(fault)
}

/// A length of time such as `250ms`, `5m` or `1h30m`. A bare number is seconds.
///
/// # Errors
/// It is negative or has an unknown unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => text
            .parse::<Span>()
            .ok()
            .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()),
    };
    duration.ok_or_else(|| {
        format!("{} is not a length of time; write one such as 250ms, 30s or 5m", quoted(text))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_finite_and_not_negative() {
        assert_eq!((parse_rate("1.5e6"), parse_rate("1.5 Mbit")), (Ok(1.5e6), Ok(1.5e6)));
        for (text, cause) in
            [("-1", "negative"), ("NaN", "finite"), ("inf", "finite"), ("1e30", "large"), ("3 MB", "bytes")]
        {
            let error = parse_rate(text).unwrap_err();
            assert!(error.contains(text) && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn lengths_of_time_have_units_or_are_seconds() {
        let millis = ["250ms", "5m", "1.5", "1d"].map(|text| parse_duration(text).unwrap().as_millis());
        assert_eq!(millis, [250, 300_000, 1500, 86_400_000]);
        assert!(["-1s", "-1", "5 parsecs", ""].iter().all(|text| parse_duration(text).is_err()));
    }
}
