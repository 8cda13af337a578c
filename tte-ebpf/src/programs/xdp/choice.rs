//! Which hop a packet takes, and its accounting once it has taken it.

use tte_ebpf::hash::Hash;
use tte_ebpf::trie::Entry;
use tte_ebpf::{Adjacency, Count, Egress, Family, Reason, Settings};

use crate::count::Cpu;
use crate::evidence;
use crate::headers::Ethernet;
use crate::kernel::{self, Frame};
use crate::lookup::{Backup, Flow};
use crate::maps::{self, INTERFACES, LIMITS, once};
use crate::needs::Demand;
use crate::sender::Sender;

#[derive(Clone, Copy)]
pub struct Choice {
    pub flow: Flow,
    pub backup: Option<Backup>,
    /// Zero unless the choice depended on it.
    pub hash: Hash,
}

/// The adjacency that a packet leaves by, and the one whose labels go under that one's.
#[derive(Clone, Copy)]
pub struct Exit {
    pub outer: &'static Adjacency,
    pub inner: Option<&'static Adjacency>,
}

impl Choice {
    #[inline(always)]
    pub fn make(settings: &Settings, leaf: Entry, hash: impl FnOnce() -> Hash) -> Result<Self, Reason> {
        let mut flow = Flow::get(leaf)?;
        let forward_all = once(&settings.forward_all) != 0;
        let multipath = flow.slot.next() != 0;
        if multipath && !forward_all {
            return Err(Reason::Multipath);
        }
        let mut choice = Self { flow, backup: None, hash: Hash(0) };
        if multipath || flow.slot.plan() != 0 {
            let hash = hash();
            flow = flow.find(|hop| hash.member() <= hop.last_hash)?;
            choice = Self { flow, backup: Backup::of(flow.slot, hash).ok(), hash };
        }
        if forward_all || choice.backup.is_some() { Ok(choice) } else { Err(Reason::NotDiverted) }
    }

    /// The exit for a payload of `len` bytes. `primary` finds the adjacency of the flow's own hop.
    #[inline(always)]
    pub fn exit(
        &self,
        frame: &Frame,
        ingress: u32,
        family: Family,
        len: u32,
        primary: impl FnOnce() -> Result<&'static Adjacency, Reason>,
    ) -> Result<Exit, Reason> {
        // A packet too big for its route gets the kernel's ICMP error, even if the backup could carry it.
        if len > self.flow.hop.mtu.into() {
            return Err(if self.flow.hop.mtu == 0 { Reason::Multipath } else { Reason::Mtu });
        }
        let labelled = family == Family::Label || self.flow.hop.pushed != 0;
        let own = if labelled || self.backup.is_none() { Some(primary()?) } else { None };
        let exit = match self.backup {
            None => Exit { outer: own.ok_or(Reason::Unresolved)?, inner: None },
            Some(backup) => {
                let outer = backup.adjacency(ingress, || Sender::of_frame(frame))?;
                if len + u32::from(self.flow.hop.pushed) > outer.mtu[family as usize].into() {
                    return Err(Reason::Mtu);
                }
                Exit { outer, inner: own }
            }
        };
        if exit.outer.xdp_ifindex == 0 { Err(Reason::NoXdpEgress) } else { Ok(exit) }
    }

    /// Leaves a diverted packet to the tc hook if that may keep its connection at home. The packet has `len` bytes,
    /// and an IP header at `ip_at` unless it is labelled.
    #[inline(always)]
    pub fn screen(
        &self,
        frame: &Frame,
        settings: &Settings,
        (exit, family): (Exit, Family),
        ip_at: Option<usize>,
        len: u32,
    ) -> Result<(), Reason> {
        if self.backup.is_none() || (settings.limited == 0 && settings.remembers == 0) {
            return Ok(());
        }
        let link = maps::get(&INTERFACES, self.flow.hop.ifindex)?;
        let limits = maps::get(&LIMITS, link.meter.into())?;
        // The firewall's selectors describe packets after NAT.
        if once(&limits.firewall).count() != 0 {
            return Err(Reason::Firewall);
        }
        let demand = Demand::of_packet(self.hash, len + u32::from(self.flow.hop.pushed), 0);
        let demand = ip_at.map_or(demand, |at| demand.with_transport(frame, at as u32, limits.mtu));
        // Packets that XDP takes are never merged, so only their size counts.
        demand.with_connection(settings).check(exit.outer.mtu[family as usize], 0)
    }

    /// Takes an IP packet of `len` bytes that has been sent as evidence for its path, if it is TCP.
    #[inline(always)]
    pub fn observe(&self, frame: &Frame, ip_at: usize, len: u32) {
        let link = INTERFACES.get(self.flow.hop.ifindex).map_or(0, |link| link.meter);
        let egress = Egress::new(link, self.backup.map_or(0, |backup| backup.id));
        evidence::observe(frame, ip_at as u32, len, 1, egress);
    }

    /// Counts a payload of `len` bytes for its bucket. The fast path need not, since its flows have no plan.
    #[inline(always)]
    pub fn count_bucket(&self, cpu: Cpu, len: u32) {
        cpu.bucket(self.flow.slot, self.hash, self.frame_bytes(len));
    }

    #[inline(always)]
    fn frame_bytes(&self, len: u32) -> u64 {
        u64::from(len) + u64::from(self.flow.hop.pushed) + Ethernet::LEN as u64
    }

    /// Counts a payload of `len` bytes that has been rewritten for `exit`, and sends it there.
    #[inline(always)]
    pub fn send(&self, cpu: Cpu, exit: Exit, len: u32) {
        let bytes = self.frame_bytes(len);
        let count = Count { bytes, packets: 1 };
        cpu.offered(self.flow.id, count);
        match self.backup {
            None => cpu.meter(exit.outer.meter, |meter| {
                meter.home += count;
                meter.by_xdp += count;
            }),
            Some(backup) => {
                let overhead = u32::from(exit.outer.encap.len);
                let link = INTERFACES.get(self.flow.hop.ifindex).map_or(0, |link| link.meter);
                cpu.diverted(self.flow.id, link, backup, count, overhead);
                let count = Count { bytes: bytes + u64::from(overhead), ..count };
                cpu.meter(exit.outer.meter, |meter| {
                    meter.arrived += count;
                    meter.by_xdp += count;
                });
            }
        }
        kernel::redirect(exit.outer.xdp_ifindex);
    }
}
