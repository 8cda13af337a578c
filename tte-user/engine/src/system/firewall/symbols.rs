//! Values and tests, worked out for all packets at once.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::bdd::{Bdd, Diagrams, Variable, bit};
use super::path::{Device, STATE_NEW, Source, Stage};
use super::ruleset::{Datum, Field, Place, Property, Set, SetRef, Test, Unknown, Value, digest};
use crate::system::family::Family;

/// The groups of variables, in their order. The input interface is first, so that it can be filled in cheaply.
const INPUT: [Property; 3] = [Property::Name, Property::Index, Property::Group];
const FIELDS: [Field; 5] =
    [Field::Protocol, Field::ConnectionState, Field::NetworkHeader, Field::TransportHeader, Field::Mark];
/// The slots of a group: the field as the packet came, the connection's mark beside the packet's, and then others.
const ORIGINAL: u16 = 0;
const CONNECTION_MARK: u16 = 1;
const FIRST_FREE_SLOT: u16 = 2;
const IPV4_PROTOCOL: usize = 9;
/// The other bits of `ct state`.
const STATE_INVALID: u32 = 1;
const STATE_ESTABLISHED: u32 = 2;
const STATE_RELATED: u32 = 4;
const STATE_UNTRACKED: u32 = 64;
/// Whether a key is in a larger set is left unknown, unless the key depends on the path.
const MAX_ELEMENTS: usize = 512;
const MAX_FOREIGN_BITS: usize = 8;

/// The bytes that rules have written, by field and offset.
#[derive(Clone, Default, Hash)]
pub struct Packet(pub BTreeMap<(Field, usize), Vec<Bdd>>);

pub struct Symbols {
    pub sets: Diagrams,
    family: Family,
    untracks: bool,
    groups: FxHashMap<u64, u16>,
    slots: FxHashMap<u64, u16>,
}

impl Symbols {
    pub fn new(family: Family, untracks: bool, steps: usize) -> Self {
        let (groups, slots) = Default::default();
        Self { sets: Diagrams::new(steps), family, untracks, groups, slots }
    }

    fn group(&mut self, identity: impl Hash) -> u16 {
        let next = (INPUT.len() + FIELDS.len() + self.groups.len()) as u16;
        *self.groups.entry(digest(identity)).or_insert(next)
    }

    fn group_of(&mut self, field: Field) -> u16 {
        let field = if field == Field::ConnectionMark { Field::Mark } else { field };
        let fixed = INPUT.map(Field::Input).into_iter().chain(FIELDS).position(|own| own == field);
        fixed.map_or_else(|| self.group(field), |group| group as u16)
    }

    fn variables(&mut self, group: u16, slot: u16, offset: usize, length: usize) -> Vec<Bdd> {
        let bits = offset * 8..(offset + length) * 8;
        bits.map(|bit| self.sets.variable(Variable { group, bit: bit as u32, slot })).collect()
    }

    /// A condition that is the same wherever its identity is.
    pub fn condition(&mut self, identity: impl Hash) -> Bdd {
        let group = self.group(identity);
        self.sets.variable(Variable { group, bit: 0, slot: ORIGINAL })
    }

    /// The same for a value.
    fn unknown(&mut self, identity: impl Hash, length: usize) -> Vec<Bdd> {
        let group = self.group(identity);
        self.variables(group, ORIGINAL, 0, length)
    }

    /// The same for a value that will be written to `place`.
    pub fn unknown_for(&mut self, place: Place, identity: impl Hash) -> Vec<Bdd> {
        let next = FIRST_FREE_SLOT + self.slots.len() as u16;
        let slot = *self.slots.entry(digest((place.field, identity))).or_insert(next);
        let group = self.group_of(place.field);
        self.variables(group, slot, place.offset, place.length)
    }

    /// The bits of a value that is written to `place`. Many bits that come from another group are replaced by an
    /// unknown, since a set that ties two groups together doubles in size with each bit.
    pub fn for_writing(&mut self, place: Place, bits: Vec<Bdd>) -> Vec<Bdd> {
        let group = self.group_of(place.field);
        let is_foreign = |bit: &&Bdd| **bit > Bdd::ALL && self.sets.variable_of(**bit).group != group;
        let foreign: BTreeSet<_> = bits.iter().filter(is_foreign).collect();
        if foreign.len() > MAX_FOREIGN_BITS { self.unknown_for(place, &bits) } else { bits }
    }

    /// Whether a variable is a bit of the input interface.
    pub fn is_of_input(variable: Variable) -> bool {
        usize::from(variable.group) < INPUT.len()
    }

    /// What remains of a set for the packets from one interface.
    pub fn given_input(&self, bdd: Bdd, device: &Device) -> Bdd {
        let values = INPUT.map(|property| device.property(property).unwrap_or_default());
        self.sets.given(bdd, |it| Some(bit(values.get(usize::from(it.group))?, it.bit as usize)))
    }

