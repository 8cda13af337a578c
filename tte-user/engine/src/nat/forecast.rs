//! Shows the controller the loads that its moves will lead to, in the fuller direction of each uplink.
//!
//! The programs see a diverted connection only as traffic on the backup that the main table did not send there. That is
//! divided among the flows that have or had buckets on it. What arrives is divided like the packets that acknowledge it.

use std::collections::BTreeMap;
use std::time::Duration;

use tte_core::control::{FlowSample, PathSample, Sample};
use tte_core::nat::Lag;
use tte_core::units::{FlowId, LinkId, PathId, PortId, Rate};
use tte_ebpf::{Count, Reason};

use super::gauge::{BothWays, IN, OUT};
use crate::sample::{FlowReading, Reading};

/// A default route whose new connections are steered.
#[derive(Clone, Debug)]
pub struct Route {
    pub flow: FlowId,
    pub link: LinkId,
    pub ifindex: u32,
    pub legs: Vec<Leg>,
}

/// One backup of a route.
#[derive(Clone, Debug)]
pub struct Leg {
    pub path: PathId,
    pub ifindex: u32,
    /// The [first key](super::Setup::first_key) of its choice, unless tte only observes.
    pub first_key: Option<u32>,
    pub buckets: Vec<u8>,
}

impl Leg {
    pub fn share(&self) -> f64 {
        self.buckets.len() as f64 / tte_core::control::BUCKETS as f64
    }
}

/// An uplink in one sample.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub port: PortId,
    pub rates: BothWays<f64>,
    /// See [`Gauge::scale`](super::gauge::Gauge::scale).
    pub scales: BothWays<f64>,
}

impl Load {
    fn scaled(&self, way: usize) -> f64 {
        self.rates[way] * self.scales[way]
    }

    fn fuller_way(&self) -> usize {
        if self.scaled(IN) > self.scaled(OUT) { IN } else { OUT }
    }
}

#[derive(Default)]
pub struct Forecast {
    lags: BTreeMap<(FlowId, PathId), BothWays<Lag>>,
    /// In the latest reading: the part of its link's traffic that each flow has, and of its backup's that each leg has.
    at_home: BTreeMap<FlowId, BothWays<f64>>,
    on_backups: BTreeMap<(FlowId, PathId), f64>,
}

fn part(own: u64, all: u64) -> f64 {
    (own as f64 / all.max(1) as f64).min(1.0)
}

impl Forecast {
    /// Adds what the backups carry to the flows, links and paths of a reading, as if the programs had diverted it.
    pub fn attribute(&mut self, routes: &[Route], reading: &mut Reading) {
        let (before, mut weights) = (std::mem::take(self).lags, Vec::new());
        for route in routes {
            let own = reading
                .flows
                .iter()
                .find(|it| it.flow == route.flow)
                .map(|it| it.offered)
                .unwrap_or_default();
            let all = reading.meter(route.ifindex).home;
            self.at_home.insert(route.flow, [part(own.bytes, all.bytes), part(own.packets, all.packets)]);
            for leg in &route.legs {
                let lags = before.get(&(route.flow, leg.path)).copied().unwrap_or_default();
                if !leg.buckets.is_empty() || !lags.iter().all(|lag| lag.is_over()) {
                    self.lags.insert((route.flow, leg.path), lags);
                    let share = lags.iter().map(|lag| lag.settled()).fold(leg.share(), f64::max);
                    weights.push((route, leg, share * (own.packets + 1) as f64));
                }
            }
        }
        for &(route, leg, weight) in &weights {
            let sum: f64 = weights.iter().filter(|it| it.1.ifindex == leg.ifindex).map(|it| it.2).sum();
            let is_foreign = |reason: &Reason| matches!(reason, Reason::OtherLink | Reason::Policy);
            let foreign = reading.unmovable(leg.ifindex).filter(|it| is_foreign(&it.0)).map(|it| it.1).sum();
            let all = reading.meter(leg.ifindex).home;
            let share = part(foreign, all.bytes) * weight / sum;
            self.on_backups.insert((route.flow, leg.path), share);
            let [bytes, packets] = [all.bytes, all.packets].map(|it| (it as f64 * share) as u64);
            divert(reading, route, leg.path, Count { bytes, packets });
        }
    }

