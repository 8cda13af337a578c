//! Handing a socket to tokio.

#![allow(unsafe_code, reason = "tokio cannot tell by itself that a socket owns its descriptor")]

use std::io;

use netlink_sys::Socket;
use tokio::io::unix::AsyncFd;

/// Registers a socket with the current runtime. Callers must not replace the socket inside the result.
pub(super) fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: A `Socket` owns one open descriptor and closes it only when dropped, and `Listener` uses it only
    // through shared references.
    Ok(unsafe { AsyncFd::register(socket) }?)
}
