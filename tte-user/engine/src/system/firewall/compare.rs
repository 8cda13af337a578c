//! Finds the packets that come out differently on a link and on its backup.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::bdd::Bdd;
use super::blame::blame;
use super::cover::{self, Arrivals, View};
use super::outline::{Outline, one_sided};
use super::path::{Device, Question, Side, octets};
use super::ruleset::{Place, Table};
use super::run::{Journey, Shortcut, travel};
use super::survey::Survey;
use super::symbols::{Packet, Symbols};
use super::widening::includes;
use crate::system::distinction::{Cause, Distinction};
use crate::system::selector::{Origin, Selector};

/// The work of one attempt. A step makes at most one node.
const MAX_STEPS: usize = 300_000;
/// For each attempt, how many rules that both paths share may follow each other and still be run one by one.
const LONGEST_RUNS: [usize; 2] = [200, 2];

/// The distinctions, those of NAT first. It is `None` if no packet differs, whatever its input interface.
pub fn distinctions(
    tables: &[Arc<Table>],
    survey: &Survey,
    question: &Question,
    inputs: &[Device],
) -> Option<Vec<Distinction>> {
    compare(tables, survey, question, inputs, Comparison::judge).unwrap_or_else(|TooIntricate| {
        let cause = Cause::TooIntricate { has_nat: survey.changes_sources };
        Some(vec![Distinction { selector: Selector::default(), cause }])
    })
}

/// The comparison met its bound.
pub struct TooIntricate;

/// What `judge` makes of the journeys of transit packets and of this machine's own. It is not asked if the paths are alike.
pub fn compare<'a, T>(
    tables: &[Arc<Table>],
    survey: &'a Survey,
    question: &'a Question,
    inputs: &'a [Device],
    judge: impl Fn(&mut Comparison<'a>, &[Journeys; 2]) -> Option<T>,
) -> Result<Option<T>, TooIntricate> {
    let new_symbols = || Symbols::new(question.family, survey.untracks, MAX_STEPS);
    let symbols = &mut new_symbols();
    let outlines = [false, true].map(|local| {
        [Side::Link, Side::Backup].map(|side| {
            let stages = question.stages(tables, side, local).into_iter();
            stages.map(|stage| Outline::new(stage, symbols)).collect::<Vec<_>>()
        })
    });
    let signatures =
        |outlines: &[Outline]| outlines.iter().filter_map(Outline::signature).collect::<Vec<_>>();
    if !symbols.sets.is_exhausted() {
        if outlines.iter().all(|[link, backup]| signatures(link) == signatures(backup)) {
            return Ok(None);
        }
        let one_sided = outlines.each_ref().map(|[link, backup]| one_sided(link, backup));
        for longest_run in LONGEST_RUNS {
            let mut comparison = Comparison { symbols: new_symbols(), survey, question, inputs };
            let journeys = [0, 1].map(|origin| {
                let shortcut = Shortcut { one_sided: &one_sided[origin], longest_run };
                outlines[origin]
                    .each_ref()
                    .map(|path| travel(path, Packet::default(), &mut comparison.symbols, &shortcut))
            });
            let found = judge(&mut comparison, &journeys);
            if !comparison.symbols.sets.is_exhausted() {
                return Ok(found);
            }
        }
    }
    Err(TooIntricate)
}

pub struct Comparison<'a> {
    pub symbols: Symbols,
    pub survey: &'a Survey,
    pub question: &'a Question,
    pub inputs: &'a [Device],
}

/// The link's and the backup's.
pub type Journeys<'a> = [Journey<'a>; 2];

/// Packets that differ in one way.
pub struct Difference {
    pub packets: Bdd,
    /// All that reach the link's tc hook, and how they look there.
    pub arriving: Bdd,
    pub look: Packet,
}

