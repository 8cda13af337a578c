//! The classifier against a plain ordered scan of the rules.

use rand::prelude::*;
use tte_core::rules::{Ethernet, Field, Ip, Packet, Rule};
use tte_ebpf::Reason;

use super::random;
use crate::rig::{Hook, Rig};

const PACKETS_PER_SET: usize = 60;

/// The rules that `packet` meets, and what is left of it.
fn scan(rules: &[Rule], acting: &[usize], packet: &Packet) -> (Vec<usize>, Option<Packet>) {
    let (mut met, mut mark) = (Vec::new(), None);
    for &index in acting.iter().filter(|&&index| rules[index].filter.matches(packet)) {
        let actions = &rules[index].actions;
        met.push(index);
        mark = mark.or(actions.mark);
        if actions.discard {
            return (met, None);
        }
        if !actions.continues {
            break;
        }
    }
    (met, Some(Packet { ip: packet.ip.map(|ip| Ip { dscp: mark.unwrap_or(ip.dscp), ..ip }), ..*packet }))
}

/// The rules whose hits have grown since `before`, once for each.
fn met(rig: &Rig, before: &mut Vec<u64>) -> Vec<usize> {
    let then = std::mem::replace(before, rig.hits(before.len()));
    (0..then.len())
        .flat_map(|index| std::iter::repeat_n(index, (before[index] - then[index]) as usize))
        .collect()
}

#[test]
fn every_program_agrees_with_a_plain_scan() {
    let mut rig = Rig::empty(Hook::Xdp);
    let (arriving, leaving) = (Hook::Xdp.macs(), Hook::Tc.macs());
    let macs = [arriving.source, arriving.destination];
    let (mut deepest, mut dropped, mut unmatched) = (0, 0, 0);
    for (seed, len) in (0..).zip([1, 2, 5, 20, 63, 64, 65, 200].repeat(10).into_iter().chain([4096])) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let with_tags = rng.random_bool(0.5);
        let is_tag = |field: &Field| (Field::Vlan..=Field::InnerVlanPriority).contains(field);
        let fields: Vec<_> = Field::ALL.iter().copied().filter(|field| with_tags || !is_tag(field)).collect();
        let draw = std::iter::repeat_with(|| random::rule(rng, &fields, macs));
        let rules: Vec<_> = draw.filter(|rule| rule.check().is_ok()).take(len).collect();
        // So few of a long set act that a packet gets to its end.
        let acting: Vec<_> = (0..len).filter(|_| rng.random_bool((50.0 / len as f64).min(0.9))).collect();
        rig.install(&rules, acting.clone(), &[]);
        let mut hits = vec![0; len];

        for _ in 0..PACKETS_PER_SET {
            let (packet, extras) = (random::packet(rng, macs), rng.random_range(0..4));
            let wire = |packet: Packet| random::frame(&packet, extras);
            let (expected, left) = scan(&rules, &acting, &packet);
            let context = format!("seed {seed}: {packet:?}");
            deepest = deepest.max(expected.last().copied().unwrap_or(0));
            (dropped, unmatched) =
                (dropped + usize::from(left.is_none()), unmatched + usize::from(expected.is_empty()));

            let admitted = rig.admit(&wire(packet));
            assert_eq!(
                (met(&rig, &mut hits), admitted),
                (expected.clone(), left.map(wire)),
                "tc ingress, {context}"
            );

            rig.hook = Hook::Xdp;
            let outcome = rig.run(&wire(packet));
            let drops = outcome.reason == Reason::RuleDropped;
            let must_drop = left.is_none() && !with_tags && packet.ethernet.unwrap().vlan.is_none();
            assert!(if drops { left.is_none() } else { !must_drop }, "XDP, {context}: {:?}", outcome.reason);
            assert!(drops || expected.is_empty() || outcome.reason == Reason::RuleMatched, "XDP, {context}");
            let counted = if drops { expected } else { Vec::new() };
            assert_eq!((met(&rig, &mut hits), outcome.frame), (counted, wire(packet)), "XDP, {context}");

            // What this machine sends has no Ethernet header that a rule could mean.
            rig.hook = Hook::Tc;
            let ethernet = Some(Ethernet {
                source: leaving.source,
                vlan: None,
                inner_vlan: None,
                ..packet.ethernet.unwrap()
            });
            let (expected, left) = scan(&rules, &acting, &Packet { ethernet: None, ..packet });
            let outcome = rig.run(&wire(Packet { ethernet, ..packet }));
            let sent = (outcome.reason != Reason::RuleDropped).then_some(outcome.frame);
            let left = left.map(|left| wire(Packet { ethernet, ..left }));
            assert_eq!((met(&rig, &mut hits), sent), (expected, left), "tc egress, {context}");
        }
    }
    assert!(deepest > 3500 && dropped > 300 && unmatched > 300, "{deepest}, {dropped}, {unmatched}");
}
