//! Which area each route follows, and to which of its routers (RFC 2328 sections 16.1 and 16.2).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::area::Area;
use super::graph::Nodes;
use super::lsa::LS_INFINITY;
use super::{Body, Database, LsaKind, external};
use crate::backups::{Destination, Gap, Origin};
use crate::topology::{Distance, Routing, Topology};
use crate::units::RouterId;

/// A router's paths to something through one area.
#[derive(Clone, Debug)]
pub(super) struct Paths {
    /// The place of the area in [`Table::areas`].
    pub area: usize,
    /// Whether `origins` are border routers, which advertise it from beyond the area.
    pub is_inter_area: bool,
    pub origins: Vec<Origin>,
    /// The distance to it by the nearest of them.
    pub cost: Distance,
}

/// The routing table of one router, without its externals.
pub(super) struct Table<'a> {
    pub database: &'a Database,
    pub nodes: &'a Nodes,
    pub areas: &'a [Area<'a>],
    pub routings: Vec<Routing>,
    /// Each prefix's paths, also those that lose.
    prefixes: BTreeMap<IpNet, Vec<Paths>>,
    /// The same for each boundary router.
    asbrs: BTreeMap<Ipv4Addr, Vec<Paths>>,
    /// Whether the router has a link in the backbone.
    is_in_backbone: bool,
    /// Whether it and another router each join several areas without the backbone (RFC 3509).
    has_alternate_abrs: bool,
}

