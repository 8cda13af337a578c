//! Fetching the tables of ebtables-legacy, which the kernel hands out through socket options.

#![allow(unsafe_code, reason = "these socket options read their buffer, and write through a pointer in it")]

use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const EBT_SO_GET_INFO: i32 = 128;
const EBT_SO_GET_ENTRIES: i32 = 129;

/// `struct ebt_replace`. Without counters, the kernel follows only `entries`.
#[repr(C)]
#[derive(Default)]
struct Replace {
    name: [u8; 32],
    valid_hooks: u32,
    count: u32,
    size: u32,
    hook_entries: [usize; 6],
    counter_count: u32,
    counters: usize,
    entries: usize,
}

/// The chains and rules of a table. It fails with `EINVAL` if the table is replaced meanwhile.
pub fn fetch(table: &str) -> nix::Result<Vec<u8>> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut request = Replace::default();
    request.name.iter_mut().zip(table.bytes()).for_each(|(place, byte)| *place = byte);
    let ask = |option, request: &mut Replace, entries: &mut [u8]| {
        request.entries = entries.as_mut_ptr() as usize;
        let mut length = (size_of::<Replace>() + entries.len()) as libc::socklen_t;
        let request = std::ptr::from_mut(request).cast();
        // SAFETY: the kernel touches only `request` and `entries`, and refuses a `length` that is not that of both.
        Errno::result(unsafe {
            libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_IP, option, request, &raw mut length)
        })
    };
    ask(EBT_SO_GET_INFO, &mut request, &mut [])?;
    let mut entries = vec![0; request.size as usize];
    ask(EBT_SO_GET_ENTRIES, &mut request, &mut entries)?;
    Ok(entries)
}
