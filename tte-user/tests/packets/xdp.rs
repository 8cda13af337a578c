//! What XDP redirects, byte for byte, and what it leaves to the kernel.

use tte::kernel::{Forward, InterfaceKind, Kept, Route, RpFilter};
use tte_ebpf::{Count, Meter, Reason};

use crate::frames::{IP, Udp, V4, V6, patched};
use crate::rig::Hook::Xdp;
use crate::rig::{BACKUP, BACKUP_GATEWAY, Macs, PATH, PRIMARY_GATEWAY, Rig, address, forward, next_hop};

#[test]
fn diverted_packet_gets_the_backups_macs_and_one_hop_less() {
    let mut rig = Rig::diverting(Xdp);
    for (destination, len) in [(V4, 28), (V4, 1500), (V6, 48), (V6, 1500)] {
        let packet = Udp { len, ..Udp::to(Xdp, destination) };
        rig.assert_redirects(&packet.frame(), &packet.diverted(Xdp).frame());
    }
}

#[test]
fn checksum_is_right_whatever_it_was() {
    let mut rig = Rig::diverting(Xdp);
    let packet = Udp::to(Xdp, V4);
    // With the identification at the checksum's own value the checksum is zero, so these cross the wrap.
    let frame = packet.frame();
    let zero = u16::from_be_bytes([frame[IP + 10], frame[IP + 11]]);
    for id in (0..0x104).chain((0x104..=u16::MAX).step_by(997)).map(|step| zero.wrapping_add(step)) {
        let [input, output] =
            [packet, packet.diverted(Xdp)].map(|udp| udp.frame_with(|ip| ip.identification = id));
        rig.assert_redirects(&input, &output);
    }
}

#[test]
fn padding_is_dropped_as_the_kernel_drops_it() {
    let packet = Udp { len: 28, ..Udp::to(Xdp, V4) };
    Rig::diverting(Xdp)
        .assert_redirects(&[packet.frame(), vec![0; 18]].concat(), &packet.diverted(Xdp).frame());
}

#[test]
fn unusual_packets_reach_the_kernel_untouched() {
    let mut rig = Rig::diverting(Xdp);
    rig.route("10.9.7.0/24", Some(Route::Kept(Kept::Blackhole)));
    rig.route("10.1.0.1/32", Some(Route::Kept(Kept::Local)));
    rig.route_by_primary("10.9.8.0/24");
    let (v4, v6) = (Udp::to(Xdp, V4), Udp::to(Xdp, V6));
    let from = |packet: Udp, source: &str| Udp { source: address(source), ..packet }.frame();
    let cases = [
        ("another station's", patched(v4.frame(), 5, &[9]), Reason::NotOurMac),
        ("link multicast", patched(v4.frame(), 0, &[1]), Reason::NotOurMac),
        ("ARP", patched(v4.frame(), 12, &[8, 6]), Reason::NotIp),
        ("TTL 1", Udp { ttl: 1, ..v4 }.frame(), Reason::Ttl),
        ("hop limit 0", Udp { ttl: 0, ..v6 }.frame(), Reason::Ttl),
        ("options", v4.frame_with(|ip| ip.options = [1, 1, 1, 0].into()), Reason::IpOptions),
        ("hop-by-hop header", patched(v6.frame(), IP + 6, &[0]), Reason::IpOptions),
        ("bad checksum", patched(v4.frame(), IP + 4, &[7]), Reason::Malformed),
        ("IPv4 version 5", patched(v4.frame(), IP, &[0x55]), Reason::Malformed),
        ("IPv6 version 4", patched(v6.frame(), IP, &[0x40]), Reason::Malformed),
        ("cut in the header", v6.frame()[..40].to_vec(), Reason::NotLinear),
        ("cut in the payload", v4.frame()[..80].to_vec(), Reason::NotLinear),
        ("beyond the MTU", Udp { len: 1501, ..v4 }.frame(), Reason::Mtu),
        ("from loopback", from(v4, "127.0.0.1"), Reason::SpecialAddress),
        ("from a link-local address", from(v6, "fe80::1"), Reason::SpecialAddress),
        ("from our own address", from(v4, "10.1.0.1"), Reason::SourceCheck),
        ("to our own address", Udp::to(Xdp, "10.1.0.1").frame(), Reason::KernelRoute),
        ("to a blackhole inside", Udp::to(Xdp, "10.9.7.1").frame(), Reason::KernelRoute),
        ("to a more specific at home", Udp::to(Xdp, "10.9.8.1").frame(), Reason::NotDiverted),
        ("without a route", Udp::to(Xdp, "10.10.0.1").frame(), Reason::KernelRoute),
    ];
    for (name, frame, reason) in cases {
        let outcome = rig.run(&frame);
        assert_eq!((outcome.reason, outcome.frame), (reason, frame), "{name}");
    }
    assert!(rig.read().flows.is_empty(), "what the kernel gets, the tc hook counts");
}

