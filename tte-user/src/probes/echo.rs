//! The packets of a probe.

use std::net::IpAddr;

use etherparse::{
    EtherType, Icmpv4Type, Icmpv6Type, IpNumber, NetSlice, PacketBuilder, SlicedPacket, TransportSlice,
};
use tte_core::tunnel::Tunnel;
use tte_engine::probes::Request;

/// The payload by which an answer is matched to its probe. It is random, so only someone on the path can forge one.
pub type Token = [u8; 16];

const TTL: u8 = 64;
const MPLS: EtherType = EtherType(0x8847);
const LABEL_LEN: usize = 4;
const IPV6_HEADER_LEN: usize = 40;

/// An echo request inside the tunnel of its path. `None` without a source address.
pub fn request(
    request: &Request,
    identifier: u16,
    sequence: u16,
    token: &Token,
) -> Option<(EtherType, Vec<u8>)> {
    let mut packet = Vec::new();
    let (ether_type, protocol) = match (request.source?, request.probe.target) {
        (IpAddr::V4(source), IpAddr::V4(target)) => {
            let builder = PacketBuilder::ipv4(source.octets(), target.octets(), TTL);
            builder.icmpv4_echo_request(identifier, sequence).write(&mut packet, token).ok()?;
            (EtherType::IPV4, IpNumber::IPV4)
        }
        (IpAddr::V6(source), IpAddr::V6(target)) => {
            let builder = PacketBuilder::ipv6(source.octets(), target.octets(), TTL);
            builder.icmpv6_echo_request(identifier, sequence).write(&mut packet, token).ok()?;
            (EtherType::IPV6, IpNumber::IPV6)
        }
        _ => return None,
    };
    let mut header = request.tunnel_header.clone();
    let ether_type = match request.probe.path.tunnel {
        _ if header.is_empty() => ether_type,
        Tunnel::Srv6 { .. } => {
            let [high, low] = ((header.len() - IPV6_HEADER_LEN + packet.len()) as u16).to_be_bytes();
            let next = match header.get_mut(IPV6_HEADER_LEN) {
                Some(after_routing_header) => {
                    *after_routing_header = protocol.0;
                    IpNumber::IPV6_ROUTE_HEADER
                }
                None => protocol,
            };
            header[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, next.0, TTL]);
            EtherType::IPV6
        }
        _ => {
            header.iter_mut().skip(LABEL_LEN - 1).step_by(LABEL_LEN).for_each(|ttl| *ttl = TTL);
            MPLS
        }
    };
    Some((ether_type, [header, packet].concat()))
}

/// The sender and the token of an echo reply.
pub fn reply(packet: &[u8]) -> Option<(IpAddr, Token)> {
    let SlicedPacket { net, transport, .. } = SlicedPacket::from_ip(packet).ok()?;
    let (sender, payload) = match (net?, transport?) {
        (NetSlice::Ipv4(ip), TransportSlice::Icmpv4(icmp))
            if matches!(icmp.icmp_type(), Icmpv4Type::EchoReply(_)) =>
        {
            (ip.header().source_addr().into(), icmp.payload())
        }
        (NetSlice::Ipv6(ip), TransportSlice::Icmpv6(icmp))
            if matches!(icmp.icmp_type(), Icmpv6Type::EchoReply(_)) =>
        {
            (ip.header().source_addr().into(), icmp.payload())
        }
        _ => return None,
    };
    Some((sender, payload.try_into().ok()?))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tte_core::path::Path;
    use tte_engine::probes::Probe;
    use tte_engine::system::{KernelState, encap};

    use super::*;

    fn through(tunnel: Tunnel) -> (EtherType, Vec<u8>) {
        let header = encap::of_tunnel(&tunnel, &KernelState::default(), 1).unwrap();
        let tunnel_header = bytemuck::bytes_of(&header.bytes)[..header.len.into()].to_vec();
        let path = Path { interface: 1, via: [10, 0, 0, 2].into(), tunnel };
        let probe = Probe { path, target: [192, 0, 2, 53].into() };
        let source = Some([10, 0, 0, 1].into());
        request(&Request { probe, source, mac: None, tunnel_header }, 7, 9, &[5; 16]).unwrap()
    }

    #[test]
    fn request_goes_inside_the_tunnel_of_its_path() {
        let (_, plain) = through(Tunnel::None);
        let labelled = [&[0, 1, 0, TTL, 0, 1, 0x11, TTL][..], &plain].concat();
        assert_eq!(through(Tunnel::Mpls(vec![16, 17])), (MPLS, labelled));
        for reduced in [false, true] {
            let (segments, source) = (vec!["fc00::2".parse().unwrap()], "fc00::1".parse().ok());
            let (ether_type, packet) = through(Tunnel::Srv6 { segments, reduced, source });
            let outer = etherparse::Ipv6Slice::from_slice(&packet).unwrap();
            let inner = (ether_type, outer.payload().ip_number, outer.payload().payload);
            assert_eq!(inner, (EtherType::IPV6, IpNumber::IPV4, &plain[..]));
        }
    }

    proptest! {
        #[test]
        fn only_a_whole_echo_reply_is_an_answer(kind in 0..12u8, cut in 0..3usize, token: Token) {
            let mut packet = Vec::new();
            let builder = PacketBuilder::ipv4([192, 0, 2, 53], [10, 0, 0, 1], TTL);
            builder.icmpv4_raw(kind, 0, [0; 4]).write(&mut packet, &token).unwrap();
            let expected = (kind == 0 && cut == 0).then_some(([192, 0, 2, 53].into(), token));
            prop_assert_eq!(reply(&packet[..packet.len() - cut]), expected);
        }
    }
}
