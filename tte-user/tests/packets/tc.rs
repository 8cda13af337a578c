//! What the tc hook counts and diverts.

use tte::kernel::{Family, InterfaceKind, Mark, PolicyRule};
use tte_ebpf::{Count, Meter, Reason};

use crate::frames::{IP, Udp, V4, V6, patched};
use crate::rig::Hook::Tc;
use crate::rig::{BACKUP, BACKUP_GATEWAY, Metadata, PRIMARY_GATEWAY, Rig, forward, next_hop};

#[test]
fn diverted_packet_changes_only_its_macs() {
    let mut rig = Rig::diverting(Tc);
    for destination in [V4, V6] {
        let packet = Udp { ttl: 1, ..Udp::to(Tc, destination) };
        rig.assert_redirects(&packet.frame(), &packet.diverted(Tc).frame());
    }
}

#[test]
fn options_and_extension_headers_that_xdp_left_are_diverted_here() {
    let mut rig = Rig::diverting(Tc);
    let with_options = |udp: Udp| udp.frame_with(|ip| ip.options = [1, 1, 1, 0].into());
    rig.assert_redirects(&with_options(Udp::to(Tc, V4)), &with_options(Udp::to(Tc, V4).diverted(Tc)));
    let hop_by_hop = |udp: Udp| patched(udp.frame(), IP + 6, &[0]);
    rig.assert_redirects(&hop_by_hop(Udp::to(Tc, V6)), &hop_by_hop(Udp::to(Tc, V6).diverted(Tc)));
}

#[test]
fn what_is_not_the_links_own_flow_loads_it_and_stays() {
    let mut rig = Rig::diverting(Tc);
    rig.route("10.9.7.0/24", Some(forward(vec![next_hop(BACKUP, BACKUP_GATEWAY)])));
    let frame = Udp::to(Tc, V4).frame();
    rig.assert_leaves(&patched(frame.clone(), 12, &[8, 6]), Reason::NotIp);
    rig.assert_leaves(&patched(frame, 11, &[9]), Reason::NotOurMac);
    rig.assert_leaves(&Udp::to(Tc, "224.0.0.5").frame(), Reason::SpecialAddress);
    rig.assert_leaves(&Udp::to(Tc, "10.9.7.1").frame(), Reason::OtherLink);
    let reading = rig.read();
    assert_eq!(reading.meter(1), Meter { home: Count { bytes: 4 * 114, packets: 4 }, ..Meter::default() });
    assert!(reading.flows.is_empty());
}

#[test]
fn member_of_a_multipath_route_is_a_flow_of_its_own() {
    let mut rig = Rig::empty(Tc);
    let flows =
        rig.route("10.9.0.0/16", Some(forward(vec![next_hop(2, "10.1.0.2"), next_hop(1, PRIMARY_GATEWAY)])));
    let packet = Udp::to(Tc, V4);
    rig.divert(flows[0]);
    rig.assert_leaves(&packet.frame(), Reason::NotDiverted);
    rig.divert(flows[1]);
    rig.assert_redirects(&packet.frame(), &packet.diverted(Tc).frame());
    let counted: Vec<_> =
        rig.read().flows.iter().map(|flow| (flow.flow, flow.offered.bytes, flow.diverted_bytes)).collect();
    assert_eq!(counted, [(flows[1], 228, 114)]);
}

#[test]
fn offloaded_packet_counts_as_its_segments_and_is_diverted_if_each_fits() {
    let mut rig = Rig::diverting(Tc);
    rig.metadata = Metadata { gso_segs: 2, gso_size: 1472, wire_len: 2 * 1514, ..Metadata::default() };
    let packet = Udp { len: 28 + 2 * 1472, ..Udp::to(Tc, V4) };
    rig.assert_redirects(&packet.frame(), &packet.diverted(Tc).frame());
    assert_eq!(rig.read().flows[0].offered, Count { bytes: 2 * 1514, packets: 2 });
    rig.change_interface(BACKUP, |backup| backup.mtu = 1499);
    rig.assert_leaves(&packet.frame(), Reason::Mtu);
}

#[test]
fn packet_that_a_policy_rule_selects_is_not_diverted() {
    let mut rig = Rig::diverting(Tc);
    rig.metadata = Metadata { mark: 0x13, ingress_ifindex: Tc.ingress(), ..Metadata::default() };
    let rule = PolicyRule::match_all(Family::Ipv4, Some(100));
    let prefix = |text: &str| Some(text.parse().unwrap());
    let cases = [
        (rule.clone(), true),
        (PolicyRule { family: Family::Ipv6, ..rule.clone() }, false),
        (PolicyRule { source: prefix("10.1.0.0/24"), ..rule.clone() }, true),
        (PolicyRule { source: prefix("10.1.1.0/24"), ..rule.clone() }, false),
        (PolicyRule { source: prefix("10.1.1.0/24"), invert: true, ..rule.clone() }, true),
        (PolicyRule { destination: prefix("10.9.1.1/32"), ..rule.clone() }, true),
        (PolicyRule { destination: prefix("10.9.1.1/32"), invert: true, ..rule.clone() }, false),
        (PolicyRule { mark: Some(Mark { value: 3, mask: 0xf }), ..rule.clone() }, true),
        (PolicyRule { mark: Some(Mark { value: 3, mask: 0xff }), ..rule.clone() }, false),
        (PolicyRule { input: Some("in0".into()), ..rule.clone() }, true),
        (PolicyRule { input: Some("bak".into()), ..rule.clone() }, false),
        (PolicyRule { other_selector: true, invert: true, ..rule.clone() }, true),
    ];
    let other = PolicyRule { source: prefix("192.0.2.0/24"), ..rule };
    for (rule, selected) in cases {
        rig.rewire(|kernel| kernel.rules = vec![other.clone(), rule.clone()]);
        let expected = if selected { Reason::Policy } else { Reason::TcRedirected };
        assert_eq!(rig.run(&Udp::to(Tc, V4).frame()).reason, expected, "{rule}");
    }
    rig.rewire(|kernel| kernel.rules = vec![other; 33]);
    rig.assert_leaves(&Udp::to(Tc, V4).frame(), Reason::Policy);
}

#[test]
fn traffic_from_a_vrf_is_never_matched_against_the_main_table() {
    let mut rig = Rig::diverting(Tc);
    rig.metadata.ingress_ifindex = Tc.ingress();
    rig.change_interface(Tc.ingress(), |ingress| ingress.kind = InterfaceKind::Vrf);
    rig.assert_leaves(&Udp::to(Tc, V4).frame(), Reason::Policy);
}
