//! The rows of a trace, sorted by time through a temporary file.
//!
//! A trace is decoded once, however many runs replay it, and memory holds only a block of it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::files::Files;
use crate::input::{Polled, Section, Timestamp, temporary_fault};
use crate::{Error, Result};

/// How many rows are sorted at a time.
const BLOCK_ROWS: usize = 1 << 15;
const ROW_BYTES: u64 = size_of::<Row>() as u64;
const EVERY_BUCKET: u16 = u16::MAX;

/// An amount of traffic with a time. Each user says what `flow`, `class` and `amount` mean.
#[derive(Debug, Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Row {
    /// In nanoseconds, as in a [`Timestamp`].
    pub start: i64,
    /// In nanoseconds.
    pub length: i64,
    pub amount: f64,
    pub flow: u32,
    pub class: u32,
    /// Its line, or its number in the file.
    pub place: u32,
    pub file: u16,
    /// Its bucket, or more than any for equal parts in all.
    pub bucket: u16,
}

impl Row {
    /// A row at `time`, with no length or traffic.
    pub fn at(time: Timestamp, file: u16, place: u64) -> std::result::Result<Self, String> {
        // Half of the range, so that any two times have a difference.
        let start = i64::try_from(time.0).ok().filter(|nanos| (i64::MIN / 4..i64::MAX / 2).contains(nanos));
        let start =
            start.ok_or_else(|| format!("{time} is not between the years 1900 and 2100; check the times"))?;
        Ok(Self {
            start,
            file,
            place: place.min(u32::MAX.into()) as u32,
            bucket: EVERY_BUCKET,
            ..Self::zeroed()
        })
    }

    pub fn in_bucket(self, bucket: Option<u8>) -> Self {
        Self { bucket: bucket.map_or(EVERY_BUCKET, u16::from), ..self }
    }

    pub fn bucket(&self) -> Option<u8> {
        self.bucket.try_into().ok()
    }
}

impl Polled for Row {
    fn series(&self) -> usize {
        self.flow as usize
    }

    fn time(&self) -> Timestamp {
        Timestamp(self.start.into())
    }
}

/// Takes rows in any order.
pub struct Spooler {
    spool: Spool,
    file: Option<Arc<File>>,
    limit: u64,
}

impl Spooler {
    /// For rows from `files`.
    pub fn new(files: &Files) -> Self {
        Self { spool: Spool::default(), file: None, limit: files.limits().rows }
    }

    pub fn push(&mut self, row: Row) -> std::result::Result<(), String> {
        if self.spool.count == self.limit {
            return Err(format!("there are more than {} rows; replay a part of the trace", self.limit));
        }
        if self.spool.last.len() == BLOCK_ROWS {
            self.write_block().map_err(temporary_fault)?;
        }
        self.spool.count += 1;
        self.spool.last.push(row);
        Ok(())
    }

    fn write_block(&mut self) -> io::Result<()> {
        let Spool { blocks, last: rows, count } = &mut self.spool;
        let file = self.file.take().map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
        rows.sort_by_key(|row| row.start);
        (&*file).write_all(bytemuck::cast_slice(rows))?;
        let bytes = (*count - rows.len() as u64) * ROW_BYTES..*count * ROW_BYTES;
        blocks.push((rows[0].start, Section { file: Arc::clone(self.file.insert(file)), bytes }));
        rows.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Spool {
        self.spool.last.sort_by_key(|row| row.start);
        self.spool
    }
}

#[derive(Default)]
pub struct Spool {
    /// Each with the time of its first row.
    blocks: Vec<(i64, Section)>,
    /// The last block stays in memory, so a short trace needs no file.
    last: Vec<Row>,
    pub count: u64,
}

impl Spool {
    /// The rows by time, and those of one time in the order in which they came.
    pub fn rows(&self) -> impl Iterator<Item = Result<Row>> + '_ {
        let starts =
            self.blocks.iter().map(|&(start, _)| start).chain(self.last.first().map(|row| row.start));
        let queue: BinaryHeap<_> = starts.zip(0..).map(Reverse).collect();
        let mut merge = Merge { spool: self, open: queue.iter().map(|_| None).collect(), queue };
        std::iter::from_fn(move || {
            merge.next().map_err(|error| Error::new("--trace", temporary_fault(error))).transpose()
        })
    }

    fn block(&self, index: usize) -> Box<dyn Iterator<Item = io::Result<Row>> + '_> {
        let Some((_, section)) = self.blocks.get(index) else {
            return Box::new(self.last.iter().copied().map(Ok));
        };
        let mut bytes = BufReader::new(section.clone());
        Box::new((0..BLOCK_ROWS).map(move |_| {
            let mut row = Row::zeroed();
            bytes.read_exact(bytemuck::bytes_of_mut(&mut row)).map(|()| row)
        }))
    }
}

/// The next row of a block, and the rest.
type OpenBlock<'a> = Box<(Row, Box<dyn Iterator<Item = io::Result<Row>> + 'a>)>;

/// A block is open only from its first row to its last, so a trace that is nearly in order has few open at once.
struct Merge<'a> {
    spool: &'a Spool,
    /// The time of each block's next row, and the block.
    queue: BinaryHeap<Reverse<(i64, usize)>>,
    open: Vec<Option<OpenBlock<'a>>>,
}

impl Merge<'_> {
    fn next(&mut self) -> io::Result<Option<Row>> {
        let Some(mut first) = self.queue.peek_mut() else { return Ok(None) };
        let index = first.0.1;
        let (row, rest) = match &mut self.open[index] {
            Some(block) => &mut **block,
            closed => {
                let mut rows = self.spool.block(index);
                &mut **closed.insert(Box::new((rows.next().expect("no block is empty")?, rows)))
            }
        };
        let found = *row;
        if let Some(next) = rest.next().transpose()? {
            (*row, first.0.0) = (next, next.start);
        } else {
            std::collections::binary_heap::PeekMut::pop(first);
            self.open[index] = None;
        }
        Ok(Some(found))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn rows_come_back_by_time_and_then_in_their_order() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for count in [0, 1, BLOCK_ROWS, BLOCK_ROWS + 1, 3 * BLOCK_ROWS + 17] {
            let row = |place| Row::at(Timestamp(rng.random_range(-5..1000)), 0, place as u64).unwrap();
            let (mut rows, mut spooler) = (
                (0..count).map(row).collect::<Vec<_>>(),
                Spooler { spool: Spool::default(), file: None, limit: u64::MAX },
            );
            rows.iter().for_each(|&row| spooler.push(row).unwrap());
            rows.sort_by_key(|row| row.start);
            assert!(spooler.finish().rows().map(Result::unwrap).eq(rows), "{count}");
        }
    }
}
