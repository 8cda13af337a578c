//! The expressions of an nftables rule. The numbers are those of `nf_tables.h`.
//!
//! A test is a `meta` expression that loads a register, followed by a comparison or a lookup of that register.
//! Any other use of the output interface, such as in a concatenation, is an opaque test.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use super::nft_set::{Element, NFTA_DATA_VALUE};
use super::ruleset::{IPV4, IPV6, Rule};
use crate::kernel::netlink::{Attributes, text, u32_at};
use crate::kernel::{InterfacePattern, OutputTest};

const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_META_DREG: u16 = 1;
const NFTA_META_KEY: u16 = 2;
const NFT_META_OIFKIND: i32 = 27;
const NFTA_CMP_SREG: u16 = 1;
const NFTA_CMP_OP: u16 = 2;
const NFTA_CMP_DATA: u16 = 3;
const NFTA_LOOKUP_SET: u16 = 1;
const NFTA_LOOKUP_SREG: u16 = 2;
const NFTA_LOOKUP_DREG: u16 = 3;
const NFTA_LOOKUP_FLAGS: u16 = 5;
const NFT_LOOKUP_F_INV: u32 = 1;
const NFTA_IMMEDIATE_DATA: u16 = 2;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CHAIN: u16 = 2;
const NFTA_NAT_TYPE: u16 = 1;
/// The name of an iptables match or target.
const NFTA_EXTENSION_NAME: u16 = 1;

/// What a `meta` expression has loaded.
#[derive(Clone, Copy, PartialEq)]
enum Subject {
    OutputName,
    OutputIndex,
    /// The output interface's type, group or kind.
    OutputProperty,
    Family,
}

/// Decodes a rule. One with a map becomes several, one for each different value of the map.
pub fn decode<'a>(
    expressions: impl Iterator<Item = Attributes<'a>>,
    mut elements_of: impl FnMut(&[u8]) -> io::Result<Rc<[Element]>>,
) -> io::Result<Vec<Rule>> {
    let (mut rule, mut branches) = (Rule::default(), Vec::new());
    let mut loaded: Option<(Subject, u32)> = None;
    for expression in expressions {
        let name = expression.text(NFTA_EXPR_NAME).unwrap_or_default();
        let data = expression.nested(NFTA_EXPR_DATA);
        let mut subject_in = |source| loaded.take_if(|(_, register)| data.be32(source) == Some(*register));
        match name.as_str() {
            "cmp" => {
                if let Some((subject, _)) = subject_in(NFTA_CMP_SREG) {
                    compare(&mut rule, subject, &data);
                }
            }
            "lookup" => {
                let subject = subject_in(NFTA_LOOKUP_SREG).map(|(subject, _)| subject);
                let subject = subject.filter(|&subject| subject != Subject::Family);
                if subject.is_some() || data.be32(NFTA_LOOKUP_DREG) == Some(libc::NFT_REG_VERDICT as u32) {
                    let elements = elements_of(data.get(NFTA_LOOKUP_SET).unwrap_or_default())?;
                    look_up(&mut rule, &mut branches, subject, &data, &elements);
                }
            }
            _ => note_action(&mut rule, &name, &data),
        }
        let unused = std::mem::replace(&mut loaded, (name == "meta").then(|| load(&data)).flatten());
        if unused.is_some_and(|(subject, _)| subject != Subject::Family) {
            rule.tests.push(OutputTest::Opaque);
        }
    }
    if branches.is_empty() {
        return Ok(vec![rule]);
    }
    let with = |Branch { test, jump }| Rule {
        tests: rule.tests.iter().cloned().chain(test).collect(),
        jump: jump.or_else(|| rule.jump.clone()),
        ..rule
    };
    Ok(branches.into_iter().map(with).collect())
}

/// The keys of a map that have one value.
struct Branch {
    test: Option<OutputTest>,
    jump: Option<String>,
}

fn load(meta: &Attributes) -> Option<(Subject, u32)> {
    let subject = match meta.be32(NFTA_META_KEY)?.cast_signed() {
        libc::NFT_META_OIFNAME => Subject::OutputName,
        libc::NFT_META_OIF => Subject::OutputIndex,
        libc::NFT_META_OIFTYPE | libc::NFT_META_OIFGROUP | NFT_META_OIFKIND => Subject::OutputProperty,
        libc::NFT_META_NFPROTO => Subject::Family,
        _ => return None,
    };
    Some((subject, meta.be32(NFTA_META_DREG)?))
}

