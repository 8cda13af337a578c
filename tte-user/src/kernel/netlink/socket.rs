//! Sockets that ask, and sockets that listen.

use std::io;
use std::task::{Context, Poll};

use netlink_packet_core::{NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer};
use netlink_sys::Socket;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::unix::AsyncFd;

use super::attributes::{ALIGNMENT, u32_at};
use super::reactor;
use super::request::Request;

const HEADER_LENGTH: usize = size_of::<libc::nlmsghdr>();
/// Twice what the kernel puts into one datagram of a dump.
const DATAGRAM_CAPACITY: usize = 64 << 10;
/// How often a small dump is tried when changes keep interrupting it.
const DUMP_ATTEMPTS: usize = 8;
/// Datagrams that one call of [`Listener::drain`] reads, so that a storm cannot hold its caller.
const DRAIN_LIMIT: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub body: &'a [u8],
}

/// The messages of a datagram, with their sequence numbers.
fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (u32, Message<'_>)> {
    std::iter::from_fn(move || {
        let header = NetlinkBuffer::new_checked(datagram).ok()?;
        let length = header.length() as usize;
        let body = datagram.get(HEADER_LENGTH..length)?;
        datagram = datagram.get(length.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
        Some((header.sequence_number(), Message { kind: header.message_type(), flags: header.flags(), body }))
    })
}

fn receive(socket: &Socket, buffer: &mut Vec<u8>) -> io::Result<()> {
    loop {
        buffer.clear();
        return match socket.recv(buffer, libc::MSG_TRUNC) {
            Ok(length) if length > buffer.len() => Err(io::Error::from_raw_os_error(libc::EMSGSIZE)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            result => result.map(drop),
        };
    }
}

/// Turns the errors that mean "this kernel has no such thing" into an empty result.
pub fn absent_is_empty<T: Default>(result: io::Result<T>) -> io::Result<T> {
    const ABSENT: [i32; 5] =
        [libc::ENOENT, libc::ENODEV, libc::EOPNOTSUPP, libc::EAFNOSUPPORT, libc::EPROTONOSUPPORT];
    match result {
        Err(error) if error.raw_os_error().is_some_and(|code| ABSENT.contains(&code)) => Ok(T::default()),
        result => result,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Answer {
    Continues,
    #[default]
    Complete,
}

/// A socket for requests. The kernel answers within the system call, so it never waits for long.
#[derive(Debug)]
pub struct Client {
    /// Without one, `buffer` holds the answers.
    socket: Option<Socket>,
    buffer: Vec<u8>,
    sequence: u32,
    /// The kernel has marked the present dump as inconsistent.
    interrupted: bool,
}

impl Client {
    pub fn open(protocol: i32) -> io::Result<Self> {
        let mut socket = Socket::new(protocol as isize)?;
        socket.bind_auto()?;
        // Without this, dumps ignore their filters.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self {
            socket: Some(socket),
            buffer: Vec::with_capacity(DATAGRAM_CAPACITY),
            sequence: 0,
            interrupted: false,
        })
    }

    /// A client that answers from `messages`. The sequence number of each is the kind of request that it answers.
    pub fn saved(messages: &[u8]) -> Self {
        Self { socket: None, buffer: messages.into(), sequence: 0, interrupted: false }
    }

    /// Sends a request and passes each answer to `each`. A dump that the kernel marks as inconsistent is read
    /// to its end and then fails with [`io::ErrorKind::Interrupted`].
    pub fn ask(&mut self, request: &Request, mut each: impl FnMut(Message)) -> io::Result<()> {
        self.send(request)?;
        while self.receive(&mut each)? == Answer::Continues {}
        Ok(())
    }

    /// The first half of [`Self::ask`], for a caller that has other work to do during a long dump.
    pub fn send(&mut self, request: &Request) -> io::Result<()> {
        self.interrupted = false;
        let Some(socket) = &self.socket else {
            self.sequence = request.kind.into();
            return Ok(());
        };
        self.sequence = self.sequence.wrapping_add(1);
        socket.send(&message(request, self.sequence), 0).map(drop)
    }

    /// Sends requests in one datagram, as nftables takes a transaction. Exactly one of them must ask to be acknowledged.
    pub fn transact(&mut self, requests: &[Request]) -> io::Result<()> {
        let socket = self.socket.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        (self.sequence, self.interrupted) = (self.sequence.wrapping_add(1), false);
        let datagram: Vec<u8> = requests.iter().flat_map(|request| message(request, self.sequence)).collect();
        // Without the privilege, a datagram beyond the usual limit fails with an error of its own.
        let _ = setsockopt(socket, sockopt::SndBufForce, &(datagram.len() + DATAGRAM_CAPACITY));
        socket.send(&datagram, 0)?;
        while self.receive(|_| {})? == Answer::Continues {}
        Ok(())
    }

    /// Passes the messages of the answer's next datagram to `each`.
    pub fn receive(&mut self, mut each: impl FnMut(Message)) -> io::Result<Answer> {
        let Some(socket) = &self.socket else {
            let answers = messages(&self.buffer).filter(|(sequence, _)| *sequence == self.sequence);
            answers.for_each(|(_, message)| each(message));
            return Ok(Answer::Complete);
        };
        receive(socket, &mut self.buffer)?;
        for (_, message) in messages(&self.buffer).filter(|(sequence, _)| *sequence == self.sequence) {
            self.interrupted |= message.flags & NLM_F_DUMP_INTR != 0;
            if !matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                each(message);
                continue;
            }
            return match u32_at(message.body, 0).unwrap_or(0).cast_signed() {
                code @ ..0 => Err(io::Error::from_raw_os_error(code.wrapping_neg())),
                _ if self.interrupted => Err(io::Error::new(io::ErrorKind::Interrupted, "it keeps changing")),
                _ => Ok(Answer::Complete),
            };
        }
        Ok(Answer::Continues)
    }

    /// The answers that `parse` accepts. An interrupted dump is tried again.
    pub fn collect<T>(
        &mut self,
        request: &Request,
        mut parse: impl FnMut(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut attempts = 1..DUMP_ATTEMPTS;
        loop {
            let mut items = Vec::new();
            match self.ask(request, |message| items.extend(parse(message.body))) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted && attempts.next().is_some() => {}
                result => return result.map(|()| items),
            }
        }
    }
}

fn message(request: &Request, sequence: u32) -> Vec<u8> {
    let mut bytes = [&[0; HEADER_LENGTH], request.body.as_slice()].concat();
    let length = bytes.len() as u32;
    let mut header = NetlinkBuffer::new(&mut bytes);
    header.set_length(length);
    header.set_message_type(request.kind);
    header.set_flags(request.flags);
    header.set_sequence_number(sequence);
    bytes
}

/// How [`Listener::drain`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drained {
    Empty,
    /// More notifications may be waiting.
    Partly,
    /// Notifications were lost. Those that were still queued are discarded too, since the caller has to read
    /// everything again and they would be older than that.
    Overflowed,
}

