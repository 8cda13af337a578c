//! The LSAs in the output of `show ip ospf database` and `show ipv6 ospf6 database`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use tte_core::ospf::{Body, External, FarEnd, Interface, Link, LsaKey, LsaKind, RouterLsa, Version};

use super::text::Text;
use super::{AdjacencyLabels, Header, opaque};

/// The length of a router-LSA without links, and that of a link with one metric.
const ROUTER_LSA_BYTES: usize = 24;
const LINK_BYTES: usize = 12;
/// The bits of a router-LSA in OSPFv2 (RFC 2328 appendix A.4.2).
const BORDER: u32 = 1;
const BOUNDARY: u32 = 2;
const VIRTUAL_LINK: u32 = 4;
/// The P bit among the options of an NSSA-LSA (RFC 3101 appendix A).
const PROPAGATE: u32 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub header: Header,
    /// `None` if it is flushed, is not for unicast, or does not parse. That costs only the routes that depend on it.
    pub body: Option<Body>,
}

/// The LSAs of a listing, which are all of one kind. `labels` stand in for those that the listing fails to print.
pub fn read_listing(version: Version, kind: LsaKind, listing: &str, labels: &AdjacencyLabels) -> Vec<Listed> {
    let start = if version == Version::V2 { "LS age:" } else { "\nAge:" };
    let read = |area: Option<Ipv4Addr>, lsa: Text<'_>| {
        let key = LsaKey {
            kind,
            id: lsa.value("Link State ID:")?,
            router: lsa.value("Advertising Router:")?,
            area,
        };
        let (sequence, checksum) = match version {
            Version::V2 => (lsa.hex("LS Seq Number:")?, lsa.hex("Checksum:")?),
            Version::V3 => (lsa.hex("LS Sequence Number:")?, lsa.hex("CheckSum:")?),
        };
        let age = lsa.first_word().split('(').next()?.parse().ok()?;
        let header = Header::new(key, age, sequence, checksum as u16);
        let body = match version {
            _ if header.is_flushed => None,
            Version::V2 => ospfv2(&key, lsa, labels),
            Version::V3 => ospfv3(&key, lsa.after("Duration:")?),
        };
        Some(Listed { header, body })
    };
    let areas: Vec<_> = match kind {
        LsaKind::External => vec![(None, Text(listing))],
        _ => {
            let area = |text| Some((Some(area_id(Text::first_word(text).trim_end_matches(')'))?), text));
            Text(listing).sections("(Area ").filter_map(area).collect()
        }
    };
    areas
        .into_iter()
        .flat_map(|(area, text)| text.sections(start).filter_map(move |lsa| read(area, lsa)))
        .collect()
}

/// An area is printed as it was configured: dotted, or as a number.
pub(super) fn area_id(text: &str) -> Option<Ipv4Addr> {
    text.parse().ok().or_else(|| text.parse().ok().map(Ipv4Addr::from_bits))
}

fn ospfv2(key: &LsaKey, lsa: Text<'_>, labels: &AdjacencyLabels) -> Option<Body> {
    let prefix = || Some(IpNet::new(key.id.into(), lsa.value("Network Mask: /")?).ok()?.trunc());
    Some(match key.kind {
        LsaKind::Router => Body::Router(Box::new(ospfv2_router(lsa).filter(|_| key.id == key.router)?)),
        LsaKind::Network => Body::Network { prefix: prefix(), attached: attached(lsa) },
        LsaKind::Summary => Body::Summary { prefix: prefix()?, metric: lsa.value("Metric:")? },
        LsaKind::AsbrSummary => Body::AsbrSummary { asbr: key.id, metric: lsa.value("Metric:")? },
        LsaKind::Nssa | LsaKind::External => Body::External(External {
            prefix: prefix()?,
            is_type_2: lsa.value::<u8>("Metric Type:")? == 2,
            metric: lsa.value("Metric:")?,
            forwarding_address: Some(lsa.value("Forward Address:")?)
                .filter(|it: &IpAddr| !it.is_unspecified()),
            propagates: lsa.hex("Options:")? & PROPAGATE != 0,
        }),
        LsaKind::Opaque => Body::Opaque(Box::new(opaque::read(key.router, lsa, labels))),
        LsaKind::IntraAreaPrefix => return None,
    })
}

