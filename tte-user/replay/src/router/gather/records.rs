//! Flow records: which of them are the traffic of which link.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::flow::{FlowKey, MAX_LABEL};
use tte_core::units::LinkId;

use super::{Part, Site, parse_flow};
use crate::format::{bytes, count};
use crate::router::files::Files;
use crate::router::model::FlowName;
use crate::router::rates::RatesBuilder;
use crate::router::readers::{FlowRecord, Output, Refusal, Side, Target};
use crate::router::routes::usual_prefix;
use crate::router::spool::{Row, Spooler};
use crate::router::trace::MAX_DURATION;
use crate::{Error, Result};

const MAX_STREAMS: usize = 1 << 16;
/// How many interfaces or exporters a warning lists.
const LISTED: usize = 5;
/// The length of a row that is the sum for a time bin.
const BIN: i64 = -1;

/// The records that an exporter makes at one side of the router, of the traffic that leaves by one interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Stream {
    exporter: Option<IpAddr>,
    output: Option<u32>,
    /// If a column names it.
    link: Option<LinkId>,
    side: Side,
}

struct Tally {
    stream: Stream,
    /// The link that its interface is.
    link: Option<LinkId>,
    records: u64,
    bytes: f64,
}

/// A flow, and the link that the routes give it.
type Destination = (FlowName, Option<LinkId>);

pub struct Records {
    /// The class of each row is a place in `streams`, and its flow a value of `destinations`.
    rows: Spooler,
    streams: Vec<Tally>,
    stream_ids: FxHashMap<Stream, u32>,
    destinations: FxHashMap<Destination, u32>,
    /// The starts of time bins.
    bins: BTreeSet<i64>,
    is_sampled: bool,
}

impl Records {
    pub fn new(files: &Files) -> Self {
        let (streams, stream_ids, destinations, bins) = Default::default();
        Self { rows: Spooler::new(files), streams, stream_ids, destinations, bins, is_sampled: false }
    }

    pub fn add(&mut self, site: &mut Site<'_>, record: &FlowRecord<'_>) -> Refusal<()> {
        if site.setup.exporter.zip(record.exporter).is_some_and(|(wanted, exporter)| wanted != exporter) {
            site.leave_out("records, since they are from other exporters", 1);
            return Ok(());
        }
        if record.length.is_some_and(|length| length > MAX_DURATION) {
            site.leave_out("records, since they last over 1000 days", 1);
            return Ok(());
        }
        let sampling = site.setup.sampling.map(|rate| rate.get().into()).or(record.sampling);
        if sampling.is_none() {
            site.model.notes.add("sampling", || {
                let place = site.files.place(site.file, record.place);
                format!("{place}: a record names a sampler whose rate never comes, and counts as it stands; give --sampling N")
            });
        }
        let row = Row {
            length: record.length.map_or(BIN, |length| length.as_nanos() as i64),
            amount: record.bytes * sampling.unwrap_or(1.0),
            flow: self.destination(site, record.target)?,
            class: self.stream(site, record)?,
            ..Row::at(record.start, site.file, record.place)?.in_bucket(record.bucket)
        };
        self.is_sampled |= sampling > Some(1.0);
        self.bins.extend((row.length == BIN).then_some(row.start));
        let tally = &mut self.streams[row.class as usize];
        (tally.records, tally.bytes) = (tally.records + 1, tally.bytes + row.amount);
        self.rows.push(row)
    }

    fn destination(&mut self, site: &Site<'_>, target: Target<'_>) -> Refusal<u32> {
        let destination = match target {
            Target::Destination(prefix) => {
                match site.routes.as_ref().and_then(|routes| routes.find(prefix)) {
                    Some((key, link)) => (FlowName::Key(key), Some(link)),
                    None => (FlowName::Key(usual_prefix(prefix).into()), None),
                }
            }
            Target::Label(label) => {
                (FlowName::Key(FlowKey::Label(label.min(MAX_LABEL))), site.model.default_link())
            }
            Target::Unknown => (FlowName::Text("no destination".into()), site.model.default_link()),
            Target::Flow(text) => {
                let flow = parse_flow(text)?;
                let link = site.link_of(Some(&flow)).ok();
                (flow, link)
            }
        };
        let (next, limit) = (self.destinations.len() as u32, site.files.limits().flows);
        let id = *self.destinations.entry(destination).or_insert(next);
        let too_many =
            || format!("there are more than {limit} flows; gather them into shorter prefixes with --routes");
        if self.destinations.len() > limit { Err(too_many()) } else { Ok(id) }
    }

    fn stream(&mut self, site: &Site<'_>, record: &FlowRecord<'_>) -> Refusal<u32> {
        let (output, name, link) = match record.output {
            Output::Unknown => (None, None, None),
            Output::Interface(index, name) => (Some(index), name, None),
            Output::Link(name) => (None, None, site.link_in_column(name)?),
        };
        let stream = Stream { exporter: record.exporter, output, link, side: record.side };
        if let Some(&id) = self.stream_ids.get(&stream) {
            return Ok(id);
        }
        if self.streams.len() == MAX_STREAMS {
            return Err(format!(
                "there are more than {MAX_STREAMS} interfaces; choose one router with --exporter"
            ));
        }
        let qualified = record.exporter.zip(output).map(|(exporter, index)| format!("{exporter}:{index}"));
        let names = [qualified, output.map(|index| index.to_string()), name.map(String::from)];
        let link = link.or_else(|| names.iter().flatten().find_map(|name| site.link_called(name)));
        self.stream_ids.insert(stream, self.streams.len() as u32);
        self.streams.push(Tally { stream, link, records: 0, bytes: 0.0 });
        Ok(self.streams.len() as u32 - 1)
    }

