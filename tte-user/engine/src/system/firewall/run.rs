//! Sends all packets at once through the chains of one path.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::bdd::Bdd;
use super::outline::{MAX_DEPTH, Outline, Summary};
use super::path::{Stage, octets};
use super::ruleset::{Datum, Field, Place, Rule, Step, Translated, Translation, Verdict, digest};
use super::symbols::{Packet, Symbols};

/// With more addresses on an interface, the one that masquerade chooses is left unknown.
const MAX_MASQUERADE_ADDRESSES: usize = 32;

/// What became of the packets.
#[derive(Clone)]
pub struct Outcome {
    pub packet: Packet,
    pub dropped: Bdd,
    /// The packets that met each effect, by its identity.
    pub effects: BTreeMap<u64, Bdd>,
    pub source_translated: Bdd,
    pub masqueraded: Bdd,
    destination_translated: Bdd,
}

/// A rule or policy that acted on some packets.
#[derive(Clone, Copy)]
pub struct Event<'a> {
    pub stage: Stage<'a>,
    pub chain: &'a str,
    /// Absent for the policy.
    pub rule: Option<&'a Rule>,
    pub action: Action,
    pub packets: Bdd,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Drop,
    ChangeSource,
    Change,
    /// It decided which rules come next.
    Steer,
}

/// The way of the packets along one path.
pub struct Journey<'a> {
    pub at_tc: Outcome,
    pub at_end: Outcome,
    pub events: Vec<Event<'a>>,
}

/// Which rules are replaced by an unknown outcome that is the same on both paths.
pub struct Shortcut<'a> {
    /// These never are.
    pub one_sided: &'a FxHashSet<*const Rule>,
    /// Others are, where more than this many follow each other.
    pub longest_run: usize,
}

/// Every base chain gets every packet, also one that an earlier chain dropped: the operator may waive that drop, and
/// it must then be known whether NAT would have followed.
pub fn travel<'a>(
    outlines: &[Outline<'a>],
    packet: Packet,
    symbols: &mut Symbols,
    shortcut: &Shortcut,
) -> Journey<'a> {
    let mut outcome = Outcome {
        packet,
        dropped: Bdd::NONE,
        effects: BTreeMap::new(),
        source_translated: Bdd::NONE,
        masqueraded: Bdd::NONE,
        destination_translated: Bdd::NONE,
    };
    let (mut at_tc, mut events) = (None, Vec::new());
    for outline in outlines {
        let stage = outline.stage;
        if stage.follows_tc() {
            at_tc.get_or_insert_with(|| outcome.clone());
        }
        Run { outline, stage, symbols, shortcut, outcome: &mut outcome, events: &mut events }.base_chain();
    }
    Journey { at_tc: at_tc.unwrap_or_else(|| outcome.clone()), at_end: outcome, events }
}

struct Run<'a, 'b> {
    outline: &'b Outline<'a>,
    stage: Stage<'a>,
    symbols: &'b mut Symbols,
    shortcut: &'b Shortcut<'b>,
    outcome: &'b mut Outcome,
    events: &'b mut Vec<Event<'a>>,
}

/// The packets within one chain.
struct Frame<'a> {
    chain: &'a str,
    depth: usize,
    /// The packets that go on to the next rule.
    running: Bdd,
    returned: Bdd,
}

