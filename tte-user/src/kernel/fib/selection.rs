//! Which of a prefix's routes the kernel may use.
//!
//! The rules are those of `fib_table_lookup` and `fib_select_default` for IPv4, and of `find_rr_leaf` for IPv6.

use tte_engine::system::{Encap, Family, Forward, Kept, NextHop, Route, RouteHop};

use super::candidates::Candidates;
use super::entry::{Entry, Lifetime};
use super::objects::Objects;
use super::space::Space;

/// What the choice depends on, besides the routes.
#[derive(Clone, Debug, Default)]
pub struct Context {
    pub objects: Objects,
    /// IPv6 forwarding is off, so the kernel passes over a router that does not answer, whatever its metric.
    pub ipv6_host: bool,
}

/// What the kernel makes of one prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selection<R = Route> {
    /// Absent if the kernel passes over all its routes, so that the prefix might as well not exist.
    pub route: Option<R>,
    /// Some of its packets may take the route of the prefix around it.
    pub partial: bool,
}

impl<R> Selection<R> {
    pub const NONE: Self = Self { route: None, partial: false };

    fn whole(route: R) -> Self {
        Self { route: Some(route), partial: false }
    }
}

pub fn select(Candidates(entries): &Candidates, context: &Context) -> Selection {
    let mut selection = select_winner(entries, context);
    let (route, is_chosen_alone) = match &mut selection.route {
        Some(Route::Forward(route)) => (route, true),
        Some(Route::Alternatives(route)) => (route, false),
        _ => return selection,
    };
    if entries.len() > 1 || route.next_hops.len() > 1 {
        let hops = plain_hops(entries, &context.objects, is_chosen_alone.then_some(&route.next_hops[..]));
        route.all_hops = (!hops.is_empty()).then(|| hops.into());
    }
    selection
}

/// The next hops that could take any packet of a prefix as it is. `winning` are those that the kernel uses.
pub fn plain_hops(entries: &[Entry], objects: &Objects, winning: Option<&[NextHop]>) -> Vec<RouteHop> {
    let mut hops = Vec::new();
    for entry in entries.iter().filter(|entry| is_plain(entry) && !has_expired(entry)) {
        let family = match entry.space {
            Space::Ipv4 => Family::Ipv4,
            Space::Ipv6 => Family::Ipv6,
            Space::Mpls => break,
        };
        // The kernel never gets past a blackhole to the routes of a higher metric.
        let Route::Forward(Forward { next_hops, mtu, connected: false, .. }) = entry.route(objects) else {
            break;
        };
        for hop in next_hops.iter().filter(|hop| !hop.dead && hop.encap == Encap::None) {
            let NextHop { ifindex, gateway, .. } = *hop;
            let is_in_use = winning.is_some_and(|winning| winning.contains(hop));
            hops.push(RouteHop { ifindex, gateway, family, mtu, is_in_use, is_private: entry.is_private });
        }
    }
    hops.sort_unstable();
    hops.dedup();
    hops
}

/// Each member of an IPv6 multipath route has its own lifetime, and the kernel reports only the first.
fn has_expired(entry: &Entry) -> bool {
    entry.lifetime == Lifetime::Over && entry.hops.len() < 2
}

fn select_winner(entries: &[Entry], context: &Context) -> Selection {
    if let Some(only) = entries.first().filter(|entry| entry.is_local() || entry.space == Space::Mpls) {
        return Selection::whole(only.route(&context.objects));
    }
    let (mut chosen, mut covers_all) = (Vec::new(), false);
    for group in entries.chunk_by(|a, b| (a.source, a.tos) == (b.source, b.tos)) {
        let is_certain = choose(group, context, &mut chosen);
        covers_all |= is_certain && is_plain(&group[0]);
    }
    // Where a prefix has routes for sources, `fib6_node_lookup_1` passes over its plain ones for any other source.
    let by_source = entries.iter().any(|entry| entry.source.is_some());
    let partial = !covers_all || by_source;
    match chosen.as_slice() {
        [] => Selection::NONE,
        [_] if !partial => Selection::whole(chosen.swap_remove(0).1),
        _ if ties_sources_to_links(&chosen) => Selection::whole(Route::Kept(Kept::SourceSpecific)),
        _ if !partial && chosen.iter().all(|(_, route)| route.is_connected()) => {
            Selection::whole(Route::Kept(Kept::Tied))
        }
        _ => {
            let kept = match () {
                () if by_source => Kept::SourceSpecific,
                () if chosen.iter().any(|(entry, _)| entry.tos != 0) => Kept::TosSpecific,
                () => Kept::Tied,
            };
            let route = alternatives(chosen.iter().map(|(_, route)| route)).unwrap_or(Route::Kept(kept));
            Selection { route: Some(route), partial }
        }
    }
}

