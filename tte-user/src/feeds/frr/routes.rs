//! The IGP's routes in zebra, with the backups that the kernel's table does not hold.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tte_core::backups::{NextHop, Reroute, RouteHop};
use tte_core::flow::MAX_LABEL;

use super::vty::Vty;

/// Asking for these alone keeps a full BGP table out of the answer.
const TABLES: [&str; 4] = ["ip route ospf", "ip route isis", "ipv6 route ospf6", "ipv6 route isis"];

/// It stands for no label (RFC 3032 section 2.1).
const IMPLICIT_NULL: u32 = 3;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Route {
    selected: bool,
    metric: u64,
    nexthops: Vec<Hop>,
    backup_nexthops: Vec<Hop>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Hop {
    ip: Option<IpAddr>,
    interface_index: Option<u32>,
    active: bool,
    labels: Vec<u32>,
    seg6: Option<IgnoredAny>,
    /// The places of its own among the route's backups.
    backup_index: Option<Vec<usize>>,
}

/// Every next hop of the IGP's winning routes.
///
/// # Errors
/// zebra does not answer, or not as expected.
pub fn reroutes(zebra: &mut Vty) -> Result<Vec<Reroute>> {
    let mut all = Vec::new();
    for table in TABLES {
        for (prefix, routes) in zebra.show::<BTreeMap<IpNet, Vec<Route>>>(table)? {
            all.extend(routes.iter().filter(|route| route.selected).flat_map(|route| route.reroutes(prefix)));
        }
    }
    Ok(all)
}

impl Route {
    fn reroutes(&self, prefix: IpNet) -> impl Iterator<Item = Reroute> {
        self.nexthops.iter().filter_map(move |hop| {
            let primary = hop.usable()?;
            let is_own = |(at, _): &(usize, _)| hop.backup_index.as_ref().is_none_or(|own| own.contains(at));
            let backups = self.backup_nexthops.iter().enumerate().filter(is_own);
            Some(Reroute {
                prefix,
                metric: self.metric,
                equals: self
                    .nexthops
                    .iter()
                    .filter_map(Hop::usable)
                    .filter(|other| *other != primary)
                    .collect(),
                backups: backups.filter_map(|(_, backup)| backup.usable()).collect(),
                primary,
            })
        })
    }
}

impl Hop {
    fn usable(&self) -> Option<RouteHop> {
        let is_usable =
            self.active && self.seg6.is_none() && self.labels.iter().all(|&label| label <= MAX_LABEL);
        Some(RouteHop {
            next_hop: NextHop { ifindex: self.interface_index.filter(|_| is_usable)?, via: self.ip? },
            labels: self.labels.iter().copied().filter(|&label| label != IMPLICIT_NULL).collect(),
        })
    }
}