#[derive(Debug)]
pub struct Listener {
    socket: AsyncFd<Socket>,
    buffer: Vec<u8>,
}

impl Listener {
    /// Joins multicast groups, with a queue of `queue_bytes` or as near to it as privileges allow. Groups that
    /// this kernel lacks are left out. It must be called within a tokio runtime.
    pub fn open(protocol: i32, groups: &[u32], queue_bytes: usize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol as isize)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &queue_bytes)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &queue_bytes))?;
        for &group in groups {
            match socket.add_membership(group) {
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
                result => result?,
            }
        }
        Ok(Self { socket: reactor::register(socket)?, buffer: Vec::with_capacity(DATAGRAM_CAPACITY) })
    }

    /// Waits for a notification that arrives after the last drain that emptied the queue.
    pub async fn wait(&self) {
        std::future::poll_fn(|context| self.poll(context)).await;
    }

    /// [`Self::wait`], for callers that wait for several sockets.
    pub fn poll(&self, context: &mut Context) -> Poll<()> {
        self.socket
            .poll_read_ready(context)
            .map(|ready| ready.into_iter().for_each(|mut ready| ready.clear_ready()))
    }

    /// Passes the queued notifications to `each`, without waiting.
    pub fn drain(&mut self, mut each: impl FnMut(Message)) -> Drained {
        for _ in 0..DRAIN_LIMIT {
            match receive(self.socket.get_ref(), &mut self.buffer) {
                Ok(()) => messages(&self.buffer).for_each(|(_, message)| each(message)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Drained::Empty,
                Err(_) => {
                    // The kernel queues nothing more until the socket has been empty, so this ends.
                    while receive(self.socket.get_ref(), &mut self.buffer).is_ok() {}
                    return Drained::Overflowed;
                }
            }
        }
        Drained::Partly
    }
}
