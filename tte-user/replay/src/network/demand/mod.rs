//! Traffic matrices, streamed from a file in any of three formats.

mod repetita;
mod square;
mod table;

use std::ops::Range;
use std::time::Duration;

use tte_core::units::RouterId;

use self::table::Table;
use super::{Graph, Options};
use crate::input::{GAP, InputFile, MAX_TITLE_ROWS, Notes, Progress, Timestamp, check_scale};
use crate::{Error, Result};

/// REPETITA's unit of rate.
pub(super) const KILOBIT: f64 = 1e3;

const DEFAULT_STEP: Duration = Duration::from_secs(5 * 60);
/// Well within the 584 years that a time can count.
const MAX_DURATION: Duration = Duration::from_hours(100 * 365 * 24);
/// In bit/s. Loads are whole numbers of 64 bits, and a port may carry a demand several times.
const MAX_TOTAL: f64 = 1e16;

/// The rate in bit/s from each router to each other.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Matrix {
    routers: usize,
    /// By destination, then source.
    rates: Vec<f64>,
}

impl Matrix {
    fn new(graph: &Graph) -> Self {
        let routers = graph.topology.routers().len();
        Self { routers, rates: vec![0.0; routers * routers] }
    }

    /// Adds a demand, unless it is from a router to itself. Returns whether there was one already.
    fn add(&mut self, from: RouterId, to: RouterId, rate: f64) -> bool {
        let entry = &mut self.rates[to.index() * self.routers + from.index()];
        from != to && std::mem::replace(entry, *entry + rate) > 0.0
    }

    #[must_use]
    pub fn scaled(mut self, factor: f64) -> Self {
        self.rates.iter_mut().for_each(|rate| *rate *= factor);
        self
    }

    /// What each router sends to `destination`.
    pub fn to(&self, destination: RouterId) -> &[f64] {
        &self.rates[destination.index() * self.routers..][..self.routers]
    }

    /// Each source and destination that has traffic, with its rate.
    pub fn demands(&self) -> impl Iterator<Item = (RouterId, RouterId, f64)> + '_ {
        let demands = self.rates.iter().enumerate().filter(|(_, rate)| **rate > 0.0);
        demands.map(|(at, &rate)| {
            (RouterId::from_index(at % self.routers), RouterId::from_index(at / self.routers), rate)
        })
    }
}

/// A reader of one format.
trait Source: Send {
    /// Adds the next matrix to an empty one, and says where it stands. `None` at the end.
    fn read(&mut self, matrix: &mut Matrix, notes: &mut Notes) -> Result<Option<Found>>;

    /// The time of the matrix that will be read next, in a format that has times.
    fn next_time(&self) -> Option<Timestamp> {
        None
    }

    /// The time from one poll to the next, where that is not the time between two matrices.
    fn period(&self) -> Option<Duration> {
        None
    }
}

/// Where a matrix stands.
struct Found {
    line: usize,
    time: Option<Timestamp>,
}

#[derive(Debug)]
enum Format {
    Square,
    Repetita,
    Table(Table),
}

/// A file of matrices that has been checked.
#[derive(Debug)]
pub(super) struct Demands {
    file: InputFile,
    format: Format,
    step: Duration,
    scale: f64,
    count: u64,
    duration: Duration,
    start: Option<Timestamp>,
}

