//! Where feeds leave their rules for the loop.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use tte_core::rules::Rule;

/// Holds the latest rules of each neighbour. Clones share it.
#[derive(Clone, Default)]
pub struct RuleMailbox(Arc<Slots>);

#[derive(Default)]
struct Slots {
    sets: Mutex<BTreeMap<IpAddr, Vec<Rule>>>,
    posted: Notify,
}

impl RuleMailbox {
    /// Replaces all the rules of a neighbour at once, in any order. Post none when its session ends. It never waits
    /// for the loop, which keeps the counters of the rules that stay and refuses those that it cannot enforce.
    pub fn post(&self, neighbour: IpAddr, rules: Vec<Rule>) {
        // Freed once the lock is released.
        let _superseded = self.sets().insert(neighbour, rules);
        self.0.posted.notify_one();
    }

    /// Ends when there may be something to take.
    pub async fn posted(&self) {
        self.0.posted.notified().await;
    }

    pub(super) fn take(&self) -> BTreeMap<IpAddr, Vec<Rule>> {
        std::mem::take(&mut self.sets())
    }

    fn sets(&self) -> MutexGuard<'_, BTreeMap<IpAddr, Vec<Rule>>> {
        self.0.sets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
