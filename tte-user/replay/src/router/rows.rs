//! Rows of CSV and packets alike: amounts of traffic with a time, which may come out of order.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::units::{FlowId, LinkId};

use super::model::{FlowName, ModelRouter};
use super::rules::Matched;
use crate::Result;
use crate::input::{InputFile, Limits, Notes, Progress, Timestamp};

pub struct Record {
    /// The line, or the packet's number.
    pub place: u64,
    pub time: Timestamp,
    pub link: LinkId,
    pub flow: FlowName,
    pub bucket: Option<u8>,
    /// The rules that a packet matches.
    pub matched: Matched,
    pub amount: f64,
}

/// A format of trace.
pub trait Records: Sync {
    /// Gives each row to `visit`, in the order of the file.
    fn read(
        &self,
        progress: &Progress,
        notes: &mut Notes,
        visit: &mut dyn FnMut(Record) -> Result<()>,
    ) -> Result<()>;

    /// Such as `flows.csv:14`.
    fn place(&self, place: u64) -> String;
}

#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub place: u64,
    /// Nanoseconds from the start of the trace.
    nanos: u64,
    pub flow: FlowId,
    pub bucket: Option<u8>,
    /// A place in [`SortedRows::matches`].
    pub matched: u16,
    pub amount: f64,
}

impl Row {
    pub fn at(&self) -> Duration {
        Duration::from_nanos(self.nanos)
    }
}

/// The rows of a file, in the order of time.
pub struct SortedRows<R> {
    pub file: InputFile,
    pub records: R,
    pub model: ModelRouter,
    pub count: u64,
    pub start: Timestamp,
    pub last: Duration,
    /// The longest time from a row to the next, and the place of that next one.
    pub longest_step: (Duration, u64),
    /// Each set of rules that a row matches, the empty one first.
    pub matches: Vec<Matched>,
    match_ids: FxHashMap<Matched, u16>,
    /// Only if the file cannot be streamed.
    in_memory: Option<Vec<Row>>,
}

impl<R: Records> SortedRows<R> {
    /// Checks every row and learns its flow. A row up to `tolerance` late counts as on time.
    pub fn scan(
        file: &InputFile,
        records: R,
        mut model: ModelRouter,
        tolerance: Duration,
        progress: &Progress,
    ) -> Result<Self> {
        let Limits { flows, unsorted_rows, .. } = file.limits;
        let (mut notes, mut disorder) = (Notes::default(), Notes::default());
        let (mut count, mut bounds, mut is_sorted) = (0, None, true);
        let mut longest_step = (Duration::ZERO, 0);
        let (mut matches, mut match_ids) = (vec![Matched::new()], FxHashMap::default());
        records.read(progress, &mut notes, &mut |Record { place, time, link, flow, matched, .. }| {
            if !matched.is_empty() && !match_ids.contains_key(&matched) {
                let id = u16::try_from(matches.len()).map_err(|_| {
                    file.error(
                        "its packets match over 65,535 different sets of rules; replay with fewer rules",
                    )
                })?;
                match_ids.insert(matched.clone(), id);
                matches.push(matched);
            }
            let (first, last) = bounds.get_or_insert((time, time));
            if last.since(time) > tolerance {
                is_sorted = false;
                let place = || records.place(place);
                disorder.add("unsorted", || {
                    format!("{}: {time} follows {last}, so the trace was sorted by time", place())
                });
            }
            longest_step = longest_step.max((time.since(*last), place));
            (*first, *last) = (time.min(*first), time.max(*last));
            count += 1;
            if !is_sorted && count > unsorted_rows {
                let remedy = "sort it by time, as with sort(1) or reordercap(1)";
                return Err(
                    file.error(format!("it is out of order and has over {unsorted_rows} rows; {remedy}"))
                );
            }
            model.add_flow(link, flow, flows).map_err(|fault| crate::Error::new(&records.place(place), fault))
        })?;
        let Some((start, last)) = bounds else {
            let causes: String = notes.lines().iter().map(|note| format!("; {note}")).collect();
            return Err(file.error(format!("it has no traffic to replay{causes}")));
        };
        model.notes.extend(notes);
        model.notes.extend(disorder);
        let mut rows = Self {
            file: file.clone(),
            records,
            model,
            count,
            start,
            last: last.since(start),
            longest_step,
            matches,
            match_ids,
            in_memory: None,
        };
        if !is_sorted {
            let sorted = rows.sorted()?;
            let steps = sorted.windows(2).map(|pair| (pair[1].at() - pair[0].at(), pair[1].place));
            rows.longest_step = steps.max().unwrap_or_default();
            rows.in_memory = Some(sorted);
        }
        Ok(rows)
    }

    fn sorted(&self) -> Result<Vec<Row>> {
        let mut all = Vec::with_capacity(self.count as usize);
        self.stream(&Progress::default(), |row| {
            all.push(row);
            Ok(())
        })?;
        all.sort_unstable_by_key(|row| (row.nanos, row.place));
        Ok(all)
    }

    fn stream(&self, progress: &Progress, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        self.records.read(progress, &mut Notes::default(), &mut |record| {
            let Record { place, time, link, flow, bucket, matched, amount } = record;
            let changed = || self.file.error("it changed while it was read; replay a copy");
            let flow = self.model.flow(link, flow).ok_or_else(changed)?;
            let matched =
                if matched.is_empty() { 0 } else { *self.match_ids.get(&matched).ok_or_else(changed)? };
            let nanos = time.since(self.start).as_nanos() as u64;
            visit(Row { place, nanos, flow, bucket, matched, amount })
        })
    }

    pub fn each(&self, progress: &Progress, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        let Some(all) = &self.in_memory else { return self.stream(progress, visit) };
        all.iter().try_for_each(|&row| visit(row))?;
        progress.add(self.file.size());
        Ok(())
    }
}
