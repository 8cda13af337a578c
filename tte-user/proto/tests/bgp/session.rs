//! How sessions begin, last and end.

use std::net::Ipv4Addr;

use strum::VariantArray;
use tte_core::config::CodePoints;
use tte_core::rules::{Actions, Rule};
use tte_core::units::Time;
use tte_proto::bgp::flowspec::{self, Announcement};
use tte_proto::bgp::packet::Code;
use tte_proto::bgp::{Family, Peer, Settings, Side, State};

use crate::bytes::*;
use crate::rig::*;

#[test]
fn tte_opens_with_its_families_and_those_that_validate_them() {
    let neighbor = settings(|it| (it.families, it.validate) = (vec![Family::Ipv4Flowspec], true));
    let mut peer = Peer::new(Settings { asn: 4_200_000_000, ..neighbor });
    peer.connected(Side::Outgoing, Time::ZERO).unwrap();
    let body = "04 5ba0 005a 0a000005 18 0216 010400010085 010400010001 0200 0600 4104fa56ea00";
    assert_eq!(peer.transmit(Side::Outgoing), message(1, &hex(body)));
}

#[test]
fn bytes_may_arrive_one_at_a_time() {
    let mut rig = Rig::connected(|it| it.asn = 70_000);
    let path = hex("40010100 4002 06 0201 00011170");
    let rule = update(&[path, reach(IPV4_FLOWSPEC, &rule_for("10.0.0.0/8", &[]))]);
    for octet in [open(70_000, 0, ITS_ID, &FAMILIES), keepalive(), rule].concat() {
        rig.hear(&[octet]);
    }
    assert_eq!(rig.wait(100_000).rules().len(), 1, "a hold time of zero never runs out");
}

#[test]
fn an_open_may_have_extended_lengths_or_no_capability() {
    for parameters in ["ff ff 0009 02 0006 010400010085", "00"] {
        let mut rig = Rig::connected(|_| {});
        rig.hear(&message(1, &hex(&format!("04 fde9 001e 0a000009 {parameters}")))).hear(&keepalive());
        let expected = if parameters == "00" { Family::Ipv4Unicast } else { Family::Ipv4Flowspec };
        assert_eq!(rig.peer.session().unwrap().1, [expected]);
    }
}

#[test]
fn a_neighbour_with_two_octets_to_its_numbers_still_learns_and_tells_larger_ones() {
    let mut rig = Rig { peer: Peer::new(Settings { asn: 70_000, ..settings(|_| {}) }), now: Time::ZERO };
    rig.peer.connected(Side::Outgoing, rig.now).unwrap();
    rig.hear(&message(1, &hex("04 fde9 001e 0a000009 08 0206 010400010085"))).hear(&keepalive()).said();
    rig.peer.announce(discarding("10.0.0.0/8"));
    assert!(rig.said().ends_with(&hex(&format!("400204 0201 5ba0 c01008 {DISCARD} c01106 0201 00011170"))));
    for (beyond, rules) in [(70_001u32, 1), (70_000, 0)] {
        let path = hex(&format!("40010100 400206 0202 fde9 5ba0 c01106 0201 {beyond:08x}"));
        assert_eq!(
            rig.hear(&update(&[path, reach(IPV4_FLOWSPEC, &rule_for("10.0.0.0/8", &[]))])).rules().len(),
            rules
        );
    }
}

#[test]
fn each_bad_beginning_gets_its_notification() {
    let raw = |body: &str| message(1, &hex(body));
    for (bytes, code) in [
        (open(65002, 30, ITS_ID, &[]), Code::BAD_PEER_AS),
        (open(ASN, 2, ITS_ID, &[]), Code::UNACCEPTABLE_HOLD_TIME),
        (open(ASN, 30, OWN_ID, &[]), Code::BAD_IDENTIFIER),
        (open(ASN, 30, Ipv4Addr::UNSPECIFIED, &[]), Code::BAD_IDENTIFIER),
        (raw("03 fde9 001e 0a000009 00"), Code::UNSUPPORTED_VERSION),
        (raw("04 fde9 001e 0a000009 02 0100"), Code::UNSUPPORTED_PARAMETER),
        (raw("04 fde9 001e 0a000009 04 0202 4104"), Code::MALFORMED_OPEN),
        (raw("04 fde9"), Code::BAD_LENGTH),
        (keepalive(), Code::UNEXPECTED_IN_OPEN_SENT),
        ([open(ASN, 30, ITS_ID, &[]), update(&[])].concat(), Code::UNEXPECTED_IN_OPEN_CONFIRM),
        (message(9, &[]), Code::BAD_TYPE),
        (message(2, &[0; 4078]), Code::BAD_LENGTH),
        (b"GET / HTTP/1.1\r\nHost: router\r\n\r\n".to_vec(), Code::NOT_SYNCHRONIZED),
    ] {
        assert_eq!(Rig::connected(|_| {}).hear(&bytes).notified(), Some(code));
    }
    assert_eq!(Rig::connected(|_| {}).wait(60).notified(), Some(Code::HOLD_TIMER_EXPIRED));
}