fn note_action(rule: &mut Rule, name: &str, data: &Attributes) {
    match name {
        "immediate" => rule.jump = jump_target(&data.nested(NFTA_IMMEDIATE_DATA)).or(rule.jump.take()),
        "match" | "target" => rule.note_extension(&data.text(NFTA_EXTENSION_NAME).unwrap_or_default()),
        "masq" | "nat" => {
            rule.conntrack = true;
            rule.source_nat |= name == "masq" || data.be32(NFTA_NAT_TYPE) == Some(libc::NFT_NAT_SNAT as u32);
        }
        "ct" | "redir" | "connlimit" | "flow_offload" | "synproxy" => rule.conntrack = true,
        _ => {}
    }
}

fn jump_target(data: &Attributes) -> Option<String> {
    data.nested(NFTA_DATA_VERDICT).text(NFTA_VERDICT_CHAIN)
}

fn compare(rule: &mut Rule, subject: Subject, cmp: &Attributes) {
    let value = cmp.nested(NFTA_CMP_DATA).get(NFTA_DATA_VALUE).unwrap_or_default();
    let operator = cmp.be32(NFTA_CMP_OP).map(u32::cast_signed);
    if subject == Subject::Family {
        match (operator, value.first().copied().map(i32::from)) {
            (Some(libc::NFT_CMP_EQ), Some(libc::NFPROTO_IPV4)) => rule.families = IPV4,
            (Some(libc::NFT_CMP_EQ), Some(libc::NFPROTO_IPV6)) => rule.families = IPV6,
            _ => {}
        }
        return;
    }
    rule.tests.push(match (operator, pattern(subject, value)) {
        (Some(libc::NFT_CMP_EQ), Some(pattern)) => OutputTest::OneOf(vec![pattern]),
        (Some(libc::NFT_CMP_NEQ), Some(pattern)) => OutputTest::NoneOf(vec![pattern]),
        _ => OutputTest::Opaque,
    });
}

fn pattern(subject: Subject, value: &[u8]) -> Option<InterfacePattern> {
    match subject {
        Subject::OutputIndex => u32_at(value, 0).map(InterfacePattern::Index),
        // A wildcard is a comparison that stops short of the terminator.
        Subject::OutputName if value.contains(&0) => Some(InterfacePattern::Name(text(value))),
        Subject::OutputName => Some(InterfacePattern::Prefix(text(value))),
        Subject::OutputProperty | Subject::Family => None,
    }
}

fn look_up(
    rule: &mut Rule,
    branches: &mut Vec<Branch>,
    subject: Option<Subject>,
    lookup: &Attributes,
    elements: &[Element],
) {
    let is_map = lookup.get(NFTA_LOOKUP_DREG).is_some();
    let inverted = lookup.be32(NFTA_LOOKUP_FLAGS).unwrap_or(0) & NFT_LOOKUP_F_INV != 0;
    let has_intervals = elements.iter().any(|element| !element.starts);
    let pattern_at = |position: usize| {
        let key = elements[position].key.as_deref()?;
        if has_intervals { range(subject?, key, elements.get(position + 1)) } else { pattern(subject?, key) }
    };
    // Elements that give the same are alike. In a plain set that is all of them.
    let mut groups = BTreeMap::<&[u8], Vec<_>>::new();
    for (position, element) in elements.iter().enumerate().filter(|(_, element)| element.starts) {
        groups.entry(&element.data).or_default().push(pattern_at(position));
    }
    if groups.is_empty() {
        groups.insert(&[], Vec::new());
    }
    for (data, patterns) in groups {
        let test = subject.map(|_| match patterns.into_iter().collect() {
            Some(patterns) if inverted => OutputTest::NoneOf(patterns),
            Some(patterns) => OutputTest::OneOf(patterns),
            None => OutputTest::Opaque,
        });
        if is_map {
            branches.push(Branch { test, jump: jump_target(&Attributes(data)) });
        } else {
            rule.tests.extend(test);
        }
    }
}

/// The names from `first` up to the key of the next element.
fn range(subject: Subject, first: &[u8], next: Option<&Element>) -> Option<InterfacePattern> {
    let unpadded =
        |key: &[u8]| key[..key.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)].to_vec();
    let end = next.and_then(|next| next.key.as_deref()).map(unpadded);
    (subject == Subject::OutputName).then(|| InterfacePattern::Range { first: unpadded(first), end })
}
