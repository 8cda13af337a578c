//! The rule sets of a machine, with what is known about them.

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use rustc_hash::FxHashMap;

use super::hook::Hook;
use super::path::{Device, Question, octets};
use super::ruleset::Table;
use super::survey::Survey;
use super::translation::{Inquiry, Translatable};
use crate::system::distinction::Distinction;
use crate::system::family::{Family, PerFamily};
use crate::system::rule::PolicyRule;
use crate::system::selector::Mark;

/// How many answers of each kind are remembered for one rule set.
pub(super) const MAX_ANSWERS: usize = 1024;

/// By the path of a tunnel's outer packets and its remote ends: marks, each with its rule in words.
type HarmfulMarks = FxHashMap<(Question, Vec<IpAddr>), Vec<(Mark, String)>>;

/// The rule sets. A clone shares them, and the comparisons that were made.
#[derive(Clone, Default)]
pub struct Firewall {
    /// The base chains that transit traffic crosses, and that have rules or a drop policy.
    pub chains: Vec<Chain>,
    pub(super) shared: Arc<Shared>,
}

#[derive(Default)]
pub(super) struct Shared {
    pub(super) tables: Vec<Arc<Table>>,
    survey: PerFamily<Survey>,
    pub(super) answers: Mutex<FxHashMap<Question, Answer>>,
    pub(super) translatable: Mutex<FxHashMap<Inquiry, Option<Translatable>>>,
    pub(super) harmful_marks: Mutex<HarmfulMarks>,
}

pub(super) struct Answer {
    pub(super) distinctions: Vec<Distinction>,
    /// The input interfaces for which it holds. Absent if it holds for any.
    pub(super) inputs: Option<Vec<Device>>,
}

impl Firewall {
    pub fn new(tables: Vec<Arc<Table>>) -> Self {
        let mut chains = Vec::new();
        for table in &tables {
            for (name, chain, base) in table.base_chains() {
                if base.hook != Hook::Output && (base.drops || !chain.rules.is_empty()) {
                    let name = table.title_of(name);
                    chains.push(Chain { name, families: table.families, hook: base.hook.clone() });
                }
            }
        }
        let [ipv4, ipv6] = Family::ALL.map(|family| Survey::of(&tables, family));
        let shared = Shared { tables, survey: PerFamily { ipv4, ipv6 }, ..Shared::default() };
        Self { chains, shared: Arc::new(shared) }
    }

    pub(super) fn survey(&self, family: Family) -> &Survey {
        if family == Family::Ipv4 { &self.shared.survey.ipv4 } else { &self.shared.survey.ipv6 }
    }

    /// What the tc program must test in place of a policy rule, since the firewall may have changed the packet.
    pub fn at_tc_hook(&self, rule: &PolicyRule) -> Vec<PolicyRule> {
        let survey = self.survey(rule.family);
        let covers_server = rule.source.is_some_and(|source| {
            let [first, last] = [source.network(), source.broadcast()].map(octets);
            survey.forwarded_to.iter().any(|[low, high]| *low <= last && first <= *high)
        });
        survey.rewrites.adapt(rule, covers_server)
    }
}

impl PartialEq for Firewall {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared) || self.shared.tables == other.shared.tables
    }
}

impl fmt::Debug for Firewall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Firewall").field("chains", &self.chains).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// Such as `nftables chain inet filter forward`.
    pub name: String,
    pub families: PerFamily<bool>,
    pub hook: Hook,
}
