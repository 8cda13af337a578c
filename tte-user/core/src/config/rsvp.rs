//! `[rsvp]`: the congestion alarm.

use super::error::Result;
use super::table::Section;
use super::value::Value;

pub(super) const SECTION: Section = Section { title: "[rsvp]", keys: &[&["alarm"]] };

/// Whether the alarm is on.
pub(super) fn read(value: Value<'_>) -> Result<bool> {
    value.table(&SECTION)?.read_or("alarm", false, |v| v.boolean())
}
