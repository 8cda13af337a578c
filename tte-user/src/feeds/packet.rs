//! Two calls of packet(7).

#![allow(unsafe_code, reason = "neither nix nor socket2 wraps them")]

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use socket2::Socket;

/// Only a socket for all protocols sees what other programs send.
pub fn bind(socket: &Socket, index: usize) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let (pointer, length) = ((&raw const address).cast(), size_of_val(&address) as u32);
    // SAFETY: The pointer and the length describe `address`, which outlives the call.
    Ok(Errno::result(unsafe { libc::bind(socket.as_raw_fd(), pointer, length) }).map(drop)?)
}

/// Has the interface accept a group address for as long as the socket is open.
pub fn join(socket: &Socket, index: usize, group: &[u8; 6]) -> io::Result<()> {
    let mut request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_MULTICAST as u16,
        mr_alen: group.len() as u16,
        mr_address: [0; 8],
    };
    request.mr_address[..group.len()].copy_from_slice(group);
    let (pointer, length) = ((&raw const request).cast(), size_of_val(&request) as u32);
    // SAFETY: The pointer and the length describe `request`, which outlives the call.
    let status = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, pointer, length)
    };
    Ok(Errno::result(status).map(drop)?)
}
