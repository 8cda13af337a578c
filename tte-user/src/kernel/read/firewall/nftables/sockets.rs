//! Sockets for what [`Client`](crate::kernel::netlink::Client) cannot do: to listen without a runtime, and to give
//! up a dump half-way.

use std::io;

use netlink_packet_core::{NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer};
use netlink_sys::Socket;
use nix::sys::socket::{setsockopt, sockopt};

use crate::kernel::netlink::{Message, Request};

const MESSAGE_HEADER: usize = size_of::<libc::nlmsghdr>();
/// Twice what the kernel puts into one datagram.
const DATAGRAM_CAPACITY: usize = 64 << 10;
/// Enough for a transaction of some ten thousand rules. Only what is queued takes memory.
const QUEUE_BYTES: usize = 8 << 20;
/// Datagrams that one drain reads, so that a storm cannot hold its caller.
const DRAIN_LIMIT: usize = 16_384;

struct Receiver {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Receiver {
    fn open() -> io::Result<Self> {
        let mut socket = Socket::new(libc::NETLINK_NETFILTER as isize)?;
        socket.bind_auto()?;
        Ok(Self { socket, buffer: Vec::with_capacity(DATAGRAM_CAPACITY) })
    }

    /// The messages of the next datagram. The kernel makes those of a dump within the call, so it never waits.
    fn receive(&mut self) -> io::Result<impl Iterator<Item = Message<'_>>> {
        self.buffer.clear();
        self.socket.recv(&mut self.buffer, libc::MSG_DONTWAIT)?;
        let mut rest = &self.buffer[..];
        Ok(std::iter::from_fn(move || {
            let header = NetlinkBuffer::new_checked(rest).ok()?;
            let length = header.length() as usize;
            let body = rest.get(MESSAGE_HEADER..length)?;
            rest = rest.get(length.next_multiple_of(align_of::<u32>())..).unwrap_or_default();
            Some(Message { kind: header.message_type(), flags: header.flags(), body })
        }))
    }
}

pub struct Notifications(Receiver);

impl Notifications {
    pub fn open() -> io::Result<Self> {
        let receiver = Receiver::open()?;
        setsockopt(&receiver.socket, sockopt::RcvBufForce, &QUEUE_BYTES)
            .or_else(|_| setsockopt(&receiver.socket, sockopt::RcvBuf, &QUEUE_BYTES))?;
        receiver.socket.add_membership(libc::NFNLGRP_NFTABLES as u32)?;
        Ok(Self(receiver))
    }

    /// Passes the queued notifications to `each`. It is false if some were lost.
    pub fn drain(&mut self, mut each: impl FnMut(Message)) -> bool {
        for _ in 0..DRAIN_LIMIT {
            match self.0.receive().map(|messages| messages.for_each(&mut each)) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => {
                    // The kernel queues nothing more until the socket has been empty, so this ends.
                    while self.0.receive().is_ok() {}
                    return false;
                }
            }
        }
        true
    }
}

/// Counts the first items of dumps. To dump a set of 100,000 elements would take the kernel seconds.
#[derive(Default)]
pub struct Counter(Option<Receiver>);

impl Counter {
    /// Whether a dump has more than `limit` items, of which `count` tells how many one message has.
    pub fn exceeds(
        &mut self,
        request: &Request,
        limit: usize,
        count: impl Fn(&[u8]) -> usize,
    ) -> io::Result<bool> {
        // Only closing its socket ends a dump early.
        let mut receiver = self.0.take().map_or_else(Receiver::open, Ok)?;
        let mut bytes = [&[0; MESSAGE_HEADER], &request.body[..]].concat();
        let length = bytes.len() as u32;
        let mut header = NetlinkBuffer::new(&mut bytes);
        header.set_length(length);
        header.set_message_type(request.kind);
        header.set_flags(request.flags);
        receiver.socket.send(&bytes, 0)?;
        let (mut items, mut is_done) = (0, false);
        while items <= limit && !is_done {
            for message in receiver.receive()? {
                is_done |= matches!(message.kind, NLMSG_DONE | NLMSG_ERROR);
                items += if is_done { 0 } else { count(message.body) };
            }
        }
        self.0 = is_done.then_some(receiver);
        Ok(items > limit)
    }
}
