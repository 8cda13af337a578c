//! Finds the rule to quote for a packet that differs.

use super::path::Question;
use super::render::quote;
use super::ruleset::Step;
use super::run::{Action, Event};
use super::symbols::{Packet, Symbols};
use crate::system::distinction::Cause;

/// `traces` has what acted on the packet on the link and on the backup, in order.
pub fn blame(symbols: &mut Symbols, question: &Question, traces: [Vec<&Event>; 2], is_nat: bool) -> Cause {
    let [link, backup] = &traces;
    let in_words = |event: &Event| quote(event.stage.table, event.chain, event.rule, question.family);
    if is_nat {
        let Some(event) = link.iter().chain(backup).find(|event| event.action == Action::ChangeSource) else {
            return Cause::TooIntricate { has_nat: true };
        };
        return Cause::SourceNat {
            rule: in_words(event),
            interface: event.stage.path.interface().name.clone(),
        };
    }
    let forks: Vec<_> = link.iter().chain(backup).filter(|event| parts_paths(symbols, event)).collect();
    let is_fork = |event: &Event| forks.iter().any(|fork| is_same(fork, event));
    // The latest first, and the backup's before the link's.
    let only_on_one = [(backup, link), (link, backup)]
        .into_iter()
        .flat_map(|(own, other)| own.iter().rev().filter(|event| !other.iter().any(|it| is_same(it, event))));
    let only_on_one: Vec<&Event> = only_on_one.copied().collect();
    let find =
        |is_wanted: &dyn Fn(&Event) -> bool| only_on_one.iter().copied().find(|event| is_wanted(event));
    let on_both =
        |is_wanted: &dyn Fn(&Event) -> bool| backup.iter().rev().copied().find(|event| is_wanted(event));

    let decisive = find(&|event| event.action == Action::Drop)
        .or_else(|| find(&|event| event.action != Action::Steer))
        .or_else(|| on_both(&|event| event.action == Action::Change && is_fork(event)));
    let is_near = |event: &Event| decisive.is_none_or(|it| std::ptr::eq(it.stage.base, event.stage.base));
    let fork = (decisive.filter(|event| is_fork(event)))
        .or_else(|| find(&|event| is_fork(event) && is_near(event)))
        .or_else(|| on_both(&|event| is_fork(event) && is_near(event)))
        .or_else(|| find(&is_fork));
    let Some(first) = fork.or(decisive) else { return Cause::TooIntricate { has_nat: false } };
    Cause::Rule {
        rule: in_words(first),
        then: decisive.filter(|event| !is_same(event, first)).map(in_words),
        primary: question.link.interface().name.clone(),
        backup: question.backup.interface().name.clone(),
    }
}

fn is_same(one: &Event, other: &Event) -> bool {
    std::ptr::eq(one.stage.base, other.stage.base)
        && one.action == other.action
        && one.rule.map(std::ptr::from_ref) == other.rule.map(std::ptr::from_ref)
}

/// Whether the rule itself does one thing on the link and another on the backup.
fn parts_paths(symbols: &mut Symbols, event: &Event) -> bool {
    let mut steps = event.rule.iter().flat_map(|rule| &rule.steps).filter(|step| step.depends_on_path());
    event.stage.sees_frames()
        || steps.any(|step| {
            let Step::Test(test) = step else { return true };
            let stages = [event.stage, event.stage.opposite()];
            let [own, other] = stages.map(|stage| symbols.test(&stage, &Packet::default(), test));
            own != other
        })
}
