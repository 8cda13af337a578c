//! Where suppliers leave their news for the loop.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::Notify;
use tte_core::config::Supplier;
use tte_core::units::{PortId, Rate};

use super::Stock;

/// All that a supplier knows now.
#[derive(Clone, Debug)]
pub struct Supply {
    /// Posting the same allocation again costs the loop nothing.
    pub stock: Stock,
    pub loads: Vec<PortLoad>,
}

/// The load of another router's port.
#[derive(Clone, Copy, Debug)]
pub struct PortLoad {
    /// Its place in the catalogue.
    pub port: PortId,
    pub load: Rate,
    /// A load that was never heard, such as a declared one, shows none of this router's moves.
    pub heard: Option<Instant>,
}

/// Holds the latest supply of each supplier. Clones share it.
#[derive(Clone, Default)]
pub struct Mailbox(Arc<Slots>);

#[derive(Default)]
struct Slots {
    supplies: Mutex<BTreeMap<Supplier, Supply>>,
    answered: AtomicU64,
    posted: Notify,
}

impl Mailbox {
    /// Never waits for the loop.
    pub fn post(&self, supplier: Supplier, supply: Supply) {
        // Freed once the lock is released.
        let _superseded = self.supplies().insert(supplier, supply);
        self.0.posted.notify_one();
    }

    /// Withdraws every path of a supplier. `cause` completes "it has no paths, because".
    pub fn withdraw(&self, supplier: Supplier, cause: impl ToString) {
        self.post(supplier, Supply { stock: Err(cause.to_string()), loads: Vec::new() });
    }

    /// Ends when there may be something to take.
    pub async fn posted(&self) {
        self.0.posted.notified().await;
    }

    /// Says that the IGP's latest supply follows this edition of the topology.
    pub(super) fn answer(&self, edition: u64) {
        self.0.answered.store(edition, Ordering::Release);
        self.0.posted.notify_one();
    }

    pub(super) fn answered(&self) -> u64 {
        self.0.answered.load(Ordering::Acquire)
    }

    pub(super) fn take(&self) -> BTreeMap<Supplier, Supply> {
        std::mem::take(&mut self.supplies())
    }

    fn supplies(&self) -> MutexGuard<'_, BTreeMap<Supplier, Supply>> {
        self.0.supplies.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
