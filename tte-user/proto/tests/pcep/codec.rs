//! Bytes laid out by hand from the RFCs' figures. Each vector tests both directions.

use tte_core::auto_bandwidth::{Attribute, Setting};
use tte_core::units::Rate;
use tte_proto::pcep::packet::*;
use tte_proto::pcep::{CloseReason, ErrorCode, Malformed};

use crate::build::{everything, hex, messages, order, with_objects};

fn both_ways(message: &Message, text: &str) {
    assert_eq!(message.encode().unwrap(), hex(text));
    assert_eq!(messages(&hex(text)), std::slice::from_ref(message));
}

/// A PCUpd with further objects, already in bytes.
fn update_with(objects: &[u8]) -> Record {
    let bytes = with_objects(&Message::Update(vec![Record { ero: None, ..order(1, &[]) }]), objects);
    let Message::Update(mut records) = messages(&bytes).remove(0) else { panic!("no update") };
    records.remove(0)
}

pub fn with_sub_tlvs(text: &str) -> Record {
    let value = hex(text);
    let header = [9, 0x10, 0, 24 + value.len() as u8];
    update_with(&[&header[..], &[0; 16], &[0, 37, 0, value.len() as u8], &value].concat())
}

#[test]
fn an_open_lists_every_capability() {
    let depth = |most| Some(Depth { most: Some(most), resolves: false });
    let capabilities = Capabilities { sr_mpls: depth(8), srv6: depth(6), ..everything() };
    both_ways(
        &Message::Open(Open { keepalive: 30, dead_timer: 120, session_id: 1, capabilities, fault: None }),
        "2001003c 01100038 201e7801  00100004 00000005
         0022001a 00000002 01030000  001a0004 00000008  001b0006 00000000 2c060000  00240004 00000001",
    );
}

#[test]
fn the_short_messages_have_their_layout() {
    both_ways(&Message::Keepalive, "20020004");
    both_ways(&Message::Close(CloseReason::DEAD_TIMER), "2007000c 0f100008 00000002");
    both_ways(&Message::error(ErrorCode::NO_ERO, &Record::default()), "2006000c 0d100008 00000609");
    let note = Notification { code: Notification::OVERWHELMED, seconds: Some(60) };
    both_ways(&Message::Notification(vec![note]), "20050014 0c100010 00000501 00020004 0000003c");
}

#[test]
fn an_update_has_labels_their_meanings_and_a_bandwidth() {
    let mut update = Record { bandwidth: Some(Rate::from_mbps(20)), ..order(100, &[15_000, 16_004]) };
    let segments = &mut update.ero.as_mut().unwrap().segments;
    segments[0].nai = Some(Nai::Adjacency { local: [10, 3, 0, 1].into(), remote: [10, 3, 0, 2].into() });
    both_ways(
        &Message::Update(vec![update]),
        "200b0044  21100014 00000000 00000007 001c0004 00000001  20100008 00064009
         0710001c 24103001 03a98000 0a030001 0a030002 24080009 03e84000  05100008 4a189680",
    );
}

#[test]
fn a_request_has_its_ends_and_exclusions_and_the_reply_an_srv6_path() {
    let request = Some(Reference::new(5, SetupType::SRV6));
    let endpoints = Some(Endpoints { source: [10, 0, 0, 1].into(), destination: [10, 0, 0, 4].into() });
    let exclusions = vec![Exclusion { prefix: "10.2.0.1/32".parse().unwrap(), node: false, desired: false }];
    both_ways(
        &Message::Request(vec![Record { request, endpoints, exclusions, ..Record::default() }]),
        "20030034  02120014 00000000 00000005 001c0004 00000003  0412000c 0a000001 0a000004
         11100010 00000000 01080a02 00012000",
    );
    let segments = vec![Segment::new(Some(SegmentId::Srv6("fc00:4::1".parse().unwrap())), None)];
    let ero = Some(Route { setup: SetupType::SRV6, segments });
    both_ways(
        &Message::Reply(vec![Record { request, ero, ..Record::default() }]),
        "20040034  02120014 00000000 00000005 001c0004 00000003
         0710001c 28180002 0000ffff fc000004 00000000 00000000 00000001",
    );
}

