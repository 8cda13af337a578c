//! Turns routes into slots, and keeps the trie pointing at them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::flow::FlowKey;
use tte_core::units::FlowId;
use tte_ebpf::trie::{Entry, KERNEL_SLOTS};
use tte_ebpf::{Family, MAX_MEMBERS, Slot};

use super::hops::{Hops, Primary};
use super::plans::Plans;
use super::pool::Pool;
use super::tables::Tables;
use super::trie::{Key, Paint, Trie};
use crate::kernel::{Route, RouteChange};

/// What a change of a route did to one of its flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowChange {
    /// It is new, or its next hop changed. It stays on the same interface for as long as it exists.
    Set(FlowId),
    /// It is gone, and its identifier may return after a grace period.
    Removed(FlowId),
}

/// How full the routing table is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    /// Routes that are mirrored.
    pub routes: usize,
    /// Those of them that are left to the kernel only because the limit was reached.
    pub over_limit: usize,
}

/// What the trie holds for a prefix: its first slot, or one of the [`KERNEL_SLOTS`].
#[derive(Clone, Copy)]
struct Head(u32);

impl Head {
    fn slot(self) -> u32 {
        self.0
    }

    fn has_flows(self) -> bool {
        self.slot() > KERNEL_SLOTS
    }
}

pub struct Routes {
    trie: Trie,
    heads: FxHashMap<IpNet, Head>,
    /// By slot.
    prefixes: Vec<Option<IpNet>>,
    slots: Pool,
    limit: usize,
    with_flows: usize,
    /// Routes that wait for room.
    over_limit: BTreeMap<IpNet, Arc<Route>>,
}

impl Routes {
    pub fn new(limit: u32) -> Self {
        Self {
            trie: Trie::new(),
            heads: FxHashMap::default(),
            prefixes: Vec::new(),
            slots: Pool::from(KERNEL_SLOTS + 1),
            limit: limit as usize,
            with_flows: 0,
            over_limit: BTreeMap::new(),
        }
    }

    pub fn set_limit(&mut self, limit: u32) {
        self.limit = limit as usize;
    }

    /// Routes that were over the limit, as many as would fit now.
    pub fn admissible(&self) -> impl Iterator<Item = RouteChange> {
        let waiting = self.over_limit.iter().take(self.room());
        waiting.map(|(&prefix, route)| (FlowKey::Prefix(prefix), Some(Arc::clone(route))))
    }

    /// How many more routes may have flows.
    fn room(&self) -> usize {
        if self.slots_needed() > Slot::MAX_INDEX { 0 } else { self.limit.saturating_sub(self.with_flows) }
    }

    pub fn set(
        &mut self,
        tables: &Tables,
        hops: &mut Hops,
        plans: &mut Plans,
        prefix: IpNet,
        route: Option<&Arc<Route>>,
        changes: &mut Vec<FlowChange>,
    ) {
        let old = self.heads.get(&prefix).copied();
        let mut leaving =
            old.filter(|head| head.has_flows()).map_or_else(Vec::new, |head| chain(tables, head.slot()));
        self.with_flows -= usize::from(!leaving.is_empty());
        self.over_limit.remove(&prefix);

        let new = route.map(|route| {
            let members = Primary::members(prefix, route);
            let kernel_slot = u32::from(prefix.prefix_len());
            if members.is_empty() {
                Head(kernel_slot)
            } else if self.room() == 0 {
                self.over_limit.insert(prefix, Arc::clone(route));
                Head(kernel_slot)
            } else {
                self.with_flows += 1;
                Head(self.write_chain(tables, hops, prefix, &members, &mut leaving, changes))
            }
        });
        match new {
            Some(head) => self.heads.insert(prefix, head),
            None => self.heads.remove(&prefix),
        };
        self.point_at(tables, prefix, old.map(Head::slot), new.map(Head::slot));

        for id in leaving {
            let slot = tables.slots.get(id);
            tables.slots.set(id, &Slot::default());
            hops.release(tables, slot.hop());
            plans.release(tables, slot.plan());
            self.prefixes[id as usize] = None;
            self.slots.give_back(id);
            changes.push(FlowChange::Removed(FlowId(id)));
        }
    }

