//! The copy of one table: the chains that can be reached, and the sets that matter.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use tte_engine::system::ruleset::{Table, Verdict};

use super::chain_copy::{ChainCopy, RuleChange};
use super::expressions::Decoder;
use super::request::may_have_met;
use super::set_copy::SetCopy;
use super::sockets::Counter;
use super::tables::{ChainHead, TableHead, TableId};
use crate::kernel::netlink::Client;

#[derive(Default)]
pub struct TableCopy {
    pub head: TableHead,
    chains: BTreeMap<String, ChainCopy>,
    sets: BTreeMap<String, SetCopy>,
    /// Absent if something has changed since it was made.
    model: Option<Arc<Table>>,
    /// A chain has changed in such a way that it must be dumped again.
    has_lost_chain: bool,
}

impl TableCopy {
    pub fn model(&self) -> Option<Arc<Table>> {
        self.model.clone()
    }

    /// Whether no notification has put in doubt the chains that [`Self::refresh`] has read.
    pub fn was_read_whole(&self) -> bool {
        !self.has_lost_chain
    }

    pub fn has_chain(&self, name: &str) -> bool {
        self.chains.contains_key(name)
    }

    pub fn set_head(&mut self, head: TableHead) {
        self.model.take_if(|_| head.bases != self.head.bases);
        if head.names.iter().any(|(handle, name)| self.is_renamed(*handle, name)) {
            self.lose_chains(|_| true);
        }
        self.head = head;
    }

    fn is_renamed(&self, handle: u64, name: &str) -> bool {
        self.head.names.get(&handle).is_some_and(|old| old != name && self.has_chain(old))
    }

    fn lose_chains(&mut self, is_lost: impl Fn(&str) -> bool) {
        if self.chains.extract_if(.., |name, _| is_lost(name)).count() > 0 {
            (self.model, self.has_lost_chain) = (None, true);
        }
    }

    pub fn note_chain(&mut self, chain: ChainHead, exists: bool) {
        // The rules that jump to a renamed chain get no notification.
        let is_renamed = self.is_renamed(chain.handle, &chain.name);
        if is_renamed || !exists && self.has_chain(&chain.name) {
            self.lose_chains(|name| is_renamed || name == chain.name);
        }
        if exists {
            self.head.names.insert(chain.handle, chain.name)
        } else {
            self.head.names.remove(&chain.handle)
        };
    }

    /// Takes what one transaction did to a chain. The place of a new rule can be told only if it is the one change.
    pub fn note_rules(&mut self, name: &str, changes: Vec<RuleChange>, transaction: u32) {
        let Some(copy) = self.chains.get_mut(name) else { return };
        let is_plain = changes.len() == 1 || changes.iter().all(|it| matches!(it, RuleChange::Deleted(_)));
        if is_plain && !may_have_met(transaction, copy.read_at) {
            copy.changes.extend(changes);
            self.model = None;
        } else {
            self.lose_chains(|own| own == name);
        }
    }

    pub fn forget_set(&mut self, name: &str) {
        if self.sets.remove(name).is_some() {
            self.model = None;
        }
    }

    pub fn note_elements(&mut self, name: &str, now: Instant) {
        if let Some(set) = self.sets.get_mut(name) {
            set.note_change(now);
        }
    }

    pub fn poll(&mut self) {
        self.sets.values_mut().for_each(SetCopy::poll);
    }

    /// Reads what is missing, and tells whether the model is a new one.
    pub fn refresh(
        &mut self,
        client: &mut Client,
        mut counter: Option<&mut Counter>,
        id: &TableId,
        now: Instant,
    ) -> io::Result<bool> {
        for (name, set) in &mut self.sets {
            if set.refresh(client, counter.as_deref_mut(), id, name, now)? {
                self.model = None;
            }
        }
        if self.model.is_some() {
            return Ok(false);
        }
        let (mut chains, mut wanted) = (BTreeMap::new(), BTreeMap::new());
        let mut depends_on_path = false;
        // The chains after routing are taken first, since only their sets can narrow a comparison.
        let mut waiting: Vec<_> = (self.head.bases.iter())
            .map(|(name, base)| (base.hook.follows_routing(), name.clone()))
            .collect();
        waiting.sort();
        let mut decoder = Decoder::new(client, id);
        while let Some((is_routed, name)) = waiting.pop() {
            if chains.contains_key(&name) {
                continue;
            }
            let copy =
                match self.chains.remove(&name).map(|copy| copy.changed(&mut decoder)).transpose()?.flatten()
                {
                    Some(copy) => copy,
                    None => ChainCopy::read(&mut decoder, &name)?,
                };
            let copy = self.chains.entry(name.clone()).or_insert(copy);
            let base = self.head.bases.get(&name);
            if copy.chain.base.as_ref() != base {
                Arc::make_mut(&mut copy.chain).base = base.cloned();
            }
            depends_on_path |=
                is_routed && copy.needs.depends_on_path || base.is_some_and(|it| it.hook.sees_frames());
            waiting.extend(copy.needs.targets.iter().map(|target| (is_routed, target.clone())));
            for (set, &is_essential) in
                copy.needs.sets.iter().filter(|(_, is_essential)| is_routed || **is_essential)
            {
                *wanted.entry(set.clone()).or_default() |= is_essential;
                if is_essential {
                    let map = self.sets.entry(set.clone()).or_default().essential_if(true);
                    map.refresh(decoder.client, counter.as_deref_mut(), id, set, now)?;
                    let targets =
                        map.elements.iter().flat_map(|map| map.verdicts()).filter_map(Verdict::target);
                    waiting.extend(targets.map(|target| (is_routed, target.to_owned())));
                }
            }
            chains.insert(name, Arc::clone(&copy.chain));
        }
        wanted.retain(|_, is_essential: &mut bool| *is_essential || depends_on_path);
        self.chains.retain(|name, _| chains.contains_key(name));
        self.sets.retain(|name, _| wanted.contains_key(name));
        let mut sets = BTreeMap::new();
        for (name, is_essential) in wanted {
            let set = self.sets.entry(name.clone()).or_default().essential_if(is_essential);
            set.refresh(client, counter.as_deref_mut(), id, &name, now)?;
            sets.extend(set.elements.clone().map(|elements| (name, elements)));
        }
        let (family, families) = id.kind().unwrap_or_default();
        let title = format!("nftables chain {family} {}", id.name);
        (self.model, self.has_lost_chain) = (Some(Arc::new(Table { title, families, chains, sets })), false);
        Ok(true)
    }
}
