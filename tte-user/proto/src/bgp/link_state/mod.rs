//! BGP-LS (RFC 9552), with the TLVs for utilisation (RFC 8571), SR-MPLS (RFC 9085) and SRv6 (RFC 9514).

mod attribute;
mod domain;
mod nlri;
mod router;

pub use attribute::{Attribute, Behavior, FlaggedSid};
pub use domain::View;
pub use nlri::{Link, Nlri, Node, Object, Prefix, Protocol};
use tte_core::units::Time;

use super::Fault;
use crate::wire::{Reader, Truncated};

/// A node, link, prefix or segment, and what is said of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub nlri: Nlri,
    pub attribute: Attribute,
    pub heard: Time,
}

/// An NLRI has the same form as a TLV.
pub(super) fn read_tlv<'a>(all: &mut Reader<'a>) -> Result<(u16, Reader<'a>), Truncated> {
    Ok((all.u16()?, all.sized16()?))
}

/// Gives `read` each TLV. It says whether it knows the type, and must then have used up the value.
fn each_tlv<'a>(
    mut all: Reader<'a>,
    mut read: impl FnMut(u16, &mut Reader<'a>) -> Result<bool, Truncated>,
) -> Result<(), Fault> {
    while !all.is_empty() {
        let code = all.clone().u16()?;
        let is_sound =
            read_tlv(&mut all).and_then(|(_, mut value)| Ok(!read(code, &mut value)? || value.is_empty()));
        if is_sound != Ok(true) {
            return Err(Fault::Tlv(code));
        }
    }
    Ok(())
}

/// The bits of a multi-topology identifier that are not flags.
const TOPOLOGY_MASK: u16 = 0x0fff;
