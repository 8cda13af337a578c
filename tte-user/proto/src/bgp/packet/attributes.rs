//! Path attributes, each checked as RFC 7606 section 7 says.

use std::net::Ipv4Addr;

use tte_core::config::AS_TRANS;

use super::Context;
use crate::wire::{Reader, Truncated, Writer};

pub(super) const ORIGIN: u8 = 1;
pub(super) const AS_PATH: u8 = 2;
pub(super) const NEXT_HOP: u8 = 3;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
pub(super) const MP_REACH: u8 = 14;
pub(super) const MP_UNREACH: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const AS4_PATH: u8 = 17;
const IPV6_COMMUNITIES: u8 = 25;
const LINK_STATE: u8 = 29;
const LARGE_COMMUNITIES: u8 = 32;
const WIDE_COMMUNITIES: u8 = 34;

pub(super) const OPTIONAL: u8 = 0x80;
pub(super) const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;

const AS_SET: u8 = 1;
const AS_SEQUENCE: u8 = 2;
const AS_CONFED_SEQUENCE: u8 = 3;
const AS_CONFED_SET: u8 = 4;

#[derive(Clone, Copy)]
pub(super) struct Attribute<'a> {
    /// Its Optional and Transitive bits.
    pub category: u8,
    pub code: u8,
    pub value: &'a [u8],
}

impl<'a> Attribute<'a> {
    pub fn read(all: &mut Reader<'a>) -> Result<Self, Truncated> {
        let (flags, code) = (all.u8()?, all.u8()?);
        let mut value = if flags & EXTENDED_LENGTH == 0 { all.sized8() } else { all.sized16() }?;
        Ok(Self { category: flags & (OPTIONAL | TRANSITIVE), code, value: value.rest() })
    }

    pub fn write(self, out: &mut Writer) {
        match u8::try_from(self.value.len()) {
            Ok(length) => out.u8(self.category).u8(self.code).u8(length).bytes(self.value),
            Err(_) => {
                out.u8(self.category | EXTENDED_LENGTH).u8(self.code).sized16(|out| _ = out.bytes(self.value))
            }
        };
    }
}

/// The autonomous systems that a route has crossed, without those of a confederation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AsPath {
    /// The nearest first.
    pub numbers: Vec<u32>,
    /// Its length for route selection, where a set counts as one.
    pub length: usize,
    /// It has crossed other member ASes of a confederation.
    pub is_confederated: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes<'a> {
    pub origin: u8,
    pub path: AsPath,
    pub med: Option<u32>,
    pub local_preference: Option<u32>,
    /// RFC 4456.
    pub originator: Option<Ipv4Addr>,
    /// The next hop of MP_REACH_NLRI.
    pub next_hop: &'a [u8],
    /// NEXT_HOP, which is for the routes outside MP_REACH_NLRI.
    pub classic_next_hop: Option<Ipv4Addr>,
    /// RFC 1997.
    pub communities: &'a [[u8; 4]],
    /// RFC 8092.
    pub large_communities: &'a [[u8; 12]],
    /// RFC 4360.
    pub extended_communities: &'a [[u8; 8]],
    /// RFC 5701.
    pub ipv6_communities: &'a [[u8; 20]],
    /// Whether there is a community container, in which FlowSpec v2 may put actions.
    pub wide_communities: bool,
    /// The TLVs of RFC 9552 section 5.3.
    pub link_state: &'a [u8],
    /// What a speaker without four-octet numbers could not put in `path`.
    pub(super) as4_path: Vec<u32>,
}

impl<'a> Attributes<'a> {
    pub fn with_communities(extended_communities: &'a [[u8; 8]], ipv6_communities: &'a [[u8; 20]]) -> Self {
        Self { extended_communities, ipv6_communities, ..Self::default() }
    }

