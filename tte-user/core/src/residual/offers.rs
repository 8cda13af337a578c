//! The tunnels on offer for one link.

use std::collections::BTreeMap;

use super::Tunnel;
use super::search::Search;
use crate::control::Need;
use crate::topology::{Edge, Routing, Topology};
use crate::units::{EdgeId, PortId, Rate, RouterId};

/// The most tunnels that one destination has at a time.
pub const MAX_OFFERS: usize = 8;

/// The shares of a need for which a tunnel is sought: the one that best takes all of it, and the one that best
/// takes a little. The first finds wide ports, the second whatever room is left.
const PORTIONS: [f64; 2] = [1.0, 1.0 / 64.0];

/// The factors of the prices in the searches for a tunnel that is short enough. The last finds the shortest.
const DISCOUNTS: [f64; 2] = [0.01, 0.0];

/// Hops are means over paths of equal cost, with their rounding errors.
fn is_within(added_hops: f64, max_detour: u32) -> bool {
    added_hops < f64::from(max_detour) + 1e-6
}

/// What each port of a topology would charge for each portion of a link's need.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Prices([Vec<f64>; PORTIONS.len()]);

impl Prices {
    /// Asks `price`, which is [`Controller::price`](crate::control::Controller::price) in the topology's
    /// identifiers.
    pub fn new(topology: &Topology, need: Need, price: impl Fn(PortId, Rate) -> f64) -> Self {
        Self::of_ports(topology.ports().len(), need, price)
    }

    /// Prices for a topology of which only the number of ports is known.
    pub fn of_ports(ports: usize, need: Need, price: impl Fn(PortId, Rate) -> f64) -> Self {
        let each_port =
            |rate| (0..ports).map(|port| price(PortId::from_index(port), rate).max(0.0)).collect();
        Self(PORTIONS.map(|portion| each_port(need.rate * portion)))
    }

    /// Prices that ignore load, for `headroom = false`: the cheapest tunnel is then the IGP's shortest way round.
    pub fn by_metric(topology: &Topology) -> Self {
        let mut metrics = vec![0.0; topology.ports().len()];
        for (_, edge) in topology.edges() {
            edge.port.inspect(|port| metrics[port.index()] = edge.metric.into());
        }
        Self(PORTIONS.map(|_| metrics.clone()))
    }
}

/// The tunnels round one link, for each destination that it is a next hop to.
#[derive(Clone, Debug)]
pub struct Offers {
    protected: EdgeId,
    max_hops: Option<u32>,
    /// The most hops that a tunnel may add to the way to its destination.
    max_detour: u32,
    tunnels: BTreeMap<RouterId, Vec<Tunnel>>,
    /// The prices at which the tunnels were found.
    prices: Prices,
}

impl Offers {
    /// No tunnels yet round `protected`. They will cross at most `max_hops` links each.
    pub fn new(routing: &Routing, protected: EdgeId, max_hops: Option<u32>) -> Self {
        let mut offers = Self {
            protected,
            max_hops,
            max_detour: u32::MAX,
            tunnels: BTreeMap::new(),
            prices: Prices::default(),
        };
        offers.reroute(routing);
        offers
    }

    /// Carries offers that were made on `old` over to a later topology with other identifiers. Tunnels that are no
    /// longer safe are left out. `None` if the link itself is gone.
    pub fn carried_over(&self, old: &Topology, routing: &Routing) -> Option<Self> {
        let new = routing.topology();
        let router = |id| new.find(&old.router(id).id);
        let edge = |id: &EdgeId| {
            let was = old.edge(*id);
            let (from, to) = (router(was.from)?, router(was.to)?);
            new.edges_from(from).find(|&id| {
                let is = new.edge(id);
                *is == Edge { from, to, metric: is.metric, port: is.port, ..was.clone() }
            })
        };
        let tunnel = |it: &Tunnel| Tunnel::new(&it.edges().iter().map(edge).collect::<Option<Vec<_>>>()?);
        let tunnels = (self.tunnels.iter())
            .filter_map(|(&to, tunnels)| Some((router(to)?, tunnels.iter().filter_map(tunnel).collect())));
        let (protected, tunnels) = (edge(&self.protected)?, tunnels.collect());
        let mut offers = Self { protected, tunnels, prices: Prices::default(), ..*self };
        offers.reroute(routing);
        Some(offers)
    }

