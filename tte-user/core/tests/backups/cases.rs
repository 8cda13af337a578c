//! Small networks whose backups can be worked out by hand.

use ipnet::IpNet;
use tte_core::backups::{BackupTable, Gap, IgpBackups, LocalInterface, Options, Rule, Traffic, Tunnels};
use tte_core::topology::{Edge, Reach, Router, Topology};
use tte_core::units::{EdgeId, PortId, RouterId};

use crate::network::{Network, Segments, address, ifindex, locator, router, stub};

/// The backups of `traffic` on the first link of router 0, such as `ti-lfa to 1 by 10.0.4.4 labels 15005`.
fn shown(table: &BackupTable, traffic: Traffic) -> Result<Vec<String>, Gap> {
    let set = table.find(ifindex(EdgeId(0)), Some(address(1, RouterId(1))), traffic)?;
    let paths = set.backups.iter().map(|backup| &table.paths[backup.path.index()]);
    let lines = paths.map(|it| {
        format!("{} to {} by {} {}", it.kind, it.end.as_ref().unwrap(), it.path.via, it.path.tunnel)
    });
    Ok(lines.map(|line| line.trim_end().to_owned()).collect())
}

fn backups(network: &Network, traffic: Traffic) -> Result<Vec<String>, Gap> {
    shown(&network.table(0, Options::default()), traffic)
}

fn to_stub(number: u32) -> Traffic {
    Traffic::Listed(stub(number))
}

#[test]
fn an_alternate_that_is_no_closer_is_opt_in() {
    let triangle = Network::ring(3, Segments::None);
    assert_eq!(backups(&triangle, to_stub(1)), Err(Gap::NotDownstream));
    let table = triangle.table(0, Options { rule: Rule::LoopFree, ..Options::default() });
    assert_eq!(shown(&table, to_stub(1)).unwrap(), ["neighbour to 2 by 10.0.3.3"]);
}

#[test]
fn a_closer_neighbour_is_a_backup_whatever_its_link_costs() {
    let network = Network::of(4, Segments::None, &[(0, 1, 1), (1, 2, 1), (0, 3, 50), (3, 2, 1)]);
    assert_eq!(backups(&network, to_stub(2)).unwrap(), ["neighbour to 3 by 10.0.3.4"]);
    assert_eq!(backups(&network, to_stub(0)), Err(Gap::Disagrees));
}

#[test]
fn a_second_origin_protects_a_prefix_whose_first_has_no_other_way() {
    let mut routers: Vec<_> = (0..3).map(|number| router(number, Segments::None)).collect();
    routers[2].prefixes.push(Reach { prefix: stub(1), metric: 1, sid: None });
    let mut network = Network::new(routers, Segments::None);
    network.link([0, 1], [1, 1], false);
    network.link([0, 2], [5, 5], false);
    assert_eq!(backups(&network, to_stub(1)).unwrap(), ["neighbour to 2 by 10.0.2.3"]);
    assert_eq!(backups(&network, Traffic::Listed(crate::network::loopback(1))), Err(Gap::SinglePath));
}

#[test]
fn no_tunnel_ends_at_an_origin_that_is_no_closer() {
    let mut routers: Vec<_> = (0..4).map(|number| router(number, Segments::Mpls)).collect();
    routers[3].prefixes.push(Reach { prefix: stub(1), metric: 50, sid: None });
    let mut network = Network::new(routers, Segments::Mpls);
    [[0, 1], [0, 2], [2, 3]].into_iter().for_each(|ends| network.link(ends, [1, 1], false));
    assert_eq!(backups(&network, to_stub(1)), Err(Gap::SinglePath));
}

#[test]
fn a_sub_interface_of_the_same_port_is_no_backup() {
    let mut network = Network::of(2, Segments::None, &[(0, 1, 1)]);
    network.link([0, 1], [2, 2], true);
    assert_eq!(backups(&network, to_stub(1)), Err(Gap::SinglePath));
    network.link([0, 1], [3, 3], false);
    assert_eq!(backups(&network, to_stub(1)).unwrap(), ["neighbour to 1 by 10.0.3.2"]);

    let mut surroundings = network.surroundings(RouterId(0), Options::default());
    surroundings.interfaces[2].port = surroundings.interfaces[0].port;
    let table = IgpBackups::new(&network.topology, RouterId(0)).table(&surroundings);
    assert_eq!(shown(&table, to_stub(1)), Err(Gap::SinglePath), "only the kernel knows of the port");
}

#[test]
fn a_ring_is_protected_by_adjacency_segments_to_the_first_closer_router() {
    let ring = Network::ring(6, Segments::Mpls);
    assert_eq!(backups(&ring, to_stub(2)).unwrap(), ["ti-lfa to 3 by 10.0.6.6 labels 15009/15007"]);
    assert_eq!(backups(&Network::ring(6, Segments::None), to_stub(2)), Err(Gap::NoSegments));
    let table = ring.table(0, Options { tunnels: Tunnels::None, ..Options::default() });
    assert_eq!(shown(&table, to_stub(2)), Err(Gap::TunnelsOff));
}

#[test]
fn a_route_that_the_igp_does_not_know_is_tunnelled_to_its_own_next_hop() {
    let tunnel = "ti-lfa to 1 by 10.0.4.4 labels 15005/15003";
    for traffic in [Traffic::Unlisted { ipv6: false }, Traffic::Pushed(Some(999))] {
        assert_eq!(backups(&Network::ring(4, Segments::Mpls), traffic).unwrap(), [tunnel]);
    }
}

