//! The table of policy rules. Where it cannot express a rule it matches more, which only diverts less.

use ipnet::IpNet;
use tte_ebpf::{MAX_RULES, RULE_BANKS, Rule, RuleSpan};

use super::encap::address_words;
use super::tables::Tables;
use crate::kernel::{Family, InterfaceKind, Machine, PolicyRule};

pub fn write(tables: &Tables, machine: &Machine) {
    let mut rules: Vec<Rule> = machine.rules.iter().filter_map(|rule| translate(machine, rule)).collect();
    if rules.len() > MAX_RULES as usize {
        rules = vec![match_all(rules.iter().fold(0, |families, rule| families | rule.families))];
    }
    let current = tables.settings.get(0).rules;
    let (first, count) = (current.first(), current.count());
    if (first..first + count).map(|index| tables.rules.get(index)).eq(rules.iter().copied()) {
        return;
    }
    let first = (first + MAX_RULES) % (RULE_BANKS * MAX_RULES);
    (first..).zip(&rules).for_each(|(index, rule)| tables.rules.set(index, rule));
    tables.change_settings(|settings| settings.rules = RuleSpan::new(first, rules.len() as u32));
}

fn match_all(families: u32) -> Rule {
    Rule { families, ..Rule::default() }
}

/// `None` for a rule that matches no packet which tte would divert.
fn translate(machine: &Machine, rule: &PolicyRule) -> Option<Rule> {
    let families = 1
        << match rule.family {
            Family::Ipv4 => tte_ebpf::Family::V4,
            Family::Ipv6 => tte_ebpf::Family::V6,
        } as u32;
    let input = rule.input.as_deref().map(|name| machine.interfaces.values().find(|it| it.answers_to(name)));
    // `oif` selects sockets that are bound to an interface, and those are never diverted.
    let matches_nothing = rule.output.is_some() || matches!(input, Some(None));
    if rule.invert && (matches_nothing || rule.other_selector) {
        return Some(match_all(families));
    }
    if matches_nothing {
        return None;
    }
    let input = input.flatten();
    let (source, source_mask) = rule.source.map(words).unwrap_or_default();
    let (destination, destination_mask) = rule.destination.map(words).unwrap_or_default();
    Some(Rule {
        source,
        source_mask,
        destination,
        destination_mask,
        iif: input.filter(|input| input.kind != InterfaceKind::Loopback).map_or(0, |input| input.index),
        iif_mask: input.map_or(0, |_| u32::MAX),
        mark: rule.mark.map_or(0, |mark| mark.value),
        mark_mask: rule.mark.map_or(0, |mark| mark.mask),
        families,
        invert: rule.invert.into(),
    })
}

/// A prefix's address and mask as they lie in a packet.
fn words(prefix: IpNet) -> ([u32; 4], [u32; 4]) {
    (address_words(prefix.network()), address_words(prefix.netmask()))
}
