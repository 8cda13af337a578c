//! The routes of AS-external-LSAs and NSSA-LSAs (RFC 2328 section 16.4, RFC 3101 section 2.5).
//!
//! The LSAs of the best type and type 2 metric compete by distance. Each stands for the origins of its boundary router
//! or forwarding address, so a prefix with several is one destination with all of those (RFC 8518 section 4.2).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::area::Area;
use super::lsa::LS_INFINITY;
use super::routes::{Paths, Table};
use super::{Body, External, LsaKey, LsaKind, Preference};
use crate::backups::{Destination, Gap, Origin};
use crate::topology::Distance;

/// All of an LSA that its paths depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Claim {
    /// Its metric if it is of type 2. Type 1 sorts first.
    type_2_metric: Option<u32>,
    /// Its metric if it is of type 1, less the lowest of its prefix. Only the difference matters to backups.
    metric: u32,
    asbr: Ipv4Addr,
    forwarding_address: Option<IpAddr>,
    /// The area of an NSSA-LSA.
    nssa: Option<Ipv4Addr>,
}

/// A claim that can be reached.
struct Target<'a> {
    claim: Claim,
    /// Every way to its boundary router or forwarding address.
    all: Vec<&'a Paths>,
    /// Those that this router would take.
    chosen: Vec<&'a Paths>,
}

/// Adds each external route to the `destinations` of the areas that it follows.
pub(super) fn add_routes(table: &Table<'_>, destinations: &mut [BTreeMap<IpNet, Destination>]) {
    let lsas = [LsaKind::Nssa, LsaKind::External].into_iter().flat_map(|kind| table.database.of_kind(kind));
    let claim = |(key, body): (&LsaKey, &Body)| match body {
        Body::External(external) => Some((external.prefix.trunc(), Claim::new(key, external, table)?)),
        _ => None,
    };
    let mut claims: Vec<_> = lsas.filter_map(claim).collect();
    claims.sort_unstable();
    // Thousands of prefixes have the same few claims.
    let mut known = FxHashMap::<Vec<Claim>, Vec<(usize, Destination)>>::default();
    for of_prefix in claims.chunk_by(|a, b| a.0 == b.0).filter(|it| !table.has_route(it[0].0)) {
        let (prefix, Claim { metric: lowest, .. }) = of_prefix[0];
        let claims =
            of_prefix.iter().map(|&(_, it)| Claim { metric: it.metric.saturating_sub(lowest), ..it });
        for (area, destination) in
            known.entry(claims.collect()).or_insert_with_key(|claims| route(table, claims)).iter()
        {
            let is_ignored = prefix.prefix_len() == 0 && has_border_without_default(table, *area, of_prefix);
            let gap = destination.gap.or(is_ignored.then_some(Gap::IdleBorder));
            destinations[*area].insert(prefix, Destination { gap, ..destination.clone() });
        }
    }
}

/// Whether an NSSA's default comes from a border router, and another one ignores it and announces none itself.
fn has_border_without_default(table: &Table<'_>, area: usize, defaults: &[(IpNet, Claim)]) -> bool {
    let area = &table.areas[area];
    let announces = |&border: &_| {
        let mut own = defaults.iter().filter(|(_, claim)| claim.nssa == Some(area.id));
        own.any(|(_, claim)| table.nodes.router(area.version, claim.asbr) == Some(border))
    };
    let others = || area.borders.iter().filter(|&&it| it != table.nodes.own);
    others().any(announces) && !others().all(announces)
}

impl Claim {
    fn new(key: &LsaKey, external: &External, table: &Table<'_>) -> Option<Self> {
        let &External { prefix, is_type_2, metric, forwarding_address, propagates } = external;
        // The default that one border router gives an NSSA is not for the others (RFC 3101 section 2.5, step 3).
        let is_for_others =
            key.area.is_some() && prefix.prefix_len() == 0 && !propagates && table.is_border();
        (metric < LS_INFINITY && !is_for_others).then_some(Self {
            type_2_metric: is_type_2.then_some(metric),
            metric: if is_type_2 { 0 } else { metric },
            asbr: key.router,
            forwarding_address,
            nssa: key.area,
        })
    }
}

impl<'a> Target<'a> {
    fn new(claim: Claim, table: &'a Table<'_>) -> Option<Self> {
        let may_take = |paths: &&Paths| match claim.nssa {
            Some(area) => table.areas[paths.area].id == area && !paths.is_inter_area,
            None => table.is_examined(paths),
        };
        let is_flooded_in = |paths: &&Paths| claim.nssa.is_some() || !table.areas[paths.area].is_stub;
        let to_asbr: Vec<_> = table.paths_to_asbr(claim.asbr).iter().filter(is_flooded_in).collect();
        let (preference, usable) = (table.database.preference, to_asbr.iter().copied().filter(may_take));
        // A summary does not count in an area that holds the router itself.
        let is_outranked = |it: &Paths| {
            it.is_inter_area && to_asbr.iter().any(|own| own.area == it.area && !own.is_inter_area)
        };
        let best = usable.filter(|it| !is_outranked(it)).min_by_key(|it| {
            let id = i64::from(table.areas[it.area].id.to_bits());
            match preference {
                Preference::IntraArea => (it.is_inter_area, it.cost, id),
                _ => (is_second_choice(it, table), it.cost, -id),
            }
        })?;
        let Some(address) = claim.forwarding_address else {
            return Some(Self { claim, all: to_asbr, chosen: vec![best] });
        };
        let all = table.paths_to_address(address);
        let chosen: Vec<_> = table.best(all).filter(may_take).collect();
        (!chosen.is_empty()).then_some(Self { claim, all: all.iter().collect(), chosen })
    }

