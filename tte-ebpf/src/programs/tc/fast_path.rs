//! The commonest packet while no flow is active: untagged IP, on a machine without policy rules and a link
//! without limits.
//!
//! Nothing that happens to it depends on its flow, so it only joins the backlog. Any other is left untouched for the
//! general path, which looks it up at once.

use tte_ebpf::{Family, Interface, Limits, Settings};

use super::{backlog, note, policy};
use crate::count::Cpu;
use crate::headers::{Ethernet, Ipv4, Ipv6, protocol, same_mac};
use crate::ip::Ip;
use crate::kernel::{Packet, Skb};
use crate::maps::LIMITS;

/// Returns the protocol of a packet that it has counted.
#[inline(always)]
pub fn count(skb: &Skb, cpu: Cpu, settings: &Settings, link: &Interface) -> Option<u8> {
    let is_limited = || settings.limited != 0 && LIMITS.get(link.meter.into()).is_some_and(Limits::apply);
    if settings.diverting != 0 || is_limited() || link.has(Interface::BARE) || skb.vlan_present() != 0 {
        None
    } else if is::<Ipv4>(skb) {
        count_ip::<Ipv4>(skb, cpu, settings, link)
    } else if is::<Ipv6>(skb) {
        count_ip::<Ipv6>(skb, cpu, settings, link)
    } else {
        None
    }
}

#[inline(always)]
fn is<I: Ip>(skb: &Skb) -> bool {
    skb.protocol() == u16::from_ne_bytes(I::ETHER_TYPE).into()
}

#[inline(always)]
fn count_ip<I: Ip>(skb: &Skb, cpu: Cpu, settings: &Settings, link: &Interface) -> Option<u8> {
    let (ethernet, ip): (&Ethernet, &I) = (skb.header(0).ok()?, skb.header(Ethernet::LEN).ok()?);
    let is_plain = same_mac(&ethernet.source, &link.mac)
        && !note::has_any(skb, settings)
        && (I::FAMILY == Family::V4 || ip.protocol() != protocol::ROUTING)
        && ip.check_addresses().is_ok()
        && policy::has_no_rules(settings)
        && !policy::is_pinned(skb);
    is_plain.then(|| {
        let count = skb.count();
        backlog::push(cpu, ip, skb.ifindex(), count);
        cpu.meter(link.meter, |meter| meter.home += count);
        ip.protocol()
    })
}
