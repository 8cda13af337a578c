//! Tables that grow, fill up and are emptied.

use tte::kernel::Interface;
use tte::kernel::RouteTable;
use tte_ebpf::Reason;

use crate::frames::{Udp, V4};
use crate::rig::Hook::Tc;
use crate::rig::{PRIMARY_GATEWAY, Rig, forward, next_hop};

/// Host routes, each of which takes a dozen nodes of its own.
fn hosts(round: u16) -> impl Iterator<Item = String> {
    (0..400).map(move |index| format!("2001:{:x}::1/128", round * 400 + index))
}

#[test]
fn growing_keeps_routes_diversions_and_counts() {
    let mut rig = Rig::diverting(Tc);
    let (packet, before) = (Udp::to(Tc, V4), rig.dataplane.bytes());
    rig.run(&packet.frame());
    hosts(0).for_each(|host| _ = rig.route_by_primary(&host));
    assert!(rig.dataplane.bytes() > before);
    rig.assert_redirects(&packet.frame(), &packet.diverted(Tc).frame());
    let reading = rig.read();
    assert_eq!((reading.flows[0].offered.packets, reading.flows[0].diverted_bytes), (2, 228));
    assert_eq!(reading.meter(1).diverted.packets, 2);
}

#[test]
fn routes_that_come_and_go_keep_no_memory() {
    let mut rig = Rig::empty(Tc);
    let mut flap = |round| {
        hosts(round).for_each(|host| _ = rig.route_by_primary(&host));
        hosts(round).for_each(|host| drop(rig.route(&host, None)));
        (0..2).for_each(|_| rig.dataplane.recycle());
        (rig.dataplane.bytes(), rig.dataplane.flow_limit())
    };
    let first = flap(0);
    assert_eq!([1, 2, 3].map(flap), [first; 3]);
}

#[test]
fn route_beyond_the_limit_goes_to_the_kernel_not_to_the_route_that_covers_it() {
    let mut rig = Rig::diverting(Tc);
    rig.dataplane.set_max_routes(2);
    assert_eq!(rig.route("10.9.1.0/24", Some(forward(vec![next_hop(1, PRIMARY_GATEWAY)]))), []);
    assert_eq!(rig.dataplane.occupancy().over_limit, 1);
    rig.assert_leaves(&Udp::to(Tc, V4).frame(), Reason::KernelRoute);
    rig.route("10.9.1.0/24", None);
    assert_eq!(rig.dataplane.occupancy().over_limit, 0);
    assert_eq!(rig.run(&Udp::to(Tc, V4).frame()).reason, Reason::TcRedirected);
}

#[test]
fn diversion_survives_a_new_gateway_but_not_a_new_interface() {
    let mut rig = Rig::empty(Tc);
    let flow = rig.route_by_primary("10.9.0.0/16");
    rig.divert(flow);
    assert_eq!(rig.route("10.9.0.0/16", Some(forward(vec![next_hop(1, "10.2.0.3")]))), [flow]);
    assert_eq!(rig.run(&Udp::to(Tc, V4).frame()).reason, Reason::TcRedirected);
    rig.route("10.9.0.0/16", Some(forward(vec![next_hop(2, "10.1.0.2")])));
    assert_ne!(rig.route_by_primary("10.9.0.0/16"), flow);
    rig.assert_leaves(&Udp::to(Tc, V4).frame(), Reason::NotDiverted);
}

#[test]
fn an_interface_with_a_huge_index_takes_no_memory_and_its_traffic_stays_home() {
    let (mut rig, index) = (Rig::diverting(Tc), 2_000_000_000);
    let before = rig.dataplane.bytes();
    rig.rewire(|kernel| _ = kernel.interfaces.insert(index, Interface { index, ..Interface::default() }));
    assert_eq!(rig.dataplane.bytes(), before);
    rig.metadata.ingress_ifindex = index;
    rig.assert_leaves(&Udp::to(Tc, V4).frame(), Reason::Policy);
}
