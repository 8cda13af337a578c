//! Flow records as text, under the names that tte, nfdump and pmacct give their fields in CSV and in JSON.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use strum::{EnumCount, VariantArray};
use tte_core::text::quoted;

use super::{FlowRecord, Output, Refusal, Side, Sink, Target};
use crate::input::{Timestamp, parse_amount, parse_duration, parse_rate};
use crate::router::connection::bucket_of;
use crate::{Error, Result};

/// The headings of times that are the start of a bin or a poll, rather than that of a flow.
const BIN_TIMES: [&str; 5] = ["time", "timestamp", "stamp_inserted", "date", "datetime"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, EnumCount, VariantArray)]
pub enum Field {
    Time,
    End,
    Duration,
    Amount,
    /// A record that has a rate too counts by these.
    Bytes,
    /// Some exporters count only the bytes that leave.
    OutputBytes,
    Sampling,
    Flow,
    Link,
    Destination,
    DestinationNetwork,
    DestinationMask,
    Source,
    SourcePort,
    DestinationPort,
    Label,
    Exporter,
    Input,
    Output,
    Direction,
}

impl Field {
    /// In lower case, the preferred one first.
    pub const fn headings(self) -> &'static [&'static str] {
        match self {
            Self::Time => &[
                "time",
                "timestamp",
                "ts",
                "start",
                "first",
                "firstseen",
                "t_first",
                "timestamp_start",
                "stamp_inserted",
                "date",
                "datetime",
            ],
            Self::End => &["end", "te", "last", "lastseen", "t_last", "timestamp_end"],
            Self::Duration => &["duration", "td"],
            Self::Amount => &["bps", "bytes", "ibyt", "in_bytes", "inbytes", "octets", "value"],
            Self::Bytes => &["bytes", "ibyt", "in_bytes", "inbytes", "octets"],
            Self::OutputBytes => &["obyt", "out_bytes", "outbytes"],
            Self::Sampling => &["sampling_rate"],
            Self::Flow => &["flow", "prefix"],
            Self::Link => &["link"],
            Self::Destination => {
                &["da", "dstaddr", "dst4_addr", "dst6_addr", "dst_ip", "ip_dst", "dst_net", "net_dst", "dst"]
            }
            Self::DestinationNetwork => &["dst_net", "net_dst"],
            Self::DestinationMask => &["dst_mask", "mask_dst"],
            Self::Source => &["sa", "srcaddr", "src4_addr", "src6_addr", "src_ip", "ip_src", "src"],
            Self::SourcePort => &["sp", "srcport", "src_port", "port_src"],
            Self::DestinationPort => &["dp", "dstport", "dst_port", "port_dst"],
            Self::Label => &["mpls1", "mpls_1", "mplslabel1", "mpls_label_top"],
            Self::Exporter => &["ra", "routerip", "ip4_router", "ip6_router", "peer_src_ip", "peer_ip_src"],
            Self::Input => &["in", "input", "input_snmp", "in_iface", "iface_in"],
            Self::Output => &["out", "output", "output_snmp", "out_iface", "iface_out"],
            Self::Direction => &["dir", "direction", "sampling_direction"],
        }
    }
}

/// One row or object.
pub trait Fields {
    /// The heading that the field has, unless there is no such field.
    fn heading(&self, field: Field) -> Option<&'static str>;

    /// Empty if there is no such field.
    fn text(&self, field: Field) -> &str;

    /// A number or a time that must be there.
    fn number<T>(&mut self, field: Field, parse: fn(&str) -> Refusal<T>) -> Result<T>;

    /// Its line, or its number in the file.
    fn place(&self) -> u64;

    fn error(&self, message: String) -> Error;

    fn optional<T>(&mut self, field: Field, parse: fn(&str) -> Refusal<T>) -> Result<Option<T>> {
        (!self.text(field).is_empty()).then(|| self.number(field, parse)).transpose()
    }
}

