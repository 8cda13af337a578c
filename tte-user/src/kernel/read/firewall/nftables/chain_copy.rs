//! The copy of one chain.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use tte_engine::system::ruleset::{Chain, Leaf, Rule, RuleNumber, SetRef, Step, Verdict};

use super::expressions::{Decoder, NFTA_RULE_HANDLE};
use super::request::{NFTA_OWNER, ask, generation};
use super::tables::{about, be64};
use crate::kernel::netlink::{Attributes, Request};
use crate::kernel::read::firewall::encoding::{HEADER, name};

const NFTA_RULE_POSITION: u16 = 6;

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

pub struct ChainCopy {
    pub chain: Arc<Chain>,
    /// The generation at the end of its dump.
    pub read_at: u32,
    pub changes: Vec<RuleChange>,
    pub needs: Needs,
}

/// What the rules of a chain refer to.
#[derive(Default)]
pub struct Needs {
    pub targets: BTreeSet<String>,
    /// The named sets, each with whether a comparison is lost without it.
    pub sets: BTreeMap<String, bool>,
    pub depends_on_path: bool,
}

impl ChainCopy {
    pub fn read(decoder: &mut Decoder, chain: &str) -> io::Result<Self> {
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
    pub fn changed(self, decoder: &mut Decoder) -> io::Result<Option<Self>> {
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
