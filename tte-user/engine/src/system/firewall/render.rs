//! Rules in words like those of `nft list`, whichever program made them.

use super::notation::{Notation, PROTOCOLS, constant, named, range};
use super::ruleset::{
    Datum, Field, Place, Property, Rule, RuleNumber, SetRef, Step, Table, Test, Translation, Value, Verdict,
    printable,
};
use crate::system::family::Family;

const MAX_ELEMENTS: usize = 6;
const META_KEYS: [(u32, &str); 8] = [
    (0, "length"),
    (2, "priority"),
    (10, "skuid"),
    (11, "skgid"),
    (19, "pkttype"),
    (23, "cgroup"),
    (31, "day"),
    (32, "hour"),
];
const CONNTRACK_KEYS: [(u32, &str); 13] = [
    (1, "direction"),
    (2, "status"),
    (6, "helper"),
    (11, "proto-src"),
    (12, "proto-dst"),
    (13, "label"),
    (14, "packets"),
    (15, "bytes"),
    (17, "zone"),
    (19, "ip saddr"),
    (20, "ip daddr"),
    (21, "ip6 saddr"),
    (22, "ip6 daddr"),
];

/// A rule with its chain and number, or the chain's policy if there is no rule.
pub fn quote(table: &Table, chain: &str, rule: Option<&Rule>, family: Family) -> String {
    let chain = table.title_of(chain);
    let Some(rule) = rule else { return format!("`policy drop` ({chain})") };
    let mut writer = Writer { family, protocol: "th" };
    let mut words: Vec<_> =
        rule.steps.iter().map(|step| writer.step(step)).filter(|it| !it.is_empty()).collect();
    // As in nftables, `tcp dport` implies the protocol, and `ip6 daddr` the version.
    words.dedup_by(|next, before| {
        let subject = match before.as_str() {
            "meta nfproto ipv4" => Some("ip"),
            "meta nfproto ipv6" => Some("ip6"),
            other => other.strip_prefix("meta l4proto "),
        };
        let is_implied =
            subject.is_some_and(|it| next.trim_start_matches("rt ").starts_with(&format!("{it} ")));
        if is_implied {
            std::mem::swap(next, before);
        }
        is_implied
    });
    words.sort_by_key(|word| word.starts_with("comment "));
    let words = printable(&words.join(" "));
    match rule.number {
        RuleNumber::Handle(handle) => format!("`{words}` ({chain}, handle {handle})"),
        RuleNumber::Position(position) => format!("`{words}` ({chain}, rule {position})"),
    }
}

struct Writer {
    family: Family,
    /// The word before `sport` and `dport`.
    protocol: &'static str,
}

impl Writer {
    fn step(&mut self, step: &Step) -> String {
        match step {
            Step::Test(test) => self.test(test, false),
            Step::Write(place, value) => {
                let (name, notation) = self.place(*place);
                format!("{name} set {}", self.operand(value, notation))
            }
            Step::Effect(unknown) => self.with_inputs(&unknown.words, &unknown.inputs),
            Step::Untrack => "notrack".into(),
            Step::Remark(words) => words.clone(),
            Step::Verdict(own) => verdict(own),
            Step::VerdictMap { key, map } => format!("{} vmap {}", self.value(key).0, self.set(key, map)),
            Step::Translate(nat) => self.translation(nat),
        }
    }

    fn translation(&self, nat: &Translation) -> String {
        let range = |ends: &[Value; 2], notation| {
            let [low, high] = ends.each_ref().map(|end| self.operand(end, notation));
            if low == high { low } else { format!("{low}-{high}") }
        };
        let addresses = nat.addresses.as_ref().map(|ends| range(ends, Notation::Address(ends[0].length())));
        let ports = nat.ports.as_ref().map(|ends| format!(":{}", range(ends, Notation::Number)));
        let to: String = addresses.into_iter().chain(ports).collect();
        if to.is_empty() { nat.word.into() } else { format!("{} to {to}", nat.word) }
    }

