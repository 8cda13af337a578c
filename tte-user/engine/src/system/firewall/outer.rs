//! Finds the marks with which the firewall drops or readdresses the outer packets of a tunnel.

use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::bdd::Bdd;
use super::outline::Outline;
use super::path::{Question, Side, octets};
use super::render::quote;
use super::ruleset::{Place, Table};
use super::run::{Action, Event, Journey, Shortcut, travel};
use super::symbols::{Packet, Symbols};
use crate::system::selector::Mark;

const MAX_STEPS: usize = 300_000;
/// How many rules may follow each other and still be run one by one.
const LONGEST_RUN: usize = 200;
const MARK_BITS: usize = u32::BITS as usize;

/// The marks that harm a packet of this machine for one of `remotes`, each with its rule in words. The packet leaves by
/// the link of `question`.
pub fn harmful_marks(tables: &[Arc<Table>], question: &Question, remotes: &[IpAddr]) -> Vec<(Mark, String)> {
    let (family, symbols) = (question.family, &mut Symbols::new(question.family, true, MAX_STEPS));
    let stages = question.stages(tables, Side::Link, true).into_iter();
    let outlines: Vec<_> = stages.map(|stage| Outline::new(stage, symbols)).collect();
    let shortcut = Shortcut { one_sided: &FxHashSet::default(), longest_run: LONGEST_RUN };
    let mut without_mark = Packet::default();
    symbols.write(&mut without_mark, Place::MARK, &Bdd::bits(&[0; 4]), Bdd::ALL);
    let [plain, marked] =
        [without_mark, Packet::default()].map(|it| travel(&outlines, it, symbols, &shortcut));

    let harmed = harmed(symbols, question, [&plain, &marked], remotes);
    let bits = symbols.original(Place::MARK);
    let variables: Vec<_> = bits.iter().map(|&bit| symbols.sets.variable_of(bit)).collect();
    let harmful = symbols.sets.project(harmed, &|variable| variables.contains(&variable));
    let (mut found, mut rest) = (Vec::new(), harmful);
    while rest != Bdd::NONE && found.len() < MARK_BITS && !symbols.sets.is_exhausted() {
        let packets = symbols.sets.and(harmed, rest);
        let example = symbols.sets.example(packets);
        let values: Vec<_> = bits.iter().map(|&bit| symbols.sets.contains(bit, &example)).collect();
        let (mark, selected) = widest_mark(symbols, &bits, &values, harmful);
        let is_culprit =
            |it: &&Event| it.action != Action::Steer && symbols.sets.contains(it.packets, &example);
        let culprit = marked.events.iter().rev().chain(&plain.events).find(is_culprit);
        let rule = culprit.map(|it| quote(it.stage.table, it.chain, it.rule, family));
        found.push((mark, rule.unwrap_or_else(|| "the firewall".to_owned())));
        rest = symbols.sets.without(rest, selected);
    }
    if rest == Bdd::NONE && !symbols.sets.is_exhausted() {
        return found;
    }
    Mark::any_bit_of(u32::MAX)
        .map(|mark| (mark, "a firewall that is too large to examine".to_owned()))
        .collect()
}

/// The marked packets for `remotes` that are dropped or readdressed, although they would not be without their mark.
fn harmed(symbols: &mut Symbols, question: &Question, journeys: [&Journey; 2], remotes: &[IpAddr]) -> Bdd {
    let [plain, marked] = journeys.map(|journey| &journey.at_end);
    let destination = Place::destination(question.family);
    let mut harmed = marked.dropped;
    for place in [Place::source(question.family), destination] {
        let [one, other] = [plain, marked].map(|outcome| symbols.read(&outcome.packet, place));
        let readdressed = symbols.sets.differ(&one, &other);
        harmed = symbols.sets.or(harmed, readdressed);
    }
    let (destination, mark, sets) =
        (symbols.original(destination), symbols.original(Place::MARK), &mut symbols.sets);
    let outer = remotes.iter().fold(Bdd::NONE, |all, &remote| {
        let here = sets.within(&destination, &octets(remote), &octets(remote));
        sets.or(all, here)
    });
    let (harmed, unmarked) = (sets.and(harmed, outer), sets.within(&mark, &[], &[]));
    [plain.dropped, unmarked].into_iter().fold(harmed, |harmed, spared| sets.without(harmed, spared))
}

/// The mark whose `bits` have `values`, with as few of them in its mask as keep it within `harmful`, and its packets.
fn widest_mark(symbols: &mut Symbols, bits: &[Bdd], values: &[bool], harmful: Bdd) -> (Mark, Bdd) {
    let sets = &mut symbols.sets;
    let (mut mask, mut selected) = ([true; MARK_BITS], Bdd::ALL);
    for (&bit, &value) in bits.iter().zip(values) {
        selected = if value { sets.and(selected, bit) } else { sets.without(selected, bit) };
    }
    for (&bit, is_needed) in bits.iter().zip(&mut mask) {
        let variable = sets.variable_of(bit);
        let wider = sets.project(selected, &|other| other != variable);
        if sets.without(wider, harmful) == Bdd::NONE {
            (selected, *is_needed) = (wider, false);
        }
    }
    // The bits are those of the mark's bytes in memory.
    let number =
        |bits: &[bool]| u32::from_be(bits.iter().fold(0, |number, &bit| number << 1 | u32::from(bit)));
    (Mark { value: number(values) & number(&mask), mask: number(&mask) }, selected)
}
