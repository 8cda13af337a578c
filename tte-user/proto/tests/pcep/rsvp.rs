//! The RSVP alarm in virtual time.

use std::net::Ipv4Addr;

use tte_proto::rsvp::packet::{Malformed, Message, class};
use tte_proto::rsvp::{Alarm, Cause, Direction, Dropped, MAX_STATES};

use crate::build::{at, hex};

pub const CAUSE: Cause = Cause { address: Ipv4Addr::new(10, 2, 0, 1), since: 0x6000_0000 };

/// An IPv4 packet to 10.1.0.2, of a tunnel whose refresh period is 30 s.
fn packet(kind: u8, tunnel: u16, objects: &str) -> Vec<u8> {
    let body = hex(&format!("00100107 0aff0004 0000{tunnel:04x} 0aff0001  00080501 00007530  {objects}"));
    let unchecked = [&[0x10, kind, 0, 0, 255, 0, 0, 8 + body.len() as u8][..], &body].concat();
    let datagram = Message::decode(&unchecked).unwrap()[0].encode().unwrap();
    [hex(&format!("4500{:04x} 00000000 ff2e0000 0a020002 0a010002", 20 + datagram.len())), datagram].concat()
}

pub fn path(tunnel: u16, more: &str) -> Vec<u8> {
    packet(1, tunnel, &format!("000c0301 0a010002 00000000  {more}  000c0b07 0aff0001 00000001"))
}

pub fn resv(tunnel: u16, more: &str) -> Vec<u8> {
    let flow = "00080801 00000012  000c0a07 0aff0001 00000001  00081001 00000064";
    packet(2, tunnel, &format!("000c0301 0a020002 00000000  {more}  {flow}"))
}

fn hearing(path: &[u8], resv: &[u8]) -> Alarm {
    let mut alarm = Alarm::default();
    alarm.receive(path, Direction::Downstream, at(0)).unwrap();
    alarm.receive(resv, Direction::Upstream, at(0)).unwrap();
    alarm
}

fn said(alarm: &mut Alarm, cause: Option<Cause>, second: u64) -> Vec<Vec<u8>> {
    alarm.poll(cause, at(second)).into_iter().map(|(_, message)| message.encode().unwrap()).collect()
}

#[test]
fn the_resv_is_repeated_with_the_alarm_after_each_refresh_and_once_without() {
    let spec = "0034c603 0a020001 001f00ca  00010008 0a020001  02010008 00000104  02020008 60000000
                02040010 636f6e67 65737469 6f6e0000";
    let (plain, alarmed) = (resv(1, "")[20..].to_vec(), [resv(1, spec)[20..].to_vec()]);
    let mut alarm = hearing(&path(1, ""), &resv(1, "000c1701 01000001 00000009  00080f01 0aff0004"));
    assert!(said(&mut alarm, None, 1).is_empty());
    assert_eq!(said(&mut alarm, Some(CAUSE), 2), alarmed);
    assert!(said(&mut alarm, Some(CAUSE), 3).is_empty());
    alarm.receive(&resv(1, ""), Direction::Upstream, at(30)).unwrap();
    assert_eq!(said(&mut alarm, Some(CAUSE), 30), alarmed);
    assert_eq!(said(&mut alarm, None, 31), [plain]);
    assert!(said(&mut alarm, None, 32).is_empty());
}

#[test]
fn a_reservation_that_is_torn_down_expired_or_inhibited_gets_no_alarm() {
    let retyped = |mut packet: Vec<u8>, kind| {
        packet[21..24].copy_from_slice(&[kind, 0, 0]);
        packet
    };
    for (tear, direction) in
        [(retyped(path(1, ""), 5), Direction::Downstream), (retyped(resv(1, ""), 6), Direction::Upstream)]
    {
        let mut alarm = hearing(&path(1, ""), &resv(1, ""));
        alarm.receive(&tear, direction, at(1)).unwrap();
        assert!(said(&mut alarm, Some(CAUSE), 1).is_empty());
    }
    let count = |path: &[u8], resv: &[u8], second| said(&mut hearing(path, resv), Some(CAUSE), second).len();
    assert_eq!([157, 158].map(|second| count(&path(1, ""), &resv(1, ""), second)), [1, 0]);
    assert_eq!(count(&path(1, "0008c401 00000010"), &resv(1, ""), 0), 0);
    assert_eq!(count(&path(1, ""), &resv(2, ""), 0), 0);
}

#[test]
fn a_bundle_is_unpacked_and_a_signed_or_damaged_message_is_dropped() {
    let inner = &resv(1, "")[20..];
    let mut bundle =
        [&resv(1, "")[..20], &[0x11, 12, 0, 0, 255, 0, 0, 8 + inner.len() as u8], inner].concat();
    bundle[3] += 8;
    let mut alarm = hearing(&path(1, ""), &bundle);
    assert!(alarm.poll(Some(CAUSE), at(0))[0].1.find(class::ALARM_SPEC).is_some());
    let mut damaged = resv(1, "");
    damaged[40] ^= 1;
    assert_eq!(alarm.receive(&damaged, Direction::Upstream, at(1)), Err(Malformed::Checksum.into()));
    assert_eq!(
        alarm.receive(&resv(1, "00080401 00000000"), Direction::Upstream, at(1)),
        Err(Dropped::Signed)
    );
    assert_eq!(alarm.reservations(), 0);
}

#[test]
fn senders_are_limited_and_many_alarms_are_paced() {
    let mut alarm = Alarm::default();
    for tunnel in 0..MAX_STATES as u16 {
        alarm.receive(&path(tunnel, ""), Direction::Downstream, at(0)).unwrap();
        alarm.receive(&resv(tunnel, ""), Direction::Upstream, at(0)).unwrap();
    }
    assert_eq!(alarm.receive(&path(u16::MAX, ""), Direction::Downstream, at(0)), Err(Dropped::Full));
    assert_eq!(alarm.receive(&path(0, ""), Direction::Downstream, at(0)), Ok(()));
    let bursts: Vec<_> = (0..65).map(|_| alarm.poll(Some(CAUSE), at(1)).len()).collect();
    assert_eq!((bursts[0], bursts.iter().sum()), (64, MAX_STATES));
}
