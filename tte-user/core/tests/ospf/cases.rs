//! Small networks whose backups can be worked out by hand.

use std::net::Ipv4Addr;

use tte_core::backups::Gap;
use tte_core::ospf::{Body, FarEnd, Interface, LsaKey, LsaKind};

use crate::model::*;
use crate::simulation::Simulation;
use crate::under_test::{Tte, database};

fn external(router: usize, is_type_2: bool, metric: u64) -> External {
    External { router, prefix: prefix(9), is_type_2, metric, forward_to: None, nssa: None }
}

/// The backups of router 0 on its first link, which leads to router 1.
fn backups(network: &Network, prefix: ipnet::IpNet) -> Result<Vec<Hop>, Gap> {
    Tte::on(&Simulation::new(network.clone()), 0).backups(prefix, (0, 1))
}

#[test]
fn only_externals_of_the_best_type_and_metric_make_a_neighbour_closer() {
    let mut network = Network::of(&[(0, 0, 1, 10), (0, 0, 2, 30)]);
    for (first, second, expected) in [
        (external(1, true, 20), external(2, true, 20), Ok(vec![(1, 2)])),
        (external(1, true, 20), external(2, true, 21), Err(Gap::SinglePath)),
        (external(1, false, 20), external(2, true, 0), Err(Gap::SinglePath)),
        (external(1, false, 20), external(2, false, 29), Ok(vec![(1, 2)])),
        (external(1, false, 20), external(2, false, 30), Err(Gap::NotDownstream)),
    ] {
        network.externals = vec![first, second];
        assert_eq!(backups(&network, prefix(9)), expected, "{:?}", network.externals);
    }
}

#[test]
fn a_forwarding_address_decides_where_an_external_goes() {
    let mut network =
        Network::of(&[(0, 0, 1, 10), (0, 0, 2, 30), (0, 1, 3, 10), (0, 2, 3, 10), (0, 2, 4, 99)]);
    network.externals = vec![External { forward_to: Some(loopback(3)), ..external(4, true, 1) }];
    assert_eq!(backups(&network, prefix(9)), Ok(vec![(1, 2)]));
    network.externals[0].forward_to = Some(subnet(0));
    assert_eq!(backups(&network, prefix(9)), Err(Gap::ForwardingAddress));
}

#[test]
fn a_forwarding_address_in_a_stub_area_has_no_backup() {
    let mut network = Network::of(&[(1, 0, 1, 10), (1, 0, 2, 10), (1, 2, 1, 1), (0, 0, 3, 1)]);
    network.externals = vec![External { forward_to: Some(loopback(1)), ..external(3, true, 1) }];
    assert_eq!(backups(&network, prefix(9)), Ok(vec![(1, 2)]));
    network.areas[1] = AreaKind::Stub;
    assert_eq!(backups(&network, prefix(9)), Err(Gap::StubArea));
}

#[test]
fn a_second_border_router_is_a_backup_whatever_it_advertises() {
    let network = Network::of(&[(1, 0, 1, 10), (1, 0, 2, 10), (0, 1, 3, 1), (0, 2, 3, 50)]);
    assert_eq!(backups(&network, loopback(3)), Ok(vec![(1, 2)]));
}

#[test]
fn a_neighbour_in_another_area_is_no_backup() {
    assert_eq!(
        backups(&Network::of(&[(0, 0, 1, 10), (1, 0, 2, 10), (1, 2, 1, 1)]), loopback(1)),
        Err(Gap::OtherArea)
    );
}

#[test]
fn a_link_that_is_costed_out_at_either_end_is_no_backup() {
    for end in 0..2 {
        let mut network = Network::of(&[(0, 0, 1, 10), (0, 0, 2, 10), (0, 2, 1, 1), (0, 0, 2, 20)]);
        network.links[1].ends[end].1 = COSTED_OUT;
        assert_eq!(backups(&network, loopback(1)), Ok(vec![(3, 2)]));
        network.links[3].ends[end].1 = COSTED_OUT;
        assert_eq!(backups(&network, loopback(1)), Err(Gap::CostedOut));
    }
}

