//! The egress hook: counts what the kernel offers to a link, before any queue drops it, and diverts it.
//!
//! The kernel has already routed, filtered and translated these packets, so only what precedes them changes.

mod backlog;
mod copy;
mod fast_path;
mod note;
mod offloads;
mod policy;
mod rewrite;
mod scratch;
pub mod steer;

use tte_ebpf::hash::Hash;
use tte_ebpf::trie::Entry;
use tte_ebpf::{Count, Family, Interface, Limits, Reason, Settings, Slot};

pub use self::note::note_label;
pub use self::policy::has_chosen_interface;
use crate::count::{self, Cpu};
use crate::encap::Payload;
use crate::headers::{Ethernet, Ipv4, Ipv6, ether_type, protocol, same_mac, words};
use crate::ip::Ip;
use crate::kernel::{self, Packet, Skb};
use crate::lookup::{self, Backup, Flow};
use crate::maps::{INTERFACES, LIMITS, SETTINGS, once};
use crate::mpls::Stack;
use crate::needs::Demand;
use crate::sender::Sender;
use crate::{diverted, evidence, heartbeat, transport};

/// Enough for the deepest stack or a long segment list, and the connection under it.
const TUNNEL_HEADERS_LEN: u32 = 256;

/// A packet on its way out of a measured link.
#[derive(Clone, Copy)]
struct Egress {
    cpu: Cpu,
    settings: &'static Settings,
    link: &'static Interface,
    limits: &'static Limits,
    count: Count,
    /// Where the link header ends.
    offset: usize,
}

/// A packet whose flow is active, or whose link has limits. Its flow has yet to count it.
#[derive(Clone, Copy)]
struct Candidate {
    flow: u32,
    slot: Slot,
    family: Family,
    payload: Payload,
    /// Where its IP header is, if it has one.
    ip_at: u32,
    /// The firewall keeps it on its link.
    is_filtered: bool,
}

impl Candidate {
    #[inline(always)]
    fn store(
        flow: Flow,
        family: Family,
        payload: Payload,
        ip_at: usize,
        is_filtered: bool,
    ) -> Result<(), Reason> {
        let (Flow { id: flow, slot, .. }, ip_at) = (flow, ip_at as u32);
        scratch::set_candidate(Self { flow, slot, family, payload, ip_at, is_filtered })
    }

    /// The verifier must see the bound of a value that it has not followed.
    #[inline(always)]
    fn mtu(&self, by_family: &[u16; Family::COUNT]) -> u16 {
        by_family.get(kernel::opaque(self.family as usize)).copied().unwrap_or(0)
    }
}

/// Counts the packet, and returns whether it has been redirected.
#[inline(always)]
pub fn divert(skb: &mut Skb, cpu: Cpu) -> bool {
    let tally = |reason| {
        cpu.tally(reason);
        reason == Reason::TcRedirected
    };
    let (Some(settings), Some(link)) = (SETTINGS.get(0), INTERFACES.get(skb.ifindex())) else {
        return tally(Reason::BadIndex);
    };
    if let Some(protocol) = fast_path::count(skb, cpu, settings, link) {
        let home = tte_ebpf::Egress::new(link.meter, 0);
        if protocol == protocol::TCP && evidence::observe_linear(skb, cpu, settings.salt, home).is_none() {
            observe(skb, skb.len() - Ethernet::LEN as u32, link, 0);
        }
        backlog::settle_if_full(cpu);
        return false;
    }
    copy::enter(skb, link);
    let count = skb.count();
    if note::is_diverted(skb, settings) {
        cpu.meter(link.meter, |meter| meter.arrived += count);
        return tally(Reason::AlreadyDiverted);
    }
    let offset = if link.has(Interface::BARE) { 0 } else { Ethernet::LEN };
    let Some(limits) = LIMITS.get(link.meter.into()) else { return tally(Reason::BadIndex) };
    let egress = Egress { cpu, settings, link, limits, count, offset };
    let Err(reason) = egress.classify(skb).and_then(|()| egress.dispatch(skb)) else {
        return tally(Reason::TcRedirected);
    };
    cpu.meter(link.meter, |meter| meter.home += count);
    if reason != Reason::NotDiverted {
        cpu.unmovable(link.meter, reason, count.bytes);
    }
    // This comes first, or the verifier would follow the evidence once for each reason.
    cpu.tally(reason);
    let ether_type = (skb.protocol() as u16).to_ne_bytes();
    if reason != Reason::NotOurMac
        && matches!(ether_type, ether_type::IPV4 | ether_type::IPV6 | ether_type::MPLS)
    {
        observe(skb, without_labels(skb, ether_type, skb.len() - offset as u32), link, 0);
    }
    false
}

