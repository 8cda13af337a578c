//! Turns what a feed has learnt into snapshots: their generations, which loads are stale, and whether to trust them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tte_core::config::RemotePort;
use tte_core::topology::{Learnt, PortDetail};
use tte_core::units::{PortId, RouterId, Time};

use super::snapshot::{Distrust, Health, Snapshot, Snapshots};

/// How long before the feed's start a load can be dated: longer than any record lives.
const PAST: Duration = Duration::from_secs(24 * 3600);
/// Counters alone are published this seldom.
const COUNTERS_PERIOD: Duration = Duration::from_secs(1);
/// A load of this many times a link's capacity refutes the capacity.
const OVERFULL: f64 = 1.1;
/// A warning names no more routers than this.
const NAMED_ROUTERS: usize = 5;

/// Shared by all feeds, so that a reader that goes from one to another sees the generation change.
static GENERATIONS: AtomicU64 = AtomicU64::new(1);

/// The sending end of a feed, whichever protocol it speaks.
#[derive(Debug)]
pub struct Publisher {
    snapshots: watch::Sender<Arc<Snapshot>>,
    origin: Instant,
    learnt: Arc<Learnt>,
    own: Option<RouterId>,
    generation: u64,
    unmatched: Vec<String>,
    published: Instant,
    /// Kept until readers have let go, so that the time it takes to free a large network is never theirs.
    retired: Vec<Arc<Learnt>>,
}

impl Default for Publisher {
    fn default() -> Self {
        let (first, now) = (Snapshot::empty(Distrust::Off), Instant::now());
        Self {
            origin: now.checked_sub(PAST).unwrap_or(now),
            learnt: Arc::clone(&first.learnt),
            own: None,
            generation: first.generation,
            unmatched: Vec::new(),
            published: now,
            retired: Vec::new(),
            snapshots: watch::Sender::new(Arc::new(first)),
        }
    }
}

impl Publisher {
    pub fn subscribe(&self) -> Snapshots {
        self.snapshots.subscribe()
    }

    /// The clock by which loads must be dated.
    pub fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    /// Replaces the network, which was assembled with `declared`. `own` is this router's identifier. Readers see it
    /// at the next [`Publisher::publish`].
    pub fn learn(&mut self, learnt: Learnt, own: Option<&str>, declared: &[RemotePort]) {
        let own = own.and_then(|id| learnt.topology.find(id));
        if own != self.own || !learnt.has_structure_of(&self.learnt) {
            self.generation = GENERATIONS.fetch_add(1, Ordering::Relaxed);
        } else if learnt == *self.learnt && learnt.unmatched.is_empty() {
            return;
        }
        self.unmatched = learnt.unmatched.iter().map(|&at| declared[at].unmatched()).collect();
        self.own = own;
        self.retired.push(std::mem::replace(&mut self.learnt, Arc::new(learnt)));
    }

    /// Tells readers, if anything has changed. Call it about once a second at least, since loads go stale.
    /// `distrust` is the feed's own reason, if it has one.
    pub fn publish(&mut self, distrust: Option<Distrust>, mut health: Health, stale_after: Duration) {
        let stale = self.stale_ports(stale_after);
        if distrust.is_none() {
            health.warnings.extend(
                self.unmatched.iter().cloned().chain(self.name_stale(&stale)).chain(self.name_overfull()),
            );
        }
        let next = Snapshot {
            learnt: Arc::clone(&self.learnt),
            own: self.own,
            generation: self.generation,
            stale,
            distrust,
            origin: self.origin,
            health,
        };
        let last = Arc::clone(&self.snapshots.borrow());
        let is_news = !Arc::ptr_eq(&next.learnt, &last.learnt)
            || (&next.stale, &next.distrust, &next.health.warnings)
                != (&last.stale, &last.distrust, &last.health.warnings);
        if is_news || (next.health != last.health && self.published.elapsed() >= COUNTERS_PERIOD) {
            self.published = Instant::now();
            self.snapshots.send_replace(Arc::new(next));
        }
        self.retired.retain(|learnt| Arc::strong_count(learnt) > 1);
    }

    /// Forgets the network, and tells readers that no feed is configured.
    pub fn stop(&mut self) {
        self.learn(Learnt::default(), None, &[]);
        self.publish(Some(Distrust::Off), Health::default(), Duration::MAX);
    }

    /// The stale ports of other routers. A standard load is advertised again only when it changes, so its age says nothing.
    fn stale_ports(&self, stale_after: Duration) -> Vec<PortId> {
        let now = self.now();
        let is_stale = |detail: &PortDetail| {
            detail.periodic
                && detail.heard.is_some_and(|heard| detail.abandoned || now - heard >= stale_after)
        };
        let ports = self.learnt.topology.ports().zip(&self.learnt.ports);
        ports
            .filter(|((_, port), detail)| Some(port.router) != self.own && is_stale(detail))
            .map(|((id, _), _)| id)
            .collect()
    }

