//! Backups that follow the kernel's routes: `from = "routes"`, and `interface` without `via`.
//!
//! A route that does not win is no proof that its neighbour would not send the traffic back, since that neighbour may
//! be diverting too. So such a route is used only if it leaves the router's own network. The members of a multipath
//! route are always safe, because the kernel sends traffic to each of them already.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::backups::{Gap, Kind};
use tte_core::config::Backup;
use tte_core::control::BackupSet;
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;

use super::source::{Facts, Numbering, Source, SourcedPath};
use crate::system::{Family, Interior, KernelState, Primary, RouteHop, RouteSummary, is_private};

pub(super) struct KernelRoutes;

impl Source for KernelRoutes {
    fn paths(&self, backup: &Backup, kernel: &KernelState) -> Vec<SourcedPath> {
        let mut neighbours = BTreeMap::<(u32, IpAddr), Vec<&RouteHop>>::new();
        for hop in hops_of(backup, kernel).into_iter().flatten() {
            neighbours.entry((hop.ifindex, hop.via())).or_default().push(hop);
        }
        // A DHCP client's route for its own subnet has no gateway either, and is no cause for a warning.
        let lacks_gateway = |&(ifindex, via): &(u32, IpAddr)| {
            via.is_unspecified() && kernel.interface(ifindex).is_some_and(|interface| interface.ethernet)
        };
        if !neighbours.keys().all(lacks_gateway) {
            neighbours.retain(|neighbour, _| !lacks_gateway(neighbour));
        }
        let path = |(place, ((ifindex, via), hops)): (usize, (_, Vec<&RouteHop>))| {
            let interface = kernel.interface(ifindex)?;
            let path = Path { interface: interface.name.clone(), via, tunnel: Tunnel::None };
            let is_named = backup.source.interface().is_some();
            let doubts: Option<Vec<_>> =
                hops.iter().map(|hop| doubt(&kernel.routes, hop, is_named)).collect();
            let refusal = match doubts.and_then(|all| all.into_iter().max()) {
                Some(evidence) => Some(explain(evidence, &interface.name)),
                None if lacks_gateway(&(ifindex, via)) => Some(format!(
                    "its route names no gateway, and {} is Ethernet; give the route one, or set via",
                    interface.name
                )),
                None => None,
            };
            let mut found = SourcedPath::new(backup, path.clone(), Kind::Route);
            found.prefixes.retain(|prefix| hops.iter().any(|hop| hop.family == Family::of(prefix.addr())));
            Some(SourcedPath { name: path.to_string(), named: false, place: Some(place), refusal, ..found })
        };
        neighbours.into_iter().enumerate().filter_map(path).collect()
    }

    fn failure(&self, backup: &Backup, kernel: &KernelState) -> Option<String> {
        let (link, named) = (&backup.protects, backup.source.interface());
        let has_none = kernel.routes.is_read && hops_of(backup, kernel)?.next().is_none();
        has_none.then(|| match named {
            Some(name) => format!(
                "the kernel has no route by {name} for the traffic of {link}; add one with a higher metric, or set via"
            ),
            None => format!(
                "no prefix of {link} has a route by another interface; add one with a higher metric, or name an interface"
            ),
        })
    }

    fn describe(
        &self,
        _: &Backup,
        (prefix, primary): (IpNet, &Primary),
        routes: &RouteSummary,
        facts: &mut Facts,
    ) {
        // A host route pins something to its link, such as a tunnel's end or the target of a health check.
        let is_host = prefix.prefix_len() == prefix.max_prefix_len();
        let mut around = routes.around(prefix).map(|(wider, _)| wider).filter(|_| !is_host);
        let default = (!is_host).then(|| IpNet::new_assert(prefix.addr(), 0).trunc());
        facts.cover = around.find(|&wider| wider != prefix).or(default);
        facts.hops.clone_from(&primary.all_hops);
        facts.is_private = is_private(prefix);
    }

    fn choose(&self, backup: &Backup, facts: &Facts, known: &Numbering<'_>) -> Result<BackupSet, Gap> {
        let is_named = backup.source.interface().is_some();
        let path_of = |hop: &RouteHop| {
            known.paths.iter().find(|path| (path.ifindex, path.via) == (Some(hop.ifindex), hop.via()))
        };
        let own = facts.hops.as_deref().unwrap_or_default();
        let (covering, mut gap) =
            covering_routes(facts, known.routes, is_named, |hop| path_of(hop).is_some());
        let (mut paths, mut served) = (Vec::new(), Vec::new());
        for hops in std::iter::once(own.to_vec()).chain(covering) {
            // On each interface the longest prefix decides, as in `ip route get ADDRESS oif INTERFACE`.
            for hop in hops.iter().filter(|hop| !served.contains(&hop.ifindex)) {
                match path_of(hop) {
                    Some(_) if doubt(known.routes, hop, is_named).is_some() => gap = Gap::Interior,
                    path => paths.extend(path.map(|path| path.id)),
                }
            }
            served.extend(hops.iter().map(|hop| hop.ifindex));
        }
        paths.sort_unstable();
        paths.dedup();
        if paths.is_empty() { Err(gap) } else { Ok(paths.into_iter().collect()) }
    }
}

