//! The two encodings of draft-zl-lsr-igp-sub-interface-relationship-00.

use tte_core::units::Rate;

use super::link::{LINK_IDS, MAX_BANDWIDTH, UTILIZED_BANDWIDTH, read_bandwidth, write_bandwidth};
use super::{LinkIds, Malformed, Parsed, each_sub_tlv};
use crate::isis::NodeId;
use crate::wire::{Reader, Writer};

/// The size and the load of a physical port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortLoad {
    pub max_bandwidth: Option<Rate>,
    /// What all its sub-interfaces carry together.
    pub utilized_bandwidth: Option<Rate>,
}

/// The top-level TLV: a port with its sub-interfaces towards one neighbour.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortRelationship {
    pub neighbor: NodeId,
    /// Names the port.
    pub port: LinkIds,
    /// The link local identifiers of the sub-interfaces.
    pub members: Vec<u32>,
    /// Shared by all of them.
    pub load: PortLoad,
}

/// The sub-TLV: the port under one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortInformation {
    /// Links of one router that have the same identifier share a port.
    pub port: u32,
    /// Shared by all of them.
    pub load: PortLoad,
}

impl PortLoad {
    fn read(sub_tlvs: Reader<'_>) -> Parsed<Self> {
        let mut load = Self::default();
        each_sub_tlv(sub_tlvs, |code, value| {
            match code {
                MAX_BANDWIDTH => load.max_bandwidth = Some(read_bandwidth(value)?),
                UTILIZED_BANDWIDTH => load.utilized_bandwidth = Some(read_bandwidth(value)?),
                _ => {}
            }
            Ok(())
        })?;
        Ok(load)
    }

    fn write(self, out: &mut Writer) {
        write_bandwidth(out, MAX_BANDWIDTH, self.max_bandwidth);
        write_bandwidth(out, UTILIZED_BANDWIDTH, self.utilized_bandwidth);
    }
}

impl PortRelationship {
    /// The most members that fit in one TLV beside both bandwidths.
    pub const MAX_MEMBERS: usize = 55;

    pub(super) fn read(mut value: Reader<'_>) -> Parsed<Self> {
        let (neighbor, _flags) = (value.array()?, value.u8()?);
        if value.u8()? != LINK_IDS {
            return Err(Malformed);
        }
        let port = LinkIds::read(value.sized8()?)?;
        // Inter-Length covers Inter-Number and the members.
        let mut list = value.sized8()?;
        let (count, members) = (list.u8()?, list.repeat(Reader::u32)?);
        if members.len() != usize::from(count) {
            return Err(Malformed);
        }
        Ok(Self { neighbor, port, members, load: PortLoad::read(value)? })
    }

    pub(super) fn write(&self, out: &mut Writer) {
        self.port.write(out.bytes(&self.neighbor.octets()).u8(0));
        out.sized8(|list| {
            list.count8(self.members.len());
            self.members.iter().for_each(|&member| _ = list.u32(member));
        });
        self.load.write(out);
    }
}

impl PortInformation {
    /// The flags have 16 bits in the draft's figure and 8 in its text. The figure wins wherever it parses.
    pub(super) fn read(value: Reader<'_>) -> Parsed<Self> {
        let after_flags = |octets| {
            let mut value = value.clone();
            value.bytes(octets)?;
            Ok(Self { port: value.u32()?, load: PortLoad::read(value)? })
        };
        after_flags(size_of::<u16>()).or_else(|_: Malformed| after_flags(size_of::<u8>()))
    }

    pub(super) fn write<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        self.load.write(out.u16(0).u32(self.port));
        out
    }
}
