//! The backups that RFC 5286 and RFC 8518 allow, found by trying every neighbour against every advertisement.

use std::collections::BTreeSet;

use ipnet::IpNet;
use tte_core::backups::Gap;
use tte_core::ospf::Preference;

use crate::model::*;
use crate::simulation::{Goal, Simulation};

/// A router that advertises a destination in an area.
#[derive(Clone, Copy)]
struct Advertiser {
    router: usize,
    metric: u64,
    is_summary: bool,
    /// Which external LSA it leads to.
    lsa: usize,
}

/// The backups of `prefix` on the next hop `primary` of `router`, or the reason for which the RFCs forbid any.
pub fn backups(it: &Simulation, router: usize, prefix: IpNet, primary: Hop) -> Result<BTreeSet<Hop>, Gap> {
    let (network, route) = (&it.network, &it.tables[router][&prefix]);
    let (area, is_external) = (network.links[primary.0].area, route.class[0] == 2);
    let advertisers_in = |area| match is_external {
        true => external_advertisers(it, router, prefix, area),
        false => (listed(it, router, area, Goal::Prefix(prefix), !route.is_intra_area()), None),
    };
    for &own in &route.areas {
        let (here, gap) = advertisers_in(own);
        gap.map_or(Ok(()), Err)?;
        for other in network.areas_of(router).into_iter().filter(|&other| other != own && route.class[0] != 1)
        {
            let there = advertisers_in(other).0;
            let may_leave = |&border: &usize| {
                let by_other = nearest(it, other, border, &there);
                border != router
                    && there.iter().all(|it| it.router != border)
                    && by_other < u64::MAX
                    && by_other <= nearest(it, own, border, &here)
            };
            if network.borders_of(own).iter().any(may_leave) {
                return Err(Gap::LeavesArea);
            }
        }
    }
    let advertisers = advertisers_in(area).0;
    let is_backup = |&(link, next): &Hop| {
        let on = &network.links[link];
        // Nothing tells which of several unnumbered links is the way back.
        let twins = network.links.iter().filter(|it| it.kind == LinkKind::Unnumbered && it.area == area);
        let twins = twins.filter(|it| it.cost_of(router).and(it.cost_of(next)).is_some());
        let count = |end| twins.clone().filter(|it| it.cost_of(end) == Some(COSTED_OUT)).count();
        let is_back_out = if on.kind == LinkKind::Unnumbered {
            count(next) > count(router)
        } else {
            on.cost_of(next) == Some(COSTED_OUT)
        };
        let is_costed_out = on.cost_of(router) == Some(COSTED_OUT) || is_back_out;
        let is_shared_host = route.is_intra_area() && prefix.prefix_len() == 32;
        let is_transit = network
            .links
            .iter()
            .enumerate()
            .any(|(at, it)| subnet(at) == prefix && it.kind == LinkKind::Broadcast);
        let delivers = !(is_external || is_shared_host || (is_transit && route.is_intra_area()));
        let is_safe = next == primary.1
            || (delivers && advertisers.iter().any(|it| it.router == next))
            || nearest(it, area, next, &advertisers) < nearest(it, area, router, &advertisers);
        link != primary.0 && on.area == area && !is_costed_out && is_safe
    };
    Ok(network.hops(router).into_iter().filter(is_backup).collect())
}

fn listed(it: &Simulation, reader: usize, area: usize, goal: Goal, is_summary: bool) -> Vec<Advertiser> {
    let all = it
        .advertisers(area, goal, is_summary)
        .into_iter()
        .filter(|&(router, _)| !is_summary || router != reader);
    all.map(|(router, metric)| Advertiser { router, metric, is_summary, lsa: 0 }).collect()
}

fn nearest(it: &Simulation, area: usize, from: usize, advertisers: &[Advertiser]) -> u64 {
    advertisers
        .iter()
        .filter_map(|by| Some(it.distance(area, from, by.router)? + by.metric))
        .min()
        .unwrap_or(u64::MAX)
}

fn external_advertisers(
    it: &Simulation,
    router: usize,
    prefix: IpNet,
    area: usize,
) -> (Vec<Advertiser>, Option<Gap>) {
    let (network, route) = (&it.network, &it.tables[router][&prefix]);
    let lsas = || it.externals.iter().enumerate().filter(|(_, lsa)| lsa.prefix == prefix);
    let competes =
        |lsa: &External| it.by_lsa(router, lsa).is_some_and(|its| its.class[..3] == route.class[..3]);
    let mut all = Vec::new();
    for (at, lsa) in lsas().filter(|(_, lsa)| competes(lsa)) {
        let goal = lsa.forward_to.map_or(Goal::Asbr(lsa.router), Goal::Prefix);
        let own = if lsa.is_type_2 { 0 } else { lsa.metric };
        let both =
            [false, true].into_iter().flat_map(|is_summary| listed(it, router, area, goal, is_summary));
        let both = both.filter(|_| {
            lsa.nssa.is_some() || lsa.forward_to.is_some() || network.areas[area] == AreaKind::Normal
        });
        all.extend(both.map(|by| Advertiser { metric: by.metric + own, lsa: at, ..by }));
    }
    let (outside, inside): (Vec<Advertiser>, Vec<_>) = all.iter().partition(|by| by.is_summary);
    let may_leave = if area == 0 {
        let of_lsa = |lsa| outside.iter().copied().filter(|it| it.lsa == lsa).collect::<Vec<_>>();
        network.preference != Preference::NonBackbone
            && lsas().filter(|(_, lsa)| competes(lsa)).count() > 1
            && outside.iter().any(|by| nearest(it, area, by.router, &of_lsa(by.lsa)) < by.metric)
    } else {
        let is_as_near =
            |by: &Advertiser| !inside.is_empty() && by.metric <= nearest(it, area, by.router, &inside);
        network.borders_of(area).len() > 1 && outside.iter().any(is_as_near)
    };
    let is_known =
        |lsa: &External| lsa.nssa.map_or(network.areas[area] == AreaKind::Normal, |nssa| nssa == area);
    let wins_here = |lsa| {
        it.by_lsa(router, lsa).is_some_and(|its| {
            (its.class, its.cost) == (route.class, route.cost) && its.areas.contains(&area)
        })
    };
    let is_unknown = !lsas().any(|(_, lsa)| is_known(lsa) && wins_here(lsa));
    let counts = |by: &Advertiser| {
        let is_read = !by.is_summary
            || (inside.iter().all(|own| own.lsa != by.lsa) && (area == 0 || !network.is_border(router)));
        is_read
            && is_known(&it.externals[by.lsa])
            && u64::from(it.is_second_choice(by.is_summary, area)) == route.class[3]
    };
    all.retain(counts);
    let may_leave = may_leave || nearest(it, area, router, &all) < route.cost;
    (all, if is_unknown { Some(Gap::StubArea) } else { may_leave.then_some(Gap::LeavesArea) })
}
