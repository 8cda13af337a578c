//! From the kernel's list of rules, with its jumps, to one that is read from the top and ends at the main table.
//!
//! Where the result cannot be exact, it leaves more packets to the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use tte_engine::system::{Family, Mark, PolicyRule, RuleAction};

use super::decode::{Listed, Target};
use super::lookup::Lookup;

/// The most rules that one jump is unfolded into. Beyond that, it keeps all that it selects.
const MAX_UNFOLDED: usize = 64;
const TO_MAIN: RuleAction = RuleAction::Main { except_default: false };

/// The start of `listed` that a packet with a route in the main table can reach.
pub fn reachable(listed: &[Listed]) -> &[Listed] {
    let mut farthest_jump = 0;
    let last = listed.iter().position(|Listed { rule, target }| {
        if let Target::Goto(priority) = *target {
            farthest_jump = farthest_jump.max(priority);
        }
        matches!(target, Target::Table(lookup) if lookup.is_whole_main())
            && rule.is_unconditional()
            && rule.priority >= Some(farthest_jump)
    });
    last.map_or(listed, |last| &listed[..=last])
}

/// `action_of` tells what a lookup does, or gives `None` if it keeps no packet and is sure to route none by main.
pub fn flatten(
    family: Family,
    listed: &[Listed],
    action_of: impl Fn(Lookup) -> Option<RuleAction>,
) -> Vec<PolicyRule> {
    let jumps = listed.iter().filter_map(|it| if let Target::Goto(to) = it.target { Some(to) } else { None });
    let jumped_to: BTreeSet<u32> = jumps.collect();
    // Both hold what a packet meets from some rule on, last rule first.
    let mut rest = vec![PolicyRule::match_all(family, None)];
    let mut from_priority = BTreeMap::<u32, Vec<PolicyRule>>::new();
    for Listed { rule, target } in listed.iter().rev() {
        match *target {
            Target::Harmless => {}
            Target::Other => put_before(&mut rest, rule.clone()),
            Target::Table(lookup) => {
                if let Some(action) = action_of(lookup) {
                    put_before(&mut rest, PolicyRule { action, ..rule.clone() });
                }
            }
            Target::Goto(priority) => match from_priority.get(&priority) {
                Some(there) if *there == rest => {}
                Some(there) if rule.is_unconditional() => rest.clone_from(there),
                Some(there) if there.len() > MAX_UNFOLDED => put_before(&mut rest, rule.clone()),
                Some(there) => {
                    put_before(&mut rest, PolicyRule { action: TO_MAIN, ..rule.clone() });
                    there
                        .iter()
                        .filter_map(|next| after_jump(rule, next))
                        .for_each(|it| put_before(&mut rest, it));
                }
                // The kernel passes over a jump that has no target.
                None => {}
            },
        }
        if let Some(priority) = rule.priority.filter(|priority| jumped_to.contains(priority)) {
            from_priority.insert(priority, rest.clone());
        }
    }
    rest.reverse();
    rest
}

fn put_before(rest: &mut Vec<PolicyRule>, rule: PolicyRule) {
    let is_last = rule.is_unconditional() && matches!(rule.action, RuleAction::Keep | TO_MAIN);
    if is_last {
        rest.clear();
    }
    // A rule that leads to main matters only before one that keeps, and holds only for what it surely selects.
    if !(rule.leads_to_main() && (rest.is_empty() || rule.other_selector)) {
        rest.push(rule);
    }
}

/// The rule `next`, for just the packets that `jump` selects. It is absent if it need not apply to any.
fn after_jump(jump: &PolicyRule, next: &PolicyRule) -> Option<PolicyRule> {
    let (action, priority) = (next.action.clone(), next.priority.or(jump.priority));
    if next.is_unconditional() {
        return Some(PolicyRule { action, priority, ..jump.clone() });
    } else if jump.invert || next.invert {
        return (!next.leads_to_main()).then(|| next.clone());
    }
    // Two names may be those of one interface, but the machine's own packets arrive on no other.
    let has_two_inputs = jump.input.is_some() && next.input.is_some() && jump.input != next.input;
    if has_two_inputs && [jump, next].iter().any(|rule| rule.input.as_deref() == Some("lo")) {
        return None;
    }
    Some(PolicyRule {
        source: both(&jump.source, &next.source, narrower)?,
        destination: both(&jump.destination, &next.destination, narrower)?,
        input: next.input.clone().or_else(|| jump.input.clone()),
        output: next.output.clone().or_else(|| jump.output.clone()),
        mark: both(&jump.mark, &next.mark, all_bits)?,
        tos: both(&jump.tos, &next.tos, all_bits)?,
        protocol: both(&jump.protocol, &next.protocol, |a, b| (a == b).then_some(*a))?,
        source_ports: both(&jump.source_ports, &next.source_ports, overlap)?,
        destination_ports: both(&jump.destination_ports, &next.destination_ports, overlap)?,
        other_selector: jump.other_selector || next.other_selector || has_two_inputs,
        action,
        ..PolicyRule::match_all(jump.family, priority)
    })
}

/// The selector for what two select, or `None` if they have nothing in common.
fn both<T: Clone>(a: &Option<T>, b: &Option<T>, common: fn(&T, &T) -> Option<T>) -> Option<Option<T>> {
    match (a, b) {
        (Some(a), Some(b)) => common(a, b).map(Some),
        _ => Some(a.clone().or_else(|| b.clone())),
    }
}

fn narrower(a: &IpNet, b: &IpNet) -> Option<IpNet> {
    if a.contains(b) { Some(*b) } else { b.contains(a).then_some(*a) }
}

fn all_bits(a: &Mark, b: &Mark) -> Option<Mark> {
    let value = (a.value & a.mask) | (b.value & b.mask);
    ((a.value ^ b.value) & a.mask & b.mask == 0).then_some(Mark { value, mask: a.mask | b.mask })
}

fn overlap(a: &RangeInclusive<u16>, b: &RangeInclusive<u16>) -> Option<RangeInclusive<u16>> {
    Some(*a.start().max(b.start())..=*a.end().min(b.end())).filter(|ports| !ports.is_empty())
}
