//! sFlow v5: sampled packets, or where there are none, the counters of ports.

use std::net::IpAddr;
use std::time::Duration;

use sflow_parser::SampleData;
use sflow_parser::models::record_flows::HeaderProtocol;
use sflow_parser::models::{Address, CounterData, CounterRecord, FlowData, FlowRecord as Description};
use sflow_parser::parsers::Parser;

use super::datagrams::Message;
use super::netflow::Pass;
use super::{DROPPED, FlowRecord, Output, Refusal, Sample, Series, Side, Sink, Target, Unit};
use crate::capture::{DataLink, Frame, Payload, payload};
use crate::input::Timestamp;
use crate::router::connection::{Destination, bucket_of, classify};

/// The format of an output interface that gives the reason for a drop.
const DISCARDED: u32 = 1;
/// The index that stands for the device itself.
const INTERNAL: u32 = 0x3fff_ffff;

#[derive(Default)]
pub struct Decoder {
    has_packets: bool,
    has_counters: bool,
}

/// What both forms of a flow sample say.
struct Sampled<'a> {
    rate: u32,
    /// The port that took the sample.
    source: u32,
    input: u32,
    /// The format and the value of the output interface. Format 0 is one port.
    output: (u32, u32),
    descriptions: &'a [Description],
}

impl Decoder {
    pub fn has_only_counters(&self) -> bool {
        self.has_counters && !self.has_packets
    }

    /// Returns the length of the datagram.
    pub fn read(&mut self, message: Message<'_>, pass: Pass, sink: &mut dyn Sink) -> Refusal<Option<usize>> {
        if pass == Pass::Definitions {
            return Ok(None);
        }
        let mut rest = message.bytes;
        let Ok(datagram) = Parser::new(&mut rest).parse_datagram() else {
            pass.leave_out(sink, "sFlow datagrams that are cut short or malformed");
            return Ok(None);
        };
        let agent: IpAddr = match datagram.agent_address {
            Address::IPv4(address) => address.into(),
            Address::IPv6(address) => address.into(),
            Address::Unknown => return Ok(None),
        };
        // A datagram has no time but the agent's uptime.
        let uptime = Timestamp::default().after(Duration::from_millis(datagram.uptime.into()));
        let start = message.captured.map_or(uptime, |(_, time)| time);
        let base = FlowRecord { place: message.place, start, exporter: Some(agent), ..FlowRecord::default() };
        for sample in &datagram.samples {
            let sampled = match &sample.sample_data {
                SampleData::FlowSample(it) => Sampled {
                    rate: it.sampling_rate,
                    source: it.source_id.index(),
                    input: it.input.value(),
                    output: (it.output.format().into(), it.output.value()),
                    descriptions: &it.flow_records,
                },
                SampleData::FlowSampleExpanded(it) => Sampled {
                    rate: it.sampling_rate,
                    source: it.source_id.source_id_index,
                    input: it.input.value,
                    output: (it.output.format, it.output.value),
                    descriptions: &it.flow_records,
                },
                SampleData::CountersSample(it) => {
                    self.read_counters(&it.counters, &base, agent, pass, sink)?;
                    continue;
                }
                SampleData::CountersSampleExpanded(it) => {
                    self.read_counters(&it.counters, &base, agent, pass, sink)?;
                    continue;
                }
                _ => continue,
            };
            match sampled.record(base) {
                _ if sampled.output.0 == DISCARDED => pass.leave_out(sink, DROPPED),
                Some(record) => {
                    self.has_packets = true;
                    sink.record(&record)?;
                }
                None => pass.leave_out(sink, "sFlow samples that describe no packet"),
            }
        }
        Ok(Some(message.bytes.len() - rest.len()))
    }

    fn read_counters(
        &mut self,
        counters: &[CounterRecord],
        &FlowRecord { place, start: time, .. }: &FlowRecord<'_>,
        agent: IpAddr,
        pass: Pass,
        sink: &mut dyn Sink,
    ) -> Refusal<()> {
        for record in counters {
            let CounterData::GenericInterface(port) = &record.counter_data else { continue };
            self.has_counters = true;
            if pass == Pass::Counters {
                let series = sink.series(Series::Port { agent, index: port.if_index }, place)?;
                sink.sample(Sample {
                    place,
                    series,
                    time,
                    value: port.if_out_octets as f64,
                    unit: Some(Unit::Counter),
                })?;
            }
        }
        Ok(())
    }
}

impl Sampled<'_> {
    fn record<'a>(&self, base: FlowRecord<'a>) -> Option<FlowRecord<'a>> {
        let described = self.descriptions.iter().filter_map(|it| describe(&it.flow_data));
        let (bytes, connection) = described.min_by_key(|(_, connection)| connection.is_none())?;
        let output = if let (0, port @ ..INTERNAL) = self.output { port } else { 0 };
        Some(FlowRecord {
            length: Some(Duration::ZERO),
            bytes: bytes.into(),
            sampling: Some(self.rate.max(1).into()),
            target: match connection {
                Some((Destination::Address(address), _)) => Target::Destination(address.into()),
                Some((Destination::Label(label), _)) => Target::Label(label),
                None => Target::Unknown,
            },
            bucket: connection.map(|(_, bucket)| bucket),
            output: Output::of_index(output),
            side: Side::of(self.source == output, self.input, output),
            ..base
        })
    }
}

/// The length of a packet, and its destination and bucket if those show.
fn describe(data: &FlowData) -> Option<(u32, Option<(Destination, u8)>)> {
    let connection = |source: IpAddr, destination: IpAddr, ports: [u32; 2]| {
        Some((Destination::Address(destination), bucket_of((source, destination, ports))))
    };
    Some(match data {
        FlowData::SampledHeader(it) => {
            let framed = |link_type| {
                payload(&Frame {
                    number: 0,
                    time: Timestamp::default(),
                    link_type,
                    data: &it.header,
                    wire_length: 0,
                })
            };
            let packet = match it.protocol {
                HeaderProtocol::EthernetIso88023 => framed(DataLink::ETHERNET),
                HeaderProtocol::Ppp | HeaderProtocol::Pos => framed(DataLink::PPP),
                HeaderProtocol::Ipv4 | HeaderProtocol::Ipv6 => Some(Payload::Ip(&it.header)),
                HeaderProtocol::Mpls => Some(Payload::Mpls(&it.header)),
                _ => None,
            };
            (it.frame_length, packet.and_then(classify))
        }
        FlowData::SampledIpv4(it) => {
            (it.length, connection(it.src_ip.into(), it.dst_ip.into(), [it.src_port, it.dst_port]))
        }
        FlowData::SampledIpv6(it) => {
            (it.length, connection(it.src_ip.into(), it.dst_ip.into(), [it.src_port, it.dst_port]))
        }
        FlowData::SampledEthernet(it) => (it.length, None),
        _ => return None,
    })
}