    pub fn finish(self, site: &mut Site<'_>, builder: &mut RatesBuilder) -> Result<Option<Part>> {
        let (files, is_used) = (site.files, choose_streams(&self.streams, site));
        let steps = self.bins.iter().zip(self.bins.iter().skip(1)).map(|(start, next)| next - start);
        let bin = site.setup.poll.map(|poll| poll.as_nanos().min(i64::MAX as u128) as i64).or(steps.min());
        let mut destinations: Vec<_> = self.destinations.into_iter().collect();
        destinations.sort_unstable_by_key(|&(_, id)| id);
        let mut flows = FxHashMap::default();
        let (mut used, mut all_bytes, mut byte_seconds) = (0, 0.0, 0.0);
        for row in self.rows.finish().rows() {
            let row = row?;
            let fault = |fault: String| Error::new(&files.place_of(&row), fault);
            let ((name, routed), _) = &destinations[row.flow as usize];
            let link = match self.streams[row.class as usize].link.or(*routed) {
                _ if !is_used[row.class as usize] => continue,
                Some(link) => link,
                None if site.routes.is_some() => {
                    site.leave_out("records, since they have no route over a link", 1);
                    continue;
                }
                None => site
                    .link_of(None)
                    .map_err(|several| fault(several + &outputs(&self.streams, "; the ")))?,
            };
            let flow = match flows.get(&(link, row.flow)) {
                Some(&flow) => flow,
                None => {
                    let flow =
                        site.model.add_flow(link, name.clone(), files.limits().flows).map_err(fault)?;
                    *flows.entry((link, row.flow)).or_insert(flow)
                }
            };
            let unknown =
                || fault("every record is at one time, so their length is unknown; give --poll".into());
            let length = if row.length == BIN { bin.ok_or_else(unknown)? } else { row.length };
            let length = length.min(2 * MAX_DURATION.as_nanos() as i64);
            builder.add_bytes(Row { flow: flow.0, length, ..row }).map_err(fault)?;
            (used, all_bytes) = (used + 1, all_bytes + row.amount);
            byte_seconds += row.amount * length as f64 / 1e9;
        }
        site.caveats.extend(self.is_sampled.then(|| {
            "The records are of sampled packets, so short peaks at low rates may be noise of the sampling.".into()
        }));
        let resolution = Duration::from_secs_f64((byte_seconds / all_bytes).max(1.0));
        Ok((used > 0).then(|| Part { contents: count(used, "flow record"), resolution }))
    }
}

/// For each stream, whether it is traffic of the router's links that no other stream counts.
fn choose_streams(streams: &[Tally], site: &mut Site<'_>) -> Vec<bool> {
    let mut with_output = streams.iter().filter(|it| it.stream.output.is_some());
    let knows_links = with_output.any(|it| it.link.is_some() || !site.aliases.is_empty());
    let all: BTreeMap<_, _> = streams.iter().map(|it| (it.stream, it.bytes)).collect();
    let mut is_used = |&Tally { stream, link, records, bytes }: &Tally| {
        let on = |side| all.get(&Stream { side, ..stream }).filter(|_| stream.output.is_some());
        let cause = match link {
            None if knows_links => "records, since they leave by no link",
            _ if stream.side == Side::Ingress && on(Side::Egress).is_some_and(|&egress| egress >= bytes) => {
                "ingress records, since egress records count the same traffic"
            }
            _ if stream.side == Side::Egress && on(Side::Ingress).is_some_and(|&ingress| ingress > bytes) => {
                "egress records, since ingress records count the same traffic"
            }
            _ => return true,
        };
        site.leave_out(cause, records);
        false
    };
    let is_used: Vec<_> = streams.iter().map(&mut is_used).collect();
    let name = site.files.name();
    let indices: BTreeSet<_> = all.keys().map(|it| it.output).collect();
    if !is_used.contains(&true) && !streams.is_empty() {
        site.model.notes.add("outputs", || outputs(streams, "the "));
    } else if !knows_links && site.routes.is_none() && indices.len() > 1 {
        site.model.notes.add("outputs", || {
            let outputs = outputs(streams, ", although their ");
            format!("{name}: all records count as the traffic of one link{outputs}; say which are links with --interface INDEX=LINK")
        });
    }
    let used = streams.iter().zip(&is_used).filter(|(_, is_used)| **is_used);
    let exporters = largest(used.filter_map(|(it, _)| Some((it.stream.exporter?, it.bytes))));
    if exporters.len() > 1 {
        site.model.notes.add("exporters", || {
            let exporters = exporters.join(", ");
            format!("{name}: the records of several exporters were added: {exporters}; choose one router with --exporter")
        });
    }
    is_used
}

/// Names the busiest output interfaces after `lead`, if the records have any.
fn outputs(streams: &[Tally], lead: &str) -> String {
    let outputs = largest(streams.iter().filter_map(|it| Some((it.stream.output?, it.bytes))));
    if outputs.is_empty() {
        String::new()
    } else {
        format!("{lead}busiest output interfaces are {}", outputs.join(", "))
    }
}

/// The keys with the most bytes, such as `7 (1.500 GB)`.
fn largest<K: Ord + ToString>(parts: impl Iterator<Item = (K, f64)>) -> Vec<String> {
    let mut sums = BTreeMap::<K, f64>::new();
    parts.for_each(|(key, bytes)| *sums.entry(key).or_default() += bytes);
    let mut sums: Vec<_> = sums.into_iter().collect();
    sums.sort_by(|a, b| b.1.total_cmp(&a.1));
    sums.iter().take(LISTED).map(|(key, sum)| format!("{} ({})", key.to_string(), bytes(*sum))).collect()
}
