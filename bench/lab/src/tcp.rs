//! Long-lived TCP streams.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::libc::linger;
use nix::sys::socket::{setsockopt, sockopt};

use crate::pacer::{Throttle, prioritise_this_thread};
use crate::{Family, Namespace, PATIENCE, Rate};

const CHUNK: usize = 4096;

/// Small, so that a stream that was held back has no large backlog to burst with.
const SEND_BUFFER: usize = 32 << 10;

/// Closing discards unsent data, which would keep the namespaces alive.
const NO_LINGER: linger = linger { l_onoff: 1, l_linger: 0 };

/// Streams that send until this is dropped.
#[derive(Debug)]
pub struct TcpStreams {
    shared: Arc<Shared>,
    sockets: Vec<Arc<TcpStream>>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
struct Shared {
    /// The rate is that of each stream.
    throttle: Throttle,
    streams: Vec<Progress>,
}

#[derive(Debug, Default)]
struct Progress {
    received: AtomicU64,
    broken: AtomicBool,
}

impl TcpStreams {
    /// Opens a stream to each destination, which may repeat. Together they try to send `demand`.
    pub fn start(from: &Namespace, to: &Namespace, destinations: &[IpAddr], demand: Rate) -> Result<Self> {
        let family = Family::of(*destinations.first().context("the streams have no destination")?);
        let listener = to.enter(|| TcpListener::bind((family.unspecified(), 0)))?;
        let port = listener.local_addr()?.port();
        let shared = Arc::new(Shared {
            throttle: Throttle::new(Rate(0.0)),
            streams: destinations.iter().map(|_| Progress::default()).collect(),
        });
        let mut streams = Self { shared, sockets: Vec::new(), threads: Vec::new() };
        for (index, &destination) in destinations.iter().enumerate() {
            let client = from.enter(|| TcpStream::connect_timeout(&(destination, port).into(), PATIENCE));
            let client = client.with_context(|| format!("cannot connect to {destination}"))?;
            setsockopt(&client, sockopt::SndBuf, &SEND_BUFFER)?;
            streams.serve(client, move |shared, client| shared.send(client, index))?;
            streams.serve(listener.accept()?.0, move |shared, server| shared.receive(server, index))?;
        }
        streams.set_demand(demand);
        Ok(streams)
    }

    /// Changes what the streams together try to send.
    pub fn set_demand(&self, demand: Rate) {
        self.shared.throttle.set_rate(Rate(demand.0 / self.shared.streams.len() as f64));
    }

    /// The bytes that each stream has delivered so far.
    pub fn received(&self) -> Vec<u64> {
        self.shared.streams.iter().map(|stream| stream.received.load(Ordering::Relaxed)).collect()
    }

    /// The rate at which all streams deliver data, from now until `window` has passed.
    pub fn goodput(&self, window: Duration) -> Rate {
        let total = || self.received().iter().sum::<u64>();
        let (start, before) = (Instant::now(), total());
        thread::sleep(window);
        Rate::of(total() - before, start.elapsed())
    }

    pub fn resets(&self) -> usize {
        self.shared.streams.iter().filter(|stream| stream.broken.load(Ordering::Relaxed)).count()
    }

    fn serve(
        &mut self,
        socket: TcpStream,
        work: impl FnOnce(&Shared, &TcpStream) + Send + 'static,
    ) -> Result<()> {
        setsockopt(&socket, sockopt::Linger, &NO_LINGER)?;
        let (shared, socket) = (Arc::clone(&self.shared), Arc::new(socket));
        self.sockets.push(Arc::clone(&socket));
        self.threads.push(thread::spawn(move || work(&shared, &socket)));
        Ok(())
    }
}

impl Drop for TcpStreams {
    fn drop(&mut self) {
        self.shared.throttle.stop();
        for socket in &self.sockets {
            let _ = socket.shutdown(Shutdown::Both);
        }
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn send(&self, mut socket: &TcpStream, index: usize) {
        self.throttle.pace(CHUNK, || {
            if socket.write_all(&[0; CHUNK]).is_err() {
                self.streams[index].broken.store(true, Ordering::Relaxed);
            }
        });
    }

    fn receive(&self, mut socket: &TcpStream, index: usize) {
        prioritise_this_thread();
        let mut buffer = [0; 16 * CHUNK];
        while let Ok(bytes @ 1..) = socket.read(&mut buffer) {
            self.streams[index].received.fetch_add(bytes as u64, Ordering::Relaxed);
        }
        self.streams[index].broken.store(true, Ordering::Relaxed);
    }
}
