//! The LSP object (RFC 8231 section 7.3).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::frame::{class, object, tlv, tlvs};
use crate::wire::{Reader, Truncated, Writer, flag};

const NAME: u16 = 17;
const IPV4_IDENTIFIERS: u16 = 18;
const IPV6_IDENTIFIERS: u16 = 19;
const ERROR_CODE: u16 = 20;

const DELEGATE: u32 = 1 << 0;
const SYNC: u32 = 1 << 1;
const REMOVE: u32 = 1 << 2;
const ADMINISTRATIVE: u32 = 1 << 3;
const OPERATIONAL_SHIFT: u32 = 4;
const OPERATIONAL_MASK: u32 = 0b111;
const CREATE: u32 = 1 << 7;
const FLAG_BITS: u32 = 12;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LspObject {
    /// What the PCC calls the LSP in this session. Zero marks the end of synchronisation.
    pub plsp_id: u32,
    /// The D flag.
    pub delegated: bool,
    /// The S flag.
    pub synchronising: bool,
    /// The R flag.
    pub removed: bool,
    /// The A flag: the LSP is meant to be up.
    pub enabled: bool,
    /// The C flag: a PCE created it.
    pub initiated: bool,
    /// The O field.
    pub operational: Operational,
    /// Its symbolic name. This is a peer's text.
    pub name: Option<String>,
    pub identifiers: Option<Identifiers>,
    /// Why an update failed.
    pub error: Option<LspError>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Operational(pub u8);

impl Operational {
    /// The LSP has no path.
    pub const DOWN: Self = Self(0);
    /// The LSP has a path.
    pub const UP: Self = Self(1);
    /// It carries traffic.
    pub const ACTIVE: Self = Self(2);

    pub fn is_up(self) -> bool {
        matches!(self, Self::UP | Self::ACTIVE)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LspError(pub u32);

impl LspError {
    /// Too many updates are pending.
    pub const BUSY: Self = Self(3);
    pub const UNACCEPTABLE: Self = Self(4);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoints {
    /// The head end. One of the other family than `destination` is sent as unspecified.
    pub source: IpAddr,
    pub destination: IpAddr,
}

impl Endpoints {
    pub(super) fn source_as_sent(&self) -> IpAddr {
        match (self.source, self.destination) {
            (IpAddr::V6(_), IpAddr::V4(_)) => Ipv4Addr::UNSPECIFIED.into(),
            (IpAddr::V4(_), IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
            (source, _) => source,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identifiers {
    /// The tunnel's sender and endpoint.
    pub ends: Endpoints,
    /// Tells the instances of one tunnel apart.
    pub lsp_id: u16,
    /// Tells tunnels apart.
    pub tunnel_id: u16,
}

impl Identifiers {
    /// Stands for every instance of an LSP.
    pub const ZEROS: Self = {
        let nobody = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
        Self { ends: Endpoints { source: nobody, destination: nobody }, lsp_id: 0, tunnel_id: 0 }
    };

    fn read(mut value: Reader<'_>, ipv6: bool) -> Result<Self, Truncated> {
        let (source, lsp_id, tunnel_id) = (value.address(ipv6)?, value.u16()?, value.u16()?);
        let _extended_tunnel_id = value.address(ipv6)?;
        Ok(Self { ends: Endpoints { source, destination: value.address(ipv6)? }, lsp_id, tunnel_id })
    }

    fn write(&self, body: &mut Writer) {
        let source = self.ends.source_as_sent();
        tlv(body, if source.is_ipv6() { IPV6_IDENTIFIERS } else { IPV4_IDENTIFIERS }, |value| {
            value.address(source).u16(self.lsp_id).u16(self.tunnel_id);
            value.address(source).address(self.ends.destination);
        });
    }
}

impl LspObject {
    /// The highest PLSP-ID that is not reserved.
    pub const MAX_PLSP_ID: u32 = 0xF_FFFE;

    pub(super) fn read(mut body: Reader<'_>) -> Result<Self, Truncated> {
        let word = body.u32()?;
        let mut lsp = Self {
            plsp_id: word >> FLAG_BITS,
            delegated: word & DELEGATE != 0,
            synchronising: word & SYNC != 0,
            removed: word & REMOVE != 0,
            enabled: word & ADMINISTRATIVE != 0,
            initiated: word & CREATE != 0,
            operational: Operational((word >> OPERATIONAL_SHIFT & OPERATIONAL_MASK) as u8),
            ..Self::default()
        };
        for (kind, mut value) in tlvs(&mut body)? {
            match kind {
                NAME => lsp.name = Some(String::from_utf8_lossy(value.rest()).trim_end_matches('\0').into()),
                IPV4_IDENTIFIERS | IPV6_IDENTIFIERS => {
                    lsp.identifiers = Some(Identifiers::read(value, kind == IPV6_IDENTIFIERS)?);
                }
                ERROR_CODE => lsp.error = Some(LspError(value.u32()?)),
                _ => {}
            }
        }
        Ok(lsp)
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        let flags = flag(self.delegated, DELEGATE)
            | flag(self.synchronising, SYNC)
            | flag(self.removed, REMOVE)
            | flag(self.enabled, ADMINISTRATIVE)
            | flag(self.initiated, CREATE)
            | u32::from(self.operational.0) << OPERATIONAL_SHIFT;
        object(writer, class::LSP, |body| {
            body.u32(self.plsp_id << FLAG_BITS | flags);
            self.identifiers.inspect(|identifiers| identifiers.write(body));
            self.name.iter().for_each(|name| tlv(body, NAME, |value| _ = value.bytes(name.as_bytes())));
            self.error.inspect(|error| tlv(body, ERROR_CODE, |value| _ = value.u32(error.0)));
        });
    }
}
