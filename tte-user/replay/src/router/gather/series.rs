//! Series of samples: the rates of flows, or the totals of links.

use std::collections::BTreeSet;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::text::quoted;
use tte_core::units::{FlowId, LinkId};

use super::steps::Steps;
use super::{Part, Site, counters, parse_flow};
use crate::format::{count, seconds};
use crate::input::{Cadence, Polled, Polling, Polls, Timestamp};
use crate::router::files::Files;
use crate::router::model::FlowName;
use crate::router::rates::RatesBuilder;
use crate::router::readers::{Refusal, Sample, Series, Unit};
use crate::router::spool::{Row, Spool, Spooler};
use crate::router::trace::MAX_DURATION;
use crate::{Error, Result};

/// The flows that a link's total is taken to be. The size of each is inverse to its rank.
const FLOWS_IN_TOTAL: u32 = 8;
/// With its labels.
const MAX_SERIES_NAME_BYTES: usize = 4096;
/// The classes of rows, by their amounts.
const BPS: u32 = 0;
const BYTES: u32 = 1;

/// What a series measures.
enum Subject {
    Flow(FlowId),
    Total(LinkId),
    /// A name that is neither a link nor a prefix. It is a flow, unless other series are the totals of links.
    Named(String),
    Other,
}

struct Known {
    subject: Subject,
    /// The unit that its name states.
    unit: Option<Unit>,
    /// Whether it counts as idle where it has no row, as in tte's own columns.
    omits_zeros: bool,
    /// Whether each row applies until its next, as those of a total or a counter do, and until when at least.
    bridged_until: Option<Timestamp>,
    /// Where it first stands.
    place: String,
}

pub struct Samples {
    all: Vec<Known>,
    /// By the text that names them.
    ids: FxHashMap<String, u32>,
    key: String,
    rates: Spooler,
    counters: Spooler,
    /// The file and time of the row before.
    previous: Option<(u16, Timestamp)>,
    count: u64,
}

impl Samples {
    pub fn new(files: &Files) -> Self {
        let (all, ids, key, previous) = Default::default();
        Self { all, ids, key, rates: Spooler::new(files), counters: Spooler::new(files), previous, count: 0 }
    }

    pub fn declare(&mut self, site: &mut Site<'_>, series: Series<'_>, place: u64) -> Refusal<u32> {
        self.key.clear();
        match series {
            Series::Columns { flow, link } => self.key.extend([flow, "\0", link]),
            Series::Named(name) => self.key.push_str(name),
            Series::Port { agent, index } => self.key = format!("{agent}:{index}"),
        }
        if let Some(&id) = self.ids.get(&self.key) {
            return Ok(id);
        }
        if self.key.len() > MAX_SERIES_NAME_BYTES {
            return Err(format!("{} is longer than {MAX_SERIES_NAME_BYTES} bytes", quoted(&self.key)));
        }
        let limit = site.files.limits().flows;
        if self.all.len() == limit {
            return Err(format!("there are more than {limit} flows; gather them into shorter prefixes"));
        }
        let place = site.files.place(site.file, place);
        let (subject, unit) = match series {
            Series::Columns { flow, link } => (in_columns(site, flow, link, &place)?, None),
            Series::Named(title) => {
                let (name, unit) = Unit::in_name(title);
                (named(site, name)?, unit)
            }
            Series::Port { agent, index } => {
                let link = site.link_called(&self.key).or_else(|| site.link_called(&index.to_string()));
                let link = link.filter(|_| site.setup.exporter.is_none_or(|wanted| wanted == agent));
                if link.is_none() {
                    site.model.notes.add("port", || {
                        format!("{place}: the counters of port {index} of {agent} were left out; to replay them, give --interface {index}=LINK")
                    });
                }
                (link.map_or(Subject::Other, Subject::Total), None)
            }
        };
        let omits_zeros = matches!(series, Series::Columns { flow, .. } if !flow.is_empty());
        self.ids.insert(self.key.clone(), self.all.len() as u32);
        self.all.push(Known {
            bridged_until: matches!(subject, Subject::Total(_)).then(Timestamp::default),
            subject,
            unit,
            omits_zeros,
            place,
        });
        Ok(self.all.len() as u32 - 1)
    }