    fn test(&mut self, test: &Test, inverted: bool) -> String {
        let not = if inverted { "!= " } else { "" };
        match test {
            Test::Within { value, low, high } => {
                if let (Value::Read(Place::PROTOCOL), false) = (value, inverted) {
                    self.protocol =
                        PROTOCOLS.iter().find(|(own, _)| *low == [*own]).map_or("th", |(_, name)| name);
                }
                if let Value::And(inner, mask) = value {
                    match self.value(inner) {
                        (name, notation @ Notation::Address(_)) => {
                            let length: u32 = mask.iter().map(|byte| byte.count_ones()).sum();
                            if (0..length as usize).all(|at| super::bdd::bit(mask, at)) {
                                let address = constant(low, notation);
                                return format!(
                                    "{name} {not}{}/{length}",
                                    address.split('/').next().unwrap_or_default()
                                );
                            }
                        }
                        (name, Notation::State) if high.iter().all(|&byte| byte == 0) => {
                            let not = if inverted { "" } else { "!= " };
                            return format!("{name} {not}{}", constant(mask, Notation::State));
                        }
                        _ => {}
                    }
                }
                let (name, notation) = self.value(value);
                let operator = if matches!(value, Value::And(..)) && !inverted { "== " } else { not };
                format!("{name} {operator}{}", range(low, high, notation))
            }
            Test::Member { key, set } => format!("{} {not}{}", self.value(key).0, self.set(key, set)),
            Test::Has(_) => String::new(),
            Test::Not(test) => self.test(test, !inverted),
            Test::Any(tests) => {
                let tests: Vec<_> = tests.iter().map(|test| self.test(test, inverted)).collect();
                tests.join(if inverted { " " } else { " or " })
            }
            Test::Unknown(unknown) => {
                format!(
                    "{}{}",
                    if inverted { "! " } else { "" },
                    self.with_inputs(&unknown.words, &unknown.inputs)
                )
            }
        }
    }

    fn with_inputs(&self, words: &str, inputs: &[Value]) -> String {
        let inputs: Vec<_> = inputs.iter().map(|input| self.value(input).0).collect();
        if inputs.is_empty() { words.into() } else { format!("{words} {{ {} }}", inputs.join(" : ")) }
    }

    fn operand(&self, value: &Value, notation: Notation) -> String {
        match value {
            Value::Constant(bytes) => constant(bytes, notation),
            _ => self.value(value).0,
        }
    }

    fn value(&self, value: &Value) -> (String, Notation) {
        match value {
            Value::Constant(bytes) => (constant(bytes, Notation::Hexadecimal), Notation::Hexadecimal),
            Value::Read(place) => self.place(*place),
            Value::And(value, mask) => {
                let (name, notation) = self.value(value);
                (format!("{name} & {}", constant(mask, notation)), notation)
            }
            Value::Xor(one, other) => {
                let (name, notation) = self.value(one);
                (format!("{name} ^ {}", self.operand(other, notation)), notation)
            }
            Value::Swapped(value, _) => (self.value(value).0, Notation::Number),
            Value::Slice { value, .. } => self.value(value),
            Value::Concatenation(values) => (
                values.iter().map(|it| self.value(it).0).collect::<Vec<_>>().join(" . "),
                Notation::Hexadecimal,
            ),
            Value::Mapped { key, map, .. } => {
                (format!("{} map {}", self.value(key).0, self.set(key, map)), Notation::Hexadecimal)
            }
            Value::Unknown(unknown, _) => {
                (self.with_inputs(&unknown.words, &unknown.inputs), Notation::HostNumber)
            }
        }
    }

