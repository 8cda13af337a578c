//! CSV of time, source, destination and rate.

use std::time::Duration;

use tte_core::units::RouterId;

use super::{Found, Matrix, Source};
use crate::Result;
use crate::input::{
    Cadence, Column, InputFile, Notes, Polled, Polling, Polls, Progress, Rows, Timestamp, parse_rate,
};
use crate::network::{Graph, MAX_ROUTERS};

const TIME: &[&str] = &["time", "timestamp"];
const SOURCE: &[&str] = &["source", "src", "from"];
const DESTINATION: &[&str] = &["destination", "dst", "dest", "to"];
const RATE: &[&str] = &["bps", "rate"];
const HEADINGS: [&[&str]; 4] = [TIME, SOURCE, DESTINATION, RATE];

/// Whether a line has enough of the headings to be meant as them.
pub(super) fn is_headings(line: &str) -> bool {
    const ENOUGH_BYTES: usize = 1 << 16;
    let line = line[..line.floor_char_boundary(ENOUGH_BYTES)].to_lowercase();
    let has = |names: &&&[&str]| {
        line.split([',', ';', '\t', '|']).any(|cell| names.contains(&cell.trim_matches([' ', '"', '#'])))
    };
    // numpy writes them as a comment, but a comment above matrices may name some of them too.
    HEADINGS.iter().filter(has).count() >= if line.starts_with('#') { HEADINGS.len() } else { 2 }
}

#[derive(Debug, Clone, Copy)]
struct Demand {
    time: Timestamp,
    from: RouterId,
    to: RouterId,
    rate: f64,
    line: usize,
}

impl Polled for Demand {
    fn series(&self) -> usize {
        self.from.index() * MAX_ROUTERS + self.to.index()
    }

    fn time(&self) -> Timestamp {
        self.time
    }
}

#[derive(Debug)]
pub(super) struct Table {
    /// Its rows in the order of time, if the file's are not.
    sorted: Option<Vec<Demand>>,
    polling: Polling,
}

impl Table {
    pub fn open(file: &InputFile, graph: &Graph, poll: Option<Duration>, notes: &mut Notes) -> Result<Self> {
        let (name, mut latest) = (file.name(), Timestamp(i128::MIN));
        let (mut cadence, mut sorted) = (Cadence::default(), None);
        for demand in demands(file, graph, &Progress::default())? {
            let demand @ Demand { time, line, .. } = demand?;
            if time < std::mem::replace(&mut latest, time) {
                notes.add("unsorted", || {
                    format!("{name}:{line}: the times are out of order, and were sorted")
                });
                cadence = Cadence::default();
                sorted.insert(Self::sort(file, graph)?).iter().for_each(|demand| cadence.see(demand));
                break;
            }
            cadence.see(&demand);
        }
        let polling = cadence.polling(poll, |_| false);
        polling.note().inspect(|note| notes.add("polls", || format!("{name}: {note}")));
        if let Some((_, period)) = polling.intermittent {
            let period = crate::format::seconds(period.as_secs_f64());
            notes.add("intermittent", || {
                format!("{name}: a demand has a row only every {period}, and is idle in between")
            });
        }
        Ok(Self { sorted, polling })
    }

    fn sort(file: &InputFile, graph: &Graph) -> Result<Vec<Demand>> {
        let limit = file.limits.unsorted_demands;
        let rows = demands(file, graph, &Progress::default())?.take(limit + 1);
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        if rows.len() > limit {
            return Err(file.error(format!("over {limit} rows are out of order; sort them by time")));
        }
        rows.sort_unstable_by_key(|demand| (demand.time, demand.line));
        Ok(rows)
    }

    pub fn reader<'a>(
        &'a self,
        file: &'a InputFile,
        graph: &'a Graph,
        progress: &Progress,
    ) -> Result<Reader<'a>> {
        let rest: Demands = match &self.sorted {
            Some(rows) => Box::new(rows.iter().copied().map(Ok)),
            None => demands(file, graph, progress)?,
        };
        Ok(Reader { file, polls: Polls::new(&self.polling, rest)?, period: self.polling.period })
    }
}

type Demands<'a> = Box<dyn Iterator<Item = Result<Demand>> + Send + 'a>;

fn demands<'a>(file: &InputFile, graph: &'a Graph, progress: &Progress) -> Result<Demands<'a>> {
    let mut rows = Rows::open(file, &HEADINGS, progress)?;
    let columns = HEADINGS.map(|names| rows.column(names).expect("opening checked the headings"));
    Ok(Box::new(std::iter::from_fn(move || {
        rows.advance().and_then(|more| more.then(|| parse(&mut rows, columns, graph)).transpose()).transpose()
    })))
}

fn parse(rows: &mut Rows, [time, from, to, rate]: [Column; 4], graph: &Graph) -> Result<Demand> {
    Ok(Demand {
        time: rows.number(time, str::parse)?,
        from: rows.parse(from, |name| graph.find(name))?,
        to: rows.parse(to, |name| graph.find(name))?,
        rate: rows.number(rate, parse_rate)?,
        line: rows.line(),
    })
}

pub(super) struct Reader<'a> {
    file: &'a InputFile,
    polls: Polls<'a, Demand, Demands<'a>>,
    period: Option<Duration>,
}

impl Source for Reader<'_> {
    fn read(&mut self, matrix: &mut Matrix, notes: &mut Notes) -> Result<Option<Found>> {
        let Some(first) = self.polls.advance()? else { return Ok(None) };
        for &Demand { from, to, rate, line, .. } in self.polls.rows() {
            if matrix.add(from, to, rate) {
                let file = self.file.name();
                notes.add("repeat", || {
                    format!("{file}:{line}: a demand is repeated, and its rates are added")
                });
            }
        }
        Ok(Some(Found { line: first.line, time: Some(first.time) }))
    }

    fn next_time(&self) -> Option<Timestamp> {
        self.polls.upcoming().map(|next| next.time)
    }

    fn period(&self) -> Option<Duration> {
        self.period
    }
}
