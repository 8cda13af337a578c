//! Where the traffic is: a fluid that follows shortest paths, except where a router diverts it.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashMap;
use tte_core::residual::Tunnel;
use tte_core::topology::{Routing, Topology};
use tte_core::units::{EdgeId, PathId, PortId, Rate, RouterId};

use super::demand::Matrix;
use crate::Diversion;

/// The flows into which the traffic to one destination divides.
pub(super) const FLOWS: usize = 8;

/// A number for each flow of a destination.
pub(super) type Flows<T = f64> = [T; FLOWS];

/// A part of a flow that a router sends through a tunnel.
#[derive(Debug, Clone)]
pub(super) struct Leg {
    pub path: PathId,
    pub tunnel: Tunnel,
    pub share: f64,
    pub added_hops: f64,
}

/// A router's next hop to a destination.
#[derive(Debug, Clone, Copy)]
struct Hop {
    edge: EdgeId,
    from: RouterId,
    to: RouterId,
    port: Option<PortId>,
    share: f64,
}

/// The traffic to one router.
#[derive(Debug, Default)]
struct Destination {
    /// Each flow's share of it.
    sizes: Flows,
    /// Furthest first. Tunnels end closer than they start, so they too run forwards in this order.
    hops: Vec<Hop>,
    diversions: FxHashMap<EdgeId, Flows<Vec<Leg>>>,
    /// What each router has to forward.
    arriving: Vec<Flows>,
    /// What it adds to each port.
    loads: Vec<Rate>,
    diversion: Diversion,
    stale: bool,
}

#[derive(Debug)]
pub(super) struct Traffic {
    destinations: Vec<Destination>,
    /// Whole numbers, so that they do not depend on the order of changes.
    loads: Vec<Rate>,
    /// Whether each router's counters may read differently than when it last asked.
    touched: Vec<bool>,
}

impl Traffic {
    pub fn new(topology: &Topology, seed: u64) -> Self {
        let (routers, loads) = (topology.routers().len(), vec![Rate::ZERO; topology.ports().len()]);
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let destinations = (0..routers).map(|_| Destination {
            sizes: sizes(&mut rng),
            arriving: vec![Flows::default(); routers],
            loads: loads.clone(),
            ..Destination::default()
        });
        Self { destinations: destinations.collect(), loads, touched: vec![true; routers] }
    }

    pub fn loads(&self) -> &[Rate] {
        &self.loads
    }

    pub fn diversion(&self) -> Diversion {
        self.destinations.iter().fold(Diversion::default(), |sum, destination| sum + destination.diversion)
    }

    /// What `router` has to forward to `destination`.
    pub fn arriving(&self, router: RouterId, destination: RouterId) -> &Flows {
        &self.destinations[destination.index()].arriving[router.index()]
    }

    /// What is diverted from `edge` of the flows to `destination`.
    pub fn diversions(&self, edge: EdgeId, destination: RouterId) -> Option<&Flows<Vec<Leg>>> {
        self.destinations[destination.index()].diversions.get(&edge)
    }

    /// Whether a router's traffic may have changed since this was last asked.
    pub fn take_touched(&mut self, router: RouterId) -> bool {
        std::mem::take(&mut self.touched[router.index()])
    }

    pub fn reroute(&mut self, routing: &Routing) {
        let topology = routing.topology();
        for ((id, _), destination) in topology.routers().zip(&mut self.destinations) {
            let spf = routing.to(id);
            let hops = spf.order().iter().rev().flat_map(|&router| spf.split(topology, router));
            let hops = hops.map(|(id, share)| {
                let edge = topology.edge(id);
                Hop { edge: id, from: edge.from, to: edge.to, port: edge.port, share }
            });
            destination.hops = hops.collect();
        }
        self.touched.fill(true);
    }

    /// Sets where one flow is diverted. It shows at the next [`Self::flow`].
    pub fn divert(&mut self, edge: EdgeId, destination: RouterId, flow: usize, legs: Vec<Leg>) {
        let destination = &mut self.destinations[destination.index()];
        let flows = destination.diversions.entry(edge).or_default();
        flows[flow] = legs;
        if flows.iter().all(Vec::is_empty) {
            destination.diversions.remove(&edge);
        }
        destination.stale = true;
    }

    /// Works out all loads for a new matrix.
    pub fn offer(&mut self, topology: &Topology, matrix: &Matrix) {
        self.destinations.iter_mut().for_each(|destination| destination.stale = true);
        self.flow(topology, matrix);
    }

    /// Works out the loads that diversions have changed.
    pub fn flow(&mut self, topology: &Topology, matrix: &Matrix) {
        let (mut arriving, mut loads) = (Vec::new(), Vec::new());
        for ((id, _), destination) in topology.routers().zip(&mut self.destinations) {
            if !std::mem::take(&mut destination.stale) {
                continue;
            }
            arriving.clear();
            arriving.extend(matrix.to(id).iter().map(|rate| destination.sizes.map(|size| size * rate)));
            loads.clear();
            loads.resize(self.loads.len(), 0.0);
            destination.diversion = destination.forward(topology, &mut arriving, &mut loads);

            for (touched, (new, old)) in
                self.touched.iter_mut().zip(arriving.iter().zip(&destination.arriving))
            {
                *touched |= new != old;
            }
            std::mem::swap(&mut arriving, &mut destination.arriving);
            for (at, (&new, old)) in loads.iter().zip(&mut destination.loads).enumerate() {
                let new = Rate::from_f64(new);
                if new != *old {
                    self.loads[at] = self.loads[at] + new - std::mem::replace(old, new);
                    self.touched[topology.port(PortId::from_index(at)).router.index()] = true;
                }
            }
        }
    }
}

impl Destination {
    fn forward(&self, topology: &Topology, arriving: &mut [Flows], loads: &mut [f64]) -> Diversion {
        let mut diversion = Diversion::default();
        let mut load =
            |port: Option<PortId>, rate| port.into_iter().for_each(|port| loads[port.index()] += rate);
        for hop in &self.hops {
            let mut rates = arriving[hop.from.index()].map(|rate| rate * hop.share);
            for (flow, legs) in self.diversions.get(&hop.edge).into_iter().flatten().enumerate() {
                for Leg { tunnel, share, added_hops, .. } in legs {
                    let rate = rates[flow] * share;
                    let max_added_hops = (rate > 0.0).then_some(*added_hops);
                    diversion =
                        diversion + Diversion { bps: rate, added_hop_bps: rate * added_hops, max_added_hops };
                    tunnel.edges().iter().for_each(|&edge| load(topology.edge(edge).port, rate));
                    arriving[tunnel.end(topology).index()][flow] += rate;
                }
                rates[flow] *= 1.0 - legs.iter().map(|leg| leg.share).sum::<f64>();
            }
            load(hop.port, rates.iter().sum());
            arriving[hop.to.index()].iter_mut().zip(rates).for_each(|(sum, rate)| *sum += rate);
        }
        diversion
    }
}

/// Shares that sum to one. Each is the square of an exponential draw, so that one or two flows hold most.
fn sizes(rng: &mut impl Rng) -> Flows {
    let draws: Flows = std::array::from_fn(|_| rng.random_range(f64::EPSILON..1.0).ln().powi(2));
    let sum: f64 = draws.iter().sum();
    draws.map(|draw| draw / sum)
}
