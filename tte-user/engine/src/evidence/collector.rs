//! Gathers samples into periods of evidence.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tte_core::control::{Delivery, Evidence};
use tte_core::nat::Handshakes;
use tte_core::units::{Rate, Share, Time};
use tte_ebpf::hash::Hash;

use super::connections::{Activity, Arrival, Connections, Place, Progress};
use super::loss::Losses;
use super::queues::Queues;
use super::silence::{Answers, Services, Stalled};
use crate::meters::Wiring;
use crate::nat::Observation;
use crate::paths::Ids;
use crate::plan::Plan;
use crate::sample::Sampler;

/// With less TCP than this, the loss of a single destination says nothing of a link's other traffic.
const TELLING_TCP: f64 = 0.25;

/// The bytes of a place so far in this period.
#[derive(Clone, Copy, Default)]
struct Bytes {
    /// As its capacity counts them.
    sent: f64,
    /// What routing sent to a link, and the TCP of that.
    offered: u64,
    tcp: u64,
}

/// The bytes of an interface so far in this period.
#[derive(Clone, Copy, Default)]
struct Offer {
    all: u64,
    /// XDP sends these past the queue.
    by_xdp: u64,
}

/// What follows from one period.
pub struct Period {
    pub evidence: Evidence,
    /// The entries of the table that are no longer needed.
    pub freed: Vec<u32>,
    pub stalled: Vec<Stalled>,
    /// Those behind NAT, by index.
    pub uplinks: BTreeMap<u32, Observation>,
}

#[derive(Default)]
pub struct Collector {
    pub queues: Queues,
    /// By interface index.
    offers: BTreeMap<u32, Offer>,
    connections: Connections,
    services: Services,
    losses: Losses,
    /// The meter and the bucket of each connection that made progress in the last period.
    tcp_buckets: BTreeSet<(u8, u8)>,
    began: Time,
    span: Duration,
    bytes: BTreeMap<Place, Bytes>,
}

impl Collector {
    /// Whether a reading at `now` ends the period, and so must hold the sampled connections.
    pub fn is_due(&self, now: Time) -> bool {
        now - self.began >= Evidence::PERIOD
    }

    /// Takes the latest reading. If that has the sampled connections, it ends the period.
    pub fn take(
        &mut self,
        sampler: &Sampler,
        (plan, ids, wiring): (&Plan, &Ids, &Wiring),
        now: Time,
    ) -> Option<Period> {
        self.count(sampler, plan, wiring);
        let table = sampler.reading().connections.as_ref()?;
        let (span, bytes) = (std::mem::take(&mut self.span), std::mem::take(&mut self.bytes));
        self.began = now;
        let has_filters = |it| wiring.kernel.interface(it).is_some_and(|it| !it.qdisc_filters.is_empty());
        self.queues.review(has_filters, now);
        let offers = std::mem::take(&mut self.offers);
        let (activities, freed) = self.connections.read(table, span, now);
        let (sums, (answers, mut stalled)) =
            (self.losses.sum(&activities, span), self.services.review(&activities, now));
        let progress =
            activities.iter().filter(|it| matches!(it.progress, Progress::Answered | Progress::Opened));
        // On a congested path some connections time out by chance, and all gain from staying in their buckets.
        stalled.retain(|&(path, _)| sums.get(&Place::Path(path)).is_none_or(|it| !it.is_congested()));
        self.tcp_buckets = progress.map(|it| (it.link, Hash(it.connection).bucket())).collect();

        let delivery = |place: Place| {
            let (bytes, sums) = (
                bytes.get(&place).copied().unwrap_or_default(),
                sums.get(&place).copied().unwrap_or_default(),
            );
            let Answers { answering, silence, arrivals } = answers.get(&place).copied().unwrap_or_default();
            let tcp = match place {
                Place::Link(meter) => {
                    progressing(&activities, meter) * bytes.tcp as f64 / bytes.offered.max(1) as f64
                }
                Place::Path(_) => 0.0,
            };
            let tells = sums.destinations > 1 || tcp >= TELLING_TCP || matches!(place, Place::Path(_));
            let sums = if tells { sums } else { Default::default() };
            Delivery {
                sent: Rate::from_bytes(bytes.sent as u64, span),
                tcp: Share::new(tcp.min(1.0)),
                loss: Share::new(sums.loss()),
                is_queued: false,
                packets: sums.packets,
                losses: sums.losses,
                in_flight: sums.in_flight,
                connection_rate: Rate::from_bytes(sums.connection_bytes(), span),
                answering,
                silence,
                arrivals,
            }
        };
        // Traffic meets the queue of its interface, and those of the ports beneath.
        let through_queues = |mut delivery: Delivery, ifindex: Option<u32>, ports: &[String]| {
            let devices = ports.iter().filter_map(|port| plan.ports[port].ifindex).chain(ifindex);
            for device in devices.collect::<BTreeSet<_>>() {
                let Offer { all, by_xdp } = offers.get(&device).copied().unwrap_or_default();
                let [offered, past] = [all, by_xdp].map(|bytes| Rate::from_bytes(bytes, span));
                self.queues.state(device).correct(&mut delivery, offered, past);
            }
            delivery
        };
        let links = plan.links.iter().filter_map(|link| {
            let own = delivery(Place::Link(wiring.role(link.ifindex?).meter));
            Some((ids.of_link(&link.interface)?, through_queues(own, link.ifindex, &link.ports)))
        });
        let uplinks = plan.uplinks.iter().map(|(&ifindex, uplink)| {
            let meter = wiring.role(ifindex).meter;
            let own = || activities.iter().filter(|it| it.place == Place::Link(meter));
            let [answered, unanswered] = [Arrival::Answered, Arrival::Unanswered]
                .map(|arrival| own().filter(|it| it.arrival == Some(arrival)).count() as u32);
            let observation = Observation {
                delivery: through_queues(delivery(Place::Link(meter)), Some(ifindex), &uplink.ports),
                handshakes: Handshakes { answered, unanswered },
                connections: own().filter(|it| it.packets > 0 || it.progress == Progress::Answered).count()
                    as u32,
            };
            (ifindex, observation)
        });
        let uplinks = uplinks.collect();
        let places = bytes.keys().chain(answers.keys().filter(|place| !bytes.contains_key(place)));
        let paths =
            places.filter_map(
                |&place| if let Place::Path(id) = place { Some((id, delivery(place))) } else { None },
            );
        let mut paths: BTreeMap<_, _> = paths.collect();
        // Most routers have many more paths than busy ones, and often no busy one.
        for backup in if paths.is_empty() { &[][..] } else { &plan.paths } {
            if let Some(own) = ids.of_backup(backup).and_then(|id| paths.get_mut(&id)) {
                *own = through_queues(*own, backup.ifindex, &backup.ports);
            }
        }
        let (links, paths) = (links.collect(), paths.into_iter().collect());
        Some(Period {
            evidence: Evidence { now: sampler.time_of(now), links, paths },
            freed,
            stalled,
            uplinks,
        })
    }

