//! The BGP-LS attribute: what is said of a node, link, prefix or segment (RFC 9552 section 5.3).

use std::net::{IpAddr, Ipv6Addr};

use tte_core::flow::MAX_LABEL;
use tte_core::topology::{LabelRange, Sid};
use tte_core::units::Rate;

use super::nlri::{LINK_IDS, MULTI_TOPOLOGY};
use super::{each_tlv, read_tlv};
use crate::bgp::Fault;
use crate::wire::{self, Reader, Truncated};

const NODE_FLAGS: u16 = 1024;
const NODE_NAME: u16 = 1026;
const IPV4_ROUTER_ID: u16 = 1028;
const IPV6_ROUTER_ID: u16 = 1029;
const SR_CAPABILITIES: u16 = 1034;
const MAX_BANDWIDTH: u16 = 1089;
const TE_METRIC: u16 = 1092;
const IGP_METRIC: u16 = 1095;
const ADJACENCY_SID: u16 = 1099;
const END_X_SID: u16 = 1106;
const AVAILABLE_BANDWIDTH: u16 = 1119;
const UTILIZED_BANDWIDTH: u16 = 1120;
const IGP_FLAGS: u16 = 1152;
const PREFIX_METRIC: u16 = 1155;
const FORWARDING_ADDRESS: u16 = 1156;
const PREFIX_SID: u16 = 1158;
const LOCATOR: u16 = 1162;
const PREFIX_FLAGS: u16 = 1170;
const ENDPOINT_BEHAVIOR: u16 = 1250;

/// RFC 9552 section 5.3.1.3.
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attribute {
    /// The node's flags, or the prefix's IGP flags.
    pub flags: u8,
    pub name: Option<String>,
    pub router_ids: Vec<IpAddr>,
    /// The topologies that a node takes part in, with their flags.
    pub topologies: Vec<u16>,
    pub global_block: Vec<LabelRange>,
    pub link_ids: Option<(u32, u32)>,
    pub metric: Option<u32>,
    /// Whether that is a narrow metric of IS-IS.
    pub is_narrow: bool,
    pub te_metric: Option<u32>,
    pub max_bandwidth: Option<Rate>,
    pub available_bandwidth: Option<Rate>,
    pub utilized_bandwidth: Option<Rate>,
    /// The adjacency or prefix segments.
    pub sids: Vec<FlaggedSid>,
    pub end_x_sids: Vec<(Behavior, Ipv6Addr)>,
    /// The first octet of the prefix's attribute flags.
    pub prefix_flags: Option<u8>,
    /// Whether traffic for an external OSPF prefix goes elsewhere than to its advertiser.
    pub forwarded: bool,
    /// If the prefix is an SRv6 locator: its flags, algorithm and metric.
    pub locator: Option<(u8, u8, u32)>,
    pub behavior: Option<Behavior>,
}

/// An SR-MPLS segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlaggedSid {
    /// In the IGP's own layout.
    pub flags: u8,
    /// The algorithm of a prefix segment. An adjacency segment has its weight here.
    pub algorithm: u8,
    pub sid: Sid,
}

/// What an SRv6 segment does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Behavior {
    /// RFC 8986 section 10.2.
    pub code: u16,
    pub algorithm: u8,
}

impl Attribute {
    /// Reads the value of the path attribute.
    ///
    /// # Errors
    /// A TLV is malformed, and the whole attribute must be discarded (RFC 9552 section 8.2.2).
    pub fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        let mut attribute = Self::default();
        each_tlv(Reader::new(bytes), |code, value| attribute.add(code, value))?;
        Ok(attribute)
    }

    fn add(&mut self, code: u16, value: &mut Reader<'_>) -> Result<bool, Truncated> {
        match code {
            NODE_FLAGS | IGP_FLAGS => self.flags = value.u8()?,
            NODE_NAME => {
                let name = value.bytes(value.len().min(MAX_NAME_BYTES))?;
                self.name = Some(String::from_utf8_lossy(name).into_owned()).filter(|name| !name.is_empty());
            }
            IPV4_ROUTER_ID => self.router_ids.push(value.array::<4, _>()?),
            IPV6_ROUTER_ID => self.router_ids.push(value.array::<16, _>()?),
            MULTI_TOPOLOGY => self.topologies = value.repeat(Reader::u16)?,
            SR_CAPABILITIES => {
                let _flags = value.u16()?;
                self.global_block.extend(value.repeat(read_range)?);
            }
            LINK_IDS => self.link_ids = Some((value.u32()?, value.u32()?)),
            IGP_METRIC | PREFIX_METRIC => {
                (self.is_narrow, self.metric) = (value.len() == 1, Some(read_metric(value)?))
            }
            TE_METRIC => self.te_metric = Some(read_metric(value)?),
            MAX_BANDWIDTH => self.max_bandwidth = wire::bandwidth(value.f32()?),
            AVAILABLE_BANDWIDTH => self.available_bandwidth = wire::bandwidth(value.f32()?),
            UTILIZED_BANDWIDTH => self.utilized_bandwidth = wire::bandwidth(value.f32()?),
            ADJACENCY_SID | PREFIX_SID => {
                let [flags, algorithm, ..]: [u8; 4] = value.array()?;
                self.sids.push(FlaggedSid { flags, algorithm, sid: read_sid(value)? });
            }
            END_X_SID => {
                let (behavior, _weight) = (read_behavior(value)?, value.u16()?);
                self.end_x_sids.push((behavior, value.array::<16, _>()?));
                let _sub_tlvs = value.rest();
            }
            FORWARDING_ADDRESS => self.forwarded = value.rest().iter().any(|&octet| octet != 0),
            LOCATOR => {
                let [flags, algorithm, ..]: [u8; 4] = value.array()?;
                self.locator = Some((flags, algorithm, value.u32()?));
                let _sub_tlvs = value.rest();
            }
            PREFIX_FLAGS => self.prefix_flags = value.rest().first().copied(),
            ENDPOINT_BEHAVIOR => self.behavior = Some(read_behavior(value)?),
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// The narrow metric of IS-IS, that of OSPF, the wide one, or that of a prefix.
fn read_metric(value: &mut Reader<'_>) -> Result<u32, Truncated> {
    match value.len() {
        1 => value.u8().map(|metric| (metric & 0x3f).into()),
        2 => value.u16().map(u32::from),
        3 => value.u24(),
        _ => value.u32(),
    }
}

fn read_sid(value: &mut Reader<'_>) -> Result<Sid, Truncated> {
    if value.len() == 3 {
        value.u24().map(|label| Sid::Label(label & MAX_LABEL))
    } else {
        value.u32().map(Sid::Index)
    }
}

fn read_range(value: &mut Reader<'_>) -> Result<LabelRange, Truncated> {
    let size = value.u24()?;
    // Some speakers write the label in four octets.
    let (Sid::Label(first) | Sid::Index(first)) = read_sid(&mut read_tlv(value)?.1)?;
    Ok(LabelRange { first, size })
}

fn read_behavior(value: &mut Reader<'_>) -> Result<Behavior, Truncated> {
    let (code, _flags, algorithm) = (value.u16()?, value.u8()?, value.u8()?);
    Ok(Behavior { code, algorithm })
}
