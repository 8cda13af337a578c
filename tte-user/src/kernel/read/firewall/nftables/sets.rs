//! Sets and maps.

use std::io;

use tte_engine::system::ruleset::{Datum, Element, Set, Verdict};

use super::request::ask;
use super::sockets::Counter;
use super::tables::{TableId, about};
use crate::kernel::netlink::{Attributes, Client, Request};
use crate::kernel::read::firewall::encoding::{HEADER, name};

pub const NFTA_DATA_VALUE: u16 = 1;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CODE: u16 = 1;
const NFTA_VERDICT_CHAIN: u16 = 2;
const NFTA_SET_FLAGS: u16 = 3;
const NFTA_SET_KEY_LEN: u16 = 5;
const NFTA_SET_DATA_LEN: u16 = 7;
const NFTA_SET_DESC: u16 = 9;
const NFTA_SET_OBJ_TYPE: u16 = 15;
const NFTA_SET_DESC_CONCAT: u16 = 2;
const NFTA_SET_FIELD_LEN: u16 = 1;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_DATA: u16 = 2;
const NFTA_SET_ELEM_FLAGS: u16 = 3;
const NFTA_SET_ELEM_EXPR: u16 = 7;
const NFTA_SET_ELEM_KEY_END: u16 = 10;
const NFTA_SET_ELEM_EXPRESSIONS: u16 = 11;
const NFTA_EXPR_NAME: u16 = 1;
/// The size of all registers.
pub const MAX_LENGTH: usize = 64;
/// The most elements that are read of a verdict map, of a set of output interfaces, or of one inside a rule.
pub const MAX_ELEMENTS: usize = 65_536;

/// A set without its elements.
#[derive(Clone)]
pub struct Shape {
    flags: i32,
    pub key_length: usize,
    pub data_length: usize,
    /// The `NFT_OBJECT_*` that a map gives.
    pub object_type: Option<u32>,
    parts: Vec<usize>,
}

impl Shape {
    pub fn read(client: &mut Client, table: &TableId, set: &str) -> io::Result<Option<Self>> {
        let length =
            |attributes: &Attributes, kind| MAX_LENGTH.min(attributes.be32(kind).unwrap_or(0) as usize);
        let mut shape = None;
        ask(client, &about(Request::new, libc::NFT_MSG_GETSET, table, set), |body| {
            let attributes = Attributes::after(HEADER, body);
            let parts = attributes.nested(NFTA_SET_DESC).list(NFTA_SET_DESC_CONCAT);
            shape = Some(Self {
                flags: attributes.be32(NFTA_SET_FLAGS).unwrap_or(0).cast_signed(),
                key_length: length(&attributes, NFTA_SET_KEY_LEN),
                data_length: length(&attributes, NFTA_SET_DATA_LEN),
                object_type: attributes.be32(NFTA_SET_OBJ_TYPE),
                parts: parts
                    .map(|part| length(&part, NFTA_SET_FIELD_LEN).next_multiple_of(size_of::<u32>()))
                    .collect(),
            });
        })?;
        Ok(shape)
    }

    /// Whether it is written inside a rule, and never changes.
    pub fn is_literal(&self) -> bool {
        let literal = libc::NFT_SET_ANONYMOUS | libc::NFT_SET_CONSTANT;
        self.flags & literal == literal
    }

    /// Whether packets add elements, which the kernel does not announce.
    pub fn is_dynamic(&self) -> bool {
        self.flags & libc::NFT_SET_EVAL != 0
    }

    pub fn expires(&self) -> bool {
        self.flags & libc::NFT_SET_TIMEOUT != 0
    }
}

/// An element as the kernel lists it. The end of an interval sorts before a start with the same key.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Listed {
    /// Absent on the element `*`.
    key: Option<Vec<u8>>,
    /// False if the key is the first one past an interval.
    starts: bool,
    last: Option<Vec<u8>>,
    data: Vec<u8>,
    /// It has a limit or quota, and matches only while that allows.
    is_metered: bool,
}

fn listed(body: &[u8]) -> impl Iterator<Item = Attributes<'_>> {
    Attributes::after(HEADER, body).list(NFTA_SET_ELEM_LIST_ELEMENTS)
}

