//! The readers of what monitoring systems and flow exporters write. Each tells a [`Sink`] what it finds.

mod copies;
mod datagrams;
mod fields;
mod json;
mod netflow;
mod prometheus;
mod rrd;
mod sflow;
mod table;
mod unit;

use std::io::Read;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use tte_core::text::transcoded;

pub use self::datagrams::Export;
use self::datagrams::count_exports;
pub use self::unit::Unit;
use crate::Result;
use crate::capture::is_capture;
use crate::input::{InputFile, Notes, Progress, Timestamp};
use crate::recording::is_recording;

/// Enough of a file to tell its format.
const HEAD_BYTES: u64 = 4096;
/// The largest JSON or XML document that is read whole.
const MAX_DOCUMENT_BYTES: u64 = 64 << 20;

const DROPPED: &str = "records of traffic that the router dropped";
const NO_BYTES: &str = "records that count no bytes";
const MISSING_VALUES: &str = "values that are missing";

/// What a sink refuses. The reader adds the place.
pub type Refusal<T> = std::result::Result<T, String>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Recording,
    /// A capture of the traffic itself.
    Packets,
    /// A capture of NetFlow, IPFIX or sFlow, or their messages end to end.
    Datagrams,
    Table,
    /// Flow records as JSON objects.
    Objects,
    Prometheus,
    RrdJson,
    RrdXml,
}

impl Format {
    pub fn of(file: &InputFile) -> Result<Self> {
        let head = file.head(HEAD_BYTES)?;
        if head.is_empty() {
            return Err(file.error("it is empty; give flow records, a table, a capture or a recording"));
        }
        if is_recording(&head) {
            return Ok(Self::Recording);
        }
        if is_capture(&head) {
            let (exports, packets) = count_exports(file);
            return Ok(if exports > 0 && 2 * exports >= packets { Self::Datagrams } else { Self::Packets });
        }
        if Export::of(&head).is_some() {
            return Ok(Self::Datagrams);
        }
        if super::mrt::is_mrt(&head) {
            return Err(
                file.error("this is an MRT dump, which has routes and no traffic; give it with --routes")
            );
        }
        let mut text = Vec::new();
        transcoded(&head[..]).read_to_end(&mut text).map_err(|error| file.io_error(&error))?;
        let text = String::from_utf8_lossy(&text);
        let mut marks = text.chars().filter(|it| !it.is_whitespace() && *it != '\u{feff}');
        let has = |word: &str| text.contains(word);
        Ok(match (marks.next(), marks.next()) {
            (Some('<'), _) if has("<?xml") || has("<xport") => Self::RrdXml,
            (Some('{'), _) if has("\"meta\"") => Self::RrdJson,
            (Some('{' | '['), Some('"' | '{')) if has("\"metric\"") || has("\"status\"") => Self::Prometheus,
            (Some('{' | '['), Some('"' | '{' | ']')) => Self::Objects,
            _ => Self::Table,
        })
    }

    /// What the place of a row counts in such a file, unless that is lines.
    pub fn counts(self) -> Option<&'static str> {
        match self {
            Self::Table => None,
            Self::Packets | Self::Datagrams => Some("packet"),
            Self::Objects => Some("record"),
            Self::Recording | Self::Prometheus | Self::RrdJson | Self::RrdXml => Some("sample"),
        }
    }
}

/// Reads files that are neither recordings nor captures of the traffic itself.
pub fn read(files: &[(InputFile, Format)], progress: &Progress, sink: &mut dyn Sink) -> Result<()> {
    for (index, (file, format)) in (0..).zip(files) {
        sink.begin(index);
        match format {
            Format::Table => table::read(file, progress, sink)?,
            Format::Objects => json::read(file, progress, sink)?,
            Format::Prometheus => prometheus::read(file, sink)?,
            Format::RrdJson => rrd::read_json(file, sink)?,
            Format::RrdXml => rrd::read_xml(file, sink)?,
            Format::Datagrams | Format::Recording | Format::Packets => {}
        }
    }
    // One file may have the templates of another.
    let datagrams = (0..).zip(files).filter(|(_, (_, format))| *format == Format::Datagrams);
    datagrams::read(&datagrams.map(|(index, (file, _))| (index, file)).collect::<Vec<_>>(), progress, sink)
}

pub trait Sink {
    /// What follows is from the file at this place in the list.
    fn begin(&mut self, file: u16);

    /// The number by which samples refer to a series.
    fn series(&mut self, series: Series<'_>, place: u64) -> Refusal<u32>;

    fn sample(&mut self, sample: Sample) -> Refusal<()>;

    fn record(&mut self, record: &FlowRecord<'_>) -> Refusal<()>;

    /// Counts one more of something that could not be used, such as `records without bytes`.
    fn leave_out(&mut self, what: &'static str);

    fn notes(&mut self) -> &mut Notes;
}

#[derive(Debug, Clone, Copy)]
pub enum Series<'a> {
    /// As tte's own columns name it. Without a flow it is all of the link's traffic. Either may be empty.
    Columns { flow: &'a str, link: &'a str },
    /// As a monitoring system names it, perhaps with labels: `ifHCOutOctets{ifName="wan1"}`.
    Named(&'a str),
    /// A port of an sFlow agent.
    Port { agent: IpAddr, index: u32 },
}

#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub place: u64,
    pub series: u32,
    pub time: Timestamp,
    pub value: f64,
    /// The unit that is written beside the value.
    pub unit: Option<Unit>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct FlowRecord<'a> {
    pub place: u64,
    pub start: Timestamp,
    /// `None` if it is the sum for a time bin.
    pub length: Option<Duration>,
    pub bytes: f64,
    /// How many packets each counted one stands for. `None` if it is sampled, but nothing says how.
    pub sampling: Option<f64>,
    pub target: Target<'a>,
    pub bucket: Option<u8>,
    pub exporter: Option<IpAddr>,
    pub output: Output<'a>,
    pub side: Side,
}

/// Where the router measured a flow record's traffic.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Side {
    #[default]
    Ingress,
    Egress,
    /// It has one interface for both, as the records of a probe do.
    Either,
}

impl Side {
    fn of(is_egress: bool, input: u32, output: u32) -> Self {
        match is_egress {
            _ if input == output => Self::Either,
            true => Self::Egress,
            false => Self::Ingress,
        }
    }
}

/// What a flow record is forwarded by.
#[derive(Debug, Clone, Copy, Default)]
pub enum Target<'a> {
    #[default]
    Unknown,
    Destination(IpNet),
    Label(u32),
    /// As in [`Series::Columns`].
    Flow(&'a str),
}

/// The interface by which a flow record's traffic left.
#[derive(Debug, Clone, Copy, Default)]
pub enum Output<'a> {
    #[default]
    Unknown,
    /// Its SNMP index, and perhaps its name.
    Interface(u32, Option<&'a str>),
    /// As in [`Series::Columns`].
    Link(&'a str),
}

impl Output<'_> {
    /// Exporters write 0 for none.
    fn of_index(index: u32) -> Self {
        if index == 0 { Self::Unknown } else { Self::Interface(index, None) }
    }
}
