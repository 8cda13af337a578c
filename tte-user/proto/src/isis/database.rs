//! The link state database (ISO 10589 section 7.3.16).

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::{Index, IndexMut, RangeBounds};
use std::time::Duration;

use tte_core::units::Time;

use super::packet::{Lsp, LspEntry};
use super::{Level, LspId, Rejection};

/// The usual limit on an LSP. A database of larger ones is full sooner.
const USUAL_LSP_BYTES: usize = 1492;
/// How long a purge is remembered, so that a delayed copy cannot bring the LSP back.
const ZERO_AGE_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    pub lsp: Lsp,
    pub received: Time,
    /// It replaced an earlier copy, and so was flooded when it was new.
    pub is_update: bool,
    bytes: usize,
}

impl Stored {
    /// Its header, with the lifetime that is left.
    pub fn entry(&self, now: Time) -> LspEntry {
        let age = u16::try_from((now - self.received).as_secs()).unwrap_or(u16::MAX);
        LspEntry { lifetime: self.lsp.entry.lifetime.saturating_sub(age), ..self.lsp.entry }
    }

    fn expires(&self) -> Time {
        let lifetime = Duration::from_secs(self.lsp.entry.lifetime.into());
        self.received + if self.lsp.entry.is_purge() { ZERO_AGE_LIFETIME } else { lifetime }
    }
}

#[derive(Clone, Debug)]
pub struct Database {
    lsps: BTreeMap<LspId, Stored>,
    bytes: usize,
    max_lsps: usize,
    revision: u64,
}

impl Database {
    /// Holds up to `max_lsps` LSPs, and as many times 1,492 bytes.
    pub fn new(max_lsps: usize) -> Self {
        Self { lsps: BTreeMap::new(), bytes: 0, max_lsps, revision: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.max_lsps
    }

    /// Grows with every change.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// How many LSPs and purges it holds.
    pub fn len(&self) -> usize {
        self.lsps.len()
    }

    pub fn is_empty(&self) -> bool {
        self.lsps.is_empty()
    }

    /// The LSPs and purges in a range, in order.
    pub fn range(&self, range: impl RangeBounds<LspId>) -> impl Iterator<Item = &Stored> {
        self.lsps.range(range).map(|(_, stored)| stored)
    }

    /// How the copy that `entry` describes compares with the one here: `Greater` if it would be news.
    pub fn compare(&self, entry: &LspEntry) -> Ordering {
        match self.lsps.get(&entry.id) {
            Some(held) => freshness(entry, &held.lsp.entry),
            None if entry.is_purge() => Ordering::Equal,
            None => Ordering::Greater,
        }
    }

    /// Takes an LSP that was `bytes` long, unless it is here already.
    ///
    /// # Errors
    /// It is out of date, or there is no room.
    pub fn insert(&mut self, lsp: Lsp, bytes: usize, now: Time) -> Result<(), Rejection> {
        match self.compare(&lsp.entry) {
            Ordering::Less => Err(Rejection::OutOfDate),
            Ordering::Equal => Ok(()),
            Ordering::Greater => self.store(lsp, bytes, now),
        }
    }

    /// Like [`Self::insert`], but also keeps the purge of an unknown LSP, which a router would only acknowledge.
    pub(super) fn insert_overheard(&mut self, lsp: Lsp, bytes: usize, now: Time) -> Result<(), Rejection> {
        if self.lsps.contains_key(&lsp.entry.id) {
            self.insert(lsp, bytes, now)
        } else {
            self.store(lsp, bytes, now)
        }
    }

    fn store(&mut self, lsp: Lsp, bytes: usize, now: Time) -> Result<(), Rejection> {
        let replaced = self.lsps.get(&lsp.entry.id).map(|held| held.bytes);
        let total = self.bytes - replaced.unwrap_or(0) + bytes;
        if total > self.max_lsps * USUAL_LSP_BYTES || (replaced.is_none() && self.len() == self.max_lsps) {
            return Err(Rejection::DatabaseFull);
        }
        self.lsps.insert(lsp.entry.id, Stored { lsp, received: now, is_update: replaced.is_some(), bytes });
        self.bytes = total;
        self.revision += 1;
        Ok(())
    }

    pub fn remove(&mut self, id: LspId) {
        if let Some(stored) = self.lsps.remove(&id) {
            self.bytes -= stored.bytes;
            self.revision += 1;
        }
    }

    /// Forgets whatever has outlived its lifetime.
    pub fn age(&mut self, now: Time) {
        let expired = self.range(..).filter(|stored| stored.expires() <= now);
        let expired: Vec<_> = expired.map(|stored| stored.lsp.entry.id).collect();
        expired.into_iter().for_each(|id| self.remove(id));
    }

    pub fn clear(&mut self) {
        *self = Self { revision: self.revision + 1, ..Self::new(self.max_lsps) };
    }
}

/// `Greater` if `seen` should replace `held`. Of two that differ only in their checksum, the later to arrive wins:
/// their originator has restarted, and it is the one that routers use.
pub(super) fn freshness(seen: &LspEntry, held: &LspEntry) -> Ordering {
    let differs = !seen.is_purge() && seen.checksum != held.checksum;
    (seen.sequence, seen.is_purge()).cmp(&(held.sequence, held.is_purge())).then(differs.cmp(&false))
}

#[derive(Clone, Debug)]
pub struct Databases([Database; 2]);

impl Databases {
    /// Each holds up to `max_lsps` LSPs.
    pub fn new(max_lsps: usize) -> Self {
        Self([Database::new(max_lsps), Database::new(max_lsps)])
    }

    /// Grows with every change to either.
    pub fn revision(&self) -> u64 {
        self.0.iter().map(Database::revision).sum()
    }

    /// How many LSPs and purges they hold.
    pub fn records(&self) -> usize {
        self.0.iter().map(Database::len).sum()
    }

    /// Both, lowest level first.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Database> {
        self.0.iter_mut()
    }
}

impl Index<Level> for Databases {
    type Output = Database;

    fn index(&self, level: Level) -> &Database {
        &self.0[usize::from(level == Level::Two)]
    }
}

impl IndexMut<Level> for Databases {
    fn index_mut(&mut self, level: Level) -> &mut Database {
        &mut self.0[usize::from(level == Level::Two)]
    }
}
