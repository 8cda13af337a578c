//! Tables, chains, rules and sets, in one form for nftables and iptables.

mod step;
mod value;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

pub use self::step::{Step, Test, Translated, Translation, Verdict};
pub use self::value::{Field, Leaf, Place, Property, Scope, Unknown, Value};
use super::Hook;
use crate::system::PerFamily;

/// 64 bits that stand for a value wherever only equality matters.
pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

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
        super::render::printable(&format!("{} {chain}", self.title))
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

    /// The verdicts that a step can give.
    pub fn verdicts<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a Verdict> {
        let (own, map) = match step {
            Step::Verdict(verdict) => (Some(verdict), None),
            Step::VerdictMap { map, .. } => (None, self.set(map)),
            _ => (None, None),
        };
        own.into_iter().chain(map.into_iter().flat_map(Set::verdicts))
    }

    /// The rules of a chain, and of all that it leads to.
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

/// How an operator finds a rule in its chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RuleNumber {
    Handle(u64),
    /// From 1.
    Position(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SetRef {
    Named(String),
    /// One that is written in the rule.
    Literal(Arc<Set>),
}

/// A set or a map.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Set {
    /// The lengths of the parts of a key, each of which has a range of its own. Empty if a key is one number.
    pub parts: Vec<usize>,
    pub elements: Vec<Element>,
    /// What the element `*` gives, which matches what no other does.
    pub otherwise: Option<Datum>,
    /// Elements may time out or use up a limit, which the kernel does not announce.
    pub expires: bool,
}

impl Set {
    pub fn verdicts(&self) -> impl Iterator<Item = &Verdict> {
        let data = self.elements.iter().map(|element| &element.datum).chain(&self.otherwise);
        data.filter_map(|datum| match datum {
            Datum::Verdict(verdict) => Some(verdict),
            Datum::Bytes(_) => None,
        })
    }
}

/// The keys from `low` to `high`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Element {
    pub low: Vec<u8>,
    pub high: Vec<u8>,
    pub datum: Datum,
}

/// What a map gives for a key. In a plain set it is no bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Datum {
    Bytes(Vec<u8>),
    Verdict(Verdict),
}
