//! The routing tables that policy rules look up, as far as they decide whether a packet reaches the main table.

use std::sync::Arc;

use anyhow::Result;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Map, MapData};
use ipnet::IpNet;
use tte_ebpf::TableKey;
use tte_engine::system::encap::address_words;

use crate::kernel::{Family, PolicyRule, RuleAction, RuleTable};

/// A [`TableKey`].
type Words = [u32; 5];
type Trie<'a> = LpmTrie<&'a mut MapData, Words, u8>;

/// What the map holds.
#[derive(Default)]
pub struct RuleTables {
    written: Vec<Written>,
    next_number: u32,
}

struct Written {
    /// What stands for the table in the map.
    number: u32,
    family: Family,
    table: Arc<RuleTable>,
    /// False if the kernel refused one of its routes.
    is_complete: bool,
}

impl RuleTables {
    /// The number of a table, if the map has all of its routes.
    pub fn number(&self, table: &Arc<RuleTable>) -> Option<u32> {
        self.written.iter().find(|it| it.is_complete && it.table == *table).map(|it| it.number)
    }

    /// Makes the map hold the tables of `rules`, by writing what has changed.
    pub fn write(&mut self, map: &mut Map, rules: &[PolicyRule]) -> Result<()> {
        let mut map: Trie<'_> = map.try_into()?;
        let lookups = rules.iter().filter_map(|rule| match &rule.action {
            RuleAction::Lookup(table) => Some((rule.family, table)),
            _ => None,
        });
        let is_wanted = |it: &Written| it.is_complete && lookups.clone().any(|(_, table)| *table == it.table);
        let mut outdated: Vec<_> = self.written.extract_if(.., |it| !is_wanted(it)).collect();
        for (family, table) in lookups {
            if self.written.iter().any(|it| it.table == *table) {
                continue;
            }
            let earlier = outdated.iter().position(|it| (it.family, it.table.id) == (family, table.id));
            let mut written = earlier.map(|at| outdated.swap_remove(at)).unwrap_or_else(|| {
                self.next_number = self.next_number.wrapping_add(1);
                Written { number: self.next_number, family, table: Arc::default(), is_complete: true }
            });
            written.replace(&mut map, Arc::clone(table));
            self.written.push(written);
        }
        outdated.into_iter().for_each(|mut written| written.replace(&mut map, Arc::default()));
        Ok(())
    }
}

impl Written {
    fn replace(&mut self, map: &mut Trie<'_>, new: Arc<RuleTable>) {
        let old = std::mem::replace(&mut self.table, new);
        let was_complete = std::mem::replace(&mut self.is_complete, true);
        for (prefix, ends) in &self.table.routes {
            if !was_complete || old.routes.get(prefix) != Some(ends) {
                self.is_complete &= map.insert(&self.key(prefix), u8::from(*ends), 0).is_ok();
            }
        }
        for prefix in old.routes.keys().filter(|prefix| !self.table.routes.contains_key(prefix)) {
            // It fails only for a route that could not be written.
            _ = map.remove(&self.key(prefix));
        }
    }

    fn key(&self, prefix: &IpNet) -> Key<Words> {
        let key = TableKey { table: self.number, address: address_words(prefix.network()) };
        Key::new(TableKey::TABLE_BITS + u32::from(prefix.prefix_len()), bytemuck::must_cast(key))
    }
}
