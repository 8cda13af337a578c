//! The PDUs of IS-IS, as values and as bytes.

mod auth;
mod checksum;
mod codec;
mod handshake;
mod link;
mod pdu;
mod port;
mod prefix;
mod segment;
mod tlv;

pub use codec::{Codec, DISCRIMINATOR};
pub use handshake::{AdjacencyState, ThreeWay};
pub use link::{LinkAttributes, LinkIds, Neighbor};
pub use pdu::{Circuit, Hello, Levels, Lsp, LspEntry, Pdu, Snp};
pub use port::{PortInformation, PortLoad, PortRelationship};
pub use prefix::{Locator, Prefix};
pub use segment::{AdjacencySid, Capability, EndSid, EndXSid, PrefixSid};
pub use tlv::{MultiTopology, Tlv};

use crate::wire::{Reader, Truncated, Writer};

/// The multi-topology identifier of the standard topology (RFC 5120 section 7.5).
pub const STANDARD_TOPOLOGY: u16 = 0;
/// The ID of the topology for IPv6 unicast.
pub const IPV6_TOPOLOGY: u16 = 2;

const TOPOLOGY_MASK: u16 = 0x0fff;

/// The content of a TLV does not parse.
#[derive(Clone, Copy, Debug)]
struct Malformed;

impl From<Truncated> for Malformed {
    fn from(_: Truncated) -> Self {
        Self
    }
}

type Parsed<T> = Result<T, Malformed>;

/// Reads a value that must fill `value` exactly.
fn whole<'a, T, E: Into<Malformed>>(
    mut value: Reader<'a>,
    read: impl FnOnce(&mut Reader<'a>) -> Result<T, E>,
) -> Parsed<T> {
    let parsed = read(&mut value).map_err(Into::into)?;
    if value.is_empty() { Ok(parsed) } else { Err(Malformed) }
}

/// Gives `read` each sub-TLV. One that it cannot parse is skipped like an unknown one (RFC 8918 section 4). One whose
/// length overruns `all` ends the list with an error, which a caller that knows where the next entry begins ignores.
fn each_sub_tlv<'a>(mut all: Reader<'a>, mut read: impl FnMut(u8, Reader<'a>) -> Parsed<()>) -> Parsed<()> {
    while !all.is_empty() {
        let _ = read(all.u8()?, all.sized8()?);
    }
    Ok(())
}

fn put_tlv(out: &mut Writer, code: u8, write: impl FnOnce(&mut Writer) -> &mut Writer) {
    out.u8(code).sized8(|value| _ = write(value));
}
