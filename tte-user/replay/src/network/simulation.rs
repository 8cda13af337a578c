//! The passing of time: samples, advertisements and moves.

use std::sync::Arc;
use std::time::Duration;

use tte_core::control::Settings;
use tte_core::topology::Routing;
use tte_core::units::{PortId, Rate, RouterId, Time};

use super::Network;
use super::agent::Agent;
use super::epochs::Epoch;
use super::traffic::Traffic;
use crate::{Error, Meter, Outcome, Port, Result, Run, Scenario};

/// Which samples the controllers are given. The outcome is the same.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Stepping {
    /// Only those that could change something.
    #[default]
    SkipQuiescent,
    /// All of them, and every advertisement.
    EverySample,
}

/// A router whose controller has started.
struct Running {
    agent: Agent,
    /// When it last moved traffic, until an advertisement has shown that.
    moved: Option<Duration>,
}

pub(super) struct Simulation<'a> {
    network: &'a Network,
    /// `None` for no TTE.
    settings: Option<Settings>,
    seed: u64,
    routing: Option<Arc<Routing>>,
    traffic: Traffic,
    /// A controller has nothing to do before a port of its router first passes `high`, and starts then.
    routers: Vec<Option<Running>>,
    /// The load of each port as last advertised.
    advertised: Vec<Rate>,
    /// The time of the last sample, whether given or skipped.
    sampled: Duration,
    /// Since when the loads have been as they are.
    since: Duration,
    meter: Meter,
}

impl<'a> Simulation<'a> {
    pub fn new(network: &'a Network, run: &Run) -> Result<Self> {
        let (topology, base) = (&network.graph.topology, &network.options.settings);
        // The flows of a matrix have no prefixes.
        let settings =
            run.control.map(|it| Settings { include: Vec::new(), exclude: Vec::new(), ..it.apply(base) });
        settings
            .iter()
            .try_for_each(|it| it.validate(None))
            .map_err(|fault| Error::new("[control]", fault))?;
        let ports = network.graph.port_names().into_iter().zip(topology.ports());
        let ports = ports.map(|(name, (_, port))| Port::new(name, port.capacity, base));
        let start = run.part_of(network.demands.duration()).start;
        Ok(Self {
            network,
            settings,
            seed: run.seed,
            routing: None,
            traffic: Traffic::new(topology, run.seed),
            routers: topology.routers().map(|_| None).collect(),
            advertised: Vec::new(),
            sampled: start,
            since: start,
            meter: Meter::new(ports, run, network.duration(), network.resolution()),
        })
    }

    pub fn play(&mut self, epoch: &Epoch) {
        let topology = epoch.routing.topology();
        if !self
            .routing
            .replace(Arc::clone(&epoch.routing))
            .is_some_and(|old| Arc::ptr_eq(&old, &epoch.routing))
        {
            self.traffic.reroute(&epoch.routing);
            self.routers.iter_mut().flatten().for_each(|running| running.agent.reroute(&epoch.routing));
            self.act(&epoch.routing, epoch.span.start);
        }
        self.traffic.offer(topology, &epoch.matrix);
        let (mut total, mut unreachable) = (0.0, 0.0);
        for (from, to, rate) in epoch.matrix.demands() {
            total += rate;
            unreachable += if epoch.routing.to(to).distance(from).is_none() { rate } else { 0.0 };
        }
        self.meter.offered(epoch.span.end - epoch.span.start, total, unreachable);
        if self.advertised.is_empty() {
            self.advertised = self.traffic.loads().to_vec();
        }
        if let Some(interval) = self.settings.as_ref().map(|settings| settings.interval) {
            while self.sampled + interval <= epoch.span.end && !self.has_seen_enough() {
                self.sampled += interval;
                if !self.step(epoch, interval) && self.skips() {
                    self.skip(epoch.span.end, interval);
                }
            }
        }
        self.account(epoch.span.end);
    }

    pub fn has_seen_enough(&self) -> bool {
        self.meter.has_seen_enough()
    }

    pub fn finish(self) -> Outcome {
        self.meter.finish()
    }

    fn skips(&self) -> bool {
        self.network.options.stepping == Stepping::SkipQuiescent
    }