/// Whether a set has more than `limit` elements. An interval may count twice.
pub fn is_larger(counter: &mut Counter, table: &TableId, set: &str, limit: usize) -> io::Result<bool> {
    counter.exceeds(&about(Request::dump, libc::NFT_MSG_GETSETELEM, table, set), limit, |body| {
        listed(body).count()
    })
}

/// It is `None` if there are more than [`MAX_ELEMENTS`].
pub fn read(client: &mut Client, table: &TableId, set: &str, shape: &Shape) -> io::Result<Option<Set>> {
    let mut all = Vec::new();
    ask(client, &about(Request::dump, libc::NFT_MSG_GETSETELEM, table, set), |body| {
        all.extend(listed(body).take(MAX_ELEMENTS + 1 - all.len()).map(|element| {
            let key = |kind| element.nested(kind).get(NFTA_DATA_VALUE).map(<[u8]>::to_vec);
            let flags = element.be32(NFTA_SET_ELEM_FLAGS).unwrap_or(0).cast_signed();
            let expressions =
                element.list(NFTA_SET_ELEM_EXPRESSIONS).chain([element.nested(NFTA_SET_ELEM_EXPR)]);
            let mut kinds = expressions.filter_map(|expression| expression.text(NFTA_EXPR_NAME));
            Listed {
                is_metered: kinds.any(|kind| kind != "counter" && kind != "last"),
                key: key(NFTA_SET_ELEM_KEY),
                starts: flags & libc::NFT_SET_ELEM_INTERVAL_END == 0,
                last: key(NFTA_SET_ELEM_KEY_END),
                data: element.get(NFTA_SET_ELEM_DATA).unwrap_or_default().into(),
            }
        }));
    })?;
    all.sort();
    all.dedup();
    Ok((all.len() <= MAX_ELEMENTS).then(|| assemble(&all, shape)))
}

fn assemble(all: &[Listed], shape: &Shape) -> Set {
    let has_separate_ends = shape.flags & libc::NFT_SET_INTERVAL != 0 && shape.parts.len() < 2;
    let expires = shape.expires() || all.iter().any(|element| element.is_metered);
    let mut set = Set { parts: shape.parts.clone(), expires, ..Set::default() };
    for (position, element) in all.iter().enumerate().filter(|(_, element)| element.starts) {
        let datum = datum(&Attributes(&element.data));
        let Some(low) = element.key.clone() else {
            set.otherwise = Some(datum);
            continue;
        };
        let high = match (&element.last, all.get(position + 1).and_then(|next| next.key.clone())) {
            (Some(last), _) => last.clone(),
            _ if !has_separate_ends => low.clone(),
            (None, Some(next)) => predecessor(next),
            (None, None) => vec![u8::MAX; low.len()],
        };
        set.elements.push(Element { low, high, datum });
    }
    set
}

fn predecessor(mut key: Vec<u8>) -> Vec<u8> {
    for byte in key.iter_mut().rev() {
        *byte = byte.wrapping_sub(1);
        if *byte != u8::MAX {
            break;
        }
    }
    key
}

pub fn datum(data: &Attributes) -> Datum {
    let verdict = data.nested(NFTA_DATA_VERDICT);
    let chain = || verdict.get(NFTA_VERDICT_CHAIN).map(name).unwrap_or_default();
    Datum::Verdict(match verdict.be32(NFTA_VERDICT_CODE).map(u32::cast_signed) {
        None => return Datum::Bytes(data.get(NFTA_DATA_VALUE).unwrap_or_default().into()),
        Some(libc::NF_ACCEPT) => Verdict::Accept,
        Some(libc::NFT_CONTINUE | libc::NFT_BREAK) => Verdict::Continue,
        Some(libc::NFT_RETURN) => Verdict::Return,
        Some(libc::NFT_JUMP) => Verdict::Jump(chain()),
        Some(libc::NFT_GOTO) => Verdict::Goto(chain()),
        Some(libc::NF_DROP) => Verdict::Drop,
        Some(_) => Verdict::Queue,
    })
}
