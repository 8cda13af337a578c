//! The feed's loop: it follows the settings, hands out connections, and publishes what the neighbours have said.

use std::cell::Ref;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tte_core::units::Time;
use tte_proto::bgp::packet::Code;
use tte_proto::bgp::{self, Changes, Peer, Verdict};

use super::Paths;
use super::connection::Connections;
use super::link_state;
use super::listener::Listener;
use super::settings::Settings;
use super::status::{NeighborState, SpeakerState};
use crate::feeds::publisher::Publisher;

/// Faults are logged, and the listener is tried again, this often.
const CHORES_PERIOD: Duration = Duration::from_secs(1);
/// Between publications the loop rests this long, or this many times as long as the last one took, so that a
/// storm of routes is followed by a few publications and not by one for each message.
const SHORTEST_REST: Duration = Duration::from_millis(20);
const REST_FACTOR: u32 = 3;

const EVERYTHING: Changes = Changes { rules: true, link_state: true };

pub(super) struct Speaker {
    settings: Option<Settings>,
    neighbors: Vec<Neighbor>,
    listener: Listener,
    strangers: u64,
    changes: Changes,
    news: Rc<Notify>,
    origin: Instant,
    publisher: Publisher,
    states: watch::Sender<Arc<SpeakerState>>,
    paths: mpsc::Sender<Paths>,
}

struct Neighbor {
    connections: Connections,
    rules: Arc<[Verdict]>,
    logged_faults: u64,
}

impl Speaker {
    pub fn new(
        publisher: Publisher,
        states: watch::Sender<Arc<SpeakerState>>,
        paths: mpsc::Sender<Paths>,
    ) -> Self {
        Self {
            settings: None,
            neighbors: Vec::new(),
            listener: Listener::default(),
            strangers: 0,
            changes: Changes::default(),
            news: Rc::default(),
            origin: Instant::now() - (publisher.now() - Time::ZERO),
            publisher,
            states,
            paths,
        }
    }

    /// Runs until `orders` is closed, or a neighbour's task fails. Readers then find their channels closed.
    pub async fn run(mut self, mut orders: watch::Receiver<Option<Settings>>) {
        let (news, mut chores, mut rested) = (Rc::clone(&self.news), interval(CHORES_PERIOD), Instant::now());
        chores.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !self.neighbors.iter().any(|neighbor| neighbor.connections.has_failed()) {
            tokio::select! {
                changed = orders.changed() => {
                    let Ok(settings) = changed.map(|()| orders.borrow_and_update().clone()) else { break };
                    self.configure(settings).await;
                }
                (stream, from) = self.listener.accept() => self.hand_out(stream, from),
                () = async { sleep_until(rested.into()).await; news.notified().await } => {
                    let began = Instant::now();
                    self.publish();
                    rested = Instant::now() + SHORTEST_REST.max(REST_FACTOR * began.elapsed());
                }
                _ = chores.tick(), if self.settings.is_some() => {
                    self.listener.retry();
                    self.neighbors.iter_mut().for_each(Neighbor::log_faults);
                    news.notify_one();
                }
            }
        }
        for neighbor in self.neighbors {
            neighbor.connections.leave(Code::SHUTDOWN).await;
        }
    }

    async fn configure(&mut self, settings: Option<Settings>) {
        let (wanted, mut kept) = (settings.as_ref().map_or_else(Vec::new, Settings::of_peers), Vec::new());
        for neighbor in std::mem::take(&mut self.neighbors) {
            if wanted.contains(neighbor.peer().settings()) {
                kept.push(neighbor);
            } else {
                let stays = wanted.iter().any(|new| new.neighbor.address.ip() == neighbor.address());
                neighbor.connections.leave(if stays { Code::RECONFIGURED } else { Code::DECONFIGURED }).await;
            }
        }
        let mut announcements = settings.iter().flat_map(|settings| settings.announcements.iter().cloned());
        for wanted in wanted {
            let neighbor = match kept.iter().position(|old| *old.peer().settings() == wanted) {
                Some(at) => kept.swap_remove(at),
                None => Neighbor::new(Connections::start(
                    wanted,
                    self.origin,
                    Rc::clone(&self.news),
                    self.paths.clone(),
                )),
            };
            neighbor.connections.announce(announcements.next().unwrap_or_default());
            self.neighbors.push(neighbor);
        }
        self.listener.configure(settings.as_ref().map(|settings| &settings.bgp));
        (self.settings, self.changes) = (settings, EVERYTHING);
        self.news.notify_one();
    }

    fn hand_out(&mut self, stream: TcpStream, from: IpAddr) {
        match self.neighbors.iter().find(|neighbor| neighbor.address() == from) {
            Some(neighbor) => neighbor.connections.accept(stream),
            None => self.strangers += 1,
        }
    }

    fn publish(&mut self) {
        let Some(settings) = &self.settings else {
            self.publisher.stop();
            self.states.send_replace(Arc::default());
            return;
        };
        let mut changes = std::mem::take(&mut self.changes);
        self.neighbors.iter().for_each(|it| changes |= it.connections.peer.borrow_mut().take_changes());
        let cells: Vec<_> = self.neighbors.iter().map(|it| Rc::clone(&it.connections.peer)).collect();
        let borrowed: Vec<_> = cells.iter().map(|cell| cell.borrow()).collect();
        let peers: Vec<&Peer> = borrowed.iter().map(|peer| &**peer).collect();
        if changes.rules {
            for (neighbor, rules) in
                self.neighbors.iter_mut().zip(bgp::select(&peers, &settings.bgp.redirects))
            {
                if *neighbor.rules != *rules {
                    neighbor.rules = rules.into();
                }
            }
        }
        let standing_of = |it: &Neighbor| NeighborState::of(&it.peer(), Arc::clone(&it.rules), self.origin);
        let status = SpeakerState {
            speaker: Some((settings.bgp.asn, settings.bgp.router_id)),
            listen: settings.bgp.listen,
            listen_fault: self.listener.fault.clone(),
            strangers: self.strangers,
            neighbors: self.neighbors.iter().map(standing_of).collect(),
        };
        if **self.states.borrow() != status {
            self.states.send_replace(Arc::new(status));
        }
        link_state::publish(&mut self.publisher, settings, &peers, changes.link_state);
    }
}

impl Neighbor {
    fn new(connections: Connections) -> Self {
        Self { connections, rules: Arc::default(), logged_faults: 0 }
    }

    fn peer(&self) -> Ref<'_, Peer> {
        self.connections.peer.borrow()
    }

    fn address(&self) -> IpAddr {
        self.peer().settings().neighbor.address.ip()
    }

    fn log_faults(&mut self) {
        let peer = self.connections.peer.borrow();
        let (name, faults, total) =
            (peer.settings().neighbor.name(), &peer.counters().faults, peer.counters().total_faults());
        let new = (total - std::mem::replace(&mut self.logged_faults, total)) as usize;
        for fault in faults.iter().skip(faults.len().saturating_sub(new)) {
            tracing::warn!("BGP with {name}: {fault}");
        }
        if new > faults.len() {
            tracing::warn!(
                "BGP with {name}: {} more routes had faults; `tte show bgp` counts them",
                new - faults.len()
            );
        }
    }
}
