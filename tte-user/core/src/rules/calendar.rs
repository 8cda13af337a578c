//! Times as people write them, such as `weekdays 18:00-23:00`, and the schedules that they stand for.

use std::fmt;
use std::ops::Range;

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::{End, Recurrence, Schedule, UnixTime};
use crate::text::quoted;

const DAY: u32 = 86_400;
const DAY_NAMES: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const EVERY_DAY: u8 = 0x7f;

/// Slots on the clocks of one time zone.
#[derive(Clone, Debug, PartialEq)]
pub struct Calendar {
    text: String,
    slots: Slots,
}

#[derive(Clone, Debug, PartialEq)]
enum Slots {
    /// Bit 0 of `days` is Monday. `clock` counts from the midnight of such a day, and may end on the next.
    Weekly { days: u8, clock: Range<u32>, zone: TimeZone },
    /// A series in seconds, which ignores daylight saving.
    Fixed { start: UnixTime, end: End, recurrence: Option<Recurrence> },
}

/// Why a text names no times. It includes the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CalendarError(String);

type Result<T> = std::result::Result<T, CalendarError>;

fn expected<T>(found: &str, what: &str) -> Result<T> {
    Err(CalendarError(format!("found {}; write {what}", quoted(found))))
}

/// The zone of this name. It is the one thing that this crate looks up outside: the system's zone database.
pub fn time_zone(name: &str) -> Result<TimeZone> {
    if name.eq_ignore_ascii_case("utc") {
        return Ok(TimeZone::UTC);
    }
    TimeZone::get(name).or_else(|_| {
        expected(name, "a time zone such as \"Europe/Berlin\" or \"UTC\", and see that tzdata is installed")
    })
}

impl Calendar {
    /// Reads `text`, whose times are those of `zone` unless it ends with the name of another.
    pub fn parse(text: &str, zone: &TimeZone) -> Result<Self> {
        let named = text.rsplit_once(' ').filter(|(_, last)| {
            last.starts_with(char::is_alphabetic) && (last.contains('/') || last.eq_ignore_ascii_case("utc"))
        });
        let (times, zone) = match named {
            Some((times, name)) => (times.trim(), time_zone(name)?),
            None => (text, zone.clone()),
        };
        let text = format!("{times} {}", zone.iana_name().unwrap_or("UTC"));
        let plain = times.to_lowercase().replace(['–', '—'], "-").replace("every day", "daily");
        let plain = plain.split_whitespace().collect::<Vec<_>>().join(" ");
        let is_dated =
            plain.split('-').next().is_some_and(|year| year.parse::<u16>().is_ok() && year.len() == 4);
        let slots = if is_dated { fixed(&plain, &zone)? } else { weekly(&plain, zone)? };
        Ok(Self { text, slots })
    }

    /// Whether it repeats each week, for ever.
    pub fn is_weekly(&self) -> bool {
        matches!(self.slots, Slots::Weekly { .. })
    }

    /// Schedules that have exactly these slots during `window`. They are never none.
    pub fn schedules(&self, priority: u8, window: Range<UnixTime>) -> Vec<Schedule> {
        let series = match &self.slots {
            &Slots::Fixed { start, end, recurrence } => vec![(start, end, recurrence)],
            Slots::Weekly { days, clock, zone } => {
                let step = if *days == EVERY_DAY { DAY } else { 7 * DAY };
                let series = gather(weekly_slots(*days, clock, zone, window), step).into_iter();
                series
                    .map(|(first, count)| {
                        let recurrence = (count > 1).then_some(Recurrence { frequency: step, count });
                        (UnixTime(first.start), End::After(first.end - first.start), recurrence)
                    })
                    .collect()
            }
        };
        let schedule = |(start, end, recurrence)| Schedule::new(0, priority, start, end, recurrence).ok();
        series.into_iter().filter_map(schedule).collect()
    }
}

