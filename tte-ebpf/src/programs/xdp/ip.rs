//! IP packets in XDP.

use tte_ebpf::{Family, Interface, Reason, Settings};

use super::arrival::Arrival;
use super::choice::Choice;
use super::rewrite;
use crate::count::Cpu;
use crate::encap::Payload;
use crate::headers::{protocol, words};
use crate::ip::Ip;
use crate::kernel::{Frame, Packet};
use crate::lookup::{self, Flow};
use crate::{diverted, heartbeat, transport};

#[inline(always)]
pub fn forward<I: Ip>(
    frame: &mut Frame,
    cpu: Cpu,
    settings: &Settings,
    arrival: Arrival,
) -> Result<(), Reason> {
    if !arrival.interface.has(I::FORWARDS) {
        return Err(Reason::ForwardingOff);
    }
    let ip: &I = frame.header(arrival.offset)?;
    cpu.prefetch_held();
    let leaf = lookup::longest_match(settings, I::FAMILY, ip.destination())?;
    let choice = Choice::make(settings, leaf, || transport::hash(frame, arrival.offset, ip, settings.salt))?;

    let (hop, len) = (choice.flow.hop, ip.total_len());
    let padding = frame.linear_len().checked_sub(arrival.offset as u32 + len);
    check(frame, ip, settings, arrival)?;
    let padding = padding.ok_or(Reason::NotLinear)?;
    let exit = choice.exit(frame, arrival.ifindex, I::FAMILY, len, || match hop.on_link {
        0 => lookup::adjacency(hop),
        _ => lookup::neighbour(hop, ip.destination()),
    })?;
    if hop.ifindex == arrival.ifindex {
        return Err(Reason::Hairpin);
    }
    if choice.backup.is_some() && hop.has_gateway(words(ip.destination())) {
        return Err(Reason::Gateway);
    }
    choice.screen(frame, settings, (exit, I::FAMILY), Some(arrival.offset), len)?;
    heartbeat::check(frame.context(), cpu, settings)?;
    if choice.backup.is_some() {
        diverted::check(choice.hash, ip.ttl() - 1)?;
    }

    let (is_tcp, mut offset) = (ip.protocol() == protocol::TCP, arrival.offset);
    if rewrite::is_plain(arrival, exit) && padding == 0 {
        frame.header_mut::<I>(arrival.offset)?.decrement_ttl();
        rewrite::macs(frame, exit.outer)?;
    } else {
        let payload = Payload::of_ip(ip, ip.ttl() - 1, choice.hash);
        if padding != 0 {
            frame.trim(padding)?;
        }
        offset = rewrite::headers(frame, arrival.offset, exit, payload)?;
        frame.header_mut::<I>(offset)?.decrement_ttl();
    }
    choice.count_bucket(cpu, len);
    choice.send(cpu, exit, len);
    if is_tcp {
        choice.observe(frame, offset, len);
    }
    Ok(())
}

#[inline(always)]
pub(super) fn check<I: Ip>(
    frame: &Frame,
    ip: &I,
    settings: &Settings,
    arrival: Arrival,
) -> Result<(), Reason> {
    ip.check_transit()?;
    ip.check_addresses()?;
    transport::check_routing(frame, arrival.offset, ip)?;
    if I::FAMILY == Family::V4 {
        check_source(ip.source(), settings, arrival.ifindex, arrival.interface)?;
    }
    if arrival.interface.has(Interface::VIRTUAL) {
        transport::check_finished(frame, arrival.offset, ip)?;
    }
    Ok(())
}

/// The kernel's source validation, which IPv4 alone has.
#[inline(always)]
pub fn check_source(
    source: &[u8],
    settings: &Settings,
    ifindex: u32,
    interface: &Interface,
) -> Result<(), Reason> {
    let leaf = lookup::longest_match(settings, Family::V4, source)?;
    let valid = if interface.has(Interface::LOOSE_RPF | Interface::STRICT_RPF) {
        let loose = interface.has(Interface::LOOSE_RPF);
        Flow::get(leaf)
            .and_then(|back| back.find(|hop| hop.mtu != 0 && (loose || hop.ifindex == ifindex)))
            .is_ok()
    } else {
        !leaf.is_kept()
    };
    if valid { Ok(()) } else { Err(Reason::SourceCheck) }
}