fn ospfv2_router(lsa: Text<'_>) -> Option<RouterLsa> {
    // ospfd misprints the links that follow one with metrics for other types of service or topologies (RFC 4915).
    let (length, links): (usize, usize) = (lsa.value("Length:")?, lsa.value("Number of Links:")?);
    if Some(length) != links.checked_mul(LINK_BYTES).and_then(|it| it.checked_add(ROUTER_LSA_BYTES)) {
        return None;
    }
    let bits = lsa.after("LS Flags:")?.hex("Flags:")?;
    let (is_border, is_boundary, ends_virtual_link) =
        (bits & BORDER != 0, bits & BOUNDARY != 0, bits & VIRTUAL_LINK != 0);
    let is_in_stub_area = !lsa.after("Options:")?.lists(" : ", "E")?;
    let mut router =
        RouterLsa { is_in_stub_area, is_border, is_boundary, ends_virtual_link, ..RouterLsa::default() };
    let mut add = |link: Text<'_>| {
        let field = |label| link.after(label)?.value::<Ipv4Addr>(":");
        let (id, data, metric) =
            (field("(Link ID)")?, field("(Link Data)")?, link.value::<u16>("TOS 0 Metric:")?);
        let to = match link.0.lines().next()?.trim() {
            "another Router (point-to-point)" => FarEnd::Router { id, interface: None },
            "a Transit Network" => FarEnd::Network { id, designated: None },
            "a Virtual Link" => FarEnd::Virtual(id),
            "Stub Network" => {
                router.stubs.push((IpNet::with_netmask(id.into(), data.into()).ok()?, metric.into()));
                return Some(());
            }
            _ => return None,
        };
        router.links.push(Link { to, metric, interface: Interface::of_link_data(data) });
        Some(())
    };
    lsa.sections("Link connected to:").for_each(|link| _ = add(link));
    Some(router)
}

fn ospfv3(key: &LsaKey, lsa: Text<'_>) -> Option<Body> {
    Some(match key.kind {
        LsaKind::Router => {
            let bits = lsa.after("Bits:")?.first_word();
            Body::Router(Box::new(RouterLsa {
                is_border: bits.contains('B'),
                is_boundary: bits.contains('E'),
                ends_virtual_link: bits.contains('V'),
                is_in_stub_area: !lsa.lists("Options:", "E")?,
                refuses_transit: !(lsa.lists("Options:", "R")? && lsa.lists("Options:", "V6")?),
                links: lsa.sections("Type:").filter_map(ospfv3_link).collect(),
                stubs: Vec::new(),
            }))
        }
        LsaKind::Network => Body::Network { prefix: None, attached: attached(lsa) },
        LsaKind::IntraAreaPrefix => {
            let prefix = |text: Text<'_>| Some((unicast_prefix(text)?, text.value("Metric:")?));
            let network = match lsa.after("Reference:")?.first_word() {
                "Router" => None,
                "Network" => Some(lsa.value("Id:")?),
                _ => return None,
            };
            Body::IntraAreaPrefixes {
                network,
                prefixes: lsa.sections("Prefix Options:").filter_map(prefix).collect(),
            }
        }
        LsaKind::Summary => Body::Summary {
            prefix: unicast_prefix(lsa.after("Prefix Options:")?)?,
            metric: lsa.value("Metric:")?,
        },
        LsaKind::AsbrSummary => {
            Body::AsbrSummary { asbr: lsa.value("Destination Router ID:")?, metric: lsa.value("Metric:")? }
        }
        LsaKind::Nssa | LsaKind::External => Body::External(External {
            prefix: unicast_prefix(lsa.after("Prefix Options:")?)?,
            is_type_2: lsa.after("Bits:")?.first_word().contains('E'),
            metric: lsa.value("Metric:")?,
            forwarding_address: lsa.value("Forwarding-Address:").filter(|it: &IpAddr| !it.is_unspecified()),
            propagates: lsa.lists("Prefix Options:", "P")?,
        }),
        LsaKind::Opaque => return None,
    })
}

fn ospfv3_link(link: Text<'_>) -> Option<Link> {
    let (router, id): (Ipv4Addr, Ipv4Addr) =
        (link.value("Neighbor Router ID:")?, link.value("Neighbor Interface ID:")?);
    let to = match link.first_word() {
        "Point-To-Point" => FarEnd::Router { id: router, interface: Some(id.to_bits()) },
        "Transit-Network" => FarEnd::Network { id, designated: Some(router) },
        "Virtual-Link" => FarEnd::Virtual(router),
        _ => return None,
    };
    let interface = Interface::Index(link.value::<Ipv4Addr>("Interface ID:")?.to_bits());
    Some(Link { to, metric: link.value("Metric:")?, interface })
}

/// The prefix that follows its options, unless they have the NU bit (RFC 5340 appendix A.4.1.1).
fn unicast_prefix(options: Text<'_>) -> Option<IpNet> {
    // ospf6d prints an external default without its length.
    let default = || {
        options.value("Prefix:").filter(Ipv6Addr::is_unspecified).map(|it| IpNet::new_assert(it.into(), 0))
    };
    options
        .value("Prefix:")
        .or_else(default)
        .filter(|it: &IpNet| it.addr().is_ipv6() && options.lists("", "NU") == Some(false))
}

fn attached(lsa: Text<'_>) -> Vec<Ipv4Addr> {
    lsa.sections("Attached Router:").filter_map(|router| router.first_word().parse().ok()).collect()
}
