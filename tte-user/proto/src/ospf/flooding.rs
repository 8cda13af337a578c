//! The LSA headers in Link State Updates and Acknowledgments (RFC 2328 appendix A.3, RFC 5340 appendix A.3).

use std::net::Ipv4Addr;

use tte_core::ospf::{LsaKey, LsaKind, Version};

use crate::wire::{Reader, Truncated};

/// OSPF's number in an IP header.
pub const PROTOCOL: u8 = 89;

const UPDATE: u8 = 4;
const ACKNOWLEDGMENT: u8 = 5;
const LSA_HEADER_BYTES: usize = 20;
/// An LSA of this age is being flushed.
const MAX_AGE: u16 = 3600;
/// RFC 1793 section 2.2.
const DO_NOT_AGE: u16 = 0x8000;

/// One instance of an LSA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub key: LsaKey,
    pub sequence: i32,
    pub checksum: u16,
    pub is_flushed: bool,
}

impl Header {
    pub(super) fn new(key: LsaKey, age: u16, sequence: u32, checksum: u16) -> Self {
        Self { key, sequence: sequence.cast_signed(), checksum, is_flushed: age & !DO_NOT_AGE >= MAX_AGE }
    }

    /// Whether a database that holds this has nothing to learn from `heard` (RFC 2328 section 13.1). A flushed LSA may be
    /// followed by one of any sequence number.
    pub(super) fn covers(&self, heard: &Self) -> bool {
        let rank = |it: &Self| (it.sequence, it.checksum, it.is_flushed);
        if self.is_flushed { heard.is_flushed } else { rank(self) >= rank(heard) }
    }
}

/// The headers that an OSPF packet carries, of the kinds that tte reads. A packet that is cut short gives those before.
pub fn headers(version: Version, packet: &[u8]) -> Vec<Header> {
    let mut headers = Vec::new();
    let _ = read(version, Reader::new(packet), &mut headers);
    headers
}

fn read(version: Version, mut packet: Reader<'_>, headers: &mut Vec<Header>) -> Result<(), Truncated> {
    let (_version, kind, length, _router) = (packet.u8()?, packet.u8()?, packet.u16()?, packet.u32()?);
    let area: Ipv4Addr = packet.array::<4, _>()?;
    let header_bytes = if version == Version::V2 { 24 } else { 16 };
    let _checksum_and_authentication = packet.bytes(header_bytes - 12)?;
    // A digest may follow.
    let mut body = Reader::new(packet.bytes(usize::from(length).saturating_sub(header_bytes))?);
    match kind {
        UPDATE => _ = body.u32()?,
        ACKNOWLEDGMENT => {}
        _ => return Ok(()),
    }
    while !body.is_empty() {
        let (age, code, id, router) =
            (body.u16()?, body.u16()?, body.array::<4, _>()?, body.array::<4, _>()?);
        let (sequence, checksum, length) = (body.u32()?, body.u16()?, body.u16()?);
        if let Some(kind) = kind_of(version, code) {
            let area = (kind != LsaKind::External).then_some(area);
            headers.push(Header::new(LsaKey { kind, id, router, area }, age, sequence, checksum));
        }
        if kind == UPDATE {
            body.bytes(usize::from(length).saturating_sub(LSA_HEADER_BYTES))?;
        }
    }
    Ok(())
}

/// In OSPFv2, the first half of `code` holds options.
fn kind_of(version: Version, code: u16) -> Option<LsaKind> {
    Some(match (version, if version == Version::V2 { code & 0xff } else { code }) {
        (Version::V2, 1) | (Version::V3, 0x2001) => LsaKind::Router,
        (Version::V2, 2) | (Version::V3, 0x2002) => LsaKind::Network,
        (Version::V2, 3) | (Version::V3, 0x2003) => LsaKind::Summary,
        (Version::V2, 4) | (Version::V3, 0x2004) => LsaKind::AsbrSummary,
        (Version::V2, 5) | (Version::V3, 0x4005) => LsaKind::External,
        (Version::V2, 7) | (Version::V3, 0x2007) => LsaKind::Nssa,
        (Version::V2, 10) => LsaKind::Opaque,
        (Version::V3, 0x2009) => LsaKind::IntraAreaPrefix,
        _ => return None,
    })
}
