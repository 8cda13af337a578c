//! Tables, chains, rules and sets, in one form for nftables and iptables.

mod set;
mod step;
mod value;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use self::set::{Datum, Element, Set, SetRef, Verdict};
pub use self::step::{Step, Test, Translated, Translation};
pub use self::value::{Field, Leaf, Place, Property, Scope, Unknown, Value, digest};
use super::hook::Hook;
use crate::system::family::PerFamily;

const MAX_CHARACTERS: usize = 240;

/// A table, with the chains that diverted traffic can reach.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    /// What goes before a chain's own name, such as `nftables chain inet filter`.
    pub title: String,
    pub families: PerFamily<bool>,
    pub chains: BTreeMap<String, Arc<Chain>>,
    /// The named sets whose elements are known.
    pub sets: BTreeMap<String, Arc<Set>>,
}

impl Table {
    pub fn title_of(&self, chain: &str) -> String {
        printable(&format!("{} {chain}", self.title))
    }

    pub fn base_chains(&self) -> impl Iterator<Item = (&str, &Chain, &Base)> {
        self.chains.iter().filter_map(|(name, chain)| Some((name.as_str(), &**chain, chain.base.as_ref()?)))
    }

    /// The elements of a set, if they are known.
    pub fn set<'a>(&'a self, set: &'a SetRef) -> Option<&'a Set> {
        match set {
            SetRef::Named(name) => self.sets.get(name).map(Arc::as_ref),
            SetRef::Literal(set) => Some(set),
        }
    }

    pub fn verdicts<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a Verdict> {
        let (own, map) = match step {
            Step::Verdict(verdict) => (Some(verdict), None),
            Step::VerdictMap { map, .. } => (None, self.set(map)),
            _ => (None, None),
        };
        own.into_iter().chain(map.into_iter().flat_map(Set::verdicts))
    }

    pub fn rules_from<'a>(&'a self, start: &'a str) -> Vec<&'a Rule> {
        let (mut rules, mut seen, mut waiting) = (Vec::new(), BTreeSet::from([start]), vec![start]);
        while let Some(name) = waiting.pop() {
            for rule in self.chains.get(name).into_iter().flat_map(|chain| &chain.rules) {
                let verdicts = rule.steps.iter().flat_map(|step| self.verdicts(step));
                waiting.extend(verdicts.filter_map(Verdict::target).filter(|target| seen.insert(target)));
                rules.push(&**rule);
            }
        }
        rules
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    pub base: Option<Base>,
    pub rules: Vec<Arc<Rule>>,
}

/// How a base chain is attached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Base {
    pub hook: Hook,
    pub priority: i32,
    /// It is of type `nat`, and so sees only the first packet of a connection.
    pub nat: bool,
    /// Its policy.
    pub drops: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub number: RuleNumber,
    pub steps: Vec<Step>,
    /// One for each step.
    pub(super) digests: Vec<u64>,
    /// Some step may do one thing on a link and another on its backup.
    pub depends_on_path: bool,
}

impl Rule {
    pub fn new(number: RuleNumber, mut steps: Vec<Step>) -> Self {
        let is_last = |step: &Step| matches!(step, Step::Verdict(_) | Step::Translate(_));
        steps.retain(|step| *step != Step::Verdict(Verdict::Continue));
        steps.truncate(steps.iter().position(is_last).map_or(steps.len(), |last| last + 1));
        steps.shrink_to_fit();
        let depends_on_path = steps.iter().any(Step::depends_on_path);
        Self { number, digests: steps.iter().map(digest).collect(), steps, depends_on_path }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RuleNumber {
    Handle(u64),
    /// From 1.
    Position(usize),
}

/// Users choose names and comments. The end of a rule says what it does, so a long one loses its middle.
pub(super) fn printable(text: &str) -> String {
    let is_plain = |it: char| it.is_ascii_graphic() || it == ' ' || it.is_alphanumeric();
    let mut characters: Vec<_> =
        text.chars().map(|it| if is_plain(it) && it != '`' { it } else { '?' }).collect();
    if characters.len() > MAX_CHARACTERS {
        characters.splice(MAX_CHARACTERS * 2 / 3..characters.len() - MAX_CHARACTERS / 3, " ... ".chars());
    }
    characters.into_iter().collect()
}
