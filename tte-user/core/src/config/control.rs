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
        interval: table.optional("interval", |v| v.duration(INTERVALS))?.unwrap_or(base.interval),
        high: table.optional("high", |v| v.rate("80%"))?.unwrap_or(base.high),
        low: table.optional("low", |v| v.rate("50%"))?.unwrap_or(base.low),
        high_samples: table.optional("high-samples", |v| v.integer(SAMPLES))?.unwrap_or(base.high_samples),
        low_samples: table.optional("low-samples", |v| v.integer(SAMPLES))?.unwrap_or(base.low_samples),
        strategy: table.optional("strategy", |v| v.one_of(Strategy::ALL))?.unwrap_or(base.strategy),
        split: table.optional("split", |v| v.one_of(SplitMode::ALL))?.unwrap_or(base.split),
        headroom: table.optional("headroom", |v| v.boolean())?.unwrap_or(base.headroom),
        include: table.optional("include", flows)?.unwrap_or_else(|| base.include.clone()),
        exclude: table.optional("exclude", flows)?.unwrap_or_else(|| base.exclude.clone()),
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
