//! NetFlow v5, NetFlow v9 (RFC 3954) and IPFIX (RFC 7011).

mod clock;
mod counts;
mod options;
mod template;

use std::collections::hash_map::Entry;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use netflow_parser::static_versions::v5::V5;
use netflow_parser::variable_versions::{ipfix, v9};
use nom_derive::Parse;
use rustc_hash::FxHashMap;

use self::clock::{Boot, Clock};
use self::counts::{Count, Counts};
use self::options::Options;
use self::template::{Element, Record, Template};
use super::datagrams::{Export, Message};
use super::{DROPPED, FlowRecord, NO_BYTES, Output, Refusal, Side, Sink, Target};
use crate::router::connection::bucket_of;

/// The most that is remembered of exporters, counted in templates, their fields, samplers and names.
const MAX_DEFINITIONS: usize = 1 << 20;
/// The upper two bits of a v5 header's sampling interval say how packets are chosen.
const V5_INTERVAL_BITS: u16 = 0x3fff;
const FIRST_DATA_SET: u16 = 256;
const SET_HEADER_BYTES: usize = 4;
const CUT_SHORT: &str = "messages that are cut short or malformed, from there on; capture whole packets";

/// What a reading of the files is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// The first template, sampling rate and name of each kind, which also serve the records before them.
    Definitions,
    Records,
    /// The counters of sFlow.
    Counters,
}

impl Pass {
    /// Each thing is counted in one pass only.
    pub fn leave_out(self, sink: &mut dyn Sink, what: &'static str) {
        if self == Self::Records {
            sink.leave_out(what);
        }
    }

    fn define<K, V>(self, entry: Entry<'_, K, V>, value: V) {
        match self {
            Self::Definitions => _ = entry.or_insert(value),
            _ => _ = entry.insert_entry(value),
        }
    }
}

/// The part of an exporter within which identifiers are unique (RFC 7011 section 8).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Domain {
    exporter: Option<IpAddr>,
    id: u32,
    is_ipfix: bool,
}

#[derive(Default)]
pub struct Decoder {
    /// By source port too. The latest from any port serves an exporter that changes its port.
    templates: FxHashMap<(Domain, Option<u16>, u16), Arc<Template>>,
    template_fields: usize,
    options: Options,
    boots: FxHashMap<Domain, Boot>,
    counts: Counts,
    /// The sequence number that each sender's next message should have.
    sequences: FxHashMap<(Domain, Option<u16>), u32>,
    /// The data records of this message, unless it has some that cannot be counted.
    records: Option<u32>,
    has_late_templates: bool,
    has_records: bool,
}

/// Where a set of records is from.
#[derive(Clone, Copy)]
struct Origin {
    domain: Domain,
    port: Option<u16>,
    place: u64,
    clock: Clock,
}

impl Decoder {
    /// Whether a set has come before its template since this was last asked.
    pub fn take_has_late_templates(&mut self) -> bool {
        std::mem::take(&mut self.has_late_templates)
    }

    pub fn has_records(&self) -> bool {
        self.has_records
    }

    /// Returns the length of the message.
    pub fn read(
        &mut self,
        export: Export,
        message: Message<'_>,
        pass: Pass,
        sink: &mut dyn Sink,
    ) -> Refusal<Option<usize>> {
        let sender = message.captured.map(|(sender, _)| sender);
        let origin = |id, seconds: u32, uptime| Origin {
            domain: Domain {
                exporter: sender.as_ref().map(SocketAddr::ip),
                id,
                is_ipfix: export == Export::Ipfix,
            },
            port: sender.as_ref().map(SocketAddr::port),
            place: message.place,
            clock: Clock { exported: i64::from(seconds) * 1000, uptime },
        };
        // The crate's headers begin after the version.
        let bytes = &message.bytes[2..];
        let (origin, sets, length, sequence) = match export {
            Export::NetflowV9 => {
                let Ok((sets, header)) = v9::Header::parse(bytes) else { return Ok(None) };
                (
                    origin(header.source_id, header.unix_secs, Some(header.sys_up_time)),
                    sets,
                    None,
                    header.sequence_number,
                )
            }
            Export::Ipfix => {
                let Ok((sets, header)) = ipfix::Header::parse(bytes) else { return Ok(None) };
                let (length, before) = (usize::from(header.length), message.bytes.len() - sets.len());
                let sets = &message.bytes[before..length.clamp(before, message.bytes.len())];
                (
                    origin(header.observation_domain_id, header.export_time, None),
                    sets,
                    Some(length),
                    header.sequence_number,
                )
            }
            _ => {
                let Ok((rest, packet)) = V5::parse_direct(bytes) else {
                    pass.leave_out(sink, CUT_SHORT);
                    return Ok(None);
                };
                if pass == Pass::Records {
                    let engine = u16::from_be_bytes([packet.header.engine_type, packet.header.engine_id]);
                    let origin = origin(engine.into(), packet.header.unix_secs, None);
                    self.read_v5(&packet, origin, sink)?;
                    self.check_sequence(
                        origin,
                        packet.header.flow_sequence,
                        Some(packet.header.count.into()),
                        sink,
                    );
                }
                return Ok(Some(message.bytes.len() - rest.len()));
            }
        };
        self.records = Some(0);
        let rest = self.read_sets(sets, origin, pass, sink)?;
        if pass == Pass::Records {
            self.check_sequence(
                origin,
                sequence,
                if origin.domain.is_ipfix { self.records } else { Some(1) },
                sink,
            );
        }
        // NetFlow v9 has no length, so it ends where padding or the next message begins.
        let is_whole = rest.iter().all(|&byte| byte == 0) || (length.is_none() && Export::of(rest).is_some());
        if !is_whole || length.is_some_and(|length| length > message.bytes.len()) {
            pass.leave_out(sink, CUT_SHORT);
        }
        Ok(length
            .or(is_whole.then(|| message.bytes.len() - rest.len()))
            .filter(|&it| it <= message.bytes.len()))
    }

