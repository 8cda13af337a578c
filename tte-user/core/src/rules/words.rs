//! Conditions as people write them, such as `80, 8000-8080` or `syn !ack`. What is shown can be read back.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::{Actions, Condition, Family, Field, Filter, Pattern, Redirect, Syntax, Term, Test, fragment};
use crate::flow::FlowKey;
use crate::text::quoted;

type Names = &'static [(&'static str, u64)];

#[rustfmt::skip]
const PROTOCOLS: Names = &[
    ("icmp", 1), ("igmp", 2), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("icmpv6", 58), ("ospf", 89),
    ("sctp", 132),
];
#[rustfmt::skip]
const CLASSES: Names = &[
    ("cs0", 0), ("le", 1), ("cs1", 8), ("af11", 10), ("af12", 12), ("af13", 14), ("cs2", 16), ("af21", 18),
    ("af22", 20), ("af23", 22), ("cs3", 24), ("af31", 26), ("af32", 28), ("af33", 30), ("cs4", 32), ("af41", 34),
    ("af42", 36), ("af43", 38), ("cs5", 40), ("ef", 46), ("cs6", 48), ("cs7", 56),
];
const ETHER_TYPES: Names = &[("ipv4", 0x0800), ("ipv6", 0x86dd), ("mpls", 0x8847)];
const TCP_FLAGS: Names =
    &[("fin", 1), ("syn", 2), ("rst", 4), ("psh", 8), ("ack", 16), ("urg", 32), ("ece", 64), ("cwr", 128)];
const FRAGMENTS: Names = &[
    ("dont-fragment", fragment::DONT as u64),
    ("not-first", fragment::NOT_FIRST as u64),
    ("first", fragment::FIRST as u64),
    ("last", fragment::LAST as u64),
];

/// Signs with `less`, `greater` and `equal` as bits. One that begins another comes after it.
const COMPARISONS: [(&str, u8); 6] =
    [("<=", 0b101), (">=", 0b011), ("!=", 0b110), ("<", 0b100), (">", 0b010), ("", 1)];

fn names(field: Field) -> Names {
    match field {
        Field::Protocol => PROTOCOLS,
        Field::Dscp => CLASSES,
        Field::EtherType => ETHER_TYPES,
        Field::TcpFlags => TCP_FLAGS,
        Field::Fragment => FRAGMENTS,
        _ => &[],
    }
}

/// Reads one value: a name, or a number in decimal or hexadecimal. The error includes the remedy.
pub fn parse_value(field: Field, word: &str) -> Result<u64, String> {
    let named = names(field).iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
    let number = word.strip_prefix("0x").map_or_else(|| word.parse(), |hex| u64::from_str_radix(hex, 16));
    let most = (1 << field.bits().min(32)) - 1;
    named.map(|&(_, value)| value).or(number.ok()).filter(|&value| value <= most).ok_or_else(|| {
        let names: String = names(field).iter().map(|(name, _)| format!("{name}, ")).collect();
        let or = if names.is_empty() { "" } else { "or " };
        format!("found {}; write {names}{or}a number up to {most}", quoted(word))
    })
}

/// Reads alternatives, which commas separate. Each is a list of demands that must all hold.
pub fn parse_terms(field: Field, text: &str) -> Result<Vec<Term>, String> {
    // A space beside a sign separates nothing.
    let mut text = text.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ").replace(" -", "-");
    for sign in ["-", "<", ">", "=", "!"] {
        text = text.replace(&format!("{sign} "), sign);
    }
    let mut terms = Vec::new();
    for alternative in text.split(',') {
        let first = terms.len();
        for word in alternative.trim().split(' ') {
            terms.extend(demands(field, word)?.into_iter().map(|(test, value)| Term::and(test, value)));
        }
        terms[first].and = false;
    }
    Ok(terms)
}

fn demands(field: Field, word: &str) -> Result<Vec<(Test, u64)>, String> {
    if field.syntax() == Syntax::Flags {
        let flags = word.trim_start_matches('!');
        let value = flags
            .split(['+', '|'])
            .try_fold(0, |value, flag| parse_value(field, flag).map(|bit| value | bit))?;
        if flags.contains('+') && flags.contains('|') {
            return Err(format!("{} mixes + and |; separate alternatives with a comma", quoted(word)));
        }
        return Ok(vec![(Test::Bits { not: flags != word, all: !flags.contains('|') }, value)]);
    }
    if let Some((low, high)) = word.split_once('-').filter(|(low, _)| !low.is_empty()) {
        return match (parse_value(field, low)?, parse_value(field, high)?) {
            (low, high) if low > high => Err(format!("the range {word} is empty; put its lower end first")),
            (low, high) => Ok(vec![(Test::AT_LEAST, low), (Test::AT_MOST, high)]),
        };
    }
    let signed = COMPARISONS.iter().find_map(|&(sign, ways)| Some((word.strip_prefix(sign)?, ways)));
    let (value, ways) = signed.unwrap_or((word, 1));
    let test = Test::Compare { less: ways & 4 != 0, greater: ways & 2 != 0, equal: ways & 1 != 0 };
    Ok(vec![(test, parse_value(field, value.trim_start_matches('='))?)])
}

fn show_value(field: Field, value: u64) -> String {
    match names(field).iter().find(|&&(_, named)| named == value) {
        Some((name, _)) => (*name).to_owned(),
        None if field == Field::EtherType || field.syntax() == Syntax::Flags => format!("{value:#x}"),
        None => value.to_string(),
    }
}

