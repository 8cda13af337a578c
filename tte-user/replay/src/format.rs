//! The figures of a replay as people read them, in the terminal and in the report.

pub use tte_core::text::count;

use crate::Outcome;

/// What [`cells`] shows.
pub const HEADINGS: [&str; 7] =
    ["Overload", "Peak", "Above high", "Moves", "Flaps", "Relief median", "Relief p99"];

/// The figures of an outcome. An empty one does not apply.
pub fn cells(outcome: &Outcome) -> [String; 7] {
    let relief = outcome.time_to_relief;
    [
        bytes(outcome.overload_bytes),
        percent(outcome.peak_utilisation),
        seconds(outcome.time_above_high_s),
        outcome.moves.to_string(),
        outcome.flaps.to_string(),
        relief.map(|relief| seconds(relief.median_s)).unwrap_or_default(),
        relief.map(|relief| seconds(relief.p99_s)).unwrap_or_default(),
    ]
}

/// Four significant digits: `59.16 TB`.
pub fn bytes(bytes: f64) -> String {
    const UNITS: [(&str, f64); 5] = [("PB", 1e15), ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)];
    let Some((unit, scale)) = UNITS.into_iter().find(|&(_, scale)| bytes >= scale) else {
        return format!("{bytes:.0} B");
    };
    let decimals = 3_usize.saturating_sub((bytes / scale).log10() as usize);
    format!("{:.decimals$} {unit}", bytes / scale)
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// `0.75s`, `42s`, or the two largest units: `3d 4h`, `5m`.
pub fn seconds(seconds: f64) -> String {
    const UNITS: [(&str, u64); 4] = [("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)];
    let whole = seconds.round() as u64;
    match UNITS.windows(2).find(|pair| whole >= pair[0].1) {
        Some(&[(large, size), (small, part)]) if whole % size >= part => {
            format!("{}{large} {}{small}", whole / size, whole % size / part)
        }
        Some(&[(large, size), _]) => format!("{}{large}", whole / size),
        _ => format!("{}s", (seconds * 100.0).round() / 100.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_rounded_to_what_people_can_compare() {
        assert_eq!([0.0, 999.0, 3.7444e12, 59.161e12].map(bytes), ["0 B", "999 B", "3.744 TB", "59.16 TB"]);
        assert_eq!(
            [0.0, 0.751, 59.7, 301.0, 273_600.0].map(seconds),
            ["0s", "0.75s", "1m", "5m 1s", "3d 4h"]
        );
    }
}
