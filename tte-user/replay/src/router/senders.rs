//! Senders that back off under loss.
//!
//! A trace's traffic is the demand of equal TCP connections. Where it exceeds a capacity, all of them slow down by the
//! same factor, and they lose the share of packets that holds TCP to that rate.

use std::collections::BTreeMap;
use std::time::Duration;

use tte_core::control::{Delivery, Evidence, Sample, Silence};
use tte_core::units::{LinkId, PathId, PortId, Rate, Share, Time};

use super::capacities::Capacities;
use super::dataplane::Dataplane;
use super::layout::Layout;

/// The window of a connection that gets all it asks for, in packets.
const WINDOW: f64 = 16.0;
const PACKET_BITS: f64 = 12_000.0;
const ROUND_TRIP_S: f64 = 0.04;
const CONNECTION_BPS: f64 = WINDOW * PACKET_BITS / ROUND_TRIP_S;
/// The square of a window times the rate of losses that holds a sender to it (Mathis et al., 1997).
const MATHIS: f64 = 1.5;
/// Beyond this loss, senders slow down by waiting for timeouts.
const MOST_LOSS: f64 = 0.25;
/// The share of their demand that senders put on a dead path, as retransmissions and new attempts.
const RETRIES: f64 = 0.02;
const FIRST_TIMEOUT_S: f64 = 0.25;
/// The connections that the daemon samples on a link or its backups.
const SAMPLED: f64 = 1024.0;

/// The traffic of a link that stays on it, or that of a backup.
#[derive(Debug, Clone, Copy, Default)]
struct Part {
    /// In bit/s.
    demand: f64,
    /// The share of that which arrives.
    share: f64,
    /// Since when none of it has.
    dead_since: Option<Duration>,
}

pub struct Senders<'a> {
    capacities: &'a Capacities,
    links: BTreeMap<LinkId, Part>,
    paths: BTreeMap<PathId, Part>,
    /// By port: the demand that does not arrive, in bit/s.
    shortfalls: Vec<f64>,
    evidence_at: Duration,
    pub delivered_bits: f64,
    /// By port: the sum of `shortfalls` over time.
    pub undelivered_bits: Vec<f64>,
}

impl<'a> Senders<'a> {
    pub fn new(capacities: &'a Capacities, now: Duration) -> Self {
        let (links, paths, shortfalls, delivered_bits, undelivered_bits) = Default::default();
        Self { capacities, links, paths, shortfalls, evidence_at: now, delivered_bits, undelivered_bits }
    }

    pub fn next_change(&self, now: Duration) -> Option<Duration> {
        self.capacities.next_change(now)
    }

    /// Turns a sample of the demand into one of what is sent.
    pub fn react(&mut self, sample: &mut Sample, layout: &Layout, dataplane: &Dataplane, now: Duration) {
        let ports = self.share_out(sample, layout, now);
        let mut loads: Vec<_> = ports.iter().map(|port| port.sent()).collect();
        for measured in &mut sample.paths {
            let sent = self.paths[&measured.path].sent();
            measured.carried = Rate::from_f64(sent);
            ports_of(layout, measured.path).for_each(|(port, share)| loads[port] += sent * share);
        }
        sample.ports.iter_mut().for_each(|it| it.load = Rate::from_f64(loads[it.port.index()]));

        let mut diverted = BTreeMap::<LinkId, Rate>::new();
        for flow in &mut sample.flows {
            let Some(link) = layout.flows.get(&flow.flow).map(|known| known.link) else { continue };
            let home = (flow.offered.as_f64() - flow.diverted.as_f64())
                * self.links.get(&link).map_or(1.0, Part::pace);
            let legs = dataplane
                .legs(flow.flow)
                .filter_map(|(path, buckets)| Some((self.paths.get(&path)?, buckets as f64)));
            let (paces, buckets) = legs
                .fold((0.0, 0.0), |sum, (path, buckets)| (sum.0 + path.pace() * buckets, sum.1 + buckets));
            flow.diverted = flow.diverted * (paces / buckets.max(1.0));
            flow.offered = Rate::from_f64(home) + flow.diverted;
            *diverted.entry(link).or_default() += flow.diverted;
        }
        for link in &mut sample.links {
            link.diverted = diverted.get(&link.link).copied().unwrap_or_default();
            link.offered = Rate::from_f64(self.links.get(&link.link).map_or(0.0, Part::sent)) + link.diverted;
        }
    }

