//! Filters and schedules. One vector tests both directions.

use ipnet::IpNet;
use strum::VariantArray;
use tte_core::config::CodePoints;
use tte_core::rules::{self, *};
use tte_proto::bgp::Family::{self, *};
use tte_proto::bgp::Fault;
use tte_proto::bgp::flowspec::{Announcement, Unsendable, decode, encode};

use crate::bytes::{hex, sized8, sized16};

const V4: Option<rules::Family> = Some(rules::Family::Ipv4);
const V6: Option<rules::Family> = Some(rules::Family::Ipv6);

fn net(text: &str) -> Condition {
    Condition::Pattern(text.parse::<IpNet>().unwrap().into())
}

fn is(value: u64) -> Condition {
    Condition::Terms(vec![Term::or(Test::EQUAL, value)])
}

fn any_of(bits: u8) -> Condition {
    Condition::Terms(vec![Term::or(Test::Bits { not: false, all: false }, bits.into())])
}

fn rule<const N: usize>(family: Option<rules::Family>, conditions: [(Field, Condition); N]) -> Rule {
    Rule { filter: Filter { family, conditions: conditions.into() }, ..Rule::default() }
}

fn read(family: Family, text: &str) -> Result<Rule, Fault> {
    decode(family, &hex(text), CodePoints::default())
}

#[track_caller]
fn both_ways(family: Family, text: &str, rule: &Rule) {
    assert_eq!(read(family, text).as_ref(), Ok(rule));
    let sized = if matches!(family, Ipv4Flowspec | Ipv6Flowspec) { sized8 } else { sized16 };
    assert_eq!(encode(family, rule, CodePoints::default()), Ok(sized(&hex(text))));
}

/// Once from 1000 to 1060, then for 5 s each minute, three times from 2000.
const SCHEDULES: &str = "01 0a 00 02 00000000000003e8 0000000000000424  02 14 00 01 00000000000007d0 0000000000000005 0000003c 00000003";

fn scheduled(order: Option<u32>, rule: Rule) -> Rule {
    let thrice = Some(Recurrence { frequency: 60, count: 3 });
    let schedules = [
        Schedule::new(1, 10, UnixTime(1000), End::At(UnixTime(1060)), None),
        Schedule::new(2, 20, UnixTime(2000), End::After(5), thrice),
    ];
    Rule { order, schedules: schedules.map(Result::unwrap).into(), ..rule }
}

#[test]
fn the_examples_of_rfc_8955() {
    let destination = || (Field::Destination, net("192.0.2.0/24"));
    let smtp = rule(V4, [destination(), (Field::Protocol, is(6)), (Field::Port, is(25))]);
    both_ways(Ipv4Flowspec, "0118c00002 038106 048119", &smtp);
    let ports =
        vec![Term::or(Test::AT_LEAST, 137), Term::and(Test::AT_MOST, 139), Term::or(Test::EQUAL, 8080)];
    let ranges = rule(
        V4,
        [destination(), (Field::Source, net("203.0.113.0/24")), (Field::Port, Condition::Terms(ports))],
    );
    both_ways(Ipv4Flowspec, "0118c00002 0218cb0071 040389458b911f90", &ranges);
    let fragments = [
        (Field::Destination, net("192.0.2.1/32")),
        (Field::Fragment, any_of(fragment::DONT | fragment::FIRST)),
    ];
    both_ways(Ipv4Flowspec, "0120c0000201 0c8005", &rule(V4, fragments));
}

#[test]
fn the_examples_of_rfc_8956() {
    let destination = || (Field::Destination, net("2001:db8::/32"));
    let source = |offset| {
        (Field::Source, Condition::Pattern(Pattern::new(0x1234_5678_9a00_0000, offset, 104).unwrap()))
    };
    let aligned = rule(V6, [destination(), source(64), (Field::Protocol, is(6))]);
    both_ways(Ipv6Flowspec, "01200020010db8 026840123456789a 038106", &aligned);
    both_ways(Ipv6Flowspec, "01200020010db8 0268412468acf134", &rule(V6, [destination(), source(65)]));
}

#[test]
fn the_remaining_components_have_their_types() {
    let conditions = [
        (Field::DestinationPort, is(1)),
        (Field::SourcePort, is(2)),
        (Field::IcmpType, is(3)),
        (Field::IcmpCode, is(4)),
        (Field::TcpFlags, any_of(5)),
        (Field::Length, is(1500)),
        (Field::Dscp, is(46)),
        (Field::FlowLabel, is(0xabcde)),
    ];
    both_ways(
        Ipv6Flowspec,
        "058101 068102 078103 088104 098005 0a9105dc 0b812e 0da1000abcde",
        &rule(V6, conditions),
    );
}

#[test]
fn schedules_in_both_encodings() {
    let ip = rule(V4, [(Field::Destination, net("10.0.0.0/8")), (Field::Protocol, is(17))]);
    both_ways(Ipv4Flowspec, &format!("01080a 038111 c8 30 {SCHEDULES}"), &scheduled(None, ip.clone()));
    let v2 = format!("00000007 00000000 0001 003b 01080a 03028111 c8 32 00 02 {SCHEDULES}");
    both_ways(Ipv4FlowspecV2, &v2, &scheduled(Some(7), ip));

    let mac = Condition::Pattern(Pattern::new(Pattern::align(&[2, 0, 0x5e]), 0, 24).unwrap());
    let l2 = rule(V6, [(Field::SourceMac, mac), (Field::Vlan, is(300)), (Field::Protocol, is(6))]);
    let v2 = format!(
        "00000001 00000000 0002 0049 0006f1 0002 003e 021802005e 080391012c c8320002 {SCHEDULES} 03028106"
    );
    both_ways(L2FlowspecV2, &v2, &scheduled(Some(1), l2));
}

