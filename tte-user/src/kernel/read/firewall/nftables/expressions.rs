//! The expressions of a rule. An attribute is given by its number, with its name from `nf_tables.h` beside it.

use std::collections::BTreeMap;
use std::io;

use tte_engine::system::Family;
use tte_engine::system::ruleset::{
    Datum, Field, Place, Rule, RuleNumber, Scope, SetRef, Step, Test, Translated, Translation, Unknown,
    Value, Verdict, digest,
};

use super::super::extensions::Extension;
use super::super::ipset::Ipsets;
use super::registers::Registers;
use super::sets::{self, NFTA_DATA_VALUE, Shape};
use super::tables::{TableId, be64, ip_version};
use crate::kernel::netlink::{Attributes, Client, text};
use crate::kernel::read::firewall::encoding::name;

pub const NFTA_RULE_HANDLE: u16 = 3;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_RULE_USERDATA: u16 = 7;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
/// The kernel's `NFT_RULE_MAXEXPRS`.
const MAX_EXPRESSIONS: usize = 128;
const COMMENT: u8 = 0;
const OBJECT_COUNTER: u32 = 1;
/// The objects that end a rule once they are used up.
const METERS: [(u32, &str); 3] = [(2, "quota"), (4, "limit"), (5, "ct count")];

/// Decodes the rules of one table during one reading.
pub struct Decoder<'a> {
    pub client: &'a mut Client,
    pub table: &'a TableId,
    named_sets: BTreeMap<String, Shape>,
    ipsets: Ipsets,
}

/// A rule, as far as it has been decoded.
#[derive(Default)]
pub struct Draft {
    pub steps: Vec<Step>,
    pub registers: Registers,
    /// What tells the current expression from an equal one elsewhere, which has a state of its own.
    pub instance: u64,
}

impl Draft {
    pub fn test(&mut self, test: Test) {
        self.steps.push(Step::Test(test));
    }
}

impl<'a> Decoder<'a> {
    pub fn new(client: &'a mut Client, table: &'a TableId) -> Self {
        Self { client, table, named_sets: BTreeMap::new(), ipsets: Ipsets::default() }
    }

    pub fn rule(&mut self, rule: &Attributes) -> io::Result<Rule> {
        let (handle, mut draft) = (be64(rule, NFTA_RULE_HANDLE).unwrap_or(0), Draft::default());
        if let Some([COMMENT, length, comment @ ..]) = rule.get(NFTA_RULE_USERDATA) {
            let comment = text(comment.get(..(*length).into()).unwrap_or_default());
            draft.steps.push(Step::Remark(format!("comment \"{comment}\"")));
        }
        let identity = digest((self.table, handle));
        for (position, expression) in (0..).zip(rule.list(NFTA_RULE_EXPRESSIONS).take(MAX_EXPRESSIONS)) {
            let (kind, data) =
                (expression.text(NFTA_EXPR_NAME).unwrap_or_default(), expression.nested(NFTA_EXPR_DATA));
            draft.instance = identity.wrapping_add(position);
            let known = match kind.as_str() {
                "lookup" => self.set(&data, 1)?.and_then(|set| lookup(&mut draft, &data, set)),
                "dynset" => self.set(&data, 1)?.and_then(|set| dynset(&mut draft, &data, set)),
                "objref" => object(&mut draft, &data, self.set(&data, 4)?),
                "match" | "target" => self.extension(&mut draft, &data, kind == "match"),
                _ => super::loads::decode(&mut draft, &kind, &data)
                    .or_else(|| statement(&mut draft, &kind, &data)),
            };
            if known.is_none() {
                // It may do anything, to the registers too.
                draft.steps.push(Step::Effect(Unknown::new(kind, data.0, Scope::Path)));
                draft.registers = Registers::default();
            }
        }
        Ok(Rule::new(RuleNumber::Handle(handle), draft.steps))
    }

    fn set(&mut self, data: &Attributes, kind: u16) -> io::Result<Option<(SetRef, Shape)>> {
        let Some(name) = data.get(kind).map(name) else { return Ok(None) };
        if let Some(shape) = self.named_sets.get(&name) {
            return Ok(Some((SetRef::Named(name), shape.clone())));
        }
        let Some(shape) = Shape::read(self.client, self.table, &name)? else { return Ok(None) };
        if shape.is_literal() {
            let set = sets::read(self.client, self.table, &name, &shape)?;
            return Ok(set.map(|set| (SetRef::Literal(set.into()), shape)));
        }
        self.named_sets.insert(name.clone(), shape.clone());
        Ok(Some((SetRef::Named(name), shape)))
    }

