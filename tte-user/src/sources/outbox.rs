//! Where a source leaves its table for the engine.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use tte_core::backups::BackupTable;
use tte_engine::sources::{PortLoad, SourceReport, Update};

use crate::clock::Clock;
use crate::feeds::{Load, Snapshot};

/// Holds the latest report of one source. Clones share it, and none waits for the daemon's loop.
#[derive(Clone)]
pub struct Outbox {
    report: Arc<Mutex<Option<SourceReport>>>,
    posted: Arc<Notify>,
    clock: Clock,
    /// So that the same table is sorted into groups only once.
    last: Option<Update>,
}

impl Outbox {
    pub fn new(posted: Arc<Notify>, clock: Clock) -> Self {
        Self { report: Arc::default(), posted, clock, last: None }
    }

    /// Offers a table, with the loads of the `topology` whose ports it lists. With a `generation`, decisions wait for the
    /// source to follow each change of the topology.
    pub fn publish(&mut self, table: Arc<BackupTable>, topology: Option<&Snapshot>, generation: Option<u64>) {
        let same =
            self.last.take_if(|last| matches!(last, Update::Replace(old, _) if Arc::ptr_eq(old, &table)));
        let update = self.last.insert(same.unwrap_or_else(|| Update::replace(table))).clone();
        let loads = topology.map(|it| self.loads(it)).unwrap_or_default();
        self.post(SourceReport { update, loads, generation });
    }

    /// Follows a table that was published without a generation, and has not been withdrawn. Where it can, it sends only the
    /// prefixes that changed.
    pub fn amend(&mut self, table: Arc<BackupTable>, topology: &Snapshot) {
        let loads = self.loads(topology);
        let same = self
            .last
            .clone()
            .filter(|last| matches!(last, Update::Replace(old, _) if Arc::ptr_eq(old, &table)));
        if same.is_some() && loads.is_empty() {
            return;
        }
        let unchanged = same.as_ref().map(|_| Update::Delta(Vec::new()));
        let whole = same.unwrap_or_else(|| Update::replace(table));
        let last = self.last.replace(whole.clone());
        let delta = unchanged.or_else(|| Update::delta(&last?, &whole));
        // A report that still waits is superseded, and a delta would then lack its base.
        let update = delta.filter(|_| lock(&self.report).is_none()).unwrap_or(whole);
        self.post(SourceReport { update, loads, generation: None });
    }

    fn loads(&self, topology: &Snapshot) -> Vec<PortLoad> {
        let fresh = |(port, _)| match topology.load(port) {
            Load::Fresh { rate, heard } => {
                Some(PortLoad { port, load: rate, heard: heard.map(|it| self.clock.time_of(it)) })
            }
            Load::Unknown | Load::Stale => None,
        };
        topology.topology().ports().filter_map(fresh).collect()
    }

    /// Withdraws every path. `cause` completes "it has no paths, because".
    pub fn withdraw(&self, cause: impl ToString) {
        self.post(SourceReport {
            update: Update::Down(cause.to_string()),
            loads: Vec::new(),
            generation: None,
        });
    }

    pub fn take(&self) -> Option<SourceReport> {
        lock(&self.report).take()
    }

    fn post(&self, report: SourceReport) {
        // The old report is freed after the lock is released.
        let _superseded = lock(&self.report).replace(report);
        self.posted.notify_one();
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
