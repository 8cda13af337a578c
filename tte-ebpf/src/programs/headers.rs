//! Wire formats. Fields are byte arrays, so a header may lie at any offset.

use bytemuck::{Pod, Zeroable};
use tte_ebpf::Mac;

use crate::unaligned;

pub mod ether_type {
    pub const IPV4: [u8; 2] = [0x08, 0x00];
    pub const IPV6: [u8; 2] = [0x86, 0xdd];
    pub const MPLS: [u8; 2] = [0x88, 0x47];
    pub const VLAN: [u8; 2] = [0x81, 0x00];
    pub const SERVICE_VLAN: [u8; 2] = [0x88, 0xa8];
}

pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;

    /// Whether `protocol` is an IPv6 extension header.
    #[inline(always)]
    pub fn is_extension(protocol: u8) -> bool {
        matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS)
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ethernet {
    pub destination: Mac,
    pub source: Mac,
    pub ether_type: [u8; 2],
}

impl Ethernet {
    pub const LEN: usize = size_of::<Self>();
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ipv4 {
    pub version_and_len: u8,
    pub tos: u8,
    pub total_len: [u8; 2],
    pub id: [u8; 2],
    pub fragment: [u8; 2],
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: [u8; 2],
    pub source: [u8; 4],
    pub destination: [u8; 4],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ipv6 {
    pub version_class_label: [u8; 4],
    pub payload_len: [u8; 2],
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: [u8; 16],
    pub destination: [u8; 16],
}

/// The start of an IPv6 routing header, with the fields of RFC 8754's.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Routing {
    pub next_header: u8,
    /// In units of 8 bytes, after the first.
    pub extra_len: u8,
    pub kind: u8,
    pub segments_left: u8,
    pub last_entry: u8,
    pub flags_and_tag: [u8; 3],
}

impl Routing {
    const SEGMENT_ROUTING: u8 = 4;

    #[inline(always)]
    pub fn len(&self) -> usize {
        8 * (1 + usize::from(self.extra_len))
    }

    /// The checks of RFC 8754 section 4.3.1.1.
    #[inline(always)]
    pub fn is_consistent(&self) -> bool {
        let entries = u32::from(self.last_entry) + 1;
        self.kind != Self::SEGMENT_ROUTING
            || (2 * entries <= self.extra_len.into() && u32::from(self.segments_left) <= entries)
    }
}

/// An entry of an MPLS label stack (RFC 3032 section 2.1).
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Label(pub [u8; 4]);

impl Label {
    pub const LEN: usize = size_of::<Self>();
    pub const BOTTOM: u8 = 0x01;

    #[inline(always)]
    pub fn value(self) -> u32 {
        u32::from_be_bytes(self.0) >> 12
    }

    #[inline(always)]
    pub fn is_bottom(self) -> bool {
        self.0[2] & Self::BOTTOM != 0
    }

    #[inline(always)]
    pub fn ttl(self) -> u8 {
        self.0[3]
    }
}

/// The `index`th four bytes of `bytes`, as they lie in a packet or a map.
#[inline(always)]
pub fn word(bytes: &[u8], index: usize) -> u32 {
    unaligned::load(&bytes.as_chunks().0[index])
}

/// An address as it lies in memory, IPv4 in the first word.
#[inline(always)]
pub fn words(address: &[u8]) -> [u32; 4] {
    core::array::from_fn(|at| if 4 * at < address.len() { word(address, at) } else { 0 })
}

/// Compares in two loads a side, where `==` would call a byte-wise `memcmp`.
#[inline(always)]
pub fn same_mac(a: &Mac, b: &Mac) -> bool {
    (word(a, 0) ^ word(b, 0)) | (word(&a[2..], 0) ^ word(&b[2..], 0)) == 0
}

/// The ones' complement sum (RFC 1071) of `bytes`, not yet folded.
#[inline(always)]
pub fn sum<const N: usize>(bytes: &[u8; N]) -> u64 {
    (0..N / 4).map(|index| u64::from(word(bytes, index))).sum()
}

#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff_ffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}
