//! Primary traffic in XDP.

use tte::kernel::NextHop;
use tte_ebpf::{Count, Meter, Reason};

use crate::frames::{Udp, V4, V6};
use crate::rig::Hook::Xdp;
use crate::rig::{BACKUP, BACKUP_GATEWAY, Macs, PRIMARY_GATEWAY, Rig, address, forward, next_hop};

fn rig() -> Rig {
    let mut rig = Rig { forward_all: true, ..Rig::empty(Xdp) };
    rig.rewire(|_| {});
    rig
}

fn on_primary(packet: Udp) -> Vec<u8> {
    Udp { macs: Macs::leaving(Xdp.primary()), ..packet.diverted(Xdp) }.frame()
}

#[test]
fn packet_at_home_leaves_by_its_gateway_and_is_counted() {
    let mut rig = rig();
    for (prefix, packet) in [("10.9.0.0/16", Udp::to(Xdp, V4)), ("::/0", Udp::to(Xdp, V6))] {
        let flow = rig.route_by_primary(prefix);
        rig.assert_redirects(&packet.frame(), &on_primary(packet));
        let (reading, once) = (rig.read(), Count { bytes: 114, packets: 1 });
        assert_eq!((reading.flows[0].flow, reading.flows[0].offered), (flow, once));
        assert_eq!(reading.meter(Xdp.primary()), Meter { home: once, by_xdp: once, ..Meter::default() });
        rig.assert_leaves(&Udp { len: 1501, ..packet }.frame(), Reason::Mtu);
    }
}

#[test]
fn multipath_route_shares_connections_by_weight_and_skips_dead_members() {
    let mut rig = rig();
    let members = vec![
        NextHop { weight: 3, ..next_hop(Xdp.primary(), PRIMARY_GATEWAY) },
        NextHop { weight: 9, dead: true, ..next_hop(1, "10.1.0.2") },
        next_hop(BACKUP, BACKUP_GATEWAY),
    ];
    rig.route("10.9.0.0/16", Some(forward(members)));
    (0..1000).for_each(|port| {
        assert_eq!(rig.run(&Udp { port, ..Udp::to(Xdp, V4) }.frame()).reason, Reason::XdpRedirected)
    });
    let reading = rig.read();
    let [heavy, light] = [Xdp.primary(), BACKUP].map(|link| reading.meter(link).home.packets);
    assert!((700..=800).contains(&heavy) && heavy + light == 1000, "{heavy} and {light}");
}

#[test]
fn connected_host_is_reached_once_resolved_and_then_kept_verified() {
    let mut rig = rig();
    rig.route(
        "10.2.0.0/24",
        Some(forward(vec![NextHop { gateway: None, ..next_hop(Xdp.primary(), PRIMARY_GATEWAY) }])),
    );
    let is_verified = |rig: &mut Rig| {
        rig.dataplane.recycle();
        rig.dataplane.neighbours().any(|key| key == (Xdp.primary(), address(PRIMARY_GATEWAY)))
    };
    assert!(!is_verified(&mut rig));
    let packet = Udp::to(Xdp, PRIMARY_GATEWAY);
    rig.assert_redirects(&packet.frame(), &on_primary(packet));
    assert!(is_verified(&mut rig) && !is_verified(&mut rig));
    rig.assert_leaves(&Udp::to(Xdp, "10.2.0.3").frame(), Reason::Unresolved);
    rig.rewire(|machine| machine.neighbours.clear());
    rig.assert_leaves(&packet.frame(), Reason::Unresolved);
}
