//! What the programs note of the TCP connections that leave.

use etherparse::{IpFragOffset, TcpHeader, TcpOptionElement};
use tte::kernel::{Encap, NextHop};
use tte_core::tunnel::Tunnel;
use tte_ebpf::{Egress, Reason, Tracked};

use crate::frames::{IP, Udp, V4, V6, labelled, labels, patched};
use crate::rig::Hook::{self, Tc, Xdp};
use crate::rig::{BACKUP, Metadata, PATH, PRIMARY_GATEWAY, Rig, forward, next_hop};

const HTTPS: u16 = 443;
const PAYLOAD: u32 = 500;
/// So near the end that the numbers wrap.
const FIRST: u32 = u32::MAX - 700;

fn header(port: u16, number: u32) -> TcpHeader {
    let mut tcp = TcpHeader::new(port, HTTPS, FIRST.wrapping_add(number * PAYLOAD), 1000);
    (tcp.ack, tcp.acknowledgment_number) = (true, 1);
    tcp
}

fn segment(packet: Udp, number: u32) -> Vec<u8> {
    packet.tcp_frame(header(packet.port, number), PAYLOAD as usize, |_| {})
}

/// A rig that sends both families by the primary. XDP forwards them itself.
fn at_home(hook: Hook) -> Rig {
    let mut rig = Rig::empty(hook);
    rig.forward_all = hook == Xdp;
    rig.rewire(|_| {});
    ["10.9.0.0/16", "2001:db8:9::/48"].into_iter().for_each(|prefix| _ = rig.route_by_primary(prefix));
    rig
}

fn egress(rig: &Rig, path: u32) -> Egress {
    Egress::new(rig.hook.primary() as u8, path)
}

/// The only sampled connection, whose entry is then freed.
#[track_caller]
fn take(rig: &Rig) -> Tracked {
    let table = rig.dataplane.connections();
    let [(index, entry)] = table[..] else { panic!("not one connection: {table:?}") };
    assert_eq!(index, entry.egress().index(entry.connection()));
    rig.dataplane.free_connections(&[index]);
    entry
}

/// Sends four segments and the second again, and checks that they count for `path`.
#[track_caller]
fn assert_counts(rig: &mut Rig, path: u32, frame: impl Fn(u32) -> Vec<u8>) -> Tracked {
    [0, 1, 2, 3, 1].into_iter().for_each(|number| _ = rig.run(&frame(number)));
    let entry = take(rig);
    assert_eq!((entry.egress(), entry.port), (egress(rig, path), HTTPS));
    assert_eq!((entry.packets, entry.bytes, entry.repeated), (5, 2500, 500));
    assert_eq!((entry.losses, entry.in_flight, entry.timeouts), (1, 1500, 1));
    entry
}

#[test]
fn a_connection_counts_for_the_path_that_it_takes_and_is_the_same_on_each() {
    let mut rigs =
        [(at_home(Xdp), 0), (at_home(Tc), 0), (Rig::diverting(Xdp), PATH.0), (Rig::diverting(Tc), PATH.0)];
    for destination in [V4, V6] {
        let identities = rigs.each_mut().map(|(rig, path)| {
            let packet = Udp::to(rig.hook, destination);
            let entry = assert_counts(rig, *path, |number| segment(packet, number));
            let tcp: Vec<_> = rig.read().tcp.into_iter().filter(|&(_, bytes)| bytes > 0).collect();
            assert_eq!(tcp, [(rig.hook.primary(), 5 * segment(packet, 0).len() as u64)]);
            (entry.connection(), entry.destination)
        });
        assert_eq!(identities, [identities[0]; 4]);
    }
}

#[test]
fn a_connection_at_home_counts_while_other_flows_are_diverted() {
    for hook in [Xdp, Tc] {
        let mut rig = at_home(hook);
        let other = rig.route_by_primary("10.8.0.0/16");
        rig.divert(other);
        for destination in [V4, V6] {
            assert_counts(&mut rig, 0, |number| segment(Udp::to(hook, destination), number));
        }
    }
}

