//! The egress hook: counts what the kernel offers to a link, before any queue drops it, and diverts it.
//!
//! The kernel has already routed, filtered and translated these packets, so only the link header changes.

use tte_ebpf::{Adjacency, Count, Interface, Reason, Settings};

use crate::count::Cpu;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, same_mac};
use crate::ip::{self, Ip};
use crate::kernel::{self, Packet, Skb};
use crate::lookup::{self, Flow};
use crate::maps::{self, INTERFACES, SETTINGS};
use crate::{heartbeat, policy};

/// A packet on its way out of a measured link.
#[derive(Clone, Copy)]
struct Egress {
    cpu: Cpu,
    settings: &'static Settings,
    link: &'static Interface,
    count: Count,
}

#[inline(always)]
pub fn divert(skb: &mut Skb, cpu: Cpu) -> Result<(), Reason> {
    let settings = maps::get(&SETTINGS, 0)?;
    let link = maps::get(&INTERFACES, skb.ifindex())?;
    let count = skb.count();
    if skb.note() == settings.mark {
        cpu.meter(link.meter.into(), |meter| meter.arrived += count);
        return Err(Reason::AlreadyDiverted);
    }
    let egress = Egress { cpu, settings, link, count };
    let result = match (skb.protocol() as u16).to_ne_bytes() {
        ether_type::IPV4 => divert_ip::<Ipv4>(skb, egress),
        ether_type::IPV6 => divert_ip::<Ipv6>(skb, egress),
        _ => Err(Reason::NotIp),
    };
    if result.is_err() {
        cpu.meter(link.meter.into(), |meter| meter.home += count);
    }
    result
}

#[inline(always)]
fn divert_ip<I: Ip>(skb: &mut Skb, egress: Egress) -> Result<(), Reason> {
    const PORTS_LEN: usize = 4;

    let Egress { cpu, settings, link, count } = egress;
    skb.pull((Ethernet::LEN + size_of::<I>() + PORTS_LEN) as u32);
    let offset = link_header_len(skb, link)?;
    let ip: &I = skb.header(offset)?;
    ip.check_addresses()?;
    policy::check(skb, ip, settings)?;
    let ifindex = skb.ifindex();
    let route = Flow::get(lookup::longest_match(settings, I::FAMILY, ip.destination())?)?;
    let flow = route.find(|hop| hop.ifindex == ifindex)?;
    cpu.offered(flow, count);
    if flow.slot.plan() == 0 {
        return Err(Reason::NotDiverted);
    }

    let backup = flow.backup(ip::hash(skb, offset, ip, settings.salt))?;
    let adjacency = lookup::adjacency(backup.hop, I::FAMILY, longest_frame(skb) - offset as u32)?;
    heartbeat::check(skb.context(), settings)?;
    rewrite(skb, offset, adjacency, I::ETHER_TYPE)?;
    cpu.diverted(flow, link.meter, backup, count);
    skb.set_note(settings.mark);
    kernel::redirect(backup.hop.ifindex);
    Ok(())
}

/// Refuses frames that only pass through: those of sub-interfaces and of bridged stations.
#[inline(always)]
fn link_header_len(skb: &Skb, link: &Interface) -> Result<usize, Reason> {
    if link.has(Interface::BARE) {
        return Ok(0);
    }
    let ethernet: &Ethernet = skb.header(0)?;
    if skb.vlan_present() != 0 || !same_mac(&ethernet.source, &link.mac) {
        return Err(Reason::NotOurMac);
    }
    Ok(Ethernet::LEN)
}

/// The longest frame that segmentation offload will make of the packet.
#[inline(always)]
fn longest_frame(skb: &Skb) -> u32 {
    // `wire_len` counts the headers once more for each segment after the first.
    let repeated_headers = skb.wire_len().saturating_sub(skb.len());
    match repeated_headers.checked_div(skb.gso_segs().saturating_sub(1)) {
        Some(headers) if headers != 0 => headers + skb.gso_size(),
        _ => skb.len(),
    }
}

#[inline(always)]
fn rewrite(skb: &mut Skb, offset: usize, adjacency: &Adjacency, ether_type: [u8; 2]) -> Result<(), Reason> {
    // The kernel strips the link header itself on a redirect to a device that has none.
    if adjacency.bare != 0 {
        return Ok(());
    }
    if offset == 0 {
        skb.grow(Ethernet::LEN as u32)?;
    }
    skb.write(0, &Ethernet { destination: adjacency.destination, source: adjacency.source, ether_type })
}
