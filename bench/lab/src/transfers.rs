//! TCP connections that arrive steadily, and each upload or download at their own pace for a while.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::Socket;

use crate::sockets::{accepted, begin_connecting, listen, moved, open};
use crate::{Family, Link, Namespace, Rate, Ticker};

const TICK: Duration = Duration::from_millis(20);
/// A connection gives up after this time without progress.
const STALL: Duration = Duration::from_secs(20);
/// Data is written in whole segments, so that the headers' share is known.
const SEGMENT: usize = 1400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

#[derive(Clone, Debug)]
pub struct TransferLoad {
    /// They take turns, and are of one family.
    pub destinations: Vec<IpAddr>,
    /// The clients' address, if not the one that routing chooses.
    pub source: Option<IpAddr>,
    pub direction: Direction,
    /// The payload of all together.
    pub rate: Rate,
    pub per_second: f64,
    /// How long each takes on a free path.
    pub duration: Duration,
}

/// What has happened since the start.
#[derive(Clone, Debug, Default)]
pub struct Outcomes {
    pub begun: usize,
    pub completed: usize,
    /// They were reset, or stalled.
    pub broken: usize,
    /// The payload that has arrived.
    pub bytes: usize,
    /// When the server accepted each connection, from which address, and for which.
    pub accepted: Vec<(Instant, IpAddr, IpAddr)>,
}

impl Outcomes {
    /// How many connections have come with the router's address on a link since `start`.
    pub fn by(&self, link: Link, start: Instant) -> usize {
        let is_it = |(at, peer, _): &&(Instant, IpAddr, IpAddr)| {
            *at >= start && *peer == link.router(Family::of(*peer))
        };
        self.accepted.iter().filter(is_it).count()
    }
}

/// Clients and their server, which run until this is dropped.
#[derive(Debug)]
pub struct Transfers {
    /// With the factor by which connections arrive more often than at first.
    shared: Arc<Mutex<(Outcomes, f64)>>,
    _ticker: Ticker,
}

impl TransferLoad {
    /// Fifty connections a second of two seconds each, to 1,021 addresses behind the receiver.
    pub fn new(family: Family, direction: Direction, rate: Rate) -> Self {
        let destinations = crate::hosts(&family.prefixes(64), 16)[..1021].to_vec();
        Self {
            destinations,
            source: None,
            direction,
            rate,
            per_second: 50.0,
            duration: Duration::from_secs(2),
        }
    }
}

impl Transfers {
    pub fn start(from: &Namespace, to: &Namespace, load: TransferLoad) -> Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let family = Family::of(*load.destinations.first().context("the transfers have no destination")?);
        let (listener, port) = listen(to, family)?;
        let size = (load.rate.0 / 8.0 / load.per_second) as usize;
        let [request, response] = if load.direction == Direction::Up { [size, 1] } else { [1, size] };
        let shared = Arc::new(Mutex::new((Outcomes::default(), 1.0)));
        let (own, mut last) = (Arc::clone(&shared), Instant::now());
        let (mut clients, mut servers, mut due) = (Vec::new(), Vec::new(), 0.0);
        let mut buffer = vec![0; 64 * SEGMENT];
        let tick = move || {
            let (outcomes, factor) = &mut *own.lock().unwrap_or_else(PoisonError::into_inner);
            due += *factor
                * load.per_second
                * std::mem::replace(&mut last, Instant::now()).elapsed().as_secs_f64();
            while (outcomes.begun as f64) < due {
                let peer = SocketAddr::new(load.destinations[outcomes.begun % load.destinations.len()], port);
                match connect(load.source, peer) {
                    Ok(socket) => clients.push(End::new(socket, request, response)),
                    Err(_) => outcomes.broken += 1,
                }
                outcomes.begun += 1;
            }
            for socket in accepted(&listener) {
                let [peer, own] =
                    [socket.peer_addr(), socket.local_addr()].map(|it| Some(it.ok()?.as_socket()?.ip()));
                outcomes.accepted.extend(peer.zip(own).map(|(peer, own)| (Instant::now(), peer, own)));
                servers.push(End::new(socket, response, request));
            }
            // A server answers once it has the request, and ends when the client closes.
            servers.retain_mut(|it| {
                it.work(it.to_read == 0, load.duration, (&mut buffer, &mut outcomes.bytes)).is_some()
            });
            clients.retain_mut(|client| {
                let is_alive = client.work(true, load.duration, (&mut buffer, &mut outcomes.bytes)).is_some();
                outcomes.completed += usize::from(client.to_read == 0);
                outcomes.broken += usize::from(client.to_read > 0 && !is_alive);
                is_alive && client.to_read > 0
            });
        };
        Ok(Self { shared, _ticker: from.enter(|| Ticker::start(TICK, tick)) })
    }

    /// Has connections arrive so many times as often as at first.
    pub fn scale(&self, factor: f64) {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner).1 = factor;
    }

    pub fn outcomes(&self) -> Outcomes {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner).0.clone()
    }

    /// The payload that arrives during the next `window`.
    pub fn measure(&self, window: Duration) -> Rate {
        let (before, start) = (self.outcomes().bytes, Instant::now());
        thread::sleep(window);
        Rate((self.outcomes().bytes - before) as f64 * 8.0 / start.elapsed().as_secs_f64())
    }

    /// Begins no more connections, and waits for the last to end.
    pub fn finish(&self) -> Result<Outcomes> {
        self.scale(0.0);
        crate::wait_within(3 * STALL, "the last connection", || {
            let outcomes = self.outcomes();
            anyhow::ensure!(
                outcomes.completed + outcomes.broken == outcomes.begun,
                "{} have completed",
                outcomes.completed
            );
            Ok(outcomes)
        })
    }
}

fn connect(source: Option<IpAddr>, peer: SocketAddr) -> std::io::Result<Socket> {
    let socket = open(peer)?;
    source.map_or(Ok(()), |source| socket.bind(&SocketAddr::new(source, 0).into()))?;
    begin_connecting(&socket, peer).map(|()| socket)
}

/// One end of a connection.
struct End {
    socket: Socket,
    size: usize,
    written: usize,
    to_read: usize,
    writes_since: Option<Instant>,
    progress: Instant,
}

impl End {
    fn new(socket: Socket, size: usize, to_read: usize) -> Self {
        Self { socket, size, written: 0, to_read, writes_since: None, progress: Instant::now() }
    }

    /// Returns `None` once the connection has ended or stalled.
    fn work(
        &mut self,
        may_write: bool,
        duration: Duration,
        (buffer, bytes): (&mut [u8], &mut usize),
    ) -> Option<()> {
        let mut written = 0;
        if may_write {
            let part =
                self.writes_since.get_or_insert_with(Instant::now).elapsed().div_duration_f64(duration);
            let due = ((self.size as f64 * part) as usize / SEGMENT + 1) * SEGMENT;
            let length = (due.min(self.size) - self.written).min(buffer.len());
            written = if length > 0 { moved(self.socket.send(&buffer[..length]))? } else { 0 };
        }
        let read = moved(self.socket.read(buffer))?;
        (self.written, self.to_read, *bytes) = (self.written + written, self.to_read - read, *bytes + read);
        if read + written > 0 {
            self.progress = Instant::now();
        }
        (self.progress.elapsed() < STALL).then_some(())
    }
}
