//! A peer that the test plays.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};

use anyhow::{Context, Result, bail};
use tte_lab::{PATIENCE, wait_for};
use tte_proto::pcep::ErrorCode;
use tte_proto::pcep::packet::*;

pub struct Script {
    pub stream: TcpStream,
    /// Every message that tte has sent.
    pub heard: Vec<Vec<u8>>,
}

impl Script {
    pub fn accept(listener: &TcpListener) -> Result<Self> {
        listener.set_nonblocking(true)?;
        Self::open(wait_for("tte to connect", || Ok(listener.accept()?.0))?)
    }

    /// Establishes a session in which everything is supported.
    pub fn open(stream: TcpStream) -> Result<Self> {
        let mut script = Self::new(stream)?;
        let (sr_mpls, srv6, auto_bandwidth) = (Some(Depth::default()), Some(Depth::default()), Some(1));
        let capabilities =
            Capabilities { stateful: true, update: true, instantiation: true, sr_mpls, srv6, auto_bandwidth };
        script.send(&Message::Open(Open { capabilities, ..Open::default() }))?;
        let Message::Open(_) = script.next()? else { bail!("tte did not begin with an Open") };
        script.send(&Message::Keepalive).map(|()| script)
    }

    pub fn new(stream: TcpStream) -> Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { stream, heard: Vec::new() })
    }

    pub fn send(&mut self, message: &Message) -> Result<()> {
        Ok(self.stream.write_all(&message.encode()?)?)
    }

    /// Keepalives aside.
    pub fn next(&mut self) -> Result<Message> {
        let mut bytes = vec![0; 4];
        self.stream.read_exact(&mut bytes).context("tte says nothing more")?;
        bytes.resize(u16::from_be_bytes([bytes[2], bytes[3]]).into(), 0);
        self.stream.read_exact(&mut bytes[4..])?;
        let (message, _) = Message::decode(&bytes)?.context("half a message")?;
        self.heard.push(bytes);
        if message == Message::Keepalive { self.next() } else { Ok(message) }
    }

    pub fn report(&mut self) -> Result<Record> {
        match self.next()? {
            Message::Report(mut records) => Ok(records.swap_remove(0)),
            other => bail!("expected a report: {other:?}"),
        }
    }

    /// Sends an update or a PCInitiate with the SRP-ID `id`. Returns the error, if any, and the report that answer.
    pub fn ask(&mut self, id: u32, message: &Message) -> Result<(Option<ErrorCode>, Record)> {
        self.send(message)?;
        let mut error = None;
        loop {
            match self.next()? {
                Message::Error(complaint) => error = Some(complaint.code),
                Message::Report(mut all) if all[0].srp.is_some_and(|it| it.id == id) => {
                    return Ok((error, all.remove(0)));
                }
                _ => {}
            }
        }
    }

    /// Gives the LSP 1 a path.
    pub fn update(&mut self, route: &Route) -> Result<(Option<ErrorCode>, Record)> {
        let id = self.heard.len() as u32;
        self.ask(id, &Message::Update(vec![order(id, route)]))
    }
}

pub fn order(id: u32, route: &Route) -> Record {
    let lsp = Some(LspObject { plsp_id: 1, delegated: true, enabled: true, ..LspObject::default() });
    Record { srp: Some(Reference::new(id, route.setup)), lsp, ero: Some(route.clone()), ..Record::default() }
}

/// Labels, of which the first stands for `nai`.
pub fn labels(nai: Option<Nai>, labels: &[u32]) -> Route {
    let nais = [nai].into_iter().chain(std::iter::repeat(None));
    let segments =
        labels.iter().zip(nais).map(|(&label, nai)| Segment::new(Some(SegmentId::Label(label)), nai));
    Route { setup: SetupType::SR_MPLS, segments: segments.collect() }
}

pub fn adjacency(local: IpAddr, remote: IpAddr) -> Option<Nai> {
    Some(Nai::Adjacency { local, remote })
}
