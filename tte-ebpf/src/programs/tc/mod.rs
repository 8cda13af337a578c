//! The egress hook: counts what the kernel offers to a link, before any queue drops it, and diverts it.
//!
//! The kernel has already routed, filtered and translated these packets, so only what precedes them changes.

mod backlog;
mod express;
mod note;
mod policy;
mod rewrite;
pub mod steer;

use tte_ebpf::hash::Hash;
use tte_ebpf::trie::Entry;
use tte_ebpf::{Count, Family, Interface, Reason, Settings};

pub use self::note::note_label;
use crate::count::Cpu;
use crate::encap::Payload;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, protocol, same_mac};
use crate::ip::Ip;
use crate::kernel::{self, Packet, Skb};
use crate::lookup::{self, Flow};
use crate::maps::{INTERFACES, SETTINGS};
use crate::mpls::Stack;
use crate::{heartbeat, transport};

/// Enough for the deepest stack or a long segment list, and the connection under it.
const TUNNEL_HEADERS_LEN: u32 = 256;

/// A packet on its way out of a measured link.
#[derive(Clone, Copy)]
struct Egress {
    cpu: Cpu,
    settings: &'static Settings,
    link: &'static Interface,
    count: Count,
    /// Where the link header ends.
    offset: usize,
}

/// A packet of an active flow.
#[derive(Clone, Copy)]
struct Candidate {
    flow: Flow,
    family: Family,
    payload: Payload,
}

/// What became of the packet, or `None` if the backlog will tell.
#[inline(always)]
pub fn divert(skb: &mut Skb, cpu: Cpu) -> Option<Reason> {
    let (Some(settings), Some(link)) = (SETTINGS.get(0), INTERFACES.get(skb.ifindex())) else {
        return Some(Reason::BadIndex);
    };
    if express::count(skb, cpu, settings, link).is_some() {
        backlog::settle_if_full(cpu);
        return None;
    }
    let count = skb.count();
    if note::is_diverted(skb, settings) {
        cpu.meter(link.meter, |meter| meter.arrived += count);
        return Some(Reason::AlreadyDiverted);
    }
    let offset = if link.has(Interface::BARE) { 0 } else { Ethernet::LEN };
    let egress = Egress { cpu, settings, link, count, offset };
    let Err(reason) = egress.classify(skb).and_then(|candidate| egress.send(skb, candidate)) else {
        return Some(Reason::TcRedirected);
    };
    cpu.meter(link.meter, |meter| meter.home += count);
    Some(reason)
}

impl Egress {
    /// Finds the packet's flow and counts it.
    #[inline(always)]
    fn classify(&self, skb: &mut Skb) -> Result<Candidate, Reason> {
        // Frames of sub-interfaces and of bridged stations only pass through.
        if self.offset != 0
            && (skb.vlan_present() != 0 || !same_mac(&skb.header::<Ethernet>(0)?.source, &self.link.mac))
        {
            return Err(Reason::NotOurMac);
        }
        let ether_type = (skb.protocol() as u16).to_ne_bytes();
        if let Some((label, hash)) = note::incoming_label(skb, self.settings) {
            let flow = self.count_flow(skb, lookup::label(self.settings, label.value())?, None)?;
            let payload = Payload::under(label, ether_type, skb.len() - self.offset as u32, hash);
            return Ok(Candidate { flow, family: Family::Label, payload });
        }
        match ether_type {
            ether_type::IPV4 => self.classify_ip::<Ipv4>(skb),
            ether_type::IPV6 => self.classify_ip::<Ipv6>(skb),
            ether_type::MPLS => self.classify_pushed(skb),
            _ => Err(Reason::NotIp),
        }
    }

