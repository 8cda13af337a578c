//! The fixed headers (ISO 10589 section 9), and the checks that every PDU passes.

use std::ops::Range;

use tte_core::config::{CodePoints, Igp, IsisLevel as Level, Key};

use super::tlv::{self, Tlv};
use super::{Circuit, Hello, Levels, Lsp, LspEntry, Pdu, Snp, auth, checksum};
use crate::isis::{Rejection, SystemId};
use crate::wire::{Reader, TooLong, Writer, flag};

/// The first octet of every PDU.
pub const DISCRIMINATOR: u8 = 0x83;
const VERSION: u8 = 1;
const TYPE_MASK: u8 = 0x1f;

const L1_LAN_HELLO: u8 = 15;
const L2_LAN_HELLO: u8 = 16;
const P2P_HELLO: u8 = 17;
const L1_LSP: u8 = 18;
const L2_LSP: u8 = 20;
const L1_CSNP: u8 = 24;
const L2_CSNP: u8 = 25;
const L1_PSNP: u8 = 26;
const L2_PSNP: u8 = 27;

const LSP_LIFETIME: Range<usize> = 10..12;
const LSP_CHECKSUM: Range<usize> = 24..26;
/// The checksum covers all that follows the lifetime.
const LSP_CHECKSUMMED: usize = LSP_LIFETIME.end;
const LSP_OVERLOAD: u8 = 0x04;
const LSP_ATTACHED: u8 = 0x08;
const PRIORITY_MASK: u8 = 0x7f;

/// Turns PDUs into bytes and back.
#[derive(Clone, Debug, Default)]
pub struct Codec {
    /// The types of the sub-interface draft's TLV and sub-TLV.
    pub code_points: CodePoints,
    /// The first that suits a PDU signs it, and any may verify it. Where none suits, nothing is checked.
    pub keys: Vec<Key>,
    /// Accepts sequence numbers PDUs that have no authentication at all.
    pub accept_bare_snp: bool,
}

impl Codec {
    /// Authenticates as `igp` says, with the default code points.
    pub fn with_keys_of(igp: &Igp) -> Self {
        Self { keys: igp.keys.clone(), accept_bare_snp: !igp.authenticate_snp, ..Self::default() }
    }

    /// Reads one PDU, and ignores any padding of the frame after it. The result has no authentication TLV.
    ///
    /// # Errors
    /// It is malformed, damaged or not authentic.
    pub fn decode(&self, bytes: &[u8]) -> Result<Pdu, Rejection> {
        let mut reader = Reader::new(bytes);
        let (mut pdu, length) = read_header(&mut reader)?;
        let header_length = bytes.len() - reader.len();
        let bytes = bytes.get(..length).ok_or(Rejection::Truncated)?;
        let mut body = Reader::new(bytes.get(header_length..).ok_or(Rejection::Header("length"))?);
        if let Pdu::Lsp(Lsp { entry, .. }) = &pdu
            && !entry.is_purge()
            && (entry.checksum == 0 || !checksum::is_valid(&bytes[LSP_CHECKSUMMED..]))
        {
            return Err(Rejection::Checksum);
        }
        let (Pdu::Hello(Hello { tlvs, .. }) | Pdu::Lsp(Lsp { tlvs, .. }) | Pdu::Snp(Snp { tlvs, .. })) =
            &mut pdu;
        let mut authentication = None;
        while !body.is_empty() {
            // Routers accept and flood a PDU whatever its TLVs hold (RFC 8918 section 4).
            let (Ok(code), Ok(mut value)) = (body.u8(), body.sized8()) else { break };
            let end = length - body.len();
            if code == tlv::AUTHENTICATION {
                authentication.get_or_insert(end - value.len()..end);
            } else {
                let read = Tlv::read(code, value.clone(), &self.code_points);
                tlvs.push(read.unwrap_or_else(|_| Tlv::Unknown { code, value: value.rest().to_vec() }));
            }
        }
        self.authenticate(&pdu, bytes, authentication)?;
        Ok(pdu)
    }

