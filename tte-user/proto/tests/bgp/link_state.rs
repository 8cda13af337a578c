//! From records to a topology.

use std::net::IpAddr;

use tte_core::topology::{LabelRange, Learnt, PrefixSid, Router, Sid, Topology};
use tte_core::units::Rate;
use tte_proto::bgp::link_state::View;

use crate::bytes::*;
use crate::rig::*;

const OSPF: Igp = Igp::BACKBONE;
const ISIS: Igp = Igp::LEVEL_2;

fn half(igp: Igp, from: u8, to: u8) -> Vec<u8> {
    let subnet = 16 * from.min(to) + from.max(to);
    igp.link(from, to, [10, subnet, 0, from], [10, subnet, 0, to])
}

fn join(rig: &mut Rig, igp: Igp, a: u8, b: u8) {
    rig.hear(&record(&[half(igp, a, b), half(igp, b, a)].concat(), &[link_metric(10)]));
}

/// As router 1 sees it, by its address on the link to 2.
fn learn(rig: &Rig) -> (Learnt, Option<String>) {
    View { addresses: &[IpAddr::from([10, 18, 0, 1])], ..View::default() }.learn(rig.peer.rib().records())
}

fn router<'a>(topology: &'a Topology, id: &str) -> &'a Router {
    topology.router(topology.find(id).expect(id))
}

fn prefixes(topology: &Topology) -> Vec<String> {
    let all = topology
        .routers()
        .flat_map(|(_, it)| it.prefixes.iter().map(|reach| format!("{} {}", it.id, reach.prefix)));
    all.collect()
}

#[test]
fn routers_links_loads_and_labels_reach_the_model() {
    for (igp, id, adjacency, prefix_flags) in
        [(OSPF, "10.255.0.2", "60", "40"), (ISIS, "0000.0000.0002", "30", "60")]
    {
        let mut rig = Rig::trusting();
        join(&mut rig, igp, 1, 2);
        let node = [
            tlv(1024, &[0x80]),
            tlv(1026, b"two"),
            tlv(1028, &[10, 255, 0, 2]),
            tlv(1034, &hex("8000 001f40 0489 0003 003e80")),
        ];
        let link = [
            link_metric(7),
            bandwidths(50_000.0, 20.0),
            tlv(1099, &hex(&format!("{adjacency} 000000 003a98"))),
        ];
        let loopback = [
            prefix_metric(1),
            tlv(1158, &hex("40 80 0000 00000009")),
            tlv(1158, &hex(&format!("{prefix_flags} 000000 00000002"))),
        ];
        rig.hear(&record(&igp.node(2), &node)).hear(&record(&half(igp, 2, 1), &link));
        rig.hear(&record(&igp.prefix(2, "10.255.0.2/32", 1), &loopback))
            .hear(&record(&igp.prefix(2, "10.9.0.0/16", 1), &[]));

        let (Learnt { topology, ipv6, .. }, own) = learn(&rig);
        let two = router(&topology, id);
        assert_eq!((own, ipv6), (Some(id.replace(".0002", ".0001").replace(".0.2", ".0.1")), None));
        assert_eq!((two.name.as_deref(), two.overloaded, two.addresses.len()), (Some("two"), true, 1));
        assert_eq!((&two.srgb[..], two.prefixes.len()), (&[LabelRange { first: 16000, size: 8000 }][..], 1));
        assert_eq!(
            two.node_sid(),
            Some(PrefixSid { sid: Sid::Index(2), node: true, no_php: true, explicit_null: false })
        );
        let edge = topology.edge(topology.edges_from(topology.find(id).unwrap()).next().unwrap());
        assert_eq!((edge.metric, edge.adjacency_sid), (7, Some(Sid::Label(15000))));
        let port = topology.port(edge.port.unwrap());
        assert_eq!((port.capacity, port.load), (Rate::from_mbps(50_000), Some(Rate::from_mbps(20))));
    }
}

