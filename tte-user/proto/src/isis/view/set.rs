//! LSP sets: all the fragments of one node.

use std::collections::BTreeMap;

use crate::isis::packet::{Lsp, Neighbor, Prefix, STANDARD_TOPOLOGY, Tlv};
use crate::isis::{Database, NodeId, Stored, SystemId};

/// The live fragments of one node. The first is fragment zero.
#[derive(Clone, Debug)]
pub struct Set<'a>(Vec<&'a Stored>);

/// A node's link, with where it was read.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub topology: u16,
    pub neighbor: &'a Neighbor,
    /// Whether it has the highest metric of its style.
    pub costed_out: bool,
    pub source: &'a Stored,
}

impl<'a> Set<'a> {
    /// Without its fragment zero, a node's other fragments do not count (ISO 10589 section 7.2.5).
    pub fn of(database: &'a Database, node: NodeId) -> Option<Self> {
        let fragments = database.range(node.fragment(0)..=node.fragment(u8::MAX));
        let live: Vec<_> = fragments.filter(|stored| !stored.lsp.entry.is_purge()).collect();
        (live.first()?.lsp.entry.id.fragment == 0).then_some(Self(live))
    }

    pub fn all(database: &'a Database) -> BTreeMap<NodeId, Self> {
        let firsts = database.range(..).map(|stored| stored.lsp.entry.id).filter(|id| id.fragment == 0);
        firsts.filter_map(|id| Some((id.node, Self::of(database, id.node)?))).collect()
    }

    pub fn first(&self) -> &'a Lsp {
        &self.0[0].lsp
    }

    pub fn node(&self) -> NodeId {
        self.first().entry.id.node
    }

    /// Each TLV, with the fragment that holds it.
    pub fn sourced_tlvs(&self) -> impl Iterator<Item = (&'a Tlv, &'a Stored)> {
        self.0.iter().flat_map(|&stored| stored.lsp.tlvs.iter().map(move |tlv| (tlv, stored)))
    }

    pub fn tlvs(&self) -> impl Iterator<Item = &'a Tlv> {
        self.sourced_tlvs().map(|(tlv, _)| tlv)
    }

    /// The router that it speaks for, if that is another (RFC 5311 section 4.1).
    pub fn alias(&self) -> Option<SystemId> {
        let alias = |tlv: &Tlv| if let Tlv::Alias(system) = tlv { Some(*system) } else { None };
        let node = self.node();
        self.first()
            .tlvs
            .iter()
            .find_map(alias)
            .filter(|&system| !node.is_pseudonode() && system != node.system)
    }

    /// Its links. A router that sends both styles of metric lists each link twice, and the wide one is kept.
    pub fn links(&self) -> Vec<Entry<'a>> {
        let (mut wide, mut narrow) = (Vec::new(), Vec::new());
        for (tlv, source) in self.sourced_tlvs() {
            let (list, topology, entries, highest) = match tlv {
                Tlv::Neighbors { topology, entries } => (&mut wide, *topology, entries, Neighbor::MAX_METRIC),
                Tlv::NarrowNeighbors(entries) => {
                    (&mut narrow, STANDARD_TOPOLOGY, entries, Neighbor::MAX_NARROW_METRIC)
                }
                _ => continue,
            };
            list.extend(entries.iter().map(|it| Entry {
                topology,
                neighbor: it,
                costed_out: it.metric == highest,
                source,
            }));
        }
        prefer_wide(wide, narrow, |entry| (entry.topology, entry.neighbor.id))
    }

    /// Its prefixes, each with its topology. As with links, a wide metric hides a narrow one.
    pub fn prefixes(&self) -> impl Iterator<Item = (u16, &'a Prefix)> {
        let (mut wide, mut narrow) = (Vec::new(), Vec::new());
        for tlv in self.tlvs() {
            let (list, topology, entries) = match tlv {
                Tlv::Ipv4Prefixes { topology, entries } | Tlv::Ipv6Prefixes { topology, entries } => {
                    (&mut wide, *topology, entries)
                }
                Tlv::NarrowPrefixes { entries, .. } => (&mut narrow, STANDARD_TOPOLOGY, entries),
                _ => continue,
            };
            list.extend(entries.iter().map(|prefix| (topology, prefix)));
        }
        prefer_wide(wide, narrow, |&(topology, prefix)| (topology, prefix.prefix)).into_iter()
    }
}

fn prefer_wide<T, K: Ord>(mut wide: Vec<T>, mut narrow: Vec<T>, key: impl Fn(&T) -> K) -> Vec<T> {
    wide.sort_by_key(&key);
    narrow.retain(|entry| wide.binary_search_by_key(&key(entry), &key).is_err());
    wide.extend(narrow);
    wide
}
