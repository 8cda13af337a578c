//! tshark as a second opinion on what tte sends.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};

use crate::isis::tshark::{fields, is_grave, pcap};

/// tshark 4.0 is older than RFC 9603, and warns of each SRv6-ERO subobject that it does not know it.
const UNKNOWN_TO_TSHARK: &str = "Non defined subobject (40)";

/// The values of `field` in `frames`, all of which must be of `protocol` and without a fault.
pub fn without_fault(frames: &[Vec<u8>], protocol: &str, field: &str) -> Result<BTreeSet<String>> {
    let rows = fields(pcap(frames)?.path(), protocol, &[field, "_ws.expert.severity", "_ws.expert.message"])?;
    ensure!(rows.len() == frames.len(), "only {} of {} frames are {protocol}", rows.len(), frames.len());
    for row in &rows {
        let is_news = row[2].split(',').all(|message| message == UNKNOWN_TO_TSHARK);
        ensure!(is_news || !row[1].split(',').any(is_grave), "tshark finds a fault: {row:?}");
    }
    Ok(rows.iter().flat_map(|row| row[0].split(',')).map(String::from).collect())
}

/// The types of the PCEP messages in `payloads`. They are given a flawless connection, since what TCP does on a
/// busy machine is no fault of theirs.
pub fn pcep_types(payloads: &[Vec<u8>]) -> Result<BTreeSet<u8>> {
    let (mut frames, mut sequence) = (Vec::new(), 1);
    for payload in payloads {
        let packet = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
        packet.tcp(4189, 4189, sequence, u16::MAX).ack(1).write(frames.push_mut(Vec::new()), payload)?;
        sequence += payload.len() as u32;
    }
    without_fault(&frames, "pcep", "pcep.msg")?.iter().map(|kind| Ok(kind.parse()?)).collect()
}

/// What the TCP segments among `frames` carry.
pub fn payloads(frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let payload = |frame: &Vec<u8>| match SlicedPacket::from_ethernet(frame).ok()?.transport? {
        TransportSlice::Tcp(segment) if !segment.payload().is_empty() => Some(segment.payload().to_vec()),
        _ => None,
    };
    frames.iter().filter_map(payload).collect()
}
