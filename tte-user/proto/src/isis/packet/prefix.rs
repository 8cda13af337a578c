//! Reachable prefixes, and SRv6 locators.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use tte_core::rules::{Family, Pattern};

use super::link::{NARROW_METRIC_MASK, NO_OTHER_METRICS, narrow_metric};
use super::{EndSid, Parsed, PrefixSid, each_sub_tlv, put_tlv};
use crate::wire::{Reader, Writer, flag};

const PREFIX_SID: u8 = 3;
const END_SID: u8 = 5;

const DOWN: u8 = 0x80;
const IPV4_HAS_SUB_TLVS: u8 = 0x40;
const IPV4_LENGTH_MASK: u8 = 0x3f;
const IPV6_EXTERNAL: u8 = 0x40;
const IPV6_HAS_SUB_TLVS: u8 = 0x20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Prefix {
    /// Without host bits.
    pub prefix: IpNet,
    pub metric: u32,
    /// It was leaked from level 2 into level 1.
    pub down: bool,
    /// It came from another protocol. The wide IPv4 TLV cannot say so.
    pub external: bool,
    /// SR-MPLS segments that lead to it.
    pub sids: Vec<PrefixSid>,
}

/// The prefix under which a router's SRv6 SIDs lie (RFC 9352 section 7.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Locator {
    pub prefix: IpNet,
    pub metric: u32,
    /// It was leaked from level 2 into level 1.
    pub down: bool,
    /// Zero is the shortest path.
    pub algorithm: u8,
    pub sids: Vec<EndSid>,
}

impl Prefix {
    /// A prefix with a greater metric is not used for routing (RFC 5305 section 4).
    pub const MAX_METRIC: u32 = 0xfe00_0000;

    /// `None` for a mask with holes, which RFC 1195 allows and no forwarding table can hold.
    pub(super) fn read_narrow(reader: &mut Reader<'_>, external: bool) -> Parsed<Option<Self>> {
        let [metric, ..]: [u8; 4] = reader.array()?;
        let (address, mask): (Ipv4Addr, Ipv4Addr) = (reader.array::<4, _>()?, reader.array::<4, _>()?);
        Ok(Ipv4Net::with_netmask(address, mask).ok().map(|prefix| Self {
            prefix: prefix.trunc().into(),
            metric: (metric & NARROW_METRIC_MASK).into(),
            down: metric & DOWN != 0,
            external,
            sids: Vec::new(),
        }))
    }

    pub(super) fn write_narrow(&self, out: &mut Writer) {
        if let IpNet::V4(prefix) = self.prefix {
            out.u8(flag(self.down, DOWN) | narrow_metric(self.metric)).bytes(&NO_OTHER_METRICS);
            out.bytes(&prefix.addr().octets()).bytes(&prefix.netmask().octets());
        }
    }

    pub(super) fn read_ipv4(reader: &mut Reader<'_>) -> Parsed<Self> {
        let (metric, control) = (reader.u32()?, reader.u8()?);
        let prefix = reader.prefix(Family::Ipv4, control & IPV4_LENGTH_MASK)?;
        let sids = if control & IPV4_HAS_SUB_TLVS == 0 { Vec::new() } else { read_sids(reader)? };
        Ok(Self { prefix, metric, down: control & DOWN != 0, external: false, sids })
    }

    pub(super) fn read_ipv6(reader: &mut Reader<'_>) -> Parsed<Self> {
        let (metric, control, length) = (reader.u32()?, reader.u8()?, reader.u8()?);
        let prefix = reader.prefix(Family::Ipv6, length)?;
        let sids = if control & IPV6_HAS_SUB_TLVS == 0 { Vec::new() } else { read_sids(reader)? };
        Ok(Self { prefix, metric, down: control & DOWN != 0, external: control & IPV6_EXTERNAL != 0, sids })
    }

    pub(super) fn write(&self, out: &mut Writer) {
        let (down, length, has_sids) =
            (flag(self.down, DOWN), self.prefix.prefix_len(), !self.sids.is_empty());
        out.u32(self.metric);
        match self.prefix {
            IpNet::V4(_) => out.u8(down | flag(has_sids, IPV4_HAS_SUB_TLVS) | length),
            IpNet::V6(_) => out
                .u8(down | flag(self.external, IPV6_EXTERNAL) | flag(has_sids, IPV6_HAS_SUB_TLVS))
                .u8(length),
        };
        write_network(out, self.prefix);
        if has_sids {
            out.sized8(|out| {
                self.sids.iter().for_each(|sid| put_tlv(out, PREFIX_SID, |value| sid.write(value)))
            });
        }
    }
}

impl Locator {
    pub(super) fn read(reader: &mut Reader<'_>) -> Parsed<Self> {
        let (metric, flags, algorithm, length) = (reader.u32()?, reader.u8()?, reader.u8()?, reader.u8()?);
        let prefix = reader.prefix(Family::Ipv6, length)?;
        Ok(Self {
            prefix,
            metric,
            down: flags & DOWN != 0,
            algorithm,
            sids: read_all(reader, END_SID, EndSid::read)?,
        })
    }

    pub(super) fn write(&self, out: &mut Writer) {
        out.u32(self.metric).u8(flag(self.down, DOWN)).u8(self.algorithm).u8(self.prefix.prefix_len());
        write_network(out, self.prefix);
        out.sized8(|out| self.sids.iter().for_each(|sid| put_tlv(out, END_SID, |value| sid.write(value))));
    }
}

fn read_sids(reader: &mut Reader<'_>) -> Parsed<Vec<PrefixSid>> {
    read_all(reader, PREFIX_SID, PrefixSid::read)
}

/// The sub-TLVs of one type.
fn read_all<T>(reader: &mut Reader<'_>, wanted: u8, read: fn(Reader<'_>) -> Parsed<T>) -> Parsed<Vec<T>> {
    let mut all = Vec::new();
    _ = each_sub_tlv(reader.sized8()?, |code, value| {
        if code == wanted {
            all.push(read(value)?);
        }
        Ok(())
    });
    Ok(all)
}

fn write_network(out: &mut Writer, network: IpNet) {
    out.bytes(&Pattern::align_ip(network.addr()).to_be_bytes()[..network.prefix_len().div_ceil(8).into()]);
}
