//! Who holds the name of a link.

use std::io::{ErrorKind, Read};
use std::time::Duration;
use std::{fmt, fs};

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use socket2::{Domain, SockAddr, Socket, Type};
use tte_core::text::printable;

const CAP_NET_ADMIN: u32 = 12;

/// Another daemon.
pub struct Holder {
    /// Zero if it is in another PID namespace.
    pid: i32,
    /// Its control socket. Empty if it did not say.
    socket: String,
}

impl Holder {
    /// `None` if the name is free, or held by a process that could not steer a link.
    pub fn of(name: &str, patience: Duration) -> Option<Self> {
        let stream = Socket::new(Domain::UNIX, Type::STREAM, None).ok()?;
        // A full backlog must not hold the caller.
        stream.set_nonblocking(true).ok()?;
        stream.connect(&SockAddr::unix(format!("\0{name}")).ok()?).ok()?;
        let peer = getsockopt(&stream, sockopt::PeerCredentials).ok()?;
        if ![0, geteuid().as_raw()].contains(&peer.uid()) && !administers_network(peer.pid(), peer.uid()) {
            return None;
        }
        stream.set_nonblocking(false).and_then(|()| stream.set_read_timeout(Some(patience))).ok()?;
        let mut path = vec![0; libc::PATH_MAX as usize];
        let length = match (&stream).read(&mut path) {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => return None,
            // A daemon that is stopped says nothing, and goes on steering when it wakes.
            said => said.unwrap_or(0),
        };
        Some(Self { pid: peer.pid(), socket: String::from_utf8_lossy(&path[..length]).into_owned() })
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pid {
            0 => f.write_str("in another PID namespace")?,
            pid => write!(f, "as pid {pid}")?,
        }
        match self.socket.as_str() {
            "" => f.write_str(", and does not answer"),
            socket => write!(f, ", with the socket {}", printable(socket)),
        }
    }
}

/// Anyone has every capability in a user namespace of their own, so only those in this process's namespace count.
fn administers_network(pid: i32, uid: u32) -> bool {
    let read = |process: &dyn fmt::Display, file| fs::read_to_string(format!("/proc/{process}/{file}")).ok();
    read(&pid, "uid_map") == read(&"self", "uid_map")
        && read(&pid, "status").is_some_and(|status| has_net_admin(&status, uid))
}

/// The user must match, since the process that began to listen may have ended and left its number to another.
fn has_net_admin(status: &str, uid: u32) -> bool {
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    let effective_user = field("Uid:").split_whitespace().nth(1).and_then(|user| user.parse().ok());
    effective_user == Some(uid)
        && u64::from_str_radix(field("CapEff:").trim(), 16).is_ok_and(|bits| bits >> CAP_NET_ADMIN & 1 != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_listening_user_with_the_capability_counts() {
        let status = |bits: &str| format!("Name:\ttte\nUid:\t998\t998\t998\t998\nCapEff:\t{bits}\n");
        assert!(has_net_admin(&status("000000c000003401"), 998));
        assert!(!has_net_admin(&status("000000c000003401"), 1000));
        assert!(!has_net_admin(&status("0000000000002000"), 998));
    }
}
