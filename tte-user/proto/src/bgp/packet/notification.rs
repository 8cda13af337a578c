//! NOTIFICATION: the last message of a session (RFC 4271 section 4.5).

use std::fmt;

use tte_core::text::quoted;

use crate::wire::{Reader, Truncated, Writer};

/// An error code and its subcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u8, pub u8);

impl Code {
    pub const NOT_SYNCHRONIZED: Self = Self(1, 1);
    pub const BAD_LENGTH: Self = Self(1, 2);
    pub const BAD_TYPE: Self = Self(1, 3);
    pub const MALFORMED_OPEN: Self = Self(2, 0);
    pub const UNSUPPORTED_VERSION: Self = Self(2, 1);
    pub const BAD_PEER_AS: Self = Self(2, 2);
    pub const BAD_IDENTIFIER: Self = Self(2, 3);
    pub const UNSUPPORTED_PARAMETER: Self = Self(2, 4);
    pub const UNACCEPTABLE_HOLD_TIME: Self = Self(2, 6);
    pub const MALFORMED_ATTRIBUTE_LIST: Self = Self(3, 1);
    pub const UNRECOGNIZED_ATTRIBUTE: Self = Self(3, 2);
    pub const OPTIONAL_ATTRIBUTE: Self = Self(3, 9);
    pub const INVALID_NETWORK: Self = Self(3, 10);
    pub const HOLD_TIMER_EXPIRED: Self = Self(4, 0);
    /// RFC 6608, as are the next two.
    pub const UNEXPECTED_IN_OPEN_SENT: Self = Self(5, 1);
    pub const UNEXPECTED_IN_OPEN_CONFIRM: Self = Self(5, 2);
    pub const UNEXPECTED_IN_ESTABLISHED: Self = Self(5, 3);
    /// RFC 4486, as are the rest.
    pub const TOO_MANY_PREFIXES: Self = Self(6, 1);
    pub const SHUTDOWN: Self = Self(6, 2);
    pub const DECONFIGURED: Self = Self(6, 3);
    pub const RESET: Self = Self(6, 4);
    pub const RECONFIGURED: Self = Self(6, 6);
    pub const COLLISION: Self = Self(6, 7);

    pub fn with(self, data: impl Into<Vec<u8>>) -> Notification {
        Notification { code: self, data: data.into() }
    }

    fn meaning(self) -> &'static str {
        match self {
            Self::NOT_SYNCHRONIZED => "a message had no marker",
            Self::BAD_LENGTH => "bad message length",
            Self::BAD_TYPE => "bad message type",
            Self::UNSUPPORTED_VERSION => "unsupported version",
            Self::BAD_PEER_AS => "bad peer AS",
            Self::BAD_IDENTIFIER => "bad BGP identifier",
            Self::UNSUPPORTED_PARAMETER => "unsupported optional parameter",
            Self::UNACCEPTABLE_HOLD_TIME => "unacceptable hold time",
            Self(2, 7) => "unsupported capability",
            Self::MALFORMED_ATTRIBUTE_LIST => "malformed attribute list",
            Self::UNRECOGNIZED_ATTRIBUTE => "unrecognised well-known attribute",
            Self::OPTIONAL_ATTRIBUTE => "malformed optional attribute",
            Self::INVALID_NETWORK => "invalid network field",
            Self::TOO_MANY_PREFIXES => "too many routes",
            Self::SHUTDOWN => "administrative shutdown",
            Self::DECONFIGURED => "peer de-configured",
            Self::RESET => "administrative reset",
            Self(6, 5) => "connection rejected",
            Self::RECONFIGURED => "configuration change",
            Self::COLLISION => "connection collision",
            Self(1, _) => "bad message header",
            Self(2, _) => "bad OPEN",
            Self(3, _) => "bad UPDATE",
            Self(4, _) => "hold timer expired",
            Self(5, _) => "unexpected message",
            Self(6, _) => "cease",
            _ => "unknown error",
        }
    }
}

/// Why the sender ends the session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub code: Code,
    pub data: Vec<u8>,
}

impl Notification {
    pub(super) fn read(mut body: Reader<'_>) -> Result<Self, Truncated> {
        Ok(Code(body.u8()?, body.u8()?).with(body.rest()))
    }

    pub(super) fn write(&self, out: &mut Writer) {
        // The data may quote an attribute that filled a message of its own.
        const MAX_DATA: usize = 1024;
        out.u8(self.code.0).u8(self.code.1).bytes(&self.data[..self.data.len().min(MAX_DATA)]);
    }

    /// What the operator who ended the session wrote (RFC 9003).
    fn communication(&self) -> Option<&str> {
        let mut text = Reader::new(&self.data).sized8().ok()?;
        let has_one = matches!(self.code, Code::SHUTDOWN | Code::RESET) && !text.is_empty();
        str::from_utf8(text.rest()).ok().filter(|_| has_one)
    }
}

impl From<Code> for Notification {
    fn from(code: Code) -> Self {
        code.with([])
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}/{})", self.code.meaning(), self.code.0, self.code.1)?;
        self.communication().map_or(Ok(()), |text| write!(f, ": {}", quoted(text)))
    }
}
