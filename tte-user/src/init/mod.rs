//! Proposes a configuration for a machine.
//!
//! A static backup is the operator's word that it does not loop. So one is proposed only where the routing table
//! itself names that next hop for the same prefix. Any other neighbour is a mere suggestion.

pub mod text;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use tte_core::config::{MAX_BACKUPS, MAX_LINKS};
use tte_core::text::printable;
use tte_core::units::Rate;

use crate::kernel::{Encap, Interface, InterfaceKind, KernelState, NeighbourKey, PrefixHops};

/// A backup that would need a longer list is left to the operator.
const MAX_PREFIXES: usize = 32;

#[derive(Debug)]
pub struct Proposal {
    links: Vec<Link>,
    /// Links beyond the limit.
    omitted: usize,
    backups: Vec<Backup>,
}

#[derive(Debug)]
struct Link {
    interface: String,
    speed: Option<Rate>,
    /// Besides those of its own subnets.
    routes: usize,
}

#[derive(Debug)]
struct Backup {
    protects: String,
    interface: String,
    /// `None` if no neighbour is known there.
    via: Option<IpAddr>,
    /// The link's prefixes that also have a route by this next hop.
    prefixes: Vec<IpNet>,
    /// A prefix of the link that lies within those, and has no such route.
    stray: Option<IpNet>,
}

/// What the routing table says of one interface.
#[derive(Default)]
struct Usage {
    routes: Vec<IpNet>,
    gateways: BTreeSet<IpAddr>,
    /// The other next hops of its prefixes.
    alternatives: BTreeMap<NeighbourKey, Vec<IpNet>>,
}

impl Usage {
    /// A route that is not among `served`, and that a backup for their `scope` would take along.
    fn stray(&self, served: &[IpNet], scope: &[IpNet]) -> Option<IpNet> {
        let served: BTreeSet<_> = served.iter().copied().collect();
        let is_covered = |route: &IpNet| scope.iter().any(|prefix| prefix.contains(route));
        self.routes.iter().copied().find(|route| !served.contains(route) && is_covered(route))
    }
}

impl Proposal {
    /// Looks at a machine and its routes.
    ///
    /// # Errors
    /// It has no interface that could be a link.
    pub fn new(kernel: &KernelState, routes: &[PrefixHops]) -> Result<Self> {
        let (usages, unused) = (survey(routes), Usage::default());
        let usage = |interface: &Interface| usages.get(&interface.index).unwrap_or(&unused);
        let is_link = |it: &&Interface| {
            let has_subnet = it.addresses.iter().any(|subnet| !is_link_local(subnet.addr()));
            let is_named_plainly = printable(&it.name) == it.name;
            it.up
                && it.kind != InterfaceKind::Loopback
                && is_named_plainly
                && (has_subnet || usages.contains_key(&it.index))
        };
        let mut links: Vec<_> = kernel.interfaces.values().filter(is_link).collect();
        ensure!(!links.is_empty(), "no interface is up with an address or a route; set up the network first");
        links.sort_by_key(|link| {
            (Reverse(usage(link).routes.len()), Reverse(usage(link).gateways.len()), &link.name)
        });
        let omitted = links.len().saturating_sub(MAX_LINKS);
        links.truncate(MAX_LINKS);

        let stack = |interface: &Interface| &kernel.all_under(interface, None) | &[interface.index].into();
        let mut backups = Vec::new();
        for link in links.iter().filter(|link| !usage(link).routes.is_empty()) {
            let others: Vec<_> =
                links.iter().filter(|other| stack(other).is_disjoint(&stack(link))).collect();
            let backup = |other: &Interface, via, served: &Vec<IpNet>| {
                let prefixes = IpNet::aggregate(served);
                let stray =
                    (prefixes.len() <= MAX_PREFIXES).then(|| usage(link).stray(served, &prefixes)).flatten();
                Backup { protects: link.name.clone(), interface: other.name.clone(), via, prefixes, stray }
            };
            let before = backups.len();
            backups.extend(usage(link).alternatives.iter().filter_map(|(&(ifindex, via), prefixes)| {
                let other = others.iter().find(|other| other.index == ifindex)?;
                Some(backup(other, Some(via), prefixes))
            }));
            if let Some(other) = others.first().filter(|_| backups.len() == before) {
                backups.push(backup(other, usage(other).gateways.first().copied(), &Vec::new()));
            }
        }
        backups.truncate(MAX_BACKUPS);
        let link = |it: &&Interface| Link {
            interface: it.name.clone(),
            speed: speed_of(it, kernel),
            routes: usage(it).routes.len(),
        };
        Ok(Self { links: links.iter().map(link).collect(), omitted, backups })
    }
}

/// The interface's own speed, or else that of the slowest device beneath it.
fn speed_of(interface: &Interface, kernel: &KernelState) -> Option<Rate> {
    let known = |index| kernel.speed_of(index).filter(|speed| !speed.is_zero());
    known(interface.index).or_else(|| kernel.all_under(interface, None).into_iter().filter_map(known).min())
}

fn survey(routes: &[PrefixHops]) -> BTreeMap<u32, Usage> {
    let mut usages = BTreeMap::<u32, Usage>::new();
    for PrefixHops { prefix, used, standby } in routes {
        let plain = used.iter().chain(standby).filter(|hop| hop.encap == Encap::None);
        let neighbours: BTreeSet<_> = plain.filter_map(|hop| Some((hop.ifindex, hop.gateway?))).collect();
        for &(ifindex, gateway) in &neighbours {
            usages.entry(ifindex).or_default().gateways.insert(gateway);
        }
        for ifindex in used.iter().map(|hop| hop.ifindex).collect::<BTreeSet<_>>() {
            let usage = usages.entry(ifindex).or_default();
            usage.routes.push(*prefix);
            for &neighbour in neighbours.iter().filter(|(other, _)| *other != ifindex) {
                usage.alternatives.entry(neighbour).or_default().push(*prefix);
            }
        }
    }
    usages
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

#[cfg(test)]
mod tests;
