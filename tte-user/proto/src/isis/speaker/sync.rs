//! Whether one level's database holds all that the router's does, as its complete SNPs tell.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use tte_core::units::Time;

use crate::isis::packet::LspEntry;
use crate::isis::{Database, LspId};

/// How long an LSP may be on its way: enough for one retransmission.
const GRACE: Duration = Duration::from_secs(8);
/// A router that is refused an LSP sends it again within this time.
const FULL_FOR: Duration = Duration::from_secs(30);
/// Routers that repeat their complete SNPs do so every ten seconds.
const SUMMARY_WAIT: Duration = Duration::from_secs(12);
/// ISO 10589's `MaxAge`: the lifetime that most routers give their LSPs.
pub const USUAL_LIFETIME: Duration = Duration::from_secs(1200);

#[derive(Clone, Debug, Default)]
pub struct Sync {
    /// When the listening began.
    since: Time,
    /// The longest lifetime that any LSP has had.
    longest_lifetime: Duration,
    /// How far a series of complete SNPs has come without a gap.
    covered_until: LspId,
    /// A series has reached the end.
    described: bool,
    /// Without one, the listening has lasted for `longest_lifetime`.
    has_outlasted: bool,
    /// Since either, nothing has been missing at least once.
    achieved: bool,
    missing: BTreeMap<LspId, Missing>,
    full_until: Time,
}

#[derive(Clone, Copy, Debug)]
struct Missing {
    sequence: u32,
    since: Time,
    expires: Time,
}

impl Sync {
    pub fn new(now: Time) -> Self {
        Self { since: now, longest_lifetime: USUAL_LIFETIME, ..Self::default() }
    }

    /// Takes a complete SNP, and returns the entries that are missing from `database`.
    pub fn describe(
        &mut self,
        range: &RangeInclusive<LspId>,
        entries: &[LspEntry],
        database: &Database,
        now: Time,
    ) -> Vec<LspEntry> {
        let news = entries.iter().filter(|entry| database.compare(entry) == Ordering::Greater);
        let news: Vec<_> = news.copied().collect();
        for entry in &news {
            if self.missing.len() >= database.capacity() && !self.missing.contains_key(&entry.id) {
                self.overflow(now);
                break;
            }
            let expires = now + Duration::from_secs(entry.lifetime.into()).max(GRACE);
            let since = self.missing.get(&entry.id).map_or(now, |missing| missing.since);
            self.missing.insert(entry.id, Missing { sequence: entry.sequence, since, expires });
        }
        if *range.start() <= self.covered_until {
            self.covered_until = self.covered_until.max(range.end().successor());
            self.described |= *range.end() == LspId::LAST;
        }
        self.settle();
        news
    }

    /// Takes the router's word that `entries`, which are sorted, are all that it has in `range`.
    pub fn mirror(
        &mut self,
        range: &RangeInclusive<LspId>,
        entries: &[LspEntry],
        database: &mut Database,
        now: Time,
    ) {
        let listed =
            |id: LspId| entries.binary_search_by_key(&id, |entry| entry.id).ok().map(|at| &entries[at]);
        self.missing.retain(|&id, _| !range.contains(&id) || listed(id).is_some());
        let settled = database.range(range.clone()).filter(|stored| now - stored.received > GRACE);
        let is_gone = |id: &LspId| listed(*id).is_none_or(|entry| database.compare(entry) == Ordering::Less);
        let gone: Vec<_> = settled.map(|stored| stored.lsp.entry.id).filter(is_gone).collect();
        gone.into_iter().for_each(|id| database.remove(id));
    }

    pub fn arrived(&mut self, entry: &LspEntry) {
        let lifetime = Duration::from_secs(entry.lifetime.into());
        if lifetime > self.longest_lifetime {
            // Other LSPs with such a lifetime may not have been refreshed yet.
            (self.longest_lifetime, self.has_outlasted) = (lifetime, false);
            self.achieved &= self.described;
        }
        if self.missing.get(&entry.id).is_some_and(|missing| missing.sequence <= entry.sequence) {
            self.missing.remove(&entry.id);
            self.settle();
        }
    }

    pub fn overflow(&mut self, now: Time) {
        self.full_until = now + FULL_FOR;
    }

    pub fn age(&mut self, now: Time) {
        // Some routers send complete SNPs only while an adjacency starts. But every LSP is refreshed within its lifetime.
        self.has_outlasted = now - self.since >= self.longest_lifetime;
        self.missing.retain(|_, missing| now < missing.expires);
        self.settle();
    }

    pub fn is_full(&self, now: Time) -> bool {
        now < self.full_until
    }

    pub fn is_synchronised(&self, now: Time) -> bool {
        self.achieved && self.missing.values().all(|missing| now - missing.since < GRACE)
    }

    /// If no complete SNP has come in good time: for how long tte must listen to know every LSP without one.
    pub fn wait_without_summary(&self, now: Time) -> Option<Duration> {
        (!self.described && !self.has_outlasted && now - self.since >= SUMMARY_WAIT)
            .then_some(self.longest_lifetime)
    }

    /// Whether there is reason to tell the router what tte holds.
    pub fn is_lacking(&self) -> bool {
        !self.achieved || !self.missing.is_empty()
    }

    fn settle(&mut self) {
        self.achieved |= (self.described || self.has_outlasted) && self.missing.is_empty();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_lsp_with_a_longer_lifetime_prolongs_the_listening() {
        let (mut sync, later) = (Sync::new(Time::ZERO), Time::ZERO + USUAL_LIFETIME);
        sync.age(later);
        assert!(sync.is_synchronised(later));
        sync.arrived(&LspEntry { lifetime: 65_000, id: LspId::LAST, sequence: 1, checksum: 0 });
        sync.age(later);
        assert!(!sync.is_synchronised(later));
        assert_eq!(sync.wait_without_summary(later), Some(Duration::from_secs(65_000)));
    }
}
