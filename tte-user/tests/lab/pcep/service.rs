//! `tte pce` and who may talk to it.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use tte_lab::{Daemon, Installation, Namespace, Signal};
use tte_proto::pcep::packet::*;
use tte_proto::pcep::{CloseReason, ErrorCode};

use super::script::{Script, labels, order};
use super::tshark::pcep_types;
use super::{lsps, until_lsp};
use crate::harness::{BINARY, Tte, turn};

fn connect(host: &Namespace, from: u8) -> Result<TcpStream> {
    let socket = host.enter(|| Socket::new(Domain::IPV4, Type::STREAM, None))?;
    socket.bind(&SocketAddr::from(([127, 0, 0, from], 0)).into())?;
    socket.connect(&SocketAddr::from(([127, 0, 0, 1], 4189)).into())?;
    Ok(socket.into())
}

fn report(plsp_id: u32) -> Message {
    let lsp = Some(LspObject { plsp_id, name: Some("one".into()), ..LspObject::default() });
    Message::Report(vec![Record { lsp, ..order(0, &labels(None, &[16])) }])
}

#[test]
fn strangers_and_bad_peers_are_turned_away_and_a_good_one_is_not_harmed() -> Result<()> {
    let (_turn, host) = (turn(false), Namespace::new("host")?);
    let config =
        "[pce]\nmax-lsps = 1\n[[pce.peer]]\naddress = '127.0.0.2'\n[[pce.peer]]\naddress = '127.0.0.3'\n";
    let mut pce = Tte::from(Daemon::start(Installation::new(BINARY, config)?.for_pce(), &host)?);
    let mut good = Script::open(connect(&host, 2)?)?;
    [report(1), report(0)].iter().try_for_each(|message| good.send(message))?;
    until_lsp(&pce, "the report", |lsp| lsp.path == ["16"])?;

    assert!(Script::new(connect(&host, 9)?)?.next().is_err());
    let mut second = Script::new(connect(&host, 2)?)?;
    assert_eq!(second.next()?, Message::error(ErrorCode::SECOND_SESSION, &Record::default()));
    let mut garbled = Script::open(connect(&host, 3)?)?;
    garbled.stream.write_all(b"GET / HTTP/1.1\r\n")?;
    assert_eq!(garbled.next()?, Message::Close(CloseReason::MALFORMED));
    let mut greedy = Script::open(connect(&host, 3)?)?;
    [report(1), report(2)].iter().try_for_each(|message| greedy.send(message))?;
    assert!(matches!((greedy.next()?, greedy.next()?), (Message::Notification(_), Message::Close(_))));

    pce.installation.configure("[pce]\nlisen = 1")?;
    assert_eq!((pce.ask(&["reload"])?.code, pce.ask(&["status"])?.code), (Some(2), Some(2)));
    let endpoints = Some(Endpoints { source: [10, 0, 0, 1].into(), destination: [10, 0, 0, 4].into() });
    let request = Some(Reference::new(1, SetupType::SR_MPLS));
    good.send(&Message::Request(vec![Record { request, endpoints, ..Record::default() }]))?;
    assert_eq!(good.next()?, Message::Reply(vec![Record { request, no_path: true, ..Record::default() }]));
    let all = lsps(&pce)?;
    assert!(
        all.lsps.len() == 1 && all.sessions[0].synchronised && all.warnings[0].contains("an [igp] section"),
        "{all:?}"
    );

    pce.signal(Signal::SIGTERM)?;
    assert_eq!(good.next()?, Message::Close(CloseReason::UNEXPLAINED));
    assert_eq!(
        pcep_types(&[good.heard, second.heard, garbled.heard, greedy.heard].concat())?,
        [1, 2, 4, 5, 6, 7].into()
    );
    Ok(())
}
