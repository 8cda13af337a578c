//! The routing tables: the main and local tables of IPv4 and IPv6, the MPLS table, and nexthop objects.

mod barrier;
mod candidates;
mod decode;
mod entry;
mod flush;
mod follower;
mod hop;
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
mod space;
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
use tte_engine::system::{NextHop, Route};

use self::lifetimes::lookup;
use super::netlink::{Client, Request};
use super::update::RouteChange;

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
    /// The next hops of its other routes, such as one with a higher metric.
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
    client.ask(&Request::new(0, &[]), |notification| notifications::apply(&mut tracker, notification))?;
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
