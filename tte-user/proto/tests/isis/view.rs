//! From LSPs to the topology.

use std::net::Ipv6Addr;

use tte_core::topology::{LabelRange, Learnt, Sid, Topology};
use tte_core::units::RouterId;
use tte_proto::isis::packet::*;
use tte_proto::isis::{Databases, Level, NodeId, View};

use crate::build::*;

fn learn_as(view: View<'_>, lsps: impl IntoIterator<Item = Lsp>) -> Learnt {
    let mut databases = Databases::new(100);
    lsps.into_iter().for_each(|lsp| databases[lsp.level].insert(lsp, 100, at(0)).unwrap());
    view.learn(&databases)
}

fn learn(lsps: impl IntoIterator<Item = Lsp>) -> Learnt {
    learn_as(View::default(), lsps)
}

/// Each as the places of its ends, and its metric.
fn edges(topology: &Topology) -> Vec<(usize, usize, u32)> {
    topology.edges().map(|(_, edge)| (edge.from.index(), edge.to.index(), edge.metric)).collect()
}

fn prefixes_of(topology: &Topology, router: usize) -> Vec<String> {
    topology
        .router(RouterId::from_index(router))
        .prefixes
        .iter()
        .map(|reach| reach.prefix.to_string())
        .collect()
}

#[test]
fn fragments_count_only_beside_a_live_fragment_zero() {
    let later = with_entry(lsp(node(1), vec![link(node(2), 7)]), |entry| entry.id.fragment = 3);
    let (zero, far) = (lsp(node(1), Vec::new()), lsp(node(2), vec![link(node(1), 8)]));
    assert_eq!(edges(&learn([zero.clone(), later.clone(), far.clone()]).topology), [(0, 1, 7), (1, 0, 8)]);
    let purge = with_entry(zero.clone(), |entry| entry.lifetime = 0);
    for learnt in [learn([later.clone(), far.clone()]), learn([zero, purge, later, far])] {
        assert_eq!(
            (learnt.topology.routers().len(), edges(&learnt.topology), learnt.unused.len()),
            (1, vec![], 1)
        );
    }
}

#[test]
fn a_link_needs_both_ends_and_a_usable_metric_and_its_wide_metric_wins() {
    let narrow = |to| Tlv::NarrowNeighbors(vec![neighbor(node(to), 63)]);
    let learnt = learn([
        lsp(node(1), vec![narrow(2), link(node(2), 1000), link(node(3), 5)]),
        lsp(node(2), vec![narrow(1), link(node(3), 5)]),
        Lsp { overload: true, ..lsp(node(3), vec![link(node(2), Neighbor::UNUSABLE_METRIC)]) },
    ]);
    assert_eq!((edges(&learnt.topology), learnt.unused.len()), (vec![(0, 1, 1000), (1, 0, 63)], 3));
    let overloaded: Vec<_> = learnt.topology.routers().map(|(_, router)| router.overloaded).collect();
    assert_eq!(overloaded, [false, false, true]);
}

#[test]
fn ipv6_has_its_own_topology_in_which_a_lan_holds_too() {
    let lan = NodeId { pseudonode: 1, ..node(1) };
    let router = |number, metric| {
        let topologies = [0, IPV6_TOPOLOGY].map(|id| MultiTopology { id, overload: id == u16::from(number) });
        let tlvs = vec![
            Tlv::Topologies(topologies.into()),
            link(lan, 10),
            Tlv::Neighbors { topology: IPV6_TOPOLOGY, entries: vec![neighbor(lan, metric)] },
            Tlv::Ipv6Prefixes { topology: IPV6_TOPOLOGY, entries: vec![prefix("2001:db8::/32")] },
        ];
        lsp(node(number), tlvs)
    };
    let learnt = learn([router(1, 61), router(2, 62), lsp(lan, vec![link(node(1), 0), link(node(2), 0)])]);
    let ipv6 = learnt.ipv6.unwrap();
    assert_eq!(edges(&learnt.topology), [(0, 1, 10), (1, 0, 0), (1, 2, 0), (2, 1, 10)]);
    assert_eq!(edges(&ipv6), [(0, 1, 61), (1, 0, 0), (1, 2, 0), (2, 1, 62)]);
    assert_eq!(
        (prefixes_of(&learnt.topology, 0), prefixes_of(&ipv6, 0)),
        (vec![], vec!["2001:db8::/32".into()])
    );
    let flags: Vec<_> = ipv6.routers().map(|(_, router)| (router.pseudonode, router.overloaded)).collect();
    assert_eq!(flags, [(false, false), (true, false), (false, true)]);
}

