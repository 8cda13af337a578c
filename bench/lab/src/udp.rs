//! Paced UDP traffic whose every packet is accounted for.

use std::collections::HashMap;
use std::io::IoSliceMut;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::net::if_::if_indextoname;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use crate::pacer::{Throttle, prioritise_this_thread};
use crate::report::{Packet, Report};
use crate::{Family, Namespace, Rate, wait_for};

/// Seconds of traffic, so that a stalled sink loses nothing and a full link never slows the sender.
const SOCKET_BUFFER: usize = 64 << 20;

/// A packet that has not arrived after this long is lost.
const LONGEST_TRANSIT: Duration = Duration::from_millis(300);

const SINK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub struct UdpLoad {
    /// One connection goes to each, and all have an equal share. They are of one family.
    pub destinations: Vec<IpAddr>,
    /// The total rate, counting Ethernet headers as links do.
    pub rate: Rate,
    /// The size of each packet with its Ethernet header.
    pub frame_len: usize,
}

impl UdpLoad {
    /// A load whose packets are small enough to be smooth at a few megabits a second.
    pub fn new(destinations: Vec<IpAddr>, rate: Rate) -> Self {
        Self { destinations, rate, frame_len: 500 }
    }
}

/// A generator and its sink, which run until this is dropped.
#[derive(Debug)]
pub struct UdpTraffic {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
struct Shared {
    load: UdpLoad,
    throttle: Throttle,
    ledger: Mutex<Ledger>,
}

#[derive(Debug)]
struct Ledger {
    /// Indexed by the sequence number, which is the start of each payload.
    packets: Vec<Packet>,
    /// The sink has read everything that arrived before this.
    drained: Instant,
}

impl UdpTraffic {
    /// Starts sending from one namespace to another that owns the destinations.
    pub fn start(from: &Namespace, to: &Namespace, load: UdpLoad) -> Result<Self> {
        let family = Family::of(*load.destinations.first().context("the load has no destination")?);
        let headers = if family == Family::V4 { 14 + 20 + 8 } else { 14 + 40 + 8 };
        ensure!(load.frame_len >= headers + size_of::<usize>(), "the frames are too short to be numbered");
        let payload = vec![0; load.frame_len - headers];

        let source = from.enter(|| UdpSocket::bind((family.unspecified(), 0)))?;
        setsockopt(&source, sockopt::SndBufForce, &SOCKET_BUFFER)?;
        let sink = to.enter(|| UdpSocket::bind((family.unspecified(), 0)))?;
        setsockopt(&sink, sockopt::RcvBufForce, &SOCKET_BUFFER)?;
        match family {
            Family::V4 => setsockopt(&sink, sockopt::Ipv4PacketInfo, &true)?,
            Family::V6 => setsockopt(&sink, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        let port = sink.local_addr()?.port();

        let ledger = Mutex::new(Ledger { packets: Vec::new(), drained: Instant::now() });
        let shared = Arc::new(Shared { throttle: Throttle::new(load.rate), load, ledger });
        let (sending, receiving) = (Arc::clone(&shared), Arc::clone(&shared));
        let threads = vec![
            to.enter(|| thread::spawn(move || receiving.receive(&sink))),
            thread::spawn(move || sending.send(&source, port, payload)),
        ];
        Ok(Self { shared, threads })
    }

    pub fn set_rate(&self, rate: Rate) {
        self.shared.throttle.set_rate(rate);
    }

    /// Reports on the packets sent from now until `window` has passed.
    pub fn measure(&self, window: Duration) -> Result<Report> {
        let start = Instant::now();
        thread::sleep(window);
        self.since(start)
    }

    /// Reports on the packets sent from `start` until now, once each has arrived or is lost.
    pub fn since(&self, start: Instant) -> Result<Report> {
        let end = Instant::now();
        let packets = wait_for("the sink to catch up", || {
            let ledger = self.shared.ledger();
            let position = |time| ledger.packets.partition_point(|packet| packet.sent < time);
            let packets = &ledger.packets[position(start)..position(end)];
            ensure!(ledger.drained > end + LONGEST_TRANSIT || packets.iter().all(Packet::arrived));
            Ok(packets.to_vec())
        })?;
        ensure!(!packets.is_empty(), "no packet was sent in {:?}", end - start);
        Ok(Report { packets, start, end, frame_len: self.shared.load.frame_len })
    }
}

impl Drop for UdpTraffic {
    fn drop(&mut self) {
        self.shared.throttle.stop();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn send(&self, socket: &UdpSocket, port: u16, mut payload: Vec<u8>) {
        self.throttle.pace(self.load.frame_len, || {
            let mut ledger = self.ledger();
            let sequence = ledger.packets.len();
            let destination = self.load.destinations[sequence % self.load.destinations.len()];
            ledger.packets.push(Packet { destination, sent: Instant::now(), link: None, copies: 0 });
            drop(ledger);
            payload[..size_of::<usize>()].copy_from_slice(&sequence.to_be_bytes());
            // A packet that cannot be sent is reported as lost.
            let _ = socket.send_to(&payload, (destination, port));
        });
    }

    /// Runs inside the receiver's namespace, where interface indexes have their meaning.
    fn receive(&self, socket: &UdpSocket) {
        prioritise_this_thread();
        let mut names: HashMap<u32, Arc<str>> = HashMap::new();
        while !self.throttle.is_stopped() {
            thread::sleep(SINK_INTERVAL);
            let began = Instant::now();
            while let Some((sequence, index)) = next_arrival(socket) {
                let name = names
                    .entry(index)
                    .or_insert_with(|| if_indextoname(index).unwrap_or_default().to_string_lossy().into());
                if let Some(packet) = self.ledger().packets.get_mut(sequence) {
                    packet.link = Some(Arc::clone(name));
                    packet.copies += 1;
                }
            }
            self.ledger().drained = began;
        }
    }
}

/// The sequence number of a waiting packet, and the index of the interface that it came in on.
fn next_arrival(socket: &UdpSocket) -> Option<(usize, u32)> {
    let mut sequence = [0; size_of::<usize>()];
    let mut control = nix::cmsg_space!(nix::libc::in6_pktinfo);
    let buffers = &mut [IoSliceMut::new(&mut sequence)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), buffers, Some(&mut control), MsgFlags::MSG_DONTWAIT).ok()?;
    let index = message.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => info.ipi_ifindex.try_into().ok(),
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_ifindex),
        _ => None,
    })?;
    Some((usize::from_be_bytes(sequence), index))
}
