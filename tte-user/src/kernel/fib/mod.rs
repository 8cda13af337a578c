//! The routing tables: the main and local tables of IPv4 and IPv6, the MPLS table, and nexthop objects.

mod candidates;
mod decode;
mod follower;
mod load;
mod notifications;
mod objects;
mod pool;
mod prefix_map;
mod table;

use std::io;
use std::sync::Arc;

pub use follower::RouteFollower;
pub use load::read_local_prefixes;
use tte_core::flow::FlowKey;

use super::Route;
use super::netlink::Client;

/// A set of keys that the kernel dumps together, and whose routes follow the same rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Space {
    #[default]
    Ipv4,
    Ipv6,
    Mpls,
}

impl Space {
    const ALL: [Self; 3] = [Self::Ipv4, Self::Ipv6, Self::Mpls];

    /// Its `AF_*` number.
    fn family(self) -> u8 {
        match self {
            Self::Ipv4 => libc::AF_INET as u8,
            Self::Ipv6 => libc::AF_INET6 as u8,
            Self::Mpls => libc::AF_MPLS as u8,
        }
    }

    fn of_family(family: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|space| space.family() == family)
    }
}

/// Reads the winning route of every prefix and label, once. It needs no privileges.
pub fn read_routes() -> io::Result<Vec<(FlowKey, Arc<Route>)>> {
    let mut table = table::Table::new(|_| {});
    load::load(&mut Client::open(libc::NETLINK_ROUTE)?, &mut table, &Space::ALL.into())?;
    Ok(table.routes().collect())
}
