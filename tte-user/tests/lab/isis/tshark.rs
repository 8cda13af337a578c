//! tshark as a second opinion on the codec.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use tempfile::NamedTempFile;
use tte_lab::Outcome;
use tte_proto::isis::frame;

/// The least severity of an expert item that is a fault.
const WARNING: u32 = 0x0060_0000;

/// Whether an expert item of this severity is a fault.
pub fn is_grave(severity: &str) -> bool {
    severity.parse().is_ok_and(|severity: u32| severity >= WARNING)
}

/// Ethernet frames as a pcap file.
pub fn pcap(frames: &[Vec<u8>]) -> Result<NamedTempFile> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut bytes = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, 1]);
    for frame in frames {
        bytes.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]).iter().chain(frame));
    }
    let file = NamedTempFile::new()?;
    fs::write(&file, bytes)?;
    Ok(file)
}

/// For each IS-IS frame that passes `filter`, the values of each field, joined by commas.
pub fn fields(file: &Path, filter: &str, fields: &[&str]) -> Result<Vec<Vec<String>>> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-nr").arg(file).args(["-Y", filter, "-T", "fields"]);
    tshark.args(fields.iter().flat_map(|field| ["-e", field]));
    let text = Outcome::of(tshark)?.success()?;
    Ok(text.lines().map(|line| line.split('\t').map(String::from).collect()).collect())
}

/// The types of the PDUs among `frames`, in none of which tshark may find a fault.
pub fn types_without_fault(frames: &[Vec<u8>]) -> Result<BTreeSet<String>> {
    let wanted = ["isis.type", "isis.lsp.checksum.status", "_ws.expert.severity", "_ws.expert.message"];
    let rows = fields(pcap(frames)?.path(), "isis", &wanted)?;
    ensure!(rows.len() == frames.iter().filter_map(|frame| frame::ethernet_pdu(frame)).count());
    for row in &rows {
        ensure!(row[1] != "0" && !row[2].split(',').any(is_grave), "tshark finds a fault: {row:?}");
    }
    Ok(rows.into_iter().map(|mut row| row.swap_remove(0)).collect())
}
