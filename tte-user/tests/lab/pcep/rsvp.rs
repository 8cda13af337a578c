//! The RSVP alarm, between two routers that the test plays.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};
use tte_lab::Family::V4;
use tte_lab::{Link, Namespace, Signal, Tap, wait_for};
use tte_proto::rsvp::packet::{Message, Object, PROTOCOL, class, in_ipv4, kind};

use super::tshark::without_fault;
use crate::harness::{CALM, CAPACITY, HOT, Lab};

/// A tunnel to 10.9.0.1 with a reservation of 1 Mbit/s, as RFC 3209 lays it out.
fn message(kind: u8, hop: IpAddr) -> Message {
    const BUCKET: [u32; 6] = [0x7f00_0005, 0x47f4_2400, 0x447a_0000, 0x47f4_2400, 0, 1500];
    let object = |class, kind, words: &[u32]| Object {
        class,
        kind,
        body: words.iter().flat_map(|it| it.to_be_bytes()).collect(),
    };
    let IpAddr::V4(hop) = hop else { unreachable!() };
    let (sender, spec) = ([0x0aff_0001, 1], |service: u32| [&[7, service << 24 | 6][..], &BUCKET].concat());
    let mut objects = vec![
        object(class::SESSION, 7, &[0x0a09_0001, 1, 0x0aff_0001]),
        object(class::HOP, 1, &[hop.into(), 0]),
        object(class::TIME_VALUES, 1, &[30_000]),
    ];
    objects.extend(match kind {
        kind::PATH => vec![
            object(19, 1, &[0x0800]),
            object(class::SENDER_TEMPLATE, 7, &sender),
            object(12, 2, &spec(1)),
        ],
        _ => vec![
            object(class::STYLE, 1, &[0x12]),
            object(9, 2, &spec(5)),
            object(class::FILTER_SPEC, 7, &sender),
            object(16, 1, &[100]),
        ],
    });
    Message { flags: 0, kind, ttl: 64, objects }
}

fn send(from: &Namespace, to: IpAddr, message: &Message) -> Result<()> {
    let socket = from.enter(|| Socket::new(Domain::IPV4, Type::RAW, Some(i32::from(PROTOCOL).into())))?;
    socket.send_to(&message.encode()?, &SocketAddr::new(to, 0).into())?;
    Ok(())
}

#[test]
fn the_resv_goes_upstream_with_an_alarm_while_flows_are_active_and_without_once_they_clear() -> Result<()> {
    let lab = Lab::new(V4)?;
    let (config, tap) =
        (lab.config().in_last_backup("[rsvp]\nalarm = true"), Tap::open(&lab.sender, Link::INGRESS.name)?);
    lab.route(&["10.9.0.1/32".parse()?], Link::PRIMARY)?;
    let mut scene = lab.start(&config, CALM)?;
    let (upstream, resv) = (Link::INGRESS.neighbour(V4), message(kind::RESV, Link::PRIMARY.neighbour(V4)));
    wait_for("tte to learn the session", || {
        send(&scene.lab.sender, [10, 9, 0, 1].into(), &message(kind::PATH, upstream))?;
        send(&scene.lab.receiver, upstream, &resv)?;
        scene.tte.log().contains("pri: the RSVP alarm is clear").then_some(()).context("it has not")
    })?;

    let mut frames = Vec::new();
    let mut until_copy = |alarms: usize| {
        let is_from_tte = |frame: &Vec<u8>| in_ipv4(&frame[14..]).is_some() && frame[26..30] == [10, 1, 0, 1];
        let frame =
            wait_for("a Resv from tte", || tap.arrivals()?.into_iter().rfind(is_from_tte).context("none"))?;
        let mut copy = Message::decode(in_ipv4(&frame[14..]).context("no RSVP")?.1)?.remove(0);
        assert_eq!(
            (copy.objects.extract_if(.., |it| it.class == class::ALARM_SPEC).count(), &copy),
            (alarms, &resv)
        );
        frames.push(frame);
        anyhow::Ok(())
    };
    for (load, alarms) in [(HOT, 1), (CALM, 0), (HOT, 1)] {
        scene.traffic.set_rate(CAPACITY * load);
        until_copy(alarms)?;
    }
    send(&scene.lab.receiver, upstream, &resv)?;
    until_copy(1)?;
    scene.tte.end(Signal::SIGTERM)?;
    until_copy(0)?;
    assert!(without_fault(&frames, "rsvp", "rsvp.object")?.contains("198"));
    Ok(())
}
