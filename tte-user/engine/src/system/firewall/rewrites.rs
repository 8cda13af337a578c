//! What the firewall changes after routing. Policy rules saw the packet before that, and the tc program sees it after.

use std::net::IpAddr;

use ipnet::IpNet;

use super::ruleset::{Field, Place, Step, Translated, Value};
use crate::system::family::Family;
use crate::system::rule::{PolicyRule, RuleAction};
use crate::system::selector::Mark;

/// With more new sources or marks than this, they may be any.
const MAX_VALUES: usize = 4;

/// Masquerade is left out, since what it translates stays on the link anyway.
#[derive(Default)]
pub struct Rewrites {
    /// `None` stands for any address.
    sources: Vec<Option<IpAddr>>,
    /// The bits that a rule writes, and their new value if that is known.
    marks: Vec<(u32, Option<u32>)>,
    tos: bool,
}

impl Rewrites {
    pub fn add(&mut self, step: &Step, family: Family) {
        match step {
            Step::Translate(nat) if nat.translated != Translated::Masquerade => {
                let single = nat.addresses.as_ref().filter(|[first, last]| first == last);
                insert(&mut self.sources, single.and_then(|[first, _]| address(first)), None);
            }
            Step::Write(Place::MARK, value) => insert(&mut self.marks, mark(value), (u32::MAX, None)),
            Step::Write(place, _) => {
                if place.overlaps(Place::source(family)) || place.overlaps(Place::SOURCE_PORT) {
                    insert(&mut self.sources, None, None);
                }
                self.tos |= place.overlaps(Field::NetworkHeader.place(2));
            }
            _ => {}
        }
    }

    /// Rules that, tested at the tc hook, leave to the kernel at least what `rule` does. `covers_server` is whether
    /// its source has a server to which a port is forwarded, whose answers get another source.
    pub fn adapt(&self, rule: &PolicyRule, covers_server: bool) -> Vec<PolicyRule> {
        let new_sources =
            self.sources.iter().map(|source| source.map(IpNet::from)).chain(covers_server.then_some(None));
        let sources: Vec<_> = new_sources.filter(|_| rule.source.is_some()).collect();
        let tested = rule.mark.map_or(0, |mark| mark.mask);
        let new_mark = |&(bits, value): &(u32, Option<u32>)| {
            let mask = bits & tested;
            (mask != 0).then(|| value.map(|value| Mark { value: value & mask, mask }))
        };
        let marks: Vec<_> = self.marks.iter().filter_map(new_mark).collect();
        let looser = PolicyRule {
            source_ports: rule.source_ports.clone().filter(|_| self.sources.is_empty()),
            tos: rule.tos.filter(|_| !self.tos),
            ..rule.clone()
        };
        let is_looser = looser.source_ports != rule.source_ports || looser.tos != rule.tos;
        if !is_looser && sources.is_empty() && marks.is_empty() {
            return vec![looser];
        }
        if matches!(rule.action, RuleAction::Main { .. }) {
            // It ends the search, so it must select no packet that it did not select before.
            let gains_source =
                |new: &Option<IpNet>| new.zip(rule.source).is_none_or(|(new, own)| own.contains(&new));
            let gains_mark = |new: &Option<Mark>| {
                new.zip(rule.mark).is_none_or(|(new, own)| own.value & new.mask == new.value)
            };
            let gains =
                is_looser || rule.invert || sources.iter().any(gains_source) || marks.iter().any(gains_mark);
            return Vec::from_iter((!gains).then_some(looser));
        }
        if rule.invert {
            return vec![PolicyRule {
                action: looser.action,
                ..PolicyRule::match_all(rule.family, rule.priority)
            }];
        }
        let mut rules = Vec::new();
        for source in [rule.source].into_iter().chain(sources) {
            rules.extend([rule.mark].iter().chain(&marks).map(|&mark| PolicyRule {
                source,
                mark,
                ..looser.clone()
            }));
        }
        rules
    }
}

fn insert<T: PartialEq>(values: &mut Vec<T>, value: T, any: T) {
    if values.len() == MAX_VALUES && !values.contains(&value) {
        *values = vec![any];
    } else if !values.contains(&value) && !values.contains(&any) {
        values.push(value);
    }
}

fn address(value: &Value) -> Option<IpAddr> {
    let Value::Constant(bytes) = value else { return None };
    <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from))
        .ok()
}

/// The bits of the mark that writing `value` changes, and their new value if that is known.
fn mark(value: &Value) -> (u32, Option<u32>) {
    let number = |bytes: &[u8]| bytes.try_into().ok().map(u32::from_ne_bytes);
    let known = match value {
        Value::Constant(bytes) => number(bytes).map(|value| (u32::MAX, Some(value))),
        Value::Read(Place::MARK) => Some((0, Some(0))),
        Value::And(old, kept) if **old == Value::Read(Place::MARK) => {
            number(kept).map(|kept| (!kept, Some(0)))
        }
        Value::Xor(old, flipped) if let Value::Constant(flipped) = &**flipped => {
            number(flipped).map(|flipped| {
                let (bits, value) = mark(old);
                (bits | flipped, value.filter(|_| flipped & !bits == 0).map(|value| value ^ flipped))
            })
        }
        _ => None,
    };
    known.unwrap_or((u32::MAX, None))
}
