//! Every router's routing table by RFC 2328 section 16, with all distances by Floyd and Warshall.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use tte_core::ospf::Preference;

use crate::model::*;

const FAR: u64 = u64::MAX / 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    Prefix(IpNet),
    Asbr(usize),
}

#[derive(Clone, Debug)]
pub struct Route {
    /// Lower is better. An external has its type, its type 2 metric and its preference in the last three places.
    pub class: [u64; 4],
    pub cost: u64,
    pub areas: BTreeSet<usize>,
    /// None where the router delivers.
    pub hops: BTreeSet<Hop>,
}

/// A summary-LSA, by area, goal and border router.
pub type Summaries = BTreeMap<(usize, Goal, usize), u64>;

pub struct Simulation {
    pub network: Network,
    pub stubs: Vec<Stub>,
    /// By area, from and to.
    distances: Vec<Vec<Vec<u64>>>,
    pub summaries: Summaries,
    /// With the translations of NSSA-LSAs.
    pub externals: Vec<External>,
    pub tables: Vec<BTreeMap<IpNet, Route>>,
}

impl Route {
    pub fn is_intra_area(&self) -> bool {
        self.class[0] == 0
    }
}

fn best(routes: impl IntoIterator<Item = Route>) -> Option<Route> {
    routes.into_iter().reduce(|mut a, b| match (a.class, a.cost).cmp(&(b.class, b.cost)) {
        std::cmp::Ordering::Less => a,
        std::cmp::Ordering::Greater => b,
        std::cmp::Ordering::Equal => {
            a.areas.extend(b.areas);
            a.hops.extend(b.hops);
            a
        }
    })
}

impl Simulation {
    pub fn new(network: Network) -> Self {
        let distances = (0..network.areas.len()).map(|area| all_distances(&network, area)).collect();
        let (stubs, externals) = (network.all_stubs(), network.externals.clone());
        let mut it =
            Self { network, stubs, distances, summaries: Summaries::new(), externals, tables: Vec::new() };
        for &external in &it.network.externals {
            let translator = external.nssa.and_then(|area| it.network.borders_of(area).pop());
            it.externals.extend(translator.map(|router| External { router, nssa: None, ..external }));
        }
        // Once into the backbone, and once out of it.
        for _ in 0..2 {
            it.summaries = it.summarise();
        }
        let prefixes = it.stubs.iter().map(|it| it.prefix).chain(it.externals.iter().map(|it| it.prefix));
        let prefixes: BTreeSet<_> = prefixes.chain([IpNet::default()]).collect();
        let table = |router| {
            let route = |&prefix: &IpNet| {
                Some((prefix, it.internal(router, prefix).or_else(|| it.external(router, prefix))?))
            };
            prefixes.iter().filter_map(route).collect()
        };
        Self { tables: (0..it.network.routers).map(table).collect(), ..it }
    }

    pub fn distance(&self, area: usize, from: usize, to: usize) -> Option<u64> {
        Some(self.distances[area][from][to]).filter(|&it| it < FAR)
    }

    /// The route that `router` uses for the addresses of `prefix`, and the prefix of that route.
    pub fn lookup(&self, router: usize, prefix: IpNet) -> Option<(IpNet, &Route)> {
        [prefix, IpNet::default()]
            .into_iter()
            .find_map(|prefix| Some((prefix, self.tables[router].get(&prefix)?)))
    }

    pub fn is_boundary(&self, router: usize) -> bool {
        self.externals.iter().any(|it| it.router == router)
    }

    /// The routers that advertise `goal` in an area, each with its metric: in the area itself, or by a summary.
    pub fn advertisers(&self, area: usize, goal: Goal, is_summary: bool) -> Vec<(usize, u64)> {
        match goal {
            _ if is_summary => self
                .summaries
                .range((area, goal, 0)..(area, goal, usize::MAX))
                .map(|(key, &cost)| (key.2, cost))
                .collect(),
            Goal::Asbr(router) => {
                self.network.areas_of(router).get(&area).map(|_| (router, 0)).into_iter().collect()
            }
            Goal::Prefix(prefix) => self
                .stubs
                .iter()
                .filter(|it| (it.area, it.prefix) == (area, prefix))
                .map(|it| (it.router, it.metric))
                .collect(),
        }
    }

    pub fn sees(&self, router: usize, external: &External) -> bool {
        let areas = self.network.areas_of(router);
        external.nssa.map_or(areas.iter().any(|&it| self.network.areas[it] == AreaKind::Normal), |area| {
            areas.contains(&area)
        })
    }