/// As it was written, with its zone.
impl fmt::Display for Calendar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Every slot that touches `window`, and those of the two weeks after.
fn weekly_slots(days: u8, clock: &Range<u32>, zone: &TimeZone, window: Range<UnixTime>) -> Vec<Range<u64>> {
    /// In the year 9892, safely within what has a date.
    const LATEST: u64 = 250_000_000_000;
    let date = |seconds: u64| {
        zone.to_datetime(Timestamp::from_second(seconds.min(LATEST) as i64).unwrap_or_default()).date()
    };
    let first = date(window.start.0).saturating_sub(SignedDuration::from_hours(48));
    let last = date(window.end.max(window.start).0).saturating_add(SignedDuration::from_hours(14 * 24));
    std::iter::successors(Some(first), |day| day.tomorrow().ok())
        .take_while(|day| *day <= last)
        .filter(|day| days >> day.weekday().to_monday_zero_offset() & 1 == 1)
        .filter_map(|day| Some(instant(day, clock.start, zone)?.0..instant(day, clock.end, zone)?.0))
        .filter(|slot| !slot.is_empty() && slot.end > window.start.0.min(LATEST))
        .collect()
}

/// Joins slots of one length that are `step` apart. Returns the first of each series, and its count.
fn gather(slots: Vec<Range<u64>>, step: u32) -> Vec<(Range<u64>, u32)> {
    let mut series: Vec<(Range<u64>, u32)> = Vec::new();
    for slot in slots {
        let leads_to_it = |(first, count): &&mut (Range<u64>, u32)| {
            let shift = u64::from(*count) * u64::from(step);
            (first.start + shift..first.end + shift) == slot
        };
        match series.iter_mut().find(leads_to_it) {
            Some((_, count)) => *count += 1,
            None => series.push((slot, 1)),
        }
    }
    series
}

/// When the clocks of `zone` first show `seconds` after the midnight of `day`, or would have but for a jump.
fn instant(day: Date, seconds: u32, zone: &TimeZone) -> Option<UnixTime> {
    let shown = DateTime::from(day).checked_add(SignedDuration::from_secs(seconds.into())).ok()?;
    zone.to_timestamp(shown).ok().map(|time| UnixTime(time.as_second().max(0) as u64))
}

/// `DAYS`, `CLOCK-CLOCK`, or both.
fn weekly(text: &str, zone: TimeZone) -> Result<Slots> {
    let (days, clock) = text.split_at(text.find(|c: char| c.is_ascii_digit()).unwrap_or(text.len()));
    let days = days.replace(" to ", "-").replace(" - ", "-");
    let mut words = days.split([',', ' ']).filter(|word| !matches!(*word, "" | "and" | "from" | "every"));
    let days = words.try_fold(0, |days, word| Ok(days | day_bits(word)?))?;
    let clock = if clock.is_empty() { 0..DAY } else { clock_range(clock)? };
    Ok(Slots::Weekly { days: if days == 0 { EVERY_DAY } else { days }, clock, zone })
}

fn day_bits(word: &str) -> Result<u8> {
    let day = |name: &str| {
        let name = name.strip_suffix('s').unwrap_or(name);
        DAY_NAMES.iter().position(|full| name.len() >= 3 && full.starts_with(name))
    };
    let (first, last) = match word {
        "daily" => ("mon", "sun"),
        "weekdays" | "weekday" => ("mon", "fri"),
        "weekends" | "weekend" => ("sat", "sun"),
        _ => word.split_once('-').unwrap_or((word, word)),
    };
    match (day(first), day(last)) {
        (Some(first), Some(last)) => Ok((0..=(last + 7 - first) % 7).map(|on| 1 << ((first + on) % 7)).sum()),
        _ => expected(word, "days such as \"daily\", \"weekdays\", \"weekends\", \"mon-thu\" or \"sat,sun\""),
    }
}