#[test]
fn a_router_of_level_one_alone_sees_its_area_and_a_default_route_to_the_attached_router() {
    let one = |lsp| Lsp { level: Level::One, ..lsp };
    let lsps = [
        one(lsp(node(1), vec![link(node(2), 1)])),
        Lsp { attached: true, ..one(lsp(node(2), vec![link(node(1), 1), prefixes("10.1.0.0/16")])) },
        lsp(node(2), vec![link(node(3), 2)]),
        lsp(node(3), vec![link(node(2), 2), prefixes("10.1.0.0/16"), prefixes("10.3.0.0/16")]),
    ];
    let seen_by =
        |number| learn_as(View { router: Some(system(number)), ..View::default() }, lsps.clone()).topology;
    assert_eq!(prefixes_of(&seen_by(1), 1), ["0.0.0.0/0", "10.1.0.0/16", "::/0"]);
    // Router 2 reaches 10.1.0.0/16 at level 1, so the paths of level 2 say nothing about it.
    assert_eq!(prefixes_of(&seen_by(2), 1), ["10.3.0.0/16"]);
}

#[test]
fn segments_of_both_kinds_reach_the_topology() {
    let end = |sid: &str, behavior| EndSid { sid: sid.parse().unwrap(), behavior };
    let [readvertised, no_php, explicit_null] = [false; 3];
    let sid = PrefixSid { sid: Sid::Index(4), algorithm: 0, readvertised, node: true, no_php, explicit_null };
    let attributes = LinkAttributes {
        adjacency_sids: vec![AdjacencySid {
            sid: Sid::Label(15_000),
            neighbor: None,
            ipv6: false,
            set: false,
        }],
        end_x_sids: vec![EndXSid { end: end("fc00:1::5", 5), neighbor: None, algorithm: 0 }],
        ..LinkAttributes::default()
    };
    let sids = vec![end("fc00:9::1", 1), end("fc00:1::1", 1), end("fc00:1::4", 19), end("fc00:1::6", 18)];
    let global_block = vec![LabelRange { first: 16_000, size: 100 }];
    let tlvs = vec![
        described_link(node(2), 1, attributes),
        Tlv::Capability(Capability { router_id: [10, 0, 0, 1].into(), leaked: false, global_block }),
        Tlv::Ipv4Prefixes { topology: 0, entries: vec![Prefix { sids: vec![sid], ..prefix("10.0.0.1/32") }] },
        Tlv::Locators {
            topology: 0,
            entries: vec![Locator { prefix: "fc00:1::/32".parse().unwrap(), sids, ..Locator::default() }],
        },
    ];
    let topology = learn([lsp(node(1), tlvs), lsp(node(2), vec![link(node(1), 1)])]).topology;
    let (router, (_, edge)) = (topology.router(RouterId::from_index(0)), topology.edges().next().unwrap());
    assert_eq!(router.label_for(router.node_sid().unwrap().sid), Some(16_004));
    assert_eq!(edge.adjacency_sid, Some(Sid::Label(15_000)));
    let locator = &router.locators[0];
    let srv6 = [router.end_sid(), locator.ipv4_exit, edge.end_x_sid, locator.ipv6_exit];
    assert_eq!(srv6, [1, 4, 5, 6].map(|last| Some(Ipv6Addr::new(0xfc00, 1, 0, 0, 0, 0, 0, last))));
}

#[test]
fn each_encoding_puts_two_of_three_links_on_one_port_by_identifier_or_by_address() {
    let sub_interface = |number: u8, by_id: bool, by_address: bool| LinkAttributes {
        ids: by_id.then_some(LinkIds { local: number.into(), remote: 0 }),
        local_addresses: by_address.then_some([10, 0, number, 4].into()).into_iter().collect(),
        ..LinkAttributes::default()
    };
    let own = |by_id| {
        Vec::from([1, 2, 3].map(|n| described_link(node(3), n.into(), sub_interface(n, by_id, !by_id))))
    };
    let described = |port| {
        let attributes = |number| LinkAttributes { port, ..sub_interface(number, true, true) };
        let entries =
            [1, 2].map(|number| Neighbor { attributes: attributes(number), ..neighbor(node(3), 1) });
        Tlv::NeighborAttributes { topology: 0, entries: entries.into() }
    };
    let port = LinkIds { local: 13, remote: 0 };
    let tlv = Tlv::Port(PortRelationship { neighbor: node(3), port, members: vec![1, 2], load: PORT_D });
    let sub_tlv = described(Some(PortInformation { port: 13, load: PORT_D }));
    let alias = |tlvs: Vec<Tlv>| lsp(node(9), [vec![Tlv::Alias(system(4))], tlvs].concat());
    let cases = [
        vec![lsp(node(4), [own(true), vec![tlv.clone()]].concat())],
        vec![lsp(node(4), [own(true), vec![sub_tlv.clone()]].concat())],
        vec![lsp(node(4), own(false)), alias(vec![tlv, described(None)])],
        vec![lsp(node(4), own(false)), alias(vec![sub_tlv])],
    ];
    for lsps in cases {
        let learnt = learn(lsps.into_iter().chain([lsp(node(3), vec![link(node(4), 1)])]));
        let on_port: Vec<_> = learnt.topology.edges().filter(|(_, edge)| edge.port.is_some()).collect();
        assert_eq!(on_port.iter().map(|(_, edge)| edge.metric).collect::<Vec<_>>(), [1, 2]);
        let ports: Vec<_> = learnt.topology.ports().map(|(_, p)| (p.id, Some(p.capacity), p.load)).collect();
        assert_eq!(ports, [(Some(13), PORT_D.max_bandwidth, PORT_D.utilized_bandwidth)]);
        assert_eq!((&learnt.ports[0].members[..], learnt.topology.routers().len()), (&[1, 2][..], 2));
    }
}

