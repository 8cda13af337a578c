//! The frames that carry PDUs.

use super::packet::DISCRIMINATOR;
use crate::wire::{Reader, Truncated};

/// Where point-to-point PDUs are sent on Ethernet (RFC 5309 section 4.1).
pub const ALL_SYSTEMS: [u8; 6] = [0x09, 0x00, 0x2b, 0x00, 0x00, 0x05];
/// Every group address that PDUs are sent to: the above, and those of each level.
pub const GROUPS: [[u8; 6]; 3] =
    [ALL_SYSTEMS, [0x01, 0x80, 0xc2, 0, 0, 0x14], [0x01, 0x80, 0xc2, 0, 0, 0x15]];
/// The LLC header of OSI traffic.
pub const LLC: [u8; 3] = [0xfe, 0xfe, 0x03];

/// The link types of pcap.
const ETHERNET: u32 = 1;
const CISCO_HDLC: u32 = 104;
const LINUX_SLL: u32 = 113;
const JUNIPER_ETHERNET: u32 = 178;
const LINUX_SLL2: u32 = 276;

const LINUX_SLL_BYTES: usize = 16;
const LINUX_SLL2_BYTES: usize = 20;
const CISCO_HDLC_OSI: u16 = 0xfefe;
const JUNIPER_HAS_EXTENSIONS: u8 = 0x80;

const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
/// Anything greater is an EtherType rather than a length.
const MAX_LENGTH: u16 = 1500;
/// Stands for a length in frames too long to state one.
const JUMBO_LLC: u16 = 0x8870;

/// The PDU in a captured frame, if it holds one. `link_type` is the number that pcap gives its kind of link.
pub fn captured_pdu(link_type: u32, frame: &[u8]) -> Option<&[u8]> {
    let payload = link_payload(link_type, Reader::new(frame)).ok().flatten()?;
    payload.starts_with(&[DISCRIMINATOR]).then_some(payload)
}

pub fn ethernet_pdu(frame: &[u8]) -> Option<&[u8]> {
    captured_pdu(ETHERNET, frame)
}

pub fn ethernet(source: [u8; 6], pdu: &[u8]) -> Vec<u8> {
    let length = u16::try_from(LLC.len() + pdu.len()).ok().filter(|&length| length <= MAX_LENGTH);
    [&ALL_SYSTEMS[..], &source, &length.unwrap_or(JUMBO_LLC).to_be_bytes(), &LLC, pdu].concat()
}

fn link_payload(link_type: u32, mut frame: Reader<'_>) -> Result<Option<&[u8]>, Truncated> {
    let is_llc = match link_type {
        ETHERNET => skip_ethernet(&mut frame)?,
        LINUX_SLL => frame.bytes(LINUX_SLL_BYTES).is_ok(),
        LINUX_SLL2 => frame.bytes(LINUX_SLL2_BYTES).is_ok(),
        JUNIPER_ETHERNET => {
            let [_magic @ .., flags]: [u8; 4] = frame.array()?;
            let extensions = if flags & JUNIPER_HAS_EXTENSIONS == 0 { 0 } else { frame.u16()? };
            frame.bytes(extensions.into())?;
            skip_ethernet(&mut frame)?
        }
        CISCO_HDLC => {
            let (_address_and_control, protocol, _padding) = (frame.u16()?, frame.u16()?, frame.u8()?);
            return Ok((protocol == CISCO_HDLC_OSI).then(|| frame.rest()));
        }
        _ => false,
    };
    Ok(frame.rest().strip_prefix(&LLC).filter(|_| is_llc))
}

/// Whether LLC follows.
fn skip_ethernet(frame: &mut Reader<'_>) -> Result<bool, Truncated> {
    let _addresses: [u8; 12] = frame.array()?;
    loop {
        match frame.u16()? {
            tag if VLAN_TAGS.contains(&tag) => _ = frame.u16()?,
            kind => return Ok(kind <= MAX_LENGTH || kind == JUMBO_LLC),
        }
    }
}
