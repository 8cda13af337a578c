//! A neighbour that says what the test tells it to, on the router's own loopback.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use anyhow::{Result, ensure};
use tte_lab::{Namespace, PATIENCE, wait_for};

use super::ASN;
use super::bytes::{AfiSafi, keepalive, open_with};

const NOTIFICATION: u8 = 3;

pub struct Script(TcpListener);

impl Script {
    /// Listens at 127.0.0.1:179.
    pub fn listen(router: &Namespace) -> Result<Self> {
        let listener = router.enter(|| TcpListener::bind((Ipv4Addr::LOCALHOST, 179)))?;
        listener.set_nonblocking(true)?;
        Ok(Self(listener))
    }

    /// Waits for tte, and opens a session that needs no keepalives.
    pub fn accept(&self, families: &[AfiSafi]) -> Result<Session> {
        self.accept_with(families, "")
    }

    /// The same, with further capabilities.
    pub fn accept_with(&self, families: &[AfiSafi], capabilities: &str) -> Result<Session> {
        let (stream, _) = wait_for("tte to connect", || Ok(self.0.accept()?))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut session = Session(stream);
        session
            .send(&[open_with(ASN, 0, Ipv4Addr::new(10, 255, 0, 9), families, capabilities), keepalive()])?;
        ensure!([session.receive()?.0, session.receive()?.0] == [1, 4], "tte did not open the session");
        Ok(session)
    }
}

pub struct Session(TcpStream);

impl Session {
    pub fn send(&mut self, messages: &[Vec<u8>]) -> Result<()> {
        Ok(self.0.write_all(&messages.concat())?)
    }

    /// Waits for tte to end the session, and returns its code and subcode.
    pub fn notification(mut self) -> Result<[u8; 2]> {
        loop {
            if let (NOTIFICATION, body) = self.receive()? {
                return Ok([body[0], body[1]]);
            }
        }
    }

    /// The type and body of the next message.
    fn receive(&mut self) -> Result<(u8, Vec<u8>)> {
        let mut header = [0; 19];
        self.0.read_exact(&mut header)?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - header.len()];
        self.0.read_exact(&mut body)?;
        Ok((header[18], body))
    }
}