    fn place(&self, place: Place) -> (String, Notation) {
        let Place { field, offset, length } = place;
        let ip = if self.family == Family::Ipv4 { "ip" } else { "ip6" };
        let (source, destination) = (Place::source(self.family), Place::destination(self.family));
        let interface = |prefix: &str, property| match property {
            Property::Name => (format!("{prefix}name"), Notation::Name),
            Property::Index => (prefix.into(), Notation::HostNumber),
            Property::Group => (format!("{prefix}group"), Notation::HostNumber),
            Property::Type => (format!("meta {prefix}type"), Notation::HostNumber),
            Property::Kind => (format!("meta {prefix}kind"), Notation::Name),
        };
        let raw = |base| (format!("@{base},{},{}", offset * 8, length * 8), Notation::Hexadecimal);
        match field {
            Field::NetworkHeader => match (self.family, offset, length) {
                _ if offset == source.offset => (format!("{ip} saddr"), Notation::Address(source.length)),
                _ if offset == destination.offset => {
                    (format!("{ip} daddr"), Notation::Address(source.length))
                }
                (Family::Ipv4, 9, 1) => ("ip protocol".into(), Notation::Protocol),
                (Family::Ipv6, 6, 1) => ("ip6 nexthdr".into(), Notation::Protocol),
                (Family::Ipv4, 8, 1) => ("ip ttl".into(), Notation::Number),
                (Family::Ipv6, 7, 1) => ("ip6 hoplimit".into(), Notation::Number),
                (_, 0 | 1, 1 | 2) => (format!("{ip} dscp"), Notation::Hexadecimal),
                _ => raw("nh"),
            },
            Field::TransportHeader => match (offset, length) {
                (0, 2) => (format!("{} sport", self.protocol), Notation::Number),
                (2, 2) => (format!("{} dport", self.protocol), Notation::Number),
                (0, 1) if self.protocol.starts_with("icmp") => {
                    (format!("{} type", self.protocol), Notation::Number)
                }
                (13, 1) if self.protocol == "tcp" => ("tcp flags".into(), Notation::Hexadecimal),
                _ => raw("th"),
            },
            Field::LinkHeader => raw("ll"),
            Field::InnerHeader => raw("ih"),
            Field::Family | Field::Version(_) => ("meta nfproto".into(), Notation::Family),
            Field::EtherType => ("meta protocol".into(), Notation::Hexadecimal),
            Field::Protocol => ("meta l4proto".into(), Notation::Protocol),
            Field::Mark => ("meta mark".into(), Notation::Mark),
            Field::ConnectionMark => ("ct mark".into(), Notation::Mark),
            Field::ConnectionState => ("ct state".into(), Notation::State),
            Field::Input(property) => interface("iif", property),
            Field::Output(property) => interface("oif", property),
            Field::OutputBridge => ("meta obrname".into(), Notation::Name),
            Field::NextHop => (format!("rt {ip} nexthop"), Notation::Address(source.length)),
            Field::Ipsec => ("rt ipsec".into(), Notation::Number),
            Field::Meta(key) => (format!("meta {}", named(&META_KEYS, key)), Notation::HostNumber),
            Field::Conntrack(key, direction) => {
                let direction = direction.map_or("", |it| if it == 0 { "original " } else { "reply " });
                (format!("ct {direction}{}", named(&CONNTRACK_KEYS, key)), Notation::Hexadecimal)
            }
        }
    }

    fn set(&self, key: &Value, set: &SetRef) -> String {
        let set = match set {
            SetRef::Named(name) => return format!("@{name}"),
            SetRef::Literal(set) => set,
        };
        let parts =
            if let Value::Concatenation(parts) = key { &parts[..] } else { std::slice::from_ref(key) };
        let elements = set.elements.iter().take(MAX_ELEMENTS).map(|element| {
            let mut offset = 0;
            let keys = parts.iter().map(|part| {
                let unpadded =
                    if let Value::Slice { value, .. } = part { value.length() } else { part.length() };
                let [low, high] =
                    [&element.low, &element.high].map(|it| it.get(offset..offset + unpadded).unwrap_or(it));
                offset += part.length();
                range(low, high, self.value(part).1)
            });
            let key = keys.collect::<Vec<_>>().join(" . ");
            match &element.datum {
                Datum::Verdict(own) => format!("{key} : {}", verdict(own)),
                Datum::Bytes(bytes) if bytes.is_empty() => key,
                Datum::Bytes(bytes) => format!("{key} : {}", constant(bytes, Notation::Hexadecimal)),
            }
        });
        let more = (set.elements.len() > MAX_ELEMENTS || set.otherwise.is_some()).then(|| "...".into());
        format!("{{ {} }}", elements.chain(more).collect::<Vec<_>>().join(", "))
    }
}

fn verdict(verdict: &Verdict) -> String {
    match verdict {
        Verdict::Accept => "accept".into(),
        Verdict::Drop => "drop".into(),
        Verdict::Reject(word) => (*word).into(),
        Verdict::Queue => "queue".into(),
        Verdict::Continue => "continue".into(),
        Verdict::Return => "return".into(),
        Verdict::Jump(chain) => format!("jump {chain}"),
        Verdict::Goto(chain) => format!("goto {chain}"),
    }
}
