//! Route messages, decoded straight from the receive buffer.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use ipnet::IpNet;
use libc::{
    RTA_CACHEINFO, RTA_DST, RTA_FLOW, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PREFSRC,
    RTA_PRIORITY, RTA_SRC, RTA_TABLE,
};
use rustc_hash::FxHasher;
use tte_core::flow::FlowKey;
use tte_core::tunnel::FIRST_UNRESERVED_LABEL;

use super::Space;
use super::entry::{Entry, Lifetime};
use crate::kernel::netlink::{Attributes, array_at, ip_address, u16_at, u32_at};
use crate::kernel::{Encap, NextHop, Seg6Mode};

/// `struct rtmsg`.
pub const ROUTE_HEADER: usize = 12;
const ROUTE_FLAGS_OFFSET: usize = 8;
/// Of `rta_expires` in `struct rta_cacheinfo`.
const EXPIRES_OFFSET: usize = 8;
/// `struct rtnexthop`.
const HOP_HEADER: usize = 8;

const RTA_VIA: u16 = 18;
const RTA_NEWDST: u16 = 19;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const RTA_TTL_PROPAGATE: u16 = 26;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u32 = 1;
const RTNH_F_ONLINK: u32 = 4;
const RTNH_F_LINKDOWN: u32 = 16;

const LWTUNNEL_ENCAP_MPLS: u16 = 1;
const LWTUNNEL_ENCAP_SEG6: u16 = 5;
const MPLS_IPTUNNEL_DST: u16 = 1;
const MPLS_IPTUNNEL_TTL: u16 = 2;
const SEG6_IPTUNNEL_SRH: u16 = 1;
/// By their numbers in `seg6_iptunnel.h`.
const SEG6_MODES: [Seg6Mode; 5] =
    [Seg6Mode::Inline, Seg6Mode::Encap, Seg6Mode::L2Encap, Seg6Mode::EncapReduced, Seg6Mode::L2EncapReduced];

/// RFC 3032 section 2.1.
const LABEL_SHIFT: u32 = 12;

/// Decodes a route into `entry`, whose allocation it reuses. Gives `None` for a route of another family, or a
/// cached one.
pub fn route(body: &[u8], entry: &mut Entry) -> Option<FlowKey> {
    let [family, prefix_length, source_length, tos, table, protocol, scope, kind] = array_at(body, 0)?;
    let flags = u32_at(body, ROUTE_FLAGS_OFFSET)?;
    let space = Space::of_family(family).filter(|_| flags & libc::RTM_F_CLONED == 0)?;
    let mut hops = std::mem::take(&mut entry.hops);
    hops.clear();
    let (table, is_default, host_scope) = (table.into(), prefix_length == 0, scope == libc::RT_SCOPE_HOST);
    *entry = Entry { space, table, is_default, host_scope, tos, protocol, kind, hops, ..Entry::default() };

    let (mut destination, mut multipath) = (None, None);
    let mut only_hop = HopAttributes::default();
    let mut detail = FxHasher::default();
    for (attribute, value) in Attributes::after(ROUTE_HEADER, body) {
        match attribute {
            RTA_TABLE => entry.table = u32_at(value, 0)?,
            RTA_DST => destination = Some(value),
            RTA_SRC => entry.source = IpNet::new(ip_address(value)?, source_length).ok(),
            RTA_PRIORITY => entry.metric = u32_at(value, 0)?,
            RTA_NH_ID => entry.object = u32_at(value, 0),
            RTA_MULTIPATH => multipath = Some(value),
            RTA_METRICS => {
                entry.mtu = Attributes(value).u32(RTAX_MTU);
                value.hash(&mut detail);
            }
            RTA_PREFSRC => entry.preferred_source = <[u8; 4]>::try_from(value).ok().map(Ipv4Addr::from),
            RTA_FLOW => value.hash(&mut detail),
            RTA_CACHEINFO if space == Space::Ipv6 => {
                entry.lifetime =
                    Lifetime::of_ticks(u32_at(value, EXPIRES_OFFSET)?.cast_signed(), Instant::now);
            }
            RTA_TTL_PROPAGATE => entry.kind = libc::RTN_UNSPEC,
            _ => only_hop.note(attribute, value),
        }
    }

    // With `nexthop_compat_mode` an object's next hops are spelled out too. The object is the authority.
    if entry.object.is_none() {
        let fatal = match space {
            _ if entry.is_local() => 0,
            // Labels are never sent to a link without carrier, whatever `ignore_routes_with_linkdown` says.
            Space::Mpls => RTNH_F_DEAD | RTNH_F_LINKDOWN,
            _ => RTNH_F_DEAD,
        };
        match multipath {
            Some(members) => entry.hops.extend(multipath_hops(members, fatal)),
            None => entry.hops.push(only_hop.into_hop(flags & fatal != 0, 1)),
        }
        (flags & RTNH_F_ONLINK).hash(&mut detail);
    }
    match space {
        Space::Ipv4 => {
            scope.hash(&mut detail);
            entry.detail = detail.finish();
            prefix(destination, Ipv4Addr::UNSPECIFIED.into(), prefix_length)
        }
        Space::Ipv6 => {
            entry.hops.sort();
            prefix(destination, Ipv6Addr::UNSPECIFIED.into(), prefix_length)
        }
        Space::Mpls => {
            let label = labels(destination?).next()?;
            if label < FIRST_UNRESERVED_LABEL {
                entry.kind = libc::RTN_LOCAL;
            }
            Some(FlowKey::Label(label))
        }
    }
}

/// The table that a route message is about.
pub fn table(body: &[u8]) -> Option<u32> {
    let [.., short] = array_at::<5>(body, 0)?;
    Some(Attributes::after(ROUTE_HEADER, body).u32(RTA_TABLE).unwrap_or(short.into()))
}

fn prefix(destination: Option<&[u8]>, default: IpAddr, length: u8) -> Option<FlowKey> {
    IpNet::new(destination.map_or(Some(default), ip_address)?, length).ok().map(FlowKey::Prefix)
}

/// A member that has one of the flags `fatal` is dead.
fn multipath_hops(mut members: &[u8], fatal: u32) -> impl Iterator<Item = NextHop> {
    std::iter::from_fn(move || {
        let (member, rest) = members.split_at_checked(u16_at(members, 0)?.into())?;
        let [_, _, flags, extra_weight, ifindex @ ..] = array_at::<HOP_HEADER>(member, 0)?;
        members = rest;
        let mut hop = HopAttributes { ifindex: u32::from_ne_bytes(ifindex), ..HopAttributes::default() };
        Attributes::after(HOP_HEADER, member).for_each(|(attribute, value)| hop.note(attribute, value));
        Some(hop.into_hop(u32::from(flags) & fatal != 0, u32::from(extra_weight) + 1))
    })
}

/// The attributes that describe one next hop.
#[derive(Default)]
pub struct HopAttributes<'a> {
    pub ifindex: u32,
    pub gateway: Option<&'a [u8]>,
    pub encap_type: Option<u16>,
    pub encap: Option<&'a [u8]>,
    pub new_labels: Option<&'a [u8]>,
}

impl<'a> HopAttributes<'a> {
    fn note(&mut self, attribute: u16, value: &'a [u8]) {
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

fn labels(stack: &[u8]) -> impl Iterator<Item = u32> {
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

#[cfg(test)]
mod tests;
