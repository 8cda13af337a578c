//! The frames of a capture, in the order of the file.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use crate::Result;
use crate::input::{InputFile, Notes, Progress, Timestamp};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// With microseconds and with nanoseconds. Either byte order occurs.
const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];
/// The upper bits of a pcap file's link type describe the frame check sequence.
const LINK_TYPE_BITS: u32 = 0xffff;

#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    /// Its number in the file, from 1.
    pub number: u64,
    pub time: Timestamp,
    /// The header that it starts with.
    pub link_type: DataLink,
    /// What was captured of it.
    pub data: &'a [u8],
    /// Its length before the capture truncated it.
    pub wire_length: u32,
}

/// Whether a file that starts with `head` is pcap or pcapng.
pub fn is_capture(head: &[u8]) -> bool {
    head.first_chunk().is_some_and(|&magic| {
        let is_pcap = |known: &u32| [known.to_be_bytes(), known.to_le_bytes()].contains(&magic);
        magic == PCAPNG_MAGIC || PCAP_MAGICS.iter().any(is_pcap)
    })
}

/// Gives each frame to `visit`. A file that ends within a frame, as when tcpdump is killed, is read that far.
///
/// # Errors
/// The file is not a capture or is damaged, or `visit` fails.
pub fn read_frames(
    file: &InputFile,
    progress: &Progress,
    notes: &mut Notes,
    mut visit: impl FnMut(Frame<'_>) -> Result<()>,
) -> Result<()> {
    let head = file.head(PCAPNG_MAGIC.len() as u64)?;
    if !is_capture(&head) {
        return Err(file.error("this is neither pcap nor pcapng; capture with tcpdump -w FILE"));
    }
    let mut count = 0;
    let mut numbered = |time: Duration, link_type, data: &[u8], wire_length: u32| {
        count += 1;
        let (time, wire_length) = (Timestamp::default().after(time), wire_length.max(data.len() as u32));
        visit(Frame { number: count, time, link_type, data, wire_length }).map_err(Stop::Refused)
    };
    let read = if head == PCAPNG_MAGIC { read_pcapng } else { read_pcap };
    match read(&mut file.bytes(progress)?, &mut numbered) {
        Ok(()) => Ok(()),
        Err(Stop::Refused(error)) => Err(error),
        Err(Stop::Io(error)) if error.kind() == ErrorKind::UnexpectedEof && count > 0 => {
            let name = file.name();
            notes.add("cut", || {
                format!("{name}: it is cut short or damaged after packet {count}, and was read that far")
            });
            Ok(())
        }
        Err(Stop::Io(error)) => Err(file.io_error(&error)),
        Err(Stop::Damaged(cause)) => {
            Err(file.error(format!("it is damaged after packet {count}: {cause}; copy or capture it again")))
        }
    }
}

/// Gives `visit` the first `count` frames, or those before a fault, which reading the whole file will report.
pub fn read_first_frames(file: &InputFile, count: u64, mut visit: impl FnMut(Frame<'_>)) {
    let enough = || file.error("the first frames have been read");
    let _ = read_frames(file, &Progress::default(), &mut Notes::default(), |frame| {
        visit(frame);
        if frame.number < count { Ok(()) } else { Err(enough()) }
    });
}

enum Stop {
    Io(io::Error),
    Damaged(String),
    Refused(crate::Error),
}

impl From<PcapReadError> for Stop {
    fn from(error: PcapReadError) -> Self {
        if let PcapReadError::Io(error) = error { Self::Io(error) } else { Self::Damaged(error.to_string()) }
    }
}

impl From<PcapNgReadError> for Stop {
    fn from(error: PcapNgReadError) -> Self {
        if let PcapNgReadError::Io(error) = error {
            Self::Io(error)
        } else {
            Self::Damaged(error.to_string())
        }
    }
}

type Visitor<'a> = dyn FnMut(Duration, DataLink, &[u8], u32) -> std::result::Result<(), Stop> + 'a;

fn read_pcap(bytes: &mut dyn Read, visit: &mut Visitor<'_>) -> std::result::Result<(), Stop> {
    let mut reader = PcapReader::new(bytes)?;
    let header = reader.header();
    let link_type = DataLink::from(u32::from(header.datalink) & LINK_TYPE_BITS);
    let tick = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(1),
        PcapTsResolution::NanoSecond => Duration::from_nanos(1),
    };
    // Raw, because many writers exceed the snapshot length that they declare.
    while let Some(packet) = reader.next_raw_packet().transpose()? {
        let time = Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac;
        visit(time, link_type, &packet.data, packet.orig_len)?;
    }
    Ok(())
}

fn read_pcapng(bytes: &mut dyn Read, visit: &mut Visitor<'_>) -> std::result::Result<(), Stop> {
    let mut reader = PcapNgReader::new(bytes)?;
    let mut latest = Duration::ZERO;
    while let Some((block, state)) = reader.next_block().transpose()? {
        let (interface, time, data, wire_length) = match &block {
            Block::EnhancedPacket(p) => (p.interface_id as usize, p.timestamp, &p.data, p.original_len),
            Block::Packet(p) => (p.interface_id.into(), p.timestamp, &p.data, p.original_len),
            // It has no time of its own, and its data is padded.
            Block::SimplePacket(p) => (0, latest, &p.data, p.original_len),
            _ => continue,
        };
        let interface = state.interfaces().get(interface);
        let interface =
            interface.ok_or_else(|| Stop::Damaged("a packet's interface is not described".into()))?;
        latest = time;
        visit(time, interface.linktype, &data[..data.len().min(wire_length as usize)], wire_length)?;
    }
    Ok(())
}
