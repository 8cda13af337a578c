//! Short TCP connections that arrive steadily, from clients that give up.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::Socket;

use crate::sockets::{accepted, begin_connecting, listen, moved, open};
use crate::{Family, Namespace, Ticker};

const TICK: Duration = Duration::from_millis(10);

/// Two segments. The answer is one byte.
const REQUEST: [u8; 2000] = [0; _];

#[derive(Clone, Debug)]
pub struct RequestLoad {
    /// They take turns, and are of one family.
    pub destinations: Vec<IpAddr>,
    pub per_second: f64,
    /// How long a client waits for the handshake and the answer together.
    pub timeout: Duration,
}

/// A connection that has ended.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub began: Instant,
    pub answered: bool,
}

/// Clients and their server, which run until this is dropped.
#[derive(Debug)]
pub struct Requests {
    timeout: Duration,
    ended: Arc<Mutex<Vec<Request>>>,
    _ticker: Ticker,
}

impl Requests {
    pub fn start(from: &Namespace, to: &Namespace, load: RequestLoad) -> Result<Self> {
        let family = Family::of(*load.destinations.first().context("the requests have no destination")?);
        let (listener, port) = listen(to, family)?;
        let (timeout, ended) = (load.timeout, Arc::new(Mutex::new(Vec::new())));
        let (shared, start) = (Arc::clone(&ended), Instant::now());
        let (mut clients, mut servers, mut opened) = (Vec::new(), Vec::new(), 0);
        let tick = move || {
            let mut ended = shared.lock().unwrap_or_else(PoisonError::into_inner);
            while (opened as f64) < load.per_second * start.elapsed().as_secs_f64() {
                let peer = SocketAddr::new(load.destinations[opened % load.destinations.len()], port);
                match open(peer).and_then(|socket| begin_connecting(&socket, peer).map(|()| socket)) {
                    Ok(socket) => clients.push(End::new(socket)),
                    Err(_) => ended.push(Request { began: Instant::now(), answered: false }),
                }
                opened += 1;
            }
            servers.extend(accepted(&listener).map(End::new));
            servers.retain_mut(|server| server.serve().is_some() && server.began.elapsed() < timeout);
            clients.retain_mut(|client| {
                let answered = client.ask();
                let waits = answered == Some(false) && client.began.elapsed() < timeout;
                if !waits {
                    ended.push(Request { began: client.began, answered: answered == Some(true) });
                }
                waits
            });
        };
        Ok(Self { timeout, ended, _ticker: from.enter(|| Ticker::start(TICK, tick)) })
    }

    /// The connections that began at `start` or later, and long enough ago to have timed out.
    pub fn since(&self, start: Instant) -> Vec<Request> {
        let ended = self.ended.lock().unwrap_or_else(PoisonError::into_inner);
        let counts = |it: &&Request| it.began >= start && it.began.elapsed() > self.timeout + 2 * TICK;
        ended.iter().filter(counts).copied().collect()
    }
}

/// One end of a connection.
struct End {
    socket: Socket,
    began: Instant,
    /// The bytes of the request that are yet to be written or read.
    left: usize,
}

impl End {
    fn new(socket: Socket) -> Self {
        Self { socket, began: Instant::now(), left: REQUEST.len() }
    }

    /// Whether the answer has come, or `None` if the connection broke.
    fn ask(&mut self) -> Option<bool> {
        if self.left > 0 {
            self.left -= moved(self.socket.send(&REQUEST[..self.left]))?;
        }
        Some(moved(self.socket.read(&mut [0]))? > 0)
    }

    /// Returns `None` once the client has closed the connection.
    fn serve(&mut self) -> Option<()> {
        let read = moved(self.socket.read(&mut [0; REQUEST.len()]))?;
        self.left -= read;
        if read > 0 && self.left == 0 {
            moved(self.socket.send(&[0]))?;
        }
        Some(())
    }
}
