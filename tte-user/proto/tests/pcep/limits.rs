//! What a peer sends past the limits of a message.

use tte_core::units::Time;
use tte_proto::pcep::ErrorCode;
use tte_proto::pcep::packet::*;
use tte_proto::rsvp::{Alarm, Direction, Dropped};

use crate::build::*;

#[test]
fn a_name_has_at_most_255_bytes() {
    for (bytes, expected) in [(255, vec![]), (256, vec![ErrorCode::UNACCEPTABLE])] {
        let create = Message::Initiate(vec![creation(&"n".repeat(bytes), &[100])]);
        assert_eq!(errors(&Router::delegating("").send(&create)), expected);
    }
}

#[test]
fn updates_beyond_the_64_that_wait_are_answered_at_once() {
    let mut router = Router::delegating("");
    router.head.silent = Some(200);
    assert_eq!(router.send(&Message::Update(vec![order(1, &[200]); 64])), []);
    let answers = reports(&router.update(order(1, &[200])));
    assert_eq!(answers[0].lsp.as_ref().unwrap().error, Some(LspError::BUSY));
}

#[test]
fn at_most_64_prefixes_are_excluded() {
    let exclusion = Exclusion { prefix: "10.1.4.1/32".parse().unwrap(), node: false, desired: true };
    for (count, expected) in [(64, vec![]), (65, vec![ErrorCode::UNSUPPORTED_PARAMETER])] {
        let update = Record { exclusions: vec![exclusion; count], ..order(1, &[100]) };
        assert_eq!(errors(&Router::delegating("").update(update)), expected);
    }
}

#[test]
fn an_rsvp_message_has_at_most_4096_bytes() {
    let is_unusable = |bytes: usize| {
        let mut packet = hex(&format!("4500{:04x} 00000000 ff2e0000 0a020002 0a010002", 20 + bytes));
        packet.resize(20 + bytes, 0);
        matches!(Alarm::default().receive(&packet, Direction::Upstream, Time::ZERO), Err(Dropped::Unusable))
    };
    assert_eq!([4096, 4100].map(is_unusable), [false, true]);
}