    /// The buckets in which the link with this meter has TCP that makes progress.
    pub fn tcp_buckets(&self, meter: u8) -> Vec<u8> {
        self.tcp_buckets.range((meter, 0)..=(meter, u8::MAX)).map(|&(_, bucket)| bucket).collect()
    }

    fn count(&mut self, sampler: &Sampler, plan: &Plan, wiring: &Wiring) {
        let reading = sampler.reading();
        self.span += sampler.span();
        let links = plan.links.iter().filter_map(|link| Some((&link.ports, link.ifindex?)));
        let uplinks = plan.uplinks.iter().map(|(&ifindex, uplink)| (&uplink.ports, ifindex));
        for (ports, ifindex) in links.chain(uplinks.filter(|&(_, ifindex)| plan.link_on(ifindex).is_none())) {
            let bytes = self.bytes.entry(Place::Link(wiring.role(ifindex).meter)).or_default();
            let load = sampler.port_load(&plan.ports[&ports[0]], &wiring.kernel);
            bytes.sent += load.as_f64() * sampler.span().as_secs_f64() / 8.0;
            bytes.offered += sampler.offered(Some(ifindex)).0.bytes;
            bytes.tcp += reading.tcp.iter().find(|(index, _)| *index == ifindex).map_or(0, |&(_, tcp)| tcp);
        }
        for &ifindex in &plan.measured {
            let (meter, offer) =
                (sampler.meter(ifindex, &wiring.kernel), self.offers.entry(ifindex).or_default());
            offer.all += meter.home.bytes + meter.arrived.bytes;
            offer.by_xdp += meter.by_xdp.bytes;
        }
        for &(path, count) in &reading.paths {
            self.bytes.entry(Place::Path(path)).or_default().sent += count.bytes as f64;
        }
    }
}

/// The share of a link's sampled TCP that belongs to connections which send new data.
fn progressing(activities: &[Activity], meter: u8) -> f64 {
    let own = || activities.iter().filter(|it| it.link == meter);
    let bytes = |it: &Activity| it.fresh + it.repeated;
    own().filter(|it| it.fresh > 0).map(bytes).sum::<u64>() as f64
        / own().map(bytes).sum::<u64>().max(1) as f64
}