/// Takes the packet as evidence for a path, or with 0 for the link. Its IP header is `len` bytes before its end,
/// whatever has been put in front.
#[inline(always)]
fn observe(skb: &Skb, len: u32, link: &Interface, path: u32) {
    let egress = tte_ebpf::Egress::new(link.meter, path);
    evidence::observe(skb, skb.len() - len, len, skb.count().packets as u32, egress);
}

/// How many of the packet's last `len` bytes, which are of this type, lie under their labels.
#[inline(always)]
fn without_labels(skb: &Skb, ether_type: [u8; 2], len: u32) -> u32 {
    if ether_type == ether_type::MPLS { len - evidence::labels_len(skb, skb.len() - len, len) } else { len }
}

impl Egress {
    /// Finds the packet's flow, and stores the packet as a [`Candidate`].
    #[inline(always)]
    fn classify(&self, skb: &mut Skb) -> Result<(), Reason> {
        // Frames of sub-interfaces and of bridged stations only pass through.
        if self.offset != 0
            && (skb.vlan_present() != 0 || !same_mac(&skb.header::<Ethernet>(0)?.source, &self.link.mac))
        {
            return Err(Reason::NotOurMac);
        }
        let ether_type = (skb.protocol() as u16).to_ne_bytes();
        if let Some((label, hash)) = note::incoming_label(skb, self.settings) {
            let flow = self.member(skb, lookup::label(self.settings, label.value())?, None)?;
            let payload = Payload::under(label, ether_type, skb.len() - self.offset as u32, hash);
            return Candidate::store(flow, Family::Label, payload, 0, false);
        }
        match ether_type {
            ether_type::IPV4 => self.classify_ip::<Ipv4>(skb),
            ether_type::IPV6 => self.classify_ip::<Ipv6>(skb),
            ether_type::MPLS => self.classify_pushed(skb),
            _ => Err(Reason::NotIp),
        }
    }

    #[inline(always)]
    fn classify_ip<I: Ip>(&self, skb: &mut Skb) -> Result<(), Reason> {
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
        let (leaf, is_filtered) = self.route(skb, self.offset, ip)?;
        let flow = self.member(skb, leaf, Some(0))?;
        if flow.hop.has_gateway(words(ip.destination())) {
            return Err(Reason::Gateway);
        }
        let payload = Payload::of_ip(ip, ip.ttl(), transport::hash(skb, self.offset, ip, self.settings.salt));
        let payload = Payload { len: skb.len() - self.offset as u32, ..payload };
        Candidate::store(flow, I::FAMILY, payload, self.offset, is_filtered)
    }

    /// A packet whose IP route has pushed labels. Its flow is that route's prefix.
    #[inline(always)]
    fn classify_pushed(&self, skb: &mut Skb) -> Result<(), Reason> {
        skb.pull(TUNNEL_HEADERS_LEN);
        let Stack { top, end, .. } = Stack::read(skb, self.offset)?;
        let ((leaf, is_filtered), hash) = match transport::version(skb, end)? {
            4 => self.route_and_hash::<Ipv4>(skb, end)?,
            6 => self.route_and_hash::<Ipv6>(skb, end)?,
            _ => return Err(Reason::NotIp),
        };
        let flow = self.member(skb, leaf, Some(end - self.offset))?;
        let payload = Payload::under(top, ether_type::MPLS, skb.len() - self.offset as u32, hash);
        let payload = Payload { ttl: top.ttl(), ..payload };
        Candidate::store(flow, Family::Label, payload, end, is_filtered)
    }

    #[inline(always)]
    fn route_and_hash<I: Ip>(&self, skb: &Skb, offset: usize) -> Result<((Entry, bool), Hash), Reason> {
        let ip: &I = skb.header(offset)?;
        Ok((self.route(skb, offset, ip)?, transport::hash(skb, offset, ip, self.settings.salt)))
    }

    /// The leaf of a packet that the main table alone sent here, and whether the firewall keeps it here.
    #[inline(always)]
    fn route<I: Ip>(&self, skb: &Skb, offset: usize, ip: &I) -> Result<(Entry, bool), Reason> {
        ip.check_addresses()?;
        if policy::is_pinned(skb) {
            return Err(Reason::Policy);
        }
        self.cpu.prefetch_held();
        let leaf = lookup::longest_match(self.settings, I::FAMILY, ip.destination())?;
        let (rules, firewall) = (once(&self.settings.rules), once(&self.limits.firewall));
        if rules.count() == 0 && firewall.count() == 0 {
            return Ok((leaf, false));
        }
        let default = once(&self.settings.default_route[I::FAMILY as usize]);
        let may_take_default = leaf == default || lookup::is_kernels(leaf);
        let search = scratch::search(policy::Search::new(skb, offset, ip, may_take_default))?;
        if search.is_kept_by(rules) { Err(Reason::Policy) } else { Ok((leaf, search.is_kept_by(firewall))) }
    }