impl<'a> Run<'a, '_> {
    fn base_chain(&mut self) {
        let Stage { chain, base, side, is_certain, .. } = self.stage;
        let mut packets = if is_certain { Bdd::ALL } else { self.symbols.condition((chain, side)) };
        if base.nat {
            let done = *self.translated();
            packets = self.symbols.sets.without(packets, done);
        }
        let undecided = self.chain(chain, packets, 0);
        if base.drops {
            self.discard(undecided);
            self.record(chain, None, Action::Drop, undecided);
        }
    }

    /// Gives the packets that come back without a verdict.
    fn chain(&mut self, chain: &'a str, packets: Bdd, depth: usize) -> Bdd {
        if depth >= MAX_DEPTH || !self.stage.table.chains.contains_key(chain) {
            self.symbols.sets.spend(usize::MAX);
        }
        let mut frame = Frame { chain, depth, running: packets, returned: Bdd::NONE };
        let mut common = Vec::new();
        for (rule, summary) in self.outline.rules(chain) {
            if frame.running == Bdd::NONE || self.symbols.sets.is_exhausted() {
                break;
            }
            if self.shortcut.one_sided.contains(&std::ptr::from_ref(rule)) {
                self.common_rules(&std::mem::take(&mut common), &mut frame);
                summary.into_iter().for_each(|_| self.rule(rule, &mut frame));
            } else {
                common.extend(summary.map(|summary| (rule, summary)));
            }
        }
        self.common_rules(&common, &mut frame);
        self.symbols.sets.or(frame.running, frame.returned)
    }

    fn common_rules(&mut self, rules: &[(&'a Rule, &Summary)], frame: &mut Frame<'a>) {
        if frame.running == Bdd::NONE || !self.symbols.sets.spend(rules.len() / 8) {
            return;
        }
        let size = rules.iter().fold(0, |size, (_, summary)| summary.size.saturating_add(size));
        if size <= self.shortcut.longest_run {
            return rules.iter().for_each(|(rule, _)| self.rule(rule, frame));
        }
        let mut whole = Summary::default();
        rules.iter().for_each(|(_, summary)| whole.extend(summary));
        self.assume_anything(&whole, frame);
    }

    /// Lets some rules do whatever they could, but the same to the same packet on both paths.
    fn assume_anything(&mut self, rules: &Summary, frame: &mut Frame<'a>) {
        let identity = digest((rules.digest, &self.outcome.packet));
        if rules.has_effects {
            self.affect(identity, frame.running);
        }
        for &place in &rules.writes {
            let bits = self.symbols.unknown_for(place, identity);
            self.write(place, &bits, frame.running);
        }
        let mut take = |symbols: &mut Symbols, fate: &str| {
            let condition = symbols.condition((identity, fate));
            let taken = symbols.sets.and(frame.running, condition);
            frame.running = symbols.sets.without(frame.running, condition);
            taken
        };
        if rules.translates {
            let (translated, place) = (take(self.symbols, "translated"), self.translated_places().0);
            let address = self.symbols.unknown_for(place, identity);
            self.rewrite(&address, translated);
        }
        let [_, dropped, returned] =
            [(rules.accepts, "accepted"), (rules.drops, "dropped"), (rules.returns, "returned")]
                .map(|(is_possible, fate)| if is_possible { take(self.symbols, fate) } else { Bdd::NONE });
        self.discard(dropped);
        frame.returned = self.symbols.sets.or(frame.returned, returned);
    }

    fn rule(&mut self, rule: &'a Rule, frame: &mut Frame<'a>) {
        let (stage, source) = (self.stage, Place::source(self.stage.question.family));
        // The tests are joined first, since that is cheaper than to narrow the running packets by each.
        let mut passed = Bdd::ALL;
        for step in &rule.steps {
            if passed == Bdd::NONE || frame.running == Bdd::NONE || !self.symbols.sets.spend(1) {
                return;
            }
            if let Step::Test(test) = step {
                let packets = self.symbols.test(&stage, &self.outcome.packet, test);
                passed = self.symbols.sets.and(passed, packets);
                continue;
            }
            let packets = self.symbols.sets.and(passed, frame.running);
            let action = match step {
                Step::Test(_) | Step::Remark(_) => continue,
                _ if packets == Bdd::NONE => return,
                Step::Verdict(verdict) => return self.obey(verdict, rule, packets, frame),
                Step::VerdictMap { key, map } => {
                    let Some(set) = stage.table.set(map) else {
                        self.affect(digest((map, stage.side)), packets);
                        return self.record(frame.chain, Some(rule), Action::Change, packets);
                    };
                    let key = self.symbols.value(&stage, &self.outcome.packet, key);
                    // Only `continue` lets a packet go on to the rest of the rule.
                    passed = Bdd::NONE;
                    for (matching, datum) in self.symbols.branches(&key, set) {
                        if let Datum::Verdict(verdict) = datum {
                            let packets = self.symbols.sets.and(packets, matching);
                            self.obey(verdict, rule, packets, frame);
                            if *verdict == Verdict::Continue {
                                passed = self.symbols.sets.or(passed, packets);
                            }
                        }
                    }
                    continue;
                }
                Step::Write(place, value) => {
                    let bits = self.symbols.value(&stage, &self.outcome.packet, value);
                    let bits = self.symbols.for_writing(*place, bits);
                    self.write(*place, &bits, packets);
                    if place.overlaps(source) { Action::ChangeSource } else { Action::Change }
                }
                // What is not understood in such a chain is most likely a kind of masquerade.
                Step::Effect(unknown)
                    if stage.translates_sources() && stage.side_for(unknown.scope).is_some() =>
                {
                    let address = self.symbols.unknown_for(source, stage.side);
                    self.rewrite(&address, packets);
                    Action::ChangeSource
                }
                Step::Effect(unknown) => {
                    let identity = self.symbols.identity(&stage, &self.outcome.packet, unknown);
                    self.affect(identity, packets);
                    Action::Change
                }
                Step::Untrack => {
                    self.affect(digest(step), packets);
                    Action::Change
                }
                Step::Translate(nat) => {
                    self.translate(nat, packets);
                    frame.running = self.symbols.sets.without(frame.running, packets);
                    if stage.translates_sources() { Action::ChangeSource } else { Action::Change }
                }
            };
            self.record(frame.chain, Some(rule), action, packets);
        }
    }

    fn obey(&mut self, verdict: &'a Verdict, rule: &'a Rule, packets: Bdd, frame: &mut Frame<'a>) {
        let action = match verdict {
            Verdict::Drop | Verdict::Reject(_) => Action::Drop,
            Verdict::Queue => Action::Change,
            _ => Action::Steer,
        };
        self.record(frame.chain, Some(rule), action, packets);
        let back = verdict.target().map_or(packets, |target| self.chain(target, packets, frame.depth + 1));
        let gone = match verdict {
            Verdict::Continue | Verdict::Jump(_) => self.symbols.sets.without(packets, back),
            _ => packets,
        };
        frame.running = self.symbols.sets.without(frame.running, gone);
        match verdict {
            Verdict::Drop | Verdict::Reject(_) => self.discard(packets),
            Verdict::Return | Verdict::Goto(_) => frame.returned = self.symbols.sets.or(frame.returned, back),
            Verdict::Queue => self.affect(digest(self.stage.side), packets),
            Verdict::Accept | Verdict::Continue | Verdict::Jump(_) => {}
        }
    }

    fn translate(&mut self, nat: &Translation, packets: Bdd) {
        let (stage, place) = (self.stage, self.translated_places().0);
        let [addresses, ports] = [&nat.addresses, &nat.ports].map(|range| {
            let range = range.as_ref()?;
            Some(range.each_ref().map(|end| self.symbols.value(&stage, &self.outcome.packet, end)))
        });
        let address = match addresses {
            _ if nat.translated == Translated::Masquerade => {
                self.outcome.masqueraded = self.symbols.sets.or(self.outcome.masqueraded, packets);
                self.masquerade_address(place)
            }
            Some([low, high]) if low == high => self.symbols.for_writing(place, low),
            Some([low, high]) => {
                let shared = low.iter().zip(&high).take_while(|(low, high)| low == high).count();
                let any = self.symbols.unknown_for(place, (&low, &high));
                low[..shared].iter().chain(any.iter().skip(shared)).copied().collect()
            }
            None => self.symbols.read(&self.outcome.packet, place),
        };
        self.rewrite(&address, packets);
        if let Some(ports) = ports {
            self.affect(digest((place, ports)), packets);
        }
    }

    fn masquerade_address(&mut self, place: Place) -> Vec<Bdd> {
        let (addresses, index) = (&self.stage.path.addresses, self.stage.path.interface().index);
        let Some((first, others)) =
            addresses.split_first().filter(|_| addresses.len() <= MAX_MASQUERADE_ADDRESSES)
        else {
            return self.symbols.unknown_for(place, index);
        };
        others.iter().fold(Bdd::bits(&octets(*first)), |rest, &address| {
            let is_chosen = self.symbols.condition((index, address));
            self.symbols.sets.choose_bits(is_chosen, &Bdd::bits(&octets(address)), &rest)
        })
    }

    /// The address and the port that NAT changes at this hook.
    fn translated_places(&self) -> (Place, Place) {
        match self.stage.translates_sources() {
            true => (Place::source(self.stage.question.family), Place::SOURCE_PORT),
            false => (Place::destination(self.stage.question.family), Place::DESTINATION_PORT),
        }
    }

    /// The packets that NAT has changed at this hook. No further chain of type `nat` sees them.
    fn translated(&mut self) -> &mut Bdd {
        match self.stage.translates_sources() {
            true => &mut self.outcome.source_translated,
            false => &mut self.outcome.destination_translated,
        }
    }

    /// NAT may change the port too, to keep connections apart.
    fn rewrite(&mut self, address: &[Bdd], packets: Bdd) {
        let (place, port_place) = self.translated_places();
        let port = self.symbols.unknown_for(port_place, "translated");
        self.write(place, address, packets);
        self.write(port_place, &port, packets);
        let before = *self.translated();
        *self.translated() = self.symbols.sets.or(before, packets);
    }

    fn write(&mut self, place: Place, bits: &[Bdd], packets: Bdd) {
        match place.field {
            // tte writes a diverted packet's Ethernet header anew.
            Field::LinkHeader => self.affect(digest((place, self.stage.side)), packets),
            _ => self.symbols.write(&mut self.outcome.packet, place, bits, packets),
        }
    }

    fn affect(&mut self, identity: u64, packets: Bdd) {
        let affected = self.outcome.effects.entry(identity).or_insert(Bdd::NONE);
        *affected = self.symbols.sets.or(*affected, packets);
    }

    fn discard(&mut self, packets: Bdd) {
        self.outcome.dropped = self.symbols.sets.or(self.outcome.dropped, packets);
    }

    fn record(&mut self, chain: &'a str, rule: Option<&'a Rule>, action: Action, packets: Bdd) {
        if packets != Bdd::NONE {
            self.events.push(Event { stage: self.stage, chain, rule, action, packets });
        }
    }
}
