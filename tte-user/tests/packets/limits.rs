//! Connections that a backup cannot carry stay at home whole, and do not count as movable.

use etherparse::{PacketBuilder, TcpOptionElement};
use tte::kernel::RouteTable;
use tte::kernel::{Family, InterfaceKind, Origin, Selector};
use tte_core::control::Split;
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_ebpf::{Count, Reason};
use tte_engine::plan::LinkLimits;

use crate::frames::{Udp, V4, V6};
use crate::rig::Hook::{self, Tc, Xdp};
use crate::rig::{BACKUP, BACKUP_GATEWAY, Metadata, Rig, address};

const NARROW: u32 = 1200;

/// Gives the rig's backup a tunnel, and tells the programs what it then cannot carry.
fn limit(rig: &mut Rig, tunnel: Tunnel, change: impl FnOnce(&mut LinkLimits)) {
    rig.set_tunnel(tunnel.clone());
    let mut limits = LinkLimits::new(&rig.kernel, rig.hook.primary());
    let hop = Path { interface: BACKUP, via: address(BACKUP_GATEWAY), tunnel };
    limits.add_backup(&rig.kernel, &hop, |_| true, false);
    change(&mut limits);
    rig.dataplane.set_limits([(rig.hook.primary(), limits)].into());
}

fn narrow(hook: Hook) -> Rig {
    let mut rig = Rig::diverting(hook);
    rig.change_interface(BACKUP, |backup| (backup.mtu, backup.ipv6_mtu) = (NARROW, Some(NARROW)));
    limit(&mut rig, Tunnel::None, |_| {});
    rig
}

/// A SYN that announces `mss`, or else a segment with `len` bytes of data under timestamps.
fn tcp(hook: Hook, port: u16, mss: Option<u16>, len: usize) -> Vec<u8> {
    let macs = hook.macs();
    let ip = PacketBuilder::ethernet2(macs.source, macs.destination).ipv4([10, 1, 0, 2], [10, 9, 1, 1], 32);
    let tcp = ip.tcp(port, 80, 1, 1000);
    let tcp = match mss {
        Some(mss) => tcp.syn().options(&[TcpOptionElement::MaximumSegmentSize(mss)]),
        None => tcp.ack(1).options(&[TcpOptionElement::Timestamp(1, 1)]),
    };
    let mut frame = Vec::new();
    tcp.unwrap().write(&mut frame, &vec![0; len]).unwrap();
    frame
}

#[test]
fn short_packets_stay_with_the_long_ones_of_their_connection() {
    let mut rig = narrow(Tc);
    for destination in [V4, V6] {
        let (short, other) = (Udp::to(Tc, destination), Udp { port: 1001, ..Udp::to(Tc, destination) });
        rig.assert_leaves(&Udp { len: 1300, ..short }.frame(), Reason::Mtu);
        rig.assert_leaves(&short.frame(), Reason::Mtu);
        rig.assert_redirects(&other.frame(), &other.diverted(Tc).frame());
    }
    rig.change_interface(BACKUP, |backup| backup.mtu = 1300);
    limit(&mut rig, Tunnel::None, |_| {});
    assert_eq!(rig.run(&Udp::to(Tc, V4).frame()).reason, Reason::TcRedirected);
}

#[test]
fn xdp_leaves_the_short_packets_of_a_connection_that_tc_keeps() {
    // For XDP, interface 1 is the ingress. It stands in for the link while tc sees the long packet.
    let mut rig = narrow(Xdp);
    let (short, other) = (Udp::to(Xdp, V4), Udp { port: 1001, ..Udp::to(Xdp, V4) });
    assert_eq!(rig.run(&short.frame()).reason, Reason::XdpRedirected);
    rig.hook = Tc;
    let flow = rig.route_by_primary("10.9.0.0/16");
    rig.divert(flow);
    rig.assert_leaves(&Udp { len: 1300, ..Udp::to(Tc, V4) }.frame(), Reason::Mtu);
    rig.hook = Xdp;
    let flow = rig.route_by_primary("10.9.0.0/16");
    rig.divert(flow);
    rig.assert_leaves(&short.frame(), Reason::Mtu);
    assert_eq!(rig.run(&other.frame()).reason, Reason::XdpRedirected);
}

#[test]
fn handshake_stays_if_the_segments_that_it_announces_would() {
    for (hook, sent) in [(Tc, Reason::TcRedirected), (Xdp, Reason::XdpRedirected)] {
        let mut rig = narrow(hook);
        assert_eq!(rig.run(&tcp(hook, 1000, Some(1161), 0)).reason, Reason::Mtu);
        assert_eq!(rig.run(&tcp(hook, 1001, Some(1160), 0)).reason, sent);
    }
}

#[test]
fn long_ping_does_not_keep_a_short_one_at_home() {
    let mut rig = narrow(Tc);
    let macs = Tc.macs();
    let reasons = [1300, 56].map(|len| {
        let ip =
            PacketBuilder::ethernet2(macs.source, macs.destination).ipv4([10, 1, 0, 2], [10, 9, 1, 1], 32);
        let mut frame = Vec::new();
        ip.icmpv4_echo_request(1, 1).write(&mut frame, &vec![0; len]).unwrap();
        rig.run(&frame).reason
    });
    assert_eq!(reasons, [Reason::Mtu, Reason::TcRedirected]);
}

