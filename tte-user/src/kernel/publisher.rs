//! Joins what the watchers have read into one [`Machine`], and sends it to the daemon.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use tokio::sync::{mpsc, watch};
use tte_engine::system::{Machine, Subject};

use super::topic::Topic;
use super::update::Update;

/// The latest reading of each topic, as a machine that has nothing else.
#[derive(Clone, Debug, Default)]
pub struct Readings {
    machines: BTreeMap<Topic, Arc<Machine>>,
    /// Why a topic's reading is out of date.
    failures: BTreeMap<Topic, String>,
}

impl Readings {
    pub fn set(&mut self, topic: Topic, machine: Arc<Machine>) {
        self.machines.insert(topic, machine);
        self.failures.remove(&topic);
    }

    pub fn fail(&mut self, topic: Topic, cause: String) {
        self.failures.insert(topic, cause);
    }

    pub fn of(&self, topic: Topic) -> Arc<Machine> {
        self.machines.get(&topic).cloned().unwrap_or_default()
    }

    fn joined(&self, local_prefixes: Vec<IpNet>) -> Machine {
        let [interfaces, neighbours, rules, firewall] = Topic::ALL.map(|topic| self.of(topic));
        let mut unread = [&interfaces.unread[..], &firewall.unread].concat();
        unread.sort_by_key(|unread| unread.part);
        Machine {
            neighbours: neighbours.neighbours.clone(),
            rules: rules.rules.clone(),
            local_prefixes,
            ipsec: firewall.ipsec,
            firewall: firewall.firewall.clone(),
            unread,
            ..Machine::clone(&interfaces)
        }
    }
}

pub struct Publisher {
    pub readings: watch::Receiver<Readings>,
    pub local_prefixes: watch::Receiver<Vec<IpNet>>,
    pub updates: mpsc::Sender<Update>,
}

impl Publisher {
    /// The machine as it is now, or why that is not known.
    pub fn current(&mut self) -> Result<Arc<Machine>, String> {
        let readings = self.readings.borrow_and_update().clone();
        match readings.failures.values().next() {
            Some(cause) => Err(cause.clone()),
            None => Ok(Arc::new(readings.joined(self.local_prefixes.borrow_and_update().clone()))),
        }
    }

    /// Runs until the receiver of the updates is dropped. `sent` is the machine that the daemon has.
    pub async fn run(mut self, mut sent: Option<Arc<Machine>>) {
        let updates = self.updates.clone();
        loop {
            tokio::select! {
                Ok(()) = self.readings.changed() => {}
                Ok(()) = self.local_prefixes.changed() => {}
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
                Ok(machine) if sent.as_ref() != Some(&machine) => {
                    place.send(Update::Machine(sent.insert(machine).clone()))
                }
                Err(cause) if sent.take().is_some() => place.send(Update::Failed(Subject::Machine, cause)),
                _ => {}
            }
        }
    }
}