    /// The member of route `leaf` that is on this link and pushes `pushed` bytes of labels. If nothing more is to be
    /// learnt from the packet, that flow counts it and is not returned.
    #[inline(always)]
    fn member(&self, skb: &Skb, leaf: Entry, pushed: Option<usize>) -> Result<Flow, Reason> {
        let ifindex = skb.ifindex();
        let flow = Flow::get(leaf)?.find(|hop| hop.ifindex == ifindex)?;
        if pushed.is_some_and(|pushed| pushed != flow.hop.pushed.into()) {
            return Err(Reason::OtherLink);
        }
        if flow.slot.plan() == 0 && !self.limits.apply() {
            self.cpu.offered(flow.id, self.count);
            return Err(Reason::NotDiverted);
        }
        Ok(flow)
    }

    /// Diverts the packet if its bucket is diverted, and counts it for its flow.
    #[inline(always)]
    fn dispatch(&self, skb: &mut Skb) -> Result<(), Reason> {
        let candidate = scratch::candidate()?;
        let screened = self.screen(skb, candidate);
        let outcome = screened.and_then(|demand| self.send(skb, candidate, demand));
        // An outage ends by itself, and says nothing of the flow.
        if !matches!(outcome, Ok(()) | Err(Reason::NotDiverted | Reason::Unresolved | Reason::Heartbeat)) {
            // A stalled connection says nothing of the others of its flow.
            let is_refused = screened.is_ok() && outcome != Err(Reason::Stalled);
            count::unmovable_of_flow(candidate.flow, self.count, is_refused);
        } else {
            self.cpu.bucket(candidate.slot, candidate.payload.hash, self.count.bytes);
        }
        self.cpu.offered(candidate.flow, self.count);
        if outcome.is_ok()
            && let Ok(backup) = Backup::of(candidate.slot, candidate.payload.hash)
        {
            let Payload { ether_type, len, .. } = candidate.payload;
            observe(skb, without_labels(skb, ether_type, len), self.link, backup.id);
        }
        outcome
    }

    /// Refuses a packet that no backup of the link can take, even while its flow is home. The controller then does
    /// not count on moving it.
    #[inline(always)]
    fn screen(&self, skb: &Skb, candidate: &Candidate) -> Result<Demand, Reason> {
        let (&Candidate { family, ip_at, .. }, limits) = (candidate, self.limits);
        if candidate.is_filtered {
            return Err(Reason::Firewall);
        }
        let demand = offloads::demand(skb, self.offset, ip_at, candidate.payload.hash);
        if !limits.apply() {
            return Ok(demand);
        }
        let demand =
            if family == Family::Label { demand } else { demand.with_transport(skb, ip_at, limits.mtu) };
        demand.remember_beyond(limits);
        let [local, forwarded] = limits.refused_by_all;
        let refused = if skb.ingress_ifindex() == 0 { local } else { forwarded };
        demand.with_connection(self.settings).check(candidate.mtu(&limits.widest), refused)?;
        Ok(demand)
    }

    #[inline(always)]
    fn send(&self, skb: &mut Skb, candidate: &Candidate, demand: Demand) -> Result<(), Reason> {
        let &Candidate { flow, slot, family, payload, .. } = candidate;
        let backup = Backup::of(slot, payload.hash)?;
        if family != Family::Label {
            diverted::check(payload.hash, payload.ttl)?;
        }
        let adjacency = backup.adjacency(skb.ingress_ifindex(), || Sender::noted(skb))?;
        heartbeat::check(skb.context(), self.cpu, self.settings)?;
        let payload = if family == Family::Label { payload } else { payload.with_ttl_of(&adjacency.encap) };
        let needs_copy = copy::is_needed(adjacency);
        if needs_copy {
            copy::prepare(skb)?;
        }
        rewrite::if_fit(
            skb,
            self.settings,
            self.offset,
            (adjacency, candidate.mtu(&adjacency.mtu)),
            &payload,
            demand,
        )?;
        let mut exit = backup.hop.ifindex;
        if needs_copy {
            exit = copy::send(skb, self.settings, (exit, adjacency), self.offset, demand)?;
        }
        self.cpu.diverted(flow, self.link.meter, backup, self.count, adjacency.encap.len.into());
        note::set_diverted(skb, self.settings);
        kernel::redirect(exit);
        Ok(())
    }
}