    pub fn add(
        &mut self,
        site: &mut Site<'_>,
        Sample { place, series, time, value, unit }: Sample,
    ) -> Refusal<()> {
        let known = &self.all[series as usize];
        let (file, files, notes) = (site.file, site.files, &mut site.model.notes);
        // A rate that says what it is stays that.
        let unit =
            unit.filter(|unit| matches!(unit, Unit::Rate(_))).or(site.setup.unit).or(unit).or(known.unit);
        if site.setup.unit.is_some_and(|given| unit != Some(given)) {
            notes.add("stated unit", || {
                format!("{}: the value states its unit, so --unit is not used", files.place(file, place))
            });
        }
        if unit.is_none() && !notes.has("unit") {
            notes.add("unit", || {
                format!(
                    "{}: the values have no unit, and were read as bit/s; if they are byte/s, bytes or a counter, say so with --unit",
                    files.place(file, place)
                )
            });
        }
        let previous =
            self.previous.replace((file, time)).filter(|&(before, last)| before == file && last > time);
        if let Some((_, last)) = previous.filter(|_| known.omits_zeros) {
            notes.add("unsorted", || {
                format!(
                    "{}: {time} follows {last}, so the trace was sorted by time",
                    files.place(file, place)
                )
            });
        }
        let row = Row::at(time, file, place)?;
        self.count += 1;
        match unit.unwrap_or(Unit::BPS) {
            Unit::Rate(scale) => {
                self.rates.push(Row { flow: series, class: BPS, amount: value * scale, ..row })
            }
            Unit::Bytes => self.rates.push(Row { flow: series, class: BYTES, amount: value, ..row }),
            Unit::Counter => self.counters.push(Row { flow: series, amount: value, ..row }),
        }
    }

    pub fn finish(mut self, site: &mut Site<'_>, builder: &mut RatesBuilder) -> Result<Option<Part>> {
        let files = site.files;
        counters::each_rate(&self.counters.finish(), site, |row| {
            self.all[row.series()].bridged_until = Some(Timestamp((row.start + row.length).into()));
            self.rates.push(Row { class: BPS, ..row }).map_err(|fault| files.error(fault))
        })?;
        let (rows, flows) = (self.rates.finish(), flows_of(&self.all, site)?);
        if rows.count == 0 || flows.iter().all(Vec::is_empty) {
            return Ok(None);
        }
        let polling = polling_of(&rows, &self.all, site)?;
        let (mut polls, mut steps) = (Polls::new(&polling, rows.rows())?, Steps::new());
        let mut seen_at = vec![i64::MIN; flows.len()];
        while let Some(first) = polls.advance()? {
            let next = polls.upcoming().map(|next| steps.add(first, next));
            let length = next.or(polling.period).or(steps.last).ok_or_else(|| {
                let start = first.time();
                files.error(format!(
                    "every row is at {start}, so their length is unknown; add a later time, or give --poll"
                ))
            })?;
            for row in polls.rows() {
                if std::mem::replace(&mut seen_at[row.series()], first.start) == first.start {
                    site.model.notes.add("twice", || {
                        format!(
                            "{}: the flow already has a row at this time, so they were added",
                            files.place_of(row)
                        )
                    });
                }
                let period = polling.period_of(row.series()).unwrap_or(length);
                let bps =
                    if row.class == BYTES { row.amount * 8.0 / period.as_secs_f64() } else { row.amount };
                let row = Row {
                    start: first.start,
                    length: length.min(2 * MAX_DURATION).as_nanos() as i64,
                    ..*row
                };
                for &(flow, share) in &flows[row.series()] {
                    builder
                        .add_rate(Row { flow: flow.0, amount: bps * share, ..row })
                        .map_err(|it| files.error(it))?;
                }
            }
        }
        let resolution = polling.period.or(steps.usual()).unwrap_or_default();
        steps.report(site)?;
        Ok(Some(Part { contents: count(self.count, "row"), resolution }))
    }
}

fn in_columns(site: &mut Site<'_>, flow: &str, link: &str, place: &str) -> Refusal<Subject> {
    let flow = (!flow.is_empty()).then(|| parse_flow(flow)).transpose()?;
    let link = site.link_in_column(link)?.map_or_else(|| site.link_of(flow.as_ref()), Ok)?;
    let Some(flow) = flow else { return Ok(Subject::Total(link)) };
    if let FlowName::Text(name) = &flow
        && !site.model.notes.has("name")
    {
        let fault = "is no prefix, so include, exclude and prefixes cannot match it";
        site.model.notes.add("name", || format!("{place}: {} {fault}", quoted(name)));
    }
    site.model.add_flow(link, flow, site.files.limits().flows).map(Subject::Flow)
}

/// The name itself, or the value of any of its labels, may be that of a link or a prefix.
fn named(site: &mut Site<'_>, name: &str) -> Refusal<Subject> {
    let parts: Vec<_> = name.split('"').collect();
    let labels = || parts.chunks_exact(2).map(|pair| (pair[0].trim_end_matches('='), pair[1]));
    let link =
        [name].into_iter().chain(labels().map(|(_, value)| value)).find_map(|text| site.link_called(text));
    let is_flow = |(label, value): &(&str, &str)| {
        value.parse::<IpNet>().is_ok()
            || matches!(label.rsplit(['{', ',', ' ']).next(), Some("flow" | "prefix"))
    };
    let flow = match labels().find(is_flow) {
        Some((_, flow)) => Some(parse_flow(flow)?),
        None => parse_flow(name).ok().filter(|flow| matches!(flow, FlowName::Key(_)) && link.is_none()),
    };
    Ok(match (flow, link) {
        (Some(flow), link) => {
            let link = link.map_or_else(|| site.link_of(Some(&flow)), Ok)?;
            Subject::Flow(site.model.add_flow(link, flow, site.files.limits().flows)?)
        }
        (None, Some(link)) => Subject::Total(link),
        (None, None) => Subject::Named(name.into()),
    })
}

