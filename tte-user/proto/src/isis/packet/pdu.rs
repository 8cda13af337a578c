//! The three kinds of PDU (ISO 10589 section 9).

use std::ops::RangeInclusive;

use tte_core::config::{IsisLevel as Level, KeyUse};

use super::Tlv;
use crate::isis::{LspId, NodeId, SystemId};
use crate::wire::{Reader, Truncated, Writer};

#[derive(Clone, Debug, PartialEq)]
pub enum Pdu {
    /// Makes and keeps an adjacency.
    Hello(Hello),
    Lsp(Lsp),
    Snp(Snp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Levels {
    One = 1,
    Two = 2,
    Both = 3,
}

impl Levels {
    pub fn has(self, level: Level) -> bool {
        self == Self::Both || self == level.into()
    }

    /// Each of them, lowest first.
    pub fn iter(self) -> impl Iterator<Item = Level> {
        [Level::One, Level::Two].into_iter().filter(move |&level| self.has(level))
    }

    pub(super) fn from_bits(bits: u8) -> Option<Self> {
        [Self::One, Self::Two, Self::Both].into_iter().find(|&levels| levels as u8 == bits & Self::Both as u8)
    }
}

impl From<Level> for Levels {
    fn from(level: Level) -> Self {
        if level == Level::One { Self::One } else { Self::Two }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Hello {
    pub circuit: Circuit,
    /// What the sender runs on it.
    pub levels: Levels,
    pub source: SystemId,
    /// Seconds of silence after which the sender counts as gone.
    pub holding_time: u16,
    pub tlvs: Vec<Tlv>,
}

/// What a hello says about its kind of link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Circuit {
    PointToPoint {
        local_id: u8,
    },
    /// Any number, which elect one to speak for `lan`.
    Lan {
        level: Level,
        priority: u8,
        lan: NodeId,
    },
}

/// What tells one copy of an LSP from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LspEntry {
    /// Seconds left. Zero makes it a purge.
    pub lifetime: u16,
    pub id: LspId,
    /// Higher is newer.
    pub sequence: u32,
    /// Computed when an LSP is encoded.
    pub checksum: u16,
}

impl LspEntry {
    pub fn is_purge(&self) -> bool {
        self.lifetime == 0
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Truncated> {
        Ok(Self {
            lifetime: reader.u16()?,
            id: reader.array()?,
            sequence: reader.u32()?,
            checksum: reader.u16()?,
        })
    }

    pub(super) fn write(&self, out: &mut Writer) {
        out.u16(self.lifetime).bytes(&self.id.octets()).u32(self.sequence).u16(self.checksum);
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lsp {
    /// The database that it belongs to.
    pub level: Level,
    pub entry: LspEntry,
    /// The originator carries no transit traffic.
    pub overload: bool,
    /// The originator reaches other areas.
    pub attached: bool,
    /// The originator runs level 2.
    pub level_two_router: bool,
    pub tlvs: Vec<Tlv>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Snp {
    /// The database that it describes.
    pub level: Level,
    pub source: NodeId,
    /// A complete one lists every LSP that the sender holds in this range. A partial one has none.
    pub range: Option<RangeInclusive<LspId>>,
    pub tlvs: Vec<Tlv>,
}

impl Snp {
    pub fn entries(&self) -> impl Iterator<Item = &LspEntry> {
        self.tlvs.iter().flat_map(|tlv| if let Tlv::LspEntries(entries) = tlv { &entries[..] } else { &[] })
    }
}

impl Pdu {
    pub fn tlvs(&self) -> &[Tlv] {
        let (Self::Hello(Hello { tlvs, .. }) | Self::Lsp(Lsp { tlvs, .. }) | Self::Snp(Snp { tlvs, .. })) =
            self;
        tlvs
    }

    /// The instance that it belongs to (RFC 8202). The standard one is zero.
    pub fn instance(&self) -> u16 {
        let instance = |tlv: &Tlv| if let Tlv::Instance { id, .. } = tlv { Some(*id) } else { None };
        self.tlvs().iter().find_map(instance).unwrap_or(0)
    }

    pub(super) fn key_use(&self) -> KeyUse {
        match self {
            Self::Hello(_) => KeyUse::Hello,
            Self::Lsp(Lsp { level, .. }) | Self::Snp(Snp { level, .. }) => (*level).into(),
        }
    }
}
