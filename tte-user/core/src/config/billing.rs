//! `commit` and `billing` of a `[[link]]`.

use std::time::Duration;

use jiff::tz::TimeZone;

use super::error::Result;
use super::table::{Section, Table};
use super::value::Value;
use crate::billing::{Cycle, Terms};
use crate::control::Settings;
use crate::rules::time_zone;
use crate::units::Rate;

pub(super) const SECTION: Section =
    Section { title: "[link.billing]", keys: &[&["percentile", "window", "first-day", "time-zone"]] };

const LONGEST_WINDOW: u32 = 3600;

pub(super) fn read(link: &Table<'_>, capacity: Option<Rate>, settings: &Settings) -> Result<Option<Terms>> {
    let Some(value) = link.get("commit") else {
        let lone =
            link.get("billing").map(|it| it.error("there is no commit to bill; add one, or remove this key"));
        return lone.map_or(Ok(None), Err);
    };
    let commit: Rate = value.rate("400Mbit")?;
    if commit.is_zero() {
        return Err(value.error("it is zero; give the rate that the contract has, or a small one"));
    } else if let Some(capacity) = capacity.filter(|&capacity| commit > capacity) {
        return Err(value.error(format!("{commit} is above the capacity ({capacity}); correct one of them")));
    } else if !settings.headroom {
        return Err(value.error("a commit is kept by the prices of ports; remove headroom = false"));
    }
    link.read_or("billing", Terms::new(commit), |billing| read_terms(billing, Terms::new(commit))).map(Some)
}

fn read_terms(value: Value<'_>, default: Terms) -> Result<Terms> {
    let table = value.table(&SECTION)?;
    let window = table.optional("window", |v| v.seconds(1..=LONGEST_WINDOW))?;
    let zone =
        table.optional("time-zone", |v| time_zone(v.text("Europe/Berlin")?).map_err(|it| v.error(it)))?;
    Ok(Terms {
        percentile: table.read_or("percentile", default.percentile, |v| v.integer(50..=100))?,
        window: window.map_or(default.window, |seconds| Duration::from_secs(seconds.into())),
        cycle: Cycle::Monthly {
            first_day: table.read_or("first-day", 1, |v| v.integer(1..=31))?,
            zone: zone.unwrap_or(TimeZone::UTC),
        },
        ..default
    })
}
