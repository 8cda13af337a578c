//! Writes labels and SRv6 headers into room that a hook has made for them.

use tte_ebpf::hash::Hash;
use tte_ebpf::{Encap, MAX_LABELS, Reason};

use crate::headers::{Ipv6, Label, ether_type, protocol};
use crate::ip::Ip;
use crate::kernel::Packet;

/// The hop limit of a tunnel that the kernel opens for IPv4, after its own hop.
const IPV4_TUNNEL_HOP_LIMIT: u8 = 63;

/// What an encapsulation needs to know of the packet inside it.
#[derive(Clone, Copy)]
pub struct Payload {
    /// MPLS if it has labels of its own. Zeros if it is not known.
    pub ether_type: [u8; 2],
    pub len: u32,
    /// The TTL after this router's hop.
    pub ttl: u8,
    /// The traffic class for an SRv6 header.
    pub ip_class: u8,
    pub hash: Hash,
}

impl Payload {
    #[inline(always)]
    pub fn of_ip<I: Ip>(ip: &I, ttl: u8, hash: Hash) -> Self {
        Self { ether_type: I::ETHER_TYPE, len: ip.total_len(), ttl, ip_class: ip.class(), hash }
    }

    /// What lies under `label`, or takes its place.
    #[inline(always)]
    pub fn under(label: Label, ether_type: [u8; 2], len: u32, hash: Hash) -> Self {
        Self { ether_type, len, ttl: label.ttl().wrapping_sub(1), ip_class: 0, hash }
    }

    /// The payload as it will be once the packet is marked with `dscp`.
    #[inline(always)]
    pub fn marked<I: Ip>(self, dscp: u8) -> Self {
        let is_inherited = I::ETHER_TYPE == ether_type::IPV6;
        Self { ip_class: if is_inherited { dscp << 2 | self.ip_class & 3 } else { self.ip_class }, ..self }
    }

    /// Gives its labels the fixed TTL of `encap`, if that has one.
    #[inline(always)]
    pub fn with_ttl_of(self, encap: &Encap) -> Self {
        Self { ttl: if encap.ttl == 0 { self.ttl } else { encap.ttl }, ..self }
    }

    /// Refuses what `encap` cannot carry.
    #[inline(always)]
    pub fn check(&self, encap: &Encap) -> Result<(), Reason> {
        match self.ether_type {
            _ if encap.srv6 == 0 => Ok(()),
            ether_type::IPV4 | ether_type::IPV6 if self.len + u32::from(encap.len) <= u16::MAX.into() => {
                Ok(())
            }
            _ => Err(Reason::RewriteFailed),
        }
    }
}

/// Writes `encap` at `offset`, and returns the EtherType of the result.
#[inline(always)]
pub fn write(
    packet: &mut impl Packet,
    offset: usize,
    encap: &Encap,
    payload: &Payload,
) -> Result<[u8; 2], Reason> {
    if encap.len == 0 {
        Ok(payload.ether_type)
    } else if encap.srv6 == 0 {
        write_labels(packet, offset, encap, payload).map(|()| ether_type::MPLS)
    } else {
        write_srv6(packet, offset, encap, payload).map(|()| ether_type::IPV6)
    }
}

#[inline(always)]
pub fn write_labels(
    packet: &mut impl Packet,
    offset: usize,
    encap: &Encap,
    payload: &Payload,
) -> Result<(), Reason> {
    let not_bottom = if payload.ether_type == ether_type::MPLS { Label::BOTTOM } else { 0 };
    let clear = u32::from_ne_bytes([0, 0, not_bottom, 0]);
    // As in `mpls_forward` and `mpls_xmit`, the traffic class of a new label is zero.
    let set = u32::from_ne_bytes([0, 0, 0, payload.ttl]);
    let labels: [u32; MAX_LABELS] = core::array::from_fn(|at| encap.bytes[at] & !clear | set);
    packet.write_part(offset, &labels, encap.len.into())
}

#[inline(always)]
fn write_srv6(
    packet: &mut impl Packet,
    offset: usize,
    encap: &Encap,
    payload: &Payload,
) -> Result<(), Reason> {
    let (inner, hop_limit) = match payload.ether_type {
        ether_type::IPV4 => (protocol::IPV4, IPV4_TUNNEL_HOP_LIMIT),
        _ => (protocol::IPV6, payload.ttl),
    };
    packet.write_part(offset, &encap.bytes, encap.len.into())?;
    let routing_len = u32::from(encap.len).wrapping_sub(size_of::<Ipv6>() as u32);
    let [a, b, c, d] =
        (6 << 28 | u32::from(payload.ip_class) << 20 | payload.hash.flow_label()).to_be_bytes();
    let [e, f] = (payload.len.wrapping_add(routing_len) as u16).to_be_bytes();
    if routing_len == 0 {
        return packet.write(offset, &[a, b, c, d, e, f, inner, hop_limit]);
    }
    packet.write(offset, &[a, b, c, d, e, f, protocol::ROUTING, hop_limit])?;
    packet.write(offset + size_of::<Ipv6>(), &inner)
}
