//! The parts of label stacks and SRv6 headers that are the same for every packet.

use std::net::{IpAddr, Ipv6Addr};

use bytemuck::Zeroable;
use tte_core::tunnel::{MAX_LABELS, MAX_SEGMENTS, Tunnel};
use tte_ebpf::{Encap, Family};

use crate::kernel::{InterfaceKind, Machine};

const BOTTOM_OF_STACK: u32 = 1 << 8;
const SEGMENT_ROUTING: u8 = 4;

/// `None` if the tunnel is too long, or has no source address.
pub fn of_tunnel(tunnel: &Tunnel, machine: &Machine, ifindex: u32) -> Option<Encap> {
    match tunnel {
        Tunnel::None => Some(Encap::zeroed()),
        Tunnel::Mpls(stack) => (stack.len() <= MAX_LABELS).then(|| labels(stack, fixed_ttl(machine))),
        Tunnel::Srv6 { segments, reduced, source } => {
            srv6(source.or_else(|| tunnel_source(machine, ifindex))?, segments, *reduced)
        }
    }
}

/// Without a `ttl` the labels take the packet's.
pub fn labels(stack: &[u32], ttl: Option<u8>) -> Encap {
    let entry =
        |(at, label): (usize, &u32)| label << 12 | if at + 1 == stack.len() { BOTTOM_OF_STACK } else { 0 };
    let bytes: Vec<u8> = stack.iter().enumerate().map(entry).flat_map(u32::to_be_bytes).collect();
    Encap { ttl: ttl.unwrap_or(0), ..of_bytes(&bytes) }
}

/// The TTL that the kernel gives to labels that it pushes, unless it propagates the packet's.
pub fn fixed_ttl(machine: &Machine) -> Option<u8> {
    machine.mpls.filter(|mpls| !mpls.ip_ttl_propagate).map(|mpls| mpls.default_ttl)
}

/// RFC 8754 section 2. The programs fill in the first eight bytes, and the routing header's next header.
fn srv6(source: Ipv6Addr, segments: &[Ipv6Addr], reduced: bool) -> Option<Encap> {
    let (first, rest) = segments.split_first().filter(|_| segments.len() <= MAX_SEGMENTS)?;
    let mut bytes = [&[0; 8], &source.octets()[..], &first.octets()].concat();
    let listed = if reduced { rest } else { segments };
    if let Some(last_entry) = (listed.len() as u8).checked_sub(1) {
        bytes.extend([0, 2 * listed.len() as u8, SEGMENT_ROUTING, rest.len() as u8, last_entry, 0, 0, 0]);
        bytes.extend(listed.iter().rev().flat_map(Ipv6Addr::octets));
    }
    Some(Encap { srv6: 1, ..of_bytes(&bytes) })
}

fn of_bytes(bytes: &[u8]) -> Encap {
    let mut encap = Encap { len: bytes.len() as u8, ..Encap::zeroed() };
    bytemuck::bytes_of_mut(&mut encap.bytes)[..bytes.len()].copy_from_slice(bytes);
    encap
}

/// The family of a packet of `inner` once it is encapsulated.
pub fn outer_family(encap: &Encap, inner: Family) -> Family {
    match (encap.len, encap.srv6) {
        (0, _) => inner,
        (_, 0) => Family::Label,
        _ => Family::V6,
    }
}

/// The source address for a tunnel that leaves by an interface: a global one of its own, else of the loopback
/// interface, else of any.
pub fn tunnel_source(machine: &Machine, ifindex: u32) -> Option<Ipv6Addr> {
    let all = machine.interfaces.values();
    let loopbacks = all.clone().filter(|interface| interface.kind == InterfaceKind::Loopback);
    let mut addresses = machine
        .interface(ifindex)
        .into_iter()
        .chain(loopbacks)
        .chain(all)
        .flat_map(|interface| &interface.addresses);
    addresses.find_map(|address| match address.addr() {
        IpAddr::V6(address) if !address.is_loopback() && !address.is_unicast_link_local() => Some(address),
        _ => None,
    })
}

/// An address as it lies in a packet, IPv4 in the first word.
pub fn address_words(address: IpAddr) -> [u32; 4] {
    match address {
        IpAddr::V4(address) => [u32::from_ne_bytes(address.octets()), 0, 0, 0],
        IpAddr::V6(address) => bytemuck::cast(address.octets()),
    }
}