    #[inline(always)]
    fn classify_ip<I: Ip>(&self, skb: &mut Skb) -> Result<Candidate, Reason> {
        const PORTS_LEN: usize = 4;
        skb.pull((Ethernet::LEN + size_of::<I>() + PORTS_LEN) as u32);
        if I::FAMILY == Family::V6
            && matches!(
                skb.header::<I>(self.offset)?.protocol(),
                protocol::ROUTING | protocol::IPV4 | protocol::IPV6
            )
        {
            skb.pull(TUNNEL_HEADERS_LEN);
        }
        let ip: &I = skb.header(self.offset)?;
        transport::check_routing(skb, self.offset, ip)?;
        self.check_routed(skb, ip)?;
        let flow = self.count_flow(skb, self.route(ip)?, Some(0))?;
        let payload = Payload::of_ip(ip, ip.ttl(), transport::hash(skb, self.offset, ip, self.settings.salt));
        let payload = Payload { len: skb.len() - self.offset as u32, ..payload };
        Ok(Candidate { flow, family: I::FAMILY, payload })
    }

    /// A packet whose IP route has pushed labels. Its flow is that route's prefix.
    #[inline(always)]
    fn classify_pushed(&self, skb: &mut Skb) -> Result<Candidate, Reason> {
        skb.pull(TUNNEL_HEADERS_LEN);
        let Stack { top, end, .. } = Stack::read(skb, self.offset)?;
        let (leaf, hash) = match transport::version(skb, end)? {
            4 => self.route_and_hash::<Ipv4>(skb, end)?,
            6 => self.route_and_hash::<Ipv6>(skb, end)?,
            _ => return Err(Reason::NotIp),
        };
        let flow = self.count_flow(skb, leaf, Some(end - self.offset))?;
        let payload = Payload::under(top, ether_type::MPLS, skb.len() - self.offset as u32, hash);
        Ok(Candidate { flow, family: Family::Label, payload: Payload { ttl: top.ttl(), ..payload } })
    }

    #[inline(always)]
    fn route_and_hash<I: Ip>(&self, skb: &Skb, offset: usize) -> Result<(Entry, Hash), Reason> {
        let ip: &I = skb.header(offset)?;
        self.check_routed(skb, ip)?;
        Ok((self.route(ip)?, transport::hash(skb, offset, ip, self.settings.salt)))
    }

    /// Refuses a packet unless the main table alone sent it here.
    #[inline(always)]
    fn check_routed<I: Ip>(&self, skb: &Skb, ip: &I) -> Result<(), Reason> {
        ip.check_addresses()?;
        policy::check(skb, ip, self.settings)
    }

    #[inline(always)]
    fn route<I: Ip>(&self, ip: &I) -> Result<Entry, Reason> {
        self.cpu.prefetch_held();
        lookup::longest_match(self.settings, I::FAMILY, ip.destination())
    }

    /// Counts the packet for the member of route `leaf` that is on this link and pushes `pushed` bytes of labels.
    /// Only an active flow is returned.
    #[inline(always)]
    fn count_flow(&self, skb: &Skb, leaf: Entry, pushed: Option<usize>) -> Result<Flow, Reason> {
        let ifindex = skb.ifindex();
        let flow = Flow::get(leaf)?.find(|hop| hop.ifindex == ifindex)?;
        if pushed.is_some_and(|pushed| pushed != flow.hop.pushed.into()) {
            return Err(Reason::OtherLink);
        }
        self.cpu.offered(flow, self.count);
        if flow.slot.plan() == 0 { Err(Reason::NotDiverted) } else { Ok(flow) }
    }

    #[inline(always)]
    fn send(&self, skb: &mut Skb, Candidate { flow, family, payload }: Candidate) -> Result<(), Reason> {
        let backup = flow.backup(payload.hash)?;
        let adjacency = backup.adjacency(skb.ingress_ifindex())?;
        if longest_frame(skb) - self.offset as u32 > adjacency.mtu[family as usize].into() {
            return Err(Reason::Mtu);
        }
        heartbeat::check(skb.context(), self.cpu, self.settings)?;
        let payload = if family == Family::Label { payload } else { payload.with_ttl_of(&adjacency.encap) };
        rewrite::headers(skb, self.offset, adjacency, &payload)?;
        self.cpu.diverted(flow, self.link.meter, backup, self.count, adjacency.encap.len.into());
        note::set_diverted(skb, self.settings);
        kernel::redirect(backup.hop.ifindex);
        Ok(())
    }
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
