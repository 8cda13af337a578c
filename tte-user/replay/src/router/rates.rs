//! The trace that tables and flow records come down to: rates that begin and end.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use tte_core::units::FlowId;

use super::files::Files;
use super::model::ModelRouter;
use super::spool::{Row, Spool, Spooler};
use super::trace::{Demand, Step, Trace, Traffic};
use crate::Result;
use crate::input::{Progress, Timestamp};

const SECOND: i64 = 1_000_000_000;
/// Rates are summed as whole numbers of these to a bit/s, so that a rate that ends leaves nothing behind.
const FIXED_POINT: f64 = (1 << 20) as f64;
/// Beyond what a [`tte_core::units::Rate`] holds.
const MAX_BPS: f64 = 2e19;
/// The class of a row whose amount is in bit/s, and applies exactly from its start for its length.
const RATE: u32 = 0;
/// The class of a row whose amount is in bytes, and is averaged over each second that it touches.
const BYTES: u32 = 1;

/// Takes the traffic of a [`Rates`] in any order. The `flow` of each row is a [`FlowId`].
pub struct RatesBuilder {
    spooler: Spooler,
    span: Option<Range<i64>>,
}

impl RatesBuilder {
    pub fn new(files: &Files) -> Self {
        Self { spooler: Spooler::new(files), span: None }
    }

    pub fn add_rate(&mut self, row: Row) -> std::result::Result<(), String> {
        self.add(Row { class: RATE, ..row })
    }

    pub fn add_bytes(&mut self, row: Row) -> std::result::Result<(), String> {
        self.add(Row { class: BYTES, ..row })
    }

    fn add(&mut self, row: Row) -> std::result::Result<(), String> {
        let Range { start, end } = span_of(&row);
        let span = self.span.get_or_insert(start..end);
        *span = span.start.min(start)..span.end.max(end);
        self.spooler.push(row)
    }

    pub fn finish(self, model: ModelRouter) -> Rates {
        Rates { model, spool: self.spooler.finish(), span: self.span.unwrap_or_default() }
    }
}

pub struct Rates {
    pub model: ModelRouter,
    pub spool: Spool,
    span: Range<i64>,
}

impl Rates {
    pub fn start(&self) -> Timestamp {
        Timestamp(self.span.start.into())
    }

    pub fn duration(&self) -> Duration {
        self.offset(self.span.end)
    }

    fn offset(&self, nanos: i64) -> Duration {
        Timestamp(nanos.into()).since(self.start())
    }
}

impl Trace for Rates {
    fn play(&self, progress: &Progress, take: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()> {
        take(Step::Router(&self.model))?;
        let (mut changes, mut current) = (BTreeMap::<i64, Vec<Change>>::new(), Vec::<Change>::new());
        let (mut since, mut demands, mut rows) = (self.span.start, Vec::new(), 0);
        let mut upcoming = self.spool.rows();
        loop {
            let row = upcoming.next().transpose()?;
            // No later row changes a rate before this.
            let settled = row.map_or(i64::MAX, |row| whole_second(row.start));
            while let Some(due) = changes.first_entry().filter(|due| *due.key() < settled) {
                let (at, mut changes) = due.remove_entry();
                demands.clear();
                demands.extend(current.iter().map(Change::demand));
                let span = self.offset(std::mem::replace(&mut since, at))..self.offset(at);
                take(Step::Traffic(Traffic { span, demands: &demands, packets: None, measured: None }))?;
                progress.add(std::mem::take(&mut rows));
                current.append(&mut changes);
                sum_up(&mut current);
            }
            let Some(row) = row else { return Ok(()) };
            rows += 1;
            let (key, mut before) = ((FlowId(row.flow), row.bucket()), 0);
            steps_of(&row, |at, bps| {
                let rate = (bps.min(MAX_BPS) * FIXED_POINT) as i128;
                changes.entry(at).or_default().push(Change { key, rate: rate - before });
                before = rate;
            });
        }
    }
}

#[derive(Clone, Copy)]
struct Change {
    /// A flow, and one of its buckets or all of them.
    key: (FlowId, Option<u8>),
    rate: i128,
}

impl Change {
    fn demand(&self) -> Demand {
        Demand { flow: self.key.0, bucket: self.key.1, bps: self.rate as f64 / FIXED_POINT }
    }
}

/// Leaves one change for each key that has traffic, in order.
fn sum_up(changes: &mut Vec<Change>) {
    changes.sort_by_key(|change| change.key);
    changes.dedup_by(|next, sum| {
        sum.rate += if next.key == sum.key { next.rate } else { 0 };
        next.key == sum.key
    });
    changes.retain(|change| change.rate != 0);
}

fn whole_second(nanos: i64) -> i64 {
    nanos - nanos.rem_euclid(SECOND)
}

fn span_of(row: &Row) -> Range<i64> {
    match row.class {
        RATE => row.start..row.start + row.length,
        _ => whole_second(row.start)..whole_second(row.start + row.length.max(1) - 1) + SECOND,
    }
}

/// Gives `visit` each time at which the rate of a row changes, and the rate from then on.
///
/// The first and the last second of a record get only their share, so that the records of a long flow join up evenly.
fn steps_of(row: &Row, mut visit: impl FnMut(i64, f64)) {
    let Range { start, end } = span_of(row);
    if row.class == RATE {
        visit(start, row.amount);
    } else if end - start == SECOND {
        visit(start, 8.0 * row.amount);
    } else {
        let bits_in = |nanos: i64| 8.0 * row.amount * (nanos as f64 / row.length as f64);
        visit(start, bits_in(start + SECOND - row.start));
        if end - start > 2 * SECOND {
            visit(start + SECOND, bits_in(SECOND));
        }
        visit(end - SECOND, bits_in(row.start + row.length - (end - SECOND)));
    }
    visit(end, 0.0);
}
