//! Which connections a partial split moves.

use std::collections::BTreeSet;

use etherparse::IpFragOffset;
use tte_core::control::Split;
use tte_ebpf::Reason;

use crate::frames::{IP, Udp, V4, V6, patched};
use crate::rig::{Hook, PATH, Rig};

const CONNECTIONS: u16 = 400;

/// The ports for which the frame that `frame` makes is diverted, when `buckets` buckets are.
fn diverted(rig: &mut Rig, buckets: usize, frame: impl Fn(u16) -> Vec<u8>) -> BTreeSet<u16> {
    let split = Split::from_table(&std::array::from_fn(|bucket| (bucket < buckets).then_some(PATH)));
    for prefix in ["0.0.0.0/0", "::/0"] {
        let flow = rig.route_by_primary(prefix);
        rig.dataplane.set_split(flow, &split).unwrap();
    }
    (0..CONNECTIONS).filter(|&port| rig.run(&frame(port)).reason != Reason::NotDiverted).collect()
}

#[test]
fn both_hooks_move_the_same_connections_and_a_larger_share_only_adds() {
    let (mut xdp, mut tc) = (Rig::empty(Hook::Xdp), Rig::empty(Hook::Tc));
    for destination in [V4, V6] {
        let frames = |hook| move |port| Udp { port, ..Udp::to(hook, destination) }.frame();
        let quarter = diverted(&mut xdp, 64, frames(Hook::Xdp));
        let half = diverted(&mut xdp, 128, frames(Hook::Xdp));
        assert!((70..=130).contains(&quarter.len()) && (165..=235).contains(&half.len()));
        assert!(quarter.is_subset(&half));
        assert_eq!(diverted(&mut tc, 128, frames(Hook::Tc)), half);
    }
}

#[test]
fn fragments_share_a_bucket_whatever_stands_where_ports_would() {
    let mut rig = Rig::empty(Hook::Xdp);
    let v4 = |port: u16| {
        Udp { port, ..Udp::to(Hook::Xdp, V4) }.frame_with(|ip| {
            (ip.dont_fragment, ip.more_fragments) = (false, port % 3 != 2);
            ip.fragment_offset = IpFragOffset::try_new(port % 3 * 10).unwrap();
        })
    };
    let v6 = |port: u16| patched(Udp { port, ..Udp::to(Hook::Xdp, V6) }.frame(), IP + 6, &[44]);
    for moved in [diverted(&mut rig, 128, v4), diverted(&mut rig, 128, v6)] {
        assert!(moved.is_empty() || moved.len() == usize::from(CONNECTIONS), "{} moved", moved.len());
    }
}

#[test]
fn new_flow_label_does_not_move_a_connection() {
    let labelled = |label: u16| patched(Udp::to(Hook::Xdp, V6).frame(), IP + 2, &label.to_be_bytes());
    let moved = diverted(&mut Rig::empty(Hook::Xdp), 128, labelled);
    assert!(moved.is_empty() || moved.len() == usize::from(CONNECTIONS), "{} moved", moved.len());
}