    /// Takes in one, and returns whether it may stand. `None` if tte does not know it.
    pub(super) fn add(&mut self, attribute: Attribute<'a>, context: &Context<'_>) -> Option<bool> {
        const BOTH: u8 = OPTIONAL | TRANSITIVE;
        let Attribute { category, code, value } = attribute;
        let (word, holds) = (value.try_into().ok(), |size| !value.is_empty() && value.len() % size == 0);
        let (expected, is_sound) = match code {
            LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST if !context.internal => return Some(true),
            ORIGIN => {
                self.origin = value.first().copied().unwrap_or_default();
                (TRANSITIVE, matches!(value, [0..=2]))
            }
            AS_PATH => {
                let path = AsPath::read(value, context.four_octet_as, context.internal);
                (TRANSITIVE, path.map(|path| self.path = path).is_some())
            }
            NEXT_HOP => {
                self.classic_next_hop = word.map(Ipv4Addr::from);
                (TRANSITIVE, word.is_some())
            }
            MED => {
                self.med = word.map(u32::from_be_bytes);
                (OPTIONAL, word.is_some())
            }
            LOCAL_PREF => {
                self.local_preference = word.map(u32::from_be_bytes);
                (TRANSITIVE, word.is_some())
            }
            ORIGINATOR_ID => {
                self.originator = word.map(Ipv4Addr::from);
                (OPTIONAL, word.is_some())
            }
            CLUSTER_LIST => (OPTIONAL, holds(4)),
            COMMUNITIES => {
                self.communities = value.as_chunks().0;
                (BOTH, holds(4))
            }
            LARGE_COMMUNITIES => {
                self.large_communities = value.as_chunks().0;
                (BOTH, holds(12))
            }
            EXTENDED_COMMUNITIES => {
                self.extended_communities = value.as_chunks().0;
                (BOTH, holds(8))
            }
            IPV6_COMMUNITIES => {
                self.ipv6_communities = value.as_chunks().0;
                (BOTH, holds(20))
            }
            WIDE_COMMUNITIES => {
                self.wide_communities = true;
                (category, true)
            }
            // A fault in the value of any of the rest costs only the attribute.
            ATOMIC_AGGREGATE => (TRANSITIVE, true),
            AGGREGATOR => (BOTH, true),
            AS4_PATH => {
                let path = AsPath::read(value, true, true).filter(|_| !context.four_octet_as);
                self.as4_path = path.unwrap_or_default().numbers;
                (BOTH, true)
            }
            LINK_STATE => {
                self.link_state = value;
                (OPTIONAL, true)
            }
            _ => return None,
        };
        Some(is_sound && category == expected)
    }

    /// Completes the path (RFC 6793 section 4.2.3).
    pub(super) fn merge_paths(&mut self) {
        let full = std::mem::take(&mut self.as4_path);
        if let Some(start) = self.path.numbers.len().checked_sub(full.len()) {
            self.path.numbers[start..].copy_from_slice(&full);
        }
    }

    /// Writes the attributes of a route that begins at the speaker of `asn`, in the order of their codes.
    pub(super) fn write_own(&self, asn: u32, context: &Context<'_>, out: &mut Writer) {
        const IGP: u8 = 0;
        const DEFAULT_PREFERENCE: [u8; 4] = 100u32.to_be_bytes();
        let mut put = |category, code, value: &[u8]| Attribute { category, code, value }.write(out);
        let path = |number: &[u8]| [&[AS_SEQUENCE, 1], number].concat();
        put(TRANSITIVE, ORIGIN, &[IGP]);
        if context.internal {
            put(TRANSITIVE, AS_PATH, &[]);
            put(TRANSITIVE, LOCAL_PREF, &DEFAULT_PREFERENCE);
        } else if context.four_octet_as {
            put(TRANSITIVE, AS_PATH, &path(&asn.to_be_bytes()));
        } else {
            put(TRANSITIVE, AS_PATH, &path(&asn.try_into().unwrap_or(AS_TRANS).to_be_bytes()));
        }
        let needs_as4 = !context.internal && !context.four_octet_as && asn > u16::MAX.into();
        let as4_path = if needs_as4 { path(&asn.to_be_bytes()) } else { Vec::new() };
        for (code, value) in [
            (EXTENDED_COMMUNITIES, self.extended_communities.as_flattened()),
            (AS4_PATH, &as4_path),
            (IPV6_COMMUNITIES, self.ipv6_communities.as_flattened()),
        ] {
            if !value.is_empty() {
                put(OPTIONAL | TRANSITIVE, code, value);
            }
        }
    }
}

impl AsPath {
    fn read(value: &[u8], four_octets: bool, allows_confederation: bool) -> Option<Self> {
        let (mut path, mut all) = (Self::default(), Reader::new(value));
        while !all.is_empty() {
            let (kind, count) = (all.u8().ok()?, all.u8().ok().filter(|&count| count > 0)?);
            let number = |_| if four_octets { all.u32() } else { all.u16().map(u32::from) };
            // No AS has the number zero (RFC 7607).
            let numbers = (0..count).map(number).map(|number| number.ok().filter(|&number| number != 0));
            let numbers: Vec<u32> = numbers.collect::<Option<_>>()?;
            path.length += match kind {
                AS_SEQUENCE => numbers.len(),
                AS_SET => 1,
                AS_CONFED_SEQUENCE | AS_CONFED_SET if allows_confederation => {
                    path.is_confederated = true;
                    continue;
                }
                _ => return None,
            };
            path.numbers.extend(numbers);
        }
        Some(path)
    }
}