    /// Puts the forecast in the place of what a sample says of the uplinks, which have these `loads` by index. Returns for
    /// each path the load that its port gets from one bit that leaves the link's.
    pub fn apply(
        &mut self,
        routes: &[Route],
        measured: &BTreeMap<u32, Load>,
        span: Duration,
        sample: &mut Sample,
    ) -> BTreeMap<PathId, f64> {
        let (mut loads, mut shares) = (measured.clone(), BTreeMap::new());
        let forecasts: Vec<_> = (routes.iter())
            .map(|route| [OUT, IN].map(|way| self.forecast(route, way, (measured, &mut loads), span)))
            .collect();
        let is_steered = |flow: FlowId| routes.iter().any(|route| route.flow == flow);
        let old: Vec<_> = sample.flows.extract_if(.., |it| is_steered(it.flow)).collect();
        sample.paths.retain(|it| routes.iter().flat_map(|route| &route.legs).all(|leg| leg.path != it.path));
        for (route, forecast) in routes.iter().zip(forecasts) {
            let Some(link) = loads.get(&route.ifindex) else { continue };
            let way = link.fuller_way();
            let rate = |bps: f64| Rate::from_f64(bps * link.scales[way]);
            let (home, legs) = &forecast[way];
            let diverted = rate(legs.iter().sum());
            let offered = rate(*home) + diverted;
            sample.flows.extend((!offered.is_zero()).then_some(FlowSample {
                flow: route.flow,
                offered,
                diverted,
            }));
            if let Some(total) = sample.links.iter_mut().find(|it| it.link == route.link) {
                let old = old.iter().find(|it| it.flow == route.flow);
                total.offered = total.offered - old.map_or(Rate::ZERO, |it| it.offered) + offered;
                total.diverted = total.diverted - old.map_or(Rate::ZERO, |it| it.diverted) + diverted;
            }
            for (leg, &carried) in route.legs.iter().zip(legs) {
                match sample.paths.iter_mut().find(|it| it.path == leg.path) {
                    Some(path) => path.carried += rate(carried),
                    None => sample.paths.push(PathSample { path: leg.path, carried: rate(carried) }),
                }
                shares
                    .extend(loads.get(&leg.ifindex).map(|it| (leg.path, it.scales[way] / link.scales[way])));
            }
        }
        for load in loads.values() {
            let ports = sample.ports.iter_mut().filter(|it| it.port == load.port);
            ports.for_each(|port| port.load = Rate::from_f64(load.scaled(load.fuller_way())));
        }
        shares
    }

    /// What a route is going to have at home and on each backup, in one direction. What is still to come is added to `loads`.
    fn forecast(
        &mut self,
        route: &Route,
        way: usize,
        (measured, loads): (&BTreeMap<u32, Load>, &mut BTreeMap<u32, Load>),
        span: Duration,
    ) -> (f64, Vec<f64>) {
        let rate = |ifindex| measured.get(&ifindex).map_or(0.0, |load| load.rates[way]);
        let carried =
            |leg: &Leg| self.on_backups.get(&(route.flow, leg.path)).unwrap_or(&0.0) * rate(leg.ifindex);
        let mut legs: Vec<_> = route.legs.iter().map(carried).collect();
        let mut home = self.at_home.get(&route.flow).map_or(0.0, |parts| parts[way]) * rate(route.ifindex);
        let total = home + legs.iter().sum::<f64>();
        for (leg, carried) in route.legs.iter().zip(&mut legs) {
            let Some(lags) = self.lags.get_mut(&(route.flow, leg.path)) else { continue };
            let pending = lags[way].pending(leg.share(), *carried, total, span).min(home);
            for (ifindex, change) in [(route.ifindex, -pending), (leg.ifindex, pending)] {
                loads.entry(ifindex).and_modify(|load| load.rates[way] += change);
            }
            home -= pending;
            // Connections that outlast their buckets are the backup's own load.
            *carried = if leg.buckets.is_empty() { 0.0 } else { *carried + pending };
        }
        (home, legs)
    }
}

fn divert(reading: &mut Reading, route: &Route, path: PathId, count: Count) {
    let at = reading.flows.binary_search_by_key(&route.flow, |it| it.flow).unwrap_or_else(|at| {
        reading.flows.insert(at, FlowReading::idle(route.flow));
        at
    });
    reading.flows[at].offered += count;
    reading.flows[at].diverted_bytes += count.bytes;
    match reading.meters.iter_mut().find(|(ifindex, _)| *ifindex == route.ifindex) {
        Some((_, meter)) => meter.diverted += count,
        None => {
            reading.meters.push((route.ifindex, tte_ebpf::Meter { diverted: count, ..Default::default() }))
        }
    }
    match reading.paths.iter_mut().find(|(id, _)| *id == path) {
        Some((_, carried)) => *carried += count,
        None => reading.paths.push((path, count)),
    }
}
