//! CSV traces: `time`, `flow`, either `bps` or `bytes`, and perhaps `link`.

use std::ops::Range;
use std::time::Duration;

use hdrhistogram::Histogram;
use rustc_hash::FxHashMap;
use tte_core::config::Config;
use tte_core::flow::FlowKey;
use tte_core::text::quoted;
use tte_core::units::LinkId;

use super::Setup;
use super::capacities::Capacities;
use super::model::{FlowName, ModelRouter};
use super::routes::Routes;
use super::rows::{Record, Records, Row, SortedRows};
use super::trace::{Demand, MAX_DURATION, Step, Summary, Trace, Traffic};
use crate::format::{count, seconds};
use crate::input::{GAP, InputFile, Notes, Progress, Rows, parse_amount, parse_rate};
use crate::{Error, Result};

const TIME: &[&str] = &["time", "timestamp"];
const FLOW: &[&str] = &["flow", "prefix"];
const AMOUNT: &[&str] = &["bps", "bytes"];
const LINK: &[&str] = &["link"];
const MAX_NAME_BYTES: usize = 256;

pub fn open(
    file: &InputFile,
    config: &Config,
    setup: Setup<'_>,
    progress: &Progress,
) -> Result<(Box<dyn Trace>, Summary)> {
    let model = ModelRouter::with_paths(config, setup)?;
    let routes = model.dump.as_ref().map(Routes::of_dump);
    let headings = Rows::open(file, &[TIME, FLOW, AMOUNT], &Progress::default())?;
    if headings.column(LINK).is_none() && model.default_link().is_none() && routes.is_none() {
        return Err(
            headings.error("the traffic could be of several links; add a column link, or give --link")
        );
    }
    let is_bytes = headings.column(AMOUNT).is_some_and(|column| column.name == "bytes");
    let table = Table { file: file.clone(), links: ModelRouter::new(config, setup.link)?, routes, is_bytes };
    let trace = Csv(SortedRows::scan(file, table, model, Duration::ZERO, progress)?);
    let summary = trace.summary()?;
    Ok((Box::new(trace), summary))
}

struct Table {
    file: InputFile,
    /// Only to look links up in.
    links: ModelRouter,
    /// They give the link of a row that names none.
    routes: Option<Routes>,
    is_bytes: bool,
}

impl Records for Table {
    fn read(
        &self,
        progress: &Progress,
        notes: &mut Notes,
        visit: &mut dyn FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        let mut rows = Rows::open(&self.file, &[TIME, FLOW, AMOUNT], progress)?;
        let [time, flow, amount] =
            [TIME, FLOW, AMOUNT].map(|names| rows.column(names).expect("it is required"));
        let link = rows.column(LINK);
        let mut is_first_name = true;
        while rows.advance()? {
            let (time, flow) = (rows.number(time, str::parse)?, rows.parse(flow, parse_flow)?);
            let record = Record {
                place: rows.line() as u64,
                time,
                link: self.link(&rows, link, &flow)?,
                flow,
                bucket: None,
                matched: Vec::new(),
                amount: rows.number(amount, if self.is_bytes { parse_amount } else { parse_rate })?,
            };
            if let FlowName::Text(name) = &record.flow
                && std::mem::take(&mut is_first_name)
            {
                let fault = format!(
                    "{} is no prefix, so include, exclude and prefixes cannot match it",
                    quoted(name)
                );
                notes.add("name", || rows.error(fault));
            }
            visit(record)?;
        }
        Ok(())
    }

    fn place(&self, line: u64) -> String {
        format!("{}:{line}", self.file.name())
    }
}

impl Table {
    fn link(&self, rows: &Rows, column: Option<crate::input::Column>, flow: &FlowName) -> Result<LinkId> {
        let routed = match (&self.routes, flow) {
            (Some(routes), &FlowName::Key(FlowKey::Prefix(prefix))) => {
                routes.find(prefix).map(|(_, link)| link)
            }
            _ => None,
        };
        match (column, routed.or(self.links.default_link())) {
            (Some(column), default) if default.is_none() || !rows.get(column).is_empty() => {
                rows.parse(column, |name| self.links.link(name))
            }
            (_, default) => default.ok_or_else(|| {
                rows.error("the flow has no link or route; add a column link, or give --link")
            }),
        }
    }
}

