//! The messages of flow exporters: in a capture, or end to end as in an IPFIX file (RFC 5655).

use std::io::Read;
use std::net::SocketAddr;

use etherparse::defrag::IpDefragPool;
use etherparse::{IpNumber, LaxIpPayloadSlice, LaxIpSlice, SlicedPacket, TcpSlice, UdpHeader};

use super::copies::Copies;
use super::netflow::{Decoder, Pass};
use super::{Refusal, Sink, sflow};
use crate::Result;
use crate::capture::{Frame, Payload, is_capture, payload, read_first_frames, read_frames};
use crate::input::{InputFile, Notes, Progress, Timestamp};

/// How many frames tell whether a capture is of exports.
const TELLING_FRAMES: u64 = 1000;
/// No message is longer.
const MAX_MESSAGE_BYTES: usize = 1 << 16;
/// Fragments are forgotten after this many others.
const MAX_FRAGMENTS: u64 = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Export {
    NetflowV5,
    NetflowV9,
    Ipfix,
    Sflow,
    /// NetFlow v1, v7 or v8, or sFlow before v5.
    Obsolete,
}

impl Export {
    /// The protocol of a message that starts with `bytes`. It is told from the header, since exporters use any port.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let has_set = |at: usize, templates: [u16; 2]| {
            Some(
                (templates.contains(&word(at)?) || word(at)? > 255)
                    && (4..=bytes.len().max(10_000)).contains(&word(at + 2)?.into()),
            )
        };
        // The nanoseconds of the time of export, as far as their upper half tells.
        let has_time = || Some(word(12)? <= (1_000_000_000_u32 >> 16) as u16);
        match (word(0)?, word(2)?) {
            (5, 1..=30) if has_time()? && bytes.len() >= 72 => Some(Self::NetflowV5),
            (1 | 7 | 8, count @ 1..=30)
                if [(16, 48), (24, 52), (28, 28)]
                    .iter()
                    .any(|(head, each)| bytes.len() == head + each * usize::from(count)) =>
            {
                Some(Self::Obsolete)
            }
            (9, 0..=2000) if has_set(20, [0, 1])? => Some(Self::NetflowV9),
            (10, 16) if bytes.len() == 16 || word(16)? == 10 => Some(Self::Ipfix),
            (10, length @ 20..)
                if (word(16)? > 255 || [2, 3].contains(&word(16)?))
                    && (4..=length - 16).contains(&word(18)?) =>
            {
                Some(Self::Ipfix)
            }
            (0, version @ (2 | 4 | 5)) if word(4)? == 0 && matches!(word(6)?, 1 | 2) && bytes.len() >= 48 => {
                Some(if version == 5 { Self::Sflow } else { Self::Obsolete })
            }
            _ => None,
        }
    }

    /// The protocol of the message that a captured packet carries, if it carries one.
    pub fn carried_by(packet: Payload<'_>) -> Option<Self> {
        let Payload::Ip(packet) = packet else { return None };
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        Self::of(transported(ip.payload().ip_number, ip.payload().payload)?.1)
    }
}

/// Among the first frames of a capture: how many are exports, and how many carry data of any kind.
pub fn count_exports(file: &InputFile) -> (u64, u64) {
    let (mut exports, mut packets) = (0, 0);
    read_first_frames(file, TELLING_FRAMES, |frame| {
        let Some(packet @ (Payload::Ip(bytes) | Payload::Mpls(bytes))) = payload(&frame) else { return };
        let is_export = Export::carried_by(packet).is_some();
        // ICMP tells of a collector that is not listening, and empty segments acknowledge exports over TCP.
        let has_data = LaxIpSlice::from_slice(bytes).is_ok_and(|(ip, _)| {
            let LaxIpPayloadSlice { ip_number, payload, fragmented, incomplete, .. } = *ip.payload();
            let is_empty =
                !incomplete && transported(ip_number, payload).is_some_and(|(_, data)| data.is_empty());
            !fragmented && !is_empty && ![IpNumber::ICMP, IpNumber::IPV6_ICMP].contains(&ip_number)
        });
        exports += u64::from(is_export);
        packets += u64::from(is_export || has_data);
    });
    (exports, packets)
}

/// The ports and the data of a UDP datagram or a TCP segment.
fn transported(protocol: IpNumber, bytes: &[u8]) -> Option<([u16; 2], &[u8])> {
    match protocol {
        IpNumber::UDP => UdpHeader::from_slice(bytes)
            .ok()
            .map(|(header, data)| ([header.source_port, header.destination_port], data)),
        IpNumber::TCP => TcpSlice::from_slice(bytes)
            .ok()
            .map(|tcp| ([tcp.source_port(), tcp.destination_port()], &bytes[tcp.header_len()..])),
        _ => None,
    }
}

/// Bytes that start with a message, and may hold further ones.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub bytes: &'a [u8],
    /// Its number in the file.
    pub place: u64,
    /// Where it came from and when, if it was captured.
    pub captured: Option<(SocketAddr, Timestamp)>,
}

/// Takes one message, and returns its length unless the rest of the bytes cannot be read.
type Visitor<'a> = dyn FnMut(Export, Message<'_>, &mut dyn Sink) -> Refusal<Option<usize>> + 'a;

