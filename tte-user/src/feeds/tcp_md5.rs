//! The socket option for TCP MD5 signatures (RFC 2385).

#![allow(unsafe_code, reason = "neither nix nor socket2 wraps TCP_MD5SIG")]

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use socket2::{Domain, SockAddr, SockAddrStorage, Socket};
use tte_core::config::Secret;

/// `struct tcp_md5sig` of linux/tcp.h.
#[repr(C)]
struct Signature {
    address: SockAddrStorage,
    flags_and_prefix: [u8; 2],
    key_length: u16,
    ifindex: i32,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

/// Has `socket` sign and check the segments that it exchanges with `peer`, or stop doing so.
pub(super) fn set(socket: &Socket, peer: IpAddr, password: Option<&Secret>) -> io::Result<()> {
    let peer = match (socket.domain()?, peer) {
        (Domain::IPV6, IpAddr::V4(peer)) => peer.to_ipv6_mapped().into(),
        // Such a peer cannot connect in any case.
        (Domain::IPV4, IpAddr::V6(_)) => return Ok(()),
        _ => peer,
    };
    let key = password.map_or(&[][..], Secret::expose);
    let mut signature = Signature {
        address: SockAddr::from(SocketAddr::new(peer, 0)).as_storage(),
        flags_and_prefix: [0; 2],
        key_length: key.len() as u16,
        ifindex: 0,
        key: [0; _],
    };
    let too_long = || io::Error::new(ErrorKind::InvalidInput, "the password is too long for TCP MD5");
    signature.key.get_mut(..key.len()).ok_or_else(too_long)?.copy_from_slice(key);
    let (value, length) = ((&raw const signature).cast(), size_of::<Signature>() as libc::socklen_t);
    // SAFETY: the descriptor is open, and the kernel only reads the `length` bytes of `signature`.
    if unsafe { libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_MD5SIG, value, length) }
        == 0
    {
        return Ok(());
    }
    match io::Error::last_os_error() {
        // There was none to remove, or the kernel knows no signatures.
        _ if key.is_empty() => Ok(()),
        error => Err(io::Error::new(error.kind(), format!("the kernel refuses TCP MD5: {error}"))),
    }
}
