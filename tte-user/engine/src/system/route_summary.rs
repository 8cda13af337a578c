//! What backups need to know of the routing table as a whole. It stays small however many routes there are.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::family::Family;
use super::route::RouteHop;

/// In a table of more prefixes, only a default route counts as covering others.
pub const MAX_PREFIXES_FOR_COVERING: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteSummary {
    /// False until the table has been read.
    pub is_read: bool,
    /// The index of an interface, with each next hop elsewhere that one of its prefixes also has.
    pub alternatives: BTreeSet<(u32, RouteHop)>,
    /// The default routes, and the prefixes that hold more specific ones. A blackhole or a subnet has no next hops.
    pub covering: BTreeMap<IpNet, Arc<[RouteHop]>>,
    /// The interfaces by which the kernel sends the traffic of each default route.
    pub default_links: BTreeSet<(Family, u32)>,
    /// The default routes of the tables that policy rules look up.
    pub policy_defaults: Vec<RouteHop>,
    /// The interfaces that lead into the router's own network.
    pub interior: BTreeMap<u32, Interior>,
}

/// What shows that an interface leads to routers of the same network. A later variant is the stronger evidence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interior {
    /// It is the only way to some private network.
    PrivateNetwork,
    /// An IGP has routes by it.
    Igp,
}

impl RouteSummary {
    /// The covering prefixes that hold `prefix` or equal it, the longest first.
    pub fn around(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &[RouteHop])> {
        let default = IpNet::new_assert(prefix.addr(), 0).trunc();
        // Those that hold it sort before it. A full table has only the defaults, so this is short where that matters.
        let earlier = self.covering.range(default..=prefix).rev();
        earlier.filter(move |(wider, _)| wider.contains(&prefix)).map(|(&wider, hops)| (wider, &**hops))
    }

    /// The next hops of the main table's default routes, also of those that do not win.
    pub fn defaults(&self, family: Family) -> &[RouteHop] {
        self.covering.get(&family.default_route()).map_or(&[], |hops| hops)
    }

    /// Every next hop that some traffic of another interface could take.
    pub fn hops(&self) -> impl Iterator<Item = &RouteHop> {
        let covering = self.covering.values().flat_map(|hops| hops.iter());
        self.alternatives.iter().map(|(_, hop)| hop).chain(covering).chain(&self.policy_defaults)
    }
}

/// Whether no provider routes a prefix: RFC 1918, RFC 6598 and RFC 4193.
pub fn is_private(prefix: IpNet) -> bool {
    match (prefix.addr(), prefix.prefix_len()) {
        (IpAddr::V4(address), length) => matches!(
            (address.octets(), length),
            ([10, ..], 8..) | ([172, 16..32, ..], 12..) | ([192, 168, ..], 16..) | ([100, 64..128, ..], 10..)
        ),
        (IpAddr::V6(address), length) => address.is_unique_local() && length >= 7,
    }
}
