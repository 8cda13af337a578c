//! OPEN, and the capabilities in it (RFC 4271 section 4.2, RFC 5492).

use std::net::Ipv4Addr;

use tte_core::config::AS_TRANS;

use super::{AfiSafi, Code, Notification};
use crate::wire::{Reader, Truncated, Writer};

const VERSION: u8 = 4;
const CAPABILITIES: u8 = 2;
/// As the first parameter, it announces lengths of two octets (RFC 9072).
const EXTENDED_LENGTHS: u8 = 255;

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGES: u8 = 6;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;

/// The bits of ADD-PATH's Send/Receive field.
const RECEIVE: u8 = 1;
const SEND: u8 = 2;
/// IPv4 unicast with IPv6 next hops, as an AFI, a SAFI and an AFI.
const IPV4_OVER_IPV6: [u8; 6] = [0, 1, 0, 1, 0, 2];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    /// Its autonomous system, in full if `four_octet_as`.
    pub asn: u32,
    /// In seconds.
    pub hold_time: u16,
    pub router_id: Ipv4Addr,
    /// RFC 4760.
    pub families: Vec<AfiSafi>,
    /// RFC 6793.
    pub four_octet_as: bool,
    /// RFC 2918.
    pub route_refresh: bool,
    /// RFC 8654.
    pub extended_messages: bool,
    /// It takes IPv4 unicast routes with IPv6 next hops (RFC 8950).
    pub ipv6_next_hops: bool,
    /// The families of which it can send several paths for a prefix (RFC 7911).
    pub sends_paths: Vec<AfiSafi>,
    /// Those of which it can receive them.
    pub receives_paths: Vec<AfiSafi>,
}

/// A short OPEN is the only one that is malformed without a subcode of its own.
impl From<Truncated> for Notification {
    fn from(_: Truncated) -> Self {
        Code::MALFORMED_OPEN.into()
    }
}

impl Open {
    pub(super) fn read(mut body: Reader<'_>) -> Result<Self, Notification> {
        if body.u8()? != VERSION {
            return Err(Code::UNSUPPORTED_VERSION.with([0, VERSION]));
        }
        let mut open = Self {
            asn: body.u16()?.into(),
            hold_time: body.u16()?,
            router_id: body.array::<4, _>()?,
            families: Vec::new(),
            four_octet_as: false,
            route_refresh: false,
            extended_messages: false,
            ipv6_next_hops: false,
            sends_paths: Vec::new(),
            receives_paths: Vec::new(),
        };
        let is_extended = matches!(body.clone().rest(), [1..=255, EXTENDED_LENGTHS, ..]);
        let sized = if is_extended { Reader::sized16 } else { Reader::sized8 };
        body.bytes(if is_extended { 2 } else { 0 })?;
        let mut parameters = sized(&mut body)?;
        while !parameters.is_empty() {
            match (parameters.u8()?, sized(&mut parameters)?) {
                (CAPABILITIES, capabilities) => open.read_capabilities(capabilities)?,
                _ => return Err(Code::UNSUPPORTED_PARAMETER.into()),
            }
        }
        if body.is_empty() { Ok(open) } else { Err(Code::MALFORMED_OPEN.into()) }
    }

    fn read_capabilities(&mut self, mut all: Reader<'_>) -> Result<(), Truncated> {
        while !all.is_empty() {
            match (all.u8()?, all.sized8()?) {
                (MULTIPROTOCOL, mut value) => self.families.push(AfiSafi::from_spaced(value.array()?)),
                (FOUR_OCTET_AS, mut value) => (self.asn, self.four_octet_as) = (value.u32()?, true),
                (ROUTE_REFRESH, _) => self.route_refresh = true,
                (EXTENDED_MESSAGES, _) => self.extended_messages = true,
                (EXTENDED_NEXT_HOP, mut value) => {
                    self.ipv6_next_hops |= value.rest().as_chunks().0.contains(&IPV4_OVER_IPV6);
                }
                (ADD_PATH, mut value) => self.read_add_path(value.rest().as_chunks().0),
                _ => {}
            }
        }
        Ok(())
    }

    /// A capability with an unknown value is ignored whole (RFC 7911 section 4).
    fn read_add_path(&mut self, entries: &[[u8; 4]]) {
        if entries.iter().all(|&[.., mode]| (RECEIVE..=RECEIVE | SEND).contains(&mode)) {
            for &[high, low, safi, mode] in entries {
                let family = AfiSafi(u16::from_be_bytes([high, low]), safi);
                self.sends_paths.extend((mode & SEND != 0).then_some(family));
                self.receives_paths.extend((mode & RECEIVE != 0).then_some(family));
            }
        }
    }

    pub(super) fn write(&self, out: &mut Writer) {
        out.u8(VERSION).u16(self.asn.try_into().unwrap_or(AS_TRANS)).u16(self.hold_time);
        out.bytes(&self.router_id.octets());
        out.sized8(|all| _ = all.u8(CAPABILITIES).sized8(|out| self.write_capabilities(out)));
    }

    fn write_capabilities(&self, out: &mut Writer) {
        for family in &self.families {
            out.u8(MULTIPROTOCOL).sized8(|value| family.write_spaced(value));
        }
        let add_path = self.families.iter().filter_map(|family @ &AfiSafi(afi, safi)| {
            let [high, low] = afi.to_be_bytes();
            let bit = |families: &[AfiSafi], bit: u8| if families.contains(family) { bit } else { 0 };
            let mode = bit(&self.sends_paths, SEND) | bit(&self.receives_paths, RECEIVE);
            (mode != 0).then_some([high, low, safi, mode])
        });
        let add_path: Vec<u8> = add_path.flatten().collect();
        for (code, offered, value) in [
            (ROUTE_REFRESH, self.route_refresh, &[][..]),
            (EXTENDED_NEXT_HOP, self.ipv6_next_hops, &IPV4_OVER_IPV6),
            (EXTENDED_MESSAGES, self.extended_messages, &[]),
            (FOUR_OCTET_AS, self.four_octet_as, &self.asn.to_be_bytes()),
            (ADD_PATH, !add_path.is_empty(), &add_path),
        ] {
            if offered {
                out.u8(code).count8(value.len()).bytes(value);
            }
        }
    }
}
