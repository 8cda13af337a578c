//! The update process of one level (ISO 10589 section 7.3.15), for a system with a single circuit.
//!
//! tte is a leaf, so it floods nothing but its own LSPs. Whatever else it holds is a mirror of the router's.

use std::collections::BTreeMap;

use tte_core::units::Time;

use super::RETRANSMIT_INTERVAL;
use super::origin::Origin;
use super::sync::Sync;
use crate::isis::packet::{Codec, Lsp, LspEntry, Pdu, Snp, Tlv};
use crate::isis::{Database, Level, LspId, NodeId, Rejection, SystemId};

const ENTRIES_PER_TLV: usize = 15;
/// With a header and the longest authentication, an SNP stays within 1,492 octets.
const ENTRIES_PER_SNP: usize = 4 * ENTRIES_PER_TLV;

#[derive(Clone, Debug)]
pub struct Flooding {
    pub level: Level,
    pub sync: Sync,
    pub origin: Origin,
    /// tte's system ID. `None` while it only listens.
    own: Option<SystemId>,
    /// Acknowledgements and requests for the next partial SNP.
    replies: BTreeMap<LspId, LspEntry>,
    next_summary: Time,
}

impl Flooding {
    pub fn new(level: Level, own: Option<SystemId>, level_two_router: bool, now: Time) -> Self {
        let origin = Origin::new(level, level_two_router);
        Self { level, sync: Sync::new(now), origin, own, replies: BTreeMap::new(), next_summary: Time::ZERO }
    }

    pub fn take_lsp(
        &mut self,
        lsp: Lsp,
        bytes: usize,
        database: &mut Database,
        now: Time,
    ) -> Result<(), Rejection> {
        let entry = lsp.entry;
        let outcome = if self.is_own(&entry) {
            self.origin.observe(&entry, now);
            Ok(())
        } else {
            database.insert(lsp, bytes, now)
        };
        if outcome == Err(Rejection::DatabaseFull) {
            self.sync.overflow(now);
        } else {
            self.sync.arrived(&entry);
            self.reply(entry);
        }
        outcome
    }

    pub fn take_snp(&mut self, snp: &Snp, database: &mut Database, now: Time) {
        let mut entries: Vec<_> = snp.entries().copied().collect();
        entries.sort_by_key(|entry| entry.id);
        // A listener also hears a neighbour that may be catching up, and so knows less than it does.
        if let (Some(range), Some(_)) = (&snp.range, self.own) {
            self.sync.mirror(range, &entries, database, now);
        }
        let (own, others): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| self.is_own(entry));
        own.iter().for_each(|entry| self.origin.observe(entry, now));
        if let Some(range) = &snp.range {
            for missing in self.sync.describe(range, &others, database, now) {
                self.reply(LspEntry { sequence: 0, checksum: 0, ..missing });
            }
        }
    }

    pub fn poll(&mut self, codec: &Codec, database: &mut Database, now: Time) -> Vec<Vec<u8>> {
        let mut pdus = self.origin.poll(codec, database, now);
        let replies: Vec<_> = std::mem::take(&mut self.replies).into_values().collect();
        let mut snps: Vec<_> = replies.chunks(ENTRIES_PER_SNP).map(|entries| self.snp(entries)).collect();
        if self.sync.is_lacking() && !self.sync.is_full(now) && self.next_summary <= now {
            self.next_summary = now + RETRANSMIT_INTERVAL;
            snps.extend(self.summary(database, now));
        }
        pdus.extend(snps.into_iter().filter_map(|snp| codec.encode(&Pdu::Snp(snp)).ok()));
        pdus
    }

    fn is_own(&self, entry: &LspEntry) -> bool {
        self.own == Some(entry.id.node.system)
    }

    fn reply(&mut self, entry: LspEntry) {
        if self.own.is_some() {
            self.replies.insert(entry.id, entry);
        }
    }

    /// Complete SNPs for the whole database, to which the router answers with all that they lack.
    fn summary(&self, database: &Database, now: Time) -> Vec<Snp> {
        let entries: Vec<_> = database.range(..).map(|stored| stored.entry(now)).collect();
        let (mut rest, mut start, mut snps) = (&entries[..], LspId::FIRST, Vec::new());
        loop {
            let (listed, later) = rest.split_at(rest.len().min(ENTRIES_PER_SNP));
            let end = listed.last().filter(|_| !later.is_empty()).map_or(LspId::LAST, |entry| entry.id);
            snps.push(Snp { range: Some(start..=end), ..self.snp(listed) });
            if later.is_empty() {
                return snps;
            }
            (rest, start) = (later, end.successor());
        }
    }

    fn snp(&self, entries: &[LspEntry]) -> Snp {
        let tlvs = entries.chunks(ENTRIES_PER_TLV).map(|entries| Tlv::LspEntries(entries.to_vec())).collect();
        Snp { level: self.level, source: NodeId::router(self.own.unwrap_or_default()), range: None, tlvs }
    }
}