    /// The packets from one interface.
    pub fn arriving_on(&mut self, device: &Device) -> Bdd {
        INPUT.into_iter().rev().fold(Bdd::ALL, |rest, property| {
            let length = if property == Property::Name { libc::IFNAMSIZ } else { size_of::<u32>() };
            let bits = self.original(Field::Input(property).place(length));
            let value = device.property(property).unwrap_or_default();
            let here = self.sets.within(&bits, &value, &value);
            self.sets.and(here, rest)
        })
    }

    /// Each bit of `ct state`, with the packets that have it. Every packet has exactly one.
    fn states(&mut self) -> Vec<(u32, Bdd)> {
        let group = self.group_of(Field::ConnectionState);
        let others = [STATE_INVALID, STATE_RELATED, STATE_ESTABLISHED, STATE_UNTRACKED];
        let (mut states, mut rest) = (Vec::new(), Bdd::ALL);
        for (bit, state) in (0..).zip(&others[..others.len() - usize::from(!self.untracks)]) {
            let variable = self.sets.variable(Variable { group, bit, slot: ORIGINAL });
            states.push((*state, self.sets.and(rest, variable)));
            rest = self.sets.without(rest, variable);
        }
        states.push((STATE_NEW, rest));
        states
    }

    /// The packets that belong to a connection, as only these can be translated.
    pub fn tracked(&mut self) -> Bdd {
        let states =
            self.states().into_iter().filter(|(state, _)| state & (STATE_INVALID | STATE_UNTRACKED) == 0);
        states.fold(Bdd::NONE, |all, (_, packets)| self.sets.or(all, packets))
    }

    /// The packets that begin a connection.
    pub fn beginning(&mut self) -> Bdd {
        self.states()
            .into_iter()
            .find(|&(state, _)| state == STATE_NEW)
            .map_or(Bdd::NONE, |(_, packets)| packets)
    }

    /// A place before any rule has written to it.
    pub fn original(&mut self, place: Place) -> Vec<Bdd> {
        if place.field == Field::ConnectionState {
            let mut bits = Bdd::bits(&[0; size_of::<u32>()]);
            for (state, packets) in self.states() {
                bits = self.sets.choose_bits(packets, &Bdd::bits(&state.to_ne_bytes()), &bits);
            }
            return slice(&bits, place.offset, place.length);
        }
        let slot = if place.field == Field::ConnectionMark { CONNECTION_MARK } else { ORIGINAL };
        let mut bits = Vec::new();
        for offset in place.offset..place.offset + place.length {
            let is_protocol =
                (self.family, place.field, offset) == (Family::Ipv4, Field::NetworkHeader, IPV4_PROTOCOL);
            let (field, offset) = if is_protocol { (Field::Protocol, 0) } else { (place.field, offset) };
            let group = self.group_of(field);
            bits.extend(self.variables(group, slot, offset, 1));
        }
        bits
    }

    pub fn read(&mut self, packet: &Packet, place: Place) -> Vec<Bdd> {
        let mut bits = self.original(place);
        for (byte, offset) in bits.chunks_mut(8).zip(place.offset..) {
            if let Some(written) = packet.0.get(&(place.field, offset)) {
                byte.copy_from_slice(written);
            }
        }
        bits
    }

    /// Changes a place in some packets.
    pub fn write(&mut self, packet: &mut Packet, place: Place, bits: &[Bdd], packets: Bdd) {
        let old = self.read(packet, place);
        let new = self.sets.choose_bits(packets, bits, &old);
        for ((old, new), offset) in old.chunks(8).zip(new.chunks(8)).zip(place.offset..) {
            if old != new {
                packet.0.insert((place.field, offset), new.into());
            }
        }
    }

    /// What tells one unknown from another.
    pub fn identity(&mut self, stage: &Stage, packet: &Packet, unknown: &Unknown) -> u64 {
        let inputs: Vec<_> = unknown.inputs.iter().map(|input| self.value(stage, packet, input)).collect();
        digest((&unknown.words, unknown.settings, stage.side_for(unknown.scope), inputs))
    }

