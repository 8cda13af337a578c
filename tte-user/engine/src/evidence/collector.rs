//! Gathers samples into periods of evidence.

use std::collections::BTreeMap;
use std::time::Duration;

use tte_core::control::{Delivery, Evidence};
use tte_core::units::{Rate, Share, Time};

use super::connections::{Activity, Connections, Place};
use super::loss::Losses;
use super::silence::Services;
use crate::meters::Wiring;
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

#[derive(Default)]
pub struct Collector {
    connections: Connections,
    services: Services,
    losses: Losses,
    began: Time,
    span: Duration,
    bytes: BTreeMap<Place, Bytes>,
}

impl Collector {
    /// Whether a reading at `now` ends the period, and so must hold the sampled connections.
    pub fn is_due(&self, now: Time) -> bool {
        now - self.began >= Evidence::PERIOD
    }

    /// Takes the latest reading. If that has the sampled connections, it returns the evidence and the entries to free.
    pub fn take(
        &mut self,
        sampler: &Sampler,
        (plan, ids, wiring): (&Plan, &Ids, &Wiring),
        now: Time,
    ) -> Option<(Evidence, Vec<u32>)> {
        self.count(sampler, plan, wiring);
        let table = sampler.reading().connections.as_ref()?;
        let (span, bytes) = (std::mem::take(&mut self.span), std::mem::take(&mut self.bytes));
        self.began = now;
        let (activities, freed) = self.connections.read(table, span, now);
        let (sums, answers) = (self.losses.sum(&activities, span), self.services.review(&activities, now));

        let delivery = |place: Place| {
            let (bytes, sums) = (
                bytes.get(&place).copied().unwrap_or_default(),
                sums.get(&place).copied().unwrap_or_default(),
            );
            let (answering, silence) = answers.get(&place).copied().unwrap_or_default();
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
            }
        };
        let links = plan.links.iter().filter_map(|link| {
            Some((ids.of_link(&link.interface)?, delivery(Place::Link(wiring.role(link.ifindex?).meter))))
        });
        let places = bytes.keys().chain(answers.keys().filter(|place| !bytes.contains_key(place)));
        let paths =
            places.filter_map(
                |&place| if let Place::Path(id) = place { Some((id, delivery(place))) } else { None },
            );
        Some((Evidence { now: sampler.time_of(now), links: links.collect(), paths: paths.collect() }, freed))
    }

    fn count(&mut self, sampler: &Sampler, plan: &Plan, wiring: &Wiring) {
        let reading = sampler.reading();
        self.span += sampler.span();
        for (link, ifindex) in plan.links.iter().filter_map(|link| Some((link, link.ifindex?))) {
            let bytes = self.bytes.entry(Place::Link(wiring.role(ifindex).meter)).or_default();
            let load = sampler.port_load(&plan.ports[&link.ports[0]], &wiring.kernel);
            bytes.sent += load.as_f64() * sampler.span().as_secs_f64() / 8.0;
            bytes.offered += sampler.offered(link.ifindex).0.bytes;
            bytes.tcp += reading.tcp.iter().find(|(index, _)| *index == ifindex).map_or(0, |&(_, tcp)| tcp);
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