impl Comparison<'_> {
    /// `journeys` has those of transit packets, and then those of this machine's own.
    fn judge(&mut self, journeys: &[Journeys; 2]) -> Option<Vec<Distinction>> {
        let [transit, local] = [0, 1].map(|origin| self.differences(&journeys[origin], origin == 1));
        if transit.iter().chain(&local).all(|difference| difference.packets == Bdd::NONE) {
            return None;
        }
        let mut found: Vec<Distinction> = Vec::new();
        let translated = [transit[0].packets, local[0].packets];
        for (transit, local) in transit.iter().zip(&local) {
            for new in self.describe([transit, local], journeys, translated) {
                if !found.iter().any(|old| includes(&old.selector, &new.selector)) {
                    found.push(new);
                }
            }
        }
        Some(found)
    }

    /// The packets that get another source address, and those that differ otherwise. A packet that is dropped before
    /// the link's tc hook is in neither, since it is dropped just the same with tte.
    fn differences(&mut self, [link, backup]: &Journeys, local: bool) -> [Difference; 2] {
        let source = Place::source(self.question.family);
        let (one, other) = (&link.at_end, &backup.at_end);
        let arriving = self.symbols.sets.not(link.at_tc.dropped);

        let readdressed = self.differ(&one.packet, &other.packet, source);
        // An address that masquerade leaves as it is belongs to that interface all the same.
        let any_nat = [(one, other), (other, one)].into_iter().fold(readdressed, |all, (own, other)| {
            let only_masqueraded = self.symbols.sets.without(own.masqueraded, other.source_translated);
            self.symbols.sets.or(all, only_masqueraded)
        });
        let like_own = if local { self.like_own_traffic(one.masqueraded) } else { Bdd::NONE };
        let nat = self.symbols.sets.without(any_nat, like_own);

        let mut changed = Bdd::NONE;
        for &(field, offset) in one.packet.0.keys().chain(other.packet.0.keys()).collect::<BTreeSet<_>>() {
            let place = Place { field, offset, length: 1 };
            if !place.overlaps(source) {
                let here = self.differ(&one.packet, &other.packet, place);
                let by_nat = self.symbols.sets.or(one.source_translated, other.source_translated);
                let here = self
                    .symbols
                    .sets
                    .without(here, if place.overlaps(Place::SOURCE_PORT) { by_nat } else { Bdd::NONE });
                changed = self.symbols.sets.or(changed, here);
            }
        }
        let tracked = self.symbols.tracked();
        let sets = &mut self.symbols.sets;
        for identity in one.effects.keys().chain(other.effects.keys()) {
            let [one, other] = [one, other].map(|it| it.effects.get(identity).copied().unwrap_or(Bdd::NONE));
            let here = sets.xor(one, other);
            changed = sets.or(changed, here);
        }
        let changed = sets.without(changed, one.dropped);
        let judged = sets.xor(one.dropped, other.dropped);
        let rest = sets.or(changed, judged);
        let kept_anyway = sets.and(nat, tracked);
        let rest = sets.without(rest, kept_anyway);

        let [nat, rest] = [nat, rest].map(|packets| sets.and(packets, arriving));
        let look = if rest == Bdd::NONE { link.at_tc.packet.clone() } else { self.exact_look(link, tracked) };
        // A transit packet with this router's own source address is forged, so it needs no exception.
        let forged = if local { Bdd::NONE } else { self.with_links_address() };
        let genuine = self.symbols.sets.without(arriving, forged);
        [
            Difference { packets: nat, arriving: genuine, look: link.at_tc.packet.clone() },
            Difference { packets: rest, arriving, look },
        ]
    }

    pub fn differ(&mut self, one: &Packet, other: &Packet, place: Place) -> Bdd {
        let [one, other] = [one, other].map(|packet| self.symbols.read(packet, place));
        self.symbols.sets.differ(&one, &other)
    }

    /// Once masqueraded, this machine's packets look like those that it sends from the link's address in the first
    /// place. They share the fate of these, so that a rule for containers does not keep all of a host's traffic home.
    fn like_own_traffic(&mut self, masqueraded: Bdd) -> Bdd {
        let mut own = self.with_links_address();
        if self.survey.marks_vary {
            let mark = self.symbols.original(Place::MARK);
            let unmarked = self.symbols.sets.within(&mark, &[], &[]);
            own = self.symbols.sets.and(own, unmarked);
        }
        if own == Bdd::NONE { Bdd::NONE } else { self.symbols.sets.without(masqueraded, own) }
    }

    fn with_links_address(&mut self) -> Bdd {
        let addresses =
            self.question.link.addresses.iter().map(|&address| [octets(address), octets(address)]);
        self.with_source_in(&addresses.collect::<Vec<_>>())
    }

    pub fn with_source_in(&mut self, ranges: &[[Vec<u8>; 2]]) -> Bdd {
        let source = self.symbols.original(Place::source(self.question.family));
        ranges.iter().fold(Bdd::NONE, |all, [low, high]| {
            let here = self.symbols.sets.within(&source, low, high);
            self.symbols.sets.or(all, here)
        })
    }

    /// The packets at the tc hook, with what NAT does outside its chains: it leaves packets without a connection as
    /// they are, and gives the answers of a forwarded port the address and port that were asked.
    fn exact_look(&mut self, link: &Journey, tracked: Bdd) -> Packet {
        let mut look = link.at_tc.packet.clone();
        let untranslated = self.symbols.sets.without(link.at_tc.source_translated, tracked);
        let servers = self.with_source_in(&self.survey.forwarded_to);
        let is_answer = self.symbols.condition("answer");
        let answers = self.symbols.sets.and(servers, is_answer);
        for place in [Place::source(self.question.family), Place::SOURCE_PORT] {
            let (original, asked) = (self.symbols.original(place), self.symbols.unknown_for(place, "asked"));
            self.symbols.write(&mut look, place, &original, untranslated);
            self.symbols.write(&mut look, place, &asked, answers);
        }
        look
    }

    /// NAT gets the blame for a packet that is among the `translated` of its origin, whatever else differs.
    pub fn describe(
        &mut self,
        differences: [&Difference; 2],
        journeys: &[Journeys; 2],
        translated: [Bdd; 2],
    ) -> Vec<Distinction> {
        if differences.iter().all(|difference| difference.packets == Bdd::NONE) {
            return Vec::new();
        }
        let symbols = &mut self.symbols;
        let view =
            View::new(symbols, self.question.family, differences.map(|it| &it.look), !self.survey.marks_vary);
        let seen =
            differences.map(|it| [it.packets, it.arriving].map(|set| view.relate(symbols, &it.look, set)));
        let [transit, local] = seen.map(|sets| sets.map(|set| view.project(symbols, set)));
        let origins = self.inputs.iter().map(|device| {
            let [differing, arriving] = transit.map(|set| symbols.given_input(set, device));
            Arrivals { origin: Origin::Interface(device.index), differing, arriving }
        });
        let mut origins: Vec<_> = origins.collect();
        // A packet of this machine has no input interface whose group could be asked.
        let [differing, arriving] =
            local.map(|set| symbols.sets.project(set, &|it| !Symbols::is_of_input(it)));
        origins.push(Arrivals { origin: Origin::Local, differing, arriving });

        let covers = cover::cover(&mut symbols.sets, &view, &origins);
        let distinction = |found: cover::Found| {
            let input = self.inputs.get(found.origin);
            let origin = usize::from(input.is_none());
            let from_there = input.map_or(Bdd::ALL, |device| symbols.arriving_on(device));
            let examples = symbols.sets.and(from_there, found.example);
            let examples = symbols.sets.and(examples, seen[origin][0]);
            let example = symbols.sets.example(examples);
            let [link, backup] = journeys[origin].each_ref().map(|journey| {
                journey.events.iter().filter(|event| symbols.sets.contains(event.packets, &example)).collect()
            });
            let is_nat = symbols.sets.contains(translated[origin], &example);
            let cause = blame(symbols, self.question, [link, backup], is_nat);
            // An encrypted transit packet crosses the output chain, and still has its input interface.
            let is_ambiguous = self.question.ipsec && found.selector.origin == Some(Origin::Local);
            let origin = found.selector.origin.filter(|_| !is_ambiguous);
            Distinction { selector: Selector { origin, ..found.selector }, cause }
        };
        covers.into_iter().map(distinction).collect()
    }
}