    /// One route for each area that has one.
    fn by_area(&self, router: usize, goal: Goal) -> Vec<Route> {
        let through = |area: usize| {
            let reads_summaries = area == 0 || !self.network.is_border(router);
            let kinds = [false, true].into_iter().filter(|&is_summary| !is_summary || reads_summaries);
            let all = kinds.flat_map(|is_summary| {
                self.advertisers(area, goal, is_summary).into_iter().map(move |it| (is_summary, it))
            });
            best(all.filter(|&(is_summary, (to, _))| !is_summary || to != router).filter_map(
                |(is_summary, (to, metric))| {
                    let distance = self.distance(area, router, to)?;
                    let is_next = |&(link, next): &Hop| {
                        let link = &self.network.links[link];
                        link.area == area
                            && link.cost_of(router).unwrap() + self.distances[area][next][to] == distance
                    };
                    let hops = self.network.hops(router).into_iter().filter(is_next).collect();
                    Some(Route {
                        class: [is_summary.into(), 0, 0, 0],
                        cost: distance + metric,
                        areas: [area].into(),
                        hops,
                    })
                },
            ))
        };
        self.network.areas_of(router).into_iter().filter_map(through).collect()
    }

    fn internal(&self, router: usize, prefix: IpNet) -> Option<Route> {
        let route = best(self.by_area(router, Goal::Prefix(prefix)))?;
        let is_connected = self.stubs.iter().any(|it| (it.router, it.prefix) == (router, prefix));
        Some(if is_connected { Route { hops: [].into(), ..route } } else { route })
    }

    pub fn is_second_choice(&self, is_summary: bool, area: usize) -> bool {
        self.network.preference == Preference::NonBackbone && (is_summary || area == 0)
    }

    fn to_asbr(&self, router: usize, asbr: usize, nssa: Option<usize>) -> Option<Route> {
        let area = |route: &Route| *route.areas.first().unwrap();
        let routes = self.by_area(router, Goal::Asbr(asbr)).into_iter();
        routes
            .filter(|it| {
                nssa.map_or(self.network.areas[area(it)] == AreaKind::Normal, |nssa| {
                    area(it) == nssa && it.is_intra_area()
                })
            })
            .min_by_key(|it| match self.network.preference {
                Preference::IntraArea => (!it.is_intra_area(), it.cost, area(it)),
                _ => (self.is_second_choice(!it.is_intra_area(), area(it)), it.cost, 99 - area(it)),
            })
    }

    /// The route that one LSA gives.
    pub fn by_lsa(&self, router: usize, lsa: &External) -> Option<Route> {
        let to_asbr = self
            .to_asbr(router, lsa.router, lsa.nssa)
            .filter(|_| self.sees(router, lsa) && lsa.router != router)?;
        let way = lsa.forward_to.map_or(Some(to_asbr), |network| self.internal(router, network))?;
        let is_second = self.is_second_choice(!way.is_intra_area(), *way.areas.last().unwrap());
        let (type_2, type_1) = if lsa.is_type_2 { (lsa.metric, 0) } else { (0, lsa.metric) };
        Some(Route {
            class: [2, lsa.is_type_2.into(), type_2, is_second.into()],
            cost: way.cost + type_1,
            ..way
        })
    }

    fn external(&self, router: usize, prefix: IpNet) -> Option<Route> {
        if self.network.externals.iter().any(|it| (it.router, it.prefix) == (router, prefix)) {
            return Some(Route { class: [2; 4], cost: 0, areas: [].into(), hops: [].into() });
        }
        best(
            self.externals.iter().filter(|it| it.prefix == prefix).filter_map(|lsa| self.by_lsa(router, lsa)),
        )
    }

    /// RFC 2328 section 12.4.3.
    fn summarise(&self) -> Summaries {
        let (mut summaries, network) = (Summaries::new(), &self.network);
        let prefixes = self.stubs.iter().map(|it| Goal::Prefix(it.prefix));
        let goals: BTreeSet<_> =
            prefixes.chain((0..network.routers).filter(|&it| self.is_boundary(it)).map(Goal::Asbr)).collect();
        for (area, &kind) in network.areas.iter().enumerate() {
            for border in network.borders_of(area) {
                for &goal in &goals {
                    let route = match goal {
                        Goal::Prefix(prefix) => self.internal(border, prefix),
                        Goal::Asbr(asbr) => self
                            .to_asbr(border, asbr, None)
                            .filter(|_| kind == AreaKind::Normal && asbr != border),
                    };
                    let route = route.filter(|it| !it.areas.contains(&area));
                    summaries.extend(route.map(|route| ((area, goal, border), route.cost)));
                }
                if kind != AreaKind::Normal {
                    summaries.insert((area, Goal::Prefix(IpNet::default()), border), 1 + border as u64 % 3);
                }
            }
        }
        summaries
    }
}

fn all_distances(network: &Network, area: usize) -> Vec<Vec<u64>> {
    let routers = 0..network.routers;
    let mut distances = vec![vec![FAR; network.routers]; network.routers];
    for link in network.links.iter().filter(|link| link.area == area) {
        for (&(from, cost), &(to, _)) in
            link.ends.iter().flat_map(|from| link.ends.iter().map(move |to| (from, to)))
        {
            distances[from][to] = distances[from][to].min(if from == to { 0 } else { cost });
        }
    }
    for by in routers.clone() {
        for (from, to) in routers.clone().flat_map(|from| routers.clone().map(move |to| (from, to))) {
            distances[from][to] = distances[from][to].min(distances[from][by] + distances[by][to]);
        }
    }
    distances
}
