//! Raw Ethernet frames.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::libc::PACKET_OUTGOING;
use nix::sys::socket::{
    AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, bind, recvfrom, send, setsockopt,
    socket, sockopt,
};

use crate::Namespace;

const CAPTURE_BUFFER: usize = 64 << 20;
const LARGEST_FRAME: usize = 1 << 16;

/// Sends frames from an interface, and captures those that arrive on it.
#[derive(Debug)]
pub struct Tap {
    socket: OwnedFd,
}

impl Tap {
    pub fn open(namespace: &Namespace, interface: &str) -> Result<Self> {
        Self::capturing(namespace, interface, Some(SockProtocol::EthAll))
    }

    /// A tap that captures nothing.
    pub fn for_sending(namespace: &Namespace, interface: &str) -> Result<Self> {
        Self::capturing(namespace, interface, None)
    }

    fn capturing(namespace: &Namespace, interface: &str, protocol: Option<SockProtocol>) -> Result<Self> {
        namespace.enter(|| {
            let address = getifaddrs()?
                .filter(|entry| entry.interface_name == interface)
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .with_context(|| format!("there is no interface {interface}"))?;
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let socket = socket(AddressFamily::Packet, SockType::Raw, flags, protocol)?;
            setsockopt(&socket, sockopt::RcvBufForce, &CAPTURE_BUFFER)?;
            setsockopt(&socket, sockopt::SndBufForce, &CAPTURE_BUFFER)?;
            bind(socket.as_raw_fd(), &address)?;
            let tap = Self { socket };
            // Until it was bound, the socket listened on every interface.
            tap.arrivals()?;
            Ok(tap)
        })
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        send(self.socket.as_raw_fd(), frame, MsgFlags::empty()).context("cannot send a frame")?;
        Ok(())
    }

    /// The frames that have arrived since the last call.
    pub fn arrivals(&self) -> Result<Vec<Vec<u8>>> {
        let mut frames = Vec::new();
        let mut buffer = vec![0; LARGEST_FRAME];
        loop {
            match recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer) {
                Ok((_, Some(from))) if from.pkttype() == PACKET_OUTGOING => {}
                Ok((len, _)) => frames.push(buffer[..len].to_vec()),
                Err(Errno::EAGAIN) => return Ok(frames),
                Err(error) => return Err(error).context("cannot capture"),
            }
        }
    }
}
