//! Messages put together by hand, without the codec under test.

#![allow(dead_code, reason = "the lab's tests share this file, and each uses a part")]

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

pub type AfiSafi = (u16, u8);

pub const IPV4_UNICAST: AfiSafi = (1, 1);
pub const IPV6_UNICAST: AfiSafi = (2, 1);
pub const IPV4_FLOWSPEC: AfiSafi = (1, 133);
pub const IPV6_FLOWSPEC: AfiSafi = (2, 133);
pub const IPV4_FLOWSPEC_V2: AfiSafi = (1, 241);
pub const LINK_STATE: AfiSafi = (16388, 71);

/// The ADD-PATH capability of a sender, and of a receiver, for both unicast families.
pub const SENDS_PATHS: &str = "4508 0001 01 02 0002 01 02";
pub const RECEIVES_PATHS: &str = "4508 0001 01 01 0002 01 01";

/// ORIGIN, an empty AS_PATH and LOCAL_PREF.
pub const INTERNAL: &str = "40010100 400200 40050400000064";
/// The extended community of a rate of zero.
pub const DISCARD: &str = "8006 0000 00000000";

/// All but the hexadecimal digits is skipped.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

pub fn sized8(value: &[u8]) -> Vec<u8> {
    [&[value.len() as u8], value].concat()
}

pub fn sized16(value: &[u8]) -> Vec<u8> {
    [&(value.len() as u16).to_be_bytes(), value].concat()
}

pub fn tlv(code: u16, value: &[u8]) -> Vec<u8> {
    [code.to_be_bytes().to_vec(), sized16(value)].concat()
}

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub fn keepalive() -> Vec<u8> {
    message(4, &[])
}

/// With the capabilities for route refresh and four-octet AS numbers.
pub fn open(asn: u32, hold_time: u16, id: Ipv4Addr, families: &[AfiSafi]) -> Vec<u8> {
    open_with(asn, hold_time, id, families, "")
}

/// With further capabilities.
pub fn open_with(asn: u32, hold_time: u16, id: Ipv4Addr, families: &[AfiSafi], more: &str) -> Vec<u8> {
    let family = |&(afi, safi): &AfiSafi| hex(&format!("0104 {afi:04x} 00 {safi:02x}"));
    let capabilities: Vec<_> =
        families.iter().flat_map(family).chain(hex(&format!("0200 4104 {asn:08x} {more}"))).collect();
    let head = format!("04 {:04x} {hold_time:04x} {:08x}", u16::try_from(asn).unwrap_or(23456), id.to_bits());
    message(1, &[hex(&head), sized8(&[vec![2], sized8(&capabilities)].concat())].concat())
}

pub fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    [vec![flags | 0x10, code], sized16(value)].concat()
}

pub fn update(attributes: &[Vec<u8>]) -> Vec<u8> {
    message(2, &[vec![0, 0], sized16(&attributes.concat())].concat())
}

pub fn reach((afi, safi): AfiSafi, nlri: &[u8]) -> Vec<u8> {
    let next_hop = if matches!(safi, 1 | 71) { vec![1; if afi == 2 { 16 } else { 4 }] } else { Vec::new() };
    attribute(0x80, 14, &[&afi.to_be_bytes()[..], &[safi], &sized8(&next_hop), &[0], nlri].concat())
}

/// Without `nlri`, it marks the end of the family's routes.
pub fn withdraw((afi, safi): AfiSafi, nlri: &[u8]) -> Vec<u8> {
    update(&[attribute(0x80, 15, &[&afi.to_be_bytes()[..], &[safi], nlri].concat())])
}

/// Announces `nlri` from within the AS, with extended communities.
pub fn announce(family: AfiSafi, nlri: &[u8], communities: &str) -> Vec<u8> {
    let communities = Some(hex(communities)).filter(|all| !all.is_empty());
    update(&[
        reach(family, nlri),
        hex(INTERNAL),
        communities.map_or(Vec::new(), |all| attribute(0xc0, 16, &all)),
    ])
}

/// As unicast routes and FlowSpec for IPv4 have it.
pub fn prefix(text: &str) -> Vec<u8> {
    nlri(text.parse().unwrap(), None)
}