pub fn read_record(fields: &mut impl Fields, sink: &mut dyn Sink) -> Result<()> {
    // nfdump and pmacct date everything, so for them 1970 is a time that the exporter did not give.
    if is_zero_date(fields.text(Field::Time)) && fields.heading(Field::Flow).is_none() {
        sink.leave_out("records that have no time");
        return Ok(());
    }
    let start: Timestamp = fields.number(Field::Time, str::parse)?;
    let length = length(fields, start)?;
    if is_zero_date(fields.text(Field::End)) && length == Some(Duration::ZERO) {
        let fault = "the record has no end, so all of its bytes fall in one second; export sums for time bins instead";
        sink.notes().add("no end", || fields.error(fault.into()));
    }
    let mut bytes = match (fields.heading(Field::Amount), length) {
        _ if fields.heading(Field::Bytes).is_some() => fields.number(Field::Bytes, parse_amount)?,
        (Some("bps"), Some(length)) => fields.number(Field::Amount, parse_rate)? * length.as_secs_f64() / 8.0,
        _ => return Err(fields.error("a flow record needs bytes, or bps and a duration; add those".into())),
    };
    let other = fields.optional(Field::OutputBytes, parse_amount)?.unwrap_or_default();
    if bytes == 0.0 {
        bytes = other;
    } else if other > 0.0 {
        sink.leave_out("counts of output bytes, which may be the same traffic or its answers");
    }
    let sampling = fields.optional(Field::Sampling, parse_amount)?.unwrap_or_default().max(1.0);
    let mut index =
        |field| fields.optional(field, parse_amount).map(|index| index.unwrap_or_default() as u32);
    let (input, output) = (index(Field::Input)?, index(Field::Output)?);
    let fields = &*fields;
    let source = fields.text(Field::Source);
    let connection =
        [Field::Destination, Field::SourcePort, Field::DestinationPort].map(|it| fields.text(it));
    let is_egress =
        ["1", "1.0", "e", "egress"].iter().any(|it| it.eq_ignore_ascii_case(fields.text(Field::Direction)));
    let record = FlowRecord {
        place: fields.place(),
        start,
        length,
        bytes,
        sampling: Some(sampling),
        target: target(fields).map_err(|fault| fields.error(fault))?,
        bucket: (!source.is_empty()).then(|| bucket_of((source, connection))),
        exporter: fields.text(Field::Exporter).parse().ok().filter(|it: &IpAddr| !it.is_unspecified()),
        output: match fields.text(Field::Link) {
            "" => Output::of_index(output),
            link => Output::Link(link),
        },
        side: Side::of(is_egress, input, output),
    };
    sink.record(&record).map_err(|fault| fields.error(fault))
}

/// Whether it is a time of zero, in any time zone.
fn is_zero_date(text: &str) -> bool {
    ["0000-", "1969-12-31", "1970-01-01"].iter().any(|zero| text.starts_with(zero))
}

fn length(fields: &mut impl Fields, start: Timestamp) -> Result<Option<Duration>> {
    if is_zero_date(fields.text(Field::End)) && start.date().is_some() {
        return Ok(Some(Duration::ZERO));
    }
    match fields.optional(Field::End, str::parse::<Timestamp>)? {
        Some(end) if end >= start => return Ok(Some(end.since(start))),
        Some(Timestamp(0)) => return Ok(Some(Duration::ZERO)),
        Some(end) => {
            return Err(
                fields.error(format!("it ends at {end}, before its start at {start}; check the times"))
            );
        }
        None => {}
    }
    let is_instant = fields.heading(Field::Time).is_some_and(|heading| !BIN_TIMES.contains(&heading));
    Ok(fields.optional(Field::Duration, parse_duration)?.or(is_instant.then_some(Duration::ZERO)))
}

fn target(fields: &impl Fields) -> Refusal<Target<'_>> {
    // nfdump writes the label, the traffic class and the bottom of the stack.
    let label = fields.text(Field::Label).split('-').next().and_then(|label| label.parse().ok());
    let [address, network] = [Field::Destination, Field::DestinationNetwork].map(|it| fields.text(it));
    let is_network = !network.is_empty() && [network, "", "0.0.0.0", "::"].contains(&address);
    let text = if is_network { network } else { address };
    Ok(match (fields.text(Field::Flow), label) {
        ("", Some(label @ 1..)) => Target::Label(label),
        ("", _) if text.is_empty() => Target::Unknown,
        ("", _) => {
            let prefix = text.parse::<IpAddr>().map(IpNet::from).or_else(|_| text.parse());
            let prefix = prefix.map_err(|_| format!("{} is not an address or a prefix", quoted(text)))?;
            let length = fields.text(Field::DestinationMask).parse().ok().filter(|_| is_network);
            let network = length.and_then(|length| IpNet::new(prefix.addr(), length).ok());
            Target::Destination(network.unwrap_or(prefix).trunc())
        }
        (flow, _) => Target::Flow(flow),
    })
}
