//! The fast path: transit packets are redirected before the kernel allocates anything for them.
//!
//! It takes only packets to which the kernel would have done nothing but forward them, and touches none
//! before every check has passed.

use tte_ebpf::trie::KERNEL_SLOTS;
use tte_ebpf::{Adjacency, Count, Family, Hop, Interface, Reason, Settings};

use crate::count::Cpu;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, same_mac};
use crate::heartbeat;
use crate::ip::{self, Ip};
use crate::kernel::{self, Frame, Packet};
use crate::lookup::{self, Flow};
use crate::maps::{self, INTERFACES, SETTINGS, once};

#[inline(always)]
pub fn forward(frame: &mut Frame, cpu: Cpu) -> Result<(), Reason> {
    let settings = maps::get(&SETTINGS, 0)?;
    if settings.diverting | settings.forward_all == 0 {
        return Err(Reason::NotDiverted);
    }
    let ingress = INTERFACES.get(frame.ifindex()).ok_or(Reason::ForwardingOff)?;
    let ethernet: &Ethernet = frame.header(0)?;
    if !same_mac(&ethernet.destination, &ingress.mac) {
        return Err(Reason::NotOurMac);
    }
    match ethernet.ether_type {
        ether_type::IPV4 => forward_ip::<Ipv4>(frame, cpu, settings, ingress),
        ether_type::IPV6 => forward_ip::<Ipv6>(frame, cpu, settings, ingress),
        _ => Err(Reason::NotIp),
    }
}

#[inline(always)]
fn forward_ip<I: Ip>(
    frame: &mut Frame,
    cpu: Cpu,
    settings: &Settings,
    ingress: &Interface,
) -> Result<(), Reason> {
    if !ingress.has(I::FORWARDS) {
        return Err(Reason::ForwardingOff);
    }
    let ip: &I = frame.header(Ethernet::LEN)?;
    let mut flow = Flow::get(lookup::longest_match(settings, I::FAMILY, ip.destination())?)?;
    let forward_all = once(&settings.forward_all) != 0;
    if flow.slot.next() != 0 {
        if !forward_all {
            return Err(Reason::Multipath);
        }
        let member = ip::hash(frame, Ethernet::LEN, ip, settings.salt).member();
        flow = flow.find(|hop| member <= hop.last_hash)?;
    }
    let backup = match flow.slot.plan() {
        0 => None,
        _ => flow.backup(ip::hash(frame, Ethernet::LEN, ip, settings.salt)).ok(),
    };
    let hop = match backup {
        Some(backup) => backup.hop,
        None if forward_all => flow.hop,
        None => return Err(Reason::NotDiverted),
    };

    let len = ip.total_len();
    check_packet(frame, ip, settings, ingress)?;
    let adjacency = egress(frame, flow, hop, I::FAMILY, len)?;
    heartbeat::check(frame.context(), settings)?;
    rewrite::<I>(frame, adjacency, len)?;

    let count = Count { bytes: u64::from(len) + Ethernet::LEN as u64, packets: 1 };
    cpu.offered(flow, count);
    cpu.meter(adjacency.meter.into(), |meter| {
        *if backup.is_some() { &mut meter.arrived } else { &mut meter.home } += count;
        meter.by_xdp += count;
    });
    if let Some(backup) = backup {
        cpu.diverted(flow, INTERFACES.get(flow.hop.ifindex).map_or(0, |link| link.meter), backup, count);
    }
    kernel::redirect(adjacency.xdp_ifindex);
    Ok(())
}

#[inline(always)]
fn check_packet<I: Ip>(
    frame: &Frame,
    ip: &I,
    settings: &Settings,
    ingress: &Interface,
) -> Result<(), Reason> {
    ip.check_transit()?;
    ip.check_addresses()?;
    if Ethernet::LEN as u32 + ip.total_len() > frame.linear_len() {
        return Err(Reason::NotLinear);
    }
    if I::FAMILY == Family::V4 {
        check_source(ip.source(), frame.ifindex(), settings, ingress)?;
    }
    if ingress.has(Interface::VIRTUAL) && ip::may_be_unfinished(frame, Ethernet::LEN, ip) {
        return Err(Reason::UnfinishedChecksum);
    }
    Ok(())
}

/// The kernel's source validation, which IPv4 alone has.
#[inline(always)]
fn check_source(source: &[u8], ifindex: u32, settings: &Settings, ingress: &Interface) -> Result<(), Reason> {
    let id = lookup::longest_match(settings, Family::V4, source)?;
    let valid = if ingress.has(Interface::LOOSE_RPF | Interface::STRICT_RPF) {
        let loose = ingress.has(Interface::LOOSE_RPF);
        Flow::get(id).and_then(|back| back.find(|hop| loose || hop.ifindex == ifindex)).is_ok()
    } else {
        !(1..=KERNEL_SLOTS).contains(&id)
    };
    if valid { Ok(()) } else { Err(Reason::SourceCheck) }
}

#[inline(always)]
fn egress(
    frame: &Frame,
    flow: Flow,
    hop: &Hop,
    family: Family,
    len: u32,
) -> Result<&'static Adjacency, Reason> {
    // A packet too big for its route gets the kernel's ICMP error, even if the backup could carry it.
    if len > flow.hop.mtu.into() {
        return Err(Reason::Mtu);
    }
    let adjacency = lookup::adjacency(hop, family, len)?;
    if adjacency.xdp_ifindex == 0 {
        return Err(Reason::NoXdpEgress);
    }
    if flow.hop.ifindex == frame.ifindex() {
        return Err(Reason::Hairpin);
    }
    Ok(adjacency)
}

#[inline(always)]
fn rewrite<I: Ip>(frame: &mut Frame, adjacency: &Adjacency, len: u32) -> Result<(), Reason> {
    let padding = frame.linear_len() - Ethernet::LEN as u32 - len;
    if padding != 0 {
        frame.trim(padding)?;
    }
    frame.header_mut::<I>(Ethernet::LEN)?.decrement_ttl();
    let ethernet: &mut Ethernet = frame.header_mut(0)?;
    ethernet.destination = adjacency.destination;
    ethernet.source = adjacency.source;
    Ok(())
}
