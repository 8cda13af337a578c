//! Labels as flows, and label stacks as backups.

use std::collections::BTreeSet;

use tte::kernel::{Encap, Mpls, NextHop};
use tte_core::control::Split;
use tte_core::tunnel::Tunnel;
use tte_core::units::FlowId;
use tte_ebpf::Reason;

use crate::frames::{IP, Udp, V4, V6, labelled, labels, patched};
use crate::rig::Hook::{self, Tc, Xdp};
use crate::rig::{BACKUP, Metadata, PATH, PRIMARY_GATEWAY, Rig, forward, next_hop};

/// Routes `flow` by the primary with `out` as its labels, and diverts it.
fn divert(rig: &mut Rig, flow: &str, out: &[u32]) -> FlowId {
    let encap = if out.is_empty() { Encap::None } else { Encap::Mpls { labels: out.to_vec(), ttl: None } };
    let flow = rig
        .route(flow, Some(forward(vec![NextHop { encap, ..next_hop(rig.hook.primary(), PRIMARY_GATEWAY) }])))
        [0];
    rig.divert(flow);
    flow
}

fn bypassing(hook: Hook, stack: &[u32]) -> Rig {
    let mut rig = Rig::diverting(hook);
    rig.set_tunnel(Tunnel::Mpls(stack.to_vec()));
    rig
}

#[test]
fn ip_packet_gets_up_to_eight_labels_with_its_ttl() {
    for hook in [Xdp, Tc] {
        let mut rig = Rig::diverting(hook);
        for (stack, destination) in
            [(&[16002][..], V4), (&[16002, 2], V6), (&[16, 17, 18, 19, 20, 21, 22, 1_048_575], V4)]
        {
            rig.set_tunnel(Tunnel::Mpls(stack.to_vec()));
            let (packet, out) = (Udp::to(hook, destination), Udp::to(hook, destination).diverted(hook));
            rig.assert_redirects(&packet.frame(), &labelled(out.frame(), &labels(stack, 0, out.ttl.into())));
            assert_eq!(rig.read().paths[0].1.bytes, 114 + 4 * stack.len() as u64);
        }
    }
}

#[test]
fn labels_get_the_default_ttl_where_the_kernel_does_not_propagate() {
    for hook in [Xdp, Tc] {
        let mut rig = bypassing(hook, &[100]);
        rig.rewire(|kernel| kernel.mpls = Some(Mpls { ip_ttl_propagate: false, default_ttl: 200 }));
        let packet = Udp::to(hook, V4);
        rig.assert_redirects(
            &packet.frame(),
            &labelled(packet.diverted(hook).frame(), &labels(&[100], 0, 200)),
        );
    }
}

#[test]
fn packet_that_its_labels_would_make_too_long_stays() {
    for hook in [Xdp, Tc] {
        let mut rig = bypassing(hook, &[100, 200]);
        let sized = |len| Udp { len, ..Udp::to(hook, V4) }.frame();
        assert_eq!(rig.run(&sized(1492)).frame.len(), 1514);
        rig.assert_leaves(&sized(1493), Reason::Mtu);
    }
}

#[test]
fn packet_that_is_yet_to_be_segmented_gets_no_labels() {
    let mut rig = bypassing(Tc, &[100]);
    rig.metadata = Metadata { gso_segs: 2, gso_size: 500, wire_len: 2 * 542, ..Metadata::default() };
    rig.assert_leaves(&Udp { len: 1028, ..Udp::to(Tc, V4) }.frame(), Reason::Gso);
}

#[test]
fn route_that_pushes_labels_keeps_them_under_the_backups() {
    for hook in [Xdp, Tc] {
        let mut rig = bypassing(hook, &[100]);
        let flow = divert(&mut rig, "10.9.0.0/16", &[16004, 77]);
        let (packet, out) = (Udp::to(hook, V4), Udp::to(hook, V4).diverted(hook));
        let input = labelled(packet.frame(), &labels(if hook == Tc { &[16004, 77] } else { &[] }, 0, 32));
        rig.assert_redirects(&input, &labelled(out.frame(), &labels(&[100, 16004, 77], 0, out.ttl.into())));
        let counted = rig.read().flows[0];
        assert_eq!((counted.flow, counted.offered.bytes), (flow, 122));
    }
}

