//! Joins what the watchers have read into one [`KernelState`], and sends it to the daemon.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::{mpsc, watch};
use tte_engine::system::{KernelState, Subject};

use super::fib::Overview;
use super::policy_defaults::with_policy_defaults;
use super::topic::Topic;
use super::update::Update;

/// The latest reading of each topic, as a machine that has nothing else.
#[derive(Clone, Debug, Default)]
pub struct Readings {
    kernels: BTreeMap<Topic, Arc<KernelState>>,
    /// Why a topic's reading is out of date.
    failures: BTreeMap<Topic, String>,
}

impl Readings {
    pub fn set(&mut self, topic: Topic, kernel: Arc<KernelState>) {
        self.kernels.insert(topic, kernel);
        self.failures.remove(&topic);
    }

    pub fn fail(&mut self, topic: Topic, cause: String) {
        self.failures.insert(topic, cause);
    }

    pub fn of(&self, topic: Topic) -> Arc<KernelState> {
        self.kernels.get(&topic).cloned().unwrap_or_default()
    }

    fn joined(&self, Overview { local_prefixes, summary }: Overview) -> KernelState {
        let [interfaces, neighbours, rules, firewall] = Topic::ALL.map(|topic| self.of(topic));
        let mut unread = [&interfaces.unread[..], &firewall.unread].concat();
        unread.sort_by_key(|unread| unread.part);
        KernelState {
            neighbours: neighbours.neighbours.clone(),
            rules: rules.rules.clone(),
            local_prefixes,
            routes: with_policy_defaults(summary, &rules.rules),
            ipsec: firewall.ipsec,
            firewall: firewall.firewall.clone(),
            unread,
            ..KernelState::clone(&interfaces)
        }
    }
}

pub struct Publisher {
    pub readings: watch::Receiver<Readings>,
    pub overview: watch::Receiver<Overview>,
    pub updates: mpsc::Sender<Update>,
}

impl Publisher {
    /// The machine as it is now, or why that is not known.
    pub fn current(&mut self) -> Result<Arc<KernelState>, String> {
        let readings = self.readings.borrow_and_update().clone();
        match readings.failures.values().next() {
            Some(cause) => Err(cause.clone()),
            None => Ok(Arc::new(readings.joined(self.overview.borrow_and_update().clone()))),
        }
    }

    /// Runs until the receiver of the updates is dropped. `sent` is the machine that the daemon has.
    pub async fn run(mut self, mut sent: Option<Arc<KernelState>>) {
        let updates = self.updates.clone();
        loop {
            tokio::select! {
                Ok(()) = self.readings.changed() => {}
                Ok(()) = self.overview.changed() => {}
                () = updates.closed() => return,
            }
            // Waiting for an empty queue means that the daemon gets the latest machine, and never works through
            // several outdated ones while a route waits behind them.
            let Ok(Some(place)) =
                updates.reserve_many(updates.max_capacity()).await.map(|mut all| all.next())
            else {
                return;
            };
            match self.current() {
                // To the daemon, a machine means that all of it is known again.
                Ok(kernel) if sent.as_ref() != Some(&kernel) => {
                    place.send(Update::KernelState(sent.insert(kernel).clone()))
                }
                Err(cause) if sent.take().is_some() => {
                    place.send(Update::Failed(Subject::KernelState, cause))
                }
                _ => {}
            }
        }
    }
}
