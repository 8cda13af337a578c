//! What forwarding needs from an IP header, for both versions.

use bytemuck::Pod;
use tte_ebpf::hash::Hasher;
use tte_ebpf::{Family, Interface, Reason};

use crate::headers::{Ipv4, Ipv6, ether_type, fold, protocol, sum, word};

pub trait Ip: Pod {
    const FAMILY: Family;
    const ETHER_TYPE: [u8; 2];
    /// The [`Interface`] flag that lets XDP forward this version.
    const FORWARDS: u8;

    fn source(&self) -> &[u8];

    fn destination(&self) -> &[u8];

    fn header_len(&self) -> usize;

    fn total_len(&self) -> u32;

    fn protocol(&self) -> u8;

    /// Whether a transport header follows in every packet of its datagram.
    fn is_whole(&self) -> bool;

    fn mix(&self, hasher: Hasher) -> Hasher;

    /// What tells connections apart when there are no ports to read.
    fn entropy(&self) -> u32;

    /// The sum of both addresses, for a pseudo-header.
    fn address_sum(&self) -> u64;

    /// Refuses addresses that are not for plain unicast forwarding.
    fn check_addresses(&self) -> Result<(), Reason>;

    /// Refuses a header with which the kernel would do more than decrement the TTL.
    fn check_transit(&self) -> Result<(), Reason>;

    fn ttl(&self) -> u8;

    /// The type of service, or the traffic class.
    fn tos(&self) -> u8;

    /// The traffic class that an SRv6 header inherits. As in the kernel, IPv4's is not.
    fn class(&self) -> u8;

    fn decrement_ttl(&mut self);

    fn set_ttl(&mut self, ttl: u8);

    /// Keeps the ECN bits.
    fn set_dscp(&mut self, dscp: u8);
}

impl Ip for Ipv4 {
    const FAMILY: Family = Family::V4;
    const ETHER_TYPE: [u8; 2] = ether_type::IPV4;
    const FORWARDS: u8 = Interface::FORWARDS_V4;

    #[inline(always)]
    fn source(&self) -> &[u8] {
        &self.source
    }

    #[inline(always)]
    fn destination(&self) -> &[u8] {
        &self.destination
    }

    #[inline(always)]
    fn header_len(&self) -> usize {
        usize::from(self.version_and_len & 0x0f) * 4
    }

    #[inline(always)]
    fn total_len(&self) -> u32 {
        u16::from_be_bytes(self.total_len).into()
    }

    #[inline(always)]
    fn protocol(&self) -> u8 {
        self.protocol
    }

    #[inline(always)]
    fn is_whole(&self) -> bool {
        const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;
        u16::from_be_bytes(self.fragment) & MORE_FRAGMENTS_AND_OFFSET == 0
    }

    #[inline(always)]
    fn mix(&self, hasher: Hasher) -> Hasher {
        hasher.mix(word(&self.source, 0), word(&self.destination, 0))
    }

    #[inline(always)]
    fn entropy(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        sum(&self.source) + sum(&self.destination)
    }

    #[inline(always)]
    fn check_addresses(&self) -> Result<(), Reason> {
        let special = |address: [u8; 4]| matches!(address[0], 0 | 127 | 224..);
        if special(self.source) || special(self.destination) { Err(Reason::SpecialAddress) } else { Ok(()) }
    }

    #[inline(always)]
    fn check_transit(&self) -> Result<(), Reason> {
        match self.version_and_len {
            0x45 => {}
            0x46..=0x4f => return Err(Reason::IpOptions),
            _ => return Err(Reason::Malformed),
        }
        let bytes: &[u8; size_of::<Self>()] = bytemuck::must_cast_ref(self);
        if fold(sum(bytes)) != u16::MAX || self.total_len() < size_of::<Self>() as u32 {
            return Err(Reason::Malformed);
        }
        if self.ttl <= 1 { Err(Reason::Ttl) } else { Ok(()) }
    }

    #[inline(always)]
    fn decrement_ttl(&mut self) {
        // RFC 1624: the TTL is the upper byte of its word, so the checksum rises by 0x100.
        let checksum = u32::from(u16::from_be_bytes(self.checksum)) + 0x100;
        self.checksum = ((checksum + u32::from(checksum >= 0xffff)) as u16).to_be_bytes();
        self.ttl -= 1;
    }