    pub fn value(&mut self, stage: &Stage, packet: &Packet, value: &Value) -> Vec<Bdd> {
        match value {
            Value::Constant(bytes) => Bdd::bits(bytes),
            Value::Read(place) => match stage.source(*place) {
                Source::Known(bytes) => slice(&Bdd::bits(&bytes), place.offset, place.length),
                Source::OneOf(side, values) => {
                    let mut all =
                        values.iter().map(|bytes| slice(&Bdd::bits(bytes), place.offset, place.length));
                    let first = all.next().unwrap_or_default();
                    all.enumerate().fold(first, |rest, (port, bits)| {
                        let is_chosen = self.condition(("port", side, port));
                        self.sets.choose_bits(is_chosen, &bits, &rest)
                    })
                }
                Source::Path(side) => {
                    let group = self.group((place.field, side));
                    self.variables(group, ORIGINAL, place.offset, place.length)
                }
                Source::Packet => self.read(packet, *place),
            },
            Value::And(value, mask) => {
                let bits = self.value(stage, packet, value).into_iter().enumerate();
                bits.map(|(at, own)| if bit(mask, at) { own } else { Bdd::NONE }).collect()
            }
            Value::Xor(one, other) => {
                let (one, other) = (self.value(stage, packet, one), self.value(stage, packet, other));
                let other = slice(&other, 0, one.len() / 8);
                one.into_iter().zip(other).map(|(one, other)| self.sets.xor(one, other)).collect()
            }
            Value::Swapped(value, size) => {
                let bits = self.value(stage, packet, value);
                bits.chunks(8 * size.max(&1))
                    .flat_map(|number| number.chunks(8).rev())
                    .flatten()
                    .copied()
                    .collect()
            }
            Value::Slice { value, offset, length } => {
                slice(&self.value(stage, packet, value), *offset, *length)
            }
            Value::Concatenation(values) => {
                values.iter().flat_map(|it| self.value(stage, packet, it)).collect()
            }
            Value::Mapped { key, map, length } => {
                let bits = self.value(stage, packet, key);
                let Some(set) = usable(stage, key, map) else {
                    return self.unknown(("value", &stage.table.title, map, bits), *length);
                };
                let mut result = vec![Bdd::NONE; length * 8];
                for (packets, datum) in self.branches(&bits, set) {
                    if let Datum::Bytes(bytes) = datum {
                        result = self.sets.choose_bits(packets, &Bdd::bits(bytes), &result);
                    }
                }
                result
            }
            Value::Unknown(unknown, length) => {
                let identity = self.identity(stage, packet, unknown);
                self.unknown(identity, *length)
            }
        }
    }

    /// The packets that pass a test.
    pub fn test(&mut self, stage: &Stage, packet: &Packet, test: &Test) -> Bdd {
        match test {
            Test::Within { value, low, high } => {
                let bits = self.value(stage, packet, value);
                self.sets.within(&bits, low, high)
            }
            Test::Member { key, set } => {
                let bits = self.value(stage, packet, key);
                let Some(set) = usable(stage, key, set) else {
                    return self.condition((&stage.table.title, set, bits));
                };
                self.branches(&bits, set)
                    .into_iter()
                    .fold(Bdd::NONE, |all, (packets, _)| self.sets.or(all, packets))
            }
            Test::Has(Field::ConnectionMark | Field::Conntrack(..)) if stage.base.nat => Bdd::ALL,
            Test::Has(Field::ConnectionMark | Field::Conntrack(..)) => self.tracked(),
            Test::Has(field) => match stage.source(field.place(0)) {
                Source::Known(bytes) => Bdd::constant(!bytes.is_empty()),
                source => self.condition((field, source, "present")),
            },
            Test::Not(test) => {
                let packets = self.test(stage, packet, test);
                self.sets.not(packets)
            }
            Test::Any(tests) => tests.iter().fold(Bdd::NONE, |all, test| {
                let packets = self.test(stage, packet, test);
                self.sets.or(all, packets)
            }),
            Test::Unknown(unknown) => {
                let identity = self.identity(stage, packet, unknown);
                self.condition(identity)
            }
        }
    }

    /// What a set gives for a key, each with the packets for which it does. No packet is in two.
    pub fn branches<'a>(&mut self, key: &[Bdd], set: &'a Set) -> Vec<(Bdd, &'a Datum)> {
        let (mut branches, mut rest) = (Vec::new(), Bdd::ALL);
        let whole = [key.len() / 8];
        let parts = if set.parts.is_empty() { &whole[..] } else { &set.parts };
        for element in &set.elements {
            let (mut packets, mut offset) = (Bdd::ALL, 0);
            for &length in parts {
                if packets == Bdd::NONE || self.sets.is_exhausted() {
                    break;
                }
                let [low, high] =
                    [&element.low, &element.high].map(|it| it.get(offset..).unwrap_or_default());
                let part = self.sets.within(&slice(key, offset, length), low, high);
                (packets, offset) = (self.sets.and(packets, part), offset + length);
            }
            if set.expires && packets != Bdd::NONE {
                let is_alive = self.condition((std::ptr::from_ref(set), key));
                packets = self.sets.and(packets, is_alive);
            }
            packets = self.sets.and(packets, rest);
            if packets != Bdd::NONE {
                rest = self.sets.without(rest, packets);
                branches.push((packets, &element.datum));
            }
        }
        branches.extend(set.otherwise.as_ref().filter(|_| rest != Bdd::NONE).map(|datum| (rest, datum)));
        branches
    }
}

/// A set, if its elements are known and worth the work.
fn usable<'a>(stage: &Stage<'a>, key: &Value, set: &'a SetRef) -> Option<&'a Set> {
    stage.table.set(set).filter(|set| set.elements.len() <= MAX_ELEMENTS || key.depends_on_path())
}

/// Some bytes of a value, which is zero past its end.
fn slice(bits: &[Bdd], offset: usize, length: usize) -> Vec<Bdd> {
    (offset * 8..(offset + length) * 8).map(|at| bits.get(at).copied().unwrap_or(Bdd::NONE)).collect()
}