impl Demands {
    pub fn open(
        file: InputFile,
        graph: &Graph,
        options: &Options,
        notes: &mut Notes,
        progress: &Progress,
    ) -> Result<Self> {
        let (step, scale) = (options.step.unwrap_or(DEFAULT_STEP), options.scale);
        if step.is_zero() {
            return Err(Error::new("--step", "a matrix must last some time; write one such as 5m"));
        }
        check_scale(scale)?;
        let format = Format::of(&file, graph, options.poll, notes)?;
        let mut demands = Self { file, format, step, scale, count: 0, duration: Duration::ZERO, start: None };
        let (mut count, mut duration) = (0, Duration::ZERO);
        let mut stream = Stream { notes: std::mem::take(notes), ..demands.stream(graph, progress)? };
        while let Some((span, _)) = stream.next()? {
            (count, duration) = (count + 1, span.end);
        }
        let start = stream.start;
        *notes = std::mem::take(&mut stream.notes);
        drop(stream);
        (demands.count, demands.duration, demands.start) = (count, duration, start);

        let (name, timed) = (demands.file.name(), start.is_some() && count > 1);
        let mean_step = || duration.div_f64(count as f64);
        if let Some(doubt) = start.filter(|_| timed).and_then(|start| start.doubt(mean_step())) {
            notes.add("days", || format!("{name}: {doubt}"));
        }
        match options.step {
            _ if count == 0 => return Err(demands.file.error("there is no matrix; is the file empty?")),
            None if !timed => {
                notes.add("step", || format!("{name}: each matrix lasts 5m; --step changes that"))
            }
            Some(_) if timed => notes.add("step", || format!("{name} has times, so --step is not used")),
            _ => {}
        }
        Ok(demands)
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn duration(&self) -> Duration {
        self.duration
    }

    pub fn start(&self) -> Option<Timestamp> {
        self.start
    }

    /// Reads the file from its start. Its stored bytes count as `progress`.
    pub fn stream<'a>(&'a self, graph: &'a Graph, progress: &Progress) -> Result<Stream<'a>> {
        let source: Box<dyn Source> = match &self.format {
            Format::Square => Box::new(square::Reader::new(self.file.lines(progress)?.wide(), graph)),
            Format::Repetita => Box::new(repetita::Reader::new(self.file.lines(progress)?, graph)?),
            Format::Table(table) => Box::new(table.reader(&self.file, graph, progress)?),
        };
        let (notes, elapsed) = (Notes::default(), Duration::ZERO);
        Ok(Stream { demands: self, graph, source, notes, start: None, elapsed, last_length: None })
    }
}

impl Format {
    fn of(file: &InputFile, graph: &Graph, poll: Option<Duration>, notes: &mut Notes) -> Result<Self> {
        let mut lines = file.lines(&Progress::default())?.wide();
        while lines.advance_to_any()? && lines.number() <= MAX_TITLE_ROWS {
            if section_count(lines.text(), "DEMANDS").is_some() {
                return Ok(Self::Repetita);
            }
            if table::is_headings(lines.text()) {
                return Table::open(file, graph, poll, notes).map(Self::Table);
            }
            if square::is_matrix(lines.text()) {
                break;
            }
        }
        Ok(Self::Square)
    }
}

/// The matrices of a file, in the order of time.
pub(super) struct Stream<'a> {
    demands: &'a Demands,
    graph: &'a Graph,
    source: Box<dyn Source + 'a>,
    notes: Notes,
    start: Option<Timestamp>,
    elapsed: Duration,
    last_length: Option<Duration>,
}

impl Stream<'_> {
    /// The next matrix, scaled, and when it holds.
    pub fn next(&mut self) -> Result<Option<(Range<Duration>, Matrix)>> {
        let mut matrix = Matrix::new(self.graph);
        let Some(Found { line, time }) = self.source.read(&mut matrix, &mut self.notes)? else {
            return Ok(None);
        };
        let Demands { file, step, scale, .. } = self.demands;
        let fault = |message| Error::at(file.name(), line, message);
        let matrix = matrix.scaled(*scale);
        let total: f64 = matrix.rates.iter().sum();
        if total > MAX_TOTAL {
            return Err(fault(format!("the matrix sums to {total:.1e} bit/s; check its unit and --scale")));
        }

        self.start = self.start.or(time);
        let until_next = time.zip(self.source.next_time()).map(|(time, next)| next.since(time));
        let length = until_next.or(self.source.period()).or(self.last_length).unwrap_or(*step);
        let is_uneven = |last: Duration| last.max(length).div_duration_f64(last.min(length)) >= GAP;
        if self.last_length.replace(length).is_some_and(is_uneven) {
            self.notes.add("gap", || {
                format!(
                    "{}:{line}: the times have a gap, through which the rates before it hold",
                    file.name()
                )
            });
        }
        let span = self.elapsed..self.elapsed.saturating_add(length);
        if span.end > MAX_DURATION {
            return Err(fault("the traffic lasts over 100 years; check the times and --step".into()));
        }
        self.elapsed = span.end;
        Ok(Some((span, matrix)))
    }
}

/// The fields of a line that white space, commas or semicolons divide.
pub(super) fn fields(line: &str) -> impl Iterator<Item = &str> {
    let fields = line.split(|c: char| c.is_whitespace() || c == ',' || c == ';');
    fields.map(|field| field.trim_matches('"')).filter(|field| !field.is_empty())
}

/// The fields of a line of REPETITA. Names may hold commas, so those divide only a line that a spreadsheet has saved.
pub(super) fn words(line: &str) -> Vec<&str> {
    /// More than any line needs.
    const MAX_WORDS: usize = 16;
    let spaced: Vec<_> = line.trim_end_matches([',', ';']).split_whitespace().take(MAX_WORDS).collect();
    let is_number = |word: &&str| word.parse::<f64>().is_ok();
    if spaced.len() > 2 && spaced[1..].iter().all(is_number) {
        return [spaced[0].trim_matches('"')].into_iter().chain(spaced[1..].iter().copied()).collect();
    }
    match line.trim().strip_prefix('"').and_then(|rest| rest.split_once('"')) {
        Some((name, rest)) if !name.is_empty() => {
            [name].into_iter().chain(fields(rest)).take(MAX_WORDS).collect()
        }
        _ => fields(line).take(MAX_WORDS).collect(),
    }
}

/// The number in a REPETITA heading such as `EDGES 30`.
pub(super) fn section_count(line: &str, keyword: &str) -> Option<usize> {
    let mut fields = fields(line);
    fields.next().filter(|first| first.eq_ignore_ascii_case(keyword))?;
    fields.next()?.parse().ok().filter(|_| fields.next().is_none())
}
