//! The thread that sends each probe once a period, and says what became of it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::{io, thread};

use tokio::sync::{mpsc, watch};
use tte_engine::probes::{Outcome, PROBE_PERIOD, Probe, Request};
use tte_engine::system::Family;

use super::echo::{self, Token};
use super::socket::Socket;

/// The most packets that a socket is read for in one period, so that a flood cannot hold the thread.
const MAX_ARRIVALS: usize = 4096;

/// The thread ends when this is dropped.
pub struct Prober {
    requests: watch::Sender<Vec<Request>>,
    outcomes: mpsc::Receiver<Vec<(Probe, Outcome)>>,
}

impl Prober {
    pub fn start() -> io::Result<Self> {
        let (requests, wanted) = watch::channel(Vec::new());
        let (sender, outcomes) = mpsc::channel(1);
        thread::Builder::new().name("tte-probes".into()).spawn(move || {
            let mut rounds = Rounds { identifier: rand::random(), ..Rounds::default() };
            while !sender.is_closed() {
                let requests = wanted.borrow().clone();
                let outcomes = rounds.run(requests);
                if !outcomes.is_empty() {
                    // It fails only once the daemon is stopping.
                    let _ = sender.blocking_send(outcomes);
                }
            }
        })?;
        Ok(Self { requests, outcomes })
    }

    /// Has these probes, and no others, sent from the next period on.
    pub fn send(&self, requests: Vec<Request>) {
        self.requests.send_replace(requests);
    }

    /// Waits for the end of a period that had probes.
    pub async fn outcomes(&mut self) -> Option<Vec<(Probe, Outcome)>> {
        self.outcomes.recv().await
    }
}

#[derive(Default)]
struct Rounds {
    identifier: u16,
    sequence: u16,
    /// Every packet that arrives passes their filters, so a family has a socket only while it has probes.
    sockets: BTreeMap<Family, Socket>,
    tokens: BTreeMap<Probe, Token>,
}

impl Rounds {
    /// Takes one period.
    fn run(&mut self, requests: Vec<Request>) -> Vec<(Probe, Outcome)> {
        self.sockets.retain(|&family, _| requests.iter().any(|it| Family::of(it.probe.target) == family));
        self.tokens.retain(|probe, _| requests.iter().any(|it| it.probe == *probe));
        self.sequence = self.sequence.wrapping_add(1);
        let sent: Vec<_> = requests.iter().map(|request| self.send(request)).collect();
        thread::sleep(PROBE_PERIOD);
        let arrivals = self.sockets.values().flat_map(|socket| socket.arrivals().take(MAX_ARRIVALS));
        let answers: BTreeSet<_> = arrivals.filter_map(|packet| echo::reply(&packet)).collect();
        let outcomes = requests.into_iter().zip(sent).map(|(Request { probe, .. }, sent)| {
            let outcome = match sent {
                Ok(token) if answers.contains(&(probe.target, token)) => Outcome::Answered,
                Ok(_) => Outcome::Unanswered,
                Err(fault) => Outcome::NotSent(fault),
            };
            (probe, outcome)
        });
        outcomes.collect()
    }

    fn send(&mut self, request: &Request) -> Result<Token, String> {
        let Probe { path, target } = &request.probe;
        let token = *self.tokens.entry(request.probe.clone()).or_insert_with(rand::random);
        let (ether_type, packet) = echo::request(request, self.identifier, self.sequence, &token)
            .ok_or_else(|| format!("this router has no address that {target} could answer; add one"))?;
        let socket = match self.sockets.entry(Family::of(*target)) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let socket =
                    Socket::open(*entry.key(), self.identifier).map_err(|error| match error.kind() {
                        io::ErrorKind::PermissionDenied => "grant tte CAP_NET_RAW".to_owned(),
                        _ => format!("there is no packet socket ({error}); allow tte AF_PACKET"),
                    });
                entry.insert(socket?)
            }
        };
        let sent = socket.send(path.interface, request.mac, ether_type, &packet);
        sent.map(|()| token).map_err(|error| format!("{error}; check the interface and its egress filters"))
    }
}
