//! `[[bgp.neighbor]]`: a speaker that tte talks to.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use strum::VariantArray;

use super::address::read_host;
use super::bgp::read_asn;
use super::error::Result;
use super::secret::{self, Secret};
use super::table::{Section, Table};
use super::value::Value;

pub(super) const SECTION: Section = Section {
    title: "[[bgp.neighbor]]",
    keys: &[
        &["address", "port", "asn", "families", "passive", "local-address", "password", "hold-time"],
        &["validate", "trust-internal", "max-rules", "max-routes", "max-paths", "max-records"],
    ],
};

pub(super) const BGP_PORT: u16 = 179;

const MAX_NEIGHBORS: usize = 256;
const MAX_RULES: u32 = 100_000;
const MAX_ROUTES: u32 = 100_000_000;
/// RFC 4271 section 4.2.
const HOLD_TIMES: RangeInclusive<u32> = 3..=u16::MAX as u32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Neighbor {
    /// Where it listens. Its own connections come from the same address.
    pub address: SocketAddr,
    pub asn: u32,
    /// What is exchanged, sorted.
    pub families: Vec<BgpFamily>,
    /// tte waits for it to connect.
    pub passive: bool,
    /// Where tte connects from.
    pub local_address: Option<IpAddr>,
    /// Signs every segment (RFC 2385).
    pub password: Option<Secret>,
    /// What tte proposes, in seconds.
    pub hold_time: u16,
    /// Whether its rules must come from the origin of the route to their destination.
    pub validate: bool,
    /// Whether a rule from within this AS counts as doing so (RFC 9117 section 4.1).
    pub trust_internal: bool,
    /// The most FlowSpec rules that are held from it.
    pub max_rules: u32,
    /// The most routes that are held to validate rules.
    pub max_routes: u32,
    /// The most paths that are held for backups.
    pub max_paths: u32,
    /// The most nodes, links, prefixes and segments.
    pub max_records: u32,
}

/// An AFI and a SAFI.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[derive(strum::Display, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum BgpFamily {
    /// RFC 8955.
    Ipv4Flowspec,
    /// RFC 8956.
    Ipv6Flowspec,
    /// draft-ietf-idr-flowspec-v2, as are the next two.
    Ipv4FlowspecV2,
    Ipv6FlowspecV2,
    L2FlowspecV2,
    /// RFC 9552.
    LinkState,
    /// Routes, which validate rules and give backups.
    Ipv4Unicast,
    Ipv6Unicast,
}

impl BgpFamily {
    pub fn is_flowspec(&self) -> bool {
        !self.validated_by().is_empty()
    }

    pub fn is_unicast(&self) -> bool {
        matches!(self, Self::Ipv4Unicast | Self::Ipv6Unicast)
    }

    /// The routes that its rules are validated against.
    fn validated_by(self) -> &'static [Self] {
        match self {
            Self::Ipv4Flowspec | Self::Ipv4FlowspecV2 => &[Self::Ipv4Unicast],
            Self::Ipv6Flowspec | Self::Ipv6FlowspecV2 => &[Self::Ipv6Unicast],
            Self::L2FlowspecV2 => &[Self::Ipv4Unicast, Self::Ipv6Unicast],
            Self::LinkState | Self::Ipv4Unicast | Self::Ipv6Unicast => &[],
        }
    }
}

impl Neighbor {
    pub fn new(address: SocketAddr, asn: u32) -> Self {
        Self {
            address,
            asn,
            families: vec![BgpFamily::Ipv4Flowspec, BgpFamily::Ipv6Flowspec],
            passive: false,
            local_address: None,
            password: None,
            // RFC 4271 section 10.
            hold_time: 90,
            validate: true,
            trust_internal: false,
            max_rules: 2000,
            // Room for the Internet's tables of both families.
            max_routes: 2_000_000,
            // Room for eight of them.
            max_paths: 10_000_000,
            max_records: 200_000,
        }
    }

