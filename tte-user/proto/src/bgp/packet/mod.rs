//! BGP messages, and how a stream is cut into them (RFC 4271 section 4).

mod attributes;
mod notification;
mod open;
mod update;

pub use attributes::{AsPath, Attributes};
pub use notification::{Code, Notification};
pub use open::Open;
use tte_core::config::CodePoints;
pub use update::{Context, Update, read_prefix};

use super::Family;
use crate::wire::{Reader, Writer};

pub const MAX_LENGTH: usize = 4096;
/// The longest message where both sides have offered extended messages (RFC 8654).
pub const MAX_EXTENDED_LENGTH: usize = u16::MAX as usize;

const MARKER: [u8; 16] = [0xff; 16];
const HEADER_LENGTH: usize = 19;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// An address family as it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AfiSafi(pub u16, pub u8);

impl AfiSafi {
    pub fn of(family: Family, code_points: CodePoints) -> Self {
        match family {
            Family::Ipv4Unicast => Self(1, 1),
            Family::Ipv6Unicast => Self(2, 1),
            Family::Ipv4Flowspec => Self(1, 133),
            Family::Ipv6Flowspec => Self(2, 133),
            Family::Ipv4FlowspecV2 => Self(1, code_points.flowspec_v2_safi),
            Family::Ipv6FlowspecV2 => Self(2, code_points.flowspec_v2_safi),
            Family::L2FlowspecV2 => Self(6, code_points.flowspec_v2_safi),
            Family::LinkState => Self(16388, 71),
        }
    }

    pub fn among(self, families: &[Family], code_points: CodePoints) -> Option<Family> {
        families.iter().copied().find(|&family| Self::of(family, code_points) == self)
    }

    /// Capabilities and ROUTE-REFRESH have a reserved octet between the two.
    fn from_spaced([high, low, _, safi]: [u8; 4]) -> Self {
        Self(u16::from_be_bytes([high, low]), safi)
    }

    fn write_spaced(self, out: &mut Writer) {
        out.u16(self.0).u8(0).u8(self.1);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Open(Open),
    /// Its body, for [`Update::decode`].
    Update(&'a [u8]),
    Notification(Notification),
    Keepalive,
    /// Asks for the routes of a family again (RFC 2918).
    RouteRefresh(AfiSafi),
}

impl<'a> Message<'a> {
    /// Takes the first message off `stream`, if all of it has arrived.
    ///
    /// # Errors
    /// What the sender must be told.
    pub fn take(stream: &mut &'a [u8], max_length: usize) -> Result<Option<Self>, Notification> {
        let Some(&[marker @ .., high, low, kind]) = stream.first_chunk::<HEADER_LENGTH>() else {
            return Ok(None);
        };
        if marker != MARKER {
            return Err(Code::NOT_SYNCHRONIZED.into());
        }
        let lengths = match kind {
            OPEN => 29..=MAX_LENGTH,
            UPDATE => 23..=max_length,
            NOTIFICATION => 21..=max_length,
            KEEPALIVE => HEADER_LENGTH..=HEADER_LENGTH,
            ROUTE_REFRESH => 23..=max_length,
            _ => return Err(Code::BAD_TYPE.with([kind])),
        };
        let (length, bad_length) =
            (u16::from_be_bytes([high, low]).into(), || Code::BAD_LENGTH.with([high, low]));
        if !lengths.contains(&length) {
            return Err(bad_length());
        }
        let Some(message) = stream.split_off(..length) else { return Ok(None) };
        let mut body = Reader::new(&message[HEADER_LENGTH..]);
        Ok(Some(match kind {
            OPEN => Self::Open(Open::read(body)?),
            UPDATE => Self::Update(body.rest()),
            NOTIFICATION => Self::Notification(Notification::read(body).map_err(|_| bad_length())?),
            ROUTE_REFRESH => {
                Self::RouteRefresh(AfiSafi::from_spaced(body.array().map_err(|_| bad_length())?))
            }
            _ => Self::Keepalive,
        }))
    }

    /// As it is sent.
    ///
    /// # Panics
    /// If it is longer than any message can be.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        match self {
            Self::Open(open) => open.write(out.u8(OPEN)),
            Self::Update(body) => _ = out.u8(UPDATE).bytes(body),
            Self::Notification(notification) => notification.write(out.u8(NOTIFICATION)),
            Self::Keepalive => _ = out.u8(KEEPALIVE),
            Self::RouteRefresh(family) => family.write_spaced(out.u8(ROUTE_REFRESH)),
        }
        let rest = out.finish().expect("an OPEN has room for every family");
        let length = u16::try_from(HEADER_LENGTH - 1 + rest.len()).expect("a rule is checked for its size");
        [&MARKER[..], &length.to_be_bytes(), &rest].concat()
    }
}
