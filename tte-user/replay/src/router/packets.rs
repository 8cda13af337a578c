//! Captures as traces: packets are summed by flow and bucket over each interval.

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::flow::FlowKey;
use tte_core::units::{FlowId, LinkId};

use super::Setup;
use super::connection::{Destination, classify};
use super::files::Files;
use super::model::{FlowName, ModelRouter};
use super::readers::{Export, Refusal};
use super::routes::{Routes, usual_prefix};
use super::rules::{Matched, matched_by};
use super::spool::{Row, Spool, Spooler};
use super::trace::{self, Demand, MAX_DURATION, Step, Summary, Trace, Traffic};
use crate::capture::{Frame, is_outgoing, payload, read_frames};
use crate::format::{count, seconds};
use crate::input::{Notes, Polled, Progress, Timestamp};
use crate::{Error, Result};

/// A link that is worth protecting is never idle for so long, so the capture was paused or joined.
const GAP: Duration = Duration::from_secs(10);
const SEVERAL_LINKS: &str = "the traffic could be of several links; name one with --link";
const MAX_MATCHES: usize = 1 << 16;

pub fn open(
    files: &Files,
    model: ModelRouter,
    setup: Setup<'_>,
    progress: &Progress,
) -> Result<(Box<dyn Trace>, Summary)> {
    let routes = Routes::given(&model, setup)?;
    if routes.is_none() && model.default_link().is_none() {
        return Err(files.error(SEVERAL_LINKS));
    }
    let ((matches, latest, directions), interval) = (Default::default(), model.interval());
    let mut reader =
        Reader { files, model, routes, rows: Spooler::new(files), matches, latest, interval, directions };
    for (index, (file, _)) in (0..).zip(files.all()) {
        let mut notes = Notes::default();
        reader.latest = Timestamp::default();
        read_frames(file, progress, &mut notes, |frame| {
            reader.add(index, &frame).map_err(|fault| Error::new(&files.place(index, frame.number), fault))
        })?;
        reader.model.notes.extend(notes);
    }
    let Reader { mut model, rows, matches, directions, .. } = reader;
    if directions == [true; 2] {
        let fault =
            "it has both received and sent packets, so forwarded ones count twice; capture with -Q out";
        model.notes.add("directions", || format!("{}: {fault}", files.name()));
    }
    let rows = rows.finish();
    let Range { start, end } = check_times(&rows, files, &mut model.notes)?;
    let duration = interval.max(end.since(start));
    let summary = Summary {
        contents: format!("{}, {}", count(model.flow_count() as u64, "flow"), count(rows.count, "packet")),
        ..Summary::of_model(&model, start, duration, rows.count)
    };
    let mut matches: Vec<_> = matches.into_iter().collect();
    matches.sort_unstable_by_key(|&(_, id)| id);
    let matches = matches.into_iter().map(|(matched, _)| matched).collect();
    Ok((Box::new(Capture { model, rows, matches, start, interval, duration }), summary))
}

/// Returns the times of the first and the last packet.
fn check_times(rows: &Spool, files: &Files, notes: &mut Notes) -> Result<Range<Timestamp>> {
    let mut all = rows.rows();
    let first = all.next().ok_or_else(|| files.without_traffic(notes))??;
    let (mut last, mut longest) = (first, (Duration::ZERO, first));
    for row in all {
        let before = std::mem::replace(&mut last, row?);
        longest = std::cmp::max_by_key(longest, (last.time().since(before.time()), last), |&(gap, _)| gap);
    }
    let (place, gap) = (files.place_of(&longest.1), seconds(longest.0.as_secs_f64()));
    if last.time().since(first.time()) > MAX_DURATION {
        let remedy = "cut out the part to replay, as with editcap(1)";
        return Err(Error::new(
            &place,
            format!("it follows a gap of {gap}, and the capture is over 1000 days; {remedy}"),
        ));
    }
    if longest.0 > GAP {
        notes.add("gap", || {
            format!("{place}: it follows the longest gap, of {gap}; gaps count as no traffic")
        });
    }
    Ok(first.time()..last.time())
}

struct Reader<'a> {
    files: &'a Files,
    model: ModelRouter,
    routes: Option<Routes>,
    rows: Spooler,
    matches: FxHashMap<Matched, u32>,
    /// In the file that is being read.
    latest: Timestamp,
    /// A packet that is no later than this counts as in order.
    interval: Duration,
    /// Whether there are received packets, and sent ones.
    directions: [bool; 2],
}

