//! Figures as people read them.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use tte_core::units::{Rate, Share};
pub(super) use tte_replay::format::count;

pub(super) fn rate(bps: u64) -> String {
    Rate::from_bps(bps).to_string()
}

/// Whole percent, except that a sliver is not shown as nothing.
pub(super) fn percent(share: Share) -> String {
    const SLIVER: f64 = 0.01;
    if share > Share::ZERO && share.as_f64() < SLIVER { "<1%".into() } else { share.to_string() }
}

/// The two largest units: `3d 4h`, `5m 0s`.
pub(super) fn uptime(seconds: u64) -> String {
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match (days, hours, minutes) {
        (0, 0, 0) => format!("{seconds}s"),
        (0, 0, _) => format!("{minutes}m {}s", seconds % 60),
        (0, _, _) => format!("{hours}h {}m", minutes % 60),
        _ => format!("{days}d {}h", hours % 24),
    }
}

pub(super) fn date(time: Timestamp) -> String {
    time.to_zoned(TimeZone::system()).strftime("%F %T%.3f %Z").to_string()
}

pub(super) fn clock(time: Timestamp) -> String {
    time.to_zoned(TimeZone::system()).strftime("%T").to_string()
}

pub(super) fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

pub(super) fn warnings(messages: &[String]) -> Vec<String> {
    messages.iter().map(|message| format!("warning: {message}")).collect()
}
