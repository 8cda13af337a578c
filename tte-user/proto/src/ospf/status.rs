//! The daemons' own state: the router ID, how many LSAs they hold, and their neighbours.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use serde::Deserialize;
use serde_json::Value;
use tte_core::ospf::{LsaKind, Preference, Version};

/// The stems of ospfd's counters for each area, and the places of the same kinds in ospf6d's `lsaStatistics`.
const AREA_COUNTERS: [(LsaKind, Option<&str>, Option<usize>); 7] = [
    (LsaKind::Router, Some("lsaRouter"), Some(1)),
    (LsaKind::Network, Some("lsaNetwork"), Some(2)),
    (LsaKind::Summary, Some("lsaSummary"), Some(3)),
    (LsaKind::AsbrSummary, Some("lsaAsbr"), Some(4)),
    (LsaKind::Nssa, Some("lsaNssa"), Some(7)),
    (LsaKind::IntraAreaPrefix, None, Some(9)),
    (LsaKind::Opaque, Some("lsaOpaqueArea"), None),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    pub router_id: Ipv4Addr,
    pub preference: Preference,
    /// Over all areas, and with the LSAs that are being flushed.
    pub totals: BTreeMap<LsaKind, Total>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Total {
    pub count: u64,
    /// The sum of their checksums. ospf6d keeps none.
    pub checksum: Option<u32>,
}

/// A neighbour as the daemon lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub router: Ipv4Addr,
    pub interface: String,
    pub address: IpAddr,
}

#[derive(Deserialize)]
struct Neighbors {
    #[serde(default)]
    neighbors: BTreeMap<String, Vec<Neighbor>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Neighbor {
    #[serde(alias = "interface")]
    iface_name: String,
    #[serde(alias = "linkLocalAddress")]
    iface_address: IpAddr,
}

impl Status {
    pub fn command(version: Version) -> &'static str {
        if version == Version::V2 { "show ip ospf json" } else { "show ipv6 ospf6 json" }
    }

    /// `None` if the daemon runs no OSPF, or has no router ID yet.
    pub fn read(version: Version, answer: &str) -> Option<Self> {
        let status: Value = serde_json::from_str(answer).ok()?;
        let total = |count: &Value, checksum: &Value| {
            Some(Total { count: count.as_u64()?, checksum: checksum.as_i64().map(|it| it as u32) })
        };
        let areas = || status["areas"].as_object().into_iter().flat_map(|areas| areas.values());
        let of_areas = AREA_COUNTERS.into_iter().filter_map(|(kind, stem, place)| {
            let of_area = |area: &Value| match version {
                Version::V2 => total(&area[format!("{}Number", stem?)], &area[format!("{}Checksum", stem?)]),
                Version::V3 => total(&area["lsaStatistics"][place?], &Value::Null),
            };
            Some((kind, areas().filter_map(of_area).reduce(Total::plus)?))
        });
        let (external, preference) = match version {
            Version::V2 => (
                total(&status["lsaExternalCounter"], &status["lsaExternalChecksum"]),
                if status["rfc1583Compatibility"] == true {
                    Preference::Cost
                } else {
                    Preference::NonBackbone
                },
            ),
            Version::V3 => (total(&status["numberOfAsScopedLsa"], &Value::Null), Preference::IntraArea),
        };
        Some(Self {
            router_id: status["routerId"]
                .as_str()?
                .parse()
                .ok()
                .filter(|id: &Ipv4Addr| !id.is_unspecified())?,
            preference,
            totals: of_areas.chain(external.map(|total| (LsaKind::External, total))).collect(),
        })
    }
}

impl Total {
    fn plus(self, other: Self) -> Self {
        let checksum = self.checksum.zip(other.checksum).map(|(a, b)| a.wrapping_add(b));
        Self { count: self.count.saturating_add(other.count), checksum }
    }
}

impl Peer {
    pub fn command(version: Version) -> &'static str {
        if version == Version::V2 {
            "show ip ospf neighbor json"
        } else {
            "show ipv6 ospf6 neighbor detail json"
        }
    }
}

/// The neighbours in the answer to [`Peer::command`].
///
/// # Errors
/// The answer is not as expected.
pub fn read_peers(version: Version, answer: &str) -> serde_json::Result<Vec<Peer>> {
    // ospfd writes an interface as NAME:ADDRESS, and ospf6d a neighbour as ID%NAME.
    let peer = |name: &str, Neighbor { iface_name, iface_address }: &Neighbor| {
        let (router, interface) =
            (name.split('%').next()?.parse().ok()?, iface_name.split(':').next()?.to_owned());
        Some(Peer { router, interface, address: *iface_address })
    };
    let listed = match version {
        _ if answer.trim().is_empty() => BTreeMap::new(),
        Version::V2 => serde_json::from_str::<Neighbors>(answer)?.neighbors,
        Version::V3 => {
            let all: BTreeMap<String, Neighbor> = serde_json::from_str(answer)?;
            all.into_iter().map(|(name, neighbor)| (name, vec![neighbor])).collect()
        }
    };
    Ok(listed.iter().flat_map(|(name, all)| all.iter().filter_map(|it| peer(name, it))).collect())
}
