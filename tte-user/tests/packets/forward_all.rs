//! Primary traffic in XDP.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tte::kernel::{InterfaceKind, Kept, Neighbour, NeighbourState, NextHop, Route, RpFilter};
use tte_core::control::Split;
use tte_ebpf::{Count, Meter, Reason};

use crate::frames::{IP, Udp, V4, V6, patched};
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
    rig.rewire(|kernel| kernel.neighbours.clear());
    rig.assert_leaves(&packet.frame(), Reason::Unresolved);
}

/// A route with one member takes the fast path, and one that has the same member twice cannot.
#[test]
fn fast_path_does_what_the_general_one_does() {
    let mut rigs = [1, 2].map(|members| {
        let mut rig = rig();
        for (prefix, ifindex, gateway) in [
            ("0.0.0.0/0", Xdp.primary(), PRIMARY_GATEWAY),
            ("::/0", Xdp.primary(), PRIMARY_GATEWAY),
            ("10.1.0.0/16", Xdp.ingress(), "10.1.0.2"),
        ] {
            rig.route(prefix, Some(forward(vec![next_hop(ifindex, gateway); members])));
        }
        rig.route("10.1.0.1/32", Some(Route::Kept(Kept::Local)));
        rig
    });
    let changes: [fn(&mut Rig); 8] = [
        |_| {},
        |rig| rig.change_interface(Xdp.ingress(), |ingress| ingress.kind = InterfaceKind::Veth),
        |rig| rig.change_interface(Xdp.ingress(), |ingress| ingress.rp_filter = RpFilter::Strict),
        |rig| rig.change_interface(Xdp.ingress(), |ingress| ingress.forwarding.ipv6 = false),
        |rig| rig.change_interface(Xdp.primary(), |primary| primary.mtu = 99),
        |rig| rig.change_interface(Xdp.primary(), |primary| primary.carrier = false),
        |rig| rig.change_interface(Xdp.primary(), |primary| primary.ethernet = false),
        |rig| {
            let kind = InterfaceKind::Vlan { id: 7, protocol: 0x8100 };
            rig.change_interface(Xdp.primary(), |primary| {
                (primary.kind, primary.parent) = (kind, Some(BACKUP))
            });
        },
    ];
    let (kernel, mut random) = (rigs[0].kernel.clone(), StdRng::seed_from_u64(1));
    let mut reasons = std::collections::BTreeSet::new();
    for (index, change) in changes.into_iter().enumerate() {
        for rig in &mut rigs {
            rig.kernel = kernel.clone();
            rig.rewire(|_| {});
            change(rig);
        }
        for _ in 0..600 {
            let mut packet = Udp::to(Xdp, [V4, V4, V6, V6, "10.1.9.9"].choose(&mut random).unwrap());
            packet.ttl = *[1, 2, 64, 255].choose(&mut random).unwrap();
            packet.len = *[99, 100, 1500, 1501].choose(&mut random).unwrap();
            let value = *[0, 1, 6, 43, 0x46, 127, 0xff].choose(&mut random).unwrap();
            let mut frame = packet.frame_with(|ip| {
                if random.random_bool(0.2) {
                    ip.source[random.random_range(0..4)] = value;
                }
            });
            match random.random_range(0..6) {
                0..3 => frame = patched(frame, random.random_range(0..IP + 40), &[value]),
                3 => frame.resize(frame.len() + random.random_range(0..5) - 2, 0),
                _ => {}
            }
            let [fast, general] = rigs.each_mut().map(|rig| (rig.run(&frame), rig.read().meters));
            assert_eq!(fast, general, "change {index}, {frame:02x?}");
            reasons.insert(fast.0.reason.name());
        }
    }
    assert!(reasons.len() >= 14 && reasons.contains("xdp-redirected"), "too few cases: {reasons:?}");
}

/// There are more gateways than a leaf of the trie can name.
#[test]
fn nested_routes_follow_every_change_of_gateway_and_split() {
    const ROUTES: [(&str, &str); 6] = [
        ("0.0.0.0/0", "192.0.2.1"),
        ("8.0.0.0/6", "9.0.0.1"),
        ("10.0.0.0/8", "10.9.200.1"),
        ("10.9.0.0/20", "10.9.1.200"),
        ("10.9.1.0/25", "10.9.1.2"),
        ("10.9.1.1/32", "10.9.1.1"),
    ];
    let mac = |host: u8| [2, 0, 0, 0, 9, host];
    let via = |host: u8| next_hop(Xdp.primary(), &format!("10.2.1.{host}"));
    let mut rig = rig();
    for host in 0..=u8::MAX {
        let neighbour = Neighbour { mac: Some(mac(host)), state: NeighbourState::Learned };
        rig.kernel.neighbours.insert((Xdp.primary(), via(host).gateway.unwrap()), neighbour);
    }
    rig.rewire(|_| {});
    (0..=u8::MAX)
        .for_each(|host| drop(rig.route(&format!("172.16.{host}.0/24"), Some(forward(vec![via(host)])))));
    let mut random = StdRng::seed_from_u64(1);
    // Each route's flow and gateway, and whether it is diverted.
    let mut model = [None; ROUTES.len()];
    for step in 0..1000 {
        let at = random.random_range(0..ROUTES.len());
        model[at] = match (model[at], random.random_range(0..4)) {
            (Some((flow, host, false)), 0 | 1) => {
                rig.divert(flow);
                Some((flow, host, true))
            }
            (Some((flow, host, true)), 0 | 1) => {
                rig.dataplane.set_split(flow, &Split::whole(None)).unwrap();
                Some((flow, host, false))
            }
            (Some(_), 2) => {
                rig.route(ROUTES[at].0, None);
                None
            }
            (old, _) => {
                let host = random.random();
                let flow = rig.route(ROUTES[at].0, Some(forward(vec![via(host)])))[0];
                Some((flow, host, old.is_some_and(|(_, _, diverted)| diverted)))
            }
        };
        rig.dataplane.recycle();
        for (at, (_, destination)) in ROUTES.into_iter().enumerate() {
            let expected = match model[..=at].iter().flatten().next_back() {
                None => Xdp.macs().destination,
                Some((_, _, true)) => Macs::leaving(BACKUP).destination,
                Some(&(_, host, false)) => mac(host),
            };
            let left = rig.run(&Udp::to(Xdp, destination).frame());
            assert_eq!(left.frame[..6], expected, "step {step}: {destination}");
        }
    }
}

#[test]
fn nothing_is_forwarded_without_a_heartbeat() {
    let mut rig = rig();
    rig.route_by_primary("10.9.0.0/16");
    assert_eq!(rig.run_without_heartbeat(&Udp::to(Xdp, V4).frame()).reason, Reason::Heartbeat);
}