    /// Writes one PDU, with its length, authentication and checksum.
    ///
    /// # Errors
    /// A TLV or the whole is too long.
    pub fn encode(&self, pdu: &Pdu) -> Result<Vec<u8>, TooLong> {
        let mut out = Writer::default();
        let layout = write_header(pdu, &mut out);
        let key = self.keys_for(pdu).next().map(|key| (key, auth::placeholder(key)));
        if let Some((_, placeholder)) = &key {
            super::put_tlv(&mut out, tlv::AUTHENTICATION, |value| value.bytes(placeholder));
        }
        pdu.tlvs().iter().for_each(|tlv| tlv.write(&mut out, &self.code_points));
        let mut bytes = out.finish()?;
        let length = u16::try_from(bytes.len()).map_err(|_| TooLong)?;
        bytes[layout.length_at..][..size_of::<u16>()].copy_from_slice(&length.to_be_bytes());
        if let Some((key, placeholder)) = key {
            let start = usize::from(layout.header_length) + tlv::HEADER_BYTES;
            auth::sign(key, &mut bytes, start..start + placeholder.len());
        }
        if let Pdu::Lsp(Lsp { entry, .. }) = pdu {
            bytes[LSP_LIFETIME].copy_from_slice(&entry.lifetime.to_be_bytes());
            checksum::fill(&mut bytes[LSP_CHECKSUMMED..], LSP_CHECKSUM.start - LSP_CHECKSUMMED);
        }
        Ok(bytes)
    }

    fn keys_for(&self, pdu: &Pdu) -> impl Iterator<Item = &Key> {
        let wanted = pdu.key_use();
        self.keys.iter().filter(move |key| key.uses.contains(&wanted))
    }

    fn authenticate(&self, pdu: &Pdu, bytes: &[u8], value: Option<Range<usize>>) -> Result<(), Rejection> {
        if self.keys_for(pdu).next().is_none() {
            return Ok(());
        }
        let value = match (value, pdu) {
            (Some(value), _) => value,
            (None, Pdu::Snp(_)) if self.accept_bare_snp => return Ok(()),
            (None, Pdu::Snp(_)) => return Err(Rejection::UnauthenticatedSnp),
            (None, _) => return Err(Rejection::Unauthenticated),
        };
        let mut signed = bytes.to_vec();
        if let Pdu::Lsp(lsp) = pdu {
            if lsp.entry.is_purge() && !lsp.tlvs.iter().all(Tlv::is_allowed_in_purge) {
                return Err(Rejection::PurgeWithBody);
            }
            signed[LSP_LIFETIME].fill(0);
            signed[LSP_CHECKSUM].fill(0);
        }
        let is_authentic = self.keys_for(pdu).any(|key| auth::verify(key, &signed, value.clone()));
        if is_authentic { Ok(()) } else { Err(Rejection::WrongKey) }
    }
}

/// Where things are in the header of one type of PDU.
struct Layout {
    header_length: u8,
    length_at: usize,
}

impl Layout {
    fn of(pdu_type: u8) -> Self {
        let (header_length, length_at) = match pdu_type {
            L1_LAN_HELLO | L2_LAN_HELLO => (27, 17),
            P2P_HELLO => (20, 17),
            L1_LSP | L2_LSP => (27, 8),
            L1_CSNP | L2_CSNP => (33, 8),
            _ => (17, 8),
        };
        Self { header_length, length_at }
    }
}

