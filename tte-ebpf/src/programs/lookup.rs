//! From a destination to its flow, and from a flow to the hop that a packet takes.

use tte_ebpf::hash::Hash;
use tte_ebpf::trie::{self, Entry};
use tte_ebpf::{Adjacency, Family, Hop, MAX_MEMBERS, Neighbour, Reason, Settings, Slot};

use crate::headers::words;
use crate::maps::{self, ADJACENCIES, HOPS, INTERFACES, NEIGHBOURS, NODES, PATHS, PLANS, SLOTS, once};
use crate::sender::Sender;

/// The leaf of the longest prefix that matches `key`, or one of slot 0.
#[inline(always)]
pub fn longest_match(settings: &Settings, family: Family, key: &[u8]) -> Result<Entry, Reason> {
    let mut node = trie::root(family, key[0]);
    for &byte in &key[1..] {
        let entry = once(place(node, byte)?);
        match entry.child() {
            Some(child) => node = child,
            None => return Ok(or_default(settings, family, entry)),
        }
    }
    Err(Reason::BadIndex)
}

#[inline(always)]
pub fn place(node: u32, byte: u8) -> Result<&'static Entry, Reason> {
    Ok(&maps::get(&NODES, node)?.0[usize::from(byte)])
}

#[inline(always)]
pub fn or_default(settings: &Settings, family: Family, leaf: Entry) -> Entry {
    if leaf == Entry::DEFAULT { once(&settings.default_route[family as usize]) } else { leaf }
}

/// The leaf of an incoming label.
#[inline(always)]
pub fn label(settings: &Settings, label: u32) -> Result<Entry, Reason> {
    longest_match(settings, Family::Label, &label.to_be_bytes()[1..])
}

/// Whether only the kernel can tell what becomes of the packets of a leaf.
#[inline(always)]
pub fn is_kernels(leaf: Entry) -> bool {
    leaf.is_kept() || Flow::get(leaf).is_ok_and(|flow| flow.hop.mtu == 0)
}

/// One member of a route.
#[derive(Clone, Copy)]
pub struct Flow {
    pub id: u32,
    pub slot: Slot,
    pub hop: &'static Hop,
}

impl Flow {
    #[inline(always)]
    pub fn get(leaf: Entry) -> Result<Self, Reason> {
        let id = leaf.id();
        let slot = match leaf.slot() {
            Some(slot) => slot,
            None => once(maps::get(&SLOTS, id)?),
        };
        match slot.hop() {
            0 => Err(Reason::KernelRoute),
            hop => Ok(Self { id, slot, hop: maps::get(&HOPS, hop)? }),
        }
    }

    /// The first member, from this one on, whose hop is `wanted`.
    #[inline(always)]
    pub fn find(mut self, wanted: impl Fn(&Hop) -> bool) -> Result<Self, Reason> {
        for _ in 0..MAX_MEMBERS {
            if wanted(self.hop) {
                return Ok(self);
            }
            match self.slot.next() {
                0 => break,
                next => self = Self::get(Entry::leaf(next))?,
            }
        }
        Err(Reason::OtherLink)
    }
}

#[derive(Clone, Copy)]
pub struct Backup {
    pub id: u32,
    pub hop: &'static Hop,
}

impl Backup {
    /// The backup path of the packet's bucket.
    #[inline(always)]
    pub fn of(slot: Slot, hash: Hash) -> Result<Self, Reason> {
        let plan = maps::get(&PLANS, slot.plan().into())?;
        match plan.0[usize::from(hash.bucket())].into() {
            0 => Err(Reason::NotDiverted),
            id => Ok(Self { id, hop: maps::get(&PATHS, id)? }),
        }
    }

    /// How to send a packet that arrived on interface `ingress`, from `sender`.
    #[inline(always)]
    pub fn adjacency(
        self,
        ingress: u32,
        sender: impl FnOnce() -> Sender,
    ) -> Result<&'static Adjacency, Reason> {
        if self.hop.ifindex == ingress && self.hop.faces_sender != 0 {
            return Err(Reason::UTurn);
        }
        let adjacency = adjacency(self.hop)?;
        let wire = |ifindex: u32| INTERFACES.get(ifindex).map_or(0, |interface| interface.wire);
        // A tunnel gets past the neighbour's routing.
        let may_return = adjacency.encap.len == 0 && wire(self.hop.ifindex) == wire(ingress);
        if may_return && sender().may_be(&adjacency.link) { Err(Reason::UTurn) } else { Ok(adjacency) }
    }
}

#[inline(always)]
pub fn adjacency(hop: &Hop) -> Result<&'static Adjacency, Reason> {
    match once(&hop.adjacency) {
        0 => Err(Reason::Unresolved),
        index => maps::get(&ADJACENCIES, index),
    }
}

/// How to reach `address` on the link of `hop`. The entry is flagged, so that the daemon keeps it verified.
#[inline(always)]
pub fn neighbour(hop: &Hop, address: &[u8]) -> Result<&'static Adjacency, Reason> {
    let address = words(address);
    let index = Neighbour::index(hop.ifindex, address);
    let entry = maps::get(&NEIGHBOURS, index)?;
    let adjacency = maps::get(&ADJACENCIES, once(&entry.adjacency))?;
    if !adjacency.is_of_neighbour(hop.ifindex, address) {
        return Err(Reason::Unresolved);
    }
    if entry.used == 0 {
        maps::update(&NEIGHBOURS, index, |entry| entry.used = 1);
    }
    Ok(adjacency)
}