impl<'a> Table<'a> {
    pub fn new(database: &'a Database, areas: &'a [Area<'a>], whole: &Topology, nodes: &'a Nodes) -> Self {
        let routings: Vec<_> = areas.iter().map(|area| Routing::new(area.topology(whole))).collect();
        let is_linked = |at: usize, router: RouterId| {
            routings[at].topology().edges_from(router).next().is_some()
                && routings[at].from(nodes.own).distance(router).is_some()
        };
        let is_in_backbone = (0..areas.len()).any(|at| areas[at].is_backbone() && is_linked(at, nodes.own));
        let is_alternate = |router: RouterId| {
            let joined =
                (0..areas.len()).filter(|&at| is_linked(at, router) && !areas[at].members[&router].is_border);
            router != nodes.own && joined.count() > 1
        };
        let has_alternate_abrs = !is_in_backbone && whole.routers().any(|(router, _)| is_alternate(router));
        let (prefixes, asbrs) = Default::default();
        let mut table =
            Self { database, nodes, areas, routings, prefixes, asbrs, is_in_backbone, has_alternate_abrs };
        (0..areas.len()).for_each(|at| table.add_area(at));
        table
    }

    /// Each area's topology, and the destinations whose routes follow it.
    pub fn into_areas(self) -> Vec<(Topology, BTreeMap<IpNet, Destination>)> {
        let mut destinations = vec![BTreeMap::new(); self.areas.len()];
        for (&prefix, all) in &self.prefixes {
            for paths in self.best(all) {
                let mut rivals = all.iter().filter(|it| !it.is_inter_area && !paths.is_inter_area);
                let may_leave =
                    rivals.any(|it| self.is_rival((paths.area, &paths.origins), (it.area, &it.origins)));
                let gap = self.gap(paths).or(may_leave.then_some(Gap::LeavesArea));
                let gap = gap.or_else(|| self.has_isolated_origin(prefix, paths).then_some(Gap::IdleBorder));
                let destination =
                    Destination { origins: paths.origins.clone(), gap, ..Destination::default() };
                destinations[paths.area].insert(prefix, destination);
            }
        }
        external::add_routes(&self, &mut destinations);
        self.routings.into_iter().map(Routing::into_topology).zip(destinations).collect()
    }

    pub fn distance(&self, area: usize, from: RouterId, origins: &[Origin]) -> Option<Distance> {
        let spf = self.routings[area].from(from);
        Origin::nearest(origins, |router| spf.distance(router)).map(|(distance, _)| distance)
    }

    pub fn is_border(&self) -> bool {
        self.areas.iter().any(|area| area.members[&self.nodes.own].is_border)
    }

    /// Whether the router has a route to exactly this prefix, which no external can replace.
    pub fn has_route(&self, prefix: IpNet) -> bool {
        self.prefixes.get(&prefix).is_some_and(|all| self.best(all).next().is_some())
    }

    /// All paths to the longest prefix that holds `address` and has a route.
    pub fn paths_to_address(&self, address: IpAddr) -> &[Paths] {
        let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        covering.find(|&prefix| self.has_route(prefix)).map_or(&[], |prefix| &self.prefixes[&prefix])
    }

    pub fn paths_to_asbr(&self, asbr: Ipv4Addr) -> &[Paths] {
        self.asbrs.get(&asbr).map_or(&[], Vec::as_slice)
    }

    /// A router in the backbone reads the summaries of no other area.
    pub fn is_examined(&self, paths: &Paths) -> bool {
        !paths.is_inter_area || !self.is_in_backbone || self.areas[paths.area].is_backbone()
    }

    /// Those of `all` that make the route: paths within an area before any others, and then the cheapest.
    pub fn best<'p>(&self, all: &'p [Paths]) -> impl Iterator<Item = &'p Paths> {
        let examined = all.iter().filter(|paths| self.is_examined(paths));
        let least = examined.clone().map(|paths| (paths.is_inter_area, paths.cost)).min();
        examined.filter(move |paths| Some((paths.is_inter_area, paths.cost)) == least)
    }

    /// Where a packet may not follow the area's shortest paths, there is no alternate (RFC 5286 section 6.3, a and b).
    pub fn gap(&self, paths: &Paths) -> Option<Gap> {
        let area = &self.areas[paths.area];
        if area.has_virtual_link && (area.is_backbone() || paths.is_inter_area) {
            Some(Gap::VirtualLink)
        } else {
            (self.has_alternate_abrs && paths.is_inter_area).then_some(Gap::AlternateAbr)
        }
    }

    /// Whether a border router that joins the same two areas as this one is as near to a destination by its origins in the
    /// `other` area as by those in the route's `own`. It would send diverted traffic over ports that were not priced.
    pub fn is_rival(&self, own: (usize, &[Origin]), other: (usize, &[Origin])) -> bool {
        let prefers_other = |router: RouterId| {
            let distances = self.distance(other.0, router, other.1).zip(self.distance(own.0, router, own.1));
            !self.is_attached(other.0, router, other.1) && distances.is_some_and(|(other, own)| other <= own)
        };
        own.0 != other.0
            && self.areas[own.0].borders.iter().any(|&it| it != self.nodes.own && prefers_other(it))
    }

    /// Whether the border routers that announce the default of a stub area have no summary in common. One announces it even
    /// when it has lost the backbone, and then ignores the default of the others.
    fn has_isolated_origin(&self, prefix: IpNet, paths: &Paths) -> bool {
        let others = self.prefixes.iter().filter(|(other, _)| **other != prefix).flat_map(|(_, all)| all);
        let mut summaries = others.filter(|it| it.area == paths.area && it.is_inter_area).peekable();
        let is_common = |summary: &Paths| {
            paths.origins.iter().all(|origin| summary.origins.iter().any(|it| it.router == origin.router))
        };
        prefix.prefix_len() == 0
            && paths.is_inter_area
            && summaries.peek().is_some()
            && !summaries.any(is_common)
    }

    /// Whether `router` is one of `origins`, or is on a network that is.
    pub fn is_attached(&self, area: usize, router: RouterId, origins: &[Origin]) -> bool {
        let topology = self.routings[area].topology();
        let is_on = |node: RouterId| {
            topology.router(node).pseudonode
                && topology.edges_to(node).any(|it| topology.edge(it).from == router)
        };
        origins.iter().any(|origin| origin.router == router || is_on(origin.router))
    }

    fn add_area(&mut self, at: usize) {
        let (area, own) = (&self.areas[at], self.nodes.own);
        let node = |id: Ipv4Addr| {
            self.nodes.router(area.version, id).and_then(|it| Some((it, area.members.get(&it)?)))
        };
        let mut prefixes = BTreeMap::<(IpNet, bool), Vec<Origin>>::new();
        let mut asbrs = BTreeMap::<(Ipv4Addr, bool), Vec<Origin>>::new();
        for (&router, member) in &area.members {
            for reach in &member.prefixes {
                // Routers that share a host address are usually different servers, and a connection must stay with one.
                let delivers = reach.prefix.prefix_len() < reach.prefix.max_prefix_len();
                prefixes.entry((reach.prefix, false)).or_default().push(Origin {
                    router,
                    metric: reach.metric,
                    delivers,
                });
            }
        }
        for (key, _) in area.lsas(LsaKind::Router) {
            if let Some((router, _)) = node(key.router).filter(|(_, member)| member.is_boundary) {
                asbrs.insert((key.router, false), vec![Origin::at(router)]);
            }
        }
        for (key, body) in area.lsas(LsaKind::Summary).chain(area.lsas(LsaKind::AsbrSummary)) {
            let Some((router, _)) = node(key.router).filter(|&(it, member)| it != own && member.is_border)
            else {
                continue;
            };
            match *body {
                // A border router has a better route of its own to what it summarises, so it sends nothing back.
                Body::Summary { prefix, metric: metric @ ..LS_INFINITY } => {
                    prefixes.entry((prefix.trunc(), true)).or_default().push(Origin {
                        router,
                        metric,
                        delivers: true,
                    });
                }
                Body::AsbrSummary { asbr, metric: metric @ ..LS_INFINITY } => {
                    asbrs.entry((asbr, true)).or_default().push(Origin::new(router, metric));
                }
                _ => {}
            }
        }
        let spf = self.routings[at].from(own);
        let paths = |is_inter_area, origins: Vec<Origin>| {
            let (cost, _) = Origin::nearest(&origins, |router| spf.distance(router))?;
            Some(Paths { area: at, is_inter_area, origins, cost })
        };
        for ((prefix, is_inter_area), origins) in prefixes {
            self.prefixes.entry(prefix).or_default().extend(paths(is_inter_area, origins));
        }
        for ((asbr, is_inter_area), origins) in asbrs {
            self.asbrs.entry(asbr).or_default().extend(paths(is_inter_area, origins));
        }
    }
}
