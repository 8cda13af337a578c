//! Proposes a configuration for a machine.
//!
//! A backup is proposed only on a BGP edge, on a link of OSPF, or where `from = "routes"` has a next hop that it trusts not to loop.
//! Any other interface is a mere suggestion, since naming it is the operator's word that it reaches the link's destinations.

mod bgp;
pub mod text;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use tte_core::config::MAX_LINKS;
use tte_core::flow::FlowKey;
use tte_core::text::printable;
use tte_core::units::Rate;
use tte_engine::sources::safe_hops;

pub use self::bgp::Edge;
use crate::kernel::{Family, Interface, InterfaceKind, KernelState, Route, translatable};

#[derive(Debug)]
pub struct Proposal {
    links: Vec<Link>,
    /// Links beyond the limit.
    omitted: usize,
    backups: Vec<Backup>,
    edge: Option<Edge>,
}

#[derive(Debug)]
struct Link {
    interface: String,
    speed: Option<Rate>,
    /// The rate of a shaper on it or on its port.
    shaped: Option<Rate>,
    /// Besides those of its own subnets.
    routes: usize,
    /// It is one of several uplinks behind NAT.
    is_translated: bool,
}

#[derive(Debug)]
enum Backup {
    /// The link leads to one of several BGP neighbours.
    Bgp {
        protects: String,
    },
    /// The link leads to an OSPF neighbour.
    Ospf {
        protects: String,
    },
    /// The link's prefixes also have routes by these interfaces.
    Routes {
        protects: String,
        interfaces: Vec<String>,
    },
    Suggested {
        protects: String,
        interface: String,
    },
}

impl Proposal {
    /// Looks at a machine, its routes and the rates of its shapers. `ospf` are the interfaces with OSPF neighbours.
    ///
    /// # Errors
    /// It has no interface that could be a link.
    pub fn new(
        kernel: &KernelState,
        routes: &[(FlowKey, Arc<Route>)],
        shapers: &BTreeMap<u32, Rate>,
        edge: Option<Edge>,
        ospf: &BTreeSet<u32>,
    ) -> Result<Self> {
        let counts = count_routes(routes);
        let routes_of = |interface: &Interface| counts.get(&interface.index).copied().unwrap_or(0);
        let standing_by: BTreeSet<u32> = kernel.routes.hops().map(|hop| hop.ifindex).collect();
        let has_session =
            |it: &Interface| edge.as_ref().is_some_and(|edge| edge.interfaces.contains(&it.index));
        let is_link = |it: &&Interface| {
            let has_subnet = it.addresses.iter().any(|subnet| !is_link_local(subnet.addr()));
            let is_named_plainly = printable(&it.name) == it.name;
            it.up
                && it.kind != InterfaceKind::Loopback
                && is_named_plainly
                && (has_subnet
                    || has_session(it)
                    || ospf.contains(&it.index)
                    || routes_of(it) > 0
                    || standing_by.contains(&it.index))
        };
        let mut links: Vec<_> = kernel.interfaces.values().filter(is_link).collect();
        ensure!(!links.is_empty(), "no interface is up with an address or a route; set up the network first");
        links.sort_by_key(|link| (Reverse(routes_of(link)), !standing_by.contains(&link.index), &link.name));
        let omitted = links.len().saturating_sub(MAX_LINKS);
        links.truncate(MAX_LINKS);

        let stack = |interface: &Interface| &kernel.all_under(interface, None) | &[interface.index].into();
        let backup = |link: &&Interface| {
            if has_session(link) {
                return Some(Backup::Bgp { protects: link.name.clone() });
            }
            if ospf.contains(&link.index) {
                return Some(Backup::Ospf { protects: link.name.clone() });
            }
            let others = links.iter().filter(|other| stack(other).is_disjoint(&stack(link)));
            let safe: BTreeSet<u32> = safe_hops(&kernel.routes, link.index).map(|hop| hop.ifindex).collect();
            let routed = others.clone().filter(|other| safe.contains(&other.index));
            let (protects, interfaces) =
                (link.name.clone(), routed.map(|it| it.name.clone()).collect::<Vec<_>>());
            if !interfaces.is_empty() {
                return Some(Backup::Routes { protects, interfaces });
            }
            let other = others.min_by_key(|other| !standing_by.contains(&other.index))?;
            Some(Backup::Suggested { protects, interface: other.name.clone() })
        };
        let backups = links
            .iter()
            .filter(|link| routes_of(link) > 0 || has_session(link) || ospf.contains(&link.index))
            .filter_map(backup)
            .collect();
        let link = |it: &&Interface| Link {
            interface: it.name.clone(),
            speed: speed_of(it, kernel),
            shaped: kernel.stack_of(it.index).filter_map(|device| shapers.get(&device.index)).min().copied(),
            routes: routes_of(it),
            is_translated: links.iter().any(|other| is_translated(it, other, kernel)),
        };
        Ok(Self { links: links.iter().map(link).collect(), omitted, backups, edge })
    }
}

/// Whether both have default routes, and NAT gives connections another address on `uplink` than on `other`.
fn is_translated(uplink: &Interface, other: &Interface, kernel: &KernelState) -> bool {
    Family::ALL.into_iter().any(|family| {
        let has_default =
            |it: &Interface| kernel.routes.defaults(family).iter().any(|hop| hop.ifindex == it.index);
        has_default(uplink)
            && has_default(other)
            && translatable(kernel, [other, uplink], None, family).is_some()
    })
}

/// The interface's own speed, or else that of the slowest device beneath it.
fn speed_of(interface: &Interface, kernel: &KernelState) -> Option<Rate> {
    let known = |index| kernel.speed_of(index).filter(|speed| !speed.is_zero());
    known(interface.index).or_else(|| kernel.all_under(interface, None).into_iter().filter_map(known).min())
}

/// How many prefixes the kernel sends by each interface.
fn count_routes(routes: &[(FlowKey, Arc<Route>)]) -> BTreeMap<u32, usize> {
    let mut counts = BTreeMap::new();
    for (_, route) in
        routes.iter().filter(|(key, route)| matches!(key, FlowKey::Prefix(_)) && !route.is_connected())
    {
        for ifindex in route.live_hops().map(|hop| hop.ifindex).collect::<BTreeSet<_>>() {
            *counts.entry(ifindex).or_default() += 1;
        }
    }
    counts
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

#[cfg(test)]
mod tests;
