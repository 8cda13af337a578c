//! RFC 7606: what each fault of an UPDATE costs.

use tte_proto::bgp::packet::Code;

use crate::bytes::*;
use crate::rig::*;

fn rule() -> Vec<u8> {
    rule_for("10.0.0.0/8", &[])
}

/// A neighbour announces the rule, and then again with these `attributes` after it.
fn replace(attributes: &str) -> Rig {
    let mut rig = Rig::trusting();
    rig.hear(&announce(IPV4_FLOWSPEC, &rule(), DISCARD));
    rig.hear(&update(&[reach(IPV4_FLOWSPEC, &rule()), hex(attributes)]));
    rig
}

#[test]
fn a_malformed_attribute_withdraws_the_route_and_the_session_goes_on() {
    let others = [
        "400200",
        "40010100",
        "40010103 400200",
        "4001020000 400200",
        "c0010100 400200",
        "40010100 400202 0200",
        "40010100 400206 0501 0000fdea",
        "40010100 400206 0202 0000fdea",
        "40010100 400206 0201 00000000",
        "40010100 400200 400503 000064",
    ];
    let added = [
        "400303 010101",
        "800402 0000",
        "c00800",
        "800905 0101010101",
        "800a03 010101",
        "c01007 80060000000000",
        "801008 8006000000000000",
        "c01008 8006 0000 7fc00000",
        "c01908 0000000000000000",
        "c02004 00000000",
        "c01010 8006000000000000",
        "c010",
    ];
    for attributes in others.map(String::from).into_iter().chain(added.map(|it| format!("{INTERNAL} {it}"))) {
        let mut rig = replace(&attributes);
        assert_eq!(
            (rig.notified(), rig.rules(), rig.dropped()),
            (None, vec![], vec![("bad_attribute", 1)]),
            "{attributes}"
        );
        assert!(rig.peer.counters().faults[0].contains("route 01080a is treated as withdrawn"));
    }
}

#[test]
fn harmless_faults_cost_only_their_attribute() {
    for attribute in ["400601 00", "c00701 00", "c01101 00", "c0fe02 0000", "40010107"] {
        let rig = replace(&format!("{INTERNAL} {attribute}"));
        assert_eq!((rig.rules().len(), rig.dropped()), (1, vec![]), "{attribute}");
    }
    let internal_only = hex("40010100 400206 0201 0000fdea 400501 00 800901 00 800a01 00");
    let mut rig = Rig::established(|it| it.asn = 65002);
    assert_eq!(rig.hear(&update(&[internal_only, reach(IPV4_FLOWSPEC, &rule())])).rules().len(), 1);
}

#[test]
fn a_route_that_has_looped_is_ignored() {
    for attributes in ["40010100 40020a 0202 0000fdea 0000fde9", "40010100 400200 800904 0a000005"] {
        let rig = replace(attributes);
        assert_eq!((rig.rules(), rig.dropped()), (vec![], vec![]));
    }
}

#[test]
fn the_session_ends_only_where_routes_cannot_be_found() {
    let (sound, with) = (reach(IPV4_FLOWSPEC, &rule()), |attribute| update(&[hex(INTERNAL), attribute]));
    for (bytes, code) in [
        (message(2, &hex("0000 0005 400101")), Code::MALFORMED_ATTRIBUTE_LIST),
        (message(2, &hex("0009 0000")), Code::MALFORMED_ATTRIBUTE_LIST),
        (with(sound.repeat(2)), Code::MALFORMED_ATTRIBUTE_LIST),
        (update(&[hex("4001ff00"), sound.clone()]), Code::MALFORMED_ATTRIBUTE_LIST),
        (message(2, &hex("0006 210a00000000 0000")), Code::INVALID_NETWORK),
        (with(reach(IPV4_FLOWSPEC, &hex("09 01080a"))), Code::OPTIONAL_ATTRIBUTE),
        (with(reach(LINK_STATE, &hex("0001 0009 02"))), Code::OPTIONAL_ATTRIBUTE),
        (with(attribute(0x80, 14, &hex("0001 01 03 010101 00 080a"))), Code::OPTIONAL_ATTRIBUTE),
        (with(attribute(0xc0, 14, &hex("0001 85 00 00 0301080a"))), Code::OPTIONAL_ATTRIBUTE),
        (update(&[attribute(0x80, 15, &[0, 1])]), Code::OPTIONAL_ATTRIBUTE),
        (with(hex("40fe00")), Code::UNRECOGNIZED_ATTRIBUTE),
    ] {
        assert_eq!(Rig::trusting().hear(&bytes).notified(), Some(code), "{bytes:x?}");
    }
}

#[test]
fn a_bad_rule_spoils_none_beside_it() {
    let rules = [rule_for("10.0.0.0/8", &slot(9, 5)), hex("02 6300"), rule_for("11.0.0.0/8", &[])];
    let mut rig = Rig::trusting();
    rig.hear(&announce(IPV4_FLOWSPEC, &rules.concat(), DISCARD)).hear(&announce((25, 70), &[1, 0], ""));
    assert_eq!(rig.dropped(), [("bad_nlri", 1), ("bad_schedule", 1), ("other_family", 1)]);
    assert_eq!((rig.notified(), rig.rules().len()), (None, 1));
}

#[test]
fn lengths_that_disagree_within_an_nlri_of_version_2_spoil_only_that() {
    let rule = |length: u8| hex(&format!("00000001 00000000 0001 00{length:02x} 01080a"));
    let nlri = [
        sized16(&rule(9)),
        sized16(&[]),
        sized16(&[rule(3), hex("00000002 00000000 0001 0003 01080b")].concat()),
    ];
    let mut rig = Rig::trusting();
    rig.hear(&announce(IPV4_FLOWSPEC_V2, &nlri.concat(), DISCARD));
    assert_eq!(rig.dropped(), [("bad_nlri", 2)]);
    assert!(rig.rules().iter().map(|rule| rule.order).eq([Some(1), Some(2)]));
}
