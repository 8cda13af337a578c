//! Segment identifiers: SR-MPLS (RFC 8667) and SRv6 (RFC 9352).

use std::net::{Ipv4Addr, Ipv6Addr};

use tte_core::topology::{LabelRange, Sid};

use super::{Malformed, Parsed, each_sub_tlv, put_tlv, whole};
use crate::isis::SystemId;
use crate::wire::{Reader, Writer, flag};

const LABEL_MASK: u32 = (1 << 20) - 1;
const LABEL_BYTES: usize = 3;

const PREFIX_READVERTISED: u8 = 0x80;
const PREFIX_NODE: u8 = 0x40;
const PREFIX_NO_PHP: u8 = 0x20;
const PREFIX_EXPLICIT_NULL: u8 = 0x10;
/// The value and local flags, which are set together for a label and clear for an index.
const PREFIX_LABEL: u8 = 0x0c;

const ADJACENCY_IPV6: u8 = 0x80;
const ADJACENCY_LABEL: u8 = 0x30;
const ADJACENCY_SET: u8 = 0x08;

const SID_LABEL: u8 = 1;
const SR_CAPABILITIES: u8 = 2;
/// Labelled IPv4 and IPv6 are both processed.
const SR_BOTH_FAMILIES: u8 = 0xc0;
const CAPABILITY_LEAKED: u8 = 0x02;

/// The segment that leads to a prefix (RFC 8667 section 2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixSid {
    pub sid: Sid,
    /// Zero is the shortest path.
    pub algorithm: u8,
    /// The prefix is another level's or protocol's.
    pub readvertised: bool,
    /// The prefix names the router itself.
    pub node: bool,
    /// The hop before the last must not pop the label.
    pub no_php: bool,
    /// The hop before must swap the label for explicit null.
    pub explicit_null: bool,
}

/// The SR-MPLS segment that crosses a link (RFC 8667 section 2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AdjacencySid {
    pub sid: Sid,
    /// On a LAN, whom it leads to.
    pub neighbor: Option<SystemId>,
    /// It is for IPv6 traffic.
    pub ipv6: bool,
    /// Several links share it.
    pub set: bool,
}

/// The SRv6 segment that leads to a router (RFC 9352 section 7.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EndSid {
    pub sid: Ipv6Addr,
    /// A code point of RFC 8986 section 10.2.
    pub behavior: u16,
}

/// The SRv6 segment that crosses a link (RFC 9352 section 8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EndXSid {
    pub end: EndSid,
    /// On a LAN, whom it leads to.
    pub neighbor: Option<SystemId>,
    /// Zero is the shortest path.
    pub algorithm: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Capability {
    pub router_id: Ipv4Addr,
    /// They are another router's, leaked from level 2 into level 1.
    pub leaked: bool,
    /// The segment routing global block (RFC 8667 section 3.1).
    pub global_block: Vec<LabelRange>,
}

impl PrefixSid {
    pub(super) fn read(mut value: Reader<'_>) -> Parsed<Self> {
        let (flags, algorithm) = (value.u8()?, value.u8()?);
        Ok(Self {
            sid: read_flagged_sid(value, flags, PREFIX_LABEL)?,
            algorithm,
            readvertised: flags & PREFIX_READVERTISED != 0,
            node: flags & PREFIX_NODE != 0,
            no_php: flags & PREFIX_NO_PHP != 0,
            explicit_null: flags & PREFIX_EXPLICIT_NULL != 0,
        })
    }

    pub(super) fn write<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        let flags = flag(self.readvertised, PREFIX_READVERTISED)
            | flag(self.node, PREFIX_NODE)
            | flag(self.no_php, PREFIX_NO_PHP)
            | flag(self.explicit_null, PREFIX_EXPLICIT_NULL);
        write_sid(out.u8(flags | sid_flags(self.sid, PREFIX_LABEL)).u8(self.algorithm), self.sid)
    }
}

impl AdjacencySid {
    pub(super) fn read(mut value: Reader<'_>, on_lan: bool) -> Parsed<Self> {
        let (flags, _weight) = (value.u8()?, value.u8()?);
        let neighbor = on_lan.then(|| value.array()).transpose()?;
        let sid = read_flagged_sid(value, flags, ADJACENCY_LABEL)?;
        Ok(Self { sid, neighbor, ipv6: flags & ADJACENCY_IPV6 != 0, set: flags & ADJACENCY_SET != 0 })
    }

