//! Keeping the table right through notifications and dumps, and noticing when they do not tell the whole story.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;
use tte_core::flow::FlowKey;

use super::candidates::{Candidates, Outcome};
use super::entry::{Entry, Lifetime};
use super::flush::Flush;
use super::journal::{Announcement, Change, Journal};
use super::links::Links;
use super::objects::Objects;
use super::space::Space;
use super::table::{Sink, Table};
use crate::kernel::update::Reload;

/// What must be read again, and the most serious reason.
#[derive(Debug, Default)]
pub struct Stale {
    pub spaces: BTreeSet<Space>,
    /// The links and the nexthop objects too.
    pub links: bool,
    pub reason: Option<Reload>,
}

impl Stale {
    pub fn mark(&mut self, spaces: impl IntoIterator<Item = Space>, reason: Reload) {
        for space in spaces {
            self.spaces.insert(space);
            self.reason = self.reason.max(Some(reason));
        }
    }

    pub fn mark_all(&mut self, reason: Reload) {
        self.links = true;
        self.mark(Space::ALL, reason);
    }

    fn unmark(&mut self, space: Space) {
        if !self.links {
            self.spaces.remove(&space);
            self.reason.take_if(|_| self.spaces.is_empty());
        }
    }
}

/// What holds from a dump until the queue is next empty, while notifications may be older than the table.
#[derive(Default)]
struct Replay {
    spaces: BTreeSet<Space>,
    /// Prefixes where a notification has replaced a route. If a deletion follows, the dump may have been newer than
    /// both, and then the route that gave way here is one that stood second and is still there.
    replaced: FxHashSet<FlowKey>,
}

pub struct Tracker<S> {
    pub table: Table<S>,
    pub stale: Stale,
    pub links: Links,
    /// The links and objects were read after notifications that are still queued.
    pub links_are_ahead: bool,
    /// A route that [changes silently](Entry::changes_silently) has come, or has a new lifetime.
    pub has_new_lifetimes: bool,
    /// Present while a dump runs.
    journal: Option<Journal>,
    replay: Replay,
    /// IPv6 dumps do not tell twins from repetitions, and on some kernels leave out routes that lie between the
    /// members of a multipath route of the same metric. These prefixes may have such routes, which any change can
    /// bring to light.
    obscured: FxHashSet<FlowKey>,
    /// The prefixes that had a route with a lifetime when the dump began.
    timed: FxHashSet<FlowKey>,
}

impl<S: Sink> Tracker<S> {
    pub fn new(sink: S) -> Self {
        Self {
            table: Table::new(sink),
            stale: Stale::default(),
            links: Links::default(),
            links_are_ahead: false,
            has_new_lifetimes: false,
            journal: None,
            replay: Replay::default(),
            obscured: FxHashSet::default(),
            timed: FxHashSet::default(),
        }
    }

    /// Takes a fresh reading. Dumps of all spaces must follow.
    pub fn set_links(&mut self, links: Links, objects: Objects) {
        let context = self.table.context_mut();
        (context.objects, context.ipv6_host) = (objects, links.ipv6_host);
        (self.links, self.links_are_ahead) = (links, true);
    }

    /// Notes that no notification is waiting.
    pub fn caught_up(&mut self) {
        self.links_are_ahead = false;
        match &self.journal {
            Some(journal) => self.replay.spaces.retain(|&space| space == journal.space),
            None => self.replay = Replay::default(),
        }
        if !self.stale.spaces.contains(&Space::Ipv6) && !self.replay.spaces.contains(&Space::Ipv6) {
            self.table.trust_dump();
        }
    }

    pub fn announce(&mut self, key: FlowKey, announcement: &Announcement) {
        let Announcement { entry, deleted, .. } = announcement;
        if let Some(journal) = self.journal.as_mut().filter(|journal| journal.space == entry.space) {
            journal.announce(key, announcement);
        }
        if *deleted {
            self.note_deletion(key, entry.space, entry.is_local());
        }
        let (outcome, has_peers) =
            self.table.edit(key, |routes| (announcement.apply(routes), !routes.peers(entry).is_empty()));
        if !deleted && entry.changes_silently() {
            self.has_new_lifetimes = true;
        }
        // Only a dump shows the lifetime of the member that comes to stand first in a multipath route.
        let entries = self.table.entries_of(key);
        let is_timed = |entry: &Entry| entry.lifetime != Lifetime::Unlimited;
        if entries.iter().any(|it| it.hops.len() > 1 && (is_timed(it) || is_timed(entry))) {
            self.obscured.insert(key);
        }
        self.judge(key, announcement, outcome, has_peers);
    }

