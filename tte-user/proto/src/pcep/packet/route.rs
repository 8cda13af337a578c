//! The subobjects of an ERO or RRO (RFC 8664 section 4.3, RFC 9603 section 4.3).

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use super::SetupType;
use crate::pcep::ErrorCode;
use crate::wire::{Reader, Truncated, Writer, flag};

pub(super) const IPV4_PREFIX: u8 = 1;
pub(super) const IPV6_PREFIX: u8 = 2;
const SR_MPLS: u8 = 36;
const SRV6: u8 = 40;
/// The L flag of an ERO's subobject, and the X flag of an XRO's.
const TOP_FLAG: u8 = 0x80;

const NAI_TYPE_SHIFT: u16 = 12;
const MPLS_IS_LABEL: u16 = 0b0001;
const MPLS_WHOLE_ENTRY: u16 = 0b0010;
const MPLS_NO_SID: u16 = 0b0100;
const MPLS_NO_NAI: u16 = 0b1000;
const SRV6_NO_SID: u16 = 0b0001;
const SRV6_NO_NAI: u16 = 0b0010;
const SRV6_STRUCTURE: u16 = 0b0100;
const LABEL_SHIFT: u32 = 12;
const UNKNOWN_BEHAVIOUR: u16 = 0xffff;
/// A longer path is no real one, and would only fill a database.
const MAX_SUBOBJECTS: usize = 255;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// The kind of its subobjects. An empty one arrives as [`SetupType::RSVP`].
    pub setup: SetupType,
    /// In the order visited. A hop of RSVP-TE is a node with no identifier.
    pub segments: Vec<Segment>,
}

/// One step of a path. It has at least one of its two parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// What goes into the packet.
    pub id: Option<SegmentId>,
    /// What it stands for.
    pub nai: Option<Nai>,
    /// The L flag, which means nothing to tte and is reported as it came.
    pub loose: bool,
    /// The endpoint behaviour of an SRv6 SID. tte does not act on it, and echoes it in reports.
    pub behaviour: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentId {
    Label(u32),
    /// An offset into a block of labels.
    Index(u32),
    Srv6(Ipv6Addr),
}

/// A node or adjacency identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nai {
    /// A router, by one of its addresses.
    Node(IpAddr),
    /// A link, by its two addresses.
    Adjacency {
        /// At the sending end.
        local: IpAddr,
        /// At the receiving end, of the same family.
        remote: IpAddr,
    },
    /// A link that has no addresses of its own.
    Unnumbered {
        /// The sending end.
        local: Interface,
        /// The receiving end, of the same family.
        remote: Interface,
    },
}

/// One end of an unnumbered link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Its router.
    pub node: IpAddr,
    /// Its identifier there.
    pub id: u32,
}

impl Nai {
    /// Types 1 to 6 are node, adjacency and unnumbered adjacency, each for IPv4 and then IPv6.
    fn read(kind: u16, body: &mut Reader<'_>) -> Result<Self, Truncated> {
        let address = |body: &mut Reader<'_>| body.address(kind.is_multiple_of(2));
        let end = |body: &mut Reader<'_>| Ok(Interface { node: address(body)?, id: body.u32()? });
        Ok(match kind {
            1 | 2 => Self::Node(address(body)?),
            3 | 4 => Self::Adjacency { local: address(body)?, remote: address(body)? },
            _ => Self::Unnumbered { local: end(body)?, remote: end(body)? },
        })
    }

    fn kind(self) -> u16 {
        let (for_ipv4, address) = match self {
            Self::Node(address) => (1, address),
            Self::Adjacency { local, .. } => (3, local),
            Self::Unnumbered { local, .. } => (5, local.node),
        };
        for_ipv4 + u16::from(address.is_ipv6())
    }

    fn write(self, body: &mut Writer) {
        match self {
            Self::Node(address) => body.address(address),
            Self::Adjacency { local, remote } => body.address(local).address(remote),
            Self::Unnumbered { local, remote } => {
                body.address(local.node).u32(local.id).address(remote.node).u32(remote.id)
            }
        };
    }
}

/// A subobject's type, its top flag, and its body.
pub(super) fn subobject<'a>(reader: &mut Reader<'a>) -> Result<(u8, bool, Reader<'a>), Truncated> {
    let kind = reader.u8()?;
    let length = usize::from(reader.u8()?).checked_sub(2).ok_or(Truncated)?;
    Ok((kind & !TOP_FLAG, kind & TOP_FLAG != 0, Reader::new(reader.bytes(length)?)))
}