    pub(super) fn write<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        let flags = flag(self.ipv6, ADJACENCY_IPV6) | flag(self.set, ADJACENCY_SET);
        out.u8(flags | sid_flags(self.sid, ADJACENCY_LABEL)).u8(0);
        self.neighbor.inspect(|neighbor| _ = out.bytes(&neighbor.0));
        write_sid(out, self.sid)
    }
}

impl EndSid {
    pub(super) fn read(mut value: Reader<'_>) -> Parsed<Self> {
        let (_flags, behavior, sid) = (value.u8()?, value.u16()?, value.array::<16, _>()?);
        whole(value, Reader::sized8)?;
        Ok(Self { sid, behavior })
    }

    pub(super) fn write<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        out.u8(0).u16(self.behavior).bytes(&self.sid.octets()).sized8(|_no_sub_sub_tlvs| {})
    }
}

/// From its weight on, this is laid out as an [`EndSid`] is from its flags on.
impl EndXSid {
    pub(super) fn read(mut value: Reader<'_>, on_lan: bool) -> Parsed<Self> {
        let neighbor = on_lan.then(|| value.array()).transpose()?;
        let (_flags, algorithm) = (value.u8()?, value.u8()?);
        Ok(Self { end: EndSid::read(value)?, neighbor, algorithm })
    }

    pub(super) fn write<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        self.neighbor.inspect(|neighbor| _ = out.bytes(&neighbor.0));
        self.end.write(out.u8(0).u8(self.algorithm))
    }
}

impl Capability {
    pub(super) fn read(mut value: Reader<'_>) -> Parsed<Self> {
        let (router_id, flags) = (value.array::<4, _>()?, value.u8()?);
        let mut global_block = Vec::new();
        _ = each_sub_tlv(value, |code, mut value| {
            if code == SR_CAPABILITIES && global_block.is_empty() {
                let _flags = value.u8()?;
                global_block = value.repeat(read_range)?;
            }
            Ok(())
        });
        Ok(Self { router_id, leaked: flags & CAPABILITY_LEAKED != 0, global_block })
    }

    pub(super) fn write(&self, out: &mut Writer) {
        out.bytes(&self.router_id.octets()).u8(flag(self.leaked, CAPABILITY_LEAKED));
        if !self.global_block.is_empty() {
            out.u8(SR_CAPABILITIES).sized8(|out| {
                out.u8(SR_BOTH_FAMILIES);
                for range in &self.global_block {
                    put_tlv(out.u24(range.size), SID_LABEL, |value| value.u24(range.first));
                }
            });
        }
    }
}

fn read_range(reader: &mut Reader<'_>) -> Parsed<LabelRange> {
    match (reader.u24()?, reader.u8()?, read_sid(reader.sized8()?)?) {
        (size, SID_LABEL, Sid::Label(first)) => Ok(LabelRange { first, size }),
        _ => Err(Malformed),
    }
}

/// The length tells a label from an index.
fn read_sid(mut value: Reader<'_>) -> Parsed<Sid> {
    if value.len() == LABEL_BYTES {
        Ok(Sid::Label(value.u24()? & LABEL_MASK))
    } else {
        whole(value, Reader::u32).map(Sid::Index)
    }
}

/// A SID whose flags disagree with its length must be ignored (RFC 8667 section 2.1.1.1).
fn read_flagged_sid(value: Reader<'_>, flags: u8, label_flags: u8) -> Parsed<Sid> {
    let sid = read_sid(value)?;
    if flags & label_flags == sid_flags(sid, label_flags) { Ok(sid) } else { Err(Malformed) }
}

fn sid_flags(sid: Sid, label_flags: u8) -> u8 {
    flag(matches!(sid, Sid::Label(_)), label_flags)
}

fn write_sid(out: &mut Writer, sid: Sid) -> &mut Writer {
    match sid {
        Sid::Index(index) => out.u32(index),
        Sid::Label(label) => out.u24(label),
    }
}