    /// Finds how much of each demand arrives. Returns the traffic of each port that is not diverted onto it.
    fn share_out(&mut self, sample: &Sample, layout: &Layout, now: Duration) -> Vec<Part> {
        let mut ports: Vec<_> =
            layout.loads(sample).into_iter().map(|load| Part { demand: load, ..Part::default() }).collect();
        let mut arriving = vec![0.0; ports.len()];
        let limited = |path, demand: f64| demand.min(self.capacities.of_path(path, layout, now));
        for (path, demand) in sample.paths.iter().map(|it| (it.path, it.carried.as_f64())) {
            for (port, share) in ports_of(layout, path) {
                ports[port].demand = (ports[port].demand - demand * share).max(0.0);
                arriving[port] += limited(path, demand) * share;
            }
        }
        for (index, port) in ports.iter_mut().enumerate() {
            let capacity = self.capacities.of_port(PortId::from_index(index), layout, now);
            port.share = (capacity / (port.demand + arriving[index]).max(1.0)).min(1.0);
        }
        self.shortfalls = ports.iter().map(Part::shortfall).collect();

        let paths = sample.paths.iter().map(|it| {
            let demand = it.carried.as_f64();
            let narrowest = ports_of(layout, it.path).map(|(port, _)| ports[port].share).fold(1.0, f64::min);
            let share = narrowest * limited(it.path, demand.max(1.0)) / demand.max(1.0);
            (it.path, Part::new(demand, share, self.paths.get(&it.path), now))
        });
        self.paths = paths.collect();
        for (&path, part) in &self.paths {
            ports_of(layout, path).take(1).for_each(|(port, _)| self.shortfalls[port] += part.shortfall());
        }
        let links = sample.links.iter().filter_map(|it| {
            let demand = (it.offered.as_f64() - it.diverted.as_f64()).max(0.0);
            let share = ports[layout.links.get(&it.link)?.port.index()].share;
            Some((it.link, Part::new(demand, share, self.links.get(&it.link), now)))
        });
        self.links = links.collect();
        ports
    }

    /// Counts the present rates for a `length` of time.
    pub fn count(&mut self, length: Duration) {
        let seconds = length.as_secs_f64();
        let parts = self.links.values().chain(self.paths.values());
        self.delivered_bits += seconds * parts.map(|part| part.demand * part.share).sum::<f64>();
        self.undelivered_bits.resize(self.shortfalls.len(), 0.0);
        self.undelivered_bits.iter_mut().zip(&self.shortfalls).for_each(|(bits, bps)| *bits += seconds * bps);
    }

    /// What the daemon would see of the connections that send `sample`, if a period ends now.
    pub fn evidence(&mut self, sample: &Sample, layout: &Layout, now: Duration) -> Option<Evidence> {
        let period = Some(now - self.evidence_at).filter(|&period| period >= Evidence::PERIOD)?;
        self.evidence_at = now;
        let loads = layout.loads(sample);
        let links = sample.links.iter().filter_map(|it| {
            let sent = Rate::from_f64(loads[layout.links.get(&it.link)?.port.index()]);
            let tcp = if it.offered.is_zero() { Share::ZERO } else { Share::FULL };
            Some((it.link, Delivery { sent, tcp, ..self.links.get(&it.link)?.delivery(period, now) }))
        });
        let paths = self.paths.iter().map(|(&path, part)| (path, part.delivery(period, now)));
        Some(Evidence { now: Time::ZERO + now, links: links.collect(), paths: paths.collect() })
    }
}

fn ports_of(layout: &Layout, path: PathId) -> impl Iterator<Item = (usize, f64)> {
    let ports = layout.paths.get(&path).into_iter().flat_map(|path| &path.ports);
    ports.map(|used| (used.port.index(), used.share.as_f64()))
}

impl Part {
    fn new(demand: f64, share: f64, before: Option<&Self>, now: Duration) -> Self {
        let since = before.and_then(|it| it.dead_since).unwrap_or(now);
        Self { demand, share, dead_since: (demand > 0.0 && share == 0.0).then_some(since) }
    }

    fn loss(&self) -> f64 {
        if self.share < 1.0 { (MATHIS / (self.share * WINDOW).powi(2)).min(MOST_LOSS) } else { 0.0 }
    }

    /// What is sent, as a share of the demand.
    fn pace(&self) -> f64 {
        if self.share == 0.0 { RETRIES } else { self.share / (1.0 - self.loss()) }
    }

    fn sent(&self) -> f64 {
        self.demand * self.pace()
    }

    fn shortfall(&self) -> f64 {
        self.demand * (1.0 - self.share)
    }

    /// Each connection has a destination of its own.
    fn delivery(&self, period: Duration, now: Duration) -> Delivery {
        let sent = Rate::from_f64(self.sent());
        let sampled = self.demand.min(SAMPLED * CONNECTION_BPS);
        let connections = (sampled / CONNECTION_BPS).ceil() as u32;
        if let Some(since) = self.dead_since {
            let timeouts = ((now - since).as_secs_f64() / FIRST_TIMEOUT_S + 1.0).log2() as u8;
            let beyond = |least| if timeouts >= least { connections } else { 0 };
            let silence =
                Silence { destinations: beyond(1), connections: beyond(1), timeouts, ..Silence::default() };
            return Delivery { sent, silence, ..Delivery::default() };
        }
        let packets = (sampled * self.pace() * period.as_secs_f64() / PACKET_BITS).ceil();
        let losses = (packets * self.loss()).ceil();
        Delivery {
            sent,
            loss: Share::new(self.loss()),
            packets: packets as u32,
            losses: losses as u32,
            in_flight: (losses * self.share * WINDOW).ceil() as u32,
            connection_rate: Rate::from_f64(self.share * CONNECTION_BPS.min(self.demand)),
            answering: connections,
            ..Delivery::default()
        }
    }
}
