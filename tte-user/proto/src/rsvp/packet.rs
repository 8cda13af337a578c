//! RSVP messages as lists of objects. tte repeats them, so it reads only what it must.

use std::net::Ipv4Addr;

use crate::wire::{Reader, TooLong, Truncated, Writer};

/// RSVP's number in an IP header.
pub const PROTOCOL: u8 = 46;

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 8;
const OBJECT_HEADER_BYTES: usize = 4;

pub mod kind {
    pub const PATH: u8 = 1;
    pub const RESV: u8 = 2;
    pub const PATH_TEAR: u8 = 5;
    pub const RESV_TEAR: u8 = 6;
    /// RFC 2961 section 3.
    pub const BUNDLE: u8 = 12;
}

pub mod class {
    pub const SESSION: u8 = 1;
    pub const HOP: u8 = 3;
    pub const INTEGRITY: u8 = 4;
    pub const TIME_VALUES: u8 = 5;
    pub const STYLE: u8 = 8;
    pub const FILTER_SPEC: u8 = 10;
    pub const SENDER_TEMPLATE: u8 = 11;
    pub const POLICY_DATA: u8 = 14;
    pub const RESV_CONFIRM: u8 = 15;
    pub const MESSAGE_ID: u8 = 23;
    pub const MESSAGE_ID_ACK: u8 = 24;
    pub const ADMIN_STATUS: u8 = 196;
    pub const ALARM_SPEC: u8 = 198;
}

/// Why bytes are no RSVP message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// It has another version than 1.
    #[error("it is not RSVP version 1")]
    Version,
    /// A length does not fit.
    #[error("a length is impossible")]
    Length,
    #[error("its checksum is wrong")]
    Checksum,
}

impl From<Truncated> for Malformed {
    fn from(_: Truncated) -> Self {
        Self::Length
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    /// Its Class-Num.
    pub class: u8,
    /// Its C-Type.
    pub kind: u8,
    /// Its content, a multiple of four bytes.
    pub body: Vec<u8>,
}

impl Object {
    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (length, class, kind) = (usize::from(reader.u16()?), reader.u8()?, reader.u8()?);
        let length = length.checked_sub(OBJECT_HEADER_BYTES).filter(|length| length % 4 == 0);
        Ok(Self { class, kind, body: reader.bytes(length.ok_or(Malformed::Length)?)?.to_vec() })
    }

    /// Its first word, such as an address or a period.
    pub fn word(&self) -> Option<u32> {
        Reader::new(&self.body).u32().ok()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The flags of its header, which tell what its sender supports.
    pub flags: u8,
    pub kind: u8,
    /// The TTL that it was sent with.
    pub ttl: u8,
    /// In order.
    pub objects: Vec<Object>,
}

impl Message {
    /// The message in a datagram, or those of a bundle.
    ///
    /// # Errors
    /// Any of them is malformed.
    pub fn decode(datagram: &[u8]) -> Result<Vec<Self>, Malformed> {
        let read = |(mut message, mut body): (Self, Reader<'_>)| {
            message.objects = body.repeat(Object::read)?;
            Ok(message)
        };
        match Self::header(&mut Reader::new(datagram))? {
            (Self { kind: kind::BUNDLE, .. }, mut body) => body.repeat(|body| read(Self::header(body)?)),
            single => Ok(vec![read(single)?]),
        }
    }

    fn header<'a>(reader: &mut Reader<'a>) -> Result<(Self, Reader<'a>), Malformed> {
        let [first, kind, sum @ .., ttl, _, high, low]: [u8; HEADER_BYTES] = reader.clone().array()?;
        let whole = reader.bytes(u16::from_be_bytes([high, low]).into())?;
        let body = whole.get(HEADER_BYTES..).ok_or(Malformed::Length)?;
        if first >> 4 != VERSION {
            Err(Malformed::Version)
        } else if sum != [0, 0] && checksum(whole) != 0 {
            Err(Malformed::Checksum)
        } else {
            Ok((Self { flags: first & 0xf, kind, ttl, objects: Vec::new() }, Reader::new(body)))
        }
    }

    /// Its bytes.
    ///
    /// # Errors
    /// It is longer than 65,535 bytes.
    pub fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let mut writer = Writer::default();
        writer.bytes(&[VERSION << 4 | self.flags, self.kind, 0, 0, self.ttl, 0]).counted16(
            HEADER_BYTES,
            |writer| {
                for Object { class, kind, body } in &self.objects {
                    writer.counted16(2, |writer| _ = writer.u8(*class).u8(*kind).bytes(body));
                }
            },
        );
        let mut bytes = writer.finish()?;
        // Zero would say that there is none.
        let sum = Some(checksum(&bytes)).filter(|&sum| sum != 0).unwrap_or(u16::MAX);
        bytes[2..4].copy_from_slice(&sum.to_be_bytes());
        Ok(bytes)
    }

    pub fn all(&self, class: u8) -> impl Iterator<Item = &Object> {
        self.objects.iter().filter(move |object| object.class == class)
    }

    pub fn find(&self, class: u8) -> Option<&Object> {
        self.all(class).next()
    }
}

/// The destination and the payload of an IPv4 packet that holds a whole RSVP datagram.
pub fn in_ipv4(packet: &[u8]) -> Option<(Ipv4Addr, &[u8])> {
    const FRAGMENT_BITS: u16 = 0x3fff;
    let header: &[u8; 20] = packet.first_chunk()?;
    let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let payload = packet.get(usize::from(header[0] & 0xf) * 4..word(2).into())?;
    let is_whole = header[0] >> 4 == 4 && header[9] == PROTOCOL && word(6) & FRAGMENT_BITS == 0;
    is_whole.then_some((Ipv4Addr::from(*header.last_chunk::<4>()?), payload))
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]));
    !words.fold(0_u16, |sum, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}
