//! The changes since a dump began. They are applied to the table at once, and again to what the dump says of each
//! prefix, since that may be older than they are.

use std::net::IpAddr;

use rustc_hash::FxHashMap;
use tte_core::flow::FlowKey;

use super::candidates::{Candidates, Outcome};
use super::entry::Entry;
use super::flush::{Dependency, Flush};
use super::space::Space;

#[derive(Clone, Debug)]
pub struct Announcement {
    pub entry: Entry,
    pub deleted: bool,
    pub flags: u16,
}

impl Announcement {
    pub fn apply(&self, candidates: &mut Candidates) -> Outcome {
        if self.deleted { candidates.remove(&self.entry) } else { candidates.add(&self.entry, self.flags) }
    }
}

#[derive(Clone, Debug)]
pub enum Change {
    Announced(Announcement),
    Flushed(Flush),
}

#[derive(Debug)]
pub struct Journal {
    pub space: Space,
    /// The kernel has been asked. Earlier deletions cannot disturb its answer.
    pub is_requested: bool,
    changes: Vec<Change>,
    /// Positions in `changes`.
    by_key: FxHashMap<FlowKey, Vec<usize>>,
    by_dependency: FxHashMap<Dependency, Vec<usize>>,
    /// The highest address that the dump has covered.
    reached: Option<IpAddr>,
    /// The lowest address of a prefix deleted before the latest datagram, and since.
    deleted: [Option<IpAddr>; 2],
}

impl Journal {
    pub fn new(space: Space) -> Self {
        let (changes, by_key, by_dependency) = Default::default();
        Self { space, is_requested: false, changes, by_key, by_dependency, reached: None, deleted: [None; 2] }
    }

    pub fn announce(&mut self, key: FlowKey, announcement: &Announcement) {
        self.by_key.entry(key).or_default().push(self.changes.len());
        self.changes.push(Change::Announced(announcement.clone()));
    }

    pub fn flush(&mut self, flush: Flush) {
        self.by_dependency.entry(flush.dependency()).or_default().push(self.changes.len());
        self.changes.push(Change::Flushed(flush));
    }

    pub fn keys(&self) -> impl Iterator<Item = FlowKey> {
        self.by_key.keys().copied()
    }

    /// The changes that may concern a prefix for which the dump has these routes, in order.
    pub fn changes_of(&self, key: FlowKey, dumped: &Candidates) -> Vec<Change> {
        if self.changes.is_empty() {
            return Vec::new();
        }
        let own = self.by_key.get(&key).map_or(&[][..], Vec::as_slice);
        let announced = own.iter().filter_map(|&position| match &self.changes[position] {
            Change::Announced(announcement) => Some(&announcement.entry),
            Change::Flushed(_) => None,
        });
        let dependencies = dumped.0.iter().chain(announced).flat_map(Dependency::all_of);
        let flushes = dependencies.filter_map(|dependency| self.by_dependency.get(&dependency)).flatten();
        let mut positions: Vec<usize> = flushes.chain(own).copied().collect();
        positions.sort_unstable();
        positions.dedup();
        positions.into_iter().map(|position| self.changes[position].clone()).collect()
    }

    /// Notes that the dump of the main table has shown a prefix.
    pub fn reach(&mut self, key: FlowKey) {
        if let FlowKey::Prefix(prefix) = key {
            self.reached = self.reached.max(Some(prefix.broadcast()));
        }
    }

    /// Notes a deletion, and tells whether it may have disturbed the dump of the local table, which comes first.
    pub fn note_deletion(&mut self, key: FlowKey, is_local: bool) -> bool {
        if let (FlowKey::Prefix(prefix), false) = (key, is_local) {
            self.deleted[1] = self.deleted[1].into_iter().chain([prefix.network()]).min();
        }
        is_local && self.reached.is_none()
    }

    /// An IPv6 dump finds its place again by counting, so it can miss routes once one that it has passed is deleted.
    /// The kernel does not mark it as interrupted. It prepares a datagram ahead, so a deletion is judged one later.
    pub fn may_have_skipped(&mut self, is_last: bool) -> bool {
        let [earlier, later] = self.deleted;
        self.deleted = [later, None];
        earlier.into_iter().chain(later.filter(|_| is_last)).any(|lowest| Some(lowest) <= self.reached)
    }
}