    /// Takes one sample. Returns whether traffic moved.
    fn step(&mut self, epoch: &Epoch, interval: Duration) -> bool {
        let (now, topology, skips) = (self.sampled, epoch.routing.topology(), self.skips());
        let time = Time::ZERO + now;
        for (router, _) in topology.routers() {
            let touched = self.traffic.take_touched(router);
            if touched && self.routers[router.index()].is_none() {
                self.start_if_congested(router, &epoch.routing);
            }
            let Some(Running { agent, moved }) = &mut self.routers[router.index()] else { continue };
            if touched || *moved == Some(now - interval) || !skips {
                agent.measure(&self.traffic);
            } else if agent.idle_until().is_some_and(|until| time < until) {
                continue;
            }
            agent.sample(time);
        }
        // What is advertised now was measured before these moves, and arrives after them.
        let moved = self.act(&epoch.routing, now);
        if self.next_advertisement(now - interval) <= now {
            self.advertise(now);
        }
        for Running { agent, .. } in self.routers.iter_mut().flatten() {
            if !skips || agent.idle_until().is_none() {
                agent.offer_backups(&epoch.routing);
            }
        }
        if moved {
            self.account(now);
            self.traffic.flow(topology, &epoch.matrix);
        }
        moved
    }

    fn start_if_congested(&mut self, router: RouterId, routing: &Routing) {
        let (Some(settings), topology) = (&self.settings, routing.topology()) else { return };
        let mut ports = topology.edges_from(router).filter_map(|edge| topology.edge(edge).port);
        let congested = ports.any(|port| {
            let capacity = topology.port(port).capacity;
            !capacity.is_zero()
                && self.traffic.loads()[port.index()] > settings.high.resolve(capacity).min(capacity)
        });
        if congested {
            let mut agent = Agent::new(router, routing, settings, self.network.options.max_detour, self.seed);
            for (port, &load) in (0..).map(PortId).zip(&self.advertised) {
                agent.tell(|inputs| inputs.load(port, load, Time::ZERO));
            }
            self.routers[router.index()] = Some(Running { agent, moved: None });
        }
    }

    /// Records what the controllers have said, and sets their moves. Returns whether there were any.
    fn act(&mut self, routing: &Routing, now: Duration) -> bool {
        let (topology, mut any) = (routing.topology(), false);
        for Running { agent, moved } in self.routers.iter_mut().flatten() {
            let output = std::mem::take(&mut agent.output);
            output
                .events
                .iter()
                .for_each(|event| self.meter.told(now, || event.describe(&agent.names(topology))));
            if !output.moves.is_empty() {
                output.moves.iter().for_each(|made| agent.apply(made, routing, &mut self.traffic));
                self.meter.moved(now, agent.router.index(), &output.moves);
                (*moved, any) = (Some(now), true);
            }
        }
        any
    }

    /// The first multiple of the IGP's delay after `time`. The first sample from then on is advertised.
    fn next_advertisement(&self, time: Duration) -> Duration {
        let delay = self.network.options.igp_delay.as_nanos().max(1);
        Duration::from_nanos_u128((time.as_nanos() / delay + 1) * delay)
    }

    fn advertise(&mut self, now: Duration) {
        let (loads, skips, measured) = (self.traffic.loads(), self.skips(), Time::ZERO + now);
        let all: Vec<_> = (0..).map(PortId).zip(loads.iter().copied()).collect();
        let changed: Vec<_> =
            all.iter().copied().filter(|&(port, load)| self.advertised[port.index()] != load).collect();
        for Running { agent, moved } in self.routers.iter_mut().flatten() {
            let loads =
                if moved.is_some() || !skips || agent.awaits_advertisement() { &all } else { &changed };
            agent.catch_up(measured);
            for &(port, load) in loads {
                agent.tell(|inputs| inputs.load(port, load, measured));
            }
            moved.take_if(|at| *at < now);
        }
        self.advertised.copy_from_slice(loads);
    }

    /// Passes over the samples up to `end` that would change nothing.
    fn skip(&mut self, end: Duration, interval: Duration) {
        let (mut until, mut news) = (end + Duration::from_nanos(1), self.advertised != self.traffic.loads());
        for Running { agent, moved } in self.routers.iter().flatten() {
            let Some(idle) = agent.idle_until() else { return };
            until = until.min(idle - Time::ZERO);
            news = news || moved.is_some() || agent.awaits_advertisement();
        }
        if news {
            until = until.min(self.next_advertisement(self.sampled));
        }
        let before = until.saturating_sub(self.sampled).as_nanos().saturating_sub(1);
        self.sampled += Duration::from_nanos_u128(before - before % interval.as_nanos());
    }

    /// Tells the meter of the loads that held until now.
    fn account(&mut self, now: Duration) {
        let loads = self.traffic.loads().iter().map(|load| load.as_f64());
        self.meter.diverted(now.saturating_sub(self.since), self.traffic.diversion());
        self.meter.carried(std::mem::replace(&mut self.since, now)..now, loads);
    }
}