#[test]
fn a_connection_in_a_tunnel_is_read_from_its_own_headers() {
    let srv6 =
        |reduced| Tunnel::Srv6 { segments: vec!["2001:db8:7::1".parse().unwrap(); 2], reduced, source: None };
    for hook in [Xdp, Tc] {
        let mut rig = Rig::diverting(hook);
        rig.change_interface(BACKUP, |backup| backup.addresses = vec!["2001:db8:3::1/64".parse().unwrap()]);
        for tunnel in [Tunnel::Mpls(vec![100]), Tunnel::Mpls(vec![100, 200, 300]), srv6(false), srv6(true)] {
            rig.set_tunnel(tunnel);
            for destination in [V4, V6] {
                assert_counts(&mut rig, PATH.0, |number| segment(Udp::to(hook, destination), number));
            }
        }
    }
}

#[test]
fn a_connection_whose_route_pushes_labels_counts_at_home_and_diverted() {
    for hook in [Xdp, Tc] {
        let mut rig = at_home(hook);
        let encap = Encap::Mpls { labels: vec![16004, 77], ttl: None };
        let route = forward(vec![NextHop { encap, ..next_hop(hook.primary(), PRIMARY_GATEWAY) }]);
        let flow = rig.route("10.9.1.0/24", Some(route))[0];
        let stack = labels(if hook == Tc { &[16004, 77] } else { &[] }, 0, 32);
        let frame = |number| labelled(segment(Udp::to(hook, V4), number), &stack);
        rig.divert(flow);
        assert_counts(&mut rig, PATH.0, frame);
        rig.dataplane.set_split(flow, &Default::default()).unwrap();
        assert_counts(&mut rig, 0, frame);
    }
}

#[test]
fn a_connection_under_the_label_of_its_flow_counts_at_home_and_diverted() {
    for hook in [Xdp, Tc] {
        let mut rig = at_home(hook);
        let encap = Encap::Mpls { labels: vec![16004], ttl: None };
        let route = forward(vec![NextHop { encap, ..next_hop(hook.primary(), PRIMARY_GATEWAY) }]);
        let flow = rig.route("label:16004", Some(route))[0];
        rig.set_tunnel(Tunnel::Mpls(vec![100]));
        let frame = |number| labelled(segment(Udp::to(hook, "10.7.0.1"), number), &labels(&[16004], 0, 32));
        if hook == Tc {
            rig.arrive(&frame(0));
        }
        rig.divert(flow);
        assert_counts(&mut rig, PATH.0, frame);
        rig.dataplane.set_split(flow, &Default::default()).unwrap();
        assert_counts(&mut rig, 0, frame);
    }
}

#[test]
fn options_of_ip_and_tcp_are_no_payload() {
    for (mut rig, path) in [(at_home(Tc), 0), (Rig::diverting(Tc), PATH.0)] {
        assert_counts(&mut rig, path, |number| {
            let mut tcp = header(1000, number);
            tcp.set_options(&[TcpOptionElement::Timestamp(1, 2)]).unwrap();
            Udp::to(Tc, V4)
                .tcp_frame(tcp, PAYLOAD as usize, |ip| ip.options = [1, 1, 1, 1, 1, 1, 1, 0].into())
        });
    }
}

#[test]
fn padding_is_no_payload() {
    for (mut rig, path) in
        [(at_home(Xdp), 0), (at_home(Tc), 0), (Rig::diverting(Xdp), 1), (Rig::diverting(Tc), 1)]
    {
        let packet = Udp::to(rig.hook, V4);
        for (number, len) in [(0, 2), (1, 0), (1, 0)] {
            let mut frame = packet.tcp_frame(header(1000, number), len, |_| {});
            frame.resize(60, 0);
            rig.run(&frame);
        }
        let entry = take(&rig);
        assert_eq!(
            (entry.egress(), entry.packets, entry.bytes, entry.repeated),
            (egress(&rig, path), 1, 2, 0)
        );
    }
}

