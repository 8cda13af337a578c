//! `[rsvp]`: the congestion alarm.

use super::error::Result;
use super::table::Section;
use super::value::Value;

pub(super) const SECTION: Section = Section { title: "[rsvp]", keys: &[&["alarm"]] };

/// Whether the alarm is on.
pub(super) fn read(value: Value<'_>) -> Result<bool> {
    Ok(value.table(&SECTION)?.optional("alarm", |v| v.boolean())?.unwrap_or(false))
}
