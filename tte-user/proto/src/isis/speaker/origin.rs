//! tte's own LSPs at one level: their sequence numbers, and sending each until it is acknowledged.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::time::Duration;

use tte_core::units::Time;

use super::RETRANSMIT_INTERVAL;
use crate::isis::database::freshness;
use crate::isis::packet::{Codec, Lsp, LspEntry, Pdu, Tlv};
use crate::isis::{Database, LIFETIME, Level, LspId, NodeId};

/// Two systems with one ID outbid each other for ever. This bounds what that costs the network.
const OUTBID_INTERVAL: Duration = Duration::from_secs(1);
/// After the last sequence number, every copy must age out (ISO 10589 section 7.3.16.1).
const EXHAUSTED_FOR: Duration = Duration::from_secs(LIFETIME as u64 + 60);

#[derive(Clone, Debug)]
pub struct Origin {
    level: Level,
    level_two_router: bool,
    lsps: BTreeMap<LspId, Own>,
    /// When a copy that tte did not make last displaced one that the router had acknowledged.
    pub contested: Option<Time>,
}

#[derive(Clone, Debug, Default)]
struct Own {
    /// As last sent.
    entry: LspEntry,
    /// `None` is a purge.
    content: Option<Vec<Tlv>>,
    /// A sequence number that the next copy must exceed, if there is to be one.
    supersede: Option<u32>,
    bytes: Vec<u8>,
    sent: Time,
    due: Option<Time>,
    was_acknowledged: bool,
}

impl Origin {
    pub fn new(level: Level, level_two_router: bool) -> Self {
        Self { level, level_two_router, lsps: BTreeMap::new(), contested: None }
    }

    /// Replaces all that tte says. Fragments that are no longer needed are purged.
    pub fn originate(&mut self, node: NodeId, fragments: &[Vec<Tlv>], now: Time) {
        let mut contents: BTreeMap<_, _> =
            (0..=u8::MAX).map(|number| node.fragment(number)).zip(fragments).collect();
        contents.keys().for_each(|&id| _ = self.lsps.entry(id).or_default());
        for (id, own) in &mut self.lsps {
            let content = contents.remove(id).cloned();
            if content.is_some() || own.content.is_some() {
                (own.content, own.due) = (content, Some(now));
                own.supersede.get_or_insert(own.entry.sequence);
            }
        }
    }

    /// Takes the router's word, from an LSP or an SNP, on what it holds of one of tte's LSPs.
    pub fn observe(&mut self, theirs: &LspEntry, now: Time) {
        if theirs.is_purge() && !self.lsps.contains_key(&theirs.id) {
            return;
        }
        let own = self.lsps.entry(theirs.id).or_default();
        match freshness(theirs, &own.entry) {
            Ordering::Greater => {
                self.contested = Some(now).filter(|_| own.was_acknowledged).or(self.contested);
                own.supersede = own.supersede.max(Some(theirs.sequence));
                own.due = Some(now.max(own.sent + OUTBID_INTERVAL));
            }
            Ordering::Equal if own.supersede.is_none() => (own.due, own.was_acknowledged) = (None, true),
            Ordering::Less => _ = own.due.get_or_insert(now.max(own.sent + OUTBID_INTERVAL)),
            Ordering::Equal => {}
        }
    }

    /// The LSPs that are due. New ones enter `database` too.
    pub fn poll(&mut self, codec: &Codec, database: &mut Database, now: Time) -> Vec<Vec<u8>> {
        let mut pdus = Vec::new();
        for (&id, own) in self.lsps.iter_mut().filter(|(_, own)| own.due.is_some_and(|due| due <= now)) {
            if own.entry.sequence == u32::MAX && own.supersede.is_some() {
                if now - own.sent < EXHAUSTED_FOR {
                    own.due = Some(own.sent + EXHAUSTED_FOR);
                    continue;
                }
                own.supersede = Some(0);
            }
            if let Some(superseded) = own.supersede.take() {
                let sequence = superseded.saturating_add(1);
                let tlvs = own.content.clone().filter(|_| sequence != u32::MAX);
                let entry =
                    LspEntry { lifetime: tlvs.as_ref().map_or(0, |_| LIFETIME), id, sequence, checksum: 0 };
                let (level, level_two_router, tlvs) =
                    (self.level, self.level_two_router, tlvs.unwrap_or_default());
                let lsp = Lsp { level, entry, overload: true, attached: false, level_two_router, tlvs };
                own.issue(lsp, codec, database, now);
            }
            (own.sent, own.due) = (now, Some(now + RETRANSMIT_INTERVAL));
            pdus.extend(Some(own.bytes.clone()).filter(|bytes| !bytes.is_empty()));
        }
        pdus
    }

    pub fn deadline(&self) -> Option<Time> {
        self.lsps.values().filter_map(|own| own.due).min()
    }
}

impl Own {
    /// Reading back what was written gives the checksum, and the bandwidths as every other router sees them.
    fn issue(&mut self, lsp: Lsp, codec: &Codec, database: &mut Database, now: Time) {
        self.bytes = codec.encode(&Pdu::Lsp(lsp)).unwrap_or_default();
        if let Ok(Pdu::Lsp(lsp)) = codec.decode(&self.bytes) {
            self.entry = lsp.entry;
            // A full database is reported when it refuses the router's LSPs.
            let _ = database.insert(lsp, self.bytes.len(), now);
        }
    }
}
