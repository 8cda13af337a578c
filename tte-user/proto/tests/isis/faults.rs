//! One router's odd data costs only what depends on it.

use tte_core::topology::Learnt;
use tte_core::units::Rate;
use tte_proto::isis::packet::*;
use tte_proto::isis::{Databases, View};

use crate::build::*;

/// As router 1 sees them, after they have crossed the wire.
fn learn(lsps: impl IntoIterator<Item = Lsp>) -> Learnt {
    let mut databases = Databases::new(100);
    for lsp in lsps {
        let Ok(Pdu::Lsp(lsp)) = Codec::default().decode(&bytes(lsp)) else { panic!("the LSP was dropped") };
        databases[lsp.level].insert(lsp, 100, at(0)).unwrap();
    }
    View { router: Some(system(1)), ..View::default() }.learn(&databases)
}

fn pair(own: Vec<Tlv>, far: Vec<Tlv>) -> Learnt {
    learn([lsp(node(1), own), lsp(node(2), far)])
}

/// For each link of router 1, whether it is costed out.
fn own_links(learnt: &Learnt) -> Vec<bool> {
    learnt
        .topology
        .edges()
        .filter(|(_, edge)| edge.from.index() == 0)
        .map(|(_, edge)| edge.costed_out)
        .collect()
}

fn addressed(own: u8, far: u8) -> LinkAttributes {
    let address = |host: u8| vec![[10, 0, 0, host].into()];
    LinkAttributes {
        local_addresses: address(own),
        remote_addresses: address(far),
        ..LinkAttributes::default()
    }
}

#[test]
fn a_tlv_that_does_not_parse_leaves_the_rest_of_its_lsp() {
    for code in 0..=u8::MAX {
        let odd = Tlv::Unknown { code, value: vec![0] };
        assert_eq!(
            own_links(&pair(vec![link(node(2), 5)], vec![odd, link(node(1), 5)])),
            [false],
            "TLV {code}"
        );
    }
}

#[test]
fn the_highest_metric_at_either_end_costs_a_link_out() {
    let narrow = |to, metric| vec![Tlv::NarrowNeighbors(vec![neighbor(node(to), metric)])];
    for (own, far, expected) in [(5, 16_777_214, true), (16_777_214, 5, true), (16_777_213, 63, false)] {
        assert_eq!(own_links(&pair(vec![link(node(2), own)], vec![link(node(1), far)])), [expected]);
    }
    assert_eq!(own_links(&pair(narrow(2, 5), narrow(1, 63))), [true]);
    for metric in [16_777_214, 16_777_215] {
        let own =
            vec![described_link(node(2), 5, addressed(1, 2)), described_link(node(2), 6, addressed(5, 6))];
        let far = vec![
            described_link(node(1), 5, addressed(2, 1)),
            described_link(node(1), metric, addressed(6, 5)),
        ];
        assert_eq!(own_links(&pair(own, far)), [false, true]);
    }
}

#[test]
fn this_routers_own_topologies_decide_whether_ipv6_has_one() {
    let topologies =
        || Tlv::Topologies([0, IPV6_TOPOLOGY].map(|id| MultiTopology { id, overload: false }).into());
    assert!(pair(vec![link(node(2), 5)], vec![topologies(), link(node(1), 5)]).ipv6.is_none());
    assert!(pair(vec![topologies(), link(node(2), 5)], vec![link(node(1), 5)]).ipv6.is_some());
}

#[test]
fn entries_that_are_parts_of_one_link_are_joined() {
    let sized = |attributes| LinkAttributes { max_bandwidth: Some(Rate::from_mbps(8)), ..attributes };
    for (second, links_back, expected) in [
        (sized(addressed(1, 2)), 1, 1),
        (sized(addressed(1, 2)), 2, 1),
        (sized(LinkAttributes::default()), 1, 1),
        (sized(LinkAttributes::default()), 2, 2),
        (sized(addressed(5, 6)), 1, 2),
    ] {
        let own = vec![described_link(node(2), 5, addressed(1, 2)), described_link(node(2), 5, second)];
        let learnt = pair(own, (0..links_back).map(|at| link(node(1), 5 + at)).collect());
        assert_eq!((own_links(&learnt).len(), learnt.topology.ports().len()), (expected, 1));
        assert_eq!(learnt.topology.edges().next().unwrap().1.port.is_some(), expected == 1);
    }
}