    /// NetFlow v9 numbers its messages, and the others their records. `length` is how many numbers a message takes.
    fn check_sequence(&mut self, origin: Origin, sequence: u32, length: Option<u32>, sink: &mut dyn Sink) {
        /// A larger step is a restart, or a message that is late.
        const LONGEST_GAP: u32 = 1 << 24;
        let key = (origin.domain, origin.port);
        let expected = self.sequences.remove(&key).filter(|_| origin.port.is_some());
        if let Some(gap @ 1..LONGEST_GAP) = expected.map(|expected| sequence.wrapping_sub(expected)) {
            sink.notes().add("lost", || {
                format!("the sequence numbers skip {gap} before packet {}, so exports were lost and the traffic is too low", origin.place)
            });
        }
        let next = length
            .filter(|_| self.sequences.len() < MAX_DEFINITIONS)
            .map(|length| sequence.wrapping_add(length));
        self.sequences.extend(next.map(|next| (key, next)));
    }

    fn read_v5(&mut self, packet: &V5, origin: Origin, sink: &mut dyn Sink) -> Refusal<()> {
        let exported = origin.clock.exported + i64::from(packet.header.unix_nsecs / 1_000_000);
        self.has_records = true;
        packet.flowsets.iter().try_for_each(|flow| {
            let clock = Clock { exported, uptime: None };
            let (start, length) = clock.between_uptimes(packet.header.sys_up_time, flow.first, flow.last);
            sink.record(&FlowRecord {
                place: origin.place,
                start,
                length: Some(length),
                bytes: flow.d_octets.into(),
                sampling: Some((packet.header.sampling_interval & V5_INTERVAL_BITS).max(1).into()),
                target: Target::Destination(IpAddr::from(flow.dst_addr).into()),
                bucket: Some(bucket_of((flow.src_addr, flow.dst_addr, flow.src_port, flow.dst_port))),
                exporter: origin.domain.exporter,
                output: Output::of_index(flow.output.into()),
                side: Side::Ingress,
            })
        })
    }

