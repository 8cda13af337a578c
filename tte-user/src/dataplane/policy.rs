//! The lists of rules that keep packets on their link. Where a list cannot express a rule it keeps more, which only
//! diverts less.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use tte_ebpf::{BANK_RULES, Limits, MAX_METERS, MAX_RULES, RULE_BANKS, Range, Rule, RuleSpan};
use tte_engine::Wiring;
use tte_engine::plan::LinkLimits;
use tte_engine::system::encap::address_words;

use super::rule_tables::RuleTables;
use super::tables::Tables;
use crate::kernel::{Family, InterfaceKind, KernelState, Origin, PolicyRule, RuleAction, Selector};

#[derive(Default)]
pub struct Policy {
    /// By the index of the link.
    pub limits: BTreeMap<u32, LinkLimits>,
    pub tables: RuleTables,
    bank: u32,
    /// What that bank holds.
    written: Vec<Rule>,
}

impl Policy {
    pub fn write(&mut self, tables: &Tables, wiring: &Wiring) {
        let kernel = &wiring.kernel;
        let mut bank = Bank::default();
        let rules = kernel.rules.iter().flat_map(|rule| kernel.firewall.at_tc_hook(rule));
        let policy = bank.add(rules.filter_map(|rule| self.translate(kernel, &rule)));
        let mut entries = BTreeMap::new();
        for (&ifindex, link) in &self.limits {
            let firewall =
                bank.add(link.firewall.iter().map(|(family, selector)| keeping(*family, selector)));
            entries.insert(u32::from(wiring.role(ifindex).meter), (link.entry(), firewall));
        }
        // Meter 0 stands for every interface that is not measured.
        entries.remove(&0);

        if bank.0 != self.written {
            self.bank = (self.bank + 1) % RULE_BANKS;
            tables.rules.write(self.bank * BANK_RULES, &bank.0);
            self.written = bank.0;
        }
        let span = |(first, count): (u32, u32)| match count {
            0 => RuleSpan::default(),
            _ => RuleSpan::new(self.bank * BANK_RULES + first, count),
        };
        for meter in 0..MAX_METERS {
            let entry = entries.get(&meter).map(|&(limits, list)| Limits { firewall: span(list), ..limits });
            tables.limits.set(meter, &entry.unwrap_or_default());
        }
        tables.change_settings(|settings| {
            settings.rules = span(policy);
            settings.limited = entries.values().any(|(limits, _)| limits.apply()).into();
        });
    }

    /// `None` for a rule that acts on no packet which tte would divert.
    fn translate(&self, kernel: &KernelState, rule: &PolicyRule) -> Option<Rule> {
        let (action, table) = match &rule.action {
            RuleAction::Lookup(table) if let Some(number) = self.tables.number(table) => {
                (Rule::LOOKUP, number)
            }
            RuleAction::Keep | RuleAction::Lookup(_) => (Rule::KEEP, 0),
            RuleAction::Main { except_default: false } => (Rule::MAIN, 0),
            RuleAction::Main { except_default: true } => (Rule::MAIN_EXCEPT_DEFAULT, 0),
        };
        let acting = |selector: &Selector| Rule { action, table, ..keeping(rule.family, selector) };
        let input =
            rule.input.as_deref().map(|name| kernel.interfaces.values().find(|it| it.answers_to(name)));
        // `oif` selects sockets that are bound to an interface, and those are never diverted.
        let matches_nothing = rule.output.is_some() || matches!(input, Some(None));
        if rule.invert && (matches_nothing || rule.other_selector) {
            return Some(acting(&Selector::default()));
        }
        let origin = input.flatten().map(|input| match input.kind {
            InterfaceKind::Loopback => Origin::Local,
            _ => Origin::Interface(input.index),
        });
        let selector = Selector {
            source: rule.source,
            destination: rule.destination,
            origin,
            mark: rule.mark,
            protocol: rule.protocol,
            source_ports: rule.source_ports.clone(),
            destination_ports: rule.destination_ports.clone(),
        };
        let (tos, tos_mask) = rule.tos.map_or((0, 0), |tos| (tos.value, tos.mask));
        (!matches_nothing).then(|| Rule { invert: rule.invert.into(), tos, tos_mask, ..acting(&selector) })
    }
}

/// Lists of rules, one after another.
#[derive(Default)]
struct Bank(Vec<Rule>);

impl Bank {
    /// Returns where the list begins, and its length.
    fn add(&mut self, rules: impl Iterator<Item = Rule>) -> (u32, u32) {
        let mut list: Vec<Rule> = rules.collect();
        // Every link can still have a list of one rule.
        let room =
            ((BANK_RULES - MAX_METERS) as usize).saturating_sub(self.0.len()).clamp(1, MAX_RULES as usize);
        if list.len() > room {
            let families = list.drain(room - 1..).fold(0, |families, rule| families | rule.families);
            list.push(Rule { families, ..Rule::default() });
        }
        let first = self.0.len() as u32;
        self.0.extend(&list);
        (first, list.len() as u32)
    }
}

fn keeping(family: Family, selector: &Selector) -> Rule {
    let (source, source_mask) = selector.source.map(words).unwrap_or_default();
    let (destination, destination_mask) = selector.destination.map(words).unwrap_or_default();
    let ports = |ports: &Option<RangeInclusive<u16>>| {
        ports.as_ref().map(|it| Range::new((*it.start()).into(), (*it.end()).into())).unwrap_or_default()
    };
    Rule {
        source,
        source_mask,
        destination,
        destination_mask,
        iif: match selector.origin {
            None => Range::default(),
            Some(Origin::Local) => Range::new(0, 0),
            Some(Origin::Transit) => Range::new(1, u32::MAX),
            Some(Origin::Interface(index)) => Range::new(index, index),
        },
        protocol: selector.protocol.map(|it| Range::new(it.into(), it.into())).unwrap_or_default(),
        source_ports: ports(&selector.source_ports),
        destination_ports: ports(&selector.destination_ports),
        mark: selector.mark.map_or(0, |mark| mark.value),
        mark_mask: selector.mark.map_or(0, |mark| mark.mask),
        families: 1
            << match family {
                Family::Ipv4 => tte_ebpf::Family::V4,
                Family::Ipv6 => tte_ebpf::Family::V6,
            } as u32,
        ..Rule::default()
    }
}

/// A prefix's address and mask as they lie in a packet.
fn words(prefix: IpNet) -> ([u32; 4], [u32; 4]) {
    (address_words(prefix.network()), address_words(prefix.netmask()))
}
