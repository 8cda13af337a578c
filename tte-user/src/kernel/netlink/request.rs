//! Building requests.

use netlink_packet_core::{NLA_F_NESTED, NLA_HEADER_SIZE, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST};

use super::attributes::ALIGNMENT;

#[derive(Clone, Debug)]
pub struct Request {
    pub kind: u16,
    pub flags: u16,
    pub body: Vec<u8>,
}

impl Request {
    /// A request about one object. `header` is the fixed part of its family of messages.
    pub fn new(kind: u16, header: &[u8]) -> Self {
        Self { kind, flags: NLM_F_REQUEST | NLM_F_ACK, body: header.to_vec() }
    }

    pub fn dump(kind: u16, header: &[u8]) -> Self {
        Self { kind, flags: NLM_F_REQUEST | NLM_F_DUMP, body: header.to_vec() }
    }

    pub fn flags(mut self, flags: u16) -> Self {
        self.flags |= flags;
        self
    }

    pub fn attribute(mut self, kind: u16, value: &[u8]) -> Self {
        self.body.extend(attribute(kind, value));
        self
    }
}

/// An attribute with its padding.
pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes =
        [&((NLA_HEADER_SIZE + value.len()) as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
    bytes
}

/// An attribute that holds others.
pub fn nested(kind: u16, members: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    attribute(kind | NLA_F_NESTED, &members.into_iter().flatten().collect::<Vec<_>>())
}
