//! `[control]`, whose keys a `[[link]]` may repeat.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::error::Result;
use super::prefix;
use super::table::{Section, Table};
use super::value::Value;
use crate::control::{Settings, SettingsError, SplitMode, Strategy};
use crate::flow::FlowKey;
use crate::units::Rate;

pub(super) const KEYS: &[&str] = &[
    "interval",
    "high",
    "low",
    "high-samples",
    "low-samples",
    "strategy",
    "split",
    "headroom",
    "include",
    "exclude",
];

pub(super) const SECTION: Section = Section { title: "[control]", keys: &[KEYS] };

const INTERVALS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(60);
const SAMPLES: RangeInclusive<u32> = 1..=1_000_000;

pub(super) fn read(value: Value<'_>) -> Result<Settings> {
    overlay(&value.table(&SECTION)?, &Settings::default(), None)
}

/// `base`, with the keys that `table` has in place of its own.
pub(super) fn overlay(table: &Table<'_>, base: &Settings, capacity: Option<Rate>) -> Result<Settings> {
    let settings = Settings {
        interval: table.read_or("interval", base.interval, |v| v.duration(INTERVALS))?,
        high: table.read_or("high", base.high, |v| v.rate("80%"))?,
        low: table.read_or("low", base.low, |v| v.rate("50%"))?,
        high_samples: table.read_or("high-samples", base.high_samples, |v| v.integer(SAMPLES))?,
        low_samples: table.read_or("low-samples", base.low_samples, |v| v.integer(SAMPLES))?,
        strategy: table.read_or("strategy", base.strategy, |v| v.one_of(Strategy::ALL))?,
        split: table.read_or("split", base.split, |v| v.one_of(SplitMode::ALL))?,
        headroom: table.read_or("headroom", base.headroom, |v| v.boolean())?,
        include: table.optional("include", flows)?.unwrap_or_else(|| base.include.clone()),
        exclude: table.optional("exclude", flows)?.unwrap_or_else(|| base.exclude.clone()),
        in_order: base.in_order,
    };
    settings.validate(capacity).map_err(|error| {
        let suspects: &[_] = match error {
            SettingsError::LowNotBelowHigh { .. } => &["low", "high", "capacity"],
            _ => &["high", "capacity"],
        };
        table.error_at(suspects, error)
    })?;
    Ok(settings)
}

fn flows(list: Value<'_>) -> Result<Vec<FlowKey>> {
    Ok(list.list(|entry| prefix::read_flows(entry, &prefix::everything()))?.concat())
}