    /// The origins of `paths`, which lead to this target, as origins of its prefix.
    fn origins(&self, paths: &Paths) -> impl Iterator<Item = Origin> {
        paths.origins.iter().map(|it| Origin::new(it.router, it.metric.saturating_add(self.claim.metric)))
    }

    /// Whether the routers of an area have its LSA.
    fn is_flooded_in(&self, area: &Area<'_>) -> bool {
        self.claim.nssa.map_or(!area.is_stub, |nssa| nssa == area.id)
    }

    fn paths_in(&self, area: usize, is_inter_area: bool) -> Option<&'a Paths> {
        self.all.iter().copied().find(|it| (it.area, it.is_inter_area) == (area, is_inter_area))
    }
}

fn is_second_choice(paths: &Paths, table: &Table<'_>) -> bool {
    table.database.preference == Preference::NonBackbone
        && (paths.is_inter_area || table.areas[paths.area].is_backbone())
}

/// The areas that the route of a prefix with these sorted `claims` follows, each with the prefix as a destination there.
fn route(table: &Table<'_>, claims: &[Claim]) -> Vec<(usize, Destination)> {
    let (own, others): (Vec<Claim>, Vec<Claim>) =
        claims.iter().partition(|it| it.asbr == table.database.router_id);
    let mut targets: Vec<_> = others.into_iter().filter_map(|claim| Target::new(claim, table)).collect();
    let Some(type_2_metric) = targets.first().map(|it| it.claim.type_2_metric) else { return Vec::new() };
    targets.retain(|it| it.claim.type_2_metric == type_2_metric);
    let rank = |target: &Target<'_>, paths: &Paths| {
        (is_second_choice(paths, table), paths.cost + Distance::from(target.claim.metric))
    };
    let all = || targets.iter().flat_map(|target| target.chosen.iter().map(move |&paths| (target, paths)));
    let least = all().map(|(target, paths)| rank(target, paths)).min();
    let origins_in = |area: usize| -> Vec<Origin> {
        let of_target = targets.iter().filter_map(|target| {
            let paths = target.paths_in(area, false).or_else(|| target.paths_in(area, true))?;
            let may_take = table.is_examined(paths) && target.is_flooded_in(&table.areas[area]);
            (may_take && Some(is_second_choice(paths, table)) == least.map(|it| it.0))
                .then(|| target.origins(paths))
        });
        of_target.flatten().collect()
    };
    let mut areas = BTreeMap::<usize, Destination>::new();
    let winners = || all().filter(|&(target, paths)| Some(rank(target, paths)) == least);
    for (winner, paths) in winners() {
        // Other routers follow this one's LSA back to it, unless that only translates the route of an NSSA.
        let is_followed_back = |it: &Claim| {
            it.type_2_metric <= type_2_metric && (it.nssa.is_some() || winner.claim.nssa.is_none())
        };
        let gap = if own.iter().any(is_followed_back) {
            Some(Gap::Disagrees)
        } else if winner.claim.forwarding_address.is_some()
            && table.is_attached(paths.area, table.nodes.own, &paths.origins)
        {
            Some(Gap::ForwardingAddress)
        } else if !winners()
            .any(|(it, its)| its.area == paths.area && it.is_flooded_in(&table.areas[its.area]))
        {
            Some(Gap::StubArea)
        } else {
            table.gap(paths).or_else(|| may_leave(table, paths.area, &targets).then_some(Gap::LeavesArea))
        };
        let destination = areas.entry(paths.area).or_default();
        destination.gap = destination.gap.or(gap);
        destination.origins = origins_in(paths.area);
        let own = (paths.area, &destination.origins[..]);
        // If this router passes over a cheaper way through the area for one in another, its neighbours choose otherwise.
        if table.distance(paths.area, table.nodes.own, own.1) < least.map(|(_, cost)| cost)
            || (0..table.areas.len()).any(|other| table.is_rival(own, (other, &origins_in(other))))
        {
            destination.gap.get_or_insert(Gap::LeavesArea);
        }
    }
    areas.into_iter().collect()
}

/// Whether a border router may send the prefix through another area, from which it could come back into this one (RFC 5286
/// section 6.3, c and d). What a border router summarises into the area tells how far its own way round is.
fn may_leave(table: &Table<'_>, area: usize, targets: &[Target<'_>]) -> bool {
    let origins = |is_inter_area| -> Vec<Origin> {
        targets
            .iter()
            .filter_map(|it| Some(it.origins(it.paths_in(area, is_inter_area)?)))
            .flatten()
            .collect()
    };
    let (inside, outside) = (origins(false), origins(true));
    if table.areas[area].is_backbone() {
        // A border router that prefers its own area to a cheaper way across the backbone may then prefer another LSA.
        let is_dearer = |paths: &Paths, it: &Origin| {
            table.distance(area, it.router, &paths.origins) < Some(it.metric.into())
        };
        let mut summarised = targets.iter().filter_map(|it| it.paths_in(area, true));
        return table.database.preference != Preference::NonBackbone
            && targets.len() > 1
            && summarised.any(|paths| paths.origins.iter().any(|it| is_dearer(paths, it)));
    }
    let is_as_near = |it: &Origin| {
        table.distance(area, it.router, &inside).is_some_and(|inside| Distance::from(it.metric) <= inside)
    };
    table.areas[area].borders.len() > 1 && outside.iter().any(is_as_near)
}
