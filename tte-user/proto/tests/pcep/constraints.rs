//! What a PCC asks of a path, and tte keeps to or declines.

use std::time::Duration;

use tte_core::topology::Topology;
use tte_core::units::Time;
use tte_proto::pcep::ErrorCode;
use tte_proto::pcep::network::Network;
use tte_proto::pcep::packet::*;
use tte_proto::pcep::pce::Pce;

use crate::build::*;
use crate::pce::{A, ends, pce, report, synchronised};
use crate::topology::{CABLES, topology};

/// Objects with the P flag.
const EXCLUDE_ANY: &str = "09120014 00000001 00000000 00000000 07070000";
const IRO: &str = "0a12000c 0108 0aff0002 2000";
const DELAY_BOUND: &str = "0612000c 0000010c 447a0000";
const LEAST_LOAD: &str = "15120008 00020000";
const DISJOINT: &str = "28100010 00000000 00020001 0aff0001";

fn request(id: u32) -> Message {
    let request = Some(Reference::new(id, SetupType::SR_MPLS));
    Message::Request(vec![Record { request, endpoints: Some(ends(A)), ..Record::default() }])
}

fn tell(pce: &mut Pce, bytes: &[u8], now: Time) -> Vec<Message> {
    pce.receive(A, bytes, now);
    pce.poll(now);
    messages(&pce.take_output(A))
}

#[test]
fn a_delegated_lsp_with_a_constraint_that_tte_cannot_keep_is_handed_back() {
    for (object, cause) in [
        (EXCLUDE_ANY, "affinities"),
        (IRO, "IRO"),
        (DELAY_BOUND, "bound"),
        (LEAST_LOAD, "objective"),
        (DISJOINT, "disjoint"),
    ] {
        let mut pce = synchronised(pce(""), A);
        let bytes = with_objects(&Message::Report(vec![report(1, 1, true, &[102, 204])]), &hex(object));
        let [Message::Update(updates)] = &tell(&mut pce, &bytes, Time::ZERO)[..] else { panic!("{cause}") };
        assert!(!updates[0].lsp.as_ref().unwrap().delegated);
        assert!(updates[0].ero.as_ref().unwrap().has_ids_of(&labels(&[102, 204])));
        assert!(pce.lsps().next().unwrap().1.problem.as_ref().unwrap().contains(cause));
    }
}

#[test]
fn such_a_constraint_refuses_a_request_only_with_the_p_flag() {
    for object in [EXCLUDE_ANY, DELAY_BOUND, LEAST_LOAD, "0612000c 0000020c 00000000"] {
        let mut bytes = hex(object);
        let answers = tell(&mut synchronised(pce(""), A), &with_objects(&request(1), &bytes), Time::ZERO);
        assert_eq!(errors(&answers), [ErrorCode::UNSUPPORTED_PARAMETER], "{object}");
        bytes[1] = 0x10;
        let answers = tell(&mut synchronised(pce(""), A), &with_objects(&request(1), &bytes), Time::ZERO);
        assert!(matches!(&answers[..], [Message::Reply(it)] if !it[0].no_path), "{object}");
    }
}

#[test]
fn a_reply_tells_the_metrics_and_the_objective_that_were_asked_for() {
    let Message::Request(mut records) = request(1) else { unreachable!() };
    records[0].request.as_mut().unwrap().flags = Reference::SUPPLY_OBJECTIVE;
    records[0].metrics =
        [MetricType::Igp, MetricType::Te, MetricType::Hops, MetricType::SidDepth].map(|it| (it, 0.0)).into();
    let answers =
        tell(&mut synchronised(pce(""), A), &Message::Request(records).encode().unwrap(), Time::ZERO);
    let [Message::Reply(replies)] = &answers[..] else { panic!("{answers:?}") };
    let network = topology(&CABLES, true);
    let (_, direct) =
        network.edges().find(|(_, edge)| (edge.from.index(), edge.to.index()) == (0, 3)).unwrap();
    let values: Vec<_> = replies[0].metrics.iter().map(|&(_, value)| value as u32).collect();
    assert_eq!((values, replies[0].objective), (vec![direct.metric, direct.metric, 1, 1], true));
}

#[test]
fn replies_do_not_share_a_segment_with_an_error_and_the_refusal_is_told() {
    let mut pce = synchronised(pce(""), A);
    let bytes = [
        request(1).encode().unwrap(),
        with_objects(&request(2), &hex(EXCLUDE_ANY)),
        request(3).encode().unwrap(),
    ];
    assert!(matches!(
        tell(&mut pce, &bytes.concat(), Time::ZERO)[..],
        [Message::Keepalive, Message::Error(_)]
    ));
    assert_eq!(
        pce.take_refusal(A).unwrap(),
        "its request for a path to 10.255.0.4 is refused: tte knows no affinities"
    );
    let later = pce.deadline();
    assert_eq!(later, Time::ZERO + Duration::from_millis(500));
    assert!(matches!(tell(&mut pce, &[], later)[..], [Message::Reply(_), Message::Reply(_)]));
}

#[test]
fn an_lsp_leaves_a_link_that_is_costed_out() {
    let (whole, mut network) = (topology(&CABLES, true), Topology::default());
    whole.routers().for_each(|(_, router)| _ = network.add_router(router.clone()));
    whole.ports().for_each(|(_, &port)| _ = network.add_port(port));
    for (_, edge) in whole.edges() {
        let costed_out = (edge.from.index(), edge.to.index()) == (0, 3);
        network.add_edge(tte_core::topology::Edge { costed_out, ..edge.clone() });
    }
    let mut pce = synchronised(pce(""), A);
    pce.learn(Some(Network::new(&network, None)), Vec::new());
    let answers =
        tell(&mut pce, &Message::Report(vec![report(1, 1, true, &[104])]).encode().unwrap(), Time::ZERO);
    assert!(
        matches!(&answers[..], [Message::Update(it)] if it[0].ero.as_ref().unwrap().has_ids_of(&labels(&[102, 204])))
    );
}

#[test]
fn a_bound_that_pathd_reports_as_optional_keeps_the_delegation() {
    const LSP_CLASS: u8 = 32;
    let mut bound = hex(DELAY_BOUND);
    bound[1] = 0x10;
    let mut bytes = with_objects(&Message::Report(vec![report(1, 1, true, &[102, 204])]), &bound);
    let mut at = 4;
    while bytes[at] != LSP_CLASS {
        at += usize::from(bytes[at + 3]);
    }
    bytes[at + 1] |= 0x02;
    let mut pce = synchronised(pce(""), A);
    tell(&mut pce, &bytes, Time::ZERO);
    assert_eq!(pce.lsps().next().unwrap().1.problem, None);
}
