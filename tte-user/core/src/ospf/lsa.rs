//! What LSAs say, in terms that OSPFv2 (RFC 2328) and OSPFv3 (RFC 5340) share.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::backups::NextHop;
use crate::topology::{LabelRange, PrefixSid, Sid};
use crate::units::Rate;

/// A summary or an external with this metric is unreachable (RFC 2328 appendix B).
pub(super) const LS_INFINITY: u32 = 0xff_ffff;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V2,
    V3,
}

/// What one routing daemon knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Database {
    pub version: Version,
    pub router_id: Ipv4Addr,
    pub preference: Preference,
    pub neighbors: Vec<Neighbor>,
    /// Without those that are being flushed.
    pub lsas: BTreeMap<LsaKey, Body>,
}

/// How a router chooses among its paths to boundary routers and forwarding addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preference {
    /// A path within an area other than the backbone comes first (RFC 2328 section 16.4.1).
    NonBackbone,
    /// The cheapest, as with `RFC1583Compatibility`.
    Cost,
    /// The cheapest, except that of the paths to one router, one within an area comes first. FRR's ospf6d does so.
    IntraArea,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub router: Ipv4Addr,
    pub next_hop: NextHop,
}

/// The kinds that decide paths come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LsaKind {
    Router,
    Network,
    IntraAreaPrefix,
    /// In OSPFv3, the inter-area-prefix-LSA.
    Summary,
    /// In OSPFv3, the inter-area-router-LSA.
    AsbrSummary,
    Nssa,
    External,
    /// Those of area scope.
    Opaque,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LsaKey {
    pub kind: LsaKind,
    /// The Link State ID.
    pub id: Ipv4Addr,
    /// The advertising router.
    pub router: Ipv4Addr,
    /// AS-external-LSAs have none.
    pub area: Option<Ipv4Addr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Router(Box<RouterLsa>),
    Network {
        /// OSPFv3 advertises it apart.
        prefix: Option<IpNet>,
        attached: Vec<Ipv4Addr>,
    },
    IntraAreaPrefixes {
        /// The Link State ID of the network-LSA that they belong to, unless they are the router's.
        network: Option<Ipv4Addr>,
        prefixes: Vec<(IpNet, u32)>,
    },
    Summary {
        prefix: IpNet,
        metric: u32,
    },
    AsbrSummary {
        asbr: Ipv4Addr,
        metric: u32,
    },
    External(External),
    Opaque(Box<Opaque>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouterLsa {
    /// The B bit.
    pub is_border: bool,
    /// The E bit.
    pub is_boundary: bool,
    /// The V bit: a virtual link of this router crosses the area.
    pub ends_virtual_link: bool,
    /// The E option is clear: its area is a stub area or an NSSA.
    pub is_in_stub_area: bool,
    /// OSPFv3's R or V6 bit is clear.
    pub refuses_transit: bool,
    pub links: Vec<Link>,
    /// The stub networks of OSPFv2, with their metrics.
    pub stubs: Vec<(IpNet, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub to: FarEnd,
    pub metric: u16,
    pub interface: Interface,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FarEnd {
    Router {
        id: Ipv4Addr,
        /// Its Interface ID, in OSPFv3.
        interface: Option<u32>,
    },
    /// A transit network, by the key of its network-LSA. OSPFv2 does not name the designated router.
    Network {
        id: Ipv4Addr,
        designated: Option<Ipv4Addr>,
    },
    Virtual(Ipv4Addr),
}

/// How a router names its end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interface {
    Address(Ipv4Addr),
    /// On an unnumbered link, and in OSPFv3.
    Index(u32),
}

/// An AS-external-LSA or an NSSA-LSA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct External {
    pub prefix: IpNet,
    /// Otherwise of type 1.
    pub is_type_2: bool,
    pub metric: u32,
    pub forwarding_address: Option<IpAddr>,
    /// The P bit of an NSSA-LSA.
    pub propagates: bool,
}

/// What an opaque LSA says of traffic engineering (RFC 3630, RFC 7471) or Segment Routing (RFC 8665).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Opaque {
    pub srgb: Vec<LabelRange>,
    pub prefix_sids: Vec<(IpNet, PrefixSid)>,
    pub links: Vec<LinkAttributes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkAttributes {
    /// The Link ID of the link in the router-LSA.
    pub link_id: Ipv4Addr,
    pub interface: Option<Interface>,
    pub te_metric: Option<u32>,
    pub capacity: Option<Rate>,
    pub load: Option<Rate>,
    pub adjacency_sid: Option<Sid>,
}

impl Interface {
    /// The Link Data of OSPFv2, which holds an index if it cannot be an address (RFC 2328 section 12.4.1.1).
    pub fn of_link_data(data: Ipv4Addr) -> Self {
        if data.octets()[0] == 0 { Self::Index(data.to_bits()) } else { Self::Address(data) }
    }
}

impl Database {
    pub fn of_kind(&self, kind: LsaKind) -> impl Iterator<Item = (&LsaKey, &Body)> {
        self.lsas
            .range(LsaKey::first(kind, Ipv4Addr::UNSPECIFIED)..)
            .take_while(move |(key, _)| key.kind == kind)
    }
}

impl LsaKey {
    /// The least key with this kind and Link State ID.
    pub fn first(kind: LsaKind, id: Ipv4Addr) -> Self {
        Self { kind, id, router: Ipv4Addr::UNSPECIFIED, area: None }
    }
}
