//! The commonest packet of `forward = "all"`: untagged IP that leaves untagged, by its route's only gateway.
//!
//! It gets the same checks as any other, but at fixed offsets, and in an order that lets them run while the route is
//! on its way from memory. What fails one is left untouched for the general path, which knows why.

use tte_ebpf::Settings;
use tte_ebpf::hash::Hash;

use super::arrival::Arrival;
use super::choice::{Choice, Exit};
use super::{ip, rewrite};
use crate::count::Cpu;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, protocol};
use crate::heartbeat;
use crate::ip::Ip;
use crate::kernel::{Frame, Packet};
use crate::lookup::{self, Flow};

#[inline(always)]
pub fn forward(frame: &mut Frame, cpu: Cpu, settings: &Settings) -> Option<()> {
    match frame.header::<Ethernet>(0).ok()?.ether_type {
        ether_type::IPV4 => forward_ip::<Ipv4>(frame, cpu, settings),
        ether_type::IPV6 => forward_ip::<Ipv6>(frame, cpu, settings),
        _ => None,
    }
}

#[inline(always)]
fn forward_ip<I: Ip>(frame: &mut Frame, cpu: Cpu, settings: &Settings) -> Option<()> {
    let header: &I = frame.header(Ethernet::LEN).ok()?;
    let leaf = lookup::longest_match(settings, I::FAMILY, header.destination()).ok()?;
    cpu.prefetch_held();
    // Only a slot with one member and no plan is repeated in its leaf.
    require(leaf.slot().is_some())?;

    let arrival = Arrival::on_port(frame).ok()?;
    arrival.check_mac(frame).ok()?;
    let len = header.total_len();
    let is_whole = frame.linear_len() == Ethernet::LEN as u32 + len;
    require(is_whole && arrival.interface.has(I::FORWARDS) && heartbeat::is_fresh(cpu, settings))?;
    ip::check(frame, header, settings, arrival).ok()?;

    let flow = Flow::get(leaf).ok()?;
    let hop = flow.hop;
    require(len <= hop.mtu.into() && hop.ifindex != arrival.ifindex)?;
    // A connected route has no adjacency of its own.
    let exit = Exit { outer: lookup::adjacency(hop).ok()?, inner: None };
    require(rewrite::is_plain(arrival, exit) && exit.outer.xdp_ifindex != 0)?;

    let is_tcp = header.protocol() == protocol::TCP;
    frame.header_mut::<I>(Ethernet::LEN).ok()?.decrement_ttl();
    rewrite::macs(frame, exit.outer).ok()?;
    let choice = Choice { flow, backup: None, hash: Hash(0) };
    choice.send(cpu, exit, len);
    if is_tcp {
        choice.observe(frame, Ethernet::LEN, len);
    }
    Some(())
}

#[inline(always)]
fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}
