//! `from = "bgp"`: the other external paths that the router's own daemon has for a flow's prefix.
//!
//! An external neighbour's path does not hold this AS, so that neighbour does not send the traffic back.

mod next_hop;
mod policy;
mod ribs;

use std::cmp::Reverse;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::backups::{Gap, Kind};
use tte_core::config::Backup;
use tte_core::control::BackupSet;
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;

use self::next_hop::{Unfit, interface_of};
use self::policy::{Offer, is_excluded, offers};
pub(crate) use self::ribs::Ribs;
use super::source::{Facts, Numbering, Source, SourcedPath};
use crate::api::BgpPath;
use crate::system::{KernelState, Primary, RouteSummary};

/// The next hops of one backup. Beyond that, those with the most paths are used.
const MAX_NEXT_HOPS: usize = 512;
/// The backups of one flow.
const MAX_CHOICES: usize = 8;

impl Source for Ribs {
    fn paths(&self, backup: &Backup, kernel: &KernelState) -> Vec<SourcedPath> {
        let Some((options, link)) = backup.source.bgp().zip(kernel.interface_named(&backup.protects)) else {
            return Vec::new();
        };
        let allowed = self.next_hops().into_iter().filter(|&(via, _)| !is_excluded(via, options));
        let mut hops: Vec<_> = allowed
            .filter_map(|(via, counts)| Some((via, counts, interface_of(via, link, kernel).ok()?)))
            .collect();
        hops.sort_by_key(|&(_, [ipv4, ipv6], _)| Reverse(ipv4 + ipv6));
        hops.truncate(MAX_NEXT_HOPS);
        hops.sort_by_key(|&(via, ..)| via);
        let paths = hops.into_iter().enumerate().map(|(place, (via, counts, interface))| {
            let path = Path { interface: interface.name.clone(), via, tunnel: Tunnel::None };
            let mut found = SourcedPath::new(backup, path.clone(), Kind::Bgp);
            found.prefixes.retain(|prefix| counts[usize::from(prefix.addr().is_ipv6())] > 0);
            SourcedPath { name: path.to_string(), named: false, place: Some(place), ..found }
        });
        paths.filter(|path| !path.prefixes.is_empty()).collect()
    }

    fn failure(&self, backup: &Backup, kernel: &KernelState) -> Option<String> {
        let (options, link) = backup.source.bgp().zip(kernel.interface_named(&backup.protects))?;
        let hops: Vec<_> =
            self.next_hops().into_keys().map(|via| (via, interface_of(via, link, kernel))).collect();
        let mut fit = hops.iter().filter(|(_, interface)| interface.is_ok());
        let cause = match fit.clone().next() {
            None if hops.iter().any(|(_, interface)| *interface == Err(Unfit::Own)) => {
                Some("the BGP daemon gives itself as the next hop; have it leave next hops unchanged for tte")
            }
            Some(_) if fit.all(|&(via, _)| is_excluded(via, options)) => {
                Some("exclude-neighbors names every neighbour on another link")
            }
            _ => None,
        };
        Self::failure(self).or(cause.map(String::from))
    }

    fn describe(
        &self,
        backup: &Backup,
        (prefix, primary): (IpNet, &Primary),
        _: &RouteSummary,
        facts: &mut Facts,
    ) {
        let Some(options) = backup.source.bgp() else { return };
        let others =
            offers(self, prefix, options).into_iter().filter(|it| Some(it.path.next_hop) != primary.gateway);
        for Offer { path, refusal, .. } in others {
            facts.has_refused_paths |= refusal.is_some();
            if refusal.is_none() && !facts.next_hops.contains(&path.next_hop) {
                facts.next_hops.push(path.next_hop);
            }
        }
    }

    fn choose(&self, _: &Backup, facts: &Facts, known: &Numbering<'_>) -> Result<BackupSet, Gap> {
        let path =
            |via: &IpAddr| Some(known.paths[known.paths.binary_search_by_key(via, |it| it.via).ok()?].id);
        let set: BackupSet = facts.next_hops.iter().filter_map(path).take(MAX_CHOICES).collect();
        match () {
            () if !set.backups.is_empty() => Ok(set),
            () if Self::failure(self).is_some() => Err(Gap::SourceDown),
            () if facts.has_refused_paths => Err(Gap::PathsRefused),
            () => Err(Gap::NoOtherPath),
        }
    }

    fn explain(
        &self,
        backup: &Backup,
        (prefix, primary): (IpNet, &Primary),
        kernel: &KernelState,
    ) -> Vec<BgpPath> {
        let Some((options, link)) = backup.source.bgp().zip(kernel.interface(primary.ifindex)) else {
            return Vec::new();
        };
        // A daemon may install the link-local address of a next hop.
        let mac_of = |address: IpAddr| kernel.mac_of(link.index, address);
        let is_in_use = |next_hop: IpAddr| {
            primary.gateway.is_some_and(|it| {
                it == next_hop || mac_of(it).is_some_and(|mac| Some(mac) == mac_of(next_hop))
            })
        };
        let explain = |Offer { prefix, path, refusal }: Offer<'_>| BgpPath {
            prefix: prefix.to_string(),
            next_hop: path.next_hop,
            as_path: path.as_path.to_vec(),
            local_preference: path.local_preference,
            backup: None,
            reason: match (refusal, interface_of(path.next_hop, link, kernel)) {
                _ if is_in_use(path.next_hop) => Some("the route takes it".to_owned()),
                (Some(refusal), _) => Some(refusal.to_string()),
                (None, interface) => interface.err().map(|unfit| unfit.to_string()),
            },
        };
        offers(self, prefix, options).into_iter().map(explain).collect()
    }
}
