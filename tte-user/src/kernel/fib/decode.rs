//! Route messages, decoded straight from the receive buffer.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use ipnet::IpNet;
use libc::{
    RTA_CACHEINFO, RTA_DST, RTA_FLOW, RTA_METRICS, RTA_MULTIPATH, RTA_PREFSRC, RTA_PRIORITY, RTA_SRC,
    RTA_TABLE,
};
use rustc_hash::FxHasher;
use tte_core::flow::FlowKey;
use tte_core::tunnel::FIRST_UNRESERVED_LABEL;
use tte_engine::system::{NextHop, is_private};

use super::entry::{Entry, Lifetime};
use super::hop::{HopAttributes, labels};
use super::space::Space;
use crate::kernel::netlink::{Attributes, array_at, ip_address, u16_at, u32_at};

/// `struct rtmsg`.
pub const ROUTE_HEADER: usize = 12;
const ROUTE_FLAGS_OFFSET: usize = 8;
/// Of `rta_expires` in `struct rta_cacheinfo`.
const EXPIRES_OFFSET: usize = 8;
/// `struct rtnexthop`.
const HOP_HEADER: usize = 8;

const RTA_TTL_PROPAGATE: u16 = 26;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u32 = 1;
const RTNH_F_ONLINK: u32 = 4;
const RTNH_F_LINKDOWN: u32 = 16;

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
    let key = match space {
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
    };
    if let Some(FlowKey::Prefix(prefix)) = key {
        (entry.is_host, entry.is_private) = (prefix_length == prefix.max_prefix_len(), is_private(prefix));
    }
    key
}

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

#[cfg(test)]
mod tests;
