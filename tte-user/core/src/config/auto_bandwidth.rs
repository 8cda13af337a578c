//! `auto-bandwidth`: an inline table of the attributes of RFC 8733.

use super::error::Result;
use super::table::Section;
use super::value::Value;
use crate::auto_bandwidth::{Attribute, Attributes, COUNTS, Changes, INTERVALS, PERCENTAGES, Setting};

const SECTION: Section = Section { title: "auto-bandwidth", keys: &[Attribute::KEYS] };
const RELATIVE: Section = Section { title: "{ percent = 5 }", keys: &[&["percent", "minimum"]] };
const COUNTED: Section = Section { title: "{ rate = \"10Mbit\", count = 3 }", keys: &[&["rate", "count"]] };
const COUNTED_RELATIVE: Section =
    Section { title: "{ percent = 50, count = 3 }", keys: &[&["percent", "count", "minimum"]] };

/// `None` is `false`, which turns the feature off. `true` stands for the defaults.
pub(super) fn read(value: Value<'_>) -> Result<Option<Attributes>> {
    if let Ok(on) = value.boolean() {
        return Ok(on.then(Attributes::default));
    }
    let table = value.table(&SECTION)?;
    let mut changes = Changes::new();
    for (attribute, key) in Attribute::ALL.iter().copied().zip(Attribute::KEYS) {
        changes
            .extend(table.optional(key, |v| read_setting(attribute, v))?.map(|setting| (attribute, setting)));
    }
    let mut attributes = Attributes::default();
    if !attributes.apply(&changes) {
        return Err(table
            .error("sample-interval (300s unless set) is longer than an adjustment interval; shorten it"));
    }
    let rate = |bound| attributes.get(bound).map(|setting| setting.rate);
    if rate(Attribute::MaximumBandwidth).is_some_and(|most| Some(most) < rate(Attribute::MinimumBandwidth)) {
        return Err(table.error("minimum-bandwidth is above maximum-bandwidth; lower it"));
    }
    Ok(Some(attributes))
}

fn read_setting(attribute: Attribute, value: Value<'_>) -> Result<Setting> {
    let table = value.table(match (attribute.is_relative(), attribute.is_counted()) {
        _ if attribute.is_interval() => {
            return value.seconds(INTERVALS).map(Setting::seconds);
        }
        (false, false) => return value.rate("10Mbit").map(Setting::rate),
        (true, false) => &RELATIVE,
        (false, true) => &COUNTED,
        (true, true) => &COUNTED_RELATIVE,
    })?;
    let mut setting = Setting::ZEROS;
    if attribute.is_relative() {
        setting.percent = table.required("percent", "50")?.integer(PERCENTAGES)?;
        setting.rate = table.optional("minimum", |v| v.rate("1Mbit"))?.unwrap_or_default();
    } else {
        setting.rate = table.required("rate", "\"10Mbit\"")?.rate("10Mbit")?;
    }
    if attribute.is_counted() {
        setting.count = table.required("count", "3")?.integer(COUNTS)?;
    }
    Ok(setting)
}
