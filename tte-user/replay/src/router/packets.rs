//! Captures as traces: packets are summed by flow and bucket over each interval.

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::config::{Config, ConfiguredRule};
use tte_core::flow::FlowKey;
use tte_core::units::{FlowId, LinkId};

use super::Setup;
use super::capacities::Capacities;
use super::connection::{Destination, classify};
use super::model::{FlowName, ModelRouter};
use super::routes::Routes;
use super::rows::{Record, Records, SortedRows};
use super::rules::matched_by;
use super::trace::{self, Demand, MAX_DURATION, Step, Summary, Trace, Traffic};
use crate::capture::{is_outgoing, payload, read_frames};
use crate::format::{count, seconds};
use crate::input::{InputFile, Notes, Progress};
use crate::{Error, Result};

/// A link that is worth protecting is never idle for so long, so the capture was paused or joined.
const GAP: Duration = Duration::from_secs(10);
const SEVERAL_LINKS: &str = "the traffic could be of several links; name one with --link";

pub fn open(
    file: &InputFile,
    config: &Config,
    setup: Setup<'_>,
    progress: &Progress,
) -> Result<(Box<dyn Trace>, Summary)> {
    let model = ModelRouter::with_paths(config, setup)?;
    let routes = match (&model.dump, setup.routes) {
        (Some(dump), _) => Routes::of_dump(dump),
        (_, Some(routes)) => Routes::read(routes, &model)?,
        _ => Routes::Usual(model.default_link().ok_or_else(|| file.error(SEVERAL_LINKS))?),
    };
    let (label_link, rules) = (model.default_link(), config.rules.clone());
    let packets = Packets { file: file.clone(), routes, label_link, rules };
    let interval = model.interval();
    let rows = SortedRows::scan(file, packets, model, interval, progress)?;
    let SortedRows { model, count: packets, start, last, .. } = &rows;
    let duration = interval.max(*last);
    let mut notes = model.notes.clone();
    let (length, packet) = rows.longest_step;
    let (place, gap) = (rows.records.place(packet), seconds(length.as_secs_f64()));
    if duration > MAX_DURATION {
        let remedy = "cut out the part to replay, as with editcap(1)";
        return Err(Error::new(
            &place,
            format!("it follows a gap of {gap}, and the capture is over 1000 days; {remedy}"),
        ));
    }
    if length > GAP {
        notes.add("gap", || {
            format!("{place}: it follows the longest gap, of {gap}; gaps count as no traffic")
        });
    }
    let summary = Summary {
        contents: format!("{}, {}", count(model.flow_count() as u64, "flow"), count(*packets, "packet")),
        start: Some(*start),
        duration,
        settings: model.settings(),
        seed: model.seed(),
        is_repeatable: false,
        interfaces: model.interfaces(),
        capacities: Capacities::default(),
        notes,
    };
    Ok((Box::new(Capture { rows, interval, duration }), summary))
}

struct Packets {
    file: InputFile,
    routes: Routes,
    label_link: Option<LinkId>,
    rules: Vec<ConfiguredRule>,
}

impl Records for Packets {
    fn read(
        &self,
        progress: &Progress,
        notes: &mut Notes,
        visit: &mut dyn FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        let (mut left_out, mut directions) = (Notes::default(), [false; 2]);
        read_frames(&self.file, progress, notes, |frame| {
            let mut leave_out = |kind, cause: &dyn Fn() -> String| {
                left_out
                    .add(kind, || format!("{}: {}, so it was left out", self.place(frame.number), cause()));
                Ok(())
            };
            let Some(payload) = payload(&frame) else {
                return leave_out("link", &|| {
                    format!("tte does not read the link type {:?}", frame.link_type)
                });
            };
            let Some((destination, bucket)) = classify(payload) else {
                return leave_out("other", &|| "it has no whole IP or MPLS header".into());
            };
            let (key, link) = match destination {
                Destination::Label(label) => {
                    let link = self
                        .label_link
                        .ok_or_else(|| Error::new(&self.place(frame.number), SEVERAL_LINKS))?;
                    (FlowKey::Label(label), link)
                }
                Destination::Address(address) => match self.routes.find(address.into()) {
                    Some(found) => found,
                    None => return leave_out("route", &|| format!("{address} has no route over a link")),
                },
            };
            is_outgoing(&frame).inspect(|&outgoing| directions[usize::from(outgoing)] = true);
            let (flow, amount) = (FlowName::Key(key), frame.wire_length.into());
            let (bucket, matched) = (Some(bucket), matched_by(&self.rules, payload));
            visit(Record { place: frame.number, time: frame.time, link, flow, bucket, matched, amount })
        })?;
        notes.extend(left_out);
        if directions == [true; 2] {
            notes.add("directions", || {
                format!(
                    "{}: it has both received and sent packets, so forwarded ones count twice; capture with -Q out",
                    self.file.name()
                )
            });
        }
        Ok(())
    }

    fn place(&self, number: u64) -> String {
        format!("{}: packet {number}", self.file.name())
    }
}

/// Bytes and packets by flow, bucket and the rules that they match.
type Sums = FxHashMap<(FlowId, Option<u8>, u16), (f64, f64)>;

struct Capture {
    rows: SortedRows<Packets>,
    interval: Duration,
    duration: Duration,
}

impl Capture {
    /// The interval that holds an instant. A remainder under half an interval joins the last one, since a few
    /// packets in no time would be an enormous rate.
    fn span_at(&self, at: Duration) -> Range<Duration> {
        let [at, interval, duration] = [at, self.interval, self.duration].map(|time| time.as_nanos());
        let last = (duration + interval / 2) / interval - 1;
        let index = last.min(at / interval);
        let time = |nanos: u128| Duration::from_nanos(nanos as u64);
        time(index * interval)..time(if index == last { duration } else { (index + 1) * interval })
    }
}

impl Trace for Capture {
    fn play(&self, progress: &Progress, take: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()> {
        take(Step::Router(&self.rows.model))?;
        let mut carry = |span: Range<Duration>, sums: &mut Sums| {
            let scale = 1.0 / (span.end - span.start).as_secs_f64();
            let mut sums: Vec<_> = sums.drain().collect();
            sums.sort_unstable_by_key(|&(key, _)| key);
            let rates = sums.into_iter().map(|((flow, bucket, matched), (bytes, packets))| {
                let matched = &self.rows.matches[usize::from(matched)];
                let demand = Demand { flow, bucket, bps: 8.0 * bytes * scale };
                (demand, trace::Packets { matched, per_second: packets * scale })
            });
            let (demands, packets): (Vec<_>, Vec<_>) = rates.unzip();
            take(Step::Traffic(Traffic { span, demands: &demands, packets: Some(&packets), measured: None }))
        };
        let (mut span, mut sums) = (self.span_at(Duration::ZERO), Sums::default());
        self.rows.each(progress, |row| {
            if row.at() >= span.end && span.end < self.duration {
                let next = self.span_at(row.at());
                carry(span.clone(), &mut sums)?;
                if span.end < next.start {
                    carry(span.end..next.start, &mut sums)?;
                }
                span = next;
            }
            let (bytes, packets) = sums.entry((row.flow, row.bucket, row.matched)).or_default();
            (*bytes, *packets) = (*bytes + row.amount, *packets + 1.0);
            Ok(())
        })?;
        carry(span, &mut sums)
    }
}
