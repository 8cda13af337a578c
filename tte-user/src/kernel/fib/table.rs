//! The mirrored routes. It does no I/O: changes go in, and changes of winners come out.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashSet;
use tte_core::flow::FlowKey;
use tte_core::prefix_map::PrefixMap;
use tte_engine::system::{MAX_PREFIXES_FOR_COVERING, Route};

use super::candidates::Candidates;
use super::entry::Entry;
use super::objects::Objects;
use super::partial::PartialPrefixes;
use super::pool::{Pool, Winner};
use super::selection::Context;
use super::space::Space;
use crate::kernel::update::RouteChange;

/// Where changes of winners go.
pub trait Sink {
    fn push(&mut self, change: RouteChange);
}

impl<F: FnMut(RouteChange)> Sink for F {
    fn push(&mut self, change: RouteChange) {
        self(change);
    }
}

pub struct Table<S> {
    pub sink: S,
    prefixes: PrefixMap<Rc<Candidates>>,
    /// During a dump, the prefixes that it has not shown yet. Each moves back to `prefixes` when it does, so a dump
    /// needs no second table.
    unconfirmed: PrefixMap<Rc<Candidates>>,
    /// The IPv6 prefixes that only the latest dump lacked. It may have skipped them, and without one, the prefix that
    /// covers it would take its traffic.
    missed: FxHashSet<FlowKey>,
    pool: Pool,
    partial: PartialPrefixes,
    context: Context,
    context_changed: bool,
    is_summary_outdated: bool,
    local_prefixes: BTreeSet<IpNet>,
}

impl<S: Sink> Table<S> {
    pub fn new(sink: S) -> Self {
        Self {
            sink,
            prefixes: PrefixMap::default(),
            unconfirmed: PrefixMap::default(),
            missed: FxHashSet::default(),
            pool: Pool::default(),
            partial: PartialPrefixes::default(),
            context: Context::default(),
            context_changed: false,
            is_summary_outdated: true,
            local_prefixes: BTreeSet::new(),
        }
    }

    /// Replaces all routes of a prefix with those of a dump.
    pub fn confirm(&mut self, key: FlowKey, candidates: &Candidates) {
        self.missed.remove(&key);
        self.store(key, candidates, true);
    }

    /// Changes the routes of a prefix as a notification says.
    pub fn edit<T>(&mut self, key: FlowKey, change: impl FnOnce(&mut Candidates) -> T) -> T {
        let was_missed = self.missed.remove(&key);
        self.amend(key, |candidates| {
            if was_missed {
                candidates.0.clear();
            }
            change(candidates)
        })
    }

    /// Changes the routes of a prefix in a way that is no evidence that they exist.
    pub fn amend<T>(&mut self, key: FlowKey, change: impl FnOnce(&mut Candidates) -> T) -> T {
        let mut candidates = Candidates(self.entries_of(key).to_vec());
        let result = change(&mut candidates);
        self.store(key, &candidates, !self.unconfirmed.contains(key));
        result
    }

    fn store(&mut self, key: FlowKey, candidates: &Candidates, confirmed: bool) {
        let home = if confirmed { &mut self.prefixes } else { &mut self.unconfirmed };
        let (old, winner) = if candidates.0.is_empty() {
            (home.remove(key), Winner::NONE)
        } else {
            let (shared, winner) = self.pool.acquire(key, candidates, &self.context);
            (home.insert(key, shared), winner)
        };
        let old = old.or_else(|| confirmed.then(|| self.unconfirmed.remove(key))?);
        let old = old.map_or(Winner::NONE, |old| self.pool.release(key, old));
        self.announce(key, old, winner);
        // One over the limit, since the prefix that crosses it ends the covering routes.
        self.is_summary_outdated |= self.len() <= MAX_PREFIXES_FOR_COVERING + 1;
        if candidates.0.first().is_some_and(Entry::is_local) {
            self.local_prefixes.extend(wide_prefix(key));
        } else if let FlowKey::Prefix(prefix) = key {
            self.local_prefixes.remove(&prefix);
        }
    }

    fn announce(&mut self, key: FlowKey, old: Winner, new: Winner) {
        if let Some(change) = self.partial.follow(key, old, new) {
            self.sink.push(change);
        }
    }

    /// Starts a dump of a space, which must [`confirm`](Self::confirm) each of its prefixes.
    pub fn begin_dump(&mut self, space: Space) {
        self.unconfirmed = match space {
            Space::Ipv4 => self.prefixes.take_ipv4(),
            Space::Ipv6 => self.prefixes.take_ipv6(),
            Space::Mpls => self.prefixes.take_labels(),
        };
    }

    pub fn is_unconfirmed(&self, key: FlowKey) -> bool {
        self.unconfirmed.contains(key)
    }

    /// Removes the prefixes that a `complete` dump has left out. An IPv6 prefix stays until
    /// [`trust_dump`](Self::trust_dump), or until it is left out again.
    pub fn end_dump(&mut self, space: Space, complete: bool) {
        for (key, shared) in std::mem::take(&mut self.unconfirmed).into_entries() {
            self.prefixes.insert(key, shared);
            if complete && (space != Space::Ipv6 || !self.missed.insert(key)) {
                self.confirm(key, &Candidates::default());
            }
        }
    }

    /// Removes the IPv6 prefixes that the latest dump lacked, since it turns out to have been complete.
    pub fn trust_dump(&mut self) {
        for key in std::mem::take(&mut self.missed) {
            self.confirm(key, &Candidates::default());
        }
    }

