//! Counting while no flow is active, when the tc hook looks packets up in batches.

use std::collections::BTreeMap;
use std::thread;

use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tte::dataplane::EGRESS_PROGRAM;
use tte::kernel::{Encap, NextHop};
use tte_core::units::FlowId;
use tte_ebpf::{Count, Reason};

use crate::frames::{IP, Udp, V4, V6};
use crate::rig::Hook::Tc;
use crate::rig::{BACKUP, BACKUP_GATEWAY, PRIMARY_GATEWAY, Rig, forward, next_hop};

fn collect(rig: &mut Rig, counts: &mut BTreeMap<FlowId, Count>) {
    rig.read().flows.iter().for_each(|flow| *counts.entry(flow.flow).or_default() += flow.offered);
}

#[test]
fn mixed_batches_count_each_packet_for_its_flow_on_this_link() {
    let mut rig = Rig::empty(Tc);
    let (here, there) = (next_hop(Tc.primary(), PRIMARY_GATEWAY), next_hop(BACKUP, BACKUP_GATEWAY));
    let labelled = NextHop { encap: Encap::Mpls { labels: vec![100], ttl: None }, ..here.clone() };
    rig.route("10.7.0.0/16", Some(forward(vec![there.clone()])));
    rig.route("10.6.0.0/16", Some(forward(vec![labelled])));
    let cases = [
        (V4, Ok(rig.route_by_primary("10.9.1.1/32"))),
        (V6, Ok(rig.route_by_primary("2001:db8:9::1/128"))),
        ("192.0.2.1", Ok(rig.route_by_primary("0.0.0.0/0"))),
        ("10.8.0.1", Ok(rig.route("10.8.0.0/16", Some(forward(vec![there, here])))[1])),
        ("10.7.0.1", Err(Reason::OtherLink)),
        ("10.6.0.1", Err(Reason::OtherLink)),
        ("2001:db8:8::1", Err(Reason::KernelRoute)),
    ];
    let mut random = StdRng::seed_from_u64(1);
    let (mut expected, mut counted) = (BTreeMap::<_, Count>::new(), BTreeMap::new());
    let mut reasons = [0; Reason::ALL.len()];
    for _ in 0..2000 {
        let (&(destination, flow), len) = (cases.choose(&mut random).unwrap(), random.random_range(60..1500));
        rig.send(&Udp { len, ..Udp::to(Tc, destination) }.frame());
        reasons[flow.err().unwrap_or(Reason::NotDiverted) as usize] += 1;
        if let Ok(flow) = flow {
            *expected.entry(flow).or_default() += Count { bytes: (IP + len) as u64, packets: 1 };
        }
        if random.random_bool(0.02) {
            collect(&mut rig, &mut counted);
            assert_eq!(counted, expected);
            assert!(rig.dataplane.tally().map(|(_, packets)| packets).eq(reasons));
        }
    }
}

#[test]
fn packets_are_counted_once_while_the_daemon_races_for_them() {
    const PACKETS: u32 = 3_000_000;
    let mut rig = Rig::empty(Tc);
    let flow = rig.route_by_primary("10.9.0.0/16");
    let info = rig.dataplane.programs().unwrap().classifier(EGRESS_PROGRAM).unwrap().info().unwrap();
    let program = SchedClassifier::from_program_info(info, EGRESS_PROGRAM.into()).unwrap();
    let (frame, mut counted) = (Udp::to(Tc, V4).frame(), BTreeMap::new());
    thread::scope(|scope| {
        let options = TestRunOptions { data_in: Some(&frame), repeat: PACKETS, ..TestRunOptions::new() };
        let sender = scope.spawn(|| program.test_run(options).unwrap());
        while !sender.is_finished() {
            collect(&mut rig, &mut counted);
        }
    });
    collect(&mut rig, &mut counted);
    let packets = u64::from(PACKETS);
    assert_eq!(counted, [(flow, Count { bytes: packets * frame.len() as u64, packets })].into());
}

#[test]
fn waiting_packets_are_counted_across_a_move_and_a_growth_of_the_tables() {
    let mut rig = Rig::empty(Tc);
    let (flow, frame) = (rig.route_by_primary("10.9.0.0/16"), Udp::to(Tc, V4).frame());
    rig.send(&frame);
    rig.dataplane.load().unwrap();
    rig.send(&frame);
    rig.divert(flow);
    rig.dataplane.beat();
    rig.send(&frame);
    let counted = rig.read().flows[0];
    assert_eq!((counted.flow, counted.offered.packets, counted.diverted_bytes), (flow, 3, 114));
}