#[test]
fn state_of_the_machine_can_stop_a_redirect() {
    type Change = fn(&mut Rig);
    let cases: [(Change, Reason); 8] = [
        (|rig| rig.change_interface(1, |ingress| ingress.forwarding.ipv4 = false), Reason::ForwardingOff),
        (|rig| rig.change_interface(1, |ingress| ingress.rp_filter = RpFilter::Loose), Reason::SourceCheck),
        (|rig| rig.change_interface(BACKUP, |backup| backup.carrier = false), Reason::Unresolved),
        (|rig| rig.change_interface(BACKUP, |backup| backup.mtu = 99), Reason::Mtu),
        (|rig| rig.change_interface(Xdp.primary(), |primary| primary.mtu = 99), Reason::Mtu),
        (|rig| rig.rewire(|kernel| kernel.neighbours.clear()), Reason::Unresolved),
        (|rig| rig.dataplane.set_path(PATH, None), Reason::Unresolved),
        (|rig| rig.change_interface(BACKUP, |backup| backup.ethernet = false), Reason::NoXdpEgress),
    ];
    for (change, reason) in cases {
        let mut rig = Rig::diverting(Xdp);
        change(&mut rig);
        rig.assert_leaves(&Udp::to(Xdp, V4).frame(), reason);
    }
}

#[test]
fn loose_rp_filter_is_strict_on_an_interface_without_an_ipv4_address() {
    let (mut rig, packet) = (Rig::diverting(Xdp), Udp::to(Xdp, V4));
    rig.route_by_primary("10.1.0.0/16");
    rig.change_interface(1, |ingress| ingress.rp_filter = RpFilter::Loose);
    rig.assert_leaves(&packet.frame(), Reason::SourceCheck);
    rig.change_interface(1, |ingress| ingress.addresses = vec!["192.0.2.1/24".parse().unwrap()]);
    rig.assert_redirects(&packet.frame(), &packet.diverted(Xdp).frame());
}

#[test]
fn strict_rp_filter_wants_the_route_back_to_lead_out_of_the_ingress() {
    let mut rig = Rig::diverting(Xdp);
    rig.change_interface(1, |ingress| ingress.rp_filter = RpFilter::Strict);
    let packet = Udp::to(Xdp, V4);
    rig.route_by_primary("10.1.0.0/16");
    rig.assert_leaves(&packet.frame(), Reason::SourceCheck);
    rig.route("10.1.0.0/24", Some(forward(vec![next_hop(BACKUP, BACKUP_GATEWAY), next_hop(1, "10.1.0.2")])));
    rig.assert_redirects(&packet.frame(), &packet.diverted(Xdp).frame());
}

#[test]
fn routes_that_only_the_kernel_can_judge_are_left_to_it() {
    let mut rig = Rig::diverting(Xdp);
    let primary = next_hop(Xdp.primary(), PRIMARY_GATEWAY);
    let cases = [
        (forward(vec![primary.clone(), next_hop(1, "10.1.0.2")]), Reason::Multipath),
        (forward(vec![next_hop(1, "10.1.0.2")]), Reason::Hairpin),
        (
            Route::Forward(Forward { next_hops: vec![primary], mtu: Some(99), ..Forward::default() }),
            Reason::Mtu,
        ),
    ];
    for (route, reason) in cases {
        let flow = rig.route("10.9.0.0/16", Some(route))[0];
        rig.divert(flow);
        rig.assert_leaves(&Udp::to(Xdp, V4).frame(), reason);
    }
}

#[test]
fn unfinished_checksum_from_a_veth_is_left_to_the_kernel() {
    let mut rig = Rig::diverting(Xdp);
    rig.change_interface(1, |ingress| ingress.kind = InterfaceKind::Veth);
    let packet = Udp::to(Xdp, V4);
    rig.assert_redirects(&packet.frame(), &packet.diverted(Xdp).frame());
    let pseudo_header: u16 = 0x0a01 + 0x0002 + 0x0a09 + 0x0101 + 17 + 80;
    rig.assert_leaves(
        &patched(packet.frame(), IP + 26, &pseudo_header.to_be_bytes()),
        Reason::UnfinishedChecksum,
    );
}

#[test]
fn changed_mac_is_used_at_once() {
    let mut rig = Rig::diverting(Xdp);
    let new = [2, 9, 9, 9, 9, 9];
    rig.rewire(|kernel| {
        kernel.neighbours.get_mut(&(BACKUP, address(BACKUP_GATEWAY))).unwrap().mac = Some(new)
    });
    let packet = Udp::to(Xdp, V6);
    let expected = Udp { macs: Macs { destination: new, ..Macs::leaving(BACKUP) }, ..packet.diverted(Xdp) };
    rig.assert_redirects(&packet.frame(), &expected.frame());
}

#[test]
fn nothing_is_redirected_without_a_heartbeat() {
    let frame = Udp::to(Xdp, V4).frame();
    let outcome = Rig::diverting(Xdp).run_without_heartbeat(&frame);
    assert_eq!((outcome.reason, outcome.frame), (Reason::Heartbeat, frame));
}

#[test]
fn redirected_packet_is_counted_for_its_flow_both_links_and_the_path() {
    let mut rig = Rig::diverting(Xdp);
    rig.run(&Udp::to(Xdp, V4).frame());
    let (reading, once) = (rig.read(), Count { bytes: 114, packets: 1 });
    assert_eq!(
        reading.flows.iter().map(|flow| (flow.offered, flow.diverted_bytes)).collect::<Vec<_>>(),
        [(once, 114)]
    );
    assert_eq!(reading.meter(Xdp.primary()), Meter { diverted: once, ..Meter::default() });
    assert_eq!(reading.meter(BACKUP), Meter { arrived: once, by_xdp: once, ..Meter::default() });
    assert_eq!(reading.paths, [(PATH, once)]);
    assert!(rig.read().flows.is_empty());
}
