//! PCEP in both roles, and the RSVP messages that the alarm overhears.

use std::net::Ipv4Addr;

use tte_core::config::PceConfig;
use tte_core::units::{Rate, Time};
use tte_proto::pcep::network::Network;
use tte_proto::pcep::packet::*;
use tte_proto::pcep::pce::Pce;
use tte_proto::pcep::{CloseReason, ErrorCode};
use tte_proto::rsvp::{Alarm, Cause, Direction};

use crate::builders::pcep::build::{Router, at, creation, everything, greeting, hex, messages, order};
use crate::builders::pcep::topology::{CABLES, topology};
use crate::{Target, parts};

pub const PCEP: Target = Target { name: "pcep", run: pcep, seeds: sessions };
pub const RSVP: Target = Target { name: "rsvp", run: rsvp, seeds: reservations };

const PEER: [u8; 4] = [10, 255, 0, 1];
/// A poll computes only a few paths.
const MAX_POLLS: usize = 1000;

/// Both roles hear each part, which is given its length. `messages` fails if they answer with a malformed one.
fn pcep(input: &[u8]) -> bool {
    let config = PceConfig::parse(b"[pce]\nmax-lsps = 3\n[[pce.peer]]\naddress = '10.255.0.1'", "f").unwrap();
    let (mut pce, peer) = (Pce::new(config), PEER.into());
    pce.learn(Some(Network::new(&topology(&CABLES, true), None)), Vec::new());
    pce.connect(peer, Time::ZERO).unwrap();
    let mut router = Router::new("auto-bandwidth = { sample-interval = '1s' }", "max-initiated = 2");
    router.pcc.connect(Time::ZERO);
    for part in parts::split(input) {
        let _ = Message::decode(part);
        let bytes = with_length(part);
        router.pcc.receive(&bytes);
        pce.receive(peer, &bytes, router.now);
        let settles = (0..MAX_POLLS).any(|_| {
            pce.poll(router.now);
            pce.deadline() > router.now
        });
        assert!(settles, "the PCE would spin");
        messages(&pce.take_output(peer));
        router.wait(1);
        router.carry(5, 2);
    }
    router.path().is_some() || pce.lsps().next().is_some()
}

/// Both protocols have it in the second pair of octets: PCEP in its header, and RSVP in that of IP.
fn with_length(part: &[u8]) -> Vec<u8> {
    let mut bytes = part.to_vec();
    if let Some(length) = bytes.get_mut(2..4) {
        length.copy_from_slice(&(part.len() as u16).to_be_bytes());
    }
    bytes
}

fn sessions() -> Vec<Vec<u8>> {
    let ends = Endpoints { source: PEER.into(), destination: [10, 255, 0, 4].into() };
    let rich = |record| Record {
        exclusions: vec![Exclusion { prefix: "10.1.4.1/32".parse().unwrap(), node: false, desired: true }],
        bandwidth: Some(Rate::from_mbps(9)),
        ..record
    };
    let lsp = LspObject {
        plsp_id: 1,
        delegated: true,
        name: Some("one".into()),
        identifiers: Some(Identifiers { ends, lsp_id: 1, tunnel_id: 1 }),
        ..LspObject::default()
    };
    let segments = vec![Segment::new(Some(SegmentId::Srv6([0xfc; 16].into())), None)];
    let srv6 = Record {
        srp: Some(Reference::new(8, SetupType::SRV6)),
        ero: Some(Route { setup: SetupType::SRV6, segments }),
        ..order(1, &[])
    };
    let request = Record { request: Some(Reference::new(1, SetupType::SR_MPLS)), ..Record::default() };
    let report =
        Message::Report(vec![rich(Record { lsp: Some(lsp), ..order(1, &[102, 16_004]) }), order(0, &[])]);
    // What a router says of itself has every attribute of auto-bandwidth.
    let own = Router::new("auto-bandwidth = { sample-interval = '1s' }", "").connect(everything());
    let update =
        |record: &Record| Message::Update(vec![Record { lspa: record.lspa.clone(), ..order(1, &[100]) }]);
    let scripts = [
        vec![
            Message::Update(vec![rich(order(1, &[100, 200])), srv6]),
            Message::Close(CloseReason::UNEXPLAINED),
        ],
        vec![Message::Initiate(vec![rich(creation("x", &[100]))]), report.clone()],
        vec![
            report.clone(),
            Message::Request(vec![rich(Record { endpoints: Some(ends), ..request.clone() })]),
        ],
        vec![report, Message::error(ErrorCode::UNACCEPTABLE, &order(1, &[])), Message::Reply(vec![request])],
        crate::builders::pcep::build::reports(&own).iter().map(update).chain(own.clone()).collect(),
    ];
    let encoded = |script: Vec<Message>| {
        parts::join(messages(&greeting(everything())).iter().chain(&script).map(|it| it.encode().unwrap()))
    };
    scripts.map(encoded).into()
}

/// Each part is an IPv4 packet, which is heard in both directions.
fn rsvp(input: &[u8]) -> bool {
    let (mut alarm, cause) = (Alarm::default(), Cause { address: Ipv4Addr::new(10, 2, 0, 1), since: 1 });
    for part in parts::split(input) {
        for direction in [Direction::Downstream, Direction::Upstream] {
            let _ = alarm.receive(&with_length(part), direction, at(0));
        }
    }
    let copies =
        [(Some(cause), 0), (None, 1), (Some(cause), 1000)].map(|(it, second)| alarm.poll(it, at(second)));
    for (_, copy) in copies.iter().flatten() {
        tte_proto::rsvp::packet::Message::decode(&copy.encode().unwrap()).expect("tte reads what it sends");
    }
    !copies[0].is_empty()
}

/// A checksum of zero is none.
fn reservations() -> Vec<Vec<u8>> {
    let message =
        |kind: u8, body: &[u8]| [&[0x10, kind, 0, 0, 255, 0, 0, 8 + body.len() as u8][..], body].concat();
    let about = |kind, objects: &str| {
        message(kind, &hex(&format!("00100107 0aff0004 00000001 0aff0001  00080501 00007530  {objects}")))
    };
    let (sender, flow) =
        ("000c0301 0a010002 00000000  000c0b07 0aff0001 00000001", "000c0a07 0aff0001 00000001");
    let (path, tear) = (about(1, sender), about(5, sender));
    let resv = about(2, &format!("000c0301 0a020002 00000000  00080801 00000012  {flow}  00081001 00000064"));
    let packet =
        |datagram: &Vec<u8>| [&hex("45000000 00000000 ff2e0000 0a020002 0a010002"), &datagram[..]].concat();
    let bundle = message(12, &resv);
    [[&path, &resv, &resv], [&path, &bundle, &path], [&path, &resv, &tear]]
        .map(|datagrams| parts::join(datagrams.map(packet)))
        .into()
}
