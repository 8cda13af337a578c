//! What a rule tests and does.

use super::set::{SetRef, Verdict};
use super::value::{Field, Leaf, Place, Unknown, Value};

/// A rule is its steps in order, up to the first test that fails.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    Test(Test),
    Write(Place, Value),
    /// It changes the packet or the kernel's state in a way that no later test is known to see.
    Effect(Unknown),
    /// It exempts the packet from connection tracking.
    Untrack,
    /// A counter, a log, a comment or MSS clamping. It shows in messages, and counts for nothing.
    Remark(String),
    Verdict(Verdict),
    VerdictMap {
        key: Value,
        map: SetRef,
    },
    /// It also accepts the packet.
    Translate(Box<Translation>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    /// The bytes are compared as one big-endian number.
    Within {
        value: Value,
        low: Vec<u8>,
        high: Vec<u8>,
    },
    Member {
        key: Value,
        set: SetRef,
    },
    /// The packet has this field. Reading one that it lacks ends the rule.
    Has(Field),
    Not(Box<Test>),
    Any(Vec<Test>),
    Unknown(Unknown),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Translation {
    /// Such as `snat` or `MASQUERADE`.
    pub word: &'static str,
    pub translated: Translated,
    /// The first and the last of the new addresses.
    pub addresses: Option<[Value; 2]>,
    /// The same for the ports.
    pub ports: Option<[Value; 2]>,
}

/// Which end of a connection NAT changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Translated {
    Source,
    /// The source, to an address of the output interface.
    Masquerade,
    Destination,
    /// The source after routing, and otherwise the destination.
    ByHook,
}

impl Test {
    pub fn equal(value: Value, bytes: &[u8]) -> Self {
        Self::Within { value, low: bytes.into(), high: bytes.into() }
    }

    pub fn inverted_if(self, inverted: bool) -> Self {
        match self {
            _ if !inverted => self,
            Self::Not(test) => *test,
            _ => Self::Not(self.into()),
        }
    }

    fn visit<'a>(&'a self, each: &mut impl FnMut(Leaf<'a>)) {
        match self {
            Self::Within { value, .. } => value.visit(each),
            Self::Member { key, set } => {
                key.visit(each);
                each(Leaf::Set(set));
            }
            Self::Has(field) => each(Leaf::Read(field.place(0))),
            Self::Not(test) => test.visit(each),
            Self::Any(tests) => tests.iter().for_each(|test| test.visit(each)),
            Self::Unknown(unknown) => unknown.visit(each),
        }
    }
}

impl Step {
    pub fn visit<'a>(&'a self, each: &mut impl FnMut(Leaf<'a>)) {
        match self {
            Self::Test(test) => test.visit(each),
            Self::Write(_, value) => value.visit(each),
            Self::Effect(unknown) => unknown.visit(each),
            Self::VerdictMap { key, map } => {
                key.visit(each);
                each(Leaf::Set(map));
            }
            Self::Translate(nat) => {
                nat.addresses.iter().chain(&nat.ports).flatten().for_each(|it| it.visit(each))
            }
            Self::Untrack | Self::Remark(_) | Self::Verdict(_) => {}
        }
    }

    pub fn depends_on_path(&self) -> bool {
        let mut found = match self {
            Self::Translate(nat) => nat.translated == Translated::Masquerade,
            Self::Verdict(verdict) => *verdict == Verdict::Queue,
            _ => false,
        };
        self.visit(&mut |leaf| found |= leaf.depends_on_path());
        found
    }
}
