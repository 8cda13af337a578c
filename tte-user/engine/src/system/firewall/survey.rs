//! What the rule sets do anywhere, also before routing, as far as it bears on a comparison.

use std::sync::Arc;

use super::hook::Hook;
use super::render::quote;
use super::rewrites::Rewrites;
use super::ruleset::{Base, Chain, Field, Leaf, Place, Rule, Step, Table, Translated, Value, Verdict};
use crate::system::family::Family;

/// Beyond this many targets of destination NAT, any address is taken to be one.
const MAX_TARGETS: usize = 64;

#[derive(Default)]
pub struct Survey {
    /// If not, all paths are alike.
    pub depends_on_path: bool,
    pub reads_next_hop: bool,
    /// A chain after routing reads the mark.
    pub reads_marks: bool,
    pub untracks: bool,
    /// Source NAT or a rewritten source address is among the rules.
    pub changes_sources: bool,
    /// The packets of one connection may have different marks.
    pub marks_vary: bool,
    /// The ranges of addresses to which destination NAT sends. Their answers get another source after the chains.
    pub forwarded_to: Vec<[Vec<u8>; 2]>,
    /// The first rule of destination NAT before routing, in words.
    pub forwarding_rule: Option<String>,
    pub rewrites: Rewrites,
}

impl Survey {
    pub fn of(tables: &[Arc<Table>], family: Family) -> Self {
        let mut survey = Self::default();
        for table in tables.iter().filter(|table| table.families.get(family)) {
            for (name, _, base) in table.base_chains() {
                let rules = table.rules_from(name);
                survey.add(base, &rules, family);
                let is_obscure = |step: &Step| match step {
                    Step::VerdictMap { map, .. } => table
                        .set(map)
                        .is_none_or(|map| map.verdicts().any(|verdict| *verdict == Verdict::Queue)),
                    _ => false,
                };
                survey.depends_on_path |=
                    base.hook.follows_routing() && rules.iter().flat_map(|rule| &rule.steps).any(is_obscure);
                if survey.forwarding_rule.is_none() && !survey.forwarded_to.is_empty() {
                    let forwards = |rule: &&&Rule| matches!(rule.steps.last(), Some(Step::Translate(_)));
                    survey.forwarding_rule = rules.iter().find(forwards).map(|&rule| {
                        let holds = |chain: &Chain| chain.rules.iter().any(|own| std::ptr::eq(&**own, rule));
                        let chain = table.chains.iter().find(|(_, chain)| holds(chain));
                        quote(table, chain.map_or(name, |(name, _)| name), Some(rule), family)
                    });
                }
            }
        }
        survey.forwarded_to.sort();
        survey.forwarded_to.dedup();
        if survey.forwarded_to.len() > MAX_TARGETS {
            survey.forwarded_to = vec![any_address(family)];
        }
        survey
    }

    fn add(&mut self, base: &Base, rules: &[&Rule], family: Family) {
        self.depends_on_path |= base.hook.sees_frames();
        for rule in rules.iter().filter(|rule| rule.depends_on_path && base.hook.follows_routing()) {
            self.depends_on_path = true;
            self.changes_sources |= base.nat;
            self.reads_next_hop |=
                reads(rule, |leaf| matches!(leaf, Leaf::Read(it) if it.field == Field::NextHop));
        }
        let is_mark = |leaf: Leaf| matches!(leaf, Leaf::Read(place) if place.field == Field::Mark);
        self.reads_marks |= base.hook.follows_routing() && rules.iter().any(|rule| reads(rule, is_mark));
        let mut sets_marks = false;
        // The kernel routes a packet again when the output chains have changed it.
        let is_routed_for_good = base.hook.follows_routing() && base.hook != Hook::Output;
        for step in rules.iter().flat_map(|rule| &rule.steps) {
            if is_routed_for_good {
                self.rewrites.add(step, family);
            }
            match step {
                Step::Untrack => self.untracks = true,
                Step::Write(place, _) => {
                    sets_marks |= place.field == Field::Mark;
                    self.changes_sources |= place.overlaps(Place::source(family));
                }
                Step::Translate(nat)
                    if base.hook == Hook::Prerouting && nat.translated != Translated::Source =>
                {
                    self.forwarded_to.push(match &nat.addresses {
                        Some([Value::Constant(low), Value::Constant(high)]) => [low.clone(), high.clone()],
                        _ => any_address(family),
                    });
                }
                Step::Translate(_) => self.changes_sources |= base.hook == Hook::Postrouting,
                _ => {}
            }
        }
        self.marks_vary |=
            sets_marks && (base.nat || rules.iter().any(|rule| reads(rule, |leaf| varies(leaf, family))));
    }
}

fn any_address(family: Family) -> [Vec<u8>; 2] {
    [0, u8::MAX].map(|byte| vec![byte; Place::source(family).length])
}

fn reads(rule: &Rule, is_wanted: impl Fn(Leaf) -> bool) -> bool {
    let mut found = false;
    rule.steps.iter().for_each(|step| step.visit(&mut |leaf| found |= is_wanted(leaf)));
    found
}

/// Whether it may differ between the packets of a connection.
fn varies(leaf: Leaf, family: Family) -> bool {
    match leaf {
        Leaf::Read(place) => match place.field {
            Field::NetworkHeader => place.offset < Place::source(family).offset,
            Field::TransportHeader => place.offset + place.length > 2 * Place::SOURCE_PORT.length,
            Field::InnerHeader
            | Field::ConnectionMark
            | Field::ConnectionState
            | Field::Conntrack(..)
            | Field::Meta(_) => true,
            _ => false,
        },
        Leaf::Unknown(_) => true,
        Leaf::Set(_) => false,
    }
}
