//! When a flow began and ended, in whichever of a dozen ways its record says so.

use std::time::Duration;

use super::template::{Element, Record};
use crate::input::Timestamp;

/// From 1900, where NTP's times begin, to 1970.
const NTP_EPOCH_MILLIS: i64 = 2_208_988_800_000;
/// An exporter holds no record for this long after its flow has ended, so it must have restarted.
const RESTART_MILLIS: i64 = 3_600_000;
/// Earlier times, in 1973, count from something else than 1970.
const FIRST_DATE_MILLIS: i64 = 100_000_000_000;

/// The time of one message.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    /// In milliseconds since 1970.
    pub exported: i64,
    /// The exporter's uptime then, in milliseconds, which wraps after 49 days. IPFIX does not state it.
    pub uptime: Option<u32>,
}

/// When an IPFIX exporter started, in milliseconds since 1970.
#[derive(Debug, Clone, Copy, Default)]
pub struct Boot {
    pub stated: Option<i64>,
    /// The latest that its records allow, since none ends after its export.
    estimated: Option<i64>,
}

impl Boot {
    fn estimate(&mut self, latest: i64) -> i64 {
        let known = self.estimated.filter(|&known| (known..known + RESTART_MILLIS).contains(&latest));
        *self.estimated.insert(known.unwrap_or(latest))
    }
}

impl Clock {
    /// The start and the length of a flow whose first and last packet have these uptimes.
    pub fn between_uptimes(&self, now: u32, first: u32, last: u32) -> (Timestamp, Duration) {
        let at = |uptime: u32| self.exported - i64::from(now.wrapping_sub(uptime).cast_signed());
        span(at(first), at(last))
    }

    pub fn span_of(&self, record: &Record<'_>, boot: &mut Boot) -> (Timestamp, Duration) {
        let date =
            |millis: u64| i64::try_from(millis).ok().filter(|it| (FIRST_DATE_MILLIS..1 << 42).contains(it));
        let stated = |[millis, seconds, ntp, ago]: [Element; 4]| {
            let from_ntp =
                |ntp: u64| (((u128::from(ntp) * 1000) >> 32) as u64).checked_sub(NTP_EPOCH_MILLIS as u64);
            (record.number(millis).and_then(date))
                .or_else(|| date(record.number(seconds)?.checked_mul(1000)?))
                .or_else(|| date(from_ntp(record.number(ntp)?)?))
                .or_else(|| Some(self.exported - i64::from(record.number(ago)? as u32 / 1000)))
        };
        let start =
            stated([Element::StartMillis, Element::StartSeconds, Element::StartNtp, Element::StartMicrosAgo]);
        let end = stated([Element::EndMillis, Element::EndSeconds, Element::EndNtp, Element::EndMicrosAgo]);
        let uptime = |element| record.number(element).map(|uptime| uptime as u32);
        if let (None, Some(last)) = (start.and(end), uptime(Element::EndUptime).filter(|&last| last > 0)) {
            let now = self.uptime.unwrap_or_else(|| {
                let stated = record.number(Element::BootMillis).and_then(date).or(boot.stated);
                (self.exported - stated.unwrap_or_else(|| boot.estimate(self.exported - i64::from(last))))
                    as u32
            });
            return self.between_uptimes(now, uptime(Element::StartUptime).unwrap_or(last), last);
        }
        let length = record.number(Element::DurationMillis).map(|millis| i64::from(millis as u32));
        let end = end.or(start.zip(length).map(|(start, length)| start + length));
        let end = end.or(record.number(Element::EventMillis).and_then(date)).unwrap_or(self.exported);
        span(start.unwrap_or(end - length.unwrap_or_default()), end)
    }
}

/// A flow that ends before it starts has no length.
fn span(start: i64, end: i64) -> (Timestamp, Duration) {
    let [start, end] = [start.min(end), end].map(|millis| Timestamp(i128::from(millis) * 1_000_000));
    (start, end.since(start))
}