    pub fn objects(&self) -> &Objects {
        &self.context.objects
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Routes follow at the next [`settle`](Self::settle).
    pub fn context_mut(&mut self) -> &mut Context {
        (self.context_changed, self.is_summary_outdated) = (true, true);
        &mut self.context
    }

    /// Brings the routes up to date with their context and with the prefixes around them, in one pass however much
    /// has changed.
    pub fn settle(&mut self) {
        if std::mem::take(&mut self.context_changed) {
            let depends = |it: &Candidates| it.0.len() > 1 || it.0.iter().any(|entry| entry.object.is_some());
            let changed = self.pool.reconsider(&self.context, depends);
            for key in self.keys_where(|candidates| changed.contains_key(&std::ptr::from_ref(candidates))) {
                let Some(shared) = self.get(key) else { continue };
                self.announce(key, changed[&Rc::as_ptr(shared)].clone(), self.pool.winner(shared));
            }
        }
        let winner_of = |prefix: IpNet| {
            let shared = self.prefixes.get(prefix.into()).or_else(|| self.unconfirmed.get(prefix.into()));
            shared.map_or(Winner::NONE, |shared| self.pool.winner(shared))
        };
        self.partial.settle(winner_of).into_iter().for_each(|change| self.sink.push(change));
    }

    /// Whether the table's summary may have changed since the last call.
    pub fn take_summary_outdated(&mut self) -> bool {
        std::mem::take(&mut self.is_summary_outdated) | std::mem::take(&mut self.pool.has_changed)
    }

    /// How many prefixes and labels it has.
    pub fn len(&self) -> usize {
        self.prefixes.len() + self.unconfirmed.len()
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let keys = self.prefixes.iter().chain(self.unconfirmed.iter());
        keys.filter_map(|(key, _)| if let FlowKey::Prefix(prefix) = key { Some(prefix) } else { None })
    }

    /// Every different set of routes that some prefix has.
    pub fn candidates(&self) -> impl Iterator<Item = &Candidates> {
        self.pool.candidates().map(|(candidates, _)| candidates)
    }

    /// Every different route, whether it wins or not.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.candidates().flat_map(|candidates| &candidates.0)
    }

    /// Every different route that wins.
    pub fn winners(&self) -> impl Iterator<Item = &Route> {
        self.pool.winners()
    }

    /// The keys whose routes pass `test`. It is quick unless many prefixes have the same such routes.
    pub fn keys_where(&self, test: impl Fn(&Candidates) -> bool) -> Vec<FlowKey> {
        let (mut keys, mut unlisted) = (Vec::new(), FxHashSet::default());
        for (candidates, users) in self.pool.candidates().filter(|(candidates, _)| test(candidates)) {
            match users {
                Some(users) => keys.extend_from_slice(users),
                None => _ = unlisted.insert(std::ptr::from_ref(candidates)),
            }
        }
        if !unlisted.is_empty() {
            let all = self.prefixes.iter().chain(self.unconfirmed.iter());
            keys.extend(all.filter(|(_, shared)| unlisted.contains(&Rc::as_ptr(shared))).map(|(key, _)| key));
        }
        keys
    }

    fn get(&self, key: FlowKey) -> Option<&Rc<Candidates>> {
        self.prefixes.get(key).or_else(|| self.unconfirmed.get(key))
    }

    pub fn entries_of(&self, key: FlowKey) -> &[Entry] {
        self.get(key).map_or(&[], |shared| &shared.0)
    }

    /// The winners, once no dump is running and the table has settled.
    pub fn routes(&self) -> impl Iterator<Item = (FlowKey, Arc<Route>)> {
        (self.prefixes.iter())
            .filter_map(|(key, shared)| Some((key, self.partial.route(key, self.pool.winner(shared))?)))
    }

    /// See [`KernelState::local_prefixes`](crate::kernel::Machine::local_prefixes).
    pub fn local_prefixes(&self) -> Vec<IpNet> {
        self.local_prefixes.iter().copied().collect()
    }
}

/// The prefix of a key, if it is wider than a host and is neither loopback nor multicast.
pub fn wide_prefix(key: FlowKey) -> Option<IpNet> {
    let FlowKey::Prefix(prefix) = key else { return None };
    let usual =
        [prefix.network(), prefix.broadcast()].iter().all(|end| end.is_loopback() || end.is_multicast());
    (prefix.prefix_len() < prefix.max_prefix_len() && !usual).then_some(prefix)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dump(table: &mut Table<impl Sink>, space: Space, keys: &[FlowKey]) {
        let blackhole = Candidates(vec![Entry { space, kind: libc::RTN_BLACKHOLE, ..Entry::default() }]);
        table.begin_dump(space);
        keys.iter().for_each(|&key| table.confirm(key, &blackhole));
        table.end_dump(space, true);
    }

    #[test]
    fn an_ipv6_prefix_goes_once_two_dumps_or_a_complete_one_have_lacked_it() {
        let [first, second] =
            ["fd00:1::/32", "fd00:2::/32"].map(|text| FlowKey::Prefix(text.parse().unwrap()));
        let mut table = Table::new(|_| {});
        for (dumped, held) in [(&[first, second][..], 2), (&[first], 2), (&[second], 2), (&[], 1)] {
            dump(&mut table, Space::Ipv6, dumped);
            dump(&mut table, Space::Ipv4, &[]);
            assert_eq!(table.routes().count(), held, "after {dumped:?}");
        }
        table.trust_dump();
        assert_eq!(table.routes().count(), 0);
    }
}
