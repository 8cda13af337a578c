//! The codec of PCEP messages.

mod attributes;
mod constraint;
mod frame;
mod lsp;
mod open;
mod record;
mod route;

pub use constraint::{Constraint, MetricType};
use frame::{HEADER_BYTES, Object, class, object, tlv, tlvs};
pub use lsp::{Endpoints, Identifiers, LspError, LspObject, Operational};
pub use open::{Capabilities, Depth, Open, SetupType};
pub use record::{Exclusion, Lspa, Record, Reference};
pub use route::{Interface, Nai, Route, Segment, SegmentId};

use super::{CloseReason, ErrorCode, Malformed};
use crate::wire::{Reader, TooLong, Writer};

/// Version 1, in the top three bits.
const VERSION: u8 = 1 << 5;
const VERSION_MASK: u8 = 0b111 << 5;
const OVERLOADED_DURATION: u16 = 2;

mod kind {
    pub const OPEN: u8 = 1;
    pub const KEEPALIVE: u8 = 2;
    pub const REQUEST: u8 = 3;
    pub const REPLY: u8 = 4;
    pub const NOTIFICATION: u8 = 5;
    pub const ERROR: u8 = 6;
    pub const CLOSE: u8 = 7;
    pub const REPORT: u8 = 10;
    pub const UPDATE: u8 = 11;
    pub const INITIATE: u8 = 12;
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Open(Open),
    Keepalive,
    /// PCReq.
    Request(Vec<Record>),
    /// PCRep.
    Reply(Vec<Record>),
    /// PCNtf.
    Notification(Vec<Notification>),
    /// PCErr.
    Error(Box<PcErr>),
    Close(CloseReason),
    /// PCRpt.
    Report(Vec<Record>),
    /// PCUpd.
    Update(Vec<Record>),
    /// PCInitiate.
    Initiate(Vec<Record>),
    Unknown(u8),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PcErr {
    /// Its first error.
    pub code: ErrorCode,
    /// The request that it answers.
    pub request: Option<Reference>,
    /// The update that it answers.
    pub srp: Option<Reference>,
    pub lsp: Option<LspObject>,
    /// The session that the sender would accept.
    pub proposal: Option<Open>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notification {
    /// Its type and value.
    pub code: (u8, u8),
    /// For how many seconds it holds.
    pub seconds: Option<u32>,
}

impl Notification {
    /// The PCE holds as many LSPs of this PCC as it will (RFC 8231 section 5.6).
    pub const RESOURCE_LIMIT: (u8, u8) = (4, 1);
    /// The sender wants no more adjustments of bandwidth (RFC 8733 section 5.7).
    pub const OVERWHELMED: (u8, u8) = (5, 1);
    /// The sender accepts adjustments of bandwidth again.
    pub const RECOVERED: (u8, u8) = (5, 2);

    fn read(mut body: Reader<'_>) -> Result<Self, Malformed> {
        let [_, _, kind, value]: [u8; 4] = body.array()?;
        let duration = tlvs(&mut body)?.into_iter().find(|(kind, _)| *kind == OVERLOADED_DURATION);
        Ok(Self { code: (kind, value), seconds: duration.map(|(_, mut value)| value.u32()).transpose()? })
    }

    fn write(&self, writer: &mut Writer) {
        object(writer, class::NOTIFICATION, |body| {
            body.bytes(&[0, 0, self.code.0, self.code.1]);
            self.seconds.inspect(|&seconds| tlv(body, OVERLOADED_DURATION, |value| _ = value.u32(seconds)));
        });
    }
}

impl PcErr {
    fn read(objects: &[Object<'_>]) -> Result<Self, Malformed> {
        let [_, _, kind, value]: [u8; 4] = first(objects, class::ERROR)?.array()?;
        let reference = |class| first(objects, class).ok().map(Reference::read).transpose();
        Ok(Self {
            code: ErrorCode(kind, value),
            request: reference(class::RP)?,
            srp: reference(class::SRP)?,
            lsp: first(objects, class::LSP).ok().map(LspObject::read).transpose()?,
            proposal: first(objects, class::OPEN).ok().map(Open::read).transpose()?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        self.request.inspect(|request| object(writer, class::RP, |body| request.write(body)));
        self.srp.inspect(|srp| object(writer, class::SRP, |body| srp.write(body)));
        object(writer, class::ERROR, |body| _ = body.bytes(&[0, 0, self.code.0, self.code.1]));
        self.lsp.iter().for_each(|lsp| lsp.write(writer));
        self.proposal.iter().for_each(|open| open.write(writer));
    }
}

fn first<'a>(objects: &[Object<'a>], class: u8) -> Result<Reader<'a>, Malformed> {
    objects
        .iter()
        .find(|object| object.class == class)
        .map(|object| object.body.clone())
        .ok_or(Malformed::Empty)
}

impl Message {
    pub fn error(code: ErrorCode, record: &Record) -> Self {
        // Only these are followed by the LSP object (RFC 8231 section 8.5).
        let names_lsp = matches!(code, ErrorCode::NOT_DELEGATED | ErrorCode::UNUSABLE_REPORT);
        let lsp = record.lsp.as_ref().filter(|_| names_lsp);
        let lsp = lsp.map(|lsp| LspObject { plsp_id: lsp.plsp_id, ..LspObject::default() });
        Self::Error(Box::new(PcErr { code, request: record.request, srp: record.srp, lsp, proposal: None }))
    }

    /// The first message of a stream and its length, or `None` while it is incomplete.
    ///
    /// # Errors
    /// The framing is broken. A fault within one request or report is its [`Record::fault`] instead.
    pub fn decode(stream: &[u8]) -> Result<Option<(Self, usize)>, Malformed> {
        let Some(&[version, kind, high, low]) = stream.first_chunk() else { return Ok(None) };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if version & VERSION_MASK != VERSION {
            return Err(Malformed::Version);
        }
        if length < HEADER_BYTES {
            return Err(Malformed::Length);
        }
        let Some(body) = stream.get(HEADER_BYTES..length) else { return Ok(None) };
        let objects = || Reader::new(body).repeat(Object::read);
        let records = || objects().map(|objects| Record::read_all(objects, kind));
        let message = match kind {
            kind::OPEN => match &objects()?[..] {
                [only] if only.class == class::OPEN => Self::Open(Open::read(only.body.clone())?),
                _ => return Err(Malformed::Empty),
            },
            kind::KEEPALIVE => Self::Keepalive,
            kind::REQUEST => Self::Request(records()?),
            kind::REPLY => Self::Reply(records()?),
            kind::NOTIFICATION => {
                let notes = objects()?.into_iter().filter(|object| object.class == class::NOTIFICATION);
                Self::Notification(notes.map(|note| Notification::read(note.body)).collect::<Result<_, _>>()?)
            }
            kind::ERROR => Self::Error(Box::new(PcErr::read(&objects()?)?)),
            kind::CLOSE => Self::Close(CloseReason(first(&objects()?, class::CLOSE)?.u32()? as u8)),
            kind::REPORT => Self::Report(records()?),
            kind::UPDATE => Self::Update(records()?),
            kind::INITIATE => Self::Initiate(records()?),
            other => Self::Unknown(other),
        };
        Ok(Some((message, length)))
    }

    /// Its bytes.
    ///
    /// # Errors
    /// It is longer than 65,535 bytes.
    pub fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let mut writer = Writer::default();
        writer.u8(VERSION).u8(self.kind()).counted16(HEADER_BYTES, |body| match self {
            Self::Open(open) => open.write(body),
            Self::Keepalive | Self::Unknown(_) => {}
            Self::Notification(notes) => notes.iter().for_each(|note| note.write(body)),
            Self::Error(error) => error.write(body),
            Self::Close(reason) => object(body, class::CLOSE, |body| _ = body.u32(reason.0.into())),
            Self::Request(records)
            | Self::Reply(records)
            | Self::Report(records)
            | Self::Update(records)
            | Self::Initiate(records) => records.iter().for_each(|record| record.write(body)),
        });
        writer.finish()
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Open(_) => kind::OPEN,
            Self::Keepalive => kind::KEEPALIVE,
            Self::Request(_) => kind::REQUEST,
            Self::Reply(_) => kind::REPLY,
            Self::Notification(_) => kind::NOTIFICATION,
            Self::Error(_) => kind::ERROR,
            Self::Close(_) => kind::CLOSE,
            Self::Report(_) => kind::REPORT,
            Self::Update(_) => kind::UPDATE,
            Self::Initiate(_) => kind::INITIATE,
            Self::Unknown(kind) => *kind,
        }
    }
}
