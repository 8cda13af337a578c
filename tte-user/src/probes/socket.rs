//! A packet socket that sends on any interface, and receives one family's echo replies from all of them.

#![allow(unsafe_code, reason = "neither nix nor socket2 wraps these calls of packet(7)")]

use std::io::{self, Read};
use std::os::fd::AsRawFd;

use etherparse::{EtherType, IpNumber, icmpv4, icmpv6};
use nix::errno::Errno;
use socket2::{Domain, Protocol, SockFilter, Type};
use tte_engine::system::{Family, Mac};

use crate::feeds::opcode::{JUMP_IF_EQUAL, LOAD_BYTE, LOAD_HALF_WORD, RETURN};

/// More than an answer has.
const LONGEST_PACKET: usize = 128;
const PACKET_QDISC_BYPASS: i32 = 20;

/// The kernel wants room for a whole hardware address, and that of a tunnel over IPv6 has 16 bytes.
#[repr(C)]
struct Address {
    link: libc::sockaddr_ll,
    rest: [u8; 8],
}

pub struct Socket(socket2::Socket);

impl Socket {
    pub fn open(family: Family, identifier: u16) -> io::Result<Self> {
        let ether_type = if family == Family::Ipv4 { EtherType::IPV4 } else { EtherType::IPV6 };
        let protocol = Protocol::from(i32::from(ether_type.0.to_be()));
        let socket = socket2::Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol))?;
        socket.attach_filter(&filter(family, identifier))?;
        // This skips the tc hook, so a request is neither counted nor diverted. Nor does a full queue drop it.
        let on: libc::c_int = 1;
        let (pointer, length) = ((&raw const on).cast(), size_of_val(&on) as u32);
        // SAFETY: The pointer and the length describe `on`, which outlives the call.
        Errno::result(unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, PACKET_QDISC_BYPASS, pointer, length)
        })?;
        Ok(Self(socket))
    }

    /// The kernel adds the link's header, if it has one.
    pub fn send(
        &self,
        ifindex: u32,
        mac: Option<Mac>,
        ether_type: EtherType,
        packet: &[u8],
    ) -> io::Result<()> {
        let mut link = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ether_type.0.to_be(),
            sll_ifindex: ifindex.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: mac.map_or(0, |mac| mac.len() as u8),
            sll_addr: [0; 8],
        };
        link.sll_addr[..size_of::<Mac>()].copy_from_slice(&mac.unwrap_or_default());
        let address = Address { link, rest: [0; 8] };
        let (pointer, length) = ((&raw const address).cast(), size_of_val(&address) as u32);
        // SAFETY: The pointers and the lengths describe `packet` and `address`, which outlive the call.
        let sent = unsafe {
            libc::sendto(self.0.as_raw_fd(), packet.as_ptr().cast(), packet.len(), 0, pointer, length)
        };
        Ok(Errno::result(sent).map(drop)?)
    }

    /// The packets that have arrived, from their IP headers on.
    pub fn arrivals(&self) -> impl Iterator<Item = Vec<u8>> {
        std::iter::from_fn(|| {
            let mut packet = [0; LONGEST_PACKET];
            (&self.0).read(&mut packet).ok().map(|length| packet[..length].to_vec())
        })
    }
}

/// Accepts the echo replies with this identifier. They have no IP options, since the requests have none.
fn filter(family: Family, identifier: u16) -> [SockFilter; 8] {
    let (protocol_at, protocol, icmp_at, reply) = match family {
        Family::Ipv4 => (9, IpNumber::ICMP, 20, icmpv4::TYPE_ECHO_REPLY),
        Family::Ipv6 => (6, IpNumber::IPV6_ICMP, 40, icmpv6::TYPE_ECHO_REPLY),
    };
    [
        SockFilter::new(LOAD_BYTE, 0, 0, protocol_at),
        SockFilter::new(JUMP_IF_EQUAL, 0, 5, protocol.0.into()),
        SockFilter::new(LOAD_BYTE, 0, 0, icmp_at),
        SockFilter::new(JUMP_IF_EQUAL, 0, 3, reply.into()),
        SockFilter::new(LOAD_HALF_WORD, 0, 0, icmp_at + 4),
        SockFilter::new(JUMP_IF_EQUAL, 0, 1, identifier.into()),
        SockFilter::new(RETURN, 0, 0, LONGEST_PACKET as u32),
        SockFilter::new(RETURN, 0, 0, 0),
    ]
}
