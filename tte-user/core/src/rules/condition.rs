//! What a filter asks of one field: a bit pattern, or a list of comparisons (RFC 8955 section 4.2.1).

use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    Pattern(Pattern),
    /// For numbers and flags. AND binds more tightly than OR.
    Terms(Vec<Term>),
}

impl Condition {
    /// Whether `value` satisfies it. Addresses are aligned as [`Pattern::align`] does.
    pub fn holds(&self, value: u128) -> bool {
        match self {
            Self::Pattern(pattern) => pattern.holds(value),
            Self::Terms(terms) => terms
                .chunk_by(|_, next| next.and)
                .any(|group| group.iter().all(|term| term.holds(value as u64))),
        }
    }

    /// The values of a field of up to 20 `bits` that satisfy terms, as sorted ranges with gaps between them.
    pub fn ranges(&self, bits: u32) -> Vec<Range<u32>> {
        let Self::Terms(terms) = self else { return Vec::new() };
        let end = 1 << bits;
        // The answer can change only at these.
        let mut edges: Vec<u32> = if terms.iter().any(|term| matches!(term.test, Test::Bits { .. })) {
            (0..=end).collect()
        } else {
            let values = terms.iter().map(|term| term.value.min(end.into()) as u32);
            values.flat_map(|value| [value, end.min(value + 1)]).chain([0, end]).collect()
        };
        edges.sort_unstable();
        edges.dedup();
        let mut ranges: Vec<Range<u32>> = Vec::new();
        for pair in edges.windows(2).filter(|pair| self.holds(pair[0].into())) {
            match ranges.last_mut() {
                Some(last) if last.end == pair[0] => last.end = pair[1],
                _ => ranges.push(pair[0]..pair[1]),
            }
        }
        ranges
    }
}

/// The bits of an address from `offset` up to `length`, counted from the most significant (RFC 8956 section 3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    bits: u128,
    offset: u8,
    length: u8,
}

impl Pattern {
    /// Keeps that range of `bits`. `None` unless offset < length <= 128, or both are zero.
    pub fn new(bits: u128, offset: u8, length: u8) -> Option<Self> {
        let valid = (offset < length && length <= 128) || (offset, length) == (0, 0);
        valid.then(|| Self { bits: bits & leading(length) & !leading(offset), offset, length })
    }

    /// An address of up to 16 octets, with its first bit in the top bit of the result.
    pub fn align(octets: &[u8]) -> u128 {
        let mut padded = [0; 16];
        padded.iter_mut().zip(octets).for_each(|(to, from)| *to = *from);
        u128::from_be_bytes(padded)
    }

    pub fn align_ip(address: IpAddr) -> u128 {
        match address {
            IpAddr::V4(address) => Self::align(&address.octets()),
            IpAddr::V6(address) => address.to_bits(),
        }
    }

    /// The wanted bits, zero outside the mask.
    pub fn bits(self) -> u128 {
        self.bits
    }

    /// How many leading bits do not matter.
    pub fn offset(self) -> u8 {
        self.offset
    }

    /// The bit at which the pattern ends.
    pub fn length(self) -> u8 {
        self.length
    }

    /// The bits that matter.
    pub fn mask(self) -> u128 {
        leading(self.length) & !leading(self.offset)
    }

    /// Whether an aligned address has the pattern.
    pub fn holds(self, address: u128) -> bool {
        address & self.mask() == self.bits
    }
}

impl From<IpNet> for Pattern {
    fn from(prefix: IpNet) -> Self {
        Self { bits: Self::align_ip(prefix.network()), offset: 0, length: prefix.prefix_len() }
    }
}

fn leading(count: u8) -> u128 {
    !u128::MAX.checked_shr(count.into()).unwrap_or(0)
}

/// How a term compares a field with its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    /// True if the field stands to the value in one of the chosen ways.
    Compare { less: bool, greater: bool, equal: bool },
    /// True if the field has any of the value's bits, or with `all`, each of them. `not` inverts that.
    Bits { not: bool, all: bool },
}

impl Test {
    pub const EQUAL: Self = Self::Compare { less: false, greater: false, equal: true };
    pub const AT_LEAST: Self = Self::Compare { less: false, greater: true, equal: true };
    pub const AT_MOST: Self = Self::Compare { less: true, greater: false, equal: true };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Term {
    /// Joined to the term before by AND rather than OR. False in the first.
    pub and: bool,
    pub test: Test,
    pub value: u64,
    /// The value's size on the wire: 1, 2, 4 or 8. The standard order depends on it.
    pub octets: u8,
}

impl Term {
    /// The operator's bit that ends a list.
    pub const END: u8 = 0x80;
    /// The operator's bit for AND.
    pub const AND: u8 = 0x40;

    /// An alternative to the terms before it, in as few octets as hold `value`.
    pub fn or(test: Test, value: u64) -> Self {
        let octets = (value.checked_ilog2().unwrap_or(0) / 8 + 1).next_power_of_two() as u8;
        Self { and: false, test, value, octets }
    }

    /// A further demand on the term before it.
    pub fn and(test: Test, value: u64) -> Self {
        Self { and: true, ..Self::or(test, value) }
    }

    /// Whether `field` passes this comparison alone.
    pub fn holds(self, field: u64) -> bool {
        match self.test {
            Test::Compare { less, greater, equal } => {
                (less && field < self.value)
                    || (greater && field > self.value)
                    || (equal && field == self.value)
            }
            Test::Bits { not, all: true } => (field & self.value == self.value) != not,
            Test::Bits { not, all: false } => (field & self.value != 0) != not,
        }
    }

    /// The list as BGP carries it, which is also what the standard order compares.
    pub fn encode(terms: &[Self]) -> impl Iterator<Item = u8> {
        terms.iter().enumerate().flat_map(|(index, term)| {
            let end = if index + 1 == terms.len() { Self::END } else { 0 };
            let value = term.value.to_be_bytes().into_iter().skip(8usize.saturating_sub(term.octets.into()));
            std::iter::once(end | term.operator()).chain(value)
        })
    }

    fn operator(self) -> u8 {
        let test = match self.test {
            Test::Compare { less, greater, equal } => {
                u8::from(less) << 2 | u8::from(greater) << 1 | u8::from(equal)
            }
            Test::Bits { not, all } => u8::from(not) << 1 | u8::from(all),
        };
        let and = if self.and { Self::AND } else { 0 };
        and | (self.octets.trailing_zeros() as u8) << 4 | test
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn and_binds_more_tightly_than_or() {
        let terms =
            vec![Term::or(Test::AT_LEAST, 137), Term::and(Test::AT_MOST, 139), Term::or(Test::EQUAL, 8080)];
        assert!(
            Term::encode(&terms).eq([0x03, 0x89, 0x45, 0x8b, 0x91, 0x1f, 0x90]),
            "RFC 8955 section 4.3.2"
        );
        let ports = Condition::Terms(terms);
        assert!((0..=65535).filter(|port| ports.holds(*port)).eq([137, 138, 139, 8080]));
    }

    #[test]
    fn a_pattern_ignores_the_bits_before_its_offset() {
        let pattern = Pattern::new(0x1234 << 48, 64, 80).unwrap();
        assert!(pattern.holds(u128::MAX << 64 | 0x1234 << 48 | 1));
        assert!(!pattern.holds(0x1235 << 48));
        assert_eq!((Pattern::new(0, 8, 8), Pattern::new(0, 0, 129)), (None, None));
    }
}