impl Reader<'_> {
    fn add(&mut self, file: u16, frame: &Frame<'_>) -> Refusal<()> {
        let (files, default_link) = (self.files, self.model.default_link());
        let place = || files.place(file, frame.number);
        let mut leave_out = |kind, cause: &dyn Fn() -> String| {
            self.model.notes.add(kind, || format!("{}: {}, so it was left out", place(), cause()));
            Ok(())
        };
        let Some(payload) = payload(frame) else {
            return leave_out("link", &|| format!("tte does not read the link type {:?}", frame.link_type));
        };
        let Some((destination, bucket)) = classify(payload) else {
            return leave_out("other", &|| "it has no whole IP or MPLS header".into());
        };
        let (key, link): (FlowKey, LinkId) = match (destination, &self.routes) {
            (Destination::Label(label), _) => (FlowKey::Label(label), default_link.ok_or(SEVERAL_LINKS)?),
            (Destination::Address(address), None) => {
                (usual_prefix(address.into()).into(), default_link.ok_or(SEVERAL_LINKS)?)
            }
            (Destination::Address(address), Some(routes)) => match routes.find(address.into()) {
                Some(found) => found,
                None => return leave_out("route", &|| format!("{address} has no route over a link")),
            },
        };
        if Export::carried_by(payload).is_some() {
            let fault = "it is a flow export, but most packets are not, so it counts as traffic; to replay its records, capture only exports";
            self.model.notes.add("export", || format!("{}: {fault}", place()));
        }
        let (time, latest) = (frame.time, self.latest);
        if latest.since(time) > self.interval {
            self.model.notes.add("unsorted", || {
                format!("{}: {time} follows {latest}, so the trace was sorted by time", place())
            });
        }
        self.latest = latest.max(time);
        is_outgoing(frame).inspect(|&outgoing| self.directions[usize::from(outgoing)] = true);
        let next = self.matches.len() as u32;
        let class = *self.matches.entry(matched_by(&self.model.config.rules, payload)).or_insert(next);
        if self.matches.len() > MAX_MATCHES {
            return Err(format!(
                "the packets match over {MAX_MATCHES} different sets of rules; replay with fewer rules"
            ));
        }
        let flow = self.model.add_flow(link, FlowName::Key(key), files.limits().flows)?.0;
        let row = Row::at(time, file, frame.number)?.in_bucket(Some(bucket));
        self.rows.push(Row { flow, class, amount: frame.wire_length.into(), ..row })
    }
}

/// Bytes and packets by flow, bucket and the rules that they match.
type Sums = FxHashMap<(FlowId, Option<u8>, u32), (f64, f64)>;

struct Capture {
    model: ModelRouter,
    /// The flow of each row is a [`FlowId`], and its class a place in `matches`.
    rows: Spool,
    /// Each set of rules that a packet matches.
    matches: Vec<Matched>,
    start: Timestamp,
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
        take(Step::Router(&self.model))?;
        let mut carry = |span: Range<Duration>, sums: &mut Sums| {
            let scale = 1.0 / (span.end - span.start).as_secs_f64();
            let mut sums: Vec<_> = sums.drain().collect();
            sums.sort_unstable_by_key(|&(key, _)| key);
            let rates = sums.into_iter().map(|((flow, bucket, matched), (bytes, packets))| {
                let matched = &self.matches[matched as usize];
                let demand = Demand { flow, bucket, bps: 8.0 * bytes * scale };
                (demand, trace::Packets { matched, per_second: packets * scale })
            });
            let (demands, packets): (Vec<_>, Vec<_>) = rates.unzip();
            take(Step::Traffic(Traffic { span, demands: &demands, packets: Some(&packets), measured: None }))
        };
        let (mut span, mut sums) = (self.span_at(Duration::ZERO), Sums::default());
        let mut uncounted = 0;
        for row in self.rows.rows() {
            let row = row?;
            let at = row.time().since(self.start);
            uncounted += 1;
            if at >= span.end && span.end < self.duration {
                let next = self.span_at(at);
                progress.add(std::mem::take(&mut uncounted));
                carry(span.clone(), &mut sums)?;
                if span.end < next.start {
                    carry(span.end..next.start, &mut sums)?;
                }
                span = next;
            }
            let (bytes, packets) = sums.entry((FlowId(row.flow), row.bucket(), row.class)).or_default();
            (*bytes, *packets) = (*bytes + row.amount, *packets + 1.0);
        }
        carry(span, &mut sums)
    }
}
