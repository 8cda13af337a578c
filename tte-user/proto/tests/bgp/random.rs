//! Seeded rules that must survive the wire, and seeded damage that must not get through it.

use rand::prelude::*;
use rand_chacha::ChaCha8Rng;
use strum::VariantArray;
use tte_core::config::CodePoints;
use tte_core::rules::{self, *};
use tte_core::units::Rate;
use tte_proto::bgp::flowspec::Announcement;
use tte_proto::bgp::link_state::View;
use tte_proto::bgp::{Family, State};

use crate::bytes::*;
use crate::rig::*;

/// With the largest value of each.
const NUMBERS: [(Field, u64); 8] = [
    (Field::Protocol, 255),
    (Field::Port, 65535),
    (Field::SourcePort, u64::MAX),
    (Field::IcmpCode, 255),
    (Field::TcpFlags, 4095),
    (Field::Length, 1 << 20),
    (Field::Dscp, 63),
    (Field::Vlan, 4095),
];

fn terms(rng: &mut ChaCha8Rng, field: Field, largest: u64) -> Condition {
    let term = |index| {
        let test = match field.syntax() {
            Syntax::Flags => Test::Bits { not: rng.random(), all: rng.random() },
            _ => Test::Compare { less: rng.random(), greater: rng.random(), equal: rng.random() },
        };
        Term { and: index > 0 && rng.random(), ..Term::or(test, rng.random_range(0..=largest)) }
    };
    Condition::Terms((0..1 + largest % 5).map(term).collect())
}

fn rule(rng: &mut ChaCha8Rng) -> Rule {
    let (family, offset, longest) = if rng.random() {
        (rules::Family::Ipv4, 0, 32)
    } else {
        (rules::Family::Ipv6, rng.random_range(0..128), 128)
    };
    let pattern = Pattern::new(rng.random(), offset, rng.random_range(offset + 1..=longest)).unwrap();
    let mut filter =
        Filter { family: Some(family), conditions: [(Field::Source, Condition::Pattern(pattern))].into() };
    for (field, largest) in NUMBERS {
        filter.conditions.extend(rng.random_bool(0.3).then(|| (field, terms(rng, field, largest))));
    }
    let schedules = (0..rng.random_range(0..10)).map(|id| {
        let (start, length) = (rng.random_range(0..1 << 62), rng.random_range(1..1 << 40));
        let end = if rng.random() { End::After(length) } else { End::At(UnixTime(start + length)) };
        let recurrence =
            Recurrence { frequency: rng.random_range(1..u32::MAX), count: rng.random_range(1..1 << 20) };
        Schedule::new(id, rng.random(), UnixTime(start), end, rng.random_bool(0.5).then_some(recurrence))
            .unwrap()
    });
    let schedules = schedules.collect();
    let actions = Actions {
        rate_limit: rng.random_bool(0.5).then(|| Rate::from_mbps(rng.random_range(1..10_000))),
        mark: rng.random_bool(0.5).then(|| rng.random_range(0..64)),
        redirect: rng.random_bool(0.5).then(|| Redirect::NextHop(family.address(rng.random()))),
        continues: rng.random(),
        ..Actions::default()
    };
    Rule { order: rng.random_bool(0.5).then(|| rng.random()), filter, actions, schedules }
}

/// The UPDATE by which one tte tells another of `rule`.
fn sent(rule: &Rule) -> Vec<u8> {
    let mut sender = Rig::connected(|_| {});
    let families = [IPV4_FLOWSPEC, IPV6_FLOWSPEC, IPV4_FLOWSPEC_V2, (2, 241), (6, 241)];
    sender.hear(&open(ASN, 30, ITS_ID, &families)).hear(&keepalive()).said();
    sender.peer.announce(Announcement::of(rule, Family::VARIANTS, &[], CodePoints::default()).unwrap());
    sender.said()
}

#[test]
fn every_rule_arrives_as_it_was_sent() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for rule in (0..1000).map(|_| rule(&mut rng)) {
        assert_eq!(Rig::trusting().hear(&sent(&rule)).rules(), [rule]);
    }
}

#[test]
fn damage_causes_no_panic_and_a_lost_session_leaves_nothing() {
    let (mut rng, igp) = (ChaCha8Rng::seed_from_u64(2), Igp::BACKBONE);
    let link_state = [
        record(
            &igp.node(1),
            &[tlv(1026, b"one"), tlv(263, &[0, 2]), tlv(1034, &hex("8000 001f40 0489 0003 003e80"))],
        ),
        record(&igp.link(1, 2, [1; 4], [2; 4]), &[link_metric(1), bandwidths(9.0, 1.0), tlv(1106, &[0; 22])]),
        record(&igp.prefix(1, "fd00::/16", 4), &[prefix_metric(1), tlv(1158, &[0; 8]), tlv(1162, &[0; 8])]),
    ];
    let (mut ended, mut faults) = (0, 0);
    for round in 0..9000 {
        let mut bytes =
            if round % 3 == 0 { sent(&rule(&mut rng)) } else { link_state.choose(&mut rng).unwrap().clone() };
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(19..bytes.len());
            bytes[at] = if rng.random() { rng.random() } else { bytes[at] ^ 1 << rng.random_range(0..8) };
        }
        let mut rig = Rig::established(|it| it.validate = true);
        rig.hear(&link_state.concat()).hear(&bytes);
        let (verdicts, (learnt, _)) = (rig.verdicts(), View::default().learn(rig.peer.rib().records()));
        if rig.peer.state() == State::Idle {
            assert!(rig.notified().is_some() && verdicts.is_empty() && learnt.topology.routers().len() == 0);
            ended += 1;
        }
        faults += rig.peer.counters().total_faults();
    }
    assert!(ended > 500 && faults > 500, "{ended} sessions ended, and {faults} routes had faults");
}
