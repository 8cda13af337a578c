//! Runs the senders, the router and the two paths, and keeps the score.

use std::cmp::Reverse;
use std::fmt;
use std::ops::Range;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::counters::Counters;
use super::mix::Connection;
use super::sender::{Demand, Kind, Packet, Sender, State};
use super::{Algorithm, FRAME, Millis, Mix, Path};
use crate::router::Router;

/// Longer than the longest timeout.
const HORIZON: usize = 1 << 16;
/// The bytes of a frame without payload.
const BARE_FRAME: u32 = 66;

/// All that is the same with and without tte.
#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    pub seconds: u32,
    /// What the configuration says of the link and the backup, in Mbit/s.
    pub stated: [f64; 2],
    pub paths: [Path; 2],
    /// The seconds at which the paths change, and how they are then.
    pub changes: Vec<(u32, [Path; 2])>,
    pub mixes: Vec<Mix>,
    pub algorithm: Algorithm,
    pub destinations: u32,
    pub prefixes: u32,
}

/// What chooses the path of a packet.
#[derive(Clone, Copy, Debug)]
pub enum Steering {
    Tte,
    Observing,
    /// This share of the connections takes the backup throughout.
    Fixed(f64),
}

/// What happened in one second. Rates are in Mbit/s of frames.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Second {
    pub sent: [f64; 2],
    /// What arrived for the first time.
    pub goodput: f64,
    pub moves: usize,
}

struct Endpoint {
    connection: Connection,
    sender: Sender,
    wakes_at: Option<Millis>,
}

pub struct Simulation {
    pub history: Vec<Second>,
    /// A destination that answers on no path.
    pub dead: Option<u32>,
    setup: Setup,
    steering: Steering,
    counters: Counters,
    /// The millisecond of each note in the router's log.
    logged_at: Vec<Millis>,
    /// The connections that have yet to begin, latest first.
    waiting: Vec<Connection>,
    endpoints: Vec<Endpoint>,
    /// By millisecond: the endpoints to poll, each with its acknowledgement if one arrives.
    events: Vec<Vec<(usize, Option<Packet>)>>,
    busy_until: [f64; 2],
    rng: ChaCha8Rng,
    now: Millis,
    second: Second,
}

impl Setup {
    /// Two sound paths of 10 Mbit/s.
    pub fn new(seconds: u32, mixes: &[Mix]) -> Self {
        Self {
            seed: 1,
            seconds,
            stated: [10.0; 2],
            paths: [Path::sound(10.0); 2],
            changes: Vec::new(),
            mixes: mixes.to_vec(),
            algorithm: Algorithm::Cubic,
            destinations: 12,
            prefixes: 4,
        }
    }

    pub fn start(&self, steering: Steering) -> Simulation {
        let mode = if matches!(steering, Steering::Observing) { "observe" } else { "active" };
        let [link, backup] = self.stated;
        let router = Router::new(&format!(
            "mode = '{mode}'\n[[link]]\ninterface = 'eth1'\ncapacity = '{link}Mbit'\n\
             [[link]]\ninterface = 'eth2'\ncapacity = '{backup}Mbit'\n\
             [[backup]]\nname = 'second'\nprotects = 'eth1'\ninterface = 'eth2'\nvia = '10.0.2.2'"
        ));
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        let mut waiting: Vec<_> = self
            .mixes
            .iter()
            .flat_map(|mix| mix.connections(self.destinations, self.seconds, &mut rng))
            .collect();
        waiting.sort_by_key(|it| Reverse(it.start));
        Simulation {
            history: Vec::new(),
            dead: None,
            setup: self.clone(),
            steering,
            counters: Counters::new(router, self.prefixes),
            logged_at: Vec::new(),
            waiting,
            endpoints: Vec::new(),
            events: vec![Vec::new(); HORIZON],
            busy_until: [0.0; 2],
            rng,
            now: 0,
            second: Second::default(),
        }
    }

    pub fn run(&self, steering: Steering) -> Simulation {
        let mut simulation = self.start(steering);
        simulation.run_until(self.seconds);
        simulation
    }

    pub fn without_tte(&self) -> Simulation {
        self.run(Steering::Fixed(0.0))
    }
}

impl Simulation {
    pub fn router(&mut self) -> &mut Router {
        &mut self.counters.router
    }

    pub fn run_until(&mut self, second: u32) {
        while self.now < 1000 * second {
            if let Some(&(_, paths)) = self.setup.changes.iter().find(|(at, _)| 1000 * at == self.now) {
                self.setup.paths = paths;
            }
            self.run_sample();
        }
    }

