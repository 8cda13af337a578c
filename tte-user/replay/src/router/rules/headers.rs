//! What a rule can see of a captured packet.

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};
use tte_core::rules::{Ip, Packet, Transport, fragment};

use crate::capture::Payload;

const IPV6_HEADER_LEN: u32 = 40;

/// `None` unless it is IP. A header that the capture has cut short counts as absent.
pub fn read(payload: Payload<'_>) -> Option<Packet> {
    let Payload::Ip(bytes) = payload else { return None };
    let (slice, _) = LaxIpSlice::from_slice(bytes).ok()?;
    let (length, dscp, fragment, flow_label, icmp) = match &slice {
        LaxIpSlice::Ipv4(ip) => {
            let header = ip.header();
            let dont = if header.dont_fragment() { fragment::DONT } else { 0 };
            let bits = dont | fragment_bits(header.fragments_offset().value(), header.more_fragments());
            (header.total_len().into(), header.dcp().value(), bits, 0, IpNumber::ICMP)
        }
        LaxIpSlice::Ipv6(ip) => {
            let header = ip.header();
            let bits = ip.extensions().clone().into_iter().find_map(|extension| match extension {
                Ipv6ExtensionSlice::Fragment(it) => {
                    Some(fragment_bits(it.fragment_offset().value(), it.more_fragments()))
                }
                _ => None,
            });
            let (length, label) = (IPV6_HEADER_LEN + u32::from(header.payload_length()), header.flow_label());
            (length, header.traffic_class() >> 2, bits.unwrap_or(0), label.value(), IpNumber::IPV6_ICMP)
        }
    };
    let (protocol, rest) = (slice.payload().ip_number, slice.payload().payload);
    let transport = transport(protocol, icmp, rest).filter(|_| fragment & fragment::NOT_FIRST == 0);
    let (source, destination, protocol) = (slice.source_addr(), slice.destination_addr(), protocol.0);
    let ip = Ip { source, destination, protocol, length, dscp, fragment, flow_label, transport };
    Some(Packet { ethernet: None, ip: Some(ip) })
}

fn fragment_bits(offset: u16, more: bool) -> u8 {
    match (offset, more) {
        (0, false) => 0,
        (0, true) => fragment::FIRST,
        (_, true) => fragment::NOT_FIRST,
        (_, false) => fragment::NOT_FIRST | fragment::LAST,
    }
}

fn transport(protocol: IpNumber, icmp: IpNumber, header: &[u8]) -> Option<Transport> {
    const TCP_FLAGS_AT: usize = 12;
    let word = |at: usize| header.get(at..)?.first_chunk().copied().map(u16::from_be_bytes);
    match protocol {
        IpNumber::TCP => Some(Transport::Tcp {
            source: word(0)?,
            destination: word(2)?,
            flags: word(TCP_FLAGS_AT)? & 0xfff,
        }),
        IpNumber::UDP => Some(Transport::Udp { source: word(0)?, destination: word(2)? }),
        _ if protocol == icmp => header.first_chunk().map(|&[kind, code]| Transport::Icmp { kind, code }),
        _ => None,
    }
}
