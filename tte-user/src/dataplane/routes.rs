//! Turns routes into slots, and keeps the trie pointing at them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::flow::FlowKey;
use tte_core::prefix_map::PrefixMap;
use tte_core::units::FlowId;
use tte_ebpf::trie::{Entry, KERNEL_SLOTS};
use tte_ebpf::{MAX_MEMBERS, Slot};
use tte_engine::pool::Pool;
use tte_engine::system::Primary;

use super::hops::Hops;
use super::plans::Plans;
use super::tables::Tables;
use super::trie::{Key, Paint, Trie, Unpainted};
use crate::kernel::{Forward, Kept, Route, RouteChange, Unsteered};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    pub routes: usize,
    /// The routes that are left to the kernel only because the limit was reached.
    pub over_limit: usize,
    /// Some routes wait, and `max-routes` is the reason.
    pub is_at_limit: bool,
}

pub struct Routes {
    trie: Trie,
    /// Each route's first slot, or one of the [`KERNEL_SLOTS`].
    heads: PrefixMap<u32>,
    /// By slot.
    keys: Vec<Option<FlowKey>>,
    slots: Pool,
    pub limit: usize,
    with_flows: usize,
    over_limit: BTreeMap<FlowKey, Arc<Route>>,
    kept: BTreeMap<FlowKey, Kept>,
    /// Routes that the trie has had no node for, by the prefix around them that is left to the kernel meanwhile.
    unpainted: FxHashMap<Key, BTreeSet<FlowKey>>,
}

impl Routes {
    pub fn new(limit: u32) -> Self {
        Self {
            trie: Trie::new(),
            heads: PrefixMap::default(),
            keys: Vec::new(),
            slots: Pool::from(KERNEL_SLOTS + 1),
            limit: limit as usize,
            with_flows: 0,
            over_limit: BTreeMap::new(),
            kept: BTreeMap::new(),
            unpainted: FxHashMap::default(),
        }
    }

    pub fn set_limit(&mut self, limit: u32) {
        self.limit = limit as usize;
    }

    /// Routes that were over the limit, as many as would fit now.
    pub fn admissible(&self) -> impl Iterator<Item = RouteChange> {
        let waiting = self.over_limit.iter().take(self.room());
        waiting.map(|(&key, route)| (key, Some(Arc::clone(route))))
    }

    /// How many more routes may have flows.
    fn room(&self) -> usize {
        if self.slots_needed() > Slot::MAX_INDEX { 0 } else { self.limit.saturating_sub(self.with_flows) }
    }

    /// False only after the tables have failed to grow.
    fn has_slots(&self, tables: &Tables, hops: &Hops) -> bool {
        self.slots_needed() <= tables.slots.len() && hops.needed() <= tables.hops.len()
    }

    pub fn set(
        &mut self,
        tables: &Tables,
        hops: &mut Hops,
        plans: &mut Plans,
        key: FlowKey,
        route: Option<&Arc<Route>>,
        changes: &mut Vec<FlowId>,
    ) {
        let old = self.heads.get(key).map(|&head| leaf(key, head, tables.slots.get(head)));
        let mut leaving = old
            .map(Entry::id)
            .filter(|&head| head > KERNEL_SLOTS)
            .map_or_else(Vec::new, |head| chain(tables, head));
        // Leaves name these hops until they are painted over.
        let old_hops: Vec<u32> = leaving.iter().map(|&id| tables.slots.get(id).hop()).collect();
        self.with_flows -= usize::from(!leaving.is_empty());
        self.over_limit.remove(&key);
        match route.map(Arc::as_ref) {
            Some(&Route::Kept(kept)) => self.kept.insert(key, kept),
            _ => self.kept.remove(&key),
        };

        let new = route.map(|route| {
            let members = members(key, route);
            let kernel_slot = u32::from(Key::len_of(key));
            if members.is_empty() {
                kernel_slot
            } else if self.room() == 0 || !self.has_slots(tables, hops) {
                self.over_limit.insert(key, Arc::clone(route));
                kernel_slot
            } else {
                self.with_flows += 1;
                self.write_chain(tables, hops, key, &members, &mut leaving, changes)
            }
        });
        match new {
            Some(head) => self.heads.insert(key, head),
            None => self.heads.remove(key),
        };
        self.point_at(tables, key, old, new.map(|head| leaf(key, head, tables.slots.get(head))));

        old_hops.into_iter().for_each(|hop| hops.release(tables, hop));
        for id in leaving {
            let slot = tables.slots.get(id);
            tables.slots.set(id, &Slot::default());
            plans.release(tables, slot.plan());
            self.keys[id as usize] = None;
            self.slots.give_back(id);
            changes.push(FlowId(id));
        }
    }

