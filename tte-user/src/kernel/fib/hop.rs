//! One next hop of a route or of a nexthop object.

use libc::{RTA_GATEWAY, RTA_OIF};
use tte_engine::system::{Encap, NextHop, Seg6Mode};

use crate::kernel::netlink::{Attributes, ip_address, u16_at, u32_at};

pub const RTA_VIA: u16 = 18;
pub const RTA_NEWDST: u16 = 19;
pub const RTA_ENCAP_TYPE: u16 = 21;
pub const RTA_ENCAP: u16 = 22;
pub const LWTUNNEL_ENCAP_MPLS: u16 = 1;
pub const LWTUNNEL_ENCAP_SEG6: u16 = 5;
pub const MPLS_IPTUNNEL_DST: u16 = 1;
pub const MPLS_IPTUNNEL_TTL: u16 = 2;
pub const SEG6_IPTUNNEL_SRH: u16 = 1;
/// RFC 3032 section 2.1.
pub const LABEL_SHIFT: u32 = 12;
/// By their numbers in `seg6_iptunnel.h`.
const SEG6_MODES: [Seg6Mode; 5] =
    [Seg6Mode::Inline, Seg6Mode::Encap, Seg6Mode::L2Encap, Seg6Mode::EncapReduced, Seg6Mode::L2EncapReduced];

#[derive(Default)]
pub struct HopAttributes<'a> {
    pub ifindex: u32,
    pub gateway: Option<&'a [u8]>,
    pub encap_type: Option<u16>,
    pub encap: Option<&'a [u8]>,
    pub new_labels: Option<&'a [u8]>,
}

impl<'a> HopAttributes<'a> {
    pub fn note(&mut self, attribute: u16, value: &'a [u8]) {
        match attribute {
            RTA_OIF => self.ifindex = u32_at(value, 0).unwrap_or(0),
            RTA_GATEWAY => self.gateway = Some(value),
            // `struct rtvia` starts with the address family.
            RTA_VIA => self.gateway = value.get(size_of::<u16>()..),
            RTA_NEWDST => self.new_labels = Some(value),
            RTA_ENCAP_TYPE => self.encap_type = u16_at(value, 0),
            RTA_ENCAP => self.encap = Some(value),
            _ => {}
        }
    }

    pub fn into_hop(self, dead: bool, weight: u32) -> NextHop {
        NextHop {
            ifindex: self.ifindex,
            gateway: self.gateway.and_then(ip_address),
            encap: self.encapsulation().unwrap_or(Encap::Other),
            weight,
            dead,
        }
    }

    fn encapsulation(&self) -> Option<Encap> {
        // An MPLS route may name its next hop by MAC, which the model cannot say.
        if let Some(gateway) = self.gateway {
            ip_address(gateway)?;
        }
        let encap = Attributes(self.encap.unwrap_or_default());
        match (self.encap_type, self.new_labels) {
            (None, None) => Some(Encap::None),
            (None, Some(stack)) => Some(Encap::Mpls { labels: labels(stack).collect(), ttl: None }),
            (Some(LWTUNNEL_ENCAP_MPLS), _) => Some(Encap::Mpls {
                labels: labels(encap.get(MPLS_IPTUNNEL_DST)?).collect(),
                ttl: encap.u8(MPLS_IPTUNNEL_TTL).filter(|&ttl| ttl != 0),
            }),
            (Some(LWTUNNEL_ENCAP_SEG6), _) => seg6(encap.get(SEG6_IPTUNNEL_SRH)?),
            (Some(_), _) => None,
        }
    }
}

pub fn labels(stack: &[u8]) -> impl Iterator<Item = u32> {
    stack.as_chunks().0.iter().map(|&entry| u32::from_be_bytes(entry) >> LABEL_SHIFT)
}

/// `struct seg6_iptunnel_encap`: a mode, then a segment routing header (RFC 8754 section 2).
fn seg6(value: &[u8]) -> Option<Encap> {
    let (mode, header) = value.split_first_chunk()?;
    let mode = *SEG6_MODES.get(u32::from_ne_bytes(*mode) as usize)?;
    let (&[_, _, _, segments_left, last_entry, flags, tag @ ..], list) = header.split_first_chunk::<8>()?;
    let (segments, tlvs) = list.as_chunks::<16>();
    let plain = flags == 0 && tag == [0; 2] && segments_left == last_entry && tlvs.is_empty();
    // In inline mode the list starts with room for the packet's own destination.
    let own = segments.iter().skip(usize::from(mode == Seg6Mode::Inline));
    (plain && segments.len() == usize::from(last_entry) + 1)
        .then(|| Encap::Seg6 { mode, segments: own.rev().map(|&segment| segment.into()).collect() })
}