#[test]
fn a_backup_adds_no_more_hops_than_allowed() {
    assert!(backups(&Network::ring(12, Segments::Mpls), to_stub(1)).is_ok());
    let ring = Network::ring(13, Segments::Mpls);
    assert_eq!(backups(&ring, to_stub(1)), Err(Gap::LongDetour));
    assert!(backups(&ring, to_stub(2)).is_ok());
}

#[test]
fn a_long_way_takes_node_segments_but_not_for_transit_labels() {
    let table = Network::ring(20, Segments::Mpls).table(0, Options { max_detour: 18, ..Options::default() });
    assert_eq!(shown(&table, to_stub(2)).unwrap(), ["ti-lfa to 3 by 10.0.20.20 labels 16010/16003"]);
    assert_eq!(
        shown(&table, Traffic::Switched { incoming: 16_002, outgoing: Some(16_002) }),
        Err(Gap::TooLong)
    );
    assert_eq!(shown(&table, Traffic::Switched { incoming: 15_000, outgoing: None }), Err(Gap::UnknownLabel));
}

#[test]
fn an_srv6_tunnel_ends_in_a_segment_that_decapsulates() {
    let ring = Network::ring(4, Segments::Srv6);
    let tunnel = "ti-lfa to 1 by 10.0.4.4 segments fc00:3::105, fc00:2::103, fc00:1::d";
    assert_eq!(backups(&ring, to_stub(1)).unwrap(), [tunnel]);
    assert_eq!(backups(&ring, Traffic::Listed(locator(1).into())), Err(Gap::Locator));
}

#[test]
fn no_backup_crosses_a_port_whose_load_is_stale() {
    let network = Network::of(4, Segments::None, &[(0, 1, 1), (1, 2, 1), (0, 3, 50), (3, 2, 1)]);
    let mut surroundings = network.surroundings(RouterId(0), Options::default());
    let mut backups = IgpBackups::new(&network.topology, RouterId(0));
    surroundings.stale = vec![PortId(6)];
    assert_eq!(shown(&backups.table(&surroundings), to_stub(2)), Err(Gap::StaleLoad));
}

#[test]
fn links_without_addresses_are_found_by_their_subnets() {
    let subnets: [IpNet; 2] = ["10.0.1.1/30".parse().unwrap(), "10.0.2.0/31".parse().unwrap()];
    let links = [(subnets[0], 1), (subnets[1], 7)];
    let mut topology = Topology::default();
    let [a, b] = [0, 1].map(|number| {
        let mut router: Router = router(number, Segments::None);
        router.prefixes.extend(links.map(|(subnet, metric)| Reach {
            prefix: subnet.trunc(),
            metric,
            sid: None,
        }));
        topology.add_router(router)
    });
    for (_, metric) in links.into_iter().rev() {
        topology.add_edge(Edge::new(a, b, metric));
        topology.add_edge(Edge::new(b, a, metric));
    }
    let mut surroundings = Network::ring(3, Segments::None).surroundings(a, Options::default());
    let interface = |(ifindex, subnet)| LocalInterface {
        ifindex,
        port: ifindex,
        addresses: vec![subnet],
        stations: Vec::new(),
    };
    surroundings.interfaces = (1..).zip(subnets).map(interface).collect();
    let table = IgpBackups::new(&topology, a).table(&surroundings);
    assert_eq!(shown(&table, to_stub(1)).unwrap(), ["neighbour to 1 by 10.0.2.1"]);
}

#[test]
fn an_srv6_tunnel_needs_an_end_that_decapsulates() {
    let triangle = |end_x_decapsulates| {
        let (whole, mut network) =
            (Network::ring(3, Segments::Srv6).topology, Network::ring(3, Segments::Srv6));
        network.topology = Topology::default();
        for mut router in whole.routers().map(|(_, router)| router.clone()) {
            (router.locators[0].ipv4_exit, router.locators[0].ipv6_exit) = (None, None);
            network.topology.add_router(router);
        }
        whole.ports().for_each(|(_, &port)| _ = network.topology.add_port(port));
        whole
            .edges()
            .for_each(|(_, edge)| _ = network.topology.add_edge(Edge { end_x_decapsulates, ..edge.clone() }));
        backups(&network, to_stub(1))
    };
    assert_eq!(triangle(false), Err(Gap::NoDecapsulation));
    assert!(triangle(true).unwrap()[0].ends_with("fc00:2::103"), "{:?}", triangle(true));
}

#[test]
fn no_tunnel_crosses_a_link_that_is_costed_out() {
    let (whole, mut network) = (Network::ring(4, Segments::Mpls).topology, Network::ring(4, Segments::Mpls));
    assert!(backups(&network, to_stub(1)).is_ok());
    network.topology = Topology::default();
    whole.routers().for_each(|(_, router)| _ = network.topology.add_router(router.clone()));
    whole.ports().for_each(|(_, &port)| _ = network.topology.add_port(port));
    whole.edges().for_each(|(id, edge)| {
        _ = network.topology.add_edge(Edge { costed_out: id.0 / 2 == 2, ..edge.clone() })
    });
    assert_eq!(backups(&network, to_stub(1)), Err(Gap::CostedOut));
}