    /// Runs for the time between two readings.
    pub fn run_sample(&mut self) {
        let mut packets = Vec::new();
        for _ in 0..self.router().engine.interval().as_millis() {
            self.now += 1;
            while let Some(connection) = self.waiting.pop_if(|it| it.start <= self.now) {
                let sender = Sender::new(connection.demand, self.setup.algorithm, self.now);
                self.schedule(self.now, self.endpoints.len(), None);
                self.endpoints.push(Endpoint { connection, sender, wakes_at: None });
            }
            for (index, ack) in std::mem::take(&mut self.events[self.now as usize % HORIZON]) {
                self.poll(index, ack, &mut packets);
                while !packets.is_empty() {
                    self.forward(index, packets.remove(0));
                }
            }
        }
        if !matches!(self.steering, Steering::Fixed(_)) {
            self.second.moves += usize::from(self.counters.read());
            self.logged_at.resize(self.counters.router.log.len(), self.now);
        }
        if self.now.is_multiple_of(1000) {
            self.history.push(std::mem::take(&mut self.second));
        }
    }

    fn poll(&mut self, index: usize, ack: Option<Packet>, packets: &mut Vec<Packet>) {
        let Endpoint { sender, wakes_at, .. } = &mut self.endpoints[index];
        if let Some(ack) = ack {
            let before = sender.delivered;
            sender.acknowledge(ack, self.now);
            self.second.goodput += megabits((sender.delivered - before) * FRAME);
        }
        if let Some(at) = sender.poll(self.now, packets)
            && wakes_at.is_none_or(|planned| planned <= self.now || at < planned)
        {
            *wakes_at = Some(at);
            self.schedule(at, index, None);
        }
    }

    fn forward(&mut self, index: usize, packet: Packet) {
        let connection = self.endpoints[index].connection;
        let bytes = if matches!(packet.kind, Kind::Data(_) | Kind::Datagram) { FRAME } else { BARE_FRAME };
        let taken = usize::from(match self.steering {
            Steering::Fixed(share) => f64::from(connection.hash) < share * f64::from(u32::MAX),
            Steering::Tte | Steering::Observing => self.counters.forward(&connection, packet.kind, bytes),
        });
        self.second.sent[taken] += megabits(bytes);
        let path = &self.setup.paths[taken];
        let is_answered =
            !matches!(connection.demand, Demand::Unanswered(_)) && self.dead != Some(connection.destination);
        if let Some(delay) = path.carry(&mut self.busy_until[taken], bytes, self.now.into())
            && is_answered
            && !(path.loss > 0.0 && self.rng.random_bool(path.loss))
        {
            self.schedule(self.now + delay as Millis + connection.distance, index, Some(packet));
        }
    }

    fn schedule(&mut self, at: Millis, index: usize, ack: Option<Packet>) {
        self.events[at as usize % HORIZON].push((index, ack));
    }

    /// The mean over these seconds.
    pub fn goodput(&self, seconds: Range<usize>) -> f64 {
        self.history[seconds.clone()].iter().map(|it| it.goodput).sum::<f64>() / seconds.len() as f64
    }

    /// The samples in these seconds after which traffic moved.
    pub fn moves(&self, seconds: Range<usize>) -> usize {
        self.history[seconds].iter().map(|it| it.moves).sum()
    }

    /// How many requests have failed, and how many have ended in either way.
    pub fn failures(&self) -> (usize, usize) {
        let count = |state| self.endpoints.iter().filter(|it| it.sender.state == state).count();
        (count(State::Failed), count(State::Failed) + count(State::Finished))
    }
}

/// Each second's rates, and the events among them.
impl fmt::Display for Simulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut log = self.logged_at.iter().zip(&self.counters.router.log).peekable();
        for (end, Second { sent: [link, backup], goodput, .. }) in (1..).zip(&self.history) {
            while let Some((at, note)) = log.next_if(|(at, _)| **at <= 1000 * end) {
                writeln!(f, "{:7.2} s  {}", f64::from(*at) / 1000.0, note.message)?;
            }
            writeln!(f, "{end:4} s  link {link:5.1}  backup {backup:5.1}  goodput {goodput:5.1}")?;
        }
        Ok(())
    }
}

fn megabits(bytes: u32) -> f64 {
    f64::from(bytes) * 8e-6
}