/// The PDU without its TLVs, and the length that it claims.
fn read_header(reader: &mut Reader<'_>) -> Result<(Pdu, usize), Rejection> {
    let [discriminator, header_length, extension, id_length, pdu_type, version, _reserved, _max_areas]: [u8;
        8] = reader.array()?;
    let pdu_type = pdu_type & TYPE_MASK;
    let checks = [
        (discriminator == DISCRIMINATOR, "discriminator"),
        (extension == VERSION && version == VERSION, "version"),
        // Zero stands for the usual six.
        ([0, size_of::<SystemId>()].contains(&id_length.into()), "ID length"),
        (header_length == Layout::of(pdu_type).header_length, "length"),
    ];
    if let Some((_, field)) = checks.into_iter().find(|(passed, _)| !passed) {
        return Err(Rejection::Header(field));
    }
    let is_level_one = matches!(pdu_type, L1_LAN_HELLO | L1_LSP | L1_CSNP | L1_PSNP);
    let level = if is_level_one { Level::One } else { Level::Two };
    let tlvs = Vec::new();
    match pdu_type {
        L1_LAN_HELLO | L2_LAN_HELLO | P2P_HELLO => {
            let levels = Levels::from_bits(reader.u8()?).ok_or(Rejection::Header("circuit type"))?;
            let (source, holding_time, length) = (reader.array()?, reader.u16()?, reader.u16()?);
            let circuit = match pdu_type {
                P2P_HELLO => Circuit::PointToPoint { local_id: reader.u8()? },
                _ => Circuit::Lan { level, priority: reader.u8()? & PRIORITY_MASK, lan: reader.array()? },
            };
            Ok((Pdu::Hello(Hello { circuit, levels, source, holding_time, tlvs }), length.into()))
        }
        L1_LSP | L2_LSP => {
            let (length, entry, flags) = (reader.u16()?, LspEntry::read(reader)?, reader.u8()?);
            let (overload, attached) = (flags & LSP_OVERLOAD != 0, flags & LSP_ATTACHED != 0);
            let level_two_router = flags & Levels::Two as u8 != 0;
            Ok((Pdu::Lsp(Lsp { level, entry, overload, attached, level_two_router, tlvs }), length.into()))
        }
        L1_CSNP | L2_CSNP | L1_PSNP | L2_PSNP => {
            let (length, source) = (reader.u16()?, reader.array()?);
            let is_complete = matches!(pdu_type, L1_CSNP | L2_CSNP);
            let range = if is_complete { Some(reader.array()?..=reader.array()?) } else { None };
            if range.as_ref().is_some_and(|range| range.is_empty()) {
                return Err(Rejection::Header("range"));
            }
            Ok((Pdu::Snp(Snp { level, source, range, tlvs }), length.into()))
        }
        _ => Err(Rejection::Header("type")),
    }
}

/// Leaves zeros for the length, and for an LSP's lifetime and checksum.
fn write_header(pdu: &Pdu, out: &mut Writer) -> Layout {
    let by_level = |level: Level, one, two| if level == Level::One { one } else { two };
    let pdu_type = match pdu {
        Pdu::Hello(Hello { circuit: Circuit::Lan { level, .. }, .. }) => {
            by_level(*level, L1_LAN_HELLO, L2_LAN_HELLO)
        }
        Pdu::Hello(_) => P2P_HELLO,
        Pdu::Lsp(lsp) => by_level(lsp.level, L1_LSP, L2_LSP),
        Pdu::Snp(Snp { level, range: Some(_), .. }) => by_level(*level, L1_CSNP, L2_CSNP),
        Pdu::Snp(snp) => by_level(snp.level, L1_PSNP, L2_PSNP),
    };
    let layout = Layout::of(pdu_type);
    out.bytes(&[DISCRIMINATOR, layout.header_length, VERSION, 0, pdu_type, VERSION, 0, 0]);
    match pdu {
        Pdu::Hello(hello) => {
            out.u8(hello.levels as u8).bytes(&hello.source.0).u16(hello.holding_time).u16(0);
            match hello.circuit {
                Circuit::PointToPoint { local_id } => out.u8(local_id),
                Circuit::Lan { priority, lan, .. } => out.u8(priority).bytes(&lan.octets()),
            };
        }
        Pdu::Lsp(lsp) => {
            LspEntry { lifetime: 0, checksum: 0, ..lsp.entry }.write(out.u16(0));
            let is_type = if lsp.level_two_router { Levels::Both } else { Levels::One };
            out.u8(flag(lsp.attached, LSP_ATTACHED) | flag(lsp.overload, LSP_OVERLOAD) | is_type as u8);
        }
        Pdu::Snp(snp) => {
            out.u16(0).bytes(&snp.source.octets());
            if let Some(range) = &snp.range {
                out.bytes(&range.start().octets()).bytes(&range.end().octets());
            }
        }
    }
    layout
}