    /// Returns what follows the last whole set.
    fn read_sets<'a>(
        &mut self,
        mut bytes: &'a [u8],
        origin: Origin,
        pass: Pass,
        sink: &mut dyn Sink,
    ) -> Refusal<&'a [u8]> {
        while let Ok((_, v9::FlowSetHeader { flowset_id: id, length })) = v9::FlowSetHeader::parse(bytes)
            && let Some(body) = bytes.get(SET_HEADER_BYTES..length.into())
        {
            match id {
                0..=3 => self.read_templates(id, body, origin, pass),
                FIRST_DATA_SET.. => self.read_data(id, body, origin, pass, sink)?,
                _ if origin.domain.is_ipfix => {}
                _ => break,
            }
            if self.template_fields + self.options.len() + self.boots.len() > MAX_DEFINITIONS {
                return Err(format!(
                    "the exporters define more than {MAX_DEFINITIONS} fields, samplers and names; capture fewer exporters"
                ));
            }
            bytes = &bytes[length.into()..];
        }
        Ok(bytes)
    }

    /// A withdrawal changes nothing, since no records follow it until the template is defined anew.
    fn read_templates(&mut self, set: u16, mut bytes: &[u8], origin: Origin, pass: Pass) {
        while let Some((id, template, rest)) = Template::parse(set, bytes) {
            let template = Arc::new(template);
            for port in [origin.port, None].into_iter().filter(|_| template.len() > 0) {
                let key = (origin.domain, port, id);
                let size =
                    |templates: &FxHashMap<_, Arc<Template>>| templates.get(&key).map_or(0, |it| it.len());
                self.template_fields -= size(&self.templates);
                pass.define(self.templates.entry(key), Arc::clone(&template));
                self.template_fields += size(&self.templates);
            }
            bytes = rest;
        }
    }

    fn read_data(
        &mut self,
        id: u16,
        mut bytes: &[u8],
        origin: Origin,
        pass: Pass,
        sink: &mut dyn Sink,
    ) -> Refusal<()> {
        let known = |port| self.templates.get(&(origin.domain, port, id));
        let Some(template) = known(origin.port).or_else(|| known(None)) else {
            (self.has_late_templates, self.records) = (true, None);
            pass.leave_out(sink, "sets of records whose template never comes; capture for longer");
            return Ok(());
        };
        if !template.is_options && pass != Pass::Records {
            return Ok(());
        }
        let boot = self.boots.entry(origin.domain).or_default();
        while let Some(record) = template.record(&mut bytes) {
            self.records = self.records.map(|records| records + 1);
            if template.is_options {
                self.options.learn(origin.domain, &record, pass);
                let stated =
                    record.nonzero(Element::BootMillis).map(|millis| (millis & ((1 << 42) - 1)) as i64);
                boot.stated =
                    if pass == Pass::Definitions { boot.stated.or(stated) } else { stated.or(boot.stated) };
            } else {
                self.has_records = true;
                match self.counts.of(origin.domain, &record, origin.clock.span_of(&record, boot)) {
                    None => sink.leave_out("records of the end of a flow, whose updates have counted it"),
                    Some(Count { bytes: [0, 0], .. }) => sink.leave_out(NO_BYTES),
                    Some(_) if is_dropped(&record) => sink.leave_out(DROPPED),
                    Some(count) => read_flow(&record, &count, id, origin, &self.options, sink)?,
                }
            }
        }
        Ok(())
    }
}

/// By the class of its forwarding status (RFC 7270 section 4.12).
fn is_dropped(record: &Record<'_>) -> bool {
    matches!(record.number(Element::ForwardingStatus), Some(128..192))
}

/// A record may count both directions of a connection.
fn read_flow(
    record: &Record<'_>,
    &Count { start, length, bytes: [forward, reverse] }: &Count,
    template: u16,
    origin: Origin,
    options: &Options,
    sink: &mut dyn Sink,
) -> Refusal<()> {
    /// A label is followed by its traffic class and the bottom of the stack.
    const LABEL_SHIFT: u32 = 4;
    let index = |element| record.number(element).unwrap_or_default() as u32;
    let is_egress = record.number(Element::Direction) == Some(1);
    let metered = index(if is_egress { Element::Output } else { Element::Input });
    let sampling = options.sampling(origin.domain, template, record, metered);
    let connection = [Element::Source, Element::Destination, Element::SourcePort, Element::DestinationPort];
    let bucket = record.address(Element::Source).map(|_| bucket_of(connection.map(|it| record.bytes(it))));
    let label = Some(index(Element::TopLabel) >> LABEL_SHIFT)
        .filter(|&it| it > 0 && record.bytes(Element::TopLabel).len() == 3);
    let directions = [
        (forward, label, Element::Destination, Element::Output),
        (reverse, None, Element::Source, Element::Input),
    ];
    for (bytes, label, destination, output) in directions.into_iter().filter(|&(bytes, ..)| bytes > 0) {
        let address = record.address(destination).map(|address| Target::Destination(address.into()));
        sink.record(&FlowRecord {
            place: origin.place,
            start,
            length: Some(length),
            bytes: bytes as f64,
            sampling,
            target: label.map(Target::Label).or(address).unwrap_or_default(),
            bucket,
            exporter: origin.domain.exporter,
            output: match index(output) {
                0 => Output::Unknown,
                index => Output::Interface(index, options.name(origin.domain.exporter, index)),
            },
            side: Side::of(
                is_egress == (output == Element::Output),
                index(Element::Input),
                index(Element::Output),
            ),
        })?;
    }
    Ok(())
}
