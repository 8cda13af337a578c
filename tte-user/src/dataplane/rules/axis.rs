//! Filters as demands on the fields of a packet's key.

use std::collections::BTreeMap;
use std::mem::offset_of;
use std::ops::Range;

use rustc_hash::FxHashMap;
use tte_core::rules::{Condition, Family, Field, Filter, Pattern};
use tte_ebpf::classifier::{HIDDEN_TAG, Key, NO_TAG, shape};

/// One field of the key. They sort so that those which tell most packets from most rules come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Axis {
    rank: u8,
    pub offset: usize,
    pub bits: u32,
    /// A rule may satisfy the next axis instead.
    pub or_next: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Demand<'a> {
    Byte {
        mask: u8,
        value: u8,
    },
    Terms(&'a Condition),
    Tag {
        id: Option<&'a Condition>,
        priority: Option<&'a Condition>,
    },
    /// At least one bit of each of these, unless it is zero.
    Shape([u8; 3]),
}

/// For each axis, the rules that make each demand. Most rules share theirs.
pub fn demands<'a>(
    filters: impl Iterator<Item = &'a Filter>,
) -> BTreeMap<Axis, FxHashMap<Demand<'a>, Vec<usize>>> {
    let mut axes: BTreeMap<Axis, FxHashMap<_, Vec<_>>> = BTreeMap::new();
    for (index, filter) in filters.enumerate() {
        for (axis, demand) in of_filter(filter) {
            axes.entry(axis).or_default().entry(demand).or_default().push(index);
        }
    }
    axes
}

fn of_filter(filter: &Filter) -> Vec<(Axis, Demand<'_>)> {
    let axis = |rank, offset, bits| Axis { rank, offset, bits, or_next: false };
    let mut demands = vec![(axis(4, offset_of!(Key, shape), 8), Demand::Shape(headers(filter)))];
    for (&field, condition) in &filter.conditions {
        let (offset, terms) = (offset(field), Demand::Terms(condition));
        match (field, condition) {
            (_, Condition::Pattern(pattern)) => {
                demands.extend(bytes(*pattern).map(|(at, demand)| (axis(0, offset + at, 8), demand)));
            }
            (Field::Port, _) => demands.extend([
                (Axis { or_next: true, ..axis(2, offset, 16) }, terms),
                (axis(2, offset_of!(Key, destination_port), 16), terms),
            ]),
            (Field::SourcePort | Field::DestinationPort, _) => demands.push((axis(1, offset, 16), terms)),
            _ if is_tag(field) => {}
            _ => demands.push((axis(3, offset, field.bits()), terms)),
        }
    }
    for fields in [[Field::Vlan, Field::VlanPriority], [Field::InnerVlan, Field::InnerVlanPriority]] {
        let [id, priority] = fields.map(|field| filter.conditions.get(&field));
        demands
            .extend(id.or(priority).map(|_| (axis(3, offset(fields[0]), 17), Demand::Tag { id, priority })));
    }
    demands
}

pub fn is_tag(field: Field) -> bool {
    (Field::Vlan..=Field::InnerVlanPriority).contains(&field)
}

fn offset(field: Field) -> usize {
    match field {
        Field::EtherType => offset_of!(Key, ether_type),
        Field::SourceMac => offset_of!(Key, source_mac),
        Field::DestinationMac => offset_of!(Key, destination_mac),
        Field::Vlan | Field::VlanPriority => offset_of!(Key, vlan),
        Field::InnerVlan | Field::InnerVlanPriority => offset_of!(Key, inner_vlan),
        Field::Destination => offset_of!(Key, destination),
        Field::Source => offset_of!(Key, source),
        Field::Protocol => offset_of!(Key, protocol),
        Field::Port | Field::SourcePort => offset_of!(Key, source_port),
        Field::DestinationPort => offset_of!(Key, destination_port),
        Field::IcmpType => offset_of!(Key, icmp_type),
        Field::IcmpCode => offset_of!(Key, icmp_code),
        Field::TcpFlags => offset_of!(Key, tcp_flags),
        Field::Length => offset_of!(Key, length),
        Field::Dscp => offset_of!(Key, dscp),
        Field::Fragment => offset_of!(Key, fragment),
        Field::FlowLabel => offset_of!(Key, flow_label),
    }
}

/// A pattern holds if each of its bytes does, which keeps the tables small whatever its offset.
fn bytes<'a>(pattern: Pattern) -> impl Iterator<Item = (usize, Demand<'a>)> {
    let bytes = pattern.mask().to_be_bytes().into_iter().zip(pattern.bits().to_be_bytes()).enumerate();
    bytes.filter(|(_, (mask, _))| *mask != 0).map(|(at, (mask, value))| (at, Demand::Byte { mask, value }))
}

/// The link, network and transport headers of which a packet must have one.
fn headers(filter: &Filter) -> [u8; 3] {
    /// No packet has this bit.
    const IMPOSSIBLE: u8 = 1 << 7;
    let network = filter.family.map(|family| if family == Family::Ipv4 { shape::IPV4 } else { shape::IPV6 });
    let mut wanted = [None, network, None];
    for field in filter.conditions.keys() {
        let (layer, any) = match field {
            _ if field.is_l2() => (0, shape::ETHERNET),
            Field::FlowLabel => (1, shape::IPV6),
            Field::Port | Field::SourcePort | Field::DestinationPort => (2, shape::TCP | shape::UDP),
            Field::TcpFlags => (2, shape::TCP),
            Field::IcmpType | Field::IcmpCode => (2, shape::ICMP),
            _ => (1, shape::IPV4 | shape::IPV6),
        };
        wanted[layer] = Some(wanted[layer].unwrap_or(any) & any);
    }
    wanted.map(|any| any.map_or(0, |any| any | IMPOSSIBLE))
}

impl Demand<'_> {
    /// The values that satisfy it, as ranges that do not overlap.
    pub fn ranges(self, bits: u32) -> Vec<Range<u32>> {
        let each = |holds: &dyn Fn(u8) -> bool| {
            (0..=u8::MAX)
                .filter(|byte| holds(*byte))
                .map(|byte| u32::from(byte)..u32::from(byte) + 1)
                .collect()
        };
        match self {
            Self::Byte { mask: u8::MAX, value } => {
                std::iter::once(value.into()..u32::from(value) + 1).collect()
            }
            Self::Byte { mask, value } => each(&|byte| byte & mask == value),
            Self::Shape(wanted) => each(&|shape| wanted.iter().all(|&any| any == 0 || shape & any != 0)),
            Self::Terms(condition) => condition.ranges(bits),
            Self::Tag { id, priority } => {
                const ID_BITS: u32 = 12;
                let ids =
                    id.map_or_else(|| std::iter::once(0..1 << ID_BITS).collect(), |id| id.ranges(ID_BITS));
                // The priority and the drop-eligible bit lie above the ID.
                let tops = (0..NO_TAG >> ID_BITS)
                    .filter(|top| priority.is_none_or(|it| it.holds((top >> 1).into())));
                let tags = tops.flat_map(|top| {
                    ids.iter().map(move |ids| (top << ID_BITS) + ids.start..(top << ID_BITS) + ids.end)
                });
                tags.chain(std::iter::once(HIDDEN_TAG..HIDDEN_TAG + 1)).collect()
            }
        }
    }
}
