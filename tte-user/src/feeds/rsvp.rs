//! The thread and the sockets of the RSVP congestion alarm.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::socket::{LinkAddr, MsgFlags, recvmsg, setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};
use tokio::sync::watch;
use tte_core::units::Time;
use tte_proto::rsvp::packet::PROTOCOL;
use tte_proto::rsvp::{Alarm, Cause, Direction};

use super::opcode::{JUMP_IF_EQUAL, LOAD_BYTE, LOAD_WORD, RETURN};
use super::packet;
use crate::clock::Clock;

const TURN: Duration = Duration::from_millis(50);
const PACKETS_PER_TURN: usize = 1024;
const QUEUE_BYTES: usize = 4 << 20;
/// How long a dropped message stays a warning: several refresh periods.
const WARNING_TIME: Duration = Duration::from_secs(120);

/// The links to listen on, by index, each with its alarm while that is raised.
pub type Causes = BTreeMap<u32, Option<Cause>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkReport {
    pub has_reservations: bool,
    /// What has gone wrong lately.
    pub problem: Option<String>,
}

/// A handle on the thread. Dropping it clears every alarm.
#[derive(Debug)]
pub struct Alarms {
    orders: Option<Sender<Causes>>,
    /// By index.
    pub hearings: watch::Receiver<BTreeMap<u32, LinkReport>>,
    thread: Option<JoinHandle<()>>,
}

impl Alarms {
    /// Starts the thread, in the caller's network namespace.
    ///
    /// # Errors
    /// There is no raw socket, or no thread.
    pub fn start() -> io::Result<Self> {
        let sender = Socket::new(Domain::IPV4, Type::RAW, Some(i32::from(PROTOCOL).into()))?;
        sender.attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)])?;
        sender.set_nonblocking(true)?;
        let ((orders, received), (news, hearings)) = (mpsc::channel(), watch::channel(BTreeMap::new()));
        let thread =
            thread::Builder::new().name("tte-rsvp".into()).spawn(move || serve(&sender, &received, &news))?;
        Ok(Self { orders: Some(orders), hearings, thread: Some(thread) })
    }

    /// Replaces the links and their alarms. It never waits.
    pub fn set(&self, causes: Causes) {
        self.orders.as_ref().map(|orders| orders.send(causes));
    }
}

impl Drop for Alarms {
    fn drop(&mut self) {
        self.orders = None;
        self.thread.take().map(JoinHandle::join);
    }
}

fn serve(sender: &Socket, orders: &Receiver<Causes>, news: &watch::Sender<BTreeMap<u32, LinkReport>>) {
    let (clock, mut causes, mut links) = (Clock::start(), Causes::new(), BTreeMap::<u32, Link>::new());
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        let order = orders.recv_timeout(TURN);
        let (is_last, now) = (order == Err(RecvTimeoutError::Disconnected), clock.now());
        causes = order.unwrap_or(causes);
        for (_, mut link) in links.extract_if(.., |ifindex, _| is_last || !causes.contains_key(ifindex)) {
            while link.speak(sender, None, now) {}
        }
        if is_last {
            return;
        }
        for (&ifindex, &cause) in &causes {
            let link = links.entry(ifindex).or_default();
            if let Err(error) = link.listen(ifindex, &mut buffer, now) {
                link.problem = Some((format!("cannot listen: {error}"), now));
            }
            link.speak(sender, cause, now);
        }
        news.send_replace(links.iter().map(|(&ifindex, link)| (ifindex, link.report(now))).collect());
    }
}

#[derive(Default)]
struct Link {
    socket: Option<Socket>,
    alarm: Alarm,
    problem: Option<(String, Time)>,
}

impl Link {
    fn listen(&mut self, ifindex: u32, buffer: &mut [u8], now: Time) -> io::Result<()> {
        let socket = self.socket.take().map_or_else(|| overhear(ifindex), Ok)?;
        let socket = self.socket.insert(socket).as_raw_fd();
        for _ in 0..PACKETS_PER_TURN {
            let mut parts = [IoSliceMut::new(buffer)];
            // A link that is down says so once, and works again when it is up.
            let Ok(message) = recvmsg::<LinkAddr>(socket, &mut parts, None, MsgFlags::MSG_DONTWAIT) else {
                break;
            };
            let direction = match message.address.map(|from| from.pkttype()) {
                Some(libc::PACKET_OUTGOING) => Direction::Downstream,
                Some(libc::PACKET_HOST) => Direction::Upstream,
                _ => continue,
            };
            let length = message.bytes;
            if let Err(cause) = self.alarm.receive(&buffer[..length], direction, now) {
                self.problem = Some((cause.to_string(), now));
            }
        }
        Ok(())
    }

    /// Returns whether there was anything to say.
    fn speak(&mut self, sender: &Socket, cause: Option<Cause>, now: Time) -> bool {
        let copies = self.alarm.poll(cause, now);
        for (upstream, message) in &copies {
            let send = |to: Ipv4Addr| {
                sender.set_ttl_v4(message.ttl.max(1).into())?;
                sender.send_to(&message.encode().map_err(io::Error::other)?, &SocketAddrV4::new(to, 0).into())
            };
            if let Err(error) = send(*upstream) {
                self.problem = Some((format!("cannot send to {upstream}: {error}"), now));
            }
        }
        !copies.is_empty()
    }

    fn report(&self, now: Time) -> LinkReport {
        let problem = self.problem.as_ref().filter(|(_, then)| now - *then < WARNING_TIME);
        LinkReport {
            has_reservations: self.alarm.reservations() > 0,
            problem: problem.map(|(text, _)| text.clone()),
        }
    }
}

/// A packet socket that gets the untagged RSVP packets of one interface, in both directions, and nothing else.
fn overhear(ifindex: u32) -> io::Result<Socket> {
    const PROTOCOL_OFFSET: i32 = 9;
    let about = |field: i32| (libc::SKF_AD_OFF + field).cast_unsigned();
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, None)?;
    socket.attach_filter(&[
        SockFilter::new(LOAD_WORD, 0, 0, about(libc::SKF_AD_PROTOCOL)),
        SockFilter::new(JUMP_IF_EQUAL, 0, 5, libc::ETH_P_IP.cast_unsigned()),
        SockFilter::new(LOAD_BYTE, 0, 0, (libc::SKF_NET_OFF + PROTOCOL_OFFSET).cast_unsigned()),
        SockFilter::new(JUMP_IF_EQUAL, 0, 3, PROTOCOL.into()),
        SockFilter::new(LOAD_WORD, 0, 0, about(libc::SKF_AD_VLAN_TAG_PRESENT)),
        SockFilter::new(JUMP_IF_EQUAL, 0, 1, 0),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
        SockFilter::new(RETURN, 0, 0, 0),
    ])?;
    setsockopt(&socket, sockopt::RcvBufForce, &QUEUE_BYTES)?;
    packet::bind(&socket, ifindex as usize).map(|()| socket)
}