/// Any text may name a flow, unless it is plainly meant as a prefix, an address or a label. A bare number is a
/// name, since exporters number their flows and most backups take no labels.
fn parse_flow(text: &str) -> std::result::Result<FlowName, String> {
    if text.parse::<u64>().is_ok() {
        return Ok(FlowName::Text(text.into()));
    }
    let address = text.split('/').next().unwrap_or_default().trim();
    let is_ipv4 =
        address.starts_with(|c: char| c.is_ascii_digit()) && address.contains('.') && text.contains('/');
    let is_numeric = !address.is_empty() && address.chars().all(|c| c.is_ascii_digit() || c == '.');
    let is_ipv6 = address.contains("::")
        || (address.contains(':') && address.chars().all(|c| c.is_ascii_hexdigit() || c == ':'));
    match text.parse() {
        Ok(key) => Ok(FlowName::Key(key)),
        Err(error) if is_ipv4 || is_numeric || is_ipv6 || text.starts_with("label:") => {
            Err(error.to_string())
        }
        Err(_) if text.len() > MAX_NAME_BYTES => {
            Err(format!("{} is longer than {MAX_NAME_BYTES} bytes", quoted(text)))
        }
        Err(_) => Ok(FlowName::Text(text.into())),
    }
}

struct Csv(SortedRows<Table>);

impl Csv {
    /// Gives `visit` the rows of each time stamp, and the span for which they hold.
    fn each_span(
        &self,
        progress: &Progress,
        mut visit: impl FnMut(Range<Duration>, &[Row]) -> Result<()>,
    ) -> Result<()> {
        let (mut group, mut span) = (Vec::new(), Duration::ZERO..Duration::ZERO);
        self.0.each(progress, |row| {
            if row.at() > span.end {
                span = span.end..row.at();
                visit(span.clone(), &group)?;
                group.clear();
            }
            group.push(row);
            Ok(())
        })?;
        visit(span.end..span.end + (span.end - span.start), &group)
    }

    fn summary(&self) -> Result<Summary> {
        let SortedRows { file, records, model, count: rows, start, last, .. } = &self.0;
        if last.is_zero() {
            return Err(
                file.error(format!("every row is at {start}, so their length is unknown; add a later time"))
            );
        }
        let mut notes = model.notes.clone();
        let (mut steps, mut duration, mut seen_at) = (Steps::new(), Duration::ZERO, FxHashMap::default());
        self.each_span(&Progress::default(), |span, group| {
            for row in group.iter().filter(|row| seen_at.insert(row.flow, span.start) == Some(span.start)) {
                let place = || records.place(row.place);
                notes.add("twice", || {
                    format!("{}: the flow already has a row at this time, so they were added", place())
                });
            }
            steps.begin(span.start);
            duration = span.end;
            Ok(())
        })?;
        let (longest, line) = self.0.longest_step;
        let gap = format!("{} pass before this row", seconds(longest.as_secs_f64()));
        if *last > MAX_DURATION {
            return Err(Error::new(
                &records.place(line),
                format!("time: {gap}, and the trace is over 1000 days; check the times"),
            ));
        }
        if let gaps @ 1.. = steps.gaps() {
            let (place, gaps) = (records.place(line), count(gaps, "gap"));
            notes.add("gap", || {
                format!("{place}: {gap}, the longest of {gaps}; the rows before a gap hold through it")
            });
        }
        if let Some(doubt) = start.doubt(steps.usual()) {
            notes.add("days", || format!("{}: {doubt}", file.name()));
        }
        Ok(Summary {
            contents: format!("{}, {}", count(model.flow_count() as u64, "flow"), count(*rows, "row")),
            start: Some(*start),
            duration,
            settings: model.settings(),
            seed: model.seed(),
            is_repeatable: false,
            interfaces: model.interfaces(),
            capacities: Capacities::default(),
            notes,
        })
    }
}

impl Trace for Csv {
    fn play(&self, progress: &Progress, take: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()> {
        take(Step::Router(&self.0.model))?;
        let mut demands = Vec::new();
        self.each_span(progress, |span, group| {
            let scale =
                if self.0.records.is_bytes { 8.0 / (span.end - span.start).as_secs_f64() } else { 1.0 };
            demands.clear();
            demands.extend(group.iter().map(|row| Demand {
                flow: row.flow,
                bucket: None,
                bps: row.amount * scale,
            }));
            demands.sort_by_key(|demand| demand.flow);
            take(Step::Traffic(Traffic { span, demands: &demands, packets: None, measured: None }))
        })
    }
}

/// The times from one time stamp to the next.
struct Steps {
    micros: Histogram<u64>,
    latest: Duration,
}

impl Steps {
    fn new() -> Self {
        const SIGNIFICANT_DIGITS: u8 = 2;
        let micros = Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is within 0 to 5");
        Self { micros, latest: Duration::ZERO }
    }

    fn begin(&mut self, at: Duration) {
        let step = at - std::mem::replace(&mut self.latest, at);
        if !step.is_zero() {
            // The histogram grows as need be, and holds any time that a row can have.
            let _ = self.micros.record(step.as_micros() as u64);
        }
    }

    fn usual(&self) -> Duration {
        Duration::from_micros(self.micros.value_at_quantile(0.5))
    }

    fn gaps(&self) -> u64 {
        let least = self.usual().mul_f64(GAP).as_micros() as u64 + 1;
        if least > self.micros.max() { 0 } else { self.micros.count_between(least, self.micros.max()) }
    }
}