/// One route with the next hops of all of `routes`, unless none of them forwards.
pub fn alternatives<'a>(routes: impl Iterator<Item = &'a Route> + Clone) -> Option<Route> {
    let hops = routes.clone().flat_map(Route::live_hops);
    let mut next_hops: Vec<_> = hops.map(|hop| NextHop { weight: 1, ..hop.clone() }).collect();
    next_hops.sort();
    next_hops.dedup();
    let connected = routes.into_iter().any(Route::is_connected);
    (!next_hops.is_empty()).then_some(Route::Alternatives(Forward {
        next_hops,
        connected,
        ..Forward::default()
    }))
}

fn is_plain(entry: &Entry) -> bool {
    entry.source.is_none() && entry.tos == 0
}

/// Adds the routes that may be used, of a group that is for the same packets. Tells whether one surely is.
fn choose<'a>(group: &'a [Entry], context: &Context, chosen: &mut Vec<(&'a Entry, Route)>) -> bool {
    let mut best: Option<(&Entry, bool)> = None;
    for entry in group {
        let route = entry.route(&context.objects);
        if has_expired(entry) || (matches!(route, Route::Forward(_)) && route.live_hops().next().is_none()) {
            continue;
        }
        let has_gateway = route.live_hops().next().is_some_and(|hop| hop.gateway.is_some());
        let competes = best.is_none_or(|(best, best_has_gateway)| match entry.space {
            // Once the lowest metric has no usable route, preference decides among all the others.
            Space::Ipv6 if best.metric != group[0].metric => true,
            Space::Ipv6 => entry.metric == best.metric || (context.ipv6_host && best_has_gateway),
            _ => entry.is_default && entry.metric == best.metric && best_has_gateway && has_gateway,
        });
        if competes {
            chosen.push((entry, route));
        }
        if !matches!(entry.lifetime, Lifetime::Doubtful | Lifetime::Over) {
            best.get_or_insert((entry, has_gateway));
        }
    }
    best.is_some()
}

/// Whether there are only routes for sources, and two sources leave by different links. That is how a site with
/// addresses of several providers is routed, and each provider drops the others' sources (BCP 38).
fn ties_sources_to_links(chosen: &[(&Entry, Route)]) -> bool {
    let exits =
        || chosen.iter().flat_map(|(entry, route)| route.live_hops().map(|hop| (entry.source, hop.ifindex)));
    exits().all(|(source, _)| source.is_some())
        && exits().any(|(source, link)| exits().any(|other| other.0 != source && other.1 != link))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::Encap;

    fn via(space: Space, ifindex: u32, metric: u32) -> Entry {
        let gateway = Some([10, 0, 0, 2].into());
        let hop = NextHop { ifindex, gateway, encap: Encap::None, weight: 1, dead: false };
        Entry { space, metric, kind: libc::RTN_UNICAST, hops: vec![hop], ..Entry::default() }
    }

    /// The links that may be used, whether the kernel picks among them, and whether packets may fall through.
    fn links(entries: &[Entry], ipv6_host: bool) -> (Vec<u32>, bool, bool) {
        let selection = select(&Candidates(entries.into()), &Context { ipv6_host, ..Context::default() });
        let links = selection.route.iter().flat_map(Route::live_hops).map(|hop| hop.ifindex).collect();
        (links, matches!(selection.route, Some(Route::Alternatives(_))), selection.partial)
    }

    #[test]
    fn equal_ipv4_routes_compete_only_for_the_default() {
        let mut routes = [via(Space::Ipv4, 1, 5), via(Space::Ipv4, 2, 5), via(Space::Ipv4, 3, 6)];
        assert_eq!(links(&routes, false), (vec![1], false, false));
        routes.iter_mut().for_each(|route| route.is_default = true);
        assert_eq!(links(&routes, false), (vec![1, 2], true, false));
    }

    #[test]
    fn only_a_host_may_take_an_ipv6_route_with_a_worse_metric() {
        let routes = [via(Space::Ipv6, 1, 5), via(Space::Ipv6, 2, 6)];
        assert_eq!(links(&routes, false), (vec![1], false, false));
        assert_eq!(links(&routes, true), (vec![1, 2], true, false));
    }

    #[test]
    fn a_route_that_may_have_expired_stands_beside_its_successor() {
        let with = |lifetime| [Entry { lifetime, ..via(Space::Ipv6, 1, 5) }, via(Space::Ipv6, 2, 6)];
        assert_eq!(links(&with(Lifetime::Doubtful), false), (vec![1, 2], true, false));
        assert_eq!(links(&with(Lifetime::Doubtful)[..1], false), (vec![1], true, true));
        assert_eq!(links(&with(Lifetime::Over), false), (vec![2], false, false));
        assert_eq!(links(&with(Lifetime::Over)[..1], false), (vec![], false, false));
    }

    #[test]
    fn sources_that_each_have_their_own_link_stay_there() {
        let from = |source: &str, link| Entry { source: source.parse().ok(), ..via(Space::Ipv6, link, 5) };
        assert_eq!(links(&[from("fd01::/48", 1), from("fd02::/48", 2)], false), (vec![], false, false));
        assert_eq!(links(&[from("fd01::/48", 1), from("fd02::/48", 1)], false), (vec![1], true, true));
    }
}