    /// Offers only tunnels that add at most so many hops, and withdraws the others.
    pub fn limit_detours(&mut self, routing: &Routing, max_detour: u32) {
        if std::mem::replace(&mut self.max_detour, max_detour) != max_detour {
            self.reroute(routing);
        }
    }

    /// The link that the tunnels go round.
    pub fn protected(&self) -> EdgeId {
        self.protected
    }

    /// The routers to which the link is a next hop, in order.
    pub fn destinations(&self) -> impl Iterator<Item = RouterId> + '_ {
        self.tunnels.keys().copied()
    }

    /// The tunnels on offer for `destination`, oldest first.
    pub fn tunnels(&self, destination: RouterId) -> &[Tunnel] {
        self.tunnels.get(&destination).map_or(&[], Vec::as_slice)
    }

    /// Follows edges that went down or came up, and withdraws the tunnels that are no longer safe.
    pub fn reroute(&mut self, routing: &Routing) {
        let mut old = std::mem::take(&mut self.tunnels);
        for (destination, router) in routing.topology().routers() {
            if !router.pseudonode && routing.is_next_hop(self.protected, destination) {
                let mut tunnels = old.remove(&destination).unwrap_or_default();
                tunnels.retain(|tunnel| tunnel.is_safe(routing, self.protected, destination));
                tunnels.retain(|tunnel| {
                    is_within(tunnel.added_hops(routing, self.protected, destination), self.max_detour)
                });
                self.tunnels.insert(destination, tunnels);
            }
        }
        self.prices = Prices::default();
    }

    /// Offers the cheapest tunnels at `prices`, beside those that are `in_use`. Returns the destinations whose
    /// tunnels changed: none if the prices are as they were.
    pub fn refresh(
        &mut self,
        routing: &Routing,
        prices: Prices,
        in_use: impl Fn(RouterId, &Tunnel) -> bool,
    ) -> Vec<RouterId> {
        if prices == self.prices {
            return Vec::new();
        }
        self.prices = prices;
        let mut searches = self
            .prices
            .0
            .each_ref()
            .map(|prices| Search::new(routing, self.protected, prices, self.max_hops));
        // Where the cheapest is too long, ever dearer hops lead to shorter ones.
        let discounted = DISCOUNTS
            .map(|discount| self.prices.0[0].iter().map(|price| price * discount).collect::<Vec<_>>());
        let mut shorter = [const { None }; DISCOUNTS.len()];
        let mut changed = Vec::new();
        for (&destination, tunnels) in &mut self.tunnels {
            let offered = |tunnels: &[Tunnel], edges: &[EdgeId]| tunnels.iter().any(|it| it.edges() == edges);
            let is_short = |edges: &Vec<EdgeId>| {
                let added = |tunnel: Tunnel| tunnel.added_hops(routing, self.protected, destination);
                offered(tunnels, edges)
                    || Tunnel::new(edges).is_none_or(|it| is_within(added(it), self.max_detour))
            };
            let cheapest = searches.each_mut().map(|search| {
                let others = shorter.iter_mut().zip(&discounted).map(|(search, prices)| {
                    let new = || Search::new(routing, self.protected, prices, self.max_hops);
                    search.get_or_insert_with(new).tunnel(destination)
                });
                [search.tunnel(destination)].into_iter().chain(others).find(is_short).unwrap_or_default()
            });
            if cheapest.iter().all(|edges| edges.is_empty() || offered(tunnels, edges)) {
                continue;
            }
            tunnels.retain(|it| in_use(destination, it) || cheapest.iter().any(|edges| it.edges() == edges));
            for edges in &cheapest {
                if tunnels.len() < MAX_OFFERS && !offered(tunnels, edges) {
                    tunnels.extend(Tunnel::new(edges));
                }
            }
            changed.push(destination);
        }
        changed
    }
}
