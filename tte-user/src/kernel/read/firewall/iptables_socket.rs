//! Fetching iptables-legacy's tables, which the kernel hands out through socket options.

#![allow(unsafe_code, reason = "these socket options read their buffer before they fill it")]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use tte_engine::system::Family;

use crate::kernel::netlink::u32_at;

/// `IPT_SO_GET_INFO` and `IPT_SO_GET_ENTRIES`, which are the same for IPv6.
const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
const NAME_LENGTH: usize = 32;
pub const HOOKS: usize = 5;

/// `struct ipt_getinfo`, in words after the name.
const VALID_HOOKS: usize = 0;
const HOOK_ENTRIES: usize = 1;
const UNDERFLOWS: usize = HOOK_ENTRIES + HOOKS;
const SIZE: usize = UNDERFLOWS + HOOKS + 1;
const INFO_LENGTH: usize = NAME_LENGTH + (SIZE + 1) * size_of::<u32>();
/// `struct ipt_get_entries`.
const ENTRIES_OFFSET: usize = (NAME_LENGTH + size_of::<u32>()).next_multiple_of(align_of::<u64>());

/// A table as the kernel runs it.
#[derive(PartialEq)]
pub struct Blob {
    pub entries: Vec<u8>,
    pub built_in: Vec<BuiltIn>,
}

/// Where a built-in chain lies in [`Blob::entries`].
#[derive(PartialEq)]
pub struct BuiltIn {
    pub hook: usize,
    pub start: usize,
    /// The entry that holds the policy.
    pub policy: usize,
}

/// The tables in use. Asking for any other would create it.
pub fn table_names(family: Family) -> io::Result<Vec<String>> {
    let file = if family == Family::Ipv4 { "ip_tables_names" } else { "ip6_tables_names" };
    match std::fs::read_to_string(format!("/proc/thread-self/net/{file}")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        names => Ok(names?.lines().map(str::to_owned).collect()),
    }
}

pub fn fetch(family: Family, table: &str) -> io::Result<Blob> {
    let (domain, level) = match family {
        Family::Ipv4 => (AddressFamily::Inet, libc::IPPROTO_IP),
        Family::Ipv6 => (AddressFamily::Inet6, libc::IPPROTO_IPV6),
    };
    let socket = socket(domain, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut name = table.as_bytes().to_vec();
    name.resize(NAME_LENGTH, 0);

    let info = exchange(&socket, level, GET_INFO, name.clone(), INFO_LENGTH)?;
    let word = |position| u32_at(&info, NAME_LENGTH + position * size_of::<u32>()).unwrap_or(0) as usize;
    let built_in = (0..HOOKS)
        .filter(|hook| word(VALID_HOOKS) & 1 << hook != 0)
        .map(|hook| BuiltIn { hook, start: word(HOOK_ENTRIES + hook), policy: word(UNDERFLOWS + hook) })
        .collect();

    name.extend((word(SIZE) as u32).to_ne_bytes());
    let entries =
        exchange(&socket, level, GET_ENTRIES, name, ENTRIES_OFFSET + word(SIZE))?.split_off(ENTRIES_OFFSET);
    Ok(Blob { entries, built_in })
}

/// Pads `buffer` to `length`, and has the kernel fill in the rest.
fn exchange(
    socket: &OwnedFd,
    level: i32,
    option: i32,
    mut buffer: Vec<u8>,
    length: usize,
) -> io::Result<Vec<u8>> {
    buffer.resize(length, 0);
    let mut length = length as libc::socklen_t;
    // SAFETY: `buffer` is valid for `length` bytes, and the kernel writes no more than that.
    let status = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, option, buffer.as_mut_ptr().cast(), &raw mut length)
    };
    match (status, io::Error::last_os_error()) {
        (0, _) => Ok(buffer),
        // The table was replaced after its size was read.
        (_, error) if error.kind() == io::ErrorKind::WouldBlock => Err(io::ErrorKind::Interrupted.into()),
        (_, error) => Err(error),
    }
}
