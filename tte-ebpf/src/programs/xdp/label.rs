//! Labelled packets in XDP: swap and pop, as `mpls_forward` does them.

use tte_ebpf::{Family, Interface, Reason, Settings};

use super::arrival::Arrival;
use super::choice::Choice;
use super::rewrite;
use crate::count::Cpu;
use crate::encap::Payload;
use crate::headers::{Ipv4, Ipv6, Label, ether_type};
use crate::ip::Ip;
use crate::kernel::{Frame, Packet};
use crate::mpls::Stack;
use crate::{evidence, heartbeat, lookup, transport};

#[inline(always)]
pub fn forward(frame: &mut Frame, cpu: Cpu, settings: &Settings, arrival: Arrival) -> Result<(), Reason> {
    if !arrival.interface.has(Interface::FORWARDS_LABELS) {
        return Err(Reason::ForwardingOff);
    }
    let stack = Stack::read_incoming(frame, arrival.offset)?;
    let carried = carried_type(frame, stack.end, arrival)?;
    let hash = stack.hash(frame, settings.salt);
    let top = stack.top;
    let choice = Choice::make(settings, lookup::label(settings, top.value())?, || hash)?;
    if top.ttl() <= 1 {
        return Err(Reason::Ttl);
    }
    if frame.len() != frame.linear_len() {
        return Err(Reason::NotLinear);
    }
    let start = arrival.offset + Label::LEN;
    let len = frame.linear_len().saturating_sub(start as u32);
    let exit =
        choice.exit(frame, arrival.ifindex, Family::Label, len, || lookup::adjacency(choice.flow.hop))?;
    let payload = Payload::under(top, if top.is_bottom() { carried } else { ether_type::MPLS }, len, hash);
    let uncovered = top.is_bottom() && choice.flow.hop.pushed == 0 && exit.outer.encap.len == 0;
    if uncovered && carried == UNKNOWN {
        return Err(Reason::NotIp);
    }
    choice.screen(frame, settings, (exit, Family::Label), None, len)?;
    heartbeat::check(frame.context(), cpu, settings)?;

    let offset = rewrite::headers(frame, start, exit, payload)?;
    match carried {
        ether_type::IPV4 if uncovered => frame.header_mut::<Ipv4>(offset)?.set_ttl(payload.ttl),
        ether_type::IPV6 if uncovered => frame.header_mut::<Ipv6>(offset)?.set_ttl(payload.ttl),
        _ => {}
    }
    choice.count_bucket(cpu, len);
    choice.send(cpu, exit, len);
    let labels = if top.is_bottom() { 0 } else { evidence::labels_len(frame, offset as u32, len) };
    choice.observe(frame, offset + labels as usize, len - labels);
    Ok(())
}

const UNKNOWN: [u8; 2] = [0; 2];

/// The EtherType of what lies under the stack, which ends at `offset`.
#[inline(always)]
fn carried_type(frame: &Frame, offset: usize, arrival: Arrival) -> Result<[u8; 2], Reason> {
    #[inline(always)]
    fn of_ip<I: Ip>(frame: &Frame, offset: usize, arrival: Arrival) -> Result<[u8; 2], Reason> {
        let ip: &I = frame.header(offset)?;
        if arrival.interface.has(Interface::VIRTUAL) {
            transport::check_finished(frame, offset, ip)?;
        }
        Ok(I::ETHER_TYPE)
    }
    match transport::version(frame, offset)? {
        4 => of_ip::<Ipv4>(frame, offset, arrival),
        6 => of_ip::<Ipv6>(frame, offset, arrival),
        _ => Ok(UNKNOWN),
    }
}
