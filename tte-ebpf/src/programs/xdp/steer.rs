//! Sends a packet down the path that a rule names.

use tte_ebpf::classifier::Effect;
use tte_ebpf::{Count, Reason, Settings};

use super::arrival::Arrival;
use super::choice::Exit;
use super::{ip, rewrite};
use crate::count::Cpu;
use crate::encap::Payload;
use crate::headers::Ethernet;
use crate::ip::Ip;
use crate::kernel::{self, Frame, Packet};
use crate::maps::{self, PATHS};
use crate::needs::Demand;
use crate::{lookup, transport};

/// Needs no route, which goes when its link is switched off. Packets that the kernel keeps, such as those for this
/// machine, are not sent.
#[inline(always)]
pub fn send<I: Ip>(
    frame: &mut Frame,
    settings: &Settings,
    arrival: Arrival,
    effect: Effect,
) -> Result<(), Reason> {
    let adjacency = lookup::adjacency(maps::get(&PATHS, effect.path.into())?)?;
    if !arrival.interface.has(I::FORWARDS) || adjacency.xdp_ifindex == 0 {
        return Err(Reason::NoXdpEgress);
    }
    let cpu = Cpu::current().ok_or(Reason::BadIndex)?;
    let header: &I = frame.header(arrival.offset)?;
    if lookup::is_kernels(lookup::longest_match(settings, I::FAMILY, header.destination())?) {
        return Err(Reason::KernelRoute);
    }
    ip::check(frame, header, settings, arrival)?;
    let len = header.total_len();
    let padding = frame.linear_len().checked_sub(arrival.offset as u32 + len).ok_or(Reason::NotLinear)?;
    if len > adjacency.mtu[I::FAMILY as usize].into() {
        return Err(Reason::Mtu);
    }

    if settings.remembers != 0 {
        let demand = Demand::of_packet(transport::hash(frame, arrival.offset, header, settings.salt), len, 0);
        let demand = demand.with_transport(frame, arrival.offset as u32, 0).with_connection(settings);
        demand.check(adjacency.mtu[I::FAMILY as usize], 0)?;
    }

    let exit = Exit { outer: adjacency, inner: None };
    let mut offset = Ethernet::LEN;
    if rewrite::is_plain(arrival, exit) && padding == 0 {
        rewrite::macs(frame, adjacency)?;
    } else {
        let hash = transport::hash(frame, arrival.offset, header, settings.salt);
        let payload = Payload::of_ip(header, header.ttl() - 1, hash);
        let payload = if effect.has(Effect::MARKS) { payload.marked::<I>(effect.dscp) } else { payload };
        if padding != 0 {
            frame.trim(padding)?;
        }
        offset = rewrite::headers(frame, arrival.offset, exit, payload)?;
    }
    let header = frame.header_mut::<I>(offset)?;
    header.decrement_ttl();
    if effect.has(Effect::MARKS) {
        header.set_dscp(effect.dscp);
    }
    let count =
        Count { bytes: u64::from(len) + u64::from(adjacency.encap.len) + Ethernet::LEN as u64, packets: 1 };
    cpu.meter(adjacency.meter, |meter| {
        meter.arrived += count;
        meter.by_xdp += count;
    });
    kernel::redirect(adjacency.xdp_ifindex);
    Ok(())
}
