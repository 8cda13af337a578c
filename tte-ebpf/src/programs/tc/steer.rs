//! Sends a packet down the path that a rule names.

use tte_ebpf::{Family, Hop, Interface, Reason, Settings};

use super::{TUNNEL_HEADERS_LEN, note, offloads, rewrite};
use crate::encap::Payload;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, same_mac};
use crate::ip::Ip;
use crate::kernel::{self, Packet, Skb};
use crate::maps::{self, PATHS};
use crate::{lookup, transport};

/// False for a packet that was redirected here, or only passes through from a sub-interface or a bridged station.
#[inline(always)]
pub fn is_routed_here(skb: &Skb, settings: &Settings, link: &Interface) -> bool {
    let is_own = || skb.header::<Ethernet>(0).is_ok_and(|ethernet| same_mac(&ethernet.source, &link.mac));
    !note::is_diverted(skb, settings) && (link.has(Interface::BARE) || (skb.vlan_present() == 0 && is_own()))
}

/// The hook of the path's interface counts it.
#[inline(always)]
pub fn send(skb: &mut Skb, settings: &Settings, link: &Interface, path: u16) -> Result<(), Reason> {
    let offset = if link.has(Interface::BARE) { 0 } else { Ethernet::LEN };
    transmit(skb, settings, maps::get(&PATHS, path.into())?, offset, 0).map(drop)
}

/// Sends the IP packet at `offset`, whose TTL is yet to fall by `ttl_due`.
/// Returns how many bytes now stand between the link header and it.
#[inline(always)]
pub fn transmit(
    skb: &mut Skb,
    settings: &Settings,
    hop: &Hop,
    offset: usize,
    ttl_due: u8,
) -> Result<u32, Reason> {
    let adjacency = lookup::adjacency(hop)?;
    let (family, payload) = match (skb.protocol() as u16).to_ne_bytes() {
        ether_type::IPV4 => payload::<Ipv4>(skb, offset, settings)?,
        ether_type::IPV6 => payload::<Ipv6>(skb, offset, settings)?,
        // The labels that its route has pushed mean nothing on another path.
        _ => return Err(Reason::NotIp),
    };
    let demand = offloads::demand(skb, offset, offset as u32, payload.hash);
    let demand = if settings.remembers == 0 { demand } else { demand.with_transport(skb, offset as u32, 0) };
    let payload = Payload { ttl: payload.ttl - ttl_due, ..payload }.with_ttl_of(&adjacency.encap);
    rewrite::if_fit(skb, settings, offset, (adjacency, adjacency.mtu[family as usize]), &payload, demand)?;
    note::set_diverted(skb, settings);
    kernel::redirect(hop.ifindex);
    Ok(adjacency.encap.len.into())
}

#[inline(always)]
fn payload<I: Ip>(skb: &mut Skb, offset: usize, settings: &Settings) -> Result<(Family, Payload), Reason> {
    skb.pull(if I::FAMILY == Family::V4 { 64 } else { TUNNEL_HEADERS_LEN });
    let ip: &I = skb.header(offset)?;
    ip.check_addresses()?;
    let payload = Payload::of_ip(ip, ip.ttl(), transport::hash(skb, offset, ip, settings.salt));
    Ok((I::FAMILY, Payload { len: skb.len() - offset as u32, ..payload }))
}
