//! Bulk transfers, limited by TCP's congestion control alone, and cheap enough for many labs at once.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use crate::sockets::{accepted, acknowledge_unread, begin_connecting, listen, moved, open};
use crate::{Family, Namespace, Rate, Ticker};

const TICK: Duration = Duration::from_millis(20);

/// The kernel doubles it. That keeps one stream busy at 60 Mbit/s with a round trip of 100 ms.
const BUFFER: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CongestionControl {
    Cubic,
    Bbr,
}

impl CongestionControl {
    pub const ALL: [Self; 2] = [Self::Cubic, Self::Bbr];

    /// The kernel's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cubic => "cubic",
            Self::Bbr => "bbr",
        }
    }
}

#[derive(Clone, Debug)]
pub struct BulkLoad {
    /// One stream goes to each. They may repeat, and are of one family.
    pub destinations: Vec<IpAddr>,
    pub congestion_control: CongestionControl,
    /// What the applications write together. With none, the streams are greedy.
    pub demand: Option<Rate>,
}

/// Streams that send until this is dropped.
#[derive(Debug)]
pub struct BulkTcp {
    progress: Arc<Progress>,
    _ticker: Ticker,
}

#[derive(Debug)]
struct Progress {
    /// In the order in which the streams were accepted.
    received: Vec<AtomicU64>,
    broken: AtomicUsize,
}

impl BulkTcp {
    /// Does not wait for the handshakes, since a stream may begin on a dead path.
    pub fn start(from: &Namespace, to: &Namespace, load: &BulkLoad) -> Result<Self> {
        let family = Family::of(*load.destinations.first().context("the streams have no destination")?);
        let (listener, port) = listen(to, family)?;
        setsockopt(&listener, sockopt::RcvBufForce, &(4 * BUFFER))?;
        acknowledge_unread(&listener, BUFFER.try_into()?)?;
        let connect = |&destination: &IpAddr| {
            let (peer, algorithm) = (SocketAddr::new(destination, port), load.congestion_control.name());
            let socket = open(peer)?;
            let chosen = socket.set_tcp_congestion(algorithm.as_bytes());
            chosen.with_context(|| format!("the kernel lacks {algorithm}: load tcp_{algorithm}"))?;
            setsockopt(&socket, sockopt::SndBufForce, &BUFFER)?;
            begin_connecting(&socket, peer)?;
            Ok((socket, 0))
        };
        let mut clients = from.enter(|| load.destinations.iter().map(connect).collect::<Result<Vec<_>>>())?;

        let received = clients.iter().map(|_| AtomicU64::new(0)).collect();
        let progress = Arc::new(Progress { received, broken: AtomicUsize::new(0) });
        let each = load.demand.map(|demand| demand * (1.0 / clients.len() as f64));
        let (shared, start) = (Arc::clone(&progress), Instant::now());
        let (mut servers, mut buffer) = (Vec::<Socket>::new(), vec![0; BUFFER]);
        let ticker = Ticker::start(TICK, move || {
            let allowed = each.map_or(usize::MAX, |rate| rate.bytes_in(start.elapsed()) as usize);
            clients.retain_mut(|(socket, written)| {
                let len = (allowed - *written).min(BUFFER);
                let sent = if len == 0 { Some(0) } else { moved(socket.send(&buffer[..len])) };
                *written += sent.unwrap_or_default();
                sent.is_some()
            });
            shared.broken.store(shared.received.len() - clients.len(), Ordering::Relaxed);
            servers.extend(accepted(&listener));
            for (socket, received) in servers.iter_mut().zip(&shared.received) {
                received.fetch_add(socket.read(&mut buffer).unwrap_or_default() as u64, Ordering::Relaxed);
            }
        });
        Ok(Self { progress, _ticker: ticker })
    }

    /// The bytes that each stream has delivered so far, in an order that does not change.
    pub fn received(&self) -> Vec<u64> {
        self.progress.received.iter().map(|bytes| bytes.load(Ordering::Relaxed)).collect()
    }

    /// How many streams were reset, or gave up.
    pub fn broken(&self) -> usize {
        self.progress.broken.load(Ordering::Relaxed)
    }
}
