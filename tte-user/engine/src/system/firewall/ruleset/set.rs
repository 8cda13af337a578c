//! Sets and maps, and the verdicts that maps and rules give.

use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SetRef {
    Named(String),
    Literal(Arc<Set>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Set {
    /// The lengths of the parts of a key, each of which has a range of its own. Empty if a key is one number.
    pub parts: Vec<usize>,
    pub elements: Vec<Element>,
    /// What the element `*` gives, which matches what no other does.
    pub otherwise: Option<Datum>,
    /// Elements may time out or use up a limit, which the kernel does not announce.
    pub expires: bool,
}

impl Set {
    pub fn verdicts(&self) -> impl Iterator<Item = &Verdict> {
        let data = self.elements.iter().map(|element| &element.datum).chain(&self.otherwise);
        data.filter_map(|datum| match datum {
            Datum::Verdict(verdict) => Some(verdict),
            Datum::Bytes(_) => None,
        })
    }
}

/// The keys from `low` to `high`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Element {
    pub low: Vec<u8>,
    pub high: Vec<u8>,
    pub datum: Datum,
}

/// What a map gives for a key. In a plain set it is no bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Datum {
    Bytes(Vec<u8>),
    Verdict(Verdict),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    Accept,
    Drop,
    /// A drop that answers the sender, with the keyword of the rule.
    Reject(&'static str),
    /// A program decides, which sees the output interface.
    Queue,
    Continue,
    Return,
    Jump(String),
    Goto(String),
}

impl Verdict {
    pub fn target(&self) -> Option<&str> {
        match self {
            Self::Jump(chain) | Self::Goto(chain) => Some(chain),
            _ => None,
        }
    }
}
