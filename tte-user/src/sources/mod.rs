//! The threads of the sources of backups that need I/O or much computing. Each implements [`Worker`], and has a line in
//! [`WORKERS`]. The sources themselves are in `tte_engine::sources`.

mod frr;
mod igp;
mod input;
mod outbox;
mod pce;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;
use tte_core::config::{Config, SourceKind};
use tte_engine::report::View;
use tte_engine::sources::SourceReport;

use self::input::SourceInput;
use self::outbox::Outbox;
use self::worker::Worker;
use crate::clock::Clock;
use crate::feeds::{Distrust, Snapshot};
use crate::kernel::NeighbourKey;

/// Each source, with whether a configuration needs it, and how it is started.
const WORKERS: [(SourceKind, IsNeeded, Start); 4] = [
    (SourceKind::Igp, |config| config.uses(SourceKind::Igp), |outbox| igp::start(SourceKind::Igp, outbox)),
    (SourceKind::Ospf, |config| config.uses(SourceKind::Ospf), |outbox| igp::start(SourceKind::Ospf, outbox)),
    (SourceKind::Frr, |config| config.uses(SourceKind::Frr), frr::start),
    (SourceKind::Pce, |config| config.pcep.is_some(), pce::start),
];

type IsNeeded = fn(&Config) -> bool;
type Start = fn(&Outbox) -> Box<dyn Worker>;

pub struct Sources {
    /// The network as last published, by IS-IS or by BGP-LS.
    pub snapshot: Arc<Snapshot>,
    /// The same by OSPF.
    pub ospf: Arc<Snapshot>,
    /// Counts the changes of the topology that can make a backup unsafe.
    generation: u64,
    running: BTreeMap<SourceKind, (Box<dyn Worker>, Outbox)>,
    input: Option<Arc<SourceInput>>,
    posted: Arc<Notify>,
    clock: Clock,
}

impl Sources {
    pub fn new(clock: Clock) -> Self {
        let (generation, running, input, posted) = Default::default();
        let snapshot = Arc::new(Snapshot::empty(Distrust::Off));
        Self { ospf: Arc::clone(&snapshot), snapshot, generation, running, input, posted, clock }
    }

    /// Takes a snapshot of the network, and returns the generation of the topologies.
    pub fn set_snapshot(&mut self, new: Arc<Snapshot>, is_ospf: bool) -> u64 {
        let version = |snapshot: &Snapshot| (snapshot.generation, snapshot.is_trusted());
        let old = if is_ospf { &mut self.ospf } else { &mut self.snapshot };
        self.generation += u64::from(version(old) != version(&new));
        *old = new;
        self.generation
    }

    /// The snapshots of the feeds that are in use.
    pub fn networks(&self) -> impl Iterator<Item = &Arc<Snapshot>> {
        [&self.snapshot, &self.ospf].into_iter().filter(|it| it.distrust != Some(Distrust::Off))
    }

    /// Starts and stops sources as the configuration needs them, and informs those that run. `gateways` are those of all
    /// routes.
    pub fn inform(&mut self, view: &View<'_>, gateways: impl Iterator<Item = NeighbourKey>) {
        for (kind, is_needed, start) in WORKERS {
            if !is_needed(view.config) {
                self.running.remove(&kind);
            } else if !self.running.contains_key(&kind) {
                let outbox = Outbox::new(Arc::clone(&self.posted), self.clock);
                self.running.insert(kind, (start(&outbox), outbox));
            }
        }
        if self.running.is_empty() {
            return;
        }
        let new = SourceInput {
            generation: self.generation,
            config: Arc::clone(view.config),
            backups: view.plan.backups.clone(),
            kernel: Arc::clone(view.kernel),
            snapshot: Arc::clone(&self.snapshot),
            ospf: Arc::clone(&self.ospf),
            gateways: gateways.collect(),
        };
        self.input.take_if(|old| **old != new);
        let input = self.input.get_or_insert_with(|| Arc::new(new));
        self.running.values_mut().for_each(|(source, _)| source.inform(input, view));
    }

    /// Ends when there may be something to collect.
    pub async fn posted(&self) {
        self.posted.notified().await;
    }

    /// The reports that have been posted, and whether [`Worker::poll`] found other news.
    pub fn collect(&mut self) -> (Vec<(SourceKind, SourceReport)>, bool) {
        let reports =
            self.running.iter().filter_map(|(&kind, (_, outbox))| Some((kind, outbox.take()?))).collect();
        (reports, self.running.values_mut().fold(false, |has_news, (source, _)| source.poll() | has_news))
    }

    pub fn iter(&self) -> impl Iterator<Item = &dyn Worker> {
        self.running.values().map(|(source, _)| &**source)
    }
}
