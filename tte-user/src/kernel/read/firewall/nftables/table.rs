//! The copy of one table: the chains that can be reached, and the sets that matter.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::super::name;
use super::catalogue::{ChainHead, TableHead, TableId, be64};
use super::expressions::{Decoder, NFTA_RULE_HANDLE};
use super::sets::{self, MAX_ELEMENTS, Shape};
use super::sockets::Counter;
use super::{HEADER, NFTA_OWNER, about, ask, generation, may_have_met};
use crate::kernel::netlink::{Attributes, Client, Request};
use crate::kernel::ruleset::{Chain, Leaf, Rule, RuleNumber, Set, SetRef, Step, Table, Verdict};

const NFTA_RULE_POSITION: u16 = 6;
/// A set that only narrows a comparison is read if it lists no more keys than this.
const MAX_OPTIONAL_ELEMENTS: usize = 1024;
/// It is not read while it is busy: from this many changes in a row until it has been quiet for [`QUIET`].
const BUSY_CHANGES: u32 = 4;
const QUIET: Duration = Duration::from_secs(5);

pub enum RuleChange {
    /// With its attributes.
    Added {
        rule: Vec<u8>,
        is_appended: bool,
    },
    Deleted(u64),
}

impl RuleChange {
    pub fn decode(is_new: bool, flags: u16, rule: &Attributes) -> Self {
        match is_new {
            true => Self::Added { rule: rule.0.into(), is_appended: flags & libc::NLM_F_APPEND as u16 != 0 },
            false => Self::Deleted(be64(rule, NFTA_RULE_HANDLE).unwrap_or(0)),
        }
    }
}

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

struct ChainCopy {
    chain: Arc<Chain>,
    /// The generation at the end of its dump.
    read_at: u32,
    changes: Vec<RuleChange>,
    needs: Needs,
}

/// What the rules of a chain refer to.
#[derive(Default)]
struct Needs {
    targets: BTreeSet<String>,
    /// The named sets, each with whether a comparison is lost without it.
    sets: BTreeMap<String, bool>,
    depends_on_path: bool,
}

#[derive(Default)]
struct SetCopy {
    elements: Option<Arc<Set>>,
    is_essential: bool,
    is_current: bool,
    /// It has too many elements, or they change without notifications.
    is_unreadable: bool,
    /// How many changes came without a quiet time between them, and when the last did.
    changes: Option<(u32, Instant)>,
}

impl TableCopy {
    /// The table as [`Self::refresh`] left it.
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

    /// A rule can add to a set that is not declared dynamic, so the small sets are read again now and then.
    pub fn poll(&mut self) {
        let is_small = |set: &Arc<Set>| set.elements.len() <= MAX_OPTIONAL_ELEMENTS;
        self.sets.values_mut().for_each(|set| set.is_current &= !set.elements.as_ref().is_some_and(is_small));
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

impl ChainCopy {
    fn read(decoder: &mut Decoder, chain: &str) -> io::Result<Self> {
        let mut listed = Vec::new();
        ask(decoder.client, &about(Request::dump, libc::NFT_MSG_GETRULE, decoder.table, chain), |body| {
            let rule = Attributes::after(HEADER, body);
            listed.extend(rule.get(NFTA_OWNER).filter(|own| name(own) == chain).map(|_| rule.0.to_vec()));
        })?;
        let read_at = generation(decoder.client)?.unwrap_or(0);
        let rules = listed.iter().map(|rule| decoder.rule(&Attributes(rule)).map(Arc::new));
        Ok(Self::new(Chain { base: None, rules: rules.collect::<io::Result<_>>()? }, read_at))
    }

    fn new(chain: Chain, read_at: u32) -> Self {
        let mut needs = Needs::default();
        chain.rules.iter().for_each(|rule| needs.add(rule));
        Self { chain: chain.into(), read_at, changes: Vec::new(), needs }
    }

    /// With its changes made. It is `None` if they do not fit.
    fn changed(self, decoder: &mut Decoder) -> io::Result<Option<Self>> {
        if self.changes.is_empty() {
            return Ok(Some(self));
        }
        let (mut chain, mut deleted) = (Arc::unwrap_or_clone(self.chain), BTreeSet::new());
        for change in &self.changes {
            match change {
                // Handles are never used again, so the deletions can wait.
                RuleChange::Deleted(handle) => drop(deleted.insert(*handle)),
                RuleChange::Added { rule, is_appended } => {
                    let rule = Attributes(rule);
                    let place = match be64(&rule, NFTA_RULE_POSITION).map(RuleNumber::Handle) {
                        Some(before) => {
                            chain.rules.iter().position(|it| it.number == before).map(|at| at + 1)
                        }
                        None => Some(if *is_appended { chain.rules.len() } else { 0 }),
                    };
                    let Some(place) = place else { return Ok(None) };
                    chain.rules.insert(place, decoder.rule(&rule)?.into());
                }
            }
        }
        chain.rules.retain(|rule| !matches!(rule.number, RuleNumber::Handle(own) if deleted.contains(&own)));
        Ok(Some(Self::new(chain, self.read_at)))
    }
}

impl Needs {
    fn add(&mut self, rule: &Rule) {
        self.depends_on_path |= rule.depends_on_path;
        for step in &rule.steps {
            let verdicts: Vec<_> = match step {
                Step::Verdict(verdict) if verdict.target().is_some() => vec![verdict],
                Step::VerdictMap { map: SetRef::Literal(map), .. } => map.verdicts().collect(),
                _ => Vec::new(),
            };
            self.targets.extend(verdicts.into_iter().filter_map(Verdict::target).map(str::to_owned));
            step.visit(&mut |leaf| {
                if let Leaf::Set(SetRef::Named(name)) = leaf {
                    let is_essential = matches!(step, Step::VerdictMap { .. }) || step.depends_on_path();
                    *self.sets.entry(name.clone()).or_default() |= is_essential;
                }
            });
        }
    }
}

impl SetCopy {
    fn essential_if(&mut self, is_essential: bool) -> &mut Self {
        if self.is_essential != is_essential {
            *self = Self { is_essential, ..Self::default() };
        }
        self
    }

    /// The changes that one reading learns of count as one.
    fn note_change(&mut self, now: Instant) {
        self.is_current = false;
        self.changes = Some(match self.changes {
            Some((count, last)) if now - last < QUIET => (count.saturating_add((now != last).into()), now),
            _ => (1, now),
        });
    }

    /// Tells whether the elements have changed.
    fn refresh(
        &mut self,
        client: &mut Client,
        counter: Option<&mut Counter>,
        table: &TableId,
        name: &str,
        now: Instant,
    ) -> io::Result<bool> {
        let is_busy = self.changes.is_some_and(|(count, last)| count >= BUSY_CHANGES && now - last < QUIET);
        if is_busy && !self.is_essential {
            return Ok(self.elements.take().is_some());
        }
        if self.is_current || self.is_unreadable {
            return Ok(false);
        }
        let mut elements = None;
        if let Some(shape) = Shape::read(client, table, name)? {
            let limit = if self.is_essential { MAX_ELEMENTS } else { MAX_OPTIONAL_ELEMENTS };
            self.is_unreadable = shape.is_dynamic()
                || shape.expires() && !self.is_essential
                || counter.map_or(Ok(false), |counter| sets::is_larger(counter, table, name, limit))?;
            if !self.is_unreadable {
                elements = sets::read(client, table, name, &shape)?.map(Arc::new);
            }
        }
        self.is_current = true;
        let has_changed = elements != self.elements;
        if has_changed {
            self.elements = elements;
        }
        Ok(has_changed)
    }
}
