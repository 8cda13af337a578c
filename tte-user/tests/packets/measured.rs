//! The flows whose buckets are counted one by one.

use tte_core::control::Split;
use tte_core::units::FlowId;
use tte_ebpf::{MEASURED_FLOWS, Reason};

use crate::frames::{Udp, V4, V6};
use crate::rig::Hook::{self, Tc, Xdp};
use crate::rig::{BACKUP, PATH, Rig};

const CONNECTIONS: u16 = 20;
const BYTES: u64 = 114 * CONNECTIONS as u64;

fn measuring(hook: Hook, prefix: &str) -> (Rig, FlowId) {
    let mut rig = Rig::empty(hook);
    rig.forward_all = hook == Xdp;
    rig.rewire(|_| {});
    let flow = rig.route_by_primary(prefix);
    rig.dataplane.measure_buckets(&[flow]).unwrap();
    (rig, flow)
}

fn send(rig: &mut Rig, destination: &str) {
    (0..CONNECTIONS).for_each(|port| _ = rig.run(&Udp { port, ..Udp::to(rig.hook, destination) }.frame()));
}

/// The bytes in the buckets of each measured flow.
fn totals(rig: &mut Rig) -> Vec<(FlowId, u64)> {
    rig.read().buckets.iter().map(|(flow, bytes)| (*flow, bytes.iter().sum())).collect()
}

#[test]
fn each_packet_counts_once_in_the_bucket_by_which_it_is_diverted() {
    for (hook, prefix, destination) in [
        (Xdp, "10.9.0.0/16", V4),
        (Tc, "10.9.0.0/16", V4),
        (Xdp, "2001:db8:9::/48", V6),
        (Tc, "2001:db8:9::/48", V6),
    ] {
        let (mut rig, flow) = measuring(hook, prefix);
        send(&mut rig, destination);
        let at_home = rig.read().buckets;
        assert_eq!(at_home[0].1.iter().sum::<u64>(), BYTES);
        for diverted in [100, 256, 0] {
            let split = Split::from_table(&std::array::from_fn(|bucket| (bucket < diverted).then_some(PATH)));
            rig.dataplane.set_split(flow, &split).unwrap();
            send(&mut rig, destination);
            let reading = rig.read();
            assert_eq!(reading.buckets, at_home);
            assert_eq!(reading.flows[0].offered.bytes, BYTES);
            assert_eq!(reading.flows[0].diverted_bytes, at_home[0].1[..diverted].iter().sum::<u64>());
        }
        assert_eq!(totals(&mut rig), [(flow, 0)]);
    }
}

#[test]
fn a_packet_that_xdp_leaves_to_the_kernel_is_left_for_the_tc_hook_to_count() {
    let mut rig = Rig::empty(Xdp);
    let flow = rig.route_by_primary("10.9.0.0/16");
    rig.dataplane.measure_buckets(&[flow]).unwrap();
    rig.assert_leaves(&Udp::to(Xdp, V4).frame(), Reason::NotDiverted);
    assert_eq!(totals(&mut rig), [(flow, 0)]);
}

#[test]
fn a_diversion_outlasts_the_start_and_the_end_of_measuring() {
    for hook in [Xdp, Tc] {
        let (mut rig, packet) = (Rig::diverting(hook), Udp::to(hook, V4));
        let flow = rig.route_by_primary("10.9.1.0/24");
        rig.divert(flow);
        for (flows, expected) in
            [(vec![flow], vec![(flow, 114)]), (vec![flow], vec![(flow, 114)]), Default::default()]
        {
            rig.dataplane.measure_buckets(&flows).unwrap();
            rig.assert_redirects(&packet.frame(), &packet.diverted(hook).frame());
            // This flow had the same split, and must not be counted with it.
            rig.run(&Udp::to(hook, V6).frame());
            assert_eq!(totals(&mut rig), expected);
        }
    }
}

#[test]
fn what_a_removed_route_leaves_counts_for_no_other() {
    let (mut rig, _) = measuring(Tc, "10.9.0.0/16");
    for round in 0..2 * MEASURED_FLOWS {
        rig.run(&Udp::to(Tc, V4).frame());
        rig.route("10.9.0.0/16", None);
        (0..2).for_each(|_| rig.dataplane.recycle());
        let flow = rig.route_by_primary("10.9.0.0/16");
        rig.run(&Udp::to(Tc, V4).frame());
        rig.dataplane.measure_buckets(&[flow]).unwrap();
        rig.run(&Udp::to(Tc, V4).frame());
        assert_eq!(totals(&mut rig), [(flow, 114)], "round {round}");
    }
    rig.route("10.9.0.0/16", None);
    assert_eq!(totals(&mut rig), []);
}

#[test]
fn growing_tables_lose_and_repeat_nothing() {
    let (mut rig, flow) = measuring(Tc, "10.9.0.0/16");
    rig.divert(flow);
    send(&mut rig, V4);
    assert_eq!(totals(&mut rig), [(flow, BYTES)]);
    send(&mut rig, V4);
    let before = rig.dataplane.bytes();
    (0..400).for_each(|index| _ = rig.route_by_primary(&format!("2001:{index:x}::1/128")));
    assert!(rig.dataplane.bytes() > before);
    send(&mut rig, V4);
    let reading = rig.read();
    assert_eq!(
        (reading.buckets[0].1.iter().sum::<u64>(), reading.flows[0].diverted_bytes),
        (2 * BYTES, 2 * BYTES)
    );
}

#[test]
fn flows_beyond_the_limit_are_diverted_and_not_measured() {
    let mut rig = Rig::empty(Tc);
    let flows: Vec<_> =
        (0..MEASURED_FLOWS + 2).map(|at| rig.route_by_primary(&format!("10.9.{at}.0/24"))).collect();
    flows.iter().for_each(|&flow| rig.divert(flow));
    rig.dataplane.measure_buckets(&flows).unwrap();
    for at in 0..flows.len() {
        assert_eq!(rig.run(&Udp::to(Tc, &format!("10.9.{at}.1")).frame()).reason, Reason::TcRedirected);
    }
    let expected: Vec<_> = flows.iter().take(MEASURED_FLOWS as usize).map(|&flow| (flow, 114)).collect();
    assert_eq!(totals(&mut rig), expected);
}

#[test]
fn a_packet_that_its_backup_refuses_is_in_no_bucket() {
    let (mut rig, flow) = measuring(Tc, "10.9.0.0/16");
    rig.divert(flow);
    rig.change_interface(BACKUP, |backup| backup.mtu = 1000);
    rig.assert_leaves(&Udp { len: 1001, ..Udp::to(Tc, V4) }.frame(), Reason::Mtu);
    assert_eq!(totals(&mut rig), [(flow, 0)]);
}