/// Templates and sampling rates may come after the records that need them, so the files are read for those first.
pub fn read(files: &[(u16, &InputFile)], progress: &Progress, sink: &mut dyn Sink) -> Result<()> {
    let (mut netflow, mut sflow) = (Decoder::default(), sflow::Decoder::default());
    let mut pass = |pass: Pass, progress: &Progress| {
        for &(index, file) in files {
            sink.begin(index);
            each_message(file, progress, pass == Pass::Records, sink, &mut |export, message, sink| {
                match export {
                    Export::Sflow => sflow.read(message, pass, sink),
                    Export::Obsolete => {
                        pass.leave_out(sink, "messages of NetFlow v1, v7 or v8, or of sFlow before v5");
                        Ok(None)
                    }
                    _ => netflow.read(export, message, pass, sink),
                }
            })?;
        }
        Ok::<_, crate::Error>((
            netflow.take_has_late_templates(),
            sflow.has_only_counters() && !netflow.has_records(),
        ))
    };
    if let (true, _) = pass(Pass::Definitions, &Progress::default())? {
        pass(Pass::Definitions, &Progress::default())?;
    }
    if let (_, true) = pass(Pass::Records, progress)? {
        pass(Pass::Counters, &Progress::default())?;
    }
    Ok(())
}

fn each_message(
    file: &InputFile,
    progress: &Progress,
    reports: bool,
    sink: &mut dyn Sink,
    visit: &mut Visitor<'_>,
) -> Result<()> {
    let mut notes = Notes::default();
    if is_capture(&file.head(size_of::<u32>() as u64)?) {
        let mut fragments = Fragments { pool: IpDefragPool::new(), seen: 0, is_waiting: false };
        let mut copies = Copies::default();
        read_frames(file, progress, &mut notes, |frame| {
            let mut is_export = false;
            fragments.with_data(&frame, |[source, collector], mut bytes| {
                if reports && Export::of(bytes).is_some() && copies.is_copy(source.ip(), collector, bytes) {
                    (is_export, bytes) = (true, &[]);
                    sink.leave_out("messages that are copies for a second collector");
                }
                while let Some(export) = Export::of(bytes) {
                    is_export = true;
                    let message =
                        Message { bytes, place: frame.number, captured: Some((source, frame.time)) };
                    let length = visit(export, message, sink);
                    let length =
                        length.map_err(|fault| file.error(format!("packet {}: {fault}", frame.number)))?;
                    bytes = length.map_or(&[], |length| &bytes[length..]);
                }
                Ok(())
            })?;
            if reports && !is_export && !fragments.is_waiting {
                sink.leave_out("packets that are no flow exports");
            }
            Ok(())
        })?;
        copies.repeater.inspect(|exporter| {
            let fault = "is there twice, and both count; remove duplicates, as with editcap -d";
            notes.add("repeats", || format!("{}: a message of {exporter} {fault}", file.name()));
        });
        copies.doubt.inspect(|exporter| {
            let fault =
                "sends different messages to several collectors, and all were added; capture those to one";
            notes.add("collectors", || format!("{}: {exporter} {fault}", file.name()));
        });
    } else {
        each_stored_message(file, progress, &mut notes, sink, visit)?;
    }
    if reports {
        sink.notes().extend(notes);
    }
    Ok(())
}

fn each_stored_message(
    file: &InputFile,
    progress: &Progress,
    notes: &mut Notes,
    sink: &mut dyn Sink,
    visit: &mut Visitor<'_>,
) -> Result<()> {
    let (mut reader, mut buffer, mut start) = (file.bytes(progress)?, Vec::new(), 0);
    for place in 1.. {
        if buffer.len() - start < MAX_MESSAGE_BYTES {
            buffer.drain(..std::mem::take(&mut start));
            let more = reader.by_ref().take(4 * MAX_MESSAGE_BYTES as u64).read_to_end(&mut buffer);
            more.map_err(|error| file.io_error(&error))?;
        }
        let bytes = &buffer[start..buffer.len().min(start + MAX_MESSAGE_BYTES)];
        let length = Export::of(bytes)
            .map_or(Ok(None), |export| visit(export, Message { bytes, place, captured: None }, sink));
        match length.map_err(|fault| file.error(format!("packet {place}: {fault}")))? {
            Some(length) => start += length,
            None if bytes.iter().all(|&byte| byte == 0) => break,
            None => {
                let name = file.name();
                notes.add("cut", || {
                    format!("{name}: it is cut short or damaged at packet {place}, and was read that far")
                });
                break;
            }
        }
    }
    Ok(())
}

/// Puts fragmented datagrams together.
struct Fragments {
    /// Its clock counts fragments.
    pool: IpDefragPool<u64>,
    seen: u64,
    /// Whether the last frame was a fragment that completed nothing.
    is_waiting: bool,
}

impl Fragments {
    /// Gives `visit` the two ends and the data of the datagram that `frame` is or completes.
    fn with_data(
        &mut self,
        frame: &Frame<'_>,
        visit: impl FnOnce([SocketAddr; 2], &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.is_waiting = false;
        let Some(Payload::Ip(packet)) = payload(frame) else { return Ok(()) };
        let Ok((ip, _)) = LaxIpSlice::from_slice(packet) else { return Ok(()) };
        let whole = ip.payload().fragmented.then(|| self.add(packet));
        self.is_waiting = whole == Some(None);
        let data = whole.as_ref().map_or(ip.payload().payload, |whole| whole.as_deref().unwrap_or_default());
        let Some(([from, to], data)) = transported(ip.payload().ip_number, data) else { return Ok(()) };
        visit([(ip.source_addr(), from).into(), (ip.destination_addr(), to).into()], data)
    }

    fn add(&mut self, fragment: &[u8]) -> Option<Vec<u8>> {
        self.seen += 1;
        if self.seen.is_multiple_of(MAX_FRAGMENTS) {
            self.pool.retain(|&last| last + MAX_FRAGMENTS > self.seen);
        }
        let whole = self.pool.process_sliced_packet(&SlicedPacket::from_ip(fragment).ok()?, self.seen, ());
        Some(whole.ok()??.payload)
    }
}