pub(super) fn write_subobject(
    writer: &mut Writer,
    kind: u8,
    top_flag: bool,
    write: impl FnOnce(&mut Writer),
) {
    let mut body = Writer::default();
    write(&mut body);
    let body = body.finish().unwrap_or_default();
    writer.u8(kind | flag(top_flag, TOP_FLAG)).count8(2 + body.len()).bytes(&body);
}

impl Segment {
    /// A strict one, of unstated behaviour.
    pub fn new(id: Option<SegmentId>, nai: Option<Nai>) -> Self {
        Self { id, nai, loose: false, behaviour: UNKNOWN_BEHAVIOUR }
    }

    fn read_mpls(mut body: Reader<'_>) -> Result<Self, ErrorCode> {
        let word = body.u16()?;
        let (kind, has) = (word >> NAI_TYPE_SHIFT, |flag| word & flag != 0);
        match (has(MPLS_NO_SID), has(MPLS_NO_NAI)) {
            (true, true) => return Err(ErrorCode::EMPTY_SEGMENT),
            (_, false) if kind > 6 => return Err(ErrorCode::UNSUPPORTED_NAI),
            (_, no_nai) if no_nai != (kind == 0) => return Err(ErrorCode::MALFORMED_OBJECT),
            (true, _) if has(MPLS_IS_LABEL) => return Err(ErrorCode::MALFORMED_OBJECT),
            _ if has(MPLS_WHOLE_ENTRY) && !has(MPLS_IS_LABEL) => return Err(ErrorCode::MALFORMED_OBJECT),
            _ => {}
        }
        let id = |sid| {
            if has(MPLS_IS_LABEL) { SegmentId::Label(sid >> LABEL_SHIFT) } else { SegmentId::Index(sid) }
        };
        let id = (!has(MPLS_NO_SID)).then(|| body.u32().map(id)).transpose()?;
        let nai = (kind != 0).then(|| Nai::read(kind, &mut body)).transpose()?;
        body.is_empty().then_some(Self::new(id, nai)).ok_or(ErrorCode::MALFORMED_OBJECT)
    }

    fn read_srv6(mut body: Reader<'_>) -> Result<Self, ErrorCode> {
        let (word, _reserved, behaviour) = (body.u16()?, body.u16()?, body.u16()?);
        let (kind, has) = (word >> NAI_TYPE_SHIFT, |flag| word & flag != 0);
        match (has(SRV6_NO_SID), has(SRV6_NO_NAI)) {
            (true, true) => return Err(ErrorCode::EMPTY_SRV6_SEGMENT),
            (_, false) if kind > 6 => return Err(ErrorCode::UNSUPPORTED_SRV6_NAI),
            (_, no_nai) if no_nai != (kind == 0) || kind % 2 == 1 => return Err(ErrorCode::MALFORMED_OBJECT),
            (true, _) if has(SRV6_STRUCTURE) => return Err(ErrorCode::MALFORMED_OBJECT),
            _ => {}
        }
        let id = (!has(SRV6_NO_SID)).then(|| body.array().map(SegmentId::Srv6)).transpose()?;
        let nai = (kind != 0).then(|| Nai::read(kind, &mut body)).transpose()?;
        if has(SRV6_STRUCTURE) {
            let structure: [u8; 8] = body.array()?;
            if structure[..4].iter().copied().map(u32::from).sum::<u32>() > Ipv6Addr::BITS {
                return Err(ErrorCode::BAD_SID_STRUCTURE);
            }
        }
        body.is_empty().then_some(Self { behaviour, ..Self::new(id, nai) }).ok_or(ErrorCode::MALFORMED_OBJECT)
    }

    fn write(&self, writer: &mut Writer, setup: SetupType) {
        let (kind, no_sid, no_nai) = match (setup, self.nai) {
            (SetupType::SRV6, _) => (SRV6, SRV6_NO_SID, SRV6_NO_NAI),
            (SetupType::RSVP, Some(Nai::Node(hop))) => {
                let (kind, bits) = if hop.is_ipv4() { (IPV4_PREFIX, 32) } else { (IPV6_PREFIX, 128) };
                return write_subobject(writer, kind, false, |body| _ = body.address(hop).u8(bits).u8(0));
            }
            _ => (SR_MPLS, MPLS_NO_SID, MPLS_NO_NAI),
        };
        let flags = flag(self.id.is_none(), no_sid)
            | flag(self.nai.is_none(), no_nai)
            | flag(matches!(self.id, Some(SegmentId::Label(_))), MPLS_IS_LABEL);
        write_subobject(writer, kind, self.loose, |body| {
            body.u16(self.nai.map_or(0, Nai::kind) << NAI_TYPE_SHIFT | flags);
            if kind == SRV6 {
                body.u16(0).u16(self.behaviour);
            }
            match self.id {
                Some(SegmentId::Label(label)) => body.u32(label << LABEL_SHIFT),
                Some(SegmentId::Index(index)) => body.u32(index),
                Some(SegmentId::Srv6(sid)) => body.bytes(&sid.octets()),
                None => body,
            };
            self.nai.inspect(|nai| nai.write(body));
        });
    }
}

