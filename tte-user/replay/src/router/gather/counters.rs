//! Rates from the readings of counters.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Site;
use crate::Result;
use crate::input::Polled;
use crate::router::spool::{Row, Spool};

/// A reading that repeats for less than this has not been updated: the query was finer than the polls.
const STALE: Duration = Duration::from_secs(300);

/// Gives `take` the rate between each two readings, as a row that lasts from the one to the other.
pub fn each_rate(
    readings: &Spool,
    site: &mut Site<'_>,
    mut take: impl FnMut(Row) -> Result<()>,
) -> Result<()> {
    let mut latest = FxHashMap::<u32, Row>::default();
    for row in readings.rows() {
        let row = row?;
        let before = latest.entry(row.flow).or_insert(row);
        let step = row.time().since(before.time());
        if step.is_zero() || (row.amount == before.amount && step < STALE) {
            continue;
        }
        if row.amount == 0.0 && before.amount > 0.0 {
            site.leave_out("readings of 0, which a poller writes when it gets no answer", 1);
            continue;
        }
        match std::mem::replace(before, row) {
            before if row.amount < before.amount => {
                site.leave_out("steps in which a counter falls, as when it wraps or the router restarts", 1);
            }
            before => take(Row {
                amount: 8.0 * (row.amount - before.amount) / step.as_secs_f64(),
                length: row.start - before.start,
                ..before
            })?,
        }
    }
    Ok(())
}
