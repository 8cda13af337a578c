//! The network as the PCE sees it, and the bandwidth that is booked on its ports.

use std::net::IpAddr;

use tte_core::config::PceConfig;
use tte_core::residual::{Demand, Placement};
use tte_core::units::{EdgeId, PortId, Rate, RouterId};

use crate::pcep::network::Network;
use crate::pcep::packet::{Endpoints, Exclusion, MetricType, Route, SetupType};

#[derive(Debug, Default)]
pub(super) struct Planner {
    network: Option<Network>,
    /// By port.
    loads: Vec<Rate>,
    /// In bit/s. A sum that saturated on one peer's absurd bandwidth would lose what the others have booked.
    booked: Vec<u128>,
    /// Whether any LSP may have a better path than when it was last looked at.
    pub unsettled: bool,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Booking {
    ports: Vec<PortId>,
    rate: Rate,
}

#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub ends: Option<Endpoints>,
    pub setup: SetupType,
    pub rate: Rate,
    pub exclusions: &'a [Exclusion],
}

#[derive(Clone, Copy)]
pub(super) struct Requester<'a> {
    pub config: &'a PceConfig,
    pub address: IpAddr,
}

pub(super) enum Plan {
    /// The current path is as good as any.
    Keep,
    Take(Route),
    NoPath(&'static str),
    /// The PCE cannot tell, for this cause.
    Unknown(&'static str),
}

impl Planner {
    pub fn new(network: Option<Network>, loads: Vec<Rate>) -> Self {
        let ports = network.as_ref().map_or(0, |it| it.for_family(false).topology().ports().len());
        Self { network, loads, booked: vec![0; ports], unsettled: false }
    }

    pub fn has_network(&self) -> bool {
        self.network.is_some()
    }

    pub fn measure(&mut self, loads: Vec<Rate>) {
        self.unsettled |= loads != self.loads;
        self.loads = loads;
    }

    /// What an LSP needs on `route`. A port of several equal ones is taken to get all of it.
    pub fn booking(&self, requester: Requester<'_>, query: Query<'_>, route: &Route) -> Booking {
        let Some(network) = self.network.as_ref().filter(|_| !query.rate.is_zero()) else {
            return Booking::default();
        };
        let plane = network.plane(route.setup);
        let edges =
            head(network, requester, query).map(|head| plane.trace(head, route).edges).unwrap_or_default();
        let mut ports: Vec<_> =
            edges.into_iter().filter_map(|edge| plane.topology().edge(edge).port).collect();
        ports.sort_unstable();
        ports.dedup();
        Booking { ports, rate: query.rate }
    }

    /// The value of a metric on a path that [`Planner::plan`] has given.
    pub fn metric(
        &self,
        requester: Requester<'_>,
        query: Query<'_>,
        route: &Route,
        kind: MetricType,
    ) -> Option<f32> {
        let network = self.network.as_ref()?;
        let plane = network.plane(route.setup);
        let edges = plane.trace(head(network, requester, query)?, route).edges;
        let of_edge = |id: EdgeId| {
            let edge = plane.topology().edge(id);
            match kind {
                MetricType::Te => edge.te_metric.unwrap_or(edge.metric),
                MetricType::Hops => u32::from(!plane.topology().router(edge.from).pseudonode),
                _ => edge.metric,
            }
        };
        let sum: f64 = edges.into_iter().map(of_edge).map(f64::from).sum();
        Some(if kind == MetricType::SidDepth { route.segments.len() as f32 } else { sum as f32 })
    }

    /// Replaces what an LSP `holds`.
    pub fn book(&mut self, holds: &mut Booking, needs: Booking) {
        self.unsettled |= *holds != needs;
        holds.ports.iter().for_each(|port| self.booked[port.index()] -= u128::from(holds.rate.bps()));
        needs.ports.iter().for_each(|port| self.booked[port.index()] += u128::from(needs.rate.bps()));
        *holds = needs;
    }

    /// A path of at most `depth` segments for an LSP that has the `current` one and `holds` a booking.
    pub fn plan(
        &self,
        requester: Requester<'_>,
        query: Query<'_>,
        depth: usize,
        current: &Route,
        holds: &Booking,
    ) -> Plan {
        let Some(network) = &self.network else {
            return Plan::Unknown("there is no topology that can be trusted");
        };
        let Some(head) = head(network, requester, query) else {
            return Plan::Unknown("its router is not in the topology; set router in its [[pce.peer]]");
        };
        let Some(Endpoints { destination, .. }) = query.ends else {
            return Plan::Unknown("it names no endpoint");
        };
        let Some(tail) = network.router_at(destination) else {
            return Plan::NoPath("no single router has its endpoint");
        };
        let (plane, high) = (network.plane(query.setup), requester.config.high);
        // An advertised load includes the LSPs on its port, but is late to show them.
        let others = |port: PortId| {
            let own = if holds.ports.binary_search(&port).is_ok() { holds.rate } else { Rate::ZERO };
            let booked = Rate::from_bps(self.booked[port.index()].try_into().unwrap_or(u64::MAX));
            booked.max(self.loads.get(port.index()).copied().unwrap_or_default()) - own
        };
        let encode = |path: Vec<_>| plane.encode(&path, query.setup, destination, depth);
        let (trace, mut cause) = (
            plane.trace(head, current),
            "no path keeps off what it excludes, and off links that are costed out",
        );
        let is_lenient = query.exclusions.iter().any(|it| it.desired);
        for strict in [true].into_iter().chain(is_lenient.then_some(false)) {
            let avoided = plane.excluded(query.exclusions.iter().filter(|it| strict || !it.desired));
            let demand = Demand { head, tail, rate: query.rate, avoided: &avoided };
            let placement = Placement::new(plane.topology(), demand, others);
            let is_clear = trace
                .edges
                .iter()
                .all(|edge| avoided.binary_search(edge).is_err() && !plane.topology().edge(*edge).costed_out);
            if trace.end == Some(tail) && is_clear && !current.is_empty() {
                return placement
                    .better_than(&trace.edges, high)
                    .and_then(encode)
                    .map_or(Plan::Keep, Plan::Take);
            }
            match placement.best(high).map(encode) {
                Some(Some(route)) => return Plan::Take(route),
                Some(None) => cause = "its path needs segments that are not advertised, or too many",
                None => {}
            }
        }
        Plan::NoPath(cause)
    }
}

fn head(network: &Network, requester: Requester<'_>, query: Query<'_>) -> Option<RouterId> {
    let topology = network.for_family(false).topology();
    match requester.config.peers.get(&requester.address)?.router.as_deref() {
        Some(name) => topology
            .find(name)
            .or_else(|| topology.routers().find(|(_, it)| it.label() == name).map(|(id, _)| id)),
        None => {
            let addresses = query.ends.map(|ends| ends.source).into_iter().chain([requester.address]);
            addresses.into_iter().find_map(|address| network.router_at(address))
        }
    }
}
