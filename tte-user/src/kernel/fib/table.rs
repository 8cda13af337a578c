//! The mirrored routes. It does no I/O: changes go in, and changes of winners come out.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashSet;
use tte_core::flow::FlowKey;

use super::Space;
use super::candidates::{Candidates, Entry};
use super::objects::{Object, Objects};
use super::pool::Pool;
use super::prefix_map::PrefixMap;
use crate::kernel::{Route, RouteChange};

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
    /// During a reload, the prefixes that the dump has not shown yet. Each moves back to `prefixes` when it
    /// does, so a reload needs no second table.
    unconfirmed: PrefixMap<Rc<Candidates>>,
    /// The IPv6 prefixes that only the latest dump lacked. It may have skipped them, and without one, the prefix that
    /// covers it would take its traffic.
    missed: FxHashSet<FlowKey>,
    pool: Pool,
    objects: Objects,
    objects_changed: bool,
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
            objects: Objects::default(),
            objects_changed: false,
            local_prefixes: BTreeSet::new(),
        }
    }

    /// Replaces all routes of a prefix.
    pub fn set(&mut self, key: FlowKey, candidates: &Candidates) {
        let (old, winner) = if candidates.0.is_empty() {
            (self.prefixes.remove(key), None)
        } else {
            let (shared, winner) = self.pool.acquire(candidates, &self.objects);
            (self.prefixes.insert(key, shared), Some(winner))
        };
        let old = old.or_else(|| self.unconfirmed.remove(key));
        if old.map(|old| self.pool.release(old)) != winner {
            self.sink.push((key, winner));
        }
        if candidates.0.first().is_some_and(|entry| entry.local) {
            self.local_prefixes.extend(wide_prefix(key));
        } else if let FlowKey::Prefix(prefix) = key {
            self.local_prefixes.remove(&prefix);
        }
    }

    /// Changes the routes of a prefix.
    pub fn edit<T>(&mut self, key: FlowKey, change: impl FnOnce(&mut Candidates) -> T) -> T {
        let known = self.prefixes.get(key).filter(|_| !self.missed.remove(&key));
        let mut candidates = known.map(|shared| Candidates::clone(shared)).unwrap_or_default();
        let result = change(&mut candidates);
        self.set(key, &candidates);
        result
    }

    /// Reads a space anew. `read` must [`set`](Self::set) each of its prefixes, and those it leaves out are
    /// removed, unless it fails. An IPv6 prefix stays until [`trust_dump`](Self::trust_dump), or until it is left out
    /// again.
    pub fn reload<E>(
        &mut self,
        space: Space,
        read: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.unconfirmed = self.prefixes.take(space);
        let missed_before = (space == Space::Ipv6).then(|| std::mem::take(&mut self.missed));
        let result = read(self);
        for (key, shared) in std::mem::take(&mut self.unconfirmed).into_entries() {
            self.prefixes.insert(key, shared);
            match &missed_before {
                _ if result.is_err() => {}
                Some(missed) if !missed.contains(&key) => _ = self.missed.insert(key),
                _ => self.set(key, &Candidates::default()),
            }
        }
        result
    }

    /// Removes the IPv6 prefixes that the latest dump lacked, since it turns out to have been complete.
    pub fn trust_dump(&mut self) {
        for key in std::mem::take(&mut self.missed) {
            self.set(key, &Candidates::default());
        }
    }

    pub fn objects(&self) -> &Objects {
        &self.objects
    }

    /// Replaces all nexthop objects. Routes follow at the next [`settle`](Self::settle).
    pub fn set_objects(&mut self, objects: Objects) {
        self.objects = objects;
        self.objects_changed = true;
    }

    /// Adds or replaces a nexthop object. Routes follow at the next [`settle`](Self::settle).
    pub fn set_object(&mut self, id: u32, object: Object) {
        self.objects.0.insert(id, object);
        self.objects_changed = true;
    }

    /// Removes a nexthop object, and the routes that use it, which the kernel drops without a word. Gives their keys.
    pub fn remove_object(&mut self, id: u32) -> Vec<FlowKey> {
        let uses = |entry: &Entry| entry.object == Some(id);
        let users = self.keys_where(|candidates| candidates.0.iter().any(uses));
        for &key in &users {
            self.edit(key, |candidates| candidates.0.retain(|entry| !uses(entry)));
        }
        self.objects.0.remove(&id);
        self.objects_changed = true;
        users
    }

    /// Brings the routes up to date with the nexthop objects, in one pass however many of those have changed.
    pub fn settle(&mut self) {
        if !std::mem::take(&mut self.objects_changed) {
            return;
        }
        let changed = self.pool.reconsider(&self.objects);
        if changed.is_empty() {
            return;
        }
        for (key, shared) in self.prefixes.iter().filter(|(_, shared)| changed.contains(&Rc::as_ptr(shared)))
        {
            self.sink.push((key, Some(self.pool.winner(shared))));
        }
    }

    /// Every different route, whether it wins or not.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.pool.candidates().flat_map(|candidates| &candidates.0)
    }

    /// The keys whose routes pass `test`. It is quick if there are none.
    pub fn keys_where(&self, test: impl Fn(&Candidates) -> bool) -> Vec<FlowKey> {
        if !self.pool.candidates().any(&test) {
            return Vec::new();
        }
        self.prefixes.iter().filter(|(_, shared)| test(shared)).map(|(key, _)| key).collect()
    }

    pub fn entries_of(&self, key: FlowKey) -> &[Entry] {
        self.prefixes.get(key).map_or(&[], |shared| &shared.0)
    }

    pub fn routes(&self) -> impl Iterator<Item = (FlowKey, Arc<Route>)> {
        self.prefixes.iter().map(|(key, shared)| (key, self.pool.winner(shared)))
    }

    /// See [`Machine::local_prefixes`](crate::kernel::Machine::local_prefixes).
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
        let read = |table: &mut Table<_>| {
            keys.iter().for_each(|&key| table.set(key, &blackhole));
            Ok::<_, ()>(())
        };
        table.reload(space, read).unwrap();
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
