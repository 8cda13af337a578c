//! A packet socket that sees the IS-IS frames of one interface, in both directions.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{LinkAddr, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use socket2::{Domain, SockFilter, Type};
use tte_proto::isis::packet::DISCRIMINATOR;
use tte_proto::isis::{Direction, Interface, frame};

use crate::feeds::opcode::{JUMP_IF_EQUAL, LOAD_WORD, RETURN};
use crate::feeds::packet;

/// Room for a burst of several thousand LSPs. What is lost beyond that is sent again.
const QUEUE_BYTES: usize = 8 << 20;
const LARGEST_FRAME: usize = 1 << 16;
/// tte has one circuit. A fixed number lets it rejoin an adjacency that the router still holds.
const CIRCUIT: u32 = 1;

/// The index and the MAC of an interface.
type Link = (usize, [u8; 6]);

pub(super) struct Socket {
    socket: socket2::Socket,
    name: String,
    link: Link,
    buffer: Vec<u8>,
}

impl Socket {
    pub fn open(name: &str) -> Result<Self> {
        let (link @ (index, _), _) = look_up(name)?;
        let open = || -> io::Result<_> {
            // Without a protocol it receives nothing until it is bound, by when the filter is in place.
            let socket = socket2::Socket::new(Domain::PACKET, Type::RAW, None)?;
            socket.attach_filter(&filter())?;
            setsockopt(&socket, sockopt::RcvBufForce, &QUEUE_BYTES)
                .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &QUEUE_BYTES))?;
            packet::bind(&socket, index)?;
            frame::GROUPS.iter().try_for_each(|group| packet::join(&socket, index, group))?;
            Ok(socket)
        };
        let socket = open().map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => anyhow!("cannot listen on {name}; grant tte CAP_NET_RAW"),
            _ => anyhow!("cannot listen on {name}: {error}"),
        })?;
        Ok(Self { socket, name: name.to_owned(), link, buffer: vec![0; LARGEST_FRAME] })
    }

    /// The interface as it is now.
    ///
    /// # Errors
    /// It is down, gone, or no longer the one that was opened.
    pub fn inspect(&self) -> Result<Interface> {
        let (link, addresses) = look_up(&self.name)?;
        ensure!(link == self.link, "{} was replaced", self.name);
        Ok(Interface { circuit: CIRCUIT, addresses })
    }

    /// A PDU that cannot be sent counts as lost, which the protocol repairs.
    pub fn send(&self, pdu: &[u8]) {
        if let Err(error) =
            self.socket.send_with_flags(&frame::ethernet(self.link.1, pdu), libc::MSG_DONTWAIT)
        {
            tracing::debug!("{}: cannot send a PDU: {error}", self.name);
        }
    }

    /// The next PDU, if one comes within `wait`.
    pub fn receive(&mut self, wait: Duration) -> Result<Option<(&[u8], Direction)>> {
        let flags = if wait.is_zero() {
            MsgFlags::MSG_DONTWAIT
        } else {
            self.socket.set_read_timeout(Some(wait.max(Duration::from_millis(1))))?;
            MsgFlags::empty()
        };
        let mut parts = [io::IoSliceMut::new(&mut self.buffer)];
        let (length, from) = match recvmsg::<LinkAddr>(self.socket.as_raw_fd(), &mut parts, None, flags) {
            Ok(message) => (message.bytes, message.address),
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
            Err(error) => return Err(anyhow!("cannot listen on {}: {}", self.name, error.desc())),
        };
        let is_outgoing = from.is_some_and(|from| from.pkttype() == libc::PACKET_OUTGOING);
        let direction = if is_outgoing { Direction::Outgoing } else { Direction::Incoming };
        Ok(frame::ethernet_pdu(&self.buffer[..length]).map(|pdu| (pdu, direction)))
    }
}

/// An interface that is fit for use, and its addresses.
fn look_up(name: &str) -> Result<(Link, Vec<IpAddr>)> {
    let entries = getifaddrs().context("cannot list the interfaces")?;
    let entries: Vec<_> = entries.filter(|entry| entry.interface_name == name).collect();
    let first = entries.first().with_context(|| {
        format!("there is no interface {name}; create it, or have tte do so with veth-peer in [igp]")
    })?;
    let is_running = first.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_LOWER_UP);
    ensure!(is_running, "{name} is down or has no carrier; bring it and its peer up");
    let ethernet = |entry: &InterfaceAddress| {
        let link = *entry.address?.as_link_addr().filter(|link| link.hatype() == libc::ARPHRD_ETHER)?;
        Some((link.ifindex(), link.addr()?))
    };
    let link = entries.iter().find_map(ethernet).with_context(|| format!("{name} is not Ethernet"))?;
    let ip = |address: SockaddrStorage| {
        let ipv4 = address.as_sockaddr_in().map(|address| IpAddr::from(address.ip()));
        ipv4.or_else(|| address.as_sockaddr_in6().map(|address| address.ip().into()))
    };
    Ok((link, entries.iter().filter_map(|entry| ip(entry.address?)).collect()))
}

/// Classic BPF that passes untagged IS-IS frames, so that listening on a busy link copies nothing else. A tagged
/// frame belongs to a VLAN interface.
fn filter() -> [SockFilter; 6] {
    const ETHERNET_HEADER: u32 = 14;
    let [dsap, ssap, control] = frame::LLC;
    [
        SockFilter::new(LOAD_WORD, 0, 0, ETHERNET_HEADER),
        SockFilter::new(JUMP_IF_EQUAL, 0, 3, u32::from_be_bytes([dsap, ssap, control, DISCRIMINATOR])),
        SockFilter::new(LOAD_WORD, 0, 0, (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT).cast_unsigned()),
        SockFilter::new(JUMP_IF_EQUAL, 0, 1, 0),
        SockFilter::new(RETURN, 0, 0, u32::MAX),
        SockFilter::new(RETURN, 0, 0, 0),
    ]
}