/// For each series: its flows, each with its share.
fn flows_of(all: &[Known], site: &mut Site<'_>) -> Result<Vec<Vec<(FlowId, f64)>>> {
    let total = |known: &Known| if let Subject::Total(link) = known.subject { Some(link) } else { None };
    let totals: BTreeSet<_> = all.iter().filter_map(total).collect();
    let (limit, mut loaded) = (site.files.limits().flows, site.model.links_with_flows());
    let mut flows = |Known { subject, place, .. }: &Known| -> Refusal<_> {
        Ok(match subject {
            &Subject::Flow(flow) => vec![(flow, 1.0)],
            &Subject::Total(link) => {
                let name = site.model.config.links[link.index()].interface.clone();
                if !loaded.insert(link) {
                    let fault =
                        "has other traffic besides this total, and they were added; keep only what it sends";
                    site.model.notes.add("total", || format!("{place}: {name} {fault}"));
                }
                let sum: f64 = (1..=FLOWS_IN_TOTAL).map(|rank| f64::from(rank).recip()).sum();
                let flow = |rank| {
                    let flow =
                        site.model.add_flow(link, FlowName::Text(format!("part {rank} of {name}")), limit)?;
                    Ok((flow, f64::from(rank).recip() / sum))
                };
                (1..=FLOWS_IN_TOTAL).map(flow).collect::<Refusal<_>>()?
            }
            Subject::Named(name) => {
                let link =
                    if totals.is_empty() { Some(site.link_of(None)?) } else { site.link_of(None).ok() };
                let link = link.filter(|link| !totals.contains(link));
                let (kind, fate) = match link {
                    Some(link) => (
                        "named",
                        format!("counts as a flow on {}", site.model.config.links[link.index()].interface),
                    ),
                    None => ("unnamed", "was left out".into()),
                };
                site.model.notes.add(kind, || {
                    format!("{place}: {} is neither a link nor a prefix, and {fate}; if it is a link, give --interface NAME=LINK", quoted(name))
                });
                let flow = link
                    .map(|link| site.model.add_flow(link, FlowName::Text(name.clone()), limit))
                    .transpose()?;
                flow.into_iter().map(|flow| (flow, 1.0)).collect()
            }
            Subject::Other => Vec::new(),
        })
    };
    let flows =
        all.iter().map(|known| flows(known).map_err(|fault| Error::new(&known.place, fault))).collect();
    let names: Vec<_> =
        totals.iter().map(|link| site.model.config.links[link.index()].interface.as_str()).collect();
    site.caveats.extend((!names.is_empty()).then(|| {
        format!(
            "The trace has only totals for {}. Each is assumed to be {FLOWS_IN_TOTAL} flows of many connections, with sizes \
             in the ratio 1, 1/2, 1/3 and so on, which every backup of the link may carry.",
            names.join(", ")
        )
    }));
    flows
}

fn polling_of(rows: &Spool, all: &[Known], site: &mut Site<'_>) -> Result<Polling> {
    let mut cadence = Cadence::default();
    // For each file, its latest time stamp and how many it has had. A series skips if it lacks a row at one of them.
    let mut stamps = FxHashMap::<u16, (i64, u64)>::default();
    let (mut latest, mut skips) = (vec![None; all.len()], vec![false; all.len()]);
    for row in rows.rows() {
        let row = row?;
        cadence.see(&row);
        let (time, number) = stamps.entry(row.file).or_insert((row.start, 0));
        *number += u64::from(std::mem::replace(time, row.start) != row.start);
        let before = latest[row.series()].replace((row.file, *number));
        skips[row.series()] |= before.is_some_and(|(file, before)| file == row.file && before + 1 < *number);
    }
    let mut polling = cadence.polling(site.setup.poll, |series| !(all[series].omits_zeros && skips[series]));
    cadence.bridge(
        &mut polling,
        all.iter().enumerate().filter_map(|(series, it)| Some((series, it.bridged_until?))),
    );
    if let Some(note) = polling.note() {
        site.model.notes.add("polls", || format!("{}: {note}", site.files.name()));
    }
    if let Some((series, period)) = polling.intermittent {
        site.model.notes.add("intermittent", || {
            format!(
                "{}: this flow has a row only every {}, and is idle in between; if it is polled less often, give it a file of its own",
                all[series].place,
                seconds(period.as_secs_f64())
            )
        });
    }
    Ok(polling)
}
