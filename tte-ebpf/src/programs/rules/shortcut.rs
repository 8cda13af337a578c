//! Redirects a packet from the tc ingress, where the kernel would do nothing but forward it. As in XDP, it then needs
//! neither the route nor the neighbour that go when a link is switched off.

use tte_ebpf::{Family, Interface, Reason, Settings};

use super::Work;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, same_mac};
use crate::ip::Ip;
use crate::kernel::{Bytes, Packet, Skb};
use crate::maps::{self, PATHS};
use crate::tc::steer;
use crate::xdp::check_source;
use crate::{lookup, transport};

/// The bytes that the checks read: up to the start of a routing header.
const CHECKED_LEN: u32 = 64;

#[inline(always)]
pub(super) fn redirect(
    work: &Work,
    skb: &mut Skb,
    settings: &Settings,
    link: &Interface,
) -> Result<(), Reason> {
    skb.pull(CHECKED_LEN);
    let ethernet: &Ethernet = skb.header(0)?;
    if link.has(Interface::BARE) || skb.vlan_present() != 0 || !same_mac(&ethernet.destination, &link.mac) {
        return Err(Reason::NotOurMac);
    }
    match ethernet.ether_type {
        ether_type::IPV4 => check::<Ipv4>(skb, settings, link)?,
        ether_type::IPV6 => check::<Ipv6>(skb, settings, link)?,
        _ => return Err(Reason::NotIp),
    }
    let hop = maps::get(&PATHS, work.effect.path.into())?;
    // The daemon has examined only the way to the interfaces that it measures.
    if lookup::adjacency(hop)?.meter == 0 {
        return Err(Reason::NoXdpEgress);
    }
    let at = Ethernet::LEN as u32 + steer::transmit(skb, settings, hop, Ethernet::LEN, 1)?;
    match work.key.ether_type.to_be_bytes() {
        ether_type::IPV4 => decrement_ttl::<Ipv4>(skb, at),
        _ => decrement_ttl::<Ipv6>(skb, at),
    }
    Ok(())
}

#[inline(always)]
fn check<I: Ip>(skb: &Skb, settings: &Settings, link: &Interface) -> Result<(), Reason> {
    if !link.has(I::FORWARDS) {
        return Err(Reason::ForwardingOff);
    }
    let ip: &I = skb.header(Ethernet::LEN)?;
    ip.check_transit()?;
    transport::check_routing(skb, Ethernet::LEN, ip)?;
    if Ethernet::LEN as u32 + ip.total_len() > skb.len() {
        return Err(Reason::Malformed);
    }
    if lookup::is_kernels(lookup::longest_match(settings, I::FAMILY, ip.destination())?) {
        return Err(Reason::KernelRoute);
    }
    if I::FAMILY == Family::V4 { check_source(ip.source(), settings, skb.ifindex(), link) } else { Ok(()) }
}

#[inline(always)]
fn decrement_ttl<I: Ip>(skb: &mut Skb, at: u32) {
    if let Some(mut ip) = skb.load::<I>(at) {
        ip.decrement_ttl();
        skb.write_summed(at, &ip);
    }
}
