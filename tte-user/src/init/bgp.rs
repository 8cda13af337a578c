//! Recognises a BGP edge: a router that has BGP sessions by several interfaces.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::{Command, Stdio};

use serde_json::Value;
use tte_core::config::Frr;

use crate::feeds::frr::Vty;
use crate::kernel::{Interface, InterfaceKind, KernelState};

/// As the kernel lists them, in hexadecimal.
const BGP_PORT: &str = "00B3";
const ESTABLISHED: &str = "01";

#[derive(Debug)]
pub struct Edge {
    /// Those that have a neighbour with a session.
    pub(super) interfaces: BTreeSet<u32>,
    /// Where tte can reach the daemon. FRR takes no session at 127.0.0.1.
    pub(super) address: Ipv4Addr,
    /// Whether the interface of that address has IPv6, without which FRR 9.1 and later refuse a session for IPv6.
    pub(super) has_ipv6: bool,
    /// With its AS, if it has answered.
    pub(super) daemon: Option<(Daemon, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Daemon {
    Frr,
    Bird,
}

impl Edge {
    pub fn find(kernel: &KernelState) -> Option<Self> {
        let sockets =
            ["tcp", "tcp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default());
        let edge =
            Self::of_peers(kernel, sockets.iter().flat_map(|table| table.lines()).filter_map(peer_of))?;
        let daemon = frr_asn().map(|asn| (Daemon::Frr, asn)).or_else(|| Some((Daemon::Bird, bird_asn()?)));
        Some(Self { daemon, ..edge })
    }

    pub(super) fn of_peers(kernel: &KernelState, peers: impl Iterator<Item = IpAddr>) -> Option<Self> {
        let addresses = || {
            kernel
                .interfaces
                .values()
                .filter(|it| it.master.is_none())
                .flat_map(|it| it.addresses.iter().map(move |own| (it, own.addr())))
        };
        let remote = peers.filter(|peer| !peer.is_loopback() && addresses().all(|(_, own)| own != *peer));
        let interfaces: BTreeSet<u32> = remote
            .flat_map(|peer| {
                kernel.interfaces.keys().copied().filter(move |&index| kernel.mac_of(index, peer).is_some())
            })
            .collect();
        let lacks_ipv6 =
            |it: &Interface| it.addresses.iter().all(|own| own.addr().is_ipv4() || own.addr().is_loopback());
        let ipv4 = addresses().filter_map(|(interface, own)| match own {
            IpAddr::V4(own) if !own.is_loopback() => {
                Some((lacks_ipv6(interface), interface.kind != InterfaceKind::Loopback, own))
            }
            _ => None,
        });
        let (has_ipv6, address) =
            ipv4.min().map_or((true, Ipv4Addr::LOCALHOST), |(lacks_ipv6, _, own)| (!lacks_ipv6, own));
        (interfaces.len() > 1).then_some(Self { interfaces, address, has_ipv6, daemon: None })
    }
}

/// The far end of a line of /proc/net/tcp or tcp6, if that is a BGP session.
fn peer_of(line: &str) -> Option<IpAddr> {
    let [_, local, remote, ESTABLISHED, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let (address, _) =
        remote.split_once(':').filter(|_| [local, remote].iter().any(|it| it.ends_with(BGP_PORT)))?;
    let word = |at: usize| Some(u32::from_str_radix(address.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let octets = (0..address.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ipv6 = || Some(Ipv6Addr::from(<[u8; 16]>::try_from(&*octets).ok()?).to_canonical());
    <[u8; 4]>::try_from(&*octets).ok().map(IpAddr::from).or_else(ipv6)
}

fn frr_asn() -> Option<u32> {
    let summary: Value = Vty::connect(&Frr::default().directory, "bgpd").ok()?.show("bgp summary").ok()?;
    summary.as_object()?.values().find_map(|family| family["as"].as_u64()?.try_into().ok())
}

fn bird_asn() -> Option<u32> {
    let shown =
        Command::new("birdc").args(["-r", "show", "protocols", "all"]).stdin(Stdio::null()).output().ok()?;
    let text = String::from_utf8_lossy(&shown.stdout);
    text.lines().find_map(|line| line.trim().strip_prefix("Local AS:")?.trim().parse().ok())
}