fn show_term(field: Field, term: &Term) -> String {
    match term.test {
        Test::Compare { less, greater, equal } => {
            let ways = u8::from(less) << 2 | u8::from(greater) << 1 | u8::from(equal);
            match COMPARISONS.iter().find(|&&(_, known)| known == ways) {
                Some((sign, _)) => format!("{sign}{}", show_value(field, term.value)),
                None => if equal { ">=0" } else { "<0" }.to_owned(),
            }
        }
        Test::Bits { not, all } => {
            let bits = (0..u64::BITS).map(|bit| 1 << bit).filter(|bit| term.value & bit != 0);
            let flags =
                bits.map(|bit| show_value(field, bit)).collect::<Vec<_>>().join(if all { "+" } else { "|" });
            let none = if all { "0" } else { "0|0" };
            format!("{}{}", if not { "!" } else { "" }, if flags.is_empty() { none } else { &flags })
        }
    }
}

fn show_terms(field: Field, terms: &[Term]) -> String {
    let alternative = |group: &[Term]| match group {
        [low, high]
            if (low.test, high.test) == (Test::AT_LEAST, Test::AT_MOST) && low.value <= high.value =>
        {
            format!("{}-{}", low.value, high.value)
        }
        _ => group.iter().map(|term| show_term(field, term)).collect::<Vec<_>>().join(" "),
    };
    terms.chunk_by(|_, next| next.and).map(alternative).collect::<Vec<_>>().join(",")
}

/// Reads a prefix, or `ADDRESS/OFFSET-LENGTH` as RFC 8956 writes it.
pub fn parse_ip(text: &str) -> Result<(Family, Pattern), String> {
    let with_offset = text.split_once('/').and_then(|(address, range)| {
        let ((offset, length), address) = (range.split_once('-')?, address.parse::<Ipv6Addr>().ok()?);
        Pattern::new(address.to_bits(), offset.parse().ok()?, length.parse().ok()?)
            .filter(|pattern| pattern.bits() == address.to_bits())
    });
    match (with_offset, text.parse()) {
        (Some(pattern), _) => Ok((Family::Ipv6, pattern)),
        (_, Ok(FlowKey::Prefix(prefix))) => Ok((Family::of(prefix.addr()), prefix.into())),
        (_, Err(error)) if text.parse::<IpNet>().is_ok() => Err(error.to_string()),
        _ => Err(format!("found {}; write one prefix or address, such as \"10.9.0.0/16\"", quoted(text))),
    }
}

/// Reads a MAC address, with a length if only its leading bits matter.
pub fn parse_mac(text: &str) -> Result<Pattern, String> {
    let (address, length) = text.split_once('/').unwrap_or((text, "48"));
    let octets: Option<Vec<u8>> =
        address.split([':', '-']).map(|it| u8::from_str_radix(it, 16).ok()).collect();
    let bits = octets.filter(|octets| octets.len() == 6).map(|octets| Pattern::align(&octets));
    let length = length.parse().ok().filter(|&length| length <= 48);
    let pattern = bits.zip(length).and_then(|(bits, length)| Pattern::new(bits, 0, length));
    pattern.filter(|pattern| Some(pattern.bits()) == bits).ok_or_else(|| {
        format!(
            "found {}; write a MAC such as \"02:00:5e:10:00:01\" or \"02:00:5e:00:00:00/24\"",
            quoted(text)
        )
    })
}

fn show_pattern(pattern: Pattern, family: Option<Family>) -> String {
    let mac = || {
        pattern.bits().to_be_bytes()[..6].iter().map(|it| format!("{it:02x}")).collect::<Vec<_>>().join(":")
    };
    let address = family.map_or_else(mac, |family| family.address(pattern.bits()).to_string());
    match pattern.offset() {
        0 if family.is_none() && pattern.length() == 48 => address,
        0 => format!("{address}/{}", pattern.length()),
        offset => format!("{address}/{offset}-{}", pattern.length()),
    }
}

/// Such as `destination 10.9.0.0/16 protocol udp port 53,8000-8080`.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_address = self.pattern(Field::Destination).or(self.pattern(Field::Source)).is_some();
        let family = self.family.filter(|_| !has_address).map(|family| family.to_string());
        let conditions = self.conditions.iter().map(|(field, condition)| match condition {
            Condition::Pattern(pattern) => {
                format!("{} {}", field.key(), show_pattern(*pattern, self.family.filter(|_| !field.is_l2())))
            }
            Condition::Terms(terms) => format!("{} {}", field.key(), show_terms(*field, terms)),
        });
        let parts: Vec<_> = family.into_iter().chain(conditions).collect();
        f.write_str(&if parts.is_empty() { "everything".to_owned() } else { parts.join(" ") })
    }
}

/// An address is a next hop, and anything else a name.
impl From<&str> for Redirect {
    fn from(text: &str) -> Self {
        text.parse()
            .map_or_else(|_| Self::Backup(text.to_owned()), |to: IpAddr| Self::NextHop(to.to_canonical()))
    }
}

impl fmt::Display for Redirect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NextHop(address) => address.fmt(f),
            Self::Backup(name) => write!(f, "backup {}", quoted(name)),
        }
    }
}

/// Such as `limit to 10 Mbit/s, mark af11, continue`.
impl fmt::Display for Actions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.discard.then(|| "discard".to_owned()),
            self.rate_limit.map(|rate| format!("limit to {rate}")),
            self.packet_limit.map(|rate| format!("limit to {rate} packets/s")),
            self.mark.map(|dscp| format!("mark {}", show_value(Field::Dscp, dscp.into()))),
            self.redirect.as_ref().map(|to| format!("redirect to {to}")),
            self.continues.then(|| "continue".to_owned()),
        ];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        f.write_str(&if parts.is_empty() { "accept".to_owned() } else { parts.join(", ") })
    }
}