#[test]
fn what_no_backup_takes_is_unmovable_while_its_flow_is_home() {
    let mut rig = narrow(Tc);
    let flow = rig.dataplane.lookup("10.9.0.0/16".parse().unwrap()).unwrap().1[0];
    rig.dataplane.set_split(flow, &Split::HOME).unwrap();
    rig.assert_leaves(&Udp { len: 1300, ..Udp::to(Tc, V4) }.frame(), Reason::Mtu);
    rig.assert_leaves(&Udp { port: 1001, ..Udp::to(Tc, V4) }.frame(), Reason::NotDiverted);
    let reading = rig.read();
    assert_eq!((reading.flows[0].offered.bytes, reading.flows[0].unmovable_bytes), (1314 + 114, 1314));
    assert_eq!(reading.unmovable(Tc.primary()).collect::<Vec<_>>(), [(Reason::Mtu, 1314)]);
    assert_eq!(reading.refused, []);
}

#[test]
fn flow_whose_backup_refuses_most_of_its_packets_is_reported() {
    let mut rig = Rig::diverting(Tc);
    rig.change_interface(BACKUP, |backup| backup.mtu = NARROW);
    let mut refused_after = |long: usize, short: usize| {
        (0..long).for_each(|_| drop(rig.run(&Udp { len: 1300, ..Udp::to(Tc, V4) }.frame())));
        (0..short).for_each(|_| drop(rig.run(&Udp { port: 1001, ..Udp::to(Tc, V4) }.frame())));
        rig.read().refused.len()
    };
    assert_eq!([refused_after(3, 5), refused_after(5, 3)], [0, 1]);
}

#[test]
fn merged_packet_of_a_guest_is_judged_by_its_segments() {
    let mut rig = Rig::diverting(Tc);
    rig.metadata = Metadata { gso_segs: 0, gso_size: 1448, wire_len: 2 * 1514, ..Metadata::default() };
    let merged = tcp(Tc, 1000, None, 2 * 1448);
    assert_eq!(rig.run(&merged).reason, Reason::TcRedirected);
    assert_eq!(rig.read().flows[0].offered, Count { bytes: 2 * 1514, packets: 2 });
    rig.change_interface(BACKUP, |backup| backup.mtu = 1499);
    rig.assert_leaves(&merged, Reason::Mtu);
}

#[test]
fn single_packets_of_a_merged_connection_get_no_labels_either() {
    let mut rig = Rig::diverting(Tc);
    limit(&mut rig, Tunnel::Mpls(vec![100]), |_| {});
    rig.metadata = Metadata { gso_segs: 2, gso_size: 500, wire_len: 2 * 566, ..Metadata::default() };
    rig.assert_leaves(&tcp(Tc, 1000, None, 1000), Reason::Gso);
    rig.metadata = Metadata::default();
    rig.assert_leaves(&tcp(Tc, 1000, None, 500), Reason::Gso);
    assert_eq!(rig.run(&tcp(Tc, 1001, None, 500)).reason, Reason::TcRedirected);
}

#[test]
fn checksum_is_not_left_under_labels_to_a_nic_that_parses_headers() {
    let mut rig = Rig::diverting(Tc);
    rig.change_interface(BACKUP, |backup| backup.parses_checksums = true);
    let frame = |port| Udp { port, ..Udp::to(Tc, V4) }.frame();
    assert_eq!(rig.run(&frame(1000)).reason, Reason::TcRedirected);
    limit(&mut rig, Tunnel::Mpls(vec![100]), |_| {});
    rig.assert_leaves(&frame(1000), Reason::UnfinishedChecksum);
    rig.metadata.ingress_ifindex = Tc.ingress();
    assert_eq!(rig.run(&frame(1001)).reason, Reason::TcRedirected);
    rig.change_interface(Tc.ingress(), |ingress| ingress.kind = InterfaceKind::Tun);
    rig.assert_leaves(&frame(1002), Reason::UnfinishedChecksum);
}

#[test]
fn firewall_keeps_only_what_it_selects() {
    let mut rig = Rig::diverting(Tc);
    rig.metadata.ingress_ifindex = Tc.ingress();
    let any = Selector::default;
    for (selector, is_kept) in [
        (Selector { source: "10.1.0.0/24".parse().ok(), origin: Some(Origin::Transit), ..any() }, true),
        (Selector { source: "10.1.0.0/24".parse().ok(), origin: Some(Origin::Local), ..any() }, false),
        (Selector { protocol: Some(17), destination_ports: Some(1990..=2000), ..any() }, true),
        (Selector { protocol: Some(17), destination_ports: Some(2001..=2010), ..any() }, false),
        (Selector { protocol: Some(6), ..any() }, false),
        (Selector { source_ports: Some(1000..=1000), ..any() }, true),
    ] {
        limit(&mut rig, Tunnel::None, |limits| limits.keep(Family::Ipv4, &selector));
        let expected = if is_kept { Reason::Firewall } else { Reason::TcRedirected };
        assert_eq!(rig.run(&Udp::to(Tc, V4).frame()).reason, expected, "{selector:?}");
        assert_eq!(rig.run(&Udp::to(Tc, V6).frame()).reason, Reason::TcRedirected, "{selector:?}");
    }
    limit(&mut rig, Tunnel::None, |it| {
        it.keep(Family::Ipv4, &Selector { source_ports: Some(1..=1), ..any() })
    });
    rig.assert_leaves(&Udp::to(Tc, V4).frame_with(|ip| ip.more_fragments = true), Reason::Firewall);
}

#[test]
fn xdp_leaves_a_link_with_firewall_selectors_to_tc() {
    let mut rig = Rig::diverting(Xdp);
    let translated = Selector { source: "10.2.0.1/32".parse().ok(), ..Selector::default() };
    limit(&mut rig, Tunnel::None, |limits| limits.keep(Family::Ipv4, &translated));
    rig.assert_leaves(&Udp::to(Xdp, V4).frame(), Reason::Firewall);
}