#[test]
fn a_handshake_its_repeats_and_the_end_are_noted() {
    for (hook, destination) in [(Xdp, V4), (Xdp, V6), (Tc, V4), (Tc, V6)] {
        let mut rig = Rig::diverting(hook);
        let mut after = |tcp: TcpHeader| {
            rig.run(&Udp::to(hook, destination).tcp_frame(tcp, 0, |_| {}));
            let (_, entry) = rig.dataplane.connections()[0];
            (entry.state, entry.timeouts)
        };
        let syn = TcpHeader { syn: true, ack: false, ..header(1000, 0) };
        assert_eq!([(); 3].map(|()| after(syn.clone())), [0, 1, 2].map(|times| (Tracked::OPENED, times)));
        let open = Tracked::OPENED | Tracked::ESTABLISHED;
        assert_eq!(after(header(1000, 0)), (open, 0));
        assert_eq!(after(TcpHeader { fin: true, ..header(1000, 0) }), (open | Tracked::FINISHED, 0));
        assert_eq!(
            after(TcpHeader { rst: true, ..header(1000, 0) }),
            (open | Tracked::FINISHED | Tracked::RESET, 0)
        );
    }
}

#[test]
fn an_offloaded_packet_counts_as_its_segments() {
    for mut rig in [at_home(Tc), Rig::diverting(Tc)] {
        rig.metadata = Metadata { gso_segs: 3, gso_size: 1000, wire_len: 3 * 1054, ..Metadata::default() };
        rig.run(&Udp::to(Tc, V4).tcp_frame(header(1000, 0), 3000, |_| {}));
        let entry = take(&rig);
        assert_eq!((entry.packets, entry.bytes), (3, 3000));
    }
}

#[test]
fn a_packet_that_its_backup_refuses_counts_for_the_link() {
    let mut rig = Rig::diverting(Tc);
    rig.change_interface(BACKUP, |backup| backup.mtu = 500);
    rig.assert_leaves(&segment(Udp::to(Tc, V4), 0), Reason::Mtu);
    assert_eq!(take(&rig).egress(), egress(&rig, 0));
}

#[test]
fn a_packet_that_xdp_leaves_to_the_kernel_is_left_for_the_tc_hook_to_count() {
    let mut rig = Rig::empty(Xdp);
    rig.route_by_primary("10.9.0.0/16");
    rig.assert_leaves(&segment(Udp::to(Xdp, V4), 0), Reason::NotDiverted);
    assert_eq!(rig.dataplane.connections(), []);
}

#[test]
fn connections_to_one_address_share_a_destination_and_no_others_do() {
    for [first, second] in [[V4, "10.9.1.2"], [V6, "2001:db8:9::2"]] {
        let mut rig = Rig::diverting(Tc);
        let [a, b, c] = [(first, 1000), (first, 1001), (second, 1000)].map(|(destination, port)| {
            rig.run(&segment(Udp { port, ..Udp::to(Tc, destination) }, 0));
            take(&rig)
        });
        assert!(a.destination == b.destination && a.destination != c.destination);
        assert!(a.connection() != b.connection() && a.connection() != c.connection());
    }
}

#[test]
fn udp_fragments_and_broken_headers_are_no_connection() {
    for mut rig in [at_home(Xdp), at_home(Tc), Rig::diverting(Xdp), Rig::diverting(Tc)] {
        let packet = Udp::to(rig.hook, V4);
        let fragment = |offset| {
            packet.tcp_frame(header(1000, 0), 100, |ip| {
                (ip.dont_fragment, ip.more_fragments) = (false, offset == 0);
                ip.fragment_offset = IpFragOffset::try_new(offset).unwrap();
            })
        };
        let overlong = patched(packet.tcp_frame(header(1000, 0), 10, |_| {}), IP + 32, &[0xf0]);
        for frame in [packet.frame(), Udp::to(rig.hook, V6).frame(), fragment(0), fragment(20), overlong] {
            rig.run(&frame);
        }
        assert_eq!(rig.dataplane.connections(), []);
    }
}

#[test]
fn a_sampled_connection_that_is_kept_home_leaves_by_its_link() {
    for (hook, destination) in [(Xdp, V4), (Xdp, V6), (Tc, V4), (Tc, V6)] {
        let mut rig = Rig::diverting(hook);
        let packet = Udp::to(hook, destination);
        rig.run(&segment(packet, 0));
        rig.dataplane.keep_home(&[take(&rig).connection()]);
        rig.assert_leaves(&segment(packet, 1), tte_ebpf::Reason::Stalled);
        rig.assert_redirects(&packet.frame(), &packet.diverted(hook).frame());
    }
}
