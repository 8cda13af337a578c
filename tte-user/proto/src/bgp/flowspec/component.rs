//! The components of a filter (RFC 8955 section 4.2, RFC 8956 section 3).

use tte_core::rules::{
    Condition, Family, Field, Filter, Pattern, Rule, Schedule, Syntax, Term, Test, fragment,
};

use super::schedule;
use crate::bgp::Fault;
use crate::wire::{Reader, Writer};

/// IPv4 has all but the last.
const IP: [(u8, Field); 13] = [
    (1, Field::Destination),
    (2, Field::Source),
    (3, Field::Protocol),
    (4, Field::Port),
    (5, Field::DestinationPort),
    (6, Field::SourcePort),
    (7, Field::IcmpType),
    (8, Field::IcmpCode),
    (9, Field::TcpFlags),
    (10, Field::Length),
    (11, Field::Dscp),
    (12, Field::Fragment),
    (13, Field::FlowLabel),
];

const ETHERNET: [(u8, Field); 7] = [
    (1, Field::EtherType),
    (2, Field::SourceMac),
    (3, Field::DestinationMac),
    (8, Field::Vlan),
    (9, Field::VlanPriority),
    (10, Field::InnerVlan),
    (11, Field::InnerVlanPriority),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layer {
    Ethernet,
    Ip(Family),
}

pub(super) struct List {
    pub layer: Layer,
    /// Whether terms follow their length.
    pub v2: bool,
    pub schedule_code: u8,
    /// Whether an IPv6 pattern is read with zeros for the bits before its offset.
    pub padded: bool,
}

impl List {
    fn fields(&self) -> &'static [(u8, Field)] {
        match self.layer {
            Layer::Ethernet => &ETHERNET,
            Layer::Ip(Family::Ipv4) => &IP[..IP.len() - 1],
            Layer::Ip(Family::Ipv6) => &IP,
        }
    }

    /// Adds its conditions and schedules to `rule`.
    pub fn read(&self, mut all: Reader<'_>, rule: &mut Rule) -> Result<(), Fault> {
        let mut last = None;
        while !all.is_empty() {
            let code = all.u8()?;
            let field = self.fields().iter().find(|(its, _)| *its == code).map(|&(_, field)| field);
            if field.is_none() && code != self.schedule_code {
                return Err(Fault::UnknownComponent(code));
            } else if last.replace(code) >= Some(code) || (field.is_none() && !rule.schedules.is_empty()) {
                return Err(Fault::ComponentOrder(code));
            }
            match field {
                Some(field) => {
                    let condition = self.read_condition(field, &mut all).ok_or(Fault::Component(code))?;
                    rule.filter.conditions.insert(field, condition);
                }
                None => rule.schedules = schedule::read(&mut all, self.v2, code)?,
            }
        }
        Ok(())
    }

    fn read_condition(&self, field: Field, all: &mut Reader<'_>) -> Option<Condition> {
        if field.syntax() == Syntax::Pattern {
            self.read_pattern(all).map(Condition::Pattern)
        } else if self.v2 {
            let mut value = all.sized8().ok()?;
            self.read_terms(field, &mut value).filter(|_| value.is_empty()).map(Condition::Terms)
        } else {
            self.read_terms(field, all).map(Condition::Terms)
        }
    }

    fn read_pattern(&self, all: &mut Reader<'_>) -> Option<Pattern> {
        let length = all.u8().ok()?;
        let (offset, longest) = match self.layer {
            Layer::Ethernet => (0, 48),
            Layer::Ip(Family::Ipv4) => (0, 32),
            Layer::Ip(Family::Ipv6) => (all.u8().ok()?, 128),
        };
        let first = if self.padded { 0 } else { offset };
        let sent = Pattern::align(all.bytes(length.checked_sub(first)?.div_ceil(8).into()).ok()?);
        let bits = sent.checked_shr(first.into())?;
        Pattern::new(bits, offset, length)
            .filter(|_| length <= longest && bits.leading_zeros() >= offset.into())
    }

    fn read_terms(&self, field: Field, all: &mut Reader<'_>) -> Option<Vec<Term>> {
        const FRAGMENT: u8 = fragment::NOT_FIRST | fragment::FIRST | fragment::LAST;
        // The widest value that is allowed, and its bits that are not reserved.
        let (widest, meaningful) = match (field, self.layer) {
            (Field::Dscp, _) => (1, 0x3f),
            (Field::Fragment, Layer::Ip(Family::Ipv4)) => (1, (FRAGMENT | fragment::DONT).into()),
            (Field::Fragment, _) => (1, FRAGMENT.into()),
            (Field::TcpFlags, _) => (2, u64::MAX),
            _ => (8, u64::MAX),
        };
        let mut terms = Vec::new();
        loop {
            let operator = all.u8().ok()?;
            let (bit, octets) = (|mask: u8| operator & mask != 0, 1u8 << (operator >> 4 & 3));
            let value = all.bytes(octets.into()).ok().filter(|_| octets <= widest)?;
            let value = value.iter().fold(0, |value, &octet| value << 8 | u64::from(octet)) & meaningful;
            let test = match field.syntax() {
                Syntax::Flags => Test::Bits { not: bit(2), all: bit(1) },
                _ => Test::Compare { less: bit(4), greater: bit(2), equal: bit(1) },
            };
            terms.push(Term { and: bit(Term::AND) && !terms.is_empty(), test, value, octets });
            if bit(Term::END) {
                return Some(terms);
            }
        }
    }

    /// Writes the conditions of `filter` that belong to its layer, then the schedules.
    pub fn write(&self, filter: &Filter, schedules: &[Schedule], out: &mut Writer) {
        for (code, field) in self.fields() {
            match filter.conditions.get(field) {
                Some(Condition::Pattern(pattern)) => self.write_pattern(*pattern, out.u8(*code)),
                Some(Condition::Terms(terms)) => {
                    let terms: Vec<_> = Term::encode(terms).collect();
                    out.u8(*code);
                    if self.v2 {
                        out.count8(terms.len());
                    }
                    out.bytes(&terms);
                }
                None => {}
            }
        }
        if !schedules.is_empty() {
            schedule::write(schedules, self.v2, out.u8(self.schedule_code));
        }
    }

    fn write_pattern(&self, pattern: Pattern, out: &mut Writer) {
        out.u8(pattern.length());
        if self.layer == Layer::Ip(Family::Ipv6) {
            out.u8(pattern.offset());
        }
        let octets = (pattern.length() - pattern.offset()).div_ceil(8);
        out.bytes(&(pattern.bits() << pattern.offset()).to_be_bytes()[..octets.into()]);
    }
}
