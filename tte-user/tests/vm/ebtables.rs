//! The rules of ebtables-legacy, which the machine's own kernel may lack.

#![allow(unsafe_code, reason = "a table is set through a socket option that holds pointers")]

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use nix::errno::Errno;
use tte_lab::{Family, Link};

use crate::harness::{Config, Lab};

/// `length` bytes that are zero but for `fields`, each at its offset.
fn record(length: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fields.iter().for_each(|(at, value)| bytes[*at..][..value.len()].copy_from_slice(value));
    bytes
}

/// Does what `ebtables-legacy -A OUTPUT -p IPv4 -o PORT -j DROP` does to an empty table, with the layouts of `ebtables.h`.
fn drop_ipv4_on(port: &str) -> Result<()> {
    const EBT_SO_SET_ENTRIES: i32 = 128;
    let word = i32::to_ne_bytes;
    let chain = |name: &str, rules| record(48, &[(4, name.as_bytes()), (40, &word(-1)), (44, &word(rules))]);
    let offsets = [112, 112, 160].map(word).concat();
    let target = record(48, &[(0, b"standard"), (32, &word(8)), (40, &word(-2))]);
    let rule =
        record(160, &[(0, &word(1)), (8, &[8, 0]), (42, port.as_bytes()), (100, &offsets), (112, &target)]);
    let entries = [chain("INPUT", 0), chain("FORWARD", 0), chain("OUTPUT", 1), rule].concat();
    let hooks = [0, 48, 96].map(|at| (entries.as_ptr() as usize + at).to_ne_bytes());
    let sizes = [0b1110, 1, entries.len() as i32].map(word).concat();
    let table = record(120, &[(0, b"filter"), (32, &sizes), (56, &hooks.concat()), (112, &hooks[0])]);
    let (socket, length) = (UdpSocket::bind("0.0.0.0:0")?, (table.len() + entries.len()) as u32);
    // SAFETY: the kernel reads `table`, and through its pointers `entries`. Both outlive the call.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), 0, EBT_SO_SET_ENTRIES, table.as_ptr().cast(), length) };
    Ok(Errno::result(status).map(drop)?)
}

#[test]
fn a_bridge_is_no_backup_while_ebtables_drops_what_leaves_by_its_port() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh("modprobe ebtable_filter")?;
    lab.router.ip("address flush dev bak
         link add br0 up type bridge
         link set bak master br0
         address add 10.3.0.1/24 dev br0")?;
    let config = Config::default().link(Link::PRIMARY).link(Link::BACKUP);
    let config = config.backup(Link::PRIMARY, Link { name: "br0", ..Link::BACKUP }, lab.family);
    for (port, is_refused) in [("bak", true), ("guest", false)] {
        lab.router.enter(|| drop_ipv4_on(port))?;
        let outcome = lab.tte(&["check"], &config)?;
        let mut lines = outcome.stdout.lines().chain(outcome.stderr.lines());
        let is_told = lines
            .any(|line| line.contains("not used") && line.contains("ebtables-legacy chain filter OUTPUT"));
        ensure!(is_told == is_refused, "{}{}", outcome.stdout, outcome.stderr);
    }
    Ok(())
}
