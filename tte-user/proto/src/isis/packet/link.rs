//! Neighbours, and the sub-TLVs that describe the link to one.

use std::net::IpAddr;

use tte_core::config::CodePoints;
use tte_core::units::Rate;

use super::{AdjacencySid, EndXSid, Malformed, Parsed, PortInformation, each_sub_tlv, put_tlv, whole};
use crate::isis::NodeId;
use crate::wire::{Reader, Writer};

pub(super) const LINK_IDS: u8 = 4;
const IPV4_LOCAL: u8 = 6;
const IPV4_REMOTE: u8 = 8;
pub(super) const MAX_BANDWIDTH: u8 = 9;
const IPV6_LOCAL: u8 = 12;
const IPV6_REMOTE: u8 = 13;
const TE_METRIC: u8 = 18;
const ADJACENCY_SID: u8 = 31;
const LAN_ADJACENCY_SID: u8 = 32;
const RESIDUAL_BANDWIDTH: u8 = 37;
const AVAILABLE_BANDWIDTH: u8 = 38;
pub(super) const UTILIZED_BANDWIDTH: u8 = 39;
const END_X_SID: u8 = 43;
const LAN_END_X_SID: u8 = 44;

pub(super) const NARROW_METRIC_MASK: u8 = 0x3f;
/// The delay, expense and error metrics, each marked as unsupported.
pub(super) const NO_OTHER_METRICS: [u8; 3] = [0x80; 3];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Neighbor {
    pub id: NodeId,
    /// Up to 24 bits.
    pub metric: u32,
    /// Empty with narrow metrics.
    pub attributes: LinkAttributes,
}

/// What each end calls a link (RFC 5307 section 1.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkIds {
    /// The advertiser's identifier.
    pub local: u32,
    /// The neighbour's, or zero if it is not known.
    pub remote: u32,
}

/// The sub-TLVs of a link that tte reads. A bandwidth that is negative or not finite is left out.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkAttributes {
    pub ids: Option<LinkIds>,
    /// The advertiser's addresses on it.
    pub local_addresses: Vec<IpAddr>,
    pub remote_addresses: Vec<IpAddr>,
    /// RFC 5305 section 3.7.
    pub te_metric: Option<u32>,
    /// RFC 5305 section 3.4.
    pub max_bandwidth: Option<Rate>,
    /// What is not reserved (RFC 8570 section 4.5).
    pub residual_bandwidth: Option<Rate>,
    /// What is neither reserved nor in use (RFC 8570 section 4.6).
    pub available_bandwidth: Option<Rate>,
    /// What is in use (RFC 8570 section 4.7).
    pub utilized_bandwidth: Option<Rate>,
    /// SR-MPLS segments that cross it.
    pub adjacency_sids: Vec<AdjacencySid>,
    /// SRv6 segments that cross it.
    pub end_x_sids: Vec<EndXSid>,
    pub port: Option<PortInformation>,
}

impl Neighbor {
    /// A link with this metric is not used for routing (RFC 5305 section 3).
    pub const UNUSABLE_METRIC: u32 = (1 << 24) - 1;

    /// The highest metric that is, which marks a link as costed out.
    pub const MAX_METRIC: u32 = Self::UNUSABLE_METRIC - 1;
    pub const MAX_NARROW_METRIC: u32 = NARROW_METRIC_MASK as u32;

    pub(super) fn read(reader: &mut Reader<'_>, code_points: &CodePoints) -> Parsed<Self> {
        let mut neighbor = Self { id: reader.array()?, metric: reader.u24()?, ..Self::default() };
        _ = each_sub_tlv(reader.sized8()?, |code, value| neighbor.attributes.read(code, value, code_points));
        Ok(neighbor)
    }

    pub(super) fn write(&self, out: &mut Writer, code_points: &CodePoints) {
        out.bytes(&self.id.octets()).u24(self.metric).sized8(|out| self.attributes.write(out, code_points));
    }

    pub(super) fn read_narrow(reader: &mut Reader<'_>) -> Parsed<Self> {
        let [metric, ..]: [u8; 4] = reader.array()?;
        Ok(Self { id: reader.array()?, metric: (metric & NARROW_METRIC_MASK).into(), ..Self::default() })
    }

    pub(super) fn write_narrow(&self, out: &mut Writer) {
        out.u8(narrow_metric(self.metric)).bytes(&NO_OTHER_METRICS).bytes(&self.id.octets());
    }
}

