//! Link-layer headers, as <https://www.tcpdump.org/linktypes.html> defines them.

use etherparse::EtherType;
use pcap_file::DataLink;

use super::Frame;

const MPLS: [EtherType; 2] = [EtherType(0x8847), EtherType(0x8848)];
const VLAN: [EtherType; 3] =
    [EtherType::VLAN_TAGGED_FRAME, EtherType::PROVIDER_BRIDGING, EtherType::VLAN_DOUBLE_TAGGED_FRAME];
/// All-stations address and unnumbered information (RFC 1662 section 3.1).
const PPP_FRAMING: &[u8] = &[0xff, 0x03];
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;
const PPP_MPLS: u16 = 0x0281;

/// What follows a frame's link-layer header and VLAN tags.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Payload<'a> {
    Ip(&'a [u8]),
    /// A label stack, and what it carries.
    Mpls(&'a [u8]),
    /// Another protocol, or a header that the capture has cut short.
    Other,
}

/// What a frame carries, or `None` if its link type is unknown.
pub fn payload<'a>(frame: &Frame<'a>) -> Option<Payload<'a>> {
    let data = frame.data;
    let typed = |type_at: usize, header: usize| by_ether_type(word(data, type_at)?, data.get(header..)?);
    let payload = match frame.link_type {
        DataLink::ETHERNET => typed(12, 14),
        DataLink::LINUX_SLL => typed(14, 16),
        DataLink::LINUX_SLL2 => typed(0, 20),
        DataLink::C_HDLC => typed(2, 4),
        DataLink::PPP | DataLink::PPP_HDLC => ppp(data.strip_prefix(PPP_FRAMING).unwrap_or(data)),
        DataLink::NULL | DataLink::LOOP => data.get(4..).map(Payload::Ip),
        // Some systems write their own number for raw IP.
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 | DataLink::Unknown(12 | 14) => {
            Some(Payload::Ip(data))
        }
        _ => return None,
    };
    Some(payload.unwrap_or(Payload::Other))
}

/// Whether the capturing machine sent the frame, where its link type tells.
pub fn is_outgoing(frame: &Frame<'_>) -> Option<bool> {
    const PACKET_OUTGOING: u8 = 4;
    let packet_type = match frame.link_type {
        DataLink::LINUX_SLL => frame.data.get(1),
        DataLink::LINUX_SLL2 => frame.data.get(10),
        _ => None,
    };
    packet_type.map(|&kind| kind == PACKET_OUTGOING)
}

fn word(data: &[u8], at: usize) -> Option<u16> {
    data.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

fn by_ether_type(mut ether_type: u16, mut data: &[u8]) -> Option<Payload<'_>> {
    while VLAN.contains(&EtherType(ether_type)) {
        (ether_type, data) = (word(data, 2)?, data.get(4..)?);
    }
    Some(match EtherType(ether_type) {
        EtherType::IPV4 | EtherType::IPV6 => Payload::Ip(data),
        known if MPLS.contains(&known) => Payload::Mpls(data),
        _ => Payload::Other,
    })
}

fn ppp(data: &[u8]) -> Option<Payload<'_>> {
    let rest = data.get(2..)?;
    Some(match word(data, 0)? {
        PPP_IPV4 | PPP_IPV6 => Payload::Ip(rest),
        PPP_MPLS => Payload::Mpls(rest),
        _ => Payload::Other,
    })
}
