//! Puts what the readers find on the router's links.

mod counters;
mod records;
mod series;
mod steps;

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use tte_core::flow::FlowKey;
use tte_core::text::quoted;
use tte_core::units::LinkId;

use self::records::Records;
use self::series::Samples;
use super::Setup;
use super::files::Files;
use super::model::{FlowName, ModelRouter};
use super::rates::RatesBuilder;
use super::readers::{self, FlowRecord, Refusal, Sample, Series, Sink};
use super::routes::Routes;
use super::trace::{Summary, Trace};
use crate::format::{count, seconds};
use crate::input::{Notes, Progress};
use crate::{Error, Result};

const MAX_NAME_BYTES: usize = 256;

/// Which link an interface or a series of the trace is: `7=wan1`, or `Te0/0/1 out=wan1`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Alias {
    name: String,
    link: String,
}

impl FromStr for Alias {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let (name, link) =
            text.rsplit_once('=').ok_or("write the trace's index or name, and a link: 7=wan1")?;
        Ok(Self { name: name.trim().into(), link: link.trim().into() })
    }
}

pub fn open(
    files: &Files,
    model: ModelRouter,
    setup: Setup<'_>,
    progress: &Progress,
) -> Result<(Box<dyn Trace>, Summary)> {
    let mut aliases = BTreeMap::new();
    for Alias { name, link } in setup.aliases {
        let link = model.link(link).map_err(|fault| Error::new("--interface", fault))?;
        if aliases.insert(name.to_lowercase(), link).is_some_and(|other| other != link) {
            return Err(Error::new("--interface", format!("{} is given two links; keep one", quoted(name))));
        }
    }
    let routes = Routes::given(&model, setup)?;
    let mut gatherer = Gatherer {
        site: Site {
            files,
            setup,
            model,
            routes,
            aliases,
            file: 0,
            left_out: BTreeMap::new(),
            caveats: Vec::new(),
        },
        samples: Samples::new(files),
        records: Records::new(files),
    };
    readers::read(files.all(), progress, &mut gatherer)?;
    let Gatherer { mut site, samples, records } = gatherer;
    let mut builder = RatesBuilder::new(files);
    let parts = [records.finish(&mut site, &mut builder)?, samples.finish(&mut site, &mut builder)?];
    let Site { mut model, left_out, caveats, .. } = site;
    if parts[0].is_none() && setup.sampling.is_some() {
        model.notes.add("--sampling", || "--sampling is not used, since the trace has no flow records");
    }
    for (what, number) in left_out {
        model.notes.add(what, || format!("{}: left out {number} of its {what}", files.name()));
    }
    let mut rates = builder.finish(model);
    if rates.spool.count == 0 {
        return Err(files.without_traffic(&rates.model.notes));
    }
    if let Some(doubt) = rates.start().doubt(Duration::ZERO).filter(|_| parts[1].is_none()) {
        rates.model.notes.add("days", || format!("{}: {doubt}", files.name()));
    }
    let flows = count(rates.model.flow_count() as u64, "flow");
    let contents: Vec<_> =
        [flows].into_iter().chain(parts.iter().flatten().map(|part| part.contents.clone())).collect();
    let summary = Summary {
        contents: contents.join(", "),
        resolution: parts.iter().flatten().map(|part| part.resolution).max().unwrap_or_default(),
        caveats,
        ..Summary::of_model(&rates.model, rates.start(), rates.duration(), rates.spool.count)
    };
    if summary.duration > super::trace::MAX_DURATION {
        let length = seconds(summary.duration.as_secs_f64());
        let fault =
            format!("it lasts {length} from {}, which is over 1000 days; check the times", rates.start());
        return Err(files.error(fault));
    }
    Ok((Box::new(rates), summary))
}

/// What the series or the records of a trace come to.
struct Part {
    /// Such as `7200 rows`.
    contents: String,
    /// The time over which its rates are means.
    resolution: Duration,
}

/// The router, and what the operator has said of the trace.
struct Site<'a> {
    files: &'a Files,
    setup: Setup<'a>,
    model: ModelRouter,
    routes: Option<Routes>,
    /// By name in lower case.
    aliases: BTreeMap<String, LinkId>,
    /// The one that is being read.
    file: u16,
    left_out: BTreeMap<&'static str, u64>,
    caveats: Vec<String>,
}

impl Site<'_> {
    /// The link that the trace calls `name`, if it is one.
    fn link_called(&self, name: &str) -> Option<LinkId> {
        self.aliases.get(&name.to_lowercase()).copied().or_else(|| self.model.link(name).ok())
    }

    /// The link in a column `link`, unless that is empty.
    fn link_in_column(&self, name: &str) -> Refusal<Option<LinkId>> {
        let link = || self.link_called(name).map_or_else(|| self.model.link(name), Ok);
        (!name.is_empty()).then(link).transpose().map_err(|fault| format!("link: {fault}"))
    }

    /// The link of a flow that the trace gives none for.
    fn link_of(&self, flow: Option<&FlowName>) -> Refusal<LinkId> {
        let routed = match (&self.routes, flow) {
            (Some(routes), Some(&FlowName::Key(FlowKey::Prefix(prefix)))) => {
                routes.find(prefix).map(|(_, link)| link)
            }
            _ => None,
        };
        let several =
            "the traffic could be of several links; add a column link, or give --link or --interface";
        routed.or(self.model.default_link()).ok_or_else(|| several.into())
    }

    fn leave_out(&mut self, what: &'static str, number: u64) {
        *self.left_out.entry(what).or_default() += number;
    }
}

/// Any text may name a flow, unless it is plainly meant as a prefix, an address or a label. A bare number is a
/// name, since exporters number their flows and most backups take no labels.
fn parse_flow(text: &str) -> Refusal<FlowName> {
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
            Err(format!("flow: {error}"))
        }
        Err(_) if text.len() > MAX_NAME_BYTES => {
            Err(format!("flow: {} is longer than {MAX_NAME_BYTES} bytes", quoted(text)))
        }
        Err(_) => Ok(FlowName::Text(text.into())),
    }
}

struct Gatherer<'a> {
    site: Site<'a>,
    samples: Samples,
    records: Records,
}

impl Sink for Gatherer<'_> {
    fn begin(&mut self, file: u16) {
        self.site.file = file;
    }

    fn series(&mut self, series: Series<'_>, place: u64) -> Refusal<u32> {
        self.samples.declare(&mut self.site, series, place)
    }

    fn sample(&mut self, sample: Sample) -> Refusal<()> {
        self.samples.add(&mut self.site, sample)
    }

    fn record(&mut self, record: &FlowRecord<'_>) -> Refusal<()> {
        self.records.add(&mut self.site, record)
    }

    fn leave_out(&mut self, what: &'static str) {
        self.site.leave_out(what, 1);
    }

    fn notes(&mut self) -> &mut Notes {
        &mut self.site.model.notes
    }
}