    /// Writes a slot for each member and returns the first. A member takes over the slot of `leaving` that was
    /// on its interface, and so keeps its counters and its diversion.
    fn write_chain(
        &mut self,
        tables: &Tables,
        hops: &mut Hops,
        prefix: IpNet,
        members: &[Primary],
        leaving: &mut Vec<u32>,
        changes: &mut Vec<FlowChange>,
    ) -> u32 {
        members.iter().rev().fold(0, |next, member| {
            let ifindex_of = |id: u32| hops.primary(tables.slots.get(id).hop()).map(|old| old.ifindex);
            let kept = leaving.iter().rposition(|&id| ifindex_of(id) == Some(member.ifindex));
            let id = kept.map_or_else(|| self.slots.take(), |at| leaving.remove(at));
            let old = tables.slots.get(id);
            tables.slots.set(id, &Slot::new(hops.acquire(tables, member), next, old.plan()));
            hops.release(tables, old.hop());
            self.prefixes.resize(self.slots.end() as usize, None);
            self.prefixes[id as usize] = Some(prefix);
            changes.push(FlowChange::Set(FlowId(id)));
            id
        })
    }

    /// Makes the addresses whose longest match is `prefix` find slot `new` instead of `old`.
    fn point_at(&mut self, tables: &Tables, prefix: IpNet, old: Option<u32>, new: Option<u32>) {
        let key = trie_key(prefix);
        if key.len == 0 {
            return tables
                .change_settings(|settings| settings.default_slot[key.family as usize] = new.unwrap_or(0));
        }
        if old == new {
            return;
        }
        let leaf = new.or_else(|| self.covering(prefix)).map_or(Entry::DEFAULT, Entry::leaf);
        let len_of = |entry: Entry| match self.prefixes.get(entry.0 as usize) {
            Some(Some(prefix)) => u32::from(prefix.prefix_len()),
            _ => entry.0,
        };
        let replaces = |entry: Entry| len_of(entry) <= key.len.into();
        self.trie.paint(&tables.nodes, &key, &Paint { leaf, replaces });
    }

    /// The slot of the longest prefix around `prefix`, the default route aside.
    fn covering(&self, prefix: IpNet) -> Option<u32> {
        let wider = std::iter::successors(prefix.supernet(), IpNet::supernet);
        wider
            .take_while(|wider| wider.prefix_len() > 0)
            .find_map(|wider| Some(self.heads.get(&wider)?.slot()))
    }

    pub fn key(&self, flow: FlowId) -> Option<FlowKey> {
        self.prefixes.get(flow.index()).copied().flatten().map(FlowKey::Prefix)
    }

    pub fn occupancy(&self) -> Occupancy {
        Occupancy { routes: self.heads.len(), over_limit: self.over_limit.len() }
    }

    pub fn slots_in_use(&self) -> u32 {
        self.slots.end()
    }

    pub fn slots_needed(&self) -> u32 {
        self.slots.end_after(MAX_MEMBERS)
    }

    pub fn nodes_needed(&self) -> u32 {
        self.trie.nodes_needed()
    }

    pub fn recycle(&mut self) {
        self.slots.recycle();
        self.trie.recycle();
    }
}

fn chain(tables: &Tables, first: u32) -> Vec<u32> {
    let next = |&id: &u32| Some(tables.slots.get(id).next()).filter(|&next| next != 0);
    std::iter::successors(Some(first), next).collect()
}

fn trie_key(prefix: IpNet) -> Key {
    let (family, bits) = match prefix.network() {
        IpAddr::V4(address) => (Family::V4, u128::from(address.to_bits()) << 96),
        IpAddr::V6(address) => (Family::V6, address.to_bits()),
    };
    Key { family, bytes: bits.to_be_bytes(), len: prefix.prefix_len() }
}