    #[inline(always)]
    fn set_ttl(&mut self, ttl: u8) {
        self.checksum = amended(self.checksum, u16::from(self.ttl) << 8, u16::from(ttl) << 8);
        self.ttl = ttl;
    }

    #[inline(always)]
    fn set_dscp(&mut self, dscp: u8) {
        let tos = dscp << 2 | self.tos & 3;
        self.checksum = amended(self.checksum, self.tos.into(), tos.into());
        self.tos = tos;
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.ttl
    }

    #[inline(always)]
    fn tos(&self) -> u8 {
        self.tos
    }

    #[inline(always)]
    fn class(&self) -> u8 {
        0
    }
}

/// A checksum after one of its words has changed (RFC 1624).
#[inline(always)]
fn amended(checksum: [u8; 2], old: u16, new: u16) -> [u8; 2] {
    (!fold(u64::from(!u16::from_be_bytes(checksum)) + u64::from(!old) + u64::from(new))).to_be_bytes()
}

impl Ip for Ipv6 {
    const FAMILY: Family = Family::V6;
    const ETHER_TYPE: [u8; 2] = ether_type::IPV6;
    const FORWARDS: u8 = Interface::FORWARDS_V6;

    #[inline(always)]
    fn source(&self) -> &[u8] {
        &self.source
    }

    #[inline(always)]
    fn destination(&self) -> &[u8] {
        &self.destination
    }

    #[inline(always)]
    fn header_len(&self) -> usize {
        size_of::<Self>()
    }

    #[inline(always)]
    fn total_len(&self) -> u32 {
        size_of::<Self>() as u32 + u32::from(u16::from_be_bytes(self.payload_len))
    }

    #[inline(always)]
    fn protocol(&self) -> u8 {
        self.next_header
    }

    #[inline(always)]
    fn is_whole(&self) -> bool {
        self.next_header != protocol::FRAGMENT
    }

    #[inline(always)]
    fn mix(&self, hasher: Hasher) -> Hasher {
        (0..4).fold(hasher, |hasher, at| hasher.mix(word(&self.source, at), word(&self.destination, at)))
    }

    /// The flow label. It is not used beside ports, because Linux changes it after a retransmission timeout.
    #[inline(always)]
    fn entropy(&self) -> u32 {
        u32::from_be_bytes(self.version_class_label) & 0xf_ffff
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        sum(&self.source) + sum(&self.destination)
    }

    #[inline(always)]
    fn check_addresses(&self) -> Result<(), Reason> {
        // ::/16 holds the unspecified, loopback and mapped addresses; fe00::/7 link-local and multicast.
        let special = |address: &[u8; 16]| matches!(address, [0, 0, ..] | [0xfe | 0xff, ..]);
        if special(&self.source) || special(&self.destination) { Err(Reason::SpecialAddress) } else { Ok(()) }
    }

    #[inline(always)]
    fn check_transit(&self) -> Result<(), Reason> {
        if self.version_class_label[0] >> 4 != 6 {
            return Err(Reason::Malformed);
        }
        if self.next_header == protocol::HOP_BY_HOP {
            return Err(Reason::IpOptions);
        }
        if self.hop_limit <= 1 { Err(Reason::Ttl) } else { Ok(()) }
    }

    #[inline(always)]
    fn decrement_ttl(&mut self) {
        self.hop_limit -= 1;
    }

    #[inline(always)]
    fn set_ttl(&mut self, ttl: u8) {
        self.hop_limit = ttl;
    }

    #[inline(always)]
    fn set_dscp(&mut self, dscp: u8) {
        let others = u32::from_be_bytes(self.version_class_label) & !(0x3f << 22);
        self.version_class_label = (others | u32::from(dscp & 0x3f) << 22).to_be_bytes();
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.hop_limit
    }

    #[inline(always)]
    fn class(&self) -> u8 {
        self.tos()
    }

    #[inline(always)]
    fn tos(&self) -> u8 {
        (u32::from_be_bytes(self.version_class_label) >> 20) as u8
    }
}
