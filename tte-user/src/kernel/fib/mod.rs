//! The routing tables: the main and local tables of IPv4 and IPv6, the MPLS table, and nexthop objects.

mod barrier;
mod candidates;
mod decode;
mod entry;
mod flush;
mod follower;
mod journal;
mod lifetimes;
mod links;
mod load;
mod notifications;
mod objects;
mod other_table;
mod partial;
mod pool;
mod prefix_map;
mod selection;
mod table;
mod tracker;

use std::io;
use std::net::Ipv6Addr;
use std::sync::Arc;

pub use decode::table as table_of_route;
pub use follower::{GROUPS as ROUTE_GROUPS, RouteFollower};
use ipnet::IpNet;
pub use load::read_local_prefixes;
pub use other_table::OtherTable;
use tte_core::flow::FlowKey;

use super::netlink::{Client, Request};
use super::{NextHop, Route, RouteChange};

const LOOPBACK_INDEX: u32 = 1;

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
    const IP: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    fn of(prefix: IpNet) -> Self {
        if prefix.addr().is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    fn of_key(key: FlowKey) -> Self {
        if let FlowKey::Prefix(prefix) = key { Self::of(prefix) } else { Self::Mpls }
    }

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
    Ok(read_table()?.routes().collect())
}

/// The live next hops that the kernel holds for a prefix.
#[derive(Clone, Debug)]
pub struct PrefixHops {
    pub prefix: IpNet,
    /// Those of its winning route.
    pub used: Vec<NextHop>,
    /// Those of its other routes, such as one with a higher metric.
    pub standby: Vec<NextHop>,
}

/// Reads, once, each prefix that is forwarded and is no subnet of the machine.
pub fn read_next_hops() -> io::Result<Vec<PrefixHops>> {
    let table = read_table()?;
    let live =
        |route: &Route| route.live_hops().filter(|_| !route.is_connected()).cloned().collect::<Vec<_>>();
    let hops = |(key, winner): (FlowKey, Arc<Route>)| {
        let FlowKey::Prefix(prefix) = key else { return None };
        let used = Some(live(&winner)).filter(|used| !used.is_empty())?;
        let all = table.entries_of(key).iter().flat_map(|entry| live(&entry.route(table.objects())));
        Some(PrefixHops { prefix, standby: all.filter(|hop| !used.contains(hop)).collect(), used })
    };
    Ok(table.routes().filter_map(hops).collect())
}

fn read_table() -> io::Result<table::Table<impl table::Sink>> {
    let mut tracker = tracker::Tracker::new(|_| {});
    load::load(&mut Client::open(libc::NETLINK_ROUTE)?, &mut tracker)?;
    Ok(tracker.table)
}

/// See [`super::read_saved`].
pub fn saved(client: &mut Client) -> io::Result<Vec<RouteChange>> {
    let mut changes = Vec::new();
    let mut tracker = tracker::Tracker::new(|change| changes.push(change));
    load::load(client, &mut tracker)?;
    client.ask(&Request::new(0, &[]), |notification| tracker.apply(notification))?;
    tracker.table.settle();
    Ok(changes)
}

/// Whether the kernel would send a packet for `destination` to another machine. It needs no privileges.
pub fn forwards_to(destination: Ipv6Addr) -> bool {
    const KIND_OFFSET: usize = 7;
    let request = lookup(destination, 0);
    // No route, a blackhole and the like are answered with errors.
    let kinds = Client::open(libc::NETLINK_ROUTE)
        .and_then(|mut client| client.collect(&request, |route| route.get(KIND_OFFSET).copied()));
    kinds.is_ok_and(|kinds| kinds == [libc::RTN_UNICAST])
}

/// The request for the kernel's route to an address, with `RTM_F_*` flags.
fn lookup(destination: Ipv6Addr, flags: u32) -> Request {
    let header = [[Space::Ipv6.family(), Ipv6Addr::BITS as u8, 0, 0], [0; 4], flags.to_ne_bytes()];
    Request::new(libc::RTM_GETROUTE, header.as_flattened()).attribute(libc::RTA_DST, &destination.octets())
}
