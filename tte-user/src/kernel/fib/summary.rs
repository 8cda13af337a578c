//! Sums up the table for the backups that follow routes.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use tte_engine::system::{Family, Interior, MAX_PREFIXES_FOR_COVERING, Route, RouteHop, RouteSummary};

use super::candidates::Candidates;
use super::entry::Entry;
use super::objects::Objects;
use super::selection::{plain_hops, select};
use super::table::{Sink, Table};

/// `RTPROT_*` of Babel, Open/R, IS-IS, OSPF, RIP and EIGRP.
const IGPS: [u8; 6] = [42, 99, 187, 188, 189, 192];
/// `RTPROT_RA` and `RTPROT_DHCP`. A provider may name its own private networks in a lease.
const LEASES: [u8; 2] = [9, 16];

/// It takes time in proportion to the different routes, and not to the prefixes of a large table.
pub fn summarise(table: &Table<impl Sink>) -> RouteSummary {
    let mut summary = RouteSummary { is_read: true, covering: covering(table), ..RouteSummary::default() };
    for family in Family::ALL {
        let defaults = Candidates(table.entries_of(family.default_route().into()).into());
        let winner = select(&defaults, table.context()).route;
        summary
            .default_links
            .extend(winner.iter().flat_map(Route::live_hops).map(|hop| (family, hop.ifindex)));
    }
    for route in table.winners() {
        for link in route.live_hops().map(|hop| hop.ifindex) {
            let others = route.all_hops().iter().filter(|hop| hop.ifindex != link);
            summary.alternatives.extend(others.map(|&hop| (link, hop)));
        }
    }
    // Leaving out the interfaces that no backup could take keeps the summary from changing with every container.
    let mut interior: BTreeMap<u32, Option<Interior>> =
        summary.hops().map(|hop| (hop.ifindex, None)).collect();
    for routes in table.candidates() {
        for (ifindex, evidence) in evidence(&routes.0, table.objects()) {
            interior.entry(ifindex).and_modify(|known| *known = Some(evidence).max(*known));
        }
    }
    summary.interior = interior.into_iter().filter_map(|(ifindex, it)| Some((ifindex, it?))).collect();
    summary
}

/// What the routes of one prefix show of their interfaces.
fn evidence(entries: &[Entry], objects: &Objects) -> Vec<(u32, Interior)> {
    let links = |entry: &Entry| -> Vec<u32> {
        let route = entry.route(objects);
        route.live_hops().filter(|hop| hop.gateway.is_some()).map(|hop| hop.ifindex).collect()
    };
    let of_igp = entries.iter().filter(|entry| IGPS.contains(&entry.protocol)).flat_map(links);
    let mut found: Vec<_> = of_igp.map(|ifindex| (ifindex, Interior::Igp)).collect();
    let is_inside = |entry: &Entry| entry.is_private && !entry.is_host && !LEASES.contains(&entry.protocol);
    if entries.iter().all(is_inside) {
        let mut all: Vec<_> = entries.iter().flat_map(links).collect();
        all.dedup();
        found.extend(<[u32; 1]>::try_from(all).ok().map(|[only]| (only, Interior::PrivateNetwork)));
    }
    found
}

fn covering(table: &Table<impl Sink>) -> BTreeMap<IpNet, Arc<[RouteHop]>> {
    let mut wider = vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())];
    if table.len() <= MAX_PREFIXES_FOR_COVERING {
        let is_routed =
            |prefix: &IpNet| table.entries_of((*prefix).into()).first().is_some_and(Entry::is_main);
        let mut prefixes: Vec<_> = table.prefixes().filter(is_routed).collect();
        prefixes.sort_unstable();
        // What a prefix holds sorts directly after it.
        wider.extend(prefixes.windows(2).filter(|pair| pair[0].contains(&pair[1])).map(|pair| pair[0]));
    }
    let hops = |prefix: IpNet| {
        let entries = table.entries_of(prefix.into());
        (!entries.is_empty()).then(|| (prefix, plain_hops(entries, table.objects(), None).into()))
    };
    wider.into_iter().filter_map(hops).collect()
}