/// With the identifier of a path, if ADD-PATH is in use.
pub fn nlri(prefix: IpNet, path: Option<u32>) -> Vec<u8> {
    let (id, length) = (path.map_or(Vec::new(), |id| id.to_be_bytes().into()), prefix.prefix_len());
    [&id[..], &[length], &octets(prefix.addr())[..length.div_ceil(8).into()]].concat()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Announces unicast routes with ORIGIN, AS_PATH, LOCAL_PREF and `more` attributes.
pub fn unicast((afi, safi): AfiSafi, next_hop: IpAddr, as_path: &[u32], nlri: &[u8], more: &[u8]) -> Vec<u8> {
    let reach = [&afi.to_be_bytes()[..], &[safi], &sized8(&octets(next_hop)), &[0], nlri].concat();
    let sequence: Vec<u8> =
        [2, as_path.len() as u8].into_iter().chain(as_path.iter().flat_map(|it| it.to_be_bytes())).collect();
    let usual = vec![0x40, 1, 1, 0, 0x40, 5, 4, 0, 0, 0, 100];
    update(&[attribute(0x80, 14, &reach), usual, attribute(0x40, 2, &sequence), more.into()])
}

/// The NLRI of a rule for an IPv4 destination, with further components.
pub fn rule_for(destination: &str, more: &[u8]) -> Vec<u8> {
    sized8(&[&[1], &prefix(destination)[..], more].concat())
}

/// A schedule component with one slot that ends at a time.
pub fn slot(start: u64, end: u64) -> Vec<u8> {
    hex(&format!("c8 14 01 0a 00 02 {start:016x} {end:016x}"))
}

/// Makes the records of one area or level.
#[derive(Clone, Copy)]
pub struct Igp {
    /// 2 is level 2 of IS-IS, and 3 OSPFv2.
    pub protocol: u8,
    pub area: Option<u32>,
}

impl Igp {
    pub const BACKBONE: Self = Self { protocol: 3, area: Some(0) };
    pub const LEVEL_2: Self = Self { protocol: 2, area: None };

    /// Router `n` is 10.255.0.n or 0000.0000.000n.
    fn descriptors(self, code: u16, router: u8) -> Vec<u8> {
        let id = if self.protocol == 3 { vec![10, 255, 0, router] } else { vec![0, 0, 0, 0, 0, router] };
        let area = self.area.map_or(Vec::new(), |area| tlv(514, &area.to_be_bytes()));
        tlv(code, &[tlv(512, &hex("0000fde9")), area, tlv(515, &id)].concat())
    }

    pub fn nlri(self, kind: u16, router: u8, more: &[Vec<u8>]) -> Vec<u8> {
        tlv(kind, &[vec![self.protocol], vec![0; 8], self.descriptors(256, router), more.concat()].concat())
    }

    pub fn node(self, router: u8) -> Vec<u8> {
        self.nlri(1, router, &[])
    }

    pub fn link(self, from: u8, to: u8, local: [u8; 4], remote: [u8; 4]) -> Vec<u8> {
        self.nlri(2, from, &[self.descriptors(257, to), tlv(259, &local), tlv(260, &remote)])
    }

    /// `route_type` is that of OSPF.
    pub fn prefix(self, router: u8, text: &str, route_type: u8) -> Vec<u8> {
        let route_type = if self.protocol == 3 { tlv(264, &[route_type]) } else { Vec::new() };
        self.nlri(if text.contains(':') { 4 } else { 3 }, router, &[route_type, tlv(265, &prefix(text))])
    }
}

/// Announces a record with the TLVs of its attribute.
pub fn record(nlri: &[u8], tlvs: &[Vec<u8>]) -> Vec<u8> {
    update(&[reach(LINK_STATE, nlri), hex(INTERNAL), attribute(0x80, 29, &tlvs.concat())])
}

pub fn link_metric(metric: u16) -> Vec<u8> {
    tlv(1095, &metric.to_be_bytes())
}

pub fn prefix_metric(metric: u32) -> Vec<u8> {
    tlv(1155, &metric.to_be_bytes())
}

/// The TLVs of a link's maximum and utilised bandwidths.
pub fn bandwidths(max_mbps: f32, utilized_mbps: f32) -> Vec<u8> {
    [(1089, max_mbps), (1120, utilized_mbps)]
        .map(|(code, mbps)| tlv(code, &(mbps * 125e3).to_be_bytes()))
        .concat()
}
