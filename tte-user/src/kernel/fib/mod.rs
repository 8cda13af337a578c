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
mod selection;
mod space;
mod summary;
mod table;
mod tracker;

use std::io;
use std::net::Ipv6Addr;
use std::sync::Arc;

pub use decode::table as table_of_route;
pub use follower::{GROUPS as ROUTE_GROUPS, Overview, RouteFollower};
pub use load::read_local_prefixes;
pub use other_table::OtherTable;
use tte_core::flow::FlowKey;
use tte_engine::system::{Route, RouteSummary};

use self::lifetimes::lookup;
use super::netlink::{Client, Request};
use super::update::RouteChange;

/// Reads the winning route of every prefix and label, once. It needs no privileges.
pub fn read_routes() -> io::Result<Vec<(FlowKey, Arc<Route>)>> {
    Ok(read_table()?.routes().collect())
}

/// Sums up the table, once. It needs no privileges.
pub fn read_summary() -> io::Result<RouteSummary> {
    Ok(summary::summarise(&read_table()?))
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