/// The next hops of each wider prefix that a flow may follow, the longest first, and the gap if they do not help.
///
/// A wider prefix stands for the flow if it also has the flow's own next hop. Otherwise the flow is an exception to it,
/// such as an inside network under a default route, and its neighbours may well route the flow back here.
fn covering_routes(
    facts: &Facts,
    routes: &RouteSummary,
    is_named: bool,
    has_path: impl Fn(&RouteHop) -> bool,
) -> (Vec<Vec<RouteHop>>, Gap) {
    let Some(cover) = facts.cover else { return (Vec::new(), Gap::NoRoute) };
    let mut found = Vec::new();
    for (wider, hops) in routes.around(cover) {
        let mut on_link = hops.iter().filter(|hop| hop.ifindex == facts.ifindex).peekable();
        let stands_for_it = match on_link.peek() {
            Some(_) if !is_named && facts.is_private && !is_private(wider) => false,
            Some(_) => on_link.any(|hop| hop.gateway == facts.gateway),
            // The operator has said that this interface reaches what the link does.
            None => is_named && hops.iter().any(&has_path),
        };
        if !stands_for_it {
            let mut rest = routes.around(wider).flat_map(|(_, hops)| hops);
            let is_elsewhere =
                |hop: &RouteHop| if is_named { has_path(hop) } else { hop.ifindex != facts.ifindex };
            return (found, if rest.any(is_elsewhere) { Gap::OnlyCovering } else { Gap::NoRoute });
        }
        found.push(hops.to_vec());
    }
    let applies = |hop: &&RouteHop| is_named && hop.family == Family::of(cover.addr());
    found.push(routes.policy_defaults.iter().filter(applies).copied().collect());
    (found, Gap::NoRoute)
}

/// The next hops that some flow of a backup might take. `None` if one of its interfaces does not exist.
fn hops_of<'a>(backup: &Backup, kernel: &'a KernelState) -> Option<impl Iterator<Item = &'a RouteHop>> {
    let link = kernel.interface_named(&backup.protects)?.index;
    let named = match backup.source.interface() {
        Some(name) => Some(kernel.interface_named(name)?.index),
        None => None,
    };
    let in_scope =
        |hop: &&RouteHop| backup.scope.prefixes.iter().any(|it| Family::of(it.addr()) == hop.family);
    Some(hops_beside(&kernel.routes, link, named).filter(in_scope))
}

fn hops_beside(routes: &RouteSummary, link: u32, named: Option<u32>) -> impl Iterator<Item = &RouteHop> {
    let same_prefix = routes.alternatives.iter().filter(move |(on, _)| *on == link).map(|(_, hop)| hop);
    let covering = (routes.covering.values())
        .filter(move |hops| named.is_some() || hops.iter().any(|hop| hop.ifindex == link));
    let policy = routes.policy_defaults.iter().filter(move |_| named.is_some());
    (same_prefix.chain(covering.flat_map(|hops| hops.iter())).chain(policy))
        .filter(move |hop| hop.ifindex != link && named.is_none_or(|named| named == hop.ifindex))
}

/// The next hops that `from = "routes"` may use for the link with this index.
pub fn safe_hops(routes: &RouteSummary, link: u32) -> impl Iterator<Item = &RouteHop> {
    hops_beside(routes, link, None).filter(|hop| doubt(routes, hop, false).is_none())
}

/// Why a next hop may lead back. `is_named` says that the operator has chosen its interface.
fn doubt(routes: &RouteSummary, hop: &RouteHop, is_named: bool) -> Option<Interior> {
    // A private prefix lies behind an interior neighbour in any case, so other such prefixes say nothing against it.
    let counts = |evidence: &Interior| *evidence == Interior::Igp || !(is_named || hop.is_private);
    routes.interior.get(&hop.ifindex).copied().filter(|evidence| !hop.is_in_use && counts(evidence))
}

fn explain(evidence: Interior, interface: &str) -> String {
    match evidence {
        Interior::Igp => format!(
            "an IGP has routes by {interface}, so its neighbour may send traffic back; use from = \"igp\" or \"frr\", or \
             set via if it cannot"
        ),
        Interior::PrivateNetwork => format!(
            "{interface} is the only way to a private network, so its neighbour may send traffic back; if it cannot, \
             put interface = \"{interface}\" in the place of from"
        ),
    }
}

#[cfg(test)]
mod tests;