/// The identifier of the port under each link of router 4, whose neighbours are 2 and 3.
fn ports_under(tlvs: Vec<Tlv>) -> (Vec<Option<u32>>, Learnt) {
    let neighbours = [2, 3].map(|number| lsp(node(number), vec![link(node(4), 1)]));
    let learnt = learn(neighbours.into_iter().chain([lsp(node(4), tlvs)]));
    let topology = &learnt.topology;
    let own = topology.edges().filter(|(_, edge)| edge.from.index() == 2);
    (own.map(|(_, edge)| topology.port(edge.port?).id).collect(), learnt)
}

fn numbered(local: u32) -> LinkAttributes {
    LinkAttributes { ids: Some(LinkIds { local, remote: 0 }), ..LinkAttributes::default() }
}

fn port_tlv(local: u32, members: &[u32], load: PortLoad) -> Tlv {
    let port = LinkIds { local, remote: 0 };
    Tlv::Port(PortRelationship { neighbor: node(3), port, members: members.to_vec(), load })
}

#[test]
fn parallel_links_need_no_identifier_to_name_their_ports() {
    let on = |port| {
        let port = Some(PortInformation { port, load: PORT_D });
        described_link(node(3), 1, LinkAttributes { port, ..LinkAttributes::default() })
    };
    let tlvs = vec![on(13), on(13), on(14), link(node(3), 2)];
    assert_eq!(ports_under(tlvs).0, [Some(13), Some(13), Some(14), None]);
}

#[test]
fn unnumbered_links_that_borrow_one_address_are_told_apart_by_identifier() {
    let borrowing = |id| {
        let local_addresses = vec![[10, 255, 0, 4].into()];
        described_link(node(3), 1, LinkAttributes { local_addresses, ..numbered(id) })
    };
    let tlvs = vec![borrowing(1), borrowing(2), port_tlv(13, &[1], PORT_D), port_tlv(14, &[2], PORT_D)];
    assert_eq!(ports_under(tlvs).0, [Some(13), Some(14)]);
}

#[test]
fn the_members_of_a_trunk_may_lead_to_another_neighbour_than_its_tlv_names() {
    let links = [(2, 7), (3, 8), (3, 9)].map(|(to, id)| described_link(node(to), 1, numbered(id)));
    let tlvs = [&links[..], &[port_tlv(13, &[7, 8], PORT_D)]].concat();
    assert_eq!(ports_under(tlvs).0, [Some(13), Some(13), None]);
}

#[test]
fn a_port_without_bandwidths_has_those_of_its_links() {
    let PortLoad { max_bandwidth, utilized_bandwidth } = PORT_D;
    let tlvs = vec![
        described_link(node(3), 1, LinkAttributes { max_bandwidth, utilized_bandwidth, ..numbered(1) }),
        described_link(node(3), 1, numbered(2)),
        port_tlv(13, &[1, 2], PortLoad::default()),
    ];
    let (under, learnt) = ports_under(tlvs);
    let ports: Vec<_> = learnt.topology.ports().map(|(_, port)| (Some(port.capacity), port.load)).collect();
    assert_eq!((under, ports), (vec![Some(13); 2], vec![(max_bandwidth, utilized_bandwidth)]));
}

#[test]
fn a_prefix_keeps_each_of_its_wide_metrics_and_no_narrow_one() {
    let at = |metric| vec![Prefix { metric, ..prefix("10.1.0.0/24") }];
    let wide = |metric| Tlv::Ipv4Prefixes { topology: 0, entries: at(metric) };
    let tlvs =
        vec![Tlv::NarrowPrefixes { external: false, entries: at(63) }, wide(500), wide(100), wide(500)];
    let topology = learn([lsp(node(1), tlvs)]).topology;
    let reaches = &topology.router(RouterId::from_index(0)).prefixes;
    assert_eq!(reaches.iter().map(|reach| reach.metric).collect::<Vec<_>>(), [100, 500]);
}

#[test]
fn a_multi_topology_tlv_says_nothing_of_the_standard_topology() {
    let lsps = [(1, 2), (2, 1)].map(|(own, far)| {
        let value = [&[0, 0][..], &system(far).0, &[0, 0, 0, 10, 0]].concat();
        let sent = bytes(lsp(node(own), vec![Tlv::Unknown { code: 222, value }]));
        let Ok(Pdu::Lsp(received)) = Codec::default().decode(&sent) else { panic!("not an LSP") };
        received
    });
    let topology = learn(lsps).topology;
    assert_eq!((topology.routers().len(), edges(&topology)), (2, vec![]));
}
