//! Finds the rule to quote for a packet that differs.

use super::path::Question;
use super::render::quote;
use super::run::{Action, Event};
use crate::kernel::Cause;

/// `traces` has what acted on the packet on the link and on the backup, in order.
pub fn blame(question: &Question, traces: [Vec<&Event>; 2], is_nat: bool) -> Cause {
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
        .or_else(|| on_both(&|event| event.action == Action::Change && names_path(event)));
    let is_near = |event: &Event| decisive.is_none_or(|it| std::ptr::eq(it.stage.base, event.stage.base));
    let fork = (decisive.filter(|event| names_path(event)))
        .or_else(|| find(&|event| names_path(event) && is_near(event)))
        .or_else(|| on_both(&|event| names_path(event) && is_near(event)))
        .or_else(|| find(&names_path));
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

fn names_path(event: &Event) -> bool {
    event.stage.sees_frames() || event.rule.is_some_and(|rule| rule.depends_on_path)
}
