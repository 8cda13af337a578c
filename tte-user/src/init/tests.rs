use tte_core::config::{BackupSource, BgpFamily, Config};
use tte_engine::system::{Neighbour, NeighbourState};

use super::*;
use crate::kernel::{Encap, Family, Forward, Interior, NextHop, RouteHop};

/// Interfaces with the indexes from 1 up, and one prefix that is routed by `used` and could be by `standby`.
fn machine(names: &[&str], used: &[u32], standby: &[u32]) -> (KernelState, Vec<(FlowKey, Arc<Route>)>) {
    let interface = |(index, name): (u32, &&str)| {
        let addresses = vec![format!("10.{index}.0.1/24").parse().unwrap()];
        (index, Interface { index, name: (*name).into(), up: true, addresses, ..Interface::default() })
    };
    let mut kernel =
        KernelState { interfaces: (1..).zip(names).map(interface).collect(), ..KernelState::default() };
    let gateway = |ifindex| Some([10, ifindex as u8, 0, 2].into());
    for (&link, &ifindex) in used.iter().flat_map(|link| standby.iter().map(move |other| (link, other))) {
        let (gateway, family) = (gateway(ifindex), Family::Ipv4);
        let hop = RouteHop { ifindex, gateway, family, mtu: None, is_in_use: false, is_private: false };
        Arc::make_mut(&mut kernel.routes).alternatives.insert((link, hop));
    }
    let hop = |&ifindex: &u32| NextHop {
        ifindex,
        gateway: gateway(ifindex),
        encap: Encap::None,
        weight: 1,
        dead: false,
    };
    let route = Route::Forward(Forward { next_hops: used.iter().map(hop).collect(), ..Forward::default() });
    (kernel, vec![("0.0.0.0/0".parse().unwrap(), route.into())])
}

fn propose((kernel, routes): &(KernelState, Vec<(FlowKey, Arc<Route>)>), shapers: &[(u32, Rate)]) -> Config {
    let text = text::render(
        &Proposal::new(kernel, routes, &shapers.iter().copied().collect(), None, &[].into()).unwrap(),
        None,
    );
    Config::parse(text.as_bytes(), "init").unwrap_or_else(|error| panic!("{error}\n{text}"))
}

#[test]
fn a_link_whose_prefixes_have_another_route_follows_the_routes() {
    let backups = propose(&machine(&["a", "b", "c"], &[1], &[2]), &[]).backups;
    let backups: Vec<_> = backups.iter().map(|it| (&*it.protects, &it.source)).collect();
    assert_eq!(backups, [("a", &BackupSource::Routes(None))]);
}

#[test]
fn a_route_through_an_interior_neighbour_is_no_backup() {
    let mut machine = machine(&["wan", "core"], &[1], &[2]);
    Arc::make_mut(&mut machine.0.routes).interior.insert(2, Interior::PrivateNetwork);
    assert_eq!(propose(&machine, &[]).backups, []);
}

#[test]
fn a_sub_interface_of_the_same_port_is_no_backup() {
    let mut machine = machine(&["a", "a.7"], &[1], &[2]);
    machine.0.interfaces.get_mut(&2).unwrap().parent = Some(1);
    assert_eq!(propose(&machine, &[]).backups, []);
}

#[test]
fn an_edge_without_ipv6_gets_backups_from_bgp_for_ipv4_alone_and_one_session_makes_no_edge() {
    let (mut kernel, routes) = machine(&["a", "b", "lan"], &[1], &[]);
    let peers = [1, 2].map(|index| IpAddr::from([10, index, 0, 2]));
    let neighbour = Neighbour { mac: Some([2; 6]), state: NeighbourState::Learned };
    kernel.neighbours.extend((1..).zip(peers).map(|key| (key, neighbour)));
    assert!(Edge::of_peers(&kernel, peers.into_iter().take(1)).is_none());
    let edge = Edge::of_peers(&kernel, peers.into_iter());
    let text =
        text::render(&Proposal::new(&kernel, &routes, &BTreeMap::new(), edge, &[].into()).unwrap(), None);
    let config = Config::parse(text.as_bytes(), "init").unwrap();
    assert!(
        config
            .backups
            .iter()
            .map(|it| (&*it.protects, it.source.bgp().is_some()))
            .eq([("a", true), ("b", true)])
    );
    assert_eq!(config.bgp.unwrap().neighbors[0].families, [BgpFamily::Ipv4Unicast]);
    assert!(
        ["A GUESS", "addpath-tx-all-paths", "add paths tx"].iter().all(|words| text.contains(words)),
        "{text}"
    );
}

#[test]
fn the_exact_rate_of_a_shaper_is_the_capacity() {
    let rate = Rate::from_f64(18_765_432.0);
    assert_eq!(propose(&machine(&["a"], &[1], &[]), &[(1, rate)]).links[0].capacity, Some(rate));
}

#[test]
fn odd_names_stay_text_and_a_large_machine_stays_within_the_limits() {
    let names: Vec<_> = (0..200).map(|n| format!("\"\\#{n}")).chain(["a\u{1b}".into()]).collect();
    let all: Vec<_> = (100..130).collect();
    let config =
        propose(&machine(&names.iter().map(String::as_str).collect::<Vec<_>>(), &all, &[150, 201]), &[]);
    assert_eq!((config.links.len(), config.backups.len()), (MAX_LINKS, all.len()));
    assert_eq!(config.links[0].interface, "\"\\#100");
}

#[test]
fn a_machine_without_a_network_is_told_so() {
    let error = Proposal::new(&KernelState::default(), &[], &BTreeMap::new(), None, &[].into()).unwrap_err();
    assert!(error.to_string().starts_with("no interface is up"));
}