    fn extension(&mut self, draft: &mut Draft, data: &Attributes, is_match: bool) -> Option<()> {
        let (name, revision, info) = (data.text(1)?, data.be32(2)?, data.get(3)?);
        let family = ip_version(self.table.family.into());
        let extension = Extension { name: &name, revision, data: info, family, instance: draft.instance };
        let ipset = &mut |index| self.ipsets.get(self.client, index);
        draft.steps.extend(if is_match { extension.as_match(ipset) } else { extension.as_target(ipset) });
        Some(())
    }
}

fn lookup(draft: &mut Draft, data: &Attributes, (set, shape): (SetRef, Shape)) -> Option<()> {
    let (sreg, dreg, flags) = (data.be32(2)?, data.be32(3), data.be32(5).unwrap_or(0));
    let key = draft.registers.load(sreg, shape.key_length);
    if dreg == Some(libc::NFT_REG_VERDICT as u32) {
        draft.steps.push(Step::VerdictMap { key, map: set });
        return Some(());
    }
    if let Some(dreg) = dreg {
        let value = Value::Mapped { key: key.clone().into(), map: set.clone(), length: shape.data_length };
        draft.registers.store(dreg, value);
    }
    draft.test(Test::Member { key, set }.inverted_if(flags & libc::NFT_LOOKUP_F_INV as u32 != 0));
    Some(())
}

fn dynset(draft: &mut Draft, data: &Attributes, (_, shape): (SetRef, Shape)) -> Option<()> {
    let (set_name, op, sreg_key, sreg_data) = (data.text(1)?, data.be32(3)?, data.be32(4)?, data.be32(5));
    let (timeout, expr, flags, expressions) = (data.get(6), data.nested(7), data.be32(9), data.list(10));
    let verb = ["add", "update", "delete"].get(op as usize)?;
    let datum = sreg_data.map(|register| draft.registers.load(register, shape.data_length));
    let inputs = [draft.registers.load(sreg_key, shape.key_length)].into_iter().chain(datum);
    let effect = Unknown::new(format!("{verb} @{set_name}"), timeout, Scope::Packet).of(inputs);
    draft.steps.push(Step::Effect(effect.clone()));
    // The element's limit or quota, or a full set, ends the rule.
    let kinds: Vec<_> = expressions.chain([expr]).filter_map(|it| it.text(NFTA_EXPR_NAME)).collect();
    let words = kinds.join(" ");
    draft.test(Test::Unknown(Unknown { words, settings: digest((set_name, flags)), ..effect }));
    Some(())
}

/// A named counter, quota, limit or helper, or one that a map gives.
fn object(draft: &mut Draft, data: &Attributes, map: Option<(SetRef, Shape)>) -> Option<()> {
    let (imm_type, imm_name, set_sreg) = (data.be32(1), data.text(2), data.be32(3));
    let (kind, name, settings, inputs) = match map {
        None => (imm_type?, format!("name \"{}\"", imm_name?), 0, None),
        Some((set, shape)) => {
            let key = draft.registers.load(set_sreg?, shape.key_length);
            draft.test(Test::Member { key: key.clone(), set });
            (shape.object_type?, "name by".into(), draft.instance, Some(key))
        }
    };
    let unknown = |word| Unknown::new(format!("{word} {name}"), (kind, settings), Scope::Packet).of(inputs);
    draft.steps.push(match METERS.iter().find(|(own, _)| *own == kind) {
        Some((_, word)) => Step::Test(Test::Unknown(unknown(*word))),
        None if kind == OBJECT_COUNTER => Step::Remark("counter".into()),
        None => Step::Effect(unknown("object")),
    });
    Some(())
}