#[test]
fn silence_for_the_hold_time_ends_the_session_and_its_rules() {
    let mut rig = Rig::trusting();
    assert_eq!(rig.wait(29).said(), keepalive().repeat(2));
    rig.hear(&announce(IPV4_FLOWSPEC, &rule_for("10.0.0.0/8", &[]), DISCARD));
    assert_eq!((rig.wait(29).notified(), rig.rules().len()), (None, 1));
    rig.peer.take_changes();
    assert_eq!((rig.wait(1).notified(), rig.rules().len()), (Some(Code::HOLD_TIMER_EXPIRED), 0));
    assert!(rig.peer.take_changes().rules);
}

#[test]
fn the_neighbours_last_words_are_kept_as_text() {
    let mut rig = Rig::trusting();
    rig.hear(&message(3, &[&[6, 2][..], &sized8(b"back\x1b at 5")].concat()));
    let ending = rig.peer.ending().unwrap().to_string();
    assert!(ending.contains("administrative shutdown (6/2): \"back") && !ending.contains('\x1b'), "{ending}");
    assert_eq!((rig.said(), rig.peer.state()), (Vec::new(), State::Idle));
}

#[test]
fn of_two_connections_that_of_the_higher_identifier_stays() {
    for (its_id, kept, closed) in [
        (ITS_ID, Side::Incoming, Side::Outgoing),
        (Ipv4Addr::new(10, 0, 0, 1), Side::Outgoing, Side::Incoming),
    ] {
        for order in [[kept, closed], [closed, kept]] {
            let Rig { mut peer, now } = Rig::connected(|_| {});
            peer.connected(Side::Incoming, now).unwrap();
            order.into_iter().for_each(|side| peer.receive(side, &open(ASN, 30, its_id, &[]), now));
            peer.receive(kept, &keepalive(), now);
            assert_eq!(last_notification(&peer.transmit(closed)), Some(Code::COLLISION));
            assert!(
                peer.state() == State::Established && peer.is_connected(kept) && !peer.is_connected(closed)
            );
            assert!(peer.connected(closed, now).is_err(), "an established session is not replaced");
        }
    }
}

#[test]
fn rules_beyond_the_limit_are_dropped_and_asked_for_again_when_there_is_room() {
    let mut rig = Rig::established(|it| it.max_rules = 2);
    let rules = ["10.0.1.0/24", "10.0.2.0/24", "10.0.3.0/24"].map(|prefix| rule_for(prefix, &[]));
    rig.hear(&announce(IPV4_FLOWSPEC, &rules.concat(), "")).hear(&announce(
        IPV4_FLOWSPEC,
        &rules[0],
        DISCARD,
    ));
    assert_eq!((rig.rules().len(), rig.dropped()), (2, vec![("over_limit", 1)]));
    assert!(rig.rules()[0].actions.discard && rig.wait(2).said().is_empty());
    assert_eq!(rig.hear(&withdraw(IPV4_FLOWSPEC, &rules[1])).wait(0).said(), message(5, &hex("0001 00 85")));
}

#[test]
fn too_many_routes_or_records_end_the_session() {
    let routes = announce(IPV4_UNICAST, &[prefix("10.0.0.0/8"), prefix("11.0.0.0/8")].concat(), "");
    let records = record(&[Igp::BACKBONE.node(1), Igp::BACKBONE.node(2)].concat(), &[]);
    for bytes in [routes, records] {
        assert_eq!(
            Rig::established(|it| (it.max_routes, it.max_records) = (2, 2)).hear(&bytes).notified(),
            None
        );
        let mut rig = Rig::established(|it| (it.max_routes, it.max_records) = (1, 1));
        assert_eq!(rig.hear(&bytes).notified(), Some(Code::TOO_MANY_PREFIXES));
    }
}

fn discarding(destination: &str) -> Vec<Announcement> {
    let rule =
        flowspec::decode(Family::Ipv4Flowspec, &rule_for(destination, &[])[1..], CodePoints::default());
    let rule = Rule { actions: Actions { discard: true, ..Actions::default() }, ..rule.unwrap() };
    Announcement::of(&rule, Family::VARIANTS, &[], CodePoints::default()).unwrap()
}

#[test]
fn only_changes_are_announced_and_the_new_rule_comes_first() {
    let body = |text: &str| message(2, &hex(text));
    let sent =
        |octet| body(&format!("0000 0025 800e09 0001 85 00 00 030108{octet} {INTERNAL} c01008 {DISCARD}"));
    let mut rig = Rig::trusting();
    rig.peer.announce(discarding("10.0.0.0/8"));
    assert_eq!(rig.said(), sent("0a"));
    rig.peer.announce(discarding("10.0.0.0/8"));
    assert!(rig.said().is_empty());
    rig.peer.announce(discarding("11.0.0.0/8"));
    assert_eq!(rig.said(), [sent("0b"), body("0000 000a 800f07 0001 85 0301080a")].concat());
    assert_eq!(rig.hear(&message(5, &hex("0001 00 85")).repeat(3)).said(), sent("0b"));
}

#[test]
fn two_ttes_in_different_systems_exchange_a_rule() {
    let mut sender = Peer::new(Settings { asn: 70_000, router_id: ITS_ID, ..settings(|_| {}) });
    let mut rig = Rig::connected(|it| it.asn = 70_000);
    sender.announce(discarding("10.0.0.0/8"));
    sender.connected(Side::Incoming, rig.now).unwrap();
    for _ in 0..3 {
        sender.receive(Side::Incoming, &rig.said(), rig.now);
        rig.hear(&sender.transmit(Side::Incoming));
    }
    assert!(rig.rules()[0].actions.discard && rig.peer.has_whole_link_state());
}