    /// Writes a slot for each member and returns the first. A member takes over the slot of `leaving` that was
    /// on its interface, and so keeps its counters and its diversion.
    fn write_chain(
        &mut self,
        tables: &Tables,
        hops: &mut Hops,
        key: FlowKey,
        members: &[Primary],
        leaving: &mut Vec<u32>,
        changes: &mut Vec<FlowId>,
    ) -> u32 {
        members.iter().rev().fold(0, |next, member| {
            let ifindex_of = |id: u32| hops.primary(tables.slots.get(id).hop()).map(|old| old.ifindex);
            let kept = leaving.iter().rposition(|&id| ifindex_of(id) == Some(member.ifindex));
            let id = kept.map_or_else(|| self.slots.take(), |at| leaving.remove(at));
            let plan = tables.slots.get(id).plan();
            tables.slots.set(id, &Slot::new(hops.acquire(tables, member), next, plan));
            self.keys.resize(self.slots.end() as usize, None);
            self.keys[id as usize] = Some(key);
            changes.push(FlowId(id));
            id
        })
    }

    /// Brings the leaves of `flow` into line with its slot, which was `before`.
    pub fn repeat_slot(&mut self, tables: &Tables, flow: FlowId, before: Slot) {
        let Some(key) = self.key(flow) else { return };
        let [old, new] = [before, tables.slots.get(flow.0)].map(|slot| leaf(key, flow.0, slot));
        // The last member of a multipath route is a plain slot too, but no leaf leads to it.
        if old != new && self.heads.get(key) == Some(&flow.0) {
            self.point_at(tables, key, Some(old), Some(new));
        }
    }

    /// Makes the addresses whose longest match is `key` find `new` instead of `old`.
    fn point_at(&mut self, tables: &Tables, key: FlowKey, old: Option<Entry>, new: Option<Entry>) {
        let bits = Key::from(key);
        if bits.len == 0 {
            return tables.change_settings(|settings| {
                settings.default_route[bits.family as usize] = new.unwrap_or_default()
            });
        }
        if old == new {
            return;
        }
        let leaf = new.or_else(|| self.covering(tables, key)).unwrap_or(Entry::DEFAULT);
        let len_of = |entry: Entry| match self.keys.get(entry.id() as usize) {
            Some(&Some(key)) => u32::from(Key::len_of(key)),
            _ => entry.id(),
        };
        let replaces = |entry: Entry| len_of(entry) <= bits.len.into();
        if let Err(Unpainted { len }) = self.trie.paint(&tables.nodes, &bits, &Paint { leaf, replaces }) {
            self.unpainted.entry(bits.truncated(len)).or_default().insert(key);
        }
    }

    pub fn has_unpainted(&self) -> bool {
        !self.unpainted.is_empty()
    }

    /// Puts the routes into the trie that it had no nodes for.
    pub fn repaint(&mut self, tables: &Tables) {
        let leaf_of = |key: FlowKey, head: u32| leaf(key, head, tables.slots.get(head));
        for (around, keys) in std::mem::take(&mut self.unpainted) {
            let wider = match keys.first() {
                Some(FlowKey::Prefix(prefix)) => IpNet::new(prefix.addr(), around.len).ok(),
                _ => None,
            };
            let cover = wider.and_then(|wider| self.longest_match(wider.trunc()));
            let cover = cover.filter(|(prefix, _)| prefix.prefix_len() > 0);
            let leaf = cover.map_or(Entry::DEFAULT, |(prefix, head)| leaf_of(prefix.into(), head));
            // It replaces one entry, which takes no node.
            _ = self.trie.paint(&tables.nodes, &around, &Paint { leaf, replaces: |it| it == Entry::UNKNOWN });
            for key in keys {
                let new = self.heads.get(key).map(|&head| leaf_of(key, head));
                self.point_at(tables, key, None, new);
            }
        }
    }

