//! Unicast paths by ADD-PATH.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::bgp::{Community, PathAttributes, PathUpdate};
use tte_proto::bgp::Family;

use super::bytes::*;
use super::rig::{ASN, Rig};

const NEXT_HOP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));

fn net() -> IpNet {
    "203.0.113.0/24".parse().unwrap()
}

/// What a session with ADD-PATH passes on of one message.
fn passed_on(message: &[u8]) -> Vec<PathUpdate> {
    let mut rig = Rig::taking_paths(SENDS_PATHS);
    assert!(matches!(rig.peer.take_paths()[..], [PathUpdate::Opened { .. }]));
    rig.hear(message).peer.take_paths()
}

fn with_attribute(attribute: &str) -> Vec<PathUpdate> {
    passed_on(&unicast(IPV4_UNICAST, NEXT_HOP, &[64500], &nlri(net(), Some(7)), &hex(attribute)))
}

fn announced(path: PathAttributes) -> [PathUpdate; 1] {
    [PathUpdate::Announced(Arc::new(path), vec![(net(), 7)])]
}

#[test]
fn tte_offers_to_receive_paths_and_ipv6_next_hops_and_announces_nothing() {
    let mut rig = Rig::taking_paths(SENDS_PATHS);
    let said = rig.said();
    for capability in [RECEIVES_PATHS, "0506 0001 0001 0002"].map(hex) {
        assert!(said.windows(capability.len()).any(|window| window == capability));
    }
    rig.hear(&unicast(IPV4_UNICAST, NEXT_HOP, &[64500], &nlri(net(), Some(7)), &[]));
    assert_eq!((rig.said(), rig.peer.without_add_path().count()), (vec![], 0));
}

#[test]
fn a_path_has_its_identifier_and_only_the_communities_that_tell() {
    let communities = [Community::Standard([65535, 666])].into();
    let path = PathAttributes { med: 5, communities, ..PathAttributes::new(NEXT_HOP, &[64500]) };
    assert_eq!(with_attribute("800404 00000005  c00808 fde90001 ffff029a"), announced(path));
    let withdrawal = withdraw(IPV4_UNICAST, &nlri(net(), Some(7)));
    assert_eq!(passed_on(&withdrawal), [PathUpdate::Withdrawn(vec![(net(), 7)])]);
}

#[test]
fn an_ipv4_route_may_have_an_ipv6_next_hop() {
    let next_hop = "2001:db8::1".parse().unwrap();
    let message = unicast(IPV4_UNICAST, next_hop, &[64500], &nlri(net(), Some(7)), &[]);
    assert_eq!(passed_on(&message), announced(PathAttributes::new(next_hop, &[64500])));
}

#[test]
fn a_reflected_path_is_internal() {
    let path = PathAttributes { is_internal: true, ..PathAttributes::new(NEXT_HOP, &[64500]) };
    assert_eq!(with_attribute("800904 0a000007"), announced(path));
}

#[test]
fn a_path_through_this_as_is_internal() {
    let path = PathAttributes { is_internal: true, ..PathAttributes::new(NEXT_HOP, &[64500, ASN]) };
    let message = unicast(IPV4_UNICAST, NEXT_HOP, &path.as_path, &nlri(net(), Some(7)), &[]);
    assert_eq!(passed_on(&message), announced(path));
}

#[test]
fn a_malformed_attribute_withdraws_the_path() {
    for updates in [with_attribute("c00803 ffff02"), with_attribute("800402 0005")] {
        assert_eq!(updates, [PathUpdate::Withdrawn(vec![(net(), 7)])]);
    }
}

#[test]
fn routes_that_cannot_be_told_apart_end_the_session_with_all_its_paths() {
    let cut_short = unicast(IPV4_UNICAST, NEXT_HOP, &[64500], &nlri(net(), Some(7))[..6], &[]);
    assert_eq!(passed_on(&cut_short), [PathUpdate::Closed]);
}

#[test]
fn a_family_without_add_path_is_named_and_has_one_path_for_a_prefix() {
    let mut rig = Rig::taking_paths("4504 0002 01 03");
    assert_eq!(rig.peer.without_add_path().collect::<Vec<_>>(), [Family::Ipv4Unicast]);
    rig.hear(&withdraw(IPV4_UNICAST, &nlri(net(), None)));
    assert_eq!(rig.peer.take_paths()[1..], [PathUpdate::Withdrawn(vec![(net(), 0)])]);
}
