use std::sync::Arc;

use tte_core::config::Config;
use tte_core::units::PathId;

use super::*;
use crate::sources::NumberedPath;
use crate::system::Interface;

const FROM: &str = "from = 'routes'";
const NAMED: &str = "interface = 'eth2'";

fn hop(ifindex: u32) -> RouteHop {
    let (gateway, family) = (Some([10, 0, ifindex as u8, 2].into()), Family::Ipv4);
    RouteHop { ifindex, gateway, family, mtu: None, is_in_use: false, is_private: false }
}

/// A table whose covering prefixes have routes by these interfaces.
fn covering(routes: &[(&str, &[u32])]) -> RouteSummary {
    let route = |(prefix, links): &(&str, &[u32])| {
        (prefix.parse().unwrap(), links.iter().copied().map(hop).collect())
    };
    RouteSummary { is_read: true, covering: routes.iter().map(route).collect(), ..RouteSummary::default() }
}

/// The interfaces that a prefix of eth1 may take. `own` are the next hops that it has itself.
fn backups(keys: &str, routes: &RouteSummary, prefix: &str, own: &[RouteHop]) -> Result<Vec<u32>, Gap> {
    let text = format!("[[link]]\ninterface = 'eth1'\n[[backup]]\nprotects = 'eth1'\n{keys}");
    let backup = Config::parse(text.as_bytes(), "tte.toml").unwrap().backups.remove(0);
    let mut routes = routes.clone();
    routes.alternatives.extend(own.iter().map(|&hop| (1, hop)));
    let interface = |index| (index, Interface { index, name: format!("eth{index}"), ..Interface::default() });
    let interfaces = (1..=3).map(interface).collect();
    let kernel = KernelState { interfaces, routes: Arc::new(routes), ..KernelState::default() };
    let number = |SourcedPath { path, place, named, .. }| {
        let ifindex = kernel.interface_named(&path.interface).unwrap().index;
        NumberedPath { id: PathId(ifindex), place, named, ifindex: Some(ifindex), via: path.via }
    };
    let paths: Vec<_> = KernelRoutes.paths(&backup, &kernel).into_iter().map(number).collect();

    let primary = Primary { all_hops: Some(own.into()), ..Primary::on_link(1) };
    let mut facts = Facts { ifindex: 1, gateway: hop(1).gateway, ..Facts::default() };
    KernelRoutes.describe(&backup, (prefix.parse().unwrap(), &primary), &kernel.routes, &mut facts);
    let known = Numbering { paths: &paths, ports: &[], routes: &kernel.routes };
    Ok(KernelRoutes.choose(&backup, &facts, &known)?.backups.iter().map(|it| it.path.0).collect())
}

#[test]
fn a_prefix_follows_a_default_route_only_if_that_has_its_own_next_hop_too() {
    let prefix = "198.51.100.0/24";
    assert_eq!(backups(FROM, &covering(&[("0.0.0.0/0", &[1, 2, 3])]), prefix, &[]), Ok(vec![2, 3]));
    assert_eq!(backups(FROM, &covering(&[("0.0.0.0/0", &[2, 3])]), prefix, &[]), Err(Gap::OnlyCovering));
    assert_eq!(backups(FROM, &covering(&[("0.0.0.0/0", &[1])]), prefix, &[]), Err(Gap::NoRoute));
}

#[test]
fn a_named_interface_takes_a_covering_route_unless_the_link_has_another_gateway_for_that() {
    let mut routes = covering(&[("0.0.0.0/0", &[2, 3])]);
    assert_eq!(backups(NAMED, &routes, "10.9.0.0/24", &[]), Ok(vec![2]));
    let other_router = RouteHop { gateway: Some([10, 0, 1, 9].into()), ..hop(1) };
    routes.covering.values_mut().for_each(|hops| *hops = [other_router, hop(2)].into());
    assert_eq!(backups(NAMED, &routes, "10.9.0.0/24", &[]), Err(Gap::OnlyCovering));
}

#[test]
fn inside_networks_and_host_routes_do_not_follow_the_default_route() {
    let routes = covering(&[("0.0.0.0/0", &[1, 2]), ("192.0.2.0/24", &[]), ("172.16.0.0/12", &[1, 3])]);
    assert_eq!(backups(FROM, &routes, "10.9.0.0/24", &[]), Err(Gap::OnlyCovering));
    assert_eq!(backups(FROM, &routes, "172.16.0.0/24", &[]), Ok(vec![3]));
    assert_eq!(backups(NAMED, &routes, "192.0.2.0/25", &[]), Err(Gap::OnlyCovering));
    assert_eq!(backups(NAMED, &routes, "198.51.100.1/32", &[]), Err(Gap::NoRoute));
}

#[test]
fn an_interior_neighbour_takes_only_what_the_kernel_sends_it_already() {
    for (evidence, named) in [(Interior::Igp, Err(Gap::Interior)), (Interior::PrivateNetwork, Ok(vec![2]))] {
        let routes = RouteSummary { interior: [(2, evidence)].into(), ..covering(&[]) };
        assert_eq!(backups(FROM, &routes, "0.0.0.0/0", &[hop(2)]), Err(Gap::Interior));
        assert_eq!(backups(NAMED, &routes, "0.0.0.0/0", &[hop(2)]), named);
        assert_eq!(
            backups(FROM, &routes, "0.0.0.0/0", &[RouteHop { is_in_use: true, ..hop(2) }]),
            Ok(vec![2])
        );
    }
}

#[test]
fn only_a_named_interface_follows_the_default_of_another_table() {
    let routes = RouteSummary { policy_defaults: vec![hop(2)], ..covering(&[("0.0.0.0/0", &[1])]) };
    assert_eq!(backups(NAMED, &routes, "0.0.0.0/0", &[]), Ok(vec![2]));
    assert_eq!(backups(FROM, &routes, "0.0.0.0/0", &[]), Err(Gap::NoRoute));
}
