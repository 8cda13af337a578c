//! RFC 8955 section 6, as RFC 9117 revises it.

use tte_proto::bgp::{Refusal, select};

use crate::bytes::*;
use crate::rig::*;

const RULE: &str = "10.1.0.0/16";

/// The neighbour 192.0.2.`host`.
fn neighbor(host: u8, asn: u32) -> Rig {
    Rig::established(|it| (it.address, it.asn, it.validate) = (([192, 0, 2, host], 179).into(), asn, true))
}

fn path(numbers: &[u32]) -> Vec<u8> {
    let segment =
        [vec![2, numbers.len() as u8], numbers.iter().flat_map(|number| number.to_be_bytes()).collect()];
    [hex("40010100"), attribute(0x40, 2, &if numbers.is_empty() { Vec::new() } else { segment.concat() })]
        .concat()
}

fn route(text: &str, attributes: &[u8]) -> Vec<u8> {
    update(&[reach(IPV4_UNICAST, &prefix(text)), attributes.to_vec()])
}

fn rule(attributes: &[u8]) -> Vec<u8> {
    update(&[reach(IPV4_FLOWSPEC, &rule_for(RULE, &[])), attributes.to_vec()])
}

/// Of the first neighbour's first rule.
fn refusal(rigs: &[&Rig]) -> Option<Refusal> {
    select(&rigs.iter().map(|rig| &rig.peer).collect::<Vec<_>>(), &[])[0][0].refusal
}

#[test]
fn a_rule_follows_the_routes_to_its_destination() {
    let (mut a, mut b) = (neighbor(1, 65010), neighbor(2, 65020));
    let (of_a, of_b) = (path(&[65010, 7]), path(&[65020]));
    a.hear(&rule(&of_a)).hear(&route("10.1.1.0/24", &of_a));
    assert_eq!(refusal(&[&a, &b]), Some(Refusal::NoRoute));

    a.peer.take_changes();
    let classic = [vec![0, 0], sized16(&[of_a, hex("400304 c0000201")].concat()), prefix("10.0.0.0/8")];
    a.hear(&message(2, &classic.concat()));
    b.hear(&route("0.0.0.0/0", &of_b)).hear(&route("10.2.0.0/16", &of_b));
    assert!(a.peer.take_changes().rules);
    assert_eq!(refusal(&[&a, &b]), None);

    b.hear(&route("10.1.255.0/24", &of_b));
    assert_eq!(refusal(&[&a, &b]), Some(Refusal::MoreSpecific("10.1.255.0/24".parse().unwrap())));
    b.hear(&withdraw(IPV4_UNICAST, &prefix("10.1.255.0/24"))).hear(&route("10.0.0.0/8", &of_b));
    let shorter = Refusal::OtherOriginator("10.0.0.0/8".parse().unwrap(), [192, 0, 2, 2].into());
    assert_eq!(refusal(&[&a, &b]), Some(shorter));
    assert_eq!(refusal(&[&a, b.wait(30)]), None, "its session has ended");
}

#[test]
fn an_external_rule_must_begin_its_path_like_the_route() {
    for (of_route, of_rule) in [(&[65010][..], &[7][..]), (&[], &[])] {
        let mut rig = neighbor(1, 65010);
        rig.hear(&route(RULE, &path(of_route))).hear(&rule(&path(of_rule)));
        assert_eq!(refusal(&[&rig]), Some(Refusal::OtherFirstAs(RULE.parse().unwrap())));
    }
}

#[test]
fn behind_a_reflector_the_originator_counts() {
    let from = |host: u8| [path(&[]), attribute(0x80, 9, &[10, 0, 0, host])].concat();
    let mut rig = neighbor(1, ASN);
    assert_eq!(refusal(&[rig.hear(&route(RULE, &from(1))).hear(&rule(&from(1)))]), None);
    assert!(matches!(refusal(&[rig.hear(&rule(&from(2)))]), Some(Refusal::OtherOriginator(..))));
}

#[test]
fn a_rule_from_within_the_system_needs_no_route_only_if_that_is_configured() {
    assert_eq!(refusal(&[neighbor(1, ASN).hear(&rule(&path(&[])))]), Some(Refusal::NoRoute));
    let mut rig = Rig::established(|it| (it.validate, it.trust_internal) = (true, true));
    assert_eq!(refusal(&[rig.hear(&rule(&path(&[])))]), None);
    assert_eq!(refusal(&[rig.hear(&rule(&path(&[7])))]), Some(Refusal::NoRoute));
}

#[test]
fn a_destination_must_be_a_prefix_of_the_rules_own_family() {
    for (nlri, expected) in [
        ("04 010800fd", None),
        ("04 01100800", Some(Refusal::NoDestination)),
        ("03 038106", Some(Refusal::NoDestination)),
        ("04 01080020", Some(Refusal::NoRoute)),
    ] {
        let mut rig = neighbor(1, ASN);
        rig.hear(&announce(IPV6_UNICAST, &prefix("fc00::/7"), "")).hear(&route("0.0.0.0/0", &path(&[])));
        assert_eq!(refusal(&[rig.hear(&announce(IPV6_FLOWSPEC, &hex(nlri), ""))]), expected, "{nlri}");
    }
}

#[test]
fn of_two_copies_of_a_rule_the_preferred_one_acts() {
    let [mut a, mut b] =
        [1, 2].map(|host| Rig::established(|it| it.address = ([192, 0, 2, host], 179).into()));
    a.hear(&rule(&path(&[])));
    b.hear(&rule(&path(&[])));
    assert_eq!(
        (refusal(&[&a, &b]), refusal(&[&b, &a])),
        (None, Some(Refusal::NotBest([192, 0, 2, 1].into())))
    );
    b.hear(&rule(&[path(&[]), hex("400504 000000c8")].concat()));
    assert_eq!(refusal(&[&b, &a]), None);
}
