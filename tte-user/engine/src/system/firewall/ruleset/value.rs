//! What a rule reads.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::set::SetRef;
use crate::system::family::Family;

/// Something that a packet has, as bytes in the kernel's own order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Field {
    LinkHeader,
    NetworkHeader,
    TransportHeader,
    /// What follows the transport header.
    InnerHeader,
    /// `NFPROTO_IPV4` or `NFPROTO_IPV6`.
    Family,
    /// Only the packets of this version have it.
    Version(Family),
    EtherType,
    Protocol,
    Mark,
    ConnectionMark,
    /// One of the bits of `ct state`.
    ConnectionState,
    Input(Property),
    Output(Property),
    /// The name of the bridge by which it leaves.
    OutputBridge,
    NextHop,
    Ipsec,
    /// Any other key of `meta` that does not depend on the route.
    Meta(u32),
    /// Any other key of `ct`, with its direction.
    Conntrack(u32, Option<u8>),
}

/// What a rule can ask of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Property {
    Name,
    Index,
    Group,
    Type,
    Kind,
}

impl Field {
    pub fn place(self, length: usize) -> Place {
        Place { field: self, offset: 0, length }
    }

    pub fn depends_on_path(self) -> bool {
        matches!(self, Self::Output(_) | Self::OutputBridge | Self::NextHop | Self::Ipsec)
    }
}

/// Some bytes of a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub field: Field,
    pub offset: usize,
    pub length: usize,
}

impl Place {
    pub const MARK: Self = Self { field: Field::Mark, offset: 0, length: 4 };
    pub const PROTOCOL: Self = Self { field: Field::Protocol, offset: 0, length: 1 };
    pub const SOURCE_PORT: Self = Self { field: Field::TransportHeader, offset: 0, length: 2 };
    pub const DESTINATION_PORT: Self = Self { field: Field::TransportHeader, offset: 2, length: 2 };

    pub fn source(family: Family) -> Self {
        let (offset, length) = if family == Family::Ipv4 { (12, 4) } else { (8, 16) };
        Self { field: Field::NetworkHeader, offset, length }
    }

    pub fn destination(family: Family) -> Self {
        let source = Self::source(family);
        Self { offset: source.offset + source.length, ..source }
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.field == other.field
            && self.offset < other.offset + other.length
            && other.offset < self.offset + self.length
    }
}

/// Bytes that a rule computes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Constant(Vec<u8>),
    Read(Place),
    And(Box<Value>, Vec<u8>),
    Xor(Box<Value>, Box<Value>),
    /// With the bytes of each number of this size reversed.
    Swapped(Box<Value>, usize),
    /// It is zero past the end of `value`.
    Slice {
        value: Box<Value>,
        offset: usize,
        length: usize,
    },
    Concatenation(Vec<Value>),
    Mapped {
        key: Box<Value>,
        map: SetRef,
        length: usize,
    },
    Unknown(Box<Unknown>, usize),
}

/// The parts of a value that are not computed from others.
#[derive(Clone, Copy)]
pub enum Leaf<'a> {
    Read(Place),
    Unknown(&'a Unknown),
    Set(&'a SetRef),
}

impl Leaf<'_> {
    pub fn depends_on_path(self) -> bool {
        match self {
            Self::Read(place) => place.field.depends_on_path(),
            Self::Unknown(unknown) => unknown.scope != Scope::Packet,
            Self::Set(_) => false,
        }
    }
}

impl Value {
    pub fn and(self, mask: &[u8]) -> Self {
        if mask.iter().all(|&byte| byte == u8::MAX) { self } else { Self::And(self.into(), mask.into()) }
    }

    pub fn xor(self, other: Self) -> Self {
        match &other {
            Self::Constant(bytes) if bytes.iter().all(|&byte| byte == 0) => self,
            _ => Self::Xor(self.into(), other.into()),
        }
    }

    pub fn slice(self, offset: usize, length: usize) -> Self {
        match self {
            _ if offset == 0 && length == self.length() => self,
            Self::Read(place) if offset + length <= place.length => {
                Self::Read(Place { offset: place.offset + offset, length, ..place })
            }
            _ => Self::Slice { value: self.into(), offset, length },
        }
    }

    pub fn length(&self) -> usize {
        match self {
            Self::Constant(bytes) => bytes.len(),
            Self::Read(Place { length, .. })
            | Self::Slice { length, .. }
            | Self::Mapped { length, .. }
            | Self::Unknown(_, length) => *length,
            Self::And(value, _) | Self::Xor(value, _) | Self::Swapped(value, _) => value.length(),
            Self::Concatenation(values) => values.iter().map(Self::length).sum(),
        }
    }

    pub fn visit<'a>(&'a self, each: &mut impl FnMut(Leaf<'a>)) {
        match self {
            Self::Constant(_) => {}
            Self::Read(place) => each(Leaf::Read(*place)),
            Self::And(value, _) | Self::Swapped(value, _) | Self::Slice { value, .. } => value.visit(each),
            Self::Xor(one, other) => [one, other].into_iter().for_each(|value| value.visit(each)),
            Self::Concatenation(values) => values.iter().for_each(|value| value.visit(each)),
            Self::Mapped { key, map, .. } => {
                key.visit(each);
                each(Leaf::Set(map));
            }
            Self::Unknown(unknown, _) => unknown.visit(each),
        }
    }

    pub fn depends_on_path(&self) -> bool {
        let mut found = false;
        self.visit(&mut |leaf| found |= leaf.depends_on_path());
        found
    }
}

/// A value, condition or action that tte does not work out. Equal ones with equal inputs give the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Unknown {
    pub words: String,
    /// The digest of its settings.
    pub settings: u64,
    pub scope: Scope,
    pub inputs: Vec<Value>,
}

/// What an [`Unknown`] depends on besides its inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    Packet,
    /// The path, if that has a bridge.
    Bridge,
    Path,
}

impl Unknown {
    pub fn new(words: impl Into<String>, settings: impl std::hash::Hash, scope: Scope) -> Self {
        Self { words: words.into(), settings: digest(settings), scope, inputs: Vec::new() }
    }

    pub fn of(self, inputs: impl IntoIterator<Item = Value>) -> Self {
        Self { inputs: inputs.into_iter().collect(), ..self }
    }

    pub fn value(self, length: usize) -> Value {
        Value::Unknown(self.into(), length)
    }

    pub fn visit<'a>(&'a self, each: &mut impl FnMut(Leaf<'a>)) {
        each(Leaf::Unknown(self));
        self.inputs.iter().for_each(|input| input.visit(each));
    }
}

/// 64 bits that stand for a value wherever only equality matters.
pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