    fn name_stale(&self, stale: &[PortId]) -> Option<String> {
        let routers = self.name_routers(stale.iter().copied())?;
        Some(format!(
            "the loads of {routers} are stale; see whether they are still advertised, or raise stale-after"
        ))
    }

    /// A link cannot carry much more than its capacity. tte's own loads are of the traffic on offer, and can be higher.
    fn name_overfull(&self) -> Option<String> {
        let ports = self.learnt.topology.ports().zip(&self.learnt.ports).filter(|((_, port), detail)| {
            !detail.periodic
                && !port.capacity.is_zero()
                && port.load.is_some_and(|load| load > port.capacity * OVERFULL)
        });
        let routers = self.name_routers(ports.map(|((id, _), _)| id))?;
        Some(format!(
            "links of {routers} carry more than their advertised capacity, which must be too low; \
             set it there (max-bw in FRR), or declare a [[remote-port]]"
        ))
    }

    /// The routers of `ports`, if there are any.
    fn name_routers(&self, ports: impl Iterator<Item = PortId>) -> Option<String> {
        let topology = &self.learnt.topology;
        let mut names: Vec<_> =
            ports.map(|port| topology.router(topology.port(port).router).label()).collect();
        names.dedup();
        let more = if names.len() > NAMED_ROUTERS { " and more" } else { "" };
        names.truncate(NAMED_ROUTERS);
        (!names.is_empty()).then(|| names.join(", ") + more)
    }
}

#[cfg(test)]
mod tests {
    use tte_core::topology::{Advertised, Router, SharedPort};
    use tte_core::units::Rate;

    use super::*;
    use crate::feeds::Load;

    const STALE_AFTER: Duration = Duration::from_secs(3600);

    /// Routers `0`, `1` and so on, each with one port whose load was heard at the given time. `0` is this one.
    fn publish(publisher: &mut Publisher, heard: &[Time], mbps: u64) -> Arc<Snapshot> {
        let router = |(number, &heard): (usize, &Time)| {
            let load = Some(Rate::from_mbps(mbps));
            let port =
                SharedPort { id: Some(1), load, heard: Some(heard), periodic: true, ..SharedPort::default() };
            Advertised { router: Router::new(number.to_string()), ports: vec![port], ..Advertised::default() }
        };
        publisher.learn(
            Learnt::assemble(heard.iter().enumerate().map(router).collect(), None, &[]),
            Some("0"),
            &[],
        );
        publisher.publish(None, Health::default(), STALE_AFTER);
        Arc::clone(&publisher.subscribe().borrow())
    }

    #[test]
    fn the_generation_follows_the_structure_and_not_the_loads() {
        let mut publisher = Publisher::default();
        let now = publisher.now();
        let (first, loaded) = (publish(&mut publisher, &[now; 2], 1), publish(&mut publisher, &[now; 2], 2));
        assert_eq!(first.generation, loaded.generation);
        assert!(
            matches!(loaded.load(PortId::from_index(1)), Load::Fresh { rate, .. } if rate.bps() == 2_000_000)
        );
        assert_ne!(publish(&mut publisher, &[now; 3], 2).generation, first.generation);
    }

    #[test]
    fn an_old_load_is_stale_and_costs_only_its_own_port() {
        let mut publisher = Publisher::default();
        let (now, old) = (publisher.now(), Time::ZERO);
        let some = publish(&mut publisher, &[now, now, old], 1);
        assert_eq!((some.load(PortId::from_index(2)), some.is_trusted()), (Load::Stale, true));
        assert!(some.health.warnings[0].starts_with("the loads of 2 are stale"), "{:?}", some.health);
        let all = publish(&mut publisher, &[now, old, old], 1);
        assert_eq!((all.stale.len(), all.is_trusted()), (2, true));
    }

    #[test]
    fn a_standard_load_never_goes_stale_and_one_above_the_capacity_refutes_it() {
        for (mbps, warnings) in [(10, 0), (40, 1)] {
            let (capacity, load) = (Rate::from_mbps(10), Some(Rate::from_mbps(mbps)));
            let port = SharedPort { capacity, load, heard: Some(Time::ZERO), ..SharedPort::default() };
            let router = Advertised { router: Router::new("b"), ports: vec![port], ..Advertised::default() };
            let mut publisher = Publisher::default();
            publisher.learn(Learnt::assemble(vec![router], None, &[]), None, &[]);
            publisher.publish(None, Health::default(), STALE_AFTER);
            let snapshot = Arc::clone(&publisher.subscribe().borrow());
            assert!(snapshot.stale.is_empty() && snapshot.is_trusted());
            assert_eq!(
                snapshot.health.warnings.iter().filter(|it| it.starts_with("links of b carry more")).count(),
                warnings
            );
        }
    }
}
