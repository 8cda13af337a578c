//! Seeded damage to good messages.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::units::{Rate, Time};
use tte_proto::pcep::packet::*;
use tte_proto::rsvp::{Alarm, Direction};

use crate::build::*;
use crate::codec::with_sub_tlvs;
use crate::pce::{pce, report};
use crate::rsvp::{CAUSE, path, resv};

fn damage(dice: &mut ChaCha8Rng, good: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = good.choose(dice).unwrap().clone();
    for _ in 0..dice.random_range(0..3) {
        let at = dice.random_range(0..bytes.len());
        bytes[at] =
            *[0, 1, 4, 0xff, bytes[at] ^ 1 << dice.random_range(0..8), dice.random()].choose(dice).unwrap();
    }
    bytes
}

#[test]
fn neither_role_fails_or_says_anything_malformed() {
    let lspa = with_sub_tlvs("00010004 00000001  00020004 00000002  000b0008 c8000003 49989680").lspa;
    let exclusions = vec![Exclusion { prefix: "10.1.4.1/32".parse().unwrap(), node: false, desired: true }];
    let rich = |record| Record {
        lspa: lspa.clone(),
        exclusions: exclusions.clone(),
        bandwidth: Some(Rate::from_mbps(9)),
        ..record
    };
    let endpoints = Some(Endpoints { source: [10, 255, 0, 1].into(), destination: [10, 255, 0, 4].into() });
    let request =
        Record { request: Some(Reference::new(1, SetupType::SR_MPLS)), endpoints, ..Record::default() };
    let good = [
        Message::Update(vec![rich(order(1, &[100, 200]))]),
        Message::Initiate(vec![rich(creation("x", &[100]))]),
        Message::Report(vec![rich(report(1, 0, true, &[102, 16_004])), order(0, &[])]),
        Message::Request(vec![rich(request)]),
        Message::error(tte_proto::pcep::ErrorCode::UNACCEPTABLE, &order(1, &[])),
    ];
    let (good, peer) = (good.map(|it| it.encode().unwrap()), [10, 255, 0, 1].into());
    let (mut paths, mut answers) = (0, 0);
    for seed in 0..300 {
        let (mut dice, mut router, mut pce) =
            (ChaCha8Rng::seed_from_u64(seed), Router::delegating(""), pce(""));
        pce.connect(peer, Time::ZERO).unwrap();
        pce.receive(peer, &greeting(everything()), Time::ZERO);
        for _ in 0..10 {
            let bytes = damage(&mut dice, &good);
            router.pcc.receive(&bytes);
            pce.receive(peer, &bytes, router.now);
            pce.poll(router.now);
            let said = [router.wait(1), messages(&pce.take_output(peer))].concat();
            assert!(reports(&said).iter().all(|report| report.fault.is_none()), "seed {seed}");
            router.carry(5, 2);
            (paths, answers) = (paths + usize::from(router.path().is_some()), answers + said.len());
        }
    }
    assert!(paths > 300 && answers > 3000, "the damage lets too little through: {paths}, {answers}");
}

#[test]
fn the_alarm_never_sends_to_a_router_that_sent_no_path() {
    let (mut dice, mut sent) = (ChaCha8Rng::seed_from_u64(1), 0);
    let mut unchecked = resv(1, "");
    unchecked[22..24].fill(0);
    for _ in 0..3000 {
        let mut alarm = Alarm::default();
        alarm.receive(&path(1, ""), Direction::Downstream, Time::ZERO).unwrap();
        let _ = alarm.receive(
            &damage(&mut dice, std::slice::from_ref(&unchecked)),
            Direction::Upstream,
            Time::ZERO,
        );
        for (to, copy) in alarm.poll(Some(CAUSE), Time::ZERO) {
            assert_eq!((to.octets(), copy.encode().is_ok()), ([10, 1, 0, 2], true));
            sent += 1;
        }
    }
    assert!(sent > 1000);
}
