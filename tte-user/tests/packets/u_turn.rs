//! A backup whose neighbour routes through this router.

use tte::kernel::{Mac, Neighbour, NeighbourState};
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_ebpf::Reason;

use crate::frames::{Udp, V4, V6, labelled, labels};
use crate::rig::Hook::{self, Tc, Xdp};
use crate::rig::{Macs, PATH, Rig, address};

const OTHER_STATION: Mac = [2, 0, 0, 0, 0, 3];

/// Diverts to the neighbour that all packets come from.
fn facing_the_sender(hook: Hook, tunnel: Tunnel) -> Rig {
    let mut rig = Rig::diverting(hook);
    let path = Path { interface: hook.ingress(), via: address("10.1.0.2"), tunnel };
    rig.dataplane.set_path(PATH, Some(path));
    rig.metadata.ingress_ifindex = hook.ingress();
    rig
}

fn returned(hook: Hook) -> Udp {
    Udp { macs: Macs::leaving(hook.ingress()), ..Udp::to(hook, V4).diverted(hook) }
}

fn add_neighbour(rig: &mut Rig, ip: &str, mac: Option<Mac>) {
    let state = if mac.is_some() { NeighbourState::Learned } else { NeighbourState::Unresolved };
    let key = (rig.hook.ingress(), address(ip));
    rig.rewire(|kernel| _ = kernel.neighbours.insert(key, Neighbour { mac, state }));
}

#[test]
fn packet_is_not_handed_back_to_its_sender() {
    for hook in [Xdp, Tc] {
        let mut rig = facing_the_sender(hook, Tunnel::None);
        for destination in [V4, V6] {
            rig.assert_leaves(&Udp::to(hook, destination).frame(), Reason::UTurn);
        }
    }
}

#[test]
fn nor_is_a_labelled_one() {
    let mut rig = facing_the_sender(Xdp, Tunnel::None);
    let flow = rig.route_by_primary("label:100");
    rig.divert(flow);
    rig.assert_leaves(&labelled(Udp::to(Xdp, V4).frame(), &labels(&[100], 0, 20)), Reason::UTurn);
}

#[test]
fn packets_of_other_links_and_of_this_host_still_take_the_backup() {
    let mut rig = facing_the_sender(Tc, Tunnel::None);
    for ingress in [0, Tc.primary()] {
        rig.metadata.ingress_ifindex = ingress;
        rig.assert_redirects(&Udp::to(Tc, V4).frame(), &returned(Tc).frame());
    }
}

#[test]
fn tunnel_may_start_with_the_sender() {
    for hook in [Xdp, Tc] {
        let mut rig = facing_the_sender(hook, Tunnel::Mpls(vec![100]));
        let expected = labelled(returned(hook).frame(), &labels(&[100], 0, returned(hook).ttl.into()));
        rig.assert_redirects(&Udp::to(hook, V4).frame(), &expected);
    }
}

/// Another's filter may keep the note of the tc ingress from being written. A test run has none either.
#[test]
fn packet_of_an_unknown_sender_on_a_shared_link_stays() {
    let mut rig = facing_the_sender(Tc, Tunnel::None);
    add_neighbour(&mut rig, "10.1.0.3", Some(OTHER_STATION));
    rig.assert_leaves(&Udp::to(Tc, V4).frame(), Reason::UTurn);
}

#[test]
fn only_a_second_station_makes_the_link_a_shared_one() {
    let mut rig = facing_the_sender(Xdp, Tunnel::None);
    add_neighbour(&mut rig, "fe80::2", Some(returned(Xdp).macs.destination));
    add_neighbour(&mut rig, "10.1.0.3", None);
    add_neighbour(&mut rig, "10.1.0.255", Some([0xff; 6]));
    add_neighbour(&mut rig, "ff02::2", Some([0x33, 0x33, 0, 0, 0, 2]));
    rig.assert_leaves(&from_other_station(), Reason::UTurn);
}

#[test]
fn any_station_may_be_the_router_behind_a_virtual_mac() {
    for mac in [[0, 0, 0x5e, 0, 1, 7], [0, 0, 0x0c, 0x07, 0xac, 7], [0, 0, 0x0c, 0x9f, 0xf0, 7]] {
        let mut rig = facing_the_sender(Xdp, Tunnel::None);
        add_neighbour(&mut rig, "10.1.0.2", Some(mac));
        add_neighbour(&mut rig, "10.1.0.3", Some(OTHER_STATION));
        rig.assert_leaves(&from_other_station(), Reason::UTurn);
    }
}

#[test]
fn sender_is_not_trusted_behind_anothers_ingress_filter() {
    let mut rig = facing_the_sender(Xdp, Tunnel::None);
    add_neighbour(&mut rig, "10.1.0.3", Some(OTHER_STATION));
    rig.rewire(|kernel| {
        kernel.interfaces.get_mut(&Xdp.ingress()).unwrap().ingress_filters = vec!["u32".into()]
    });
    rig.assert_leaves(&from_other_station(), Reason::UTurn);
}

fn from_other_station() -> Vec<u8> {
    Udp { macs: Macs { source: OTHER_STATION, ..Xdp.macs() }, ..Udp::to(Xdp, V4) }.frame()
}

#[test]
fn on_a_shared_link_only_the_neighbours_own_packets_stay() {
    let mut rig = facing_the_sender(Xdp, Tunnel::None);
    add_neighbour(&mut rig, "10.1.0.3", Some(OTHER_STATION));
    rig.assert_leaves(&Udp::to(Xdp, V4).frame(), Reason::UTurn);
    rig.assert_redirects(&from_other_station(), &returned(Xdp).frame());
}

#[test]
fn connection_that_comes_back_by_way_of_other_routers_stays_home() {
    for hook in [Xdp, Tc] {
        let mut rig = Rig::diverting(hook);
        for destination in [V4, V6] {
            let with_ttl = |ttl| Udp { ttl, ..Udp::to(hook, destination) };
            for sent in [20, 64, 63].map(with_ttl) {
                rig.assert_redirects(&sent.frame(), &sent.diverted(hook).frame());
            }
            rig.assert_leaves(&with_ttl(60).frame(), Reason::UTurn);
            rig.assert_leaves(&with_ttl(63).frame(), Reason::UTurn);
        }
    }
}
