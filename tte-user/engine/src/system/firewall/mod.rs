//! The rule sets of nftables and iptables, and what they do to a packet on a link and on its backup.
//!
//! [`ruleset`] is the model. To compare two paths, `outline` first checks whether the same rules remain once each
//! path is filled in. If not, `run` sends all packets at once through the chains of each path, `compare` finds those
//! that come out differently, and `cover` describes them as selectors.

mod bdd;
mod blame;
mod compare;
mod cover;
mod notation;
mod outline;
mod path;
mod render;
mod rewrites;
pub mod ruleset;
mod run;
mod survey;
mod symbols;
#[cfg(test)]
mod tests;
mod widening;

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;

use self::path::{Device, Question, octets};
use self::ruleset::Table;
use self::survey::Survey;
pub(super) use self::widening::includes;
use super::{Cause, Distinction, Family, Interface, Machine, Origin, PerFamily, PolicyRule, Selector};

/// How many comparisons are remembered for one rule set.
const MAX_ANSWERS: usize = 1024;
/// More addresses of a link than this get one selector for the answers of forwarded ports.
const MAX_ANSWER_SOURCES: usize = 4;

/// The rule sets. A clone shares them, and the comparisons that were made.
#[derive(Clone, Default)]
pub struct Firewall {
    /// The base chains that transit traffic crosses, and that have rules or a drop policy.
    pub chains: Vec<Chain>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    tables: Vec<Arc<Table>>,
    survey: PerFamily<Survey>,
    answers: Mutex<FxHashMap<Question, Answer>>,
}

struct Answer {
    distinctions: Vec<Distinction>,
    /// The input interfaces for which it holds. Absent if it holds for any.
    inputs: Option<Vec<Device>>,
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
        let shared = Shared { tables, survey: PerFamily { ipv4, ipv6 }, answers: Mutex::default() };
        Self { chains, shared: Arc::new(shared) }
    }

    fn survey(&self, family: Family) -> &Survey {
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

    /// The answers of forwarded ports. They get an address of the link as their source, with no rule after routing.
    pub(super) fn answers_of_forwarded_ports(&self, link: &Interface, family: Family) -> Vec<Distinction> {
        let Some(rule) = &self.survey(family).forwarding_rule else { return Vec::new() };
        let addresses = link.addresses.iter().map(|address| address.addr());
        let is_link_local =
            |address: &IpAddr| matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
        let mut selectors: Vec<_> = (addresses.filter(|it| Family::of(*it) == family && !is_link_local(it)))
            .map(|it| Selector {
                source: Some(it.into()),
                origin: Some(Origin::Transit),
                ..Selector::default()
            })
            .collect();
        if selectors.len() > MAX_ANSWER_SOURCES {
            selectors = Vec::from_iter(selectors.into_iter().reduce(|all, next| widening::hull(&all, &next)));
        }
        let cause = Cause::ForwardedPort { rule: rule.clone(), interface: link.name.clone() };
        selectors.into_iter().map(|selector| Distinction { selector, cause: cause.clone() }).collect()
    }

    /// The packets that reach the tc hook of `link`, and that the rules would treat otherwise on `backup`.
    pub(super) fn compare(
        &self,
        machine: &Machine,
        [link, backup]: [&Interface; 2],
        via: IpAddr,
        family: Family,
    ) -> Vec<Distinction> {
        let (Shared { tables, answers, .. }, survey) = (&*self.shared, self.survey(family));
        if !survey.depends_on_path {
            return Vec::new();
        }
        let question = Question::new(machine, [link, backup], survey.reads_next_hop.then_some(via), family);
        let mut answers = answers.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(answer) = answers.get(&question)
            && answer.inputs.as_ref().is_none_or(|inputs| *inputs == Device::inputs(machine))
        {
            return answer.distinctions.clone();
        }
        let inputs = Device::inputs(machine);
        let found = compare::distinctions(tables, survey, &question, &inputs);
        if answers.len() >= MAX_ANSWERS {
            answers.clear();
        }
        let is_given_up =
            |it: &Distinction| matches!(it.cause, Cause::TooIntricate { .. }) && it.selector.selects_all();
        let needs_inputs = found.as_ref().is_some_and(|found| !found.iter().any(is_given_up));
        let answer =
            Answer { inputs: needs_inputs.then_some(inputs), distinctions: found.unwrap_or_default() };
        answers.entry(question).insert_entry(answer).get().distinctions.clone()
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

/// A base chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// Such as `nftables chain inet filter forward`.
    pub name: String,
    pub families: PerFamily<bool>,
    pub hook: Hook,
}

/// Where a base chain sees traffic that tte may divert.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hook {
    Ingress(Vec<InterfacePattern>),
    /// The prerouting or input hook of the bridge family.
    BridgeInput,
    Prerouting,
    Forward,
    Output,
    Postrouting,
    Egress(Vec<InterfacePattern>),
    BridgeOutput,
    BridgePostrouting,
}

impl Hook {
    /// Whether its chains belong to a device, and see the frames that it sends.
    pub fn sees_frames(&self) -> bool {
        matches!(self, Self::Egress(_) | Self::BridgeOutput | Self::BridgePostrouting)
    }

    /// Whether packets come here with their path chosen.
    pub fn follows_routing(&self) -> bool {
        !matches!(self, Self::Ingress(_) | Self::BridgeInput | Self::Prerouting)
    }
}

/// How a chain names its devices.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum InterfacePattern {
    Name(String),
    /// Every name that starts so.
    Prefix(String),
}

impl InterfacePattern {
    pub fn matches(&self, name: &str) -> bool {
        match self {
            Self::Name(own) => name == own,
            Self::Prefix(prefix) => name.starts_with(prefix),
        }
    }
}