#[test]
fn reserved_bits_and_padding_are_ignored() {
    assert_eq!(
        read(Ipv4Flowspec, "01070b 03c906 0b81ee 0c80f1"),
        read(Ipv4Flowspec, "01070a 038106 0b812e 0c8001")
    );
}

#[test]
fn an_offset_may_be_filled_with_zeros_as_gobgp_and_exabgp_do() {
    let standard = read(Ipv6Flowspec, "026840 123456789a").unwrap();
    assert_eq!(read(Ipv6Flowspec, "026840 0000000000000000 123456789a"), Ok(standard));
    assert!(read(Ipv6Flowspec, "026840 0000000000000001 123456789a").is_err());
}

#[test]
fn what_is_malformed_is_named() {
    let slot = |flags: u8, start: u64, end: u64, more: &str| {
        format!("c8 {:02x} 010a00{flags:02x} {start:016x} {end:016x} {more}", 20 + hex(more).len())
    };
    for (family, text, fault) in [
        (Ipv4Flowspec, "", Fault::Empty),
        (Ipv4Flowspec, "0d8101", Fault::UnknownComponent(13)),
        (Ipv4Flowspec, "038106 01080a", Fault::ComponentOrder(1)),
        (Ipv4Flowspec, "038106 038111", Fault::ComponentOrder(3)),
        (Ipv4Flowspec, "01210a00000000", Fault::Component(1)),
        (Ipv4Flowspec, "030106", Fault::Component(3)),
        (Ipv4Flowspec, "0b91002e", Fault::Component(11)),
        (Ipv4Flowspec, "09a000000002", Fault::Component(9)),
        (Ipv6Flowspec, "010808", Fault::Component(1)),
        (Ipv6Flowspec, "01818000", Fault::Component(1)),
        (Ipv4Flowspec, "01080a c800", Fault::Component(200)),
        (Ipv4Flowspec, &slot(1, 5, 5, ""), Fault::Component(200)),
        (Ipv4Flowspec, &slot(0, 5, 5, "0000000a 00000002"), Fault::Component(200)),
        (Ipv4Flowspec, &slot(2, 9, 5, ""), ScheduleError::Empty.into()),
        (Ipv4Flowspec, &slot(1, 5, 5, "00000000 00000002"), ScheduleError::ZeroFrequency.into()),
        (Ipv4Flowspec, &slot(0, u64::MAX, 5, ""), ScheduleError::Overflow.into()),
        (Ipv4FlowspecV2, &format!("00000001 00000000 0001 0034 c8320003 {SCHEDULES}"), Fault::Component(200)),
        (Ipv4FlowspecV2, "00000001 00000000 0001 0005 0303810600", Fault::Component(3)),
        (Ipv4FlowspecV2, "00000001 00000000 0005 0003 01080a", Fault::RuleType(5)),
        (L2FlowspecV2, "00000001 00000000 0002 000b 0006f1 0000 0004 04028101", Fault::UnknownComponent(4)),
        (L2FlowspecV2, "00000001 00000000 0002 000a 0006f1 0000 0000 01080a", Fault::Length),
    ] {
        assert_eq!(read(family, text), Err(fault), "{text}");
    }
}

#[test]
fn a_rule_is_sent_in_as_many_parts_as_it_needs_or_not_at_all() {
    let parts = |rule: &Rule, families: &[Family]| {
        let all = Announcement::of(rule, families, &[], CodePoints::default())?;
        Ok(all.iter().map(|it| (it.family, it.nlri.len())).collect::<Vec<_>>())
    };
    let everything = Rule::default();
    assert_eq!(parts(&everything, Family::VARIANTS), Ok(vec![(Ipv4Flowspec, 3), (Ipv6Flowspec, 4)]));
    assert_eq!(parts(&everything, &[Ipv4FlowspecV2]), Err(Unsendable::NoFamily(Ipv6Flowspec)));
    let mut limited = everything;
    limited.actions.rate_limit = Some(tte_core::units::Rate::from_mbps(10));
    assert_eq!(parts(&limited, Family::VARIANTS), Err(Unsendable::SharedLimit));
    let ordered = scheduled(Some(1), rule(V4, []));
    assert_eq!(parts(&ordered, &[Ipv4Flowspec]), Err(Unsendable::NoFamily(Ipv4FlowspecV2)));
    let many = Rule { order: None, schedules: vec![ordered.schedules[1]; 10], ..ordered };
    assert_eq!(
        parts(&many, Family::VARIANTS),
        Ok(vec![(Ipv4Flowspec, 2 + 4 + 9 * 28), (Ipv4Flowspec, 1 + 4 + 28)])
    );
    let unfragmented = rule(None, [(Field::Fragment, any_of(fragment::DONT))]);
    assert_eq!(parts(&unfragmented, Family::VARIANTS), Err(Unsendable::Inexact(Ipv6Flowspec)));
    let ports = |count| rule(V4, [(Field::Port, Condition::Terms(vec![Term::or(Test::EQUAL, 999); count]))]);
    assert_eq!(parts(&ports(86), &[Ipv4FlowspecV2]), Err(Unsendable::TooLong));
    assert_eq!(parts(&ports(1400), &[Ipv4Flowspec]), Err(Unsendable::TooLong));
}