/// Routers 2 and 3 are in two areas besides the backbone, and 2 reaches the boundary router 3 by the other one.
#[test]
fn an_external_that_a_border_router_sends_through_another_area_has_no_backup() {
    for (other_way, expected) in [(1, Err(Gap::LeavesArea)), (9, Ok(vec![(1, 2)]))] {
        let links =
            [(1, 0, 1, 5), (1, 0, 2, 9), (1, 1, 3, 5), (1, 2, 3, 5), (2, 2, 3, other_way), (0, 2, 3, 50)];
        let network = Network { externals: vec![external(3, true, 1)], ..Network::of(&links) };
        assert_eq!(backups(&network, prefix(9)), expected);
    }
}

#[test]
fn routers_that_join_areas_without_the_backbone_have_no_backups_beyond_them() {
    let links = [(1, 0, 1, 5), (1, 0, 2, 9), (1, 2, 1, 1), (2, 0, 2, 5), (0, 1, 3, 1)];
    assert_eq!(backups(&Network::of(&links), loopback(3)), Err(Gap::AlternateAbr));
    assert_eq!(backups(&Network::of(&[&links[..3], &links[4..]].concat()), loopback(3)), Ok(vec![(1, 2)]));
}

#[test]
fn a_backbone_with_a_virtual_link_has_no_backups() {
    let it = Simulation::new(Network::of(&[(0, 0, 1, 10), (0, 0, 2, 10), (0, 2, 1, 1)]));
    let mut database = database(&it, 0);
    assert_eq!(Tte::with(&it, 0, &database).backups(loopback(1), (0, 1)), Ok(vec![(1, 2)]));
    let far =
        database.lsas.iter_mut().find(|(key, _)| key.kind == LsaKind::Router && key.router == router_id(2));
    let Some((_, Body::Router(lsa))) = far else { unreachable!() };
    let to = FarEnd::Virtual(Ipv4Addr::new(9, 9, 9, 9));
    lsa.links.push(tte_core::ospf::Link { to, metric: 5, interface: Interface::Index(9) });
    assert_eq!(Tte::with(&it, 0, &database).backups(loopback(1), (0, 1)), Err(Gap::VirtualLink));
}

#[test]
fn a_border_router_without_a_route_for_the_default_is_no_backup() {
    let default = ipnet::IpNet::default();
    let links = [(1, 0, 1, 10), (1, 0, 2, 20), (1, 2, 1, 1), (0, 1, 3, 1), (0, 2, 3, 1)];
    let mut network = Network::of(&links);
    network.areas[1] = AreaKind::Stub;
    let it = Simulation::new(network.clone());
    let mut summaries = database(&it, 0);
    assert_eq!(Tte::with(&it, 0, &summaries).backups(default, (0, 1)), Ok(vec![(1, 2)]));
    summaries.lsas.retain(|key, body| {
        key.router != router_id(2) || !matches!(body, Body::Summary { prefix, .. } if *prefix != default)
    });
    assert_eq!(Tte::with(&it, 0, &summaries).backups(default, (0, 1)), Err(Gap::IdleBorder));

    network.areas[1] = AreaKind::Nssa;
    let it = Simulation::new(network);
    let mut externals = database(&it, 0);
    externals.lsas.retain(|_, body| !matches!(body, Body::Summary { prefix, .. } if *prefix == default));
    let (is_type_2, metric, forwarding_address, propagates) = (true, 1, None, false);
    let body =
        tte_core::ospf::External { prefix: default, is_type_2, metric, forwarding_address, propagates };
    let template = *externals.lsas.keys().next().unwrap();
    for (router, expected) in [(1, Err(Gap::IdleBorder)), (2, Ok(vec![(1, 2)]))] {
        let key = LsaKey { kind: LsaKind::Nssa, router: router_id(router), ..template };
        externals.lsas.insert(key, Body::External(body));
        if let Some((_, Body::Router(lsa))) =
            externals.lsas.iter_mut().find(|(it, _)| it.kind == LsaKind::Router && it.router == key.router)
        {
            lsa.is_boundary = true;
        }
        assert_eq!(Tte::with(&it, 0, &externals).backups(default, (0, 1)), expected);
    }
}
