//! Digests of the rules that remain on a path once its interface is filled in. They take one pass over the rules.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::bdd::Bdd;
use super::path::{Source, Stage};
use super::ruleset::{Datum, Field, Leaf, Place, Rule, Scope, Step, Translated, Verdict, digest};
use super::symbols::{Packet, Symbols};

/// How deep jumps may nest. nftables allows 16.
pub const MAX_DEPTH: usize = 64;

/// What can be said of some rules, and of the chains that they lead to, without running them.
#[derive(Clone, Default)]
pub struct Summary {
    /// Rules with the same digest do the same.
    pub digest: u64,
    /// How many rules and elements of verdict maps.
    pub size: usize,
    pub writes: BTreeSet<Place>,
    pub translates: bool,
    pub has_effects: bool,
    pub accepts: bool,
    pub drops: bool,
    pub returns: bool,
}

impl Summary {
    pub fn extend(&mut self, next: &Self) {
        self.mix(next.digest);
        self.size = self.size.saturating_add(next.size);
        self.writes.extend(&next.writes);
        self.translates |= next.translates;
        self.has_effects |= next.has_effects;
        self.accepts |= next.accepts;
        self.drops |= next.drops;
        self.returns |= next.returns;
    }

    /// A round of SplitMix64. It is enough for what are digests already, and there are several for each rule.
    fn mix(&mut self, next: u64) {
        let mixed = (self.digest.rotate_left(23) ^ next).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        self.digest = mixed ^ mixed >> 31;
    }
}

/// For each rule of a chain its summary, or `None` if it does nothing on this path.
type RuleSummaries = Vec<Option<Summary>>;

/// The chains of one stage.
pub struct Outline<'a> {
    pub stage: Stage<'a>,
    chains: FxHashMap<&'a str, (Summary, RuleSummaries)>,
    whole: Summary,
}

impl<'a> Outline<'a> {
    pub fn new(stage: Stage<'a>, symbols: &mut Symbols) -> Self {
        let mut outline = Self { stage, chains: FxHashMap::default(), whole: Summary::default() };
        outline.whole = outline.chain(stage.chain, symbols, 0);
        outline
    }

    /// What is equal for stages that do the same, or `None` if this one does nothing.
    pub fn signature(&self) -> Option<u64> {
        let Stage { base, is_certain, side, .. } = self.stage;
        let kind = (base.drops, base.nat, std::mem::discriminant(&base.hook), (!is_certain).then_some(side));
        (base.drops || self.whole.size > 0).then(|| digest((self.whole.digest, kind)))
    }

    pub fn rules(&self, chain: &str) -> impl Iterator<Item = (&'a Rule, Option<&Summary>)> {
        let rules = self.stage.table.chains.get(chain).into_iter().flat_map(|chain| &chain.rules);
        let summaries = self.chains.get(chain).into_iter().flat_map(|(_, summaries)| summaries.iter());
        rules.map(|rule| &**rule).zip(summaries.map(Option::as_ref))
    }

    fn live_rules(&self) -> impl Iterator<Item = (&'a Rule, u64)> {
        let all = self.chains.keys().flat_map(|chain| self.rules(chain));
        all.filter_map(|(rule, summary)| Some((rule, summary?.digest)))
    }

    /// What stands for rules that cannot be followed, and equals nothing on the other path.
    fn obscure(&self) -> Summary {
        Summary { digest: digest(self.stage.side), size: 1, ..Summary::default() }
    }

    fn chain(&mut self, name: &'a str, symbols: &mut Symbols, depth: usize) -> Summary {
        if let Some((summary, _)) = self.chains.get(name) {
            return summary.clone();
        }
        let Some(chain) = self.stage.table.chains.get(name).filter(|_| depth < MAX_DEPTH) else {
            return self.obscure();
        };
        // This ends a loop of jumps, which a rule set that changed while it was read can have.
        self.chains.insert(name, (self.obscure(), Vec::new()));
        let rules: RuleSummaries = chain.rules.iter().map(|rule| self.rule(rule, symbols, depth)).collect();
        let mut summary = Summary::default();
        rules.iter().flatten().for_each(|rule| summary.extend(rule));
        self.chains.insert(name, (summary.clone(), rules));
        summary
    }