/// An end before the start is on the next day.
fn clock_range(text: &str) -> Result<Range<u32>> {
    let Some((start, end)) = text.split_once('-').or_else(|| text.split_once(" to ")) else {
        return expected(text, "a start and an end, such as \"18:00-23:00\"");
    };
    match (clock_time(start)?, clock_time(end)?) {
        (start, end) if start == end || start == DAY => expected(text, "an end that is after the start"),
        (start, end) => Ok(start..if end < start { end + DAY } else { end }),
    }
}

fn clock_time(text: &str) -> Result<u32> {
    let parts: Option<Vec<u32>> = text.trim().split(':').map(|part| part.parse().ok()).collect();
    match parts.as_deref() {
        Some(&[24, 0] | &[24, 0, 0]) => Ok(DAY),
        Some(&[hour @ 0..24, minute @ 0..60]) => Ok(hour * 3600 + minute * 60),
        Some(&[hour @ 0..24, minute @ 0..60, second @ 0..60]) => Ok(hour * 3600 + minute * 60 + second),
        _ => expected(text.trim(), "a time of day from \"00:00\" to \"24:00\""),
    }
}

/// A slot with a date, and perhaps `every DURATION [N times]`.
fn fixed(text: &str, zone: &TimeZone) -> Result<Slots> {
    let (slot, recurrence) = match text.split_once(" every ") {
        Some((slot, repeat)) => (slot.trim_end_matches(','), Some(recurrence(repeat)?)),
        None => (text, None),
    };
    let at = |day, seconds| instant(day, seconds, zone).map_or_else(|| expected(slot, "an earlier date"), Ok);
    let moment = |text| {
        let (day, clock) = dated(text)?;
        at(day, clock.map_or(Ok(0), clock_time)?)
    };
    let (start, end) = match (slot.split_once(" for "), slot.split_once(" to ")) {
        (Some((start, length)), _) => (moment(start)?, End::After(seconds(length)?.into())),
        (_, Some((start, end))) if end.contains('-') => {
            // A last day without a time is included.
            let (day, clock) = dated(end)?;
            (moment(start)?, End::At(at(day, clock.map_or(Ok(DAY), clock_time)?)?))
        }
        _ => {
            let (day, clock) = dated(slot)?;
            let clock = clock.map_or(Ok(0..DAY), clock_range)?;
            (at(day, clock.start)?, End::At(at(day, clock.end)?))
        }
    };
    match Schedule::new(0, 0, start, end, recurrence) {
        Ok(_) => Ok(Slots::Fixed { start, end, recurrence }),
        Err(cause) => {
            Err(CalendarError(format!("{} has no slot, because {cause}; correct it", quoted(text))))
        }
    }
}

/// A date, and what follows it.
fn dated(text: &str) -> Result<(Date, Option<&str>)> {
    let (day, clock) = text.split_once([' ', 't']).map_or((text, None), |(day, clock)| (day, Some(clock)));
    day.parse().map(|day| (day, clock)).or_else(|_| expected(day, "a date such as \"2030-12-24\""))
}

fn recurrence(text: &str) -> Result<Recurrence> {
    let counted = text.strip_suffix(" times").and_then(|rest| rest.rsplit_once(' '));
    let (period, count) = counted.map_or((text, Ok(u32::MAX)), |(period, count)| (period, count.parse()));
    let count = count.or_else(|_| expected(text, "a period and a count, such as \"every 24h 7 times\""))?;
    Ok(Recurrence { frequency: seconds(period.trim_end_matches(','))?, count })
}

fn seconds(text: &str) -> Result<u32> {
    let days = jiff::SpanRelativeTo::days_are_24_hours();
    let duration = text.parse().and_then(|span: jiff::Span| span.to_duration(days)).ok();
    let whole = duration.filter(|duration| duration.subsec_nanos() == 0);
    let seconds = whole.and_then(|duration| u32::try_from(duration.as_secs()).ok());
    seconds.map_or_else(|| expected(text, "whole seconds with a unit, such as \"90s\", \"2h\" or \"7d\""), Ok)
}