impl Route {
    pub fn empty(setup: SetupType) -> Self {
        Self { setup, segments: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Whether a packet would carry the same on both. A PCC need not report what each segment stands for.
    pub fn has_ids_of(&self, other: &Self) -> bool {
        self.segments.iter().map(|segment| segment.id).eq(other.segments.iter().map(|segment| segment.id))
    }

    pub(super) fn read(mut body: Reader<'_>) -> Result<Self, ErrorCode> {
        let parts = body.repeat(subobject)?;
        let count = |wanted| parts.iter().filter(|(kind, ..)| *kind == wanted).count();
        let setup = match (count(SR_MPLS), count(SRV6)) {
            (0, 0) => SetupType::RSVP,
            (all, 0) if all == parts.len() => SetupType::SR_MPLS,
            (0, all) if all == parts.len() => SetupType::SRV6,
            (_, 0) => return Err(ErrorCode::MIXED_ERO),
            _ => return Err(ErrorCode::MIXED_SRV6_ERO),
        };
        let (is_empty, mut segments) = (parts.is_empty(), Vec::with_capacity(parts.len()));
        for (kind, loose, mut body) in parts {
            let segment = match kind {
                SR_MPLS => Segment::read_mpls(body)?,
                SRV6 => Segment::read_srv6(body)?,
                IPV4_PREFIX | IPV6_PREFIX => {
                    Segment::new(None, Some(Nai::Node(body.address(kind == IPV6_PREFIX)?)))
                }
                _ => continue,
            };
            segments.push(Segment { loose, ..segment });
        }
        let sort = |segment: &Segment| segment.id.as_ref().map(std::mem::discriminant);
        match setup {
            // It would pass for "no path".
            _ if segments.is_empty() && !is_empty => return Err(ErrorCode::UNSUPPORTED_PARAMETER),
            SetupType::SRV6 if segments.len() > MAX_SUBOBJECTS => {
                return Err(ErrorCode::TOO_MANY_SRV6_SEGMENTS);
            }
            _ if segments.len() > MAX_SUBOBJECTS => return Err(ErrorCode::TOO_MANY_LABELS),
            SetupType::SR_MPLS if segments.iter().any(|segment| sort(segment) != sort(&segments[0])) => {
                return Err(ErrorCode::INCONSISTENT_SIDS);
            }
            _ => {}
        }
        Ok(Self { setup, segments })
    }

    /// An RRO has the format of an ERO, and errors of its own.
    pub(super) fn read_recorded(body: Reader<'_>) -> Result<Self, ErrorCode> {
        Self::read(body).map_err(|code| match code {
            ErrorCode::MIXED_ERO => ErrorCode::MIXED_RRO,
            ErrorCode::MIXED_SRV6_ERO => ErrorCode::MIXED_SRV6_RRO,
            ErrorCode::EMPTY_SEGMENT => ErrorCode::EMPTY_RECORDED_SEGMENT,
            ErrorCode::EMPTY_SRV6_SEGMENT => ErrorCode::EMPTY_RECORDED_SRV6_SEGMENT,
            other => other,
        })
    }

    pub(super) fn write(&self, body: &mut Writer) {
        self.segments.iter().for_each(|segment| segment.write(body, self.setup));
    }
}

/// Such as `16004`, `10.3.0.1->10.3.0.2` or `16004(10.255.0.4)`.
impl fmt::Display for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.id.map(|id| match id {
            SegmentId::Label(label) => label.to_string(),
            SegmentId::Index(index) => format!("index:{index}"),
            SegmentId::Srv6(sid) => sid.to_string(),
        });
        let nai = self.nai.map(|nai| match nai {
            Nai::Node(address) => address.to_string(),
            Nai::Adjacency { local, remote } => format!("{local}->{remote}"),
            Nai::Unnumbered { local, remote } => {
                format!("{}%{}->{}%{}", local.node, local.id, remote.node, remote.id)
            }
        });
        match (id, nai) {
            (Some(id), Some(nai)) => write!(f, "{id}({nai})"),
            (id, nai) => f.write_str(&id.or(nai).unwrap_or_default()),
        }
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.segments.iter().map(Segment::to_string).collect::<Vec<_>>().join(" "))
    }
}
