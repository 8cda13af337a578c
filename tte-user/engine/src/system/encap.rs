//! The parts of label stacks and SRv6 headers that are the same for every packet.

use std::net::{IpAddr, Ipv6Addr};

use bytemuck::Zeroable;
use tte_core::tunnel::{MAX_LABELS, MAX_SEGMENTS, Tunnel};
use tte_ebpf::{Encap, Family, offload};

use super::family::Family as IpFamily;
use super::interface::InterfaceKind;
use super::kernel_state::KernelState;
use super::route_mtu::route_mtu;

const BOTTOM_OF_STACK: u32 = 1 << 8;
const SEGMENT_ROUTING: u8 = 4;

/// `None` if the tunnel is too long, or has no source address.
pub fn of_tunnel(tunnel: &Tunnel, kernel: &KernelState, ifindex: u32) -> Option<Encap> {
    let encap = match tunnel {
        Tunnel::None => Some(Encap::zeroed()),
        Tunnel::Mpls(stack) => (stack.len() <= MAX_LABELS).then(|| Encap {
            refused: if stack.is_empty() { 0 } else { refused_under_labels(kernel, ifindex) },
            ..labels(stack, fixed_ttl(kernel))
        }),
        Tunnel::Srv6 { segments, reduced, source } => {
            srv6(source.or_else(|| tunnel_source(kernel, ifindex))?, segments, *reduced)
        }
    }?;
    let filter = if kernel.is_filtered(ifindex) { offload::FILTER } else { 0 };
    Some(Encap { refused: encap.refused | filter, ..encap })
}

/// The kernel takes a packet that tte has given labels for IP, and so leaves to a NIC what it would for IP.
fn refused_under_labels(kernel: &KernelState, ifindex: u32) -> u8 {
    let members = kernel.port_of(ifindex).into_iter().flat_map(|port| kernel.members_of(port.index));
    let parses = kernel.stack_of(ifindex).chain(members).any(|device| device.parses_checksums);
    offload::SEGMENTATION | if parses { offload::CHECKSUM } else { 0 }
}

/// Without a `ttl` the labels take the packet's.
pub fn labels(stack: &[u32], ttl: Option<u8>) -> Encap {
    let entry =
        |(at, label): (usize, &u32)| label << 12 | if at + 1 == stack.len() { BOTTOM_OF_STACK } else { 0 };
    let bytes: Vec<u8> = stack.iter().enumerate().map(entry).flat_map(u32::to_be_bytes).collect();
    Encap { ttl: ttl.unwrap_or(0), ..of_bytes(&bytes) }
}

/// The TTL that the kernel gives to labels that it pushes, unless it propagates the packet's.
pub fn fixed_ttl(kernel: &KernelState) -> Option<u8> {
    kernel.mpls.filter(|mpls| !mpls.ip_ttl_propagate).map(|mpls| mpls.default_ttl)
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
    Some(Encap { srv6: 1, refused: offload::TUNNEL, ..of_bytes(&bytes) })
}

fn of_bytes(bytes: &[u8]) -> Encap {
    let mut encap = Encap { len: bytes.len() as u8, ..Encap::zeroed() };
    bytemuck::bytes_of_mut(&mut encap.bytes)[..bytes.len()].copy_from_slice(bytes);
    encap
}

/// The longest packet that an interface sends, or 0 if it is gone or lacks that family.
pub fn link_mtu(kernel: &KernelState, ifindex: u32, family: Family) -> u16 {
    let mtu = kernel.interface(ifindex).and_then(|interface| match family {
        Family::V4 | Family::Label => Some(interface.mtu),
        Family::V6 => interface.ipv6_mtu,
    });
    mtu.map_or(0, |mtu| u16::try_from(mtu).unwrap_or(u16::MAX))
}

/// The longest packet of each family that an interface sends to `neighbour` inside `encap`.
pub fn room(kernel: &KernelState, ifindex: u32, neighbour: IpAddr, encap: &Encap) -> [u16; Family::COUNT] {
    let usable = kernel.interface(ifindex).map_or(0, |interface| kernel.usable_mtu(interface, neighbour));
    let usable = u16::try_from(usable).unwrap_or(u16::MAX);
    [Family::V4, Family::V6, Family::Label].map(|family| {
        link_mtu(kernel, ifindex, outer_family(encap, family)).min(usable).saturating_sub(encap.len.into())
    })
}

/// The same for a backup, whose packets are not held against the MTU of any route by the kernel.
pub fn backup_room(kernel: &KernelState, ifindex: u32, via: IpAddr, encap: &Encap) -> [u16; Family::COUNT] {
    let [ipv4, ipv6] =
        IpFamily::ALL.map(|family| route_mtu(kernel, ifindex, via, family).unwrap_or(u32::MAX));
    let room = room(kernel, ifindex, via, encap);
    [Family::V4, Family::V6, Family::Label].map(|family| {
        let limit = match outer_family(encap, family) {
            Family::V4 => ipv4,
            Family::V6 => ipv6,
            Family::Label => ipv4.min(ipv6),
        };
        limit.saturating_sub(encap.len.into()).min(room[family as usize].into()) as u16
    })
}

/// The family of a packet of `inner` once it is encapsulated.
fn outer_family(encap: &Encap, inner: Family) -> Family {
    match (encap.len, encap.srv6) {
        (0, _) => inner,
        (_, 0) => Family::Label,
        _ => Family::V6,
    }
}

/// The source address for a tunnel that leaves by an interface: a global one of its own, else of the loopback
/// interface, else of any.
pub fn tunnel_source(kernel: &KernelState, ifindex: u32) -> Option<Ipv6Addr> {
    let all = kernel.interfaces.values();
    let loopbacks = all.clone().filter(|interface| interface.kind == InterfaceKind::Loopback);
    let mut addresses = kernel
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
