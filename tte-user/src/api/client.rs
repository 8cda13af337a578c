//! The commands' end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use tte_core::flow::FlowKey;
use tte_engine::api::{
    Backups, BackupsQuery, Billing, Events, EventsQuery, Explained, Flows, FlowsQuery, Left, Order, Ordered,
    RuleList, Status,
};

use super::bgp::Bgp;
use super::lsps::{Lsps, LspsQuery};
use super::message::{Reloaded, Reply, Request, decode, encode};
use super::topology::Topology;
use crate::error::BadInput;

/// Long enough for a reload that mirrors a full routing table again.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Room for several million flows.
const MAX_REPLY_BYTES: u64 = 1 << 30;

/// Asks a daemon, and blocks until it answers. A [`Reply::Failed`] comes back as an error.
#[derive(Debug, Clone)]
pub struct Client {
    path: PathBuf,
    timeout: Duration,
}

impl Client {
    /// A client of the daemon that listens at `path`. Each question makes its own connection.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), timeout: TIMEOUT }
    }

    /// Gives up when the daemon is silent for `timeout`.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub fn status(&self) -> Result<Status> {
        let Reply::Status(status) = self.ask(&Request::Status)? else { return Err(self.off_topic()) };
        Ok(*status)
    }

    /// Where the traffic for `key` goes, and why.
    pub fn explain(&self, key: FlowKey) -> Result<Explained> {
        let Reply::Explained(told) = self.ask(&Request::Explain(key))? else { return Err(self.off_topic()) };
        Ok(told)
    }

    /// Pauses, resumes or drains.
    pub fn order(&self, order: Order) -> Result<Ordered> {
        let Reply::Ordered(done) = self.ask(&Request::Order(order))? else { return Err(self.off_topic()) };
        Ok(done)
    }

    pub fn left(&self, link: &str) -> Result<Left> {
        let Reply::Left(left) = self.ask(&Request::Left(link.into()))? else { return Err(self.off_topic()) };
        Ok(left)
    }

    pub fn link_name(&self, interface: &str) -> Result<String> {
        let Reply::LinkName(name) = self.ask(&Request::LinkName(interface.into()))? else {
            return Err(self.off_topic());
        };
        Ok(name)
    }

    pub fn flows(&self, query: FlowsQuery) -> Result<Flows> {
        let Reply::Flows(flows) = self.ask(&Request::Flows(query))? else { return Err(self.off_topic()) };
        Ok(flows)
    }

    pub fn rules(&self) -> Result<RuleList> {
        let Reply::Rules(rules) = self.ask(&Request::Rules)? else { return Err(self.off_topic()) };
        Ok(rules)
    }

    pub fn backups(&self, query: BackupsQuery) -> Result<Backups> {
        let Reply::Backups(backups) = self.ask(&Request::Backups(query))? else {
            return Err(self.off_topic());
        };
        Ok(backups)
    }

    pub fn lsps(&self, query: LspsQuery) -> Result<Lsps> {
        let Reply::Lsps(lsps) = self.ask(&Request::Lsps(query))? else { return Err(self.off_topic()) };
        Ok(lsps)
    }

    pub fn events(&self, query: EventsQuery) -> Result<Events> {
        let Reply::Events(events) = self.ask(&Request::Events(query))? else { return Err(self.off_topic()) };
        Ok(events)
    }

    /// The network as the daemon's feed knows it.
    pub fn topology(&self) -> Result<Topology> {
        let Reply::Topology(topology) = self.ask(&Request::Topology)? else { return Err(self.off_topic()) };
        Ok(*topology)
    }

    pub fn billing(&self) -> Result<Billing> {
        let Reply::Billing(billing) = self.ask(&Request::Billing)? else { return Err(self.off_topic()) };
        Ok(billing)
    }

    pub fn bgp(&self) -> Result<Bgp> {
        let Reply::Bgp(bgp) = self.ask(&Request::Bgp)? else { return Err(self.off_topic()) };
        Ok(bgp)
    }

    /// Has the daemon read its configuration file again.
    pub fn reload(&self) -> Result<Reloaded> {
        let Reply::Reloaded(reloaded) = self.ask(&Request::Reload)? else { return Err(self.off_topic()) };
        Ok(reloaded)
    }

    fn ask(&self, request: &Request) -> Result<Reply> {
        let line = self.exchange(&encode(request)?).map_err(|error| self.unreachable(&error))?;
        match decode(&line).map_err(|error| self.unreadable(&error.to_string()))? {
            Reply::Failed(failure) => Err(failure.into()),
            reply => Ok(reply),
        }
    }

    fn exchange(&self, request: &[u8]) -> io::Result<Vec<u8>> {
        let mut stream = self.connect()?;
        // A busy daemon says so and hangs up without reading; its words matter more than the broken pipe.
        let sent = stream.write_all(request);
        let mut line = Vec::new();
        BufReader::new(stream.take(MAX_REPLY_BYTES)).read_until(b'\n', &mut line)?;
        if line.ends_with(b"\n") { Ok(line) } else { sent.and(Err(ErrorKind::UnexpectedEof.into())) }
    }

    /// `UnixStream::connect` has no timeout, and waits for ever once a stopped daemon's backlog is full.
    fn connect(&self) -> io::Result<UnixStream> {
        let stream =
            UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?);
        stream.set_write_timeout(Some(self.timeout))?;
        stream.set_read_timeout(Some(self.timeout))?;
        connect(stream.as_raw_fd(), &UnixAddr::new(&self.path)?)?;
        Ok(stream)
    }

    fn unreachable(&self, error: &io::Error) -> anyhow::Error {
        let path = self.path.display();
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "{path}: tte is not running there; start it with `tte run`, or name its socket with --socket"
            ),
            ErrorKind::PermissionDenied => anyhow!(
                "{path}: permission denied; run this as root, or as a member of the configuration's socket-group"
            ),
            ErrorKind::WouldBlock | ErrorKind::TimedOut => anyhow!(
                "{path}: the daemon did not answer within {:?}; see whether it is stopped or short of CPU",
                self.timeout
            ),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                anyhow!("{path}: the daemon hung up before it had answered; see its log")
            }
            ErrorKind::InvalidFilename | ErrorKind::NotADirectory => {
                BadInput::new(format!("{path}: {error}; name the daemon's socket with --socket")).into()
            }
            _ => anyhow!("{path}: cannot ask the daemon: {error}"),
        }
    }

    fn off_topic(&self) -> anyhow::Error {
        self.unreadable("it answers another question")
    }

    fn unreadable(&self, cause: &str) -> anyhow::Error {
        anyhow!(
            "{}: cannot read the reply: {cause}; use the same version of tte as the daemon",
            self.path.display()
        )
    }
}