impl LinkIds {
    pub(super) fn read(value: Reader<'_>) -> Parsed<Self> {
        whole(value, |value| Parsed::Ok(Self { local: value.u32()?, remote: value.u32()? }))
    }

    pub(super) fn write(self, out: &mut Writer) {
        put_tlv(out, LINK_IDS, |value| value.u32(self.local).u32(self.remote));
    }
}

impl LinkAttributes {
    fn read(&mut self, code: u8, value: Reader<'_>, code_points: &CodePoints) -> Parsed<()> {
        match code {
            _ if code == code_points.isis_port_sub_tlv => self.port = Some(PortInformation::read(value)?),
            LINK_IDS => self.ids = Some(LinkIds::read(value)?),
            IPV4_LOCAL => self.local_addresses.push(whole(value, Reader::array::<4, _>)?),
            IPV4_REMOTE => self.remote_addresses.push(whole(value, Reader::array::<4, _>)?),
            IPV6_LOCAL => self.local_addresses.push(whole(value, Reader::array::<16, _>)?),
            IPV6_REMOTE => self.remote_addresses.push(whole(value, Reader::array::<16, _>)?),
            TE_METRIC => self.te_metric = Some(whole(value, Reader::u24)?),
            MAX_BANDWIDTH => self.max_bandwidth = Some(read_bandwidth(value)?),
            RESIDUAL_BANDWIDTH => self.residual_bandwidth = Some(read_bandwidth(value)?),
            AVAILABLE_BANDWIDTH => self.available_bandwidth = Some(read_bandwidth(value)?),
            UTILIZED_BANDWIDTH => self.utilized_bandwidth = Some(read_bandwidth(value)?),
            ADJACENCY_SID | LAN_ADJACENCY_SID => {
                self.adjacency_sids.push(AdjacencySid::read(value, code == LAN_ADJACENCY_SID)?);
            }
            END_X_SID | LAN_END_X_SID => self.end_x_sids.push(EndXSid::read(value, code == LAN_END_X_SID)?),
            _ => {}
        }
        Ok(())
    }

    fn write(&self, out: &mut Writer, code_points: &CodePoints) {
        self.ids.inspect(|ids| ids.write(out));
        write_addresses(out, &self.local_addresses, IPV4_LOCAL, IPV6_LOCAL);
        write_addresses(out, &self.remote_addresses, IPV4_REMOTE, IPV6_REMOTE);
        self.te_metric.inspect(|&metric| put_tlv(out, TE_METRIC, |value| value.u24(metric)));
        write_bandwidth(out, MAX_BANDWIDTH, self.max_bandwidth);
        write_bandwidth(out, RESIDUAL_BANDWIDTH, self.residual_bandwidth);
        write_bandwidth(out, AVAILABLE_BANDWIDTH, self.available_bandwidth);
        write_bandwidth(out, UTILIZED_BANDWIDTH, self.utilized_bandwidth);
        for sid in &self.adjacency_sids {
            let code = if sid.neighbor.is_some() { LAN_ADJACENCY_SID } else { ADJACENCY_SID };
            put_tlv(out, code, |value| sid.write(value));
        }
        for sid in &self.end_x_sids {
            put_tlv(out, if sid.neighbor.is_some() { LAN_END_X_SID } else { END_X_SID }, |value| {
                sid.write(value)
            });
        }
        self.port.inspect(|port| put_tlv(out, code_points.isis_port_sub_tlv, |value| port.write(value)));
    }
}

fn write_addresses(out: &mut Writer, addresses: &[IpAddr], ipv4_code: u8, ipv6_code: u8) {
    for &address in addresses {
        put_tlv(out, if address.is_ipv4() { ipv4_code } else { ipv6_code }, |value| value.address(address));
    }
}

pub(super) fn narrow_metric(metric: u32) -> u8 {
    metric.min(NARROW_METRIC_MASK.into()) as u8
}

/// Bandwidths are floats in bytes a second.
pub(super) fn read_bandwidth(value: Reader<'_>) -> Parsed<Rate> {
    crate::wire::bandwidth(whole(value, Reader::f32)?).ok_or(Malformed)
}

pub(super) fn write_bandwidth(out: &mut Writer, code: u8, rate: Option<Rate>) {
    rate.inspect(|&rate| put_tlv(out, code, |value| value.bandwidth(rate)));
}