#[test]
fn srv6_segments_land_in_the_topology_for_ipv6() {
    let (mut rig, ipv6) = (Rig::trusting(), tlv(263, &[0, 2]));
    let sid = |last: u8| hex(&format!("fc000002 00000000 00000000 000000{last:02x}"));
    for (from, to) in [(1, 2), (2, 1)] {
        let link = tlv(2, &[&half(ISIS, from, to)[4..], &ipv6].concat());
        rig.hear(&record(
            &link,
            &[link_metric(5), tlv(1106, &[hex("0005 00 00 00 00"), sid(from)].concat())],
        ));
    }
    let locator = ISIS.nlri(4, 2, &[ipv6.clone(), tlv(265, &prefix("fc00:2::/32"))]);
    rig.hear(&record(&locator, &[tlv(1162, &hex("00 00 0000 00000003"))]));
    for (last, behavior) in [(0x10, "0001"), (0x20, "0013")] {
        let segment = ISIS.nlri(6, 2, &[ipv6.clone(), tlv(518, &sid(last))]);
        rig.hear(&record(&segment, &[tlv(1250, &hex(&format!("{behavior} 0000")))]));
    }
    let (learnt, _) = learn(&rig);
    let topology = learnt.ipv6.unwrap();
    let locator = &router(&topology, "0000.0000.0002").locators[0];
    assert_eq!(
        (&locator.end_sids[..], locator.ipv4_exit),
        (&["fc00:2::10".parse().unwrap()][..], "fc00:2::20".parse().ok())
    );
    assert!(
        topology.edges().filter_map(|(_, edge)| edge.end_x_sid).count() == 2
            && learnt.topology.edges().len() == 0
    );
}

#[test]
fn only_prefixes_that_follow_the_areas_paths_are_kept() {
    let (mut rig, other, external) =
        (Rig::trusting(), Igp { area: Some(1), ..OSPF }, Igp { area: None, ..OSPF });
    join(&mut rig, OSPF, 1, 2);
    join(&mut rig, OSPF, 2, 3);
    join(&mut rig, other, 1, 4);
    join(&mut rig, Igp { area: Some(2), ..OSPF }, 8, 9);
    for (igp, router, text, route_type, metric) in [
        (OSPF, 2, "10.1.0.0/16", 1, 50),
        (OSPF, 3, "10.1.0.0/16", 2, 1),
        (other, 4, "10.2.0.0/16", 1, 1),
        (OSPF, 3, "10.2.0.0/16", 2, 1),
        (external, 2, "10.3.0.0/16", 4, 20),
        (external, 3, "10.3.0.0/16", 4, 10),
        (external, 2, "10.4.0.0/16", 3, 1),
        (external, 4, "10.4.0.0/16", 3, 1),
    ] {
        rig.hear(&record(&igp.prefix(router, text, route_type), &[prefix_metric(metric)]));
    }
    rig.hear(&record(&external.prefix(2, "10.5.0.0/16", 3), &[prefix_metric(1), tlv(1156, &[10, 1, 0, 1])]));
    let topology = learn(&rig).0.topology;
    assert_eq!(prefixes(&topology), ["10.255.0.2 10.1.0.0/16", "10.255.0.3 10.3.0.0/16"]);
    assert!(topology.find("10.255.0.4").is_none() && topology.find("10.255.0.9").is_some());
}

#[test]
fn in_level_one_an_attached_router_stands_for_a_default_route() {
    let (mut rig, level_one) = (Rig::trusting(), Igp { protocol: 1, ..ISIS });
    join(&mut rig, level_one, 1, 2);
    join(&mut rig, ISIS, 2, 3);
    rig.hear(&record(&level_one.node(2), &[tlv(1024, &[0x40])]));
    assert_eq!(prefixes(&learn(&rig).0.topology), ["0000.0000.0002 0.0.0.0/0", "0000.0000.0002 ::/0"]);
}

#[test]
fn a_link_is_used_only_while_both_halves_are_sound() {
    let mut rig = Rig::trusting();
    let counts = |rig: &Rig| (learn(rig).0.topology.edges().len(), learn(rig).0.unused.len());
    join(&mut rig, OSPF, 1, 2);
    rig.hear(&record(&[tlv(99, &[1]), OSPF.nlri(2, 1, &[])].concat(), &[]));
    assert_eq!((counts(&rig), rig.dropped()), ((2, 0), vec![("bad_link_state", 1)]));
    rig.hear(&record(&half(OSPF, 2, 1), &[link_metric(10), tlv(1089, &[0; 3])]));
    assert_eq!((counts(&rig), rig.dropped()), ((0, 2), vec![("bad_link_state", 2)]));
    assert_eq!(counts(rig.hear(&withdraw(LINK_STATE, &half(OSPF, 2, 1)))), (0, 1));
}

#[test]
fn link_state_is_whole_after_its_end_or_a_pause() {
    let mut rig = Rig::trusting();
    assert!(!rig.wait(5).hear(&record(&OSPF.node(1), &[])).wait(1).peer.has_whole_link_state());
    assert!(rig.wait(1).peer.has_whole_link_state());
    assert!(Rig::trusting().hear(&withdraw(LINK_STATE, &[])).peer.has_whole_link_state());
}