#[test]
fn xdp_swaps_and_pops_as_the_kernel_does() {
    let mut rig = Rig::empty(Xdp);
    let inner = labels(&[77], 1, 9);
    // The route's labels, the backup's, whether there is an inner label, and the new labels above that.
    type Case = (&'static [u32], &'static [u32], bool, &'static [u32]);
    let cases: [Case; 6] = [
        (&[200], &[], false, &[200]),
        (&[200, 201], &[], true, &[200, 201]),
        (&[200], &[300, 301], true, &[300, 301, 200]),
        (&[], &[], true, &[]),
        (&[], &[300], true, &[300]),
        (&[], &[300], false, &[300]),
    ];
    for (out, backup, has_inner, expected) in cases {
        divert(&mut rig, "label:100", out);
        rig.set_tunnel(Tunnel::Mpls(backup.to_vec()));
        let under = &inner[..usize::from(has_inner)];
        let packet = Udp::to(Xdp, V4);
        let input = labelled(packet.frame(), &[&labels(&[100], 5, 20), under].concat());
        let payload = Udp { ttl: packet.ttl, ..packet.diverted(Xdp) };
        rig.assert_redirects(&input, &labelled(payload.frame(), &[&labels(expected, 0, 19), under].concat()));
    }
}

#[test]
fn last_pop_hands_its_ttl_to_the_ip_header() {
    let mut rig = Rig::empty(Xdp);
    divert(&mut rig, "label:100", &[]);
    for packet in [Udp::to(Xdp, V4), Udp::to(Xdp, V6)] {
        let input = labelled(packet.frame(), &labels(&[100], 0, 20));
        rig.assert_redirects(&input, &Udp { ttl: 19, ..packet.diverted(Xdp) }.frame());
        rig.assert_leaves(&patched(input, IP + 4, &[0]), Reason::NotIp);
    }
}

#[test]
fn tc_finds_the_incoming_label_of_a_packet_that_the_kernel_has_swapped_or_popped() {
    let mut rig = bypassing(Tc, &[300]);
    let packet = Udp::to(Tc, V4);
    for out in [&[200][..], &[]] {
        let flow = divert(&mut rig, "label:100", out);
        rig.arrive(&labelled(packet.frame(), &labels(&[100], 5, 20)));
        let expected = labelled(packet.diverted(Tc).frame(), &labels(&[&[300], out].concat(), 0, 19));
        rig.assert_redirects(&labelled(packet.frame(), &labels(out, 0, 19)), &expected);
        assert_eq!(rig.read().flows.iter().map(|counted| counted.flow).collect::<Vec<_>>(), [flow]);
    }
}

#[test]
fn odd_stacks_reach_the_kernel_untouched() {
    let (mut xdp, mut tc) = (bypassing(Xdp, &[300]), bypassing(Tc, &[300]));
    divert(&mut xdp, "label:100", &[200]);
    divert(&mut tc, "label:100", &[200]);
    let frame = |stack: &[u32], ttl| labelled(Udp::to(Xdp, V4).frame(), &labels(stack, 0, ttl));
    assert_eq!(xdp.run(&frame(&[100; 8], 9)).reason, Reason::XdpRedirected);
    xdp.assert_leaves(&frame(&[100], 1), Reason::Ttl);
    xdp.assert_leaves(&frame(&[101], 9), Reason::KernelRoute);
    for odd in [frame(&[100; 9], 9), frame(&[1, 100], 9), frame(&[100; 3], 9)[..IP + 9].to_vec()] {
        xdp.assert_leaves(&odd, Reason::LabelStack);
        tc.arrive(&odd);
        tc.assert_leaves(&Udp::to(Tc, V4).frame(), Reason::KernelRoute);
    }
    xdp.change_interface(1, |ingress| ingress.mpls_input = false);
    xdp.assert_leaves(&frame(&[100], 9), Reason::ForwardingOff);
    assert_eq!(xdp.read().meter(BACKUP).arrived.packets, 1);
}

#[test]
fn buckets_follow_the_entropy_label_or_else_the_inner_connection() {
    let mut rig = Rig::empty(Xdp);
    let flow = divert(&mut rig, "label:100", &[200]);
    rig.dataplane.set_split(flow, &Split::equal(&[PATH])).unwrap();
    let mut outcomes = |frame: &dyn Fn(u16) -> (u16, Vec<u32>)| {
        let frames = (16..80)
            .map(frame)
            .map(|(port, stack)| labelled(Udp { port, ..Udp::to(Xdp, V4) }.frame(), &labels(&stack, 0, 9)));
        frames.map(|frame| rig.run(&frame).reason.name()).collect::<BTreeSet<_>>().len()
    };
    assert_eq!(outcomes(&|port| (port, vec![100, 77])), 2);
    assert_eq!(outcomes(&|entropy| (1, vec![100, 7, entropy.into(), 77])), 2);
    assert_eq!(outcomes(&|entropy| (1, vec![100, 7, entropy.into(), 200, 7, entropy.into(), 77])), 2);
    assert_eq!(outcomes(&|port| (port, vec![100, 7, 5000, 77])), 1);
}

#[test]
fn a_label_that_arrives_through_a_tunnel_is_not_taken_for_the_prefix_under_it() {
    let (mut rig, plain) = (Rig::diverting(Tc), Udp::to(Tc, V4).frame());
    // A test run arrives on interface 1, and leaves by it too.
    rig.change_interface(1, |ingress| ingress.ethernet = false);
    divert(&mut rig, "label:100", &[]);
    rig.arrive(&labelled(plain.clone(), &labels(&[100], 0, 9)));
    rig.change_interface(1, |link| link.ethernet = true);
    rig.assert_leaves(&plain, Reason::KernelRoute);
}

#[test]
fn labelled_members_on_one_interface_are_left_to_the_kernel() {
    let member = |ifindex, gateway, label| NextHop {
        encap: Encap::Mpls { labels: vec![label], ttl: None },
        ..next_hop(ifindex, gateway)
    };
    let mut rig = Rig::empty(Tc);
    for (second, flows) in [(2, 2), (1, 0)] {
        let route = forward(vec![member(1, "10.2.0.2", 100), member(second, "10.2.0.3", 200)]);
        assert_eq!(rig.route("10.9.0.0/16", Some(route)).len(), flows);
    }
}
