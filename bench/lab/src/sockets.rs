//! TCP sockets that never block, so that one thread serves many and a dead path stops none of the others.

#![allow(unsafe_code, reason = "neither nix nor socket2 has SO_RCVLOWAT")]

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc::{self, c_int};
use socket2::{Domain, Socket, Type};

use crate::{Family, Namespace};

const BACKLOG: c_int = 1024;

/// A listener on every address of a namespace, and its port.
pub(crate) fn listen(namespace: &Namespace, family: Family) -> Result<(Socket, u16)> {
    let address = SocketAddr::new(family.unspecified(), 0);
    let listener = namespace.enter(|| open(address))?;
    listener.bind(&address.into())?;
    listener.listen(BACKLOG)?;
    let port = listener.local_addr()?.as_socket().context("the listener has no port")?.port();
    Ok((listener, port))
}

/// A socket in the calling thread's namespace, of the family of `peer`.
pub(crate) fn open(peer: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(peer), Type::STREAM.nonblocking(), None)?;
    // Closing then discards unsent data, which would keep the namespaces alive.
    socket.set_linger(Some(Duration::ZERO))?;
    Ok(socket)
}

/// Sends the first SYN. Until the handshake ends, reads and writes report that they would block.
pub(crate) fn begin_connecting(socket: &Socket, peer: SocketAddr) -> io::Result<()> {
    match socket.connect(&peer.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(()),
    }
}

/// The connections that wait at a listener.
pub(crate) fn accepted(listener: &Socket) -> impl Iterator<Item = Socket> {
    std::iter::from_fn(|| Some(listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC).ok()?.0))
}

/// The bytes that a read or write moved, or `None` if the connection has ended.
pub(crate) fn moved(outcome: io::Result<usize>) -> Option<usize> {
    match outcome {
        Ok(bytes @ 1..) => Some(bytes),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Some(0),
        _ => None,
    }
}

/// Linux delays its ACKs while data lies unread, unless there is less of it than the socket's low-water mark.
pub(crate) fn acknowledge_unread(socket: &Socket, bytes: c_int) -> Result<()> {
    let (value, len) = ((&raw const bytes).cast(), size_of::<c_int>() as libc::socklen_t);
    // SAFETY: the pointer and the length are those of `bytes`, which outlives the call.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_RCVLOWAT, value, len) };
    Errno::result(status).map(drop).context("cannot set SO_RCVLOWAT")
}