    /// Its address, with the port where that is not the usual one.
    pub fn name(&self) -> String {
        if self.address.port() == BGP_PORT { self.address.ip().to_string() } else { self.address.to_string() }
    }

    /// Whether it can be the BGP daemon of a router in `own_asn`.
    pub fn may_send_paths(&self, own_asn: u32) -> bool {
        self.asn == own_asn && self.families.iter().any(BgpFamily::is_unicast)
    }

    /// Whether its rules are held against the routes of all neighbours.
    pub fn needs_routes(&self) -> bool {
        self.validate && self.families.iter().any(BgpFamily::is_flowspec)
    }

    /// Its families, and those that validation needs, sorted.
    pub fn offered(&self) -> Vec<BgpFamily> {
        let is_needed =
            |family| self.validate && self.families.iter().any(|it| it.validated_by().contains(&family));
        BgpFamily::VARIANTS
            .iter()
            .copied()
            .filter(|&family| self.families.contains(&family) || is_needed(family))
            .collect()
    }
}

pub(super) fn read_all(value: Value<'_>, own_asn: u32, listen: Option<SocketAddr>) -> Result<Vec<Neighbor>> {
    let mut neighbors: Vec<Neighbor> = Vec::new();
    for table in value.tables(&SECTION, MAX_NEIGHBORS)? {
        let neighbor = read(&table, own_asn)?;
        let host = neighbor.address.ip();
        let refuse = |key, message: &str| Err(table.error_at(&[key], message));
        // A connection that comes in tells only its address.
        let is_same = |other: &Neighbor| {
            other.address == neighbor.address || (listen.is_some() && other.address.ip() == host)
        };
        if neighbors.iter().any(is_same) {
            return refuse("address", &format!("{host} is a neighbour already; merge the two"));
        } else if neighbor.passive && listen.is_none() {
            return refuse("passive", "passive needs somewhere to wait; add listen = \"[::]:179\" to [bgp]");
        } else if neighbor.local_address.is_some_and(|local| local.is_ipv4() != host.is_ipv4()) {
            return refuse("local-address", "local-address and address differ in family; change one of them");
        }
        neighbors.push(neighbor);
    }
    Ok(neighbors)
}

fn read(table: &Table<'_>, own_asn: u32) -> Result<Neighbor> {
    let host = read_host(table.required("address", "\"192.0.2.2\"")?)?;
    let port = table.read_or("port", BGP_PORT, |v| v.integer(1..=u16::MAX))?;
    let default = Neighbor::new((host, port).into(), table.read_or("asn", own_asn, read_asn)?);
    let flag = |key, default| table.read_or(key, default, |v| v.boolean());
    let limit = |key, most, default| table.read_or(key, default, |v| v.integer(1..=most));
    let hold_time = table.optional("hold-time", |v| v.seconds(HOLD_TIMES))?;
    Ok(Neighbor {
        families: table.read_or("families", default.families, read_families)?,
        passive: flag("passive", default.passive)?,
        local_address: table.optional("local-address", read_host)?,
        password: table.optional("password", secret::read_tcp_md5)?,
        hold_time: hold_time.map_or(default.hold_time, |seconds| seconds as u16),
        validate: flag("validate", default.validate)?,
        trust_internal: flag("trust-internal", default.trust_internal)?,
        max_rules: limit("max-rules", MAX_RULES, default.max_rules)?,
        max_routes: limit("max-routes", MAX_ROUTES, default.max_routes)?,
        max_paths: limit("max-paths", MAX_ROUTES, default.max_paths)?,
        max_records: limit("max-records", MAX_ROUTES, default.max_records)?,
        ..default
    })
}

fn read_families(value: Value<'_>) -> Result<Vec<BgpFamily>> {
    let listed = value.filled_list(|entry| entry.one_of(BgpFamily::VARIANTS))?;
    Ok(BgpFamily::VARIANTS.iter().copied().filter(|family| listed.contains(family)).collect())
}