#[test]
fn all_thirteen_sub_tlvs_have_their_layout() {
    let text = "00010004 0000000a  00020004 00000014  00030004 0000001e  00040004 49989680
                00050008 00000005 49989680  00060004 49989680  00070008 00000064 49989680
                00080004 49989680  00090004 49989680  000a0008 0000001f 49989680
                000b0008 c8000003 49989680  000c0008 00000001 49989680  000d0008 02000002 49989680";
    let record = with_sub_tlvs(text);
    let ten = |percent, count| Setting { percent, count, ..Setting::rate(Rate::from_mbps(10)) };
    let rest = [(0, 0), (5, 0), (0, 0), (100, 0), (0, 0), (0, 0), (0, 31), (100, 3), (0, 1), (1, 2)];
    let settings = [10, 20, 30].map(Setting::seconds).into_iter().chain(rest.map(|(a, b)| ten(a, b)));
    assert_eq!(record.auto_bandwidth(), Some(&Attribute::ALL.iter().copied().zip(settings).collect()));
    assert!(Message::Update(vec![record]).encode().unwrap().ends_with(&hex(text)));
}

#[test]
fn zeros_are_recognised_before_the_fields_and_invalid_sub_tlvs_are_ignored() {
    let zeros = with_sub_tlvs("000b0008 00000000 00000000  000b0008 c8000003 49989680");
    assert_eq!(
        zeros.auto_bandwidth(),
        Some(&[(Attribute::OverflowThresholdPercentage, Setting::ZEROS)].into())
    );
    // A week and a second, 0% and 101%, no count, not a number, a wrong length, and an unknown type.
    let invalid = "00010004 00093a81  00050008 00000000 49989680  00070008 00000065 00000000
                   000a0008 00000000 49989680  00090004 7fc00000  00020008 00000001 00000001  00630004 00000001";
    assert_eq!(with_sub_tlvs(invalid).auto_bandwidth(), Some(&[].into()));
}

#[test]
fn a_faulty_object_gets_the_error_that_its_rfc_names() {
    let cases = [
        ("0710000c 2408000c 00000000", (10, 6)),
        ("0710000c 24080001 03e84000", (10, 11)),
        ("0710000c 2408000a 03e84000", (10, 11)),
        ("0710000c 24087001 03e84000", (10, 13)),
        ("07100014 24080009 03e84000 01080a00 00012000", (10, 5)),
        ("07100014 24080009 03e84000 24080008 00000004", (10, 20)),
        ("0710000c 28080003 00000000", (10, 42)),
        ("07100008 24000000", (10, 11)),
        ("07100008 2004fde8", (4, 4)),
        ("0810000c 2408000c 00000000", (10, 7)),
        ("05100008 93312d00", (10, 11)),
        ("c8120004", (3, 1)),
        ("05f20008 00000000", (3, 2)),
        ("0a120004", (4, 1)),
    ];
    for (object, (kind, value)) in cases {
        assert_eq!(update_with(&hex(object)).fault, Some(ErrorCode(kind, value)), "{object}");
    }
    assert_eq!(update_with(&hex("c8100004")).fault, None);
}

#[test]
fn broken_framing_is_malformed_and_half_a_message_is_awaited() {
    let cases = [
        ("40020004", Malformed::Version),
        ("20020003", Malformed::Length),
        ("200b0008 21100000", Malformed::Length),
        ("200b000c 21100006 00000000", Malformed::Length),
        ("200b0008 21100008", Malformed::Truncated),
        ("20010004", Malformed::Empty),
    ];
    for (text, cause) in cases {
        assert_eq!(Message::decode(&hex(text)), Err(cause), "{text}");
    }
    assert_eq!(Message::decode(&hex("200b0008 2110")), Ok(None));
}
