//! Paths as segments, and segments as paths.

use tte_core::topology::*;
use tte_core::units::EdgeId;
use tte_proto::pcep::network::Network;
use tte_proto::pcep::packet::{Exclusion, SetupType};

use crate::topology::{CABLES, id, topology};

/// 1-3-5-4.
const LONG_WAY: [EdgeId; 3] = [EdgeId(6), EdgeId(8), EdgeId(10)];

#[test]
fn a_path_is_pinned_where_the_depth_allows_and_traces_back_to_itself() {
    let network = Network::new(&topology(&CABLES, false), None);
    let cases = [
        (SetupType::SR_MPLS, 3, Some("103 305 504")),
        (SetupType::SR_MPLS, 2, Some("103 16004(10.255.0.4)")),
        (SetupType::SR_MPLS, 1, None),
        (SetupType::SRV6, 4, Some("fc00:1::3 fc00:3::5 fc00:5::4 fc00:4::dd")),
        (SetupType::SRV6, 2, Some("fc00:1::3 fc00:4::dd")),
    ];
    for (setup, depth, expected) in cases {
        let plane = network.plane(setup);
        let route = plane.encode(&LONG_WAY, setup, [10, 255, 0, 4].into(), depth);
        assert_eq!(route.as_ref().map(ToString::to_string).as_deref(), expected);
        if let Some(trace) = route.map(|route| plane.trace(id(1), &route)) {
            assert_eq!((trace.edges, trace.end), (LONG_WAY.into(), Some(id(4))));
        }
    }
}

#[test]
fn an_excluded_address_is_found_whether_or_not_links_advertise_theirs() {
    let excluded = |numbered, prefix: &str, node| {
        let exclusion = Exclusion { prefix: prefix.parse().unwrap(), node, desired: false };
        Network::new(&topology(&CABLES, numbered), None).plane(SetupType::SR_MPLS).excluded([&exclusion])
    };
    for numbered in [true, false] {
        assert_eq!(excluded(numbered, "10.1.4.1/32", false), [0, 1].map(EdgeId));
        assert_eq!(excluded(numbered, "10.255.0.2/32", true), [2, 5].map(EdgeId));
        assert_eq!(excluded(numbered, "192.0.2.1/32", false), []);
    }
}

#[test]
fn sub_interfaces_of_an_excluded_port_are_excluded_too() {
    let mut topology = topology(&CABLES, true);
    let sibling = topology.add_edge(Edge {
        port: topology.edge(EdgeId(0)).port,
        local_addresses: vec![[10, 9, 9, 1].into()],
        ..Edge::new(id(1), id(5), 1)
    });
    let exclusion = Exclusion { prefix: "10.1.4.1/32".parse().unwrap(), node: false, desired: false };
    assert!(
        Network::new(&topology, None).plane(SetupType::SR_MPLS).excluded([&exclusion]).contains(&sibling)
    );
}