    /// The leaf of the longest prefix around `key`, the default route aside.
    fn covering(&self, tables: &Tables, key: FlowKey) -> Option<Entry> {
        let FlowKey::Prefix(prefix) = key else { return None };
        self.longest_match(prefix.supernet()?)
            .filter(|(wider, _)| wider.prefix_len() > 0)
            .map(|(wider, head)| leaf(wider.into(), head, tables.slots.get(head)))
    }

    fn longest_match(&self, prefix: IpNet) -> Option<(IpNet, u32)> {
        let mut around = std::iter::successors(Some(prefix), IpNet::supernet);
        around.find_map(|wider| Some((wider, *self.heads.get(FlowKey::Prefix(wider))?)))
    }

    pub fn lookup(&self, tables: &Tables, key: FlowKey) -> Option<(FlowKey, Vec<FlowId>)> {
        let found =
            if let FlowKey::Prefix(prefix) = key { self.longest_match(prefix)?.0.into() } else { key };
        Some((found, self.flows_of(tables, found)?))
    }

    pub fn flows_of(&self, tables: &Tables, route: FlowKey) -> Option<Vec<FlowId>> {
        let head = *self.heads.get(route)?;
        let slots = if head > KERNEL_SLOTS { chain(tables, head) } else { Vec::new() };
        Some(slots.into_iter().map(FlowId).collect())
    }

    pub fn within(&self, tables: &Tables, prefix: IpNet) -> Vec<FlowId> {
        let heads = self.heads.within(prefix).into_iter().filter(|&&head| head > KERNEL_SLOTS);
        heads.flat_map(|&head| chain(tables, head)).map(FlowId).collect()
    }

    pub fn why_unsteered(&self, route: FlowKey) -> Unsteered {
        match self.kept.get(&route) {
            Some(&kept) => Unsteered::Kept(kept),
            None if self.over_limit.contains_key(&route) => Unsteered::OverLimit,
            None => Unsteered::NextHops,
        }
    }

    pub fn key(&self, flow: FlowId) -> Option<FlowKey> {
        self.keys.get(flow.index()).copied().flatten()
    }

    pub fn occupancy(&self) -> Occupancy {
        let over_limit = self.over_limit.len();
        Occupancy { routes: self.heads.len(), over_limit, is_at_limit: over_limit > 0 && self.room() == 0 }
    }

    pub fn slots_in_use(&self) -> u32 {
        self.slots.end()
    }

    pub fn slots_needed(&self) -> u32 {
        self.slots.end_after(MAX_MEMBERS)
    }

    pub fn nodes_needed(&self) -> u32 {
        self.trie.nodes_needed() + self.unpainted.len() as u32
    }

    pub fn recycle(&mut self) {
        self.slots.recycle();
        self.trie.recycle();
    }
}

/// XDP sends nothing to a hop whose MTU is zero. That leaves the choice among alternatives to the kernel, after which
/// the tc hook finds the member on its link.
fn members(key: FlowKey, route: &Route) -> Vec<Primary> {
    match route {
        Route::Alternatives(all) => {
            Primary::members(key, &Route::Forward(Forward { mtu: Some(0), ..all.clone() }))
        }
        route => Primary::members(key, route),
    }
}

/// What the trie holds for `key`. A leaf that repeats its slot must be painted anew whenever that changes.
fn leaf(key: FlowKey, head: u32, slot: Slot) -> Entry {
    if Key::from(key).is_vast() { Entry::leaf(head) } else { Entry::repeating(head, slot) }
}

pub fn chain(tables: &Tables, first: u32) -> Vec<u32> {
    let next = |&id: &u32| Some(tables.slots.get(id).next()).filter(|&next| next != 0);
    std::iter::successors(Some(first), next).collect()
}