    /// Marks the space of a route as stale unless what its notification did is certain.
    fn judge(&mut self, key: FlowKey, announcement: &Announcement, outcome: Outcome, has_peers: bool) {
        let (entry, deleted) = (&announcement.entry, announcement.deleted);
        let replaying = self.replay.spaces.contains(&entry.space);
        self.replay.replaced.extend((replaying && outcome == Outcome::Replaced).then_some(key));
        self.obscured.extend((outcome == Outcome::Ambiguous).then_some(key));
        let reason = match outcome {
            _ if deleted && self.replay.replaced.contains(&key) => Reload::Interrupted,
            Outcome::OrderDependent if replaying => Reload::Interrupted,
            _ if self.obscured.contains(&key) => Reload::Ambiguous,
            Outcome::Missing if has_peers && !replaying && !self.may_be_flushed(entry) => Reload::Ambiguous,
            _ => return,
        };
        self.stale.mark([entry.space], reason);
    }

    /// The kernel announces some of what it flushes, by when those routes are gone from the table.
    fn may_be_flushed(&self, entry: &Entry) -> bool {
        entry.object.is_some()
            || entry.preferred_source.is_some()
            || entry.hops.iter().any(|hop| !self.links.is_up(hop.ifindex))
    }

    /// See [`Journal::may_have_skipped`].
    fn note_deletion(&mut self, key: FlowKey, space: Space, is_local: bool) {
        if space == Space::Ipv6 && self.replay.spaces.contains(&space) {
            let journal = self.journal.as_mut().filter(|journal| journal.space == space);
            if journal.is_none_or(|journal| journal.is_requested && journal.note_deletion(key, is_local)) {
                self.stale.mark([space], Reload::Interrupted);
            }
        }
    }

    pub fn flush(&mut self, flush: Flush) {
        self.journal.iter_mut().for_each(|journal| journal.flush(flush));
        for key in self.table.keys_where(|routes| routes.0.iter().any(|entry| flush.affects(entry))) {
            let is_local = self.table.entries_of(key).iter().all(Entry::is_local);
            let is_certain = self.table.amend(key, |routes| flush.apply(routes));
            if self.table.entries_of(key).is_empty() {
                self.note_deletion(key, Space::of_key(key), is_local);
            }
            self.judge_flush(key, is_certain);
        }
    }

    fn judge_flush(&mut self, key: FlowKey, is_certain: bool) {
        if !is_certain || self.obscured.contains(&key) || self.replay.replaced.contains(&key) {
            self.stale.mark([Space::of_key(key)], Reload::SilentChange);
        }
    }

    pub fn is_dumping(&self, space: Space) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.space == space)
    }

    /// From now on, changes are noted for the sake of a dump that is yet to be requested.
    pub fn begin_dump(&mut self, space: Space) {
        self.stale.unmark(space);
        self.replay.spaces.insert(space);
        self.journal = Some(Journal::new(space));
        let timed =
            self.table.keys_where(|routes| routes.0.iter().any(|entry| entry.lifetime.end().is_some()));
        self.timed = timed.into_iter().collect();
        self.table.begin_dump(space);
    }

    pub fn dump_requested(&mut self) {
        self.journal.iter_mut().for_each(|journal| journal.is_requested = true);
    }

    /// Takes what the dump says of a prefix, and brings that up to date.
    pub fn confirm(&mut self, key: FlowKey, dumped: &mut Candidates) {
        let Some(journal) = &mut self.journal else { return };
        journal.reach(key);
        let changes = journal.changes_of(key, dumped);
        if self.timed.contains(&key) {
            for entry in &mut dumped.0 {
                let known = self.table.entries_of(key).iter().find(|known| known.is(entry));
                entry.lifetime = known.map_or(entry.lifetime, |known| known.lifetime.updated(entry.lifetime));
            }
        }
        self.has_new_lifetimes |= dumped.0.iter().any(Entry::changes_silently);
        if !changes.is_empty() && Space::of_key(key) == Space::Ipv6 && dumped.can_obscure() {
            self.obscured.insert(key);
        }
        for change in changes {
            match change {
                Change::Announced(announcement) => {
                    let outcome = announcement.apply(dumped);
                    self.judge(key, &announcement, outcome, false);
                }
                Change::Flushed(flush) if dumped.0.iter().any(|entry| flush.affects(entry)) => {
                    self.judge_flush(key, flush.apply(dumped));
                }
                Change::Flushed(_) => {}
            }
        }
        self.table.confirm(key, dumped);
    }

    /// Notes that a datagram of the dump has been taken in.
    pub fn dump_advanced(&mut self, is_last: bool) {
        if self.journal.as_mut().is_some_and(|journal| journal.may_have_skipped(is_last)) {
            self.stale.mark([Space::Ipv6], Reload::Interrupted);
        }
    }

    /// It does nothing unless a dump is running.
    pub fn end_dump(&mut self, complete: bool) {
        let Some(journal) = &self.journal else { return };
        let space = journal.space;
        let changed: Vec<_> =
            journal.keys().filter(|&key| complete && self.table.is_unconfirmed(key)).collect();
        changed.into_iter().for_each(|key| self.confirm(key, &mut Candidates::default()));
        (self.journal, self.timed) = Default::default();
        self.table.end_dump(space, complete);
        if space == Space::Ipv6 {
            self.obscured.retain(|&key| self.table.entries_of(key).iter().any(|entry| entry.hops.len() > 1));
            self.obscured.extend(self.table.keys_where(Candidates::can_obscure));
        }
    }
}