    fn rule(&mut self, rule: &'a Rule, symbols: &mut Symbols, depth: usize) -> Option<Summary> {
        let (stage, packet) = (self.stage, &Packet::default());
        let (mut summary, mut acts) = (Summary { size: 1, ..Summary::default() }, false);
        for (step, &own) in rule.steps.iter().zip(&rule.digests) {
            let (context, is_known) = context(&stage, step);
            match step {
                Step::Remark(_) => continue,
                Step::Test(test) if is_known => match symbols.test(&stage, packet, test) {
                    Bdd::ALL => continue,
                    Bdd::NONE => break,
                    _ => {}
                },
                Step::Test(_) => {}
                Step::Effect(_) | Step::Untrack => summary.has_effects = true,
                Step::Write(place, _) => {
                    summary.writes.insert(*place);
                    summary.mix(digest((place.field == Field::LinkHeader).then_some(stage.side)));
                }
                Step::Translate(nat) => {
                    let is_masquerade = nat.translated == Translated::Masquerade;
                    summary.mix(digest(is_masquerade.then_some(stage.path.interface().index)));
                    summary.translates = true;
                    summary.has_effects |= nat.ports.is_some();
                }
                Step::Verdict(verdict) => {
                    acts |= self.follow(verdict, &mut summary, symbols, depth);
                    continue;
                }
                Step::VerdictMap { key, map } => {
                    let Some(set) = stage.table.set(map) else { return Some(self.obscure()) };
                    if is_known && !set.expires {
                        let bits = symbols.value(&stage, packet, key);
                        match symbols.branches(&bits, set).pop() {
                            Some((_, Datum::Verdict(Verdict::Continue))) => continue,
                            Some((_, Datum::Verdict(verdict))) => {
                                acts |= self.follow(verdict, &mut summary, symbols, depth)
                            }
                            _ => {}
                        }
                        break;
                    }
                    for verdict in set.verdicts() {
                        self.follow(verdict, &mut summary, symbols, depth);
                    }
                    summary.size = summary.size.saturating_add(set.elements.len());
                }
            }
            acts |= !matches!(step, Step::Test(_));
            summary.mix(own ^ context);
        }
        acts.then_some(summary)
    }

    /// Adds a verdict, and tells whether it does anything.
    fn follow(
        &mut self,
        verdict: &'a Verdict,
        summary: &mut Summary,
        symbols: &mut Symbols,
        depth: usize,
    ) -> bool {
        let target = verdict.target().map(|target| self.chain(target, symbols, depth + 1));
        summary.mix(digest(std::mem::discriminant(verdict)));
        let returns = summary.returns || matches!(verdict, Verdict::Return | Verdict::Goto(_));
        target.iter().for_each(|target| summary.extend(target));
        summary.returns = returns;
        if *verdict == Verdict::Queue {
            summary.mix(digest(self.stage.side));
        }
        summary.accepts |= *verdict == Verdict::Accept;
        summary.drops |= matches!(verdict, Verdict::Drop | Verdict::Reject(_));
        match verdict {
            Verdict::Continue => false,
            Verdict::Jump(_) => target.is_some_and(|target| target.size > 0),
            _ => true,
        }
    }
}

/// The digest of what a step reads from the stage, and whether it reads nothing else.
fn context(stage: &Stage, step: &Step) -> (u64, bool) {
    let (mut context, mut is_known) = (0, true);
    step.visit(&mut |leaf| match leaf {
        Leaf::Read(place) => match stage.source(place) {
            Source::Packet => is_known = false,
            source => {
                is_known &= matches!(source, Source::Known(_));
                context = digest((context, source));
            }
        },
        Leaf::Unknown(unknown) => {
            is_known = false;
            if unknown.scope != Scope::Packet {
                context = digest((context, stage.side_for(unknown.scope)));
            }
        }
        Leaf::Set(_) => context = digest((context, &stage.table.title)),
    });
    (context, is_known)
}

/// The rules that do something on one path that no rule does on the other.
pub fn one_sided(link: &[Outline], backup: &[Outline]) -> FxHashSet<*const Rule> {
    let mut rules = FxHashSet::default();
    for (own, other) in [(link, backup), (backup, link)] {
        let others: FxHashSet<u64> = other.iter().flat_map(Outline::live_rules).map(|(_, it)| it).collect();
        let alone = own.iter().flat_map(Outline::live_rules).filter(|(_, digest)| !others.contains(digest));
        rules.extend(alone.map(|(rule, _)| std::ptr::from_ref(rule)));
    }
    rules
}
