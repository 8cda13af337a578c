//! The timers and the errors of RFC 5440.

use tte_proto::pcep::packet::*;
use tte_proto::pcep::*;

use crate::build::{at, errors, hex, messages};

const OWN: Open = Open { keepalive: 30, dead_timer: 120, session_id: 0, capabilities: NOTHING, fault: None };
const NOTHING: Capabilities = Capabilities {
    stateful: false,
    update: false,
    instantiation: false,
    sr_mpls: None,
    srv6: None,
    auto_bandwidth: None,
};
/// A Keepalive of 10 s, and a DeadTimer of 40 s.
const OPEN: &str = "2001000c 01100008 200a2800";
const KEEPALIVE: &str = "20020004";

/// The bytes come one by one.
fn hear(session: &mut Session, text: &str, second: u64) -> Vec<Message> {
    for byte in hex(text) {
        session.receive(&[byte]);
        while session.next_event(at(second)).is_some() {}
    }
    messages(&session.take_output())
}

fn opened(text: &str) -> (Session, Vec<Message>) {
    let mut session = Session::new(OWN, at(0));
    let answers = hear(&mut session, text, 0).split_off(1);
    (session, answers)
}

fn established() -> Session {
    let (session, answers) = opened(&format!("{OPEN} {KEEPALIVE}"));
    assert_eq!((session.state(), answers), (SessionState::Up, vec![Message::Keepalive]));
    session
}

fn at_deadline(session: &mut Session, second: u64) -> Vec<Message> {
    assert_eq!(session.deadline(), at(second));
    session.poll(at(second));
    messages(&session.take_output())
}

#[test]
fn keepalives_go_by_this_end_and_the_dead_timer_by_the_peer() {
    let mut session = established();
    hear(&mut session, KEEPALIVE, 25);
    assert_eq!(at_deadline(&mut session, 30), [Message::Keepalive]);
    assert_eq!(at_deadline(&mut session, 60), [Message::Keepalive]);
    assert_eq!(at_deadline(&mut session, 65), [Message::Close(CloseReason::DEAD_TIMER)]);
    assert_eq!(session.ending(), Some(Ending::Silent));
}

#[test]
fn an_opening_that_takes_a_minute_is_given_up() {
    for (text, code) in [("", ErrorCode::NO_OPEN), (OPEN, ErrorCode::NO_KEEPALIVE)] {
        let (mut session, _) = opened(text);
        assert_eq!(errors(&at_deadline(&mut session, 60)), [code]);
        assert_eq!(session.state(), SessionState::Down);
    }
}

#[test]
fn a_bad_open_is_refused_with_its_error() {
    let cases = [
        (KEEPALIVE, ErrorCode::INVALID_OPEN),
        ("47455420 2f20", ErrorCode::INVALID_OPEN),
        ("20010014 01100008 200a2800 01100008 200a2800", ErrorCode::INVALID_OPEN),
        ("20010018 01100014 200a2800 00220008 00000001 01000000", ErrorCode::NO_SR_CAPABILITY),
        ("20010018 01100014 200a2800 00220008 00000001 03000000", ErrorCode::NO_SRV6_CAPABILITY),
        ("20010018 01100014 200a2800 00220008 00000001 00000000", ErrorCode::MISMATCHED_SETUP),
    ];
    for (text, code) in cases {
        let (session, answers) = opened(text);
        assert_eq!((errors(&answers), session.ending()), (vec![code], Some(Ending::Failed(code))), "{text}");
    }
}

#[test]
fn other_timers_may_be_proposed_once() {
    let proposal = "20060014 0d100008 00000104 01100008 20051400";
    let (mut session, answers) = opened(proposal);
    assert_eq!(answers, [Message::Open(Open { keepalive: 5, dead_timer: 20, ..OWN })]);
    assert_eq!(errors(&hear(&mut session, proposal, 1)), [ErrorCode::BAD_PROPOSAL]);
}

#[test]
fn a_malformed_message_closes_the_session() {
    assert_eq!(hear(&mut established(), "200b0008 21100000", 1), [Message::Close(CloseReason::MALFORMED)]);
}

#[test]
fn the_fifth_unknown_message_in_a_minute_closes_the_session() {
    let mut session = established();
    for second in [0, 1, 2, 3, 60] {
        assert_eq!(errors(&hear(&mut session, "20630004", second)), [ErrorCode::NOT_SUPPORTED]);
        assert!(session.is_up());
    }
    assert_eq!(hear(&mut session, "20630004", 60)[1], Message::Close(CloseReason::UNKNOWN_MESSAGES));
}

#[test]
fn a_peer_that_does_not_read_loses_its_session_and_its_backlog() {
    let mut session = established();
    (0..=MAX_UNSENT_BYTES / 4).for_each(|_| session.send(&Message::Keepalive, at(0)));
    assert_eq!((session.ending(), session.unsent()), (Some(Ending::Stalled), 0));
}
