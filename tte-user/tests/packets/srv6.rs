//! SRv6 tunnels as backups, and SRv6 traffic in transit.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use tte_core::control::Split;
use tte_core::tunnel::Tunnel;
use tte_ebpf::Reason;

use crate::frames::{IP, Udp, V4, V6, patched};
use crate::rig::Hook::{self, Tc, Xdp};
use crate::rig::{BACKUP, PATH, Rig};

const SOURCE: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 3, 0, 0, 0, 0, 1);

fn segments(count: u16) -> Vec<Ipv6Addr> {
    (1..=count).map(|index| Ipv6Addr::new(0x2001, 0xdb8, 9, index, 0, 0, 0, 1)).collect()
}

fn tunnelling(hook: Hook, count: u16, reduced: bool) -> Rig {
    let mut rig = Rig::diverting(hook);
    rig.change_interface(BACKUP, |backup| {
        backup.addresses = vec!["fe80::1/64".parse().unwrap(), "2001:db8:3::1/64".parse().unwrap()]
    });
    rig.set_tunnel(Tunnel::Srv6 { segments: segments(count), reduced, source: None });
    rig
}

/// `inner` in a tunnel through `count` segments, of which the first `omitted` are not listed. No flow label.
fn encapsulated(inner: Udp, count: u16, omitted: usize) -> Vec<u8> {
    let (frame, path) = (inner.frame(), segments(count));
    let (protocol, hop_limit) = if inner.destination.is_ipv4() { (4, 63) } else { (41, inner.ttl) };
    let listed: Vec<u8> = path[omitted..].iter().rev().flat_map(Ipv6Addr::octets).collect();
    let entries = (listed.len() / 16) as u8;
    let routing = match entries {
        0 => Vec::new(),
        _ => [&[protocol, 2 * entries, 4, count as u8 - 1, entries - 1, 0, 0, 0], &listed[..]].concat(),
    };
    let [high, low] = ((routing.len() + inner.len) as u16).to_be_bytes();
    let start = [0x86, 0xdd, 0x60, 0, 0, 0, high, low, if entries == 0 { protocol } else { 43 }, hop_limit];
    [&frame[..12], &start, &SOURCE.octets(), &path[0].octets(), &routing, &frame[IP..]].concat()
}

fn flow_label(frame: &[u8]) -> [u8; 3] {
    [frame[IP + 1] & 0x0f, frame[IP + 2], frame[IP + 3]]
}

#[test]
fn both_families_get_the_headers_of_rfc_8754_in_full_and_reduced_form() {
    for hook in [Xdp, Tc] {
        for (count, reduced) in [(1, false), (1, true), (2, true), (6, false)] {
            let mut rig = tunnelling(hook, count, reduced);
            for packet in [Udp::to(hook, V4), Udp::to(hook, V6)] {
                let label = flow_label(&rig.run(&packet.frame()).frame);
                let expected =
                    patched(encapsulated(packet.diverted(hook), count, reduced.into()), IP + 1, &label);
                rig.assert_redirects(&packet.frame(), &expected);
            }
        }
    }
}

#[test]
fn flow_label_tells_connections_apart_and_the_traffic_class_is_inherited() {
    let mut rig = tunnelling(Xdp, 1, false);
    let outputs: Vec<_> = (0..50)
        .map(|port| rig.run(&patched(Udp { port, ..Udp::to(Xdp, V6) }.frame(), IP, &[0x6b, 0x80])).frame)
        .collect();
    assert!(outputs.iter().all(|frame| (frame[IP], frame[IP + 1] >> 4) == (0x6b, 8)));
    assert!(outputs.iter().map(|frame| flow_label(frame)).collect::<BTreeSet<_>>().len() > 45);
}

#[test]
fn packet_that_the_tunnel_would_make_too_long_stays() {
    for hook in [Xdp, Tc] {
        let mut rig = tunnelling(hook, 2, false);
        let sized = |len| Udp { len, ..Udp::to(hook, V4) }.frame();
        assert_eq!(rig.run(&sized(1420)).frame.len(), 1514);
        rig.assert_leaves(&sized(1421), Reason::Mtu);
    }
}

#[test]
fn tunnel_in_transit_keeps_its_segments_and_is_spread_by_its_inner_connections() {
    for hook in [Xdp, Tc] {
        let mut rig = Rig::empty(hook);
        let flow = rig.route_by_primary("2001:db8:9::/48");
        rig.dataplane.set_split(flow, &Split::equal(&[PATH])).unwrap();
        let frames = (0..64).map(|port| encapsulated(Udp { port, ..Udp::to(hook, V4) }, 3, 0));
        let mut reasons = BTreeSet::new();
        for frame in frames {
            let outcome = rig.run(&frame);
            assert_eq!(outcome.frame[IP + 8..], frame[IP + 8..]);
            reasons.insert(outcome.reason.name());
        }
        assert_eq!(reasons.len(), 2, "{reasons:?}");
    }
}

#[test]
fn malformed_routing_header_reaches_the_kernel_untouched() {
    const ROUTING: usize = IP + 40;
    for hook in [Xdp, Tc] {
        let mut rig = tunnelling(hook, 1, false);
        let good = encapsulated(Udp::to(hook, V4), 2, 0);
        for (at, byte) in [(1, 200), (1, 3), (3, 3), (4, 2)] {
            rig.assert_leaves(&patched(good.clone(), ROUTING + at, &[byte]), Reason::Malformed);
        }
    }
}