/// An expression that tests or acts, and loads no register from the packet.
fn statement(draft: &mut Draft, kind: &str, data: &Attributes) -> Option<()> {
    let bytes = |kind| data.nested(kind).get(NFTA_DATA_VALUE);
    let meter = |words: String| Step::Test(Test::Unknown(Unknown::new(words, draft.instance, Scope::Packet)));
    let over = |flags| if data.be32(flags).unwrap_or(0) & 1 == 0 { "" } else { "over " };
    let step = match kind {
        "counter" | "log" | "last" => Step::Remark(kind.into()),
        "immediate" => match (data.be32(1)?, sets::datum(&data.nested(2))) {
            (_, Datum::Verdict(verdict)) => Step::Verdict(verdict),
            (dreg, Datum::Bytes(bytes)) => {
                draft.registers.store(dreg, Value::Constant(bytes));
                return Some(());
            }
        },
        "cmp" => {
            let (sreg, op, operand) = (data.be32(1)?, data.be32(2)?.cast_signed(), bytes(3)?);
            let (value, length) = (draft.registers.load(sreg, operand.len()), operand.len());
            let (low, high) = match op {
                libc::NFT_CMP_EQ | libc::NFT_CMP_NEQ => (operand.into(), operand.into()),
                libc::NFT_CMP_GTE | libc::NFT_CMP_LT => (operand.into(), vec![u8::MAX; length]),
                libc::NFT_CMP_LTE | libc::NFT_CMP_GT => (vec![0; length], operand.into()),
                _ => return None,
            };
            let inverted = matches!(op, libc::NFT_CMP_NEQ | libc::NFT_CMP_LT | libc::NFT_CMP_GT);
            Step::Test(Test::Within { value, low, high }.inverted_if(inverted))
        }
        "range" => {
            let (sreg, op, from, to) = (data.be32(1)?, data.be32(2)?.cast_signed(), bytes(3)?, bytes(4)?);
            let test = Test::Within {
                value: draft.registers.load(sreg, from.len()),
                low: from.into(),
                high: to.into(),
            };
            Step::Test(test.inverted_if(op == libc::NFT_RANGE_NEQ))
        }
        "limit" => {
            let (rate, unit, counts_bytes) = (be64(data, 1)?, be64(data, 2)?, data.be32(4) == Some(1));
            let unit = if unit == 1 { "second".into() } else { format!("{unit} seconds") };
            meter(format!("limit rate {}{rate}{}/{unit}", over(5), if counts_bytes { " bytes" } else { "" }))
        }
        "quota" => meter(format!("quota {}{} bytes", over(2), be64(data, 1)?)),
        "connlimit" => meter(format!("ct count {}{}", over(2), data.be32(1)?)),
        "reject" => Step::Verdict(Verdict::Reject("reject")),
        "queue" => Step::Verdict(Verdict::Queue),
        "notrack" => Step::Untrack,
        "masq" => {
            translation(draft, "masquerade", Translated::Masquerade, None, [data.be32(2), data.be32(3)])
        }
        "nat" => {
            let (is_source, family) =
                (data.be32(1)? == libc::NFT_NAT_SNAT as u32, data.be32(2).and_then(ip_version));
            let (word, end) =
                if is_source { ("snat", Translated::Source) } else { ("dnat", Translated::Destination) };
            let addresses = family.map(|family| (family, [data.be32(3), data.be32(4)]));
            // In an inet table, NAT for one IP version lets the other pass.
            draft.steps.extend(family.map(|family| Step::Test(Test::Has(Field::Version(family)))));
            translation(draft, word, end, addresses, [data.be32(5), data.be32(6)])
        }
        "redir" => {
            let port =
                data.be32(1).map(|reg_proto_min| draft.registers.load(reg_proto_min, size_of::<u16>()));
            draft.steps.push(Step::Effect(Unknown::new("redirect", data.0, Scope::Packet).of(port)));
            Step::Verdict(Verdict::Accept)
        }
        "dup" => {
            let inputs =
                [data.be32(1), data.be32(2)].into_iter().flatten().map(|sreg| draft.registers.whole(sreg));
            Step::Effect(Unknown::new(kind, (), Scope::Packet).of(inputs))
        }
        "tproxy" | "synproxy" => Step::Effect(Unknown::new(kind, draft.instance, Scope::Packet)),
        "flow_offload" => Step::Effect(Unknown::new(format!("flow add @{}", data.text(1)?), (), Scope::Path)),
        _ => return None,
    };
    draft.steps.push(step);
    Some(())
}

/// Each pair has the registers of the first and the last.
fn translation(
    draft: &Draft,
    word: &'static str,
    translated: Translated,
    addresses: Option<(Family, [Option<u32>; 2])>,
    ports: [Option<u32>; 2],
) -> Step {
    let range = |[first, last]: [Option<u32>; 2], length| {
        Some([first?, last.or(first)?].map(|register| draft.registers.load(register, length)))
    };
    let addresses = addresses.and_then(|(family, registers)| range(registers, Place::source(family).length));
    Step::Translate(Box::new(Translation {
        word,
        translated,
        addresses,
        ports: range(ports, size_of::<u16>()),
    }))
}
