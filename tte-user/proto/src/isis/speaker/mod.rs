//! The speaker: a system beside the router that mirrors its database and advertises its ports, or only listens.

mod adjacency;
mod counters;
mod flooding;
mod hello_monitor;
mod origin;
mod pacer;
mod ports;
mod sync;

use std::time::Duration;

use adjacency::Adjacency;
pub use adjacency::Interface;
pub use counters::Counters;
use flooding::Flooding;
use hello_monitor::HelloMonitor;
use pacer::Pacer;
pub use ports::{LocalLink, LocalPort};
use tte_core::config::{CodePoints, Igp, PortEncoding};
use tte_core::units::Time;

use super::packet::{AdjacencyState, Codec, Hello, Levels, Pdu, Tlv};
use super::view::Set;
use super::{Databases, Level, NodeId, Rejection, SystemId};

/// ISO 10589's `minimumLSPTransmissionInterval`.
const RETRANSMIT_INTERVAL: Duration = Duration::from_secs(5);
/// Its `maximumLSPGenerationInterval`.
const REGENERATE_INTERVAL: Duration = Duration::from_secs(900);
const AGEING_INTERVAL: Duration = Duration::from_secs(1);
/// How long a trouble is reported after it was last seen. Routers repeat themselves more often.
const TROUBLE_LASTS: Duration = Duration::from_secs(15);

/// Which way a PDU crossed the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the link.
    Incoming,
    /// From a program on this machine, such as the router's own daemon.
    Outgoing,
}

/// How far the database can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncState {
    /// Without an adjacency, nothing keeps the database up to date.
    NoAdjacency,
    /// The router holds LSPs that tte lacks.
    NotSynchronised,
    /// No complete SNP has told which LSPs there are. After this long, all will have been heard anyway.
    NoSummary(Duration),
    /// The router holds more than fits.
    DatabaseFull,
    /// The database is the same as the router's.
    Synchronised,
}

/// One IS-IS system on one link. After any call that changes it, call [`Speaker::poll`].
#[derive(Clone, Debug)]
pub struct Speaker {
    igp: Igp,
    codec: Codec,
    interface: Interface,
    databases: Databases,
    adjacency: Option<Adjacency>,
    hellos: HelloMonitor,
    /// One for each level that is in use.
    floodings: Vec<Flooding>,
    router: Option<SystemId>,
    pacer: Pacer,
    next_generation: Time,
    next_ageing: Time,
    counters: Counters,
    trouble: Option<(Rejection, Time)>,
}

impl Speaker {
    /// Silent until it hears the router.
    pub fn new(igp: Igp, code_points: CodePoints, interface: Interface) -> Self {
        Self {
            codec: codec(&igp, code_points),
            databases: Databases::new(igp.max_lsps as usize),
            router: igp.router,
            igp,
            interface,
            adjacency: None,
            hellos: HelloMonitor::default(),
            floodings: Vec::new(),
            pacer: Pacer::default(),
            next_generation: Time::ZERO,
            next_ageing: Time::ZERO,
            counters: Counters::default(),
            trouble: None,
        }
    }

    /// Changes keys, timers and advertising without a break. Returns false, and changes nothing, if more differs.
    pub fn adjust(&mut self, igp: &Igp, code_points: CodePoints) -> bool {
        let fixed = |igp: &Igp| (igp.listen_only, igp.router, igp.system_id, igp.level, igp.max_lsps);
        let is_possible = fixed(igp) == fixed(&self.igp) && code_points == self.codec.code_points;
        if is_possible && *igp != self.igp {
            (self.igp, self.codec, self.next_generation) = (igp.clone(), codec(igp, code_points), Time::ZERO);
        }
        is_possible
    }

    /// Follows a change of the interface's addresses.
    pub fn set_interface(&mut self, interface: Interface) {
        self.interface = interface;
    }

    /// Takes one PDU.
    ///
    /// # Errors
    /// It was dropped, and counted.
    pub fn receive(&mut self, bytes: &[u8], direction: Direction, now: Time) -> Result<(), Rejection> {
        if direction == Direction::Outgoing && !self.igp.listen_only {
            return Ok(());
        }
        self.expire(now);
        let outcome = self.take(bytes, direction, now);
        self.counters.count(outcome);
        if let Some(rejection) = outcome.err().filter(|rejection| !rejection.is_routine()) {
            self.trouble = Some((rejection, now));
        }
        outcome
    }

    /// Takes a sample of this router's ports. Loads are refreshed only while samples come, so that they go stale
    /// at other routers when nothing measures them.
    pub fn measure(&mut self, ports: &[LocalPort], now: Time) {
        let settings = self.igp.advertising;
        let Some(means) = self.pacer.sample(ports, &settings, now) else { return };
        let Some(router) = self.established().map(|adjacency| NodeId::router(adjacency.terms.router)) else {
            return;
        };
        let databases: Vec<_> =
            self.floodings.iter().map(|flooding| &self.databases[flooding.level]).collect();
        let placed = match settings.encoding {
            PortEncoding::None => Vec::new(),
            _ => ports::place(&means, router, &databases),
        };
        if self.pacer.accept(placed, &settings, now) {
            self.next_generation = now;
        }
    }

    pub fn poll(&mut self, now: Time) -> Vec<Vec<u8>> {
        self.expire(now);
        if self.next_ageing <= now {
            self.next_ageing = now + AGEING_INTERVAL;
            self.databases.iter_mut().for_each(|database| database.age(now));
            self.floodings.iter_mut().for_each(|flooding| flooding.sync.age(now));
        }
        let mut pdus = Vec::new();
        if let Some(adjacency) = self.adjacency.as_mut().filter(|adjacency| adjacency.next_hello <= now) {
            adjacency.next_hello = now + self.igp.hello_interval;
            pdus.extend(self.codec.encode(&Pdu::Hello(adjacency.hello(&self.igp, &self.interface))));
        }
        if let Some(Adjacency { terms, .. }) = self.established() {
            if self.next_generation <= now {
                let (ports, encoding) = (&self.pacer.advertised, self.igp.advertising.encoding);
                let fragments = ports::fragments(terms, ports, encoding, &self.codec.code_points);
                self.originate(&fragments, now);
            }
            pdus.extend(self.flood(now));
        }
        self.counters.sent += pdus.len() as u64;
        pdus
    }

    /// When [`Speaker::poll`] is next due, if nothing arrives before.
    pub fn deadline(&self) -> Time {
        let hellos = self.adjacency.iter().flat_map(|adjacency| [adjacency.next_hello, adjacency.expires]);
        let floodings = self.floodings.iter().filter(|_| self.established().is_some());
        hellos
            .chain(floodings.filter_map(|flooding| flooding.origin.deadline()))
            .fold(self.next_ageing, Time::min)
    }

    /// The last PDUs: purges of tte's LSPs, and a hello that ends the adjacency at once.
    pub fn leave(mut self, now: Time) -> Vec<Vec<u8>> {
        self.originate(&[], now);
        let mut pdus = if self.established().is_some() { self.flood(now) } else { Vec::new() };
        let farewell = self.adjacency.map(|adjacency| Adjacency { state: AdjacencyState::Down, ..adjacency });
        let farewell = farewell
            .map(|adjacency| Hello { holding_time: 1, ..adjacency.hello(&self.igp, &self.interface) });
        pdus.extend(farewell.and_then(|hello| self.codec.encode(&Pdu::Hello(hello)).ok()));
        pdus
    }

    /// How far the databases can be relied on.
    pub fn sync_state(&self, now: Time) -> SyncState {
        let router = self.router.map(NodeId::router);
        let knows_router = |flooding: &Flooding| {
            router.and_then(|id| Set::of(&self.databases[flooding.level], id)).is_some()
        };
        if self.established().is_none() && !self.hellos.is_up(now) {
            SyncState::NoAdjacency
        } else if self.floodings.iter().any(|flooding| flooding.sync.is_full(now)) {
            SyncState::DatabaseFull
        } else if self.floodings.iter().all(|flooding| flooding.sync.is_synchronised(now))
            && self.floodings.iter().any(knows_router)
        {
            SyncState::Synchronised
        } else if self.floodings.is_empty() {
            SyncState::NoSummary(sync::USUAL_LIFETIME)
        } else {
            let wait =
                self.floodings.iter().filter_map(|flooding| flooding.sync.wait_without_summary(now)).max();
            wait.map_or(SyncState::NotSynchronised, SyncState::NoSummary)
        }
    }

    /// What has gone wrong lately, each with its remedy.
    pub fn warnings(&self, now: Time) -> Vec<String> {
        let is_recent = |time: Time| now - time < TROUBLE_LASTS;
        let dropped = self.trouble.filter(|&(_, time)| is_recent(time));
        let contested =
            self.floodings.iter().any(|flooding| flooding.origin.contested.is_some_and(is_recent));
        let unanswered = self.unanswered_since().is_some_and(|since| now - since > RETRANSMIT_INTERVAL);
        let others = [
            (contested, "another system uses tte's system ID; set system-id in [igp]"),
            (
                unanswered,
                "the router ignores tte's hellos; check the key, and set address in [igp] if the link has no IPv6",
            ),
        ];
        (dropped.map(|(rejection, _)| format!("a PDU was dropped: {rejection}")).into_iter())
            .chain(others.into_iter().filter(|(holds, _)| *holds).map(|(_, message)| message.to_owned()))
            .collect()
    }

    /// Since when tte has heard the router, and the router has not heard tte.
    pub fn unanswered_since(&self) -> Option<Time> {
        let adjacency = self.adjacency.as_ref()?;
        (adjacency.state == AdjacencyState::Initializing).then_some(adjacency.since)
    }

    /// The router that tte stands beside, once that is known.
    pub fn router(&self) -> Option<SystemId> {
        self.router
    }

    /// After the adjacency is lost, the databases stay as they were, and age.
    pub fn databases(&self) -> &Databases {
        &self.databases
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    fn established(&self) -> Option<&Adjacency> {
        self.adjacency.as_ref().filter(|adjacency| adjacency.state == AdjacencyState::Up)
    }

    fn take(&mut self, bytes: &[u8], direction: Direction, now: Time) -> Result<(), Rejection> {
        let pdu = self.codec.decode(bytes)?;
        if pdu.instance() != 0 {
            return Err(Rejection::OtherInstance);
        }
        match pdu {
            Pdu::Hello(hello) if self.igp.listen_only => self.overhear(&hello, direction, now),
            Pdu::Hello(hello) => self.receive_hello(&hello, now)?,
            Pdu::Lsp(lsp) => {
                let at = self.flooding_at(lsp.level, now)?;
                let database = &mut self.databases[lsp.level];
                self.floodings[at].take_lsp(lsp, bytes.len(), database, now)?;
            }
            Pdu::Snp(snp) => {
                let at = self.flooding_at(snp.level, now)?;
                self.floodings[at].take_snp(&snp, &mut self.databases[snp.level], now);
            }
        }
        Ok(())
    }

    /// A listener takes up each level that it sees in use. A speaker has those of its adjacency, from the start of
    /// the handshake, since the router may send its database before the hello that completes it.
    fn flooding_at(&mut self, level: Level, now: Time) -> Result<usize, Rejection> {
        let known = self.floodings.iter().position(|flooding| flooding.level == level);
        if known.is_none() && self.igp.listen_only && self.igp.level.is_none_or(|wanted| wanted == level) {
            self.floodings.push(Flooding::new(level, None, false, now));
            return Ok(self.floodings.len() - 1);
        }
        known.ok_or(Rejection::NoAdjacency)
    }

    fn overhear(&mut self, hello: &Hello, direction: Direction, now: Time) {
        self.hellos.hear(hello, direction, self.igp.router, now);
        self.router = self.hellos.router;
    }

    fn receive_hello(&mut self, hello: &Hello, now: Time) -> Result<(), Rejection> {
        let next = Adjacency::after(self.adjacency.as_ref(), hello, &self.igp, &self.interface, now)?;
        let continues = self.adjacency.as_ref().is_some_and(|current| current.is_continued_by(&next));
        if !continues {
            // A router that has restarted may have forgotten things, and gone back in its sequence numbers.
            self.databases.iter_mut().for_each(|database| database.clear());
            let (own, levels) = (Some(next.terms.own), next.terms.levels);
            self.floodings =
                levels.iter().map(|level| Flooding::new(level, own, levels != Levels::One, now)).collect();
            (self.router, self.next_generation, self.pacer) =
                (Some(next.terms.router), now, Pacer::default());
        }
        self.adjacency = Some(next);
        Ok(())
    }

    fn expire(&mut self, now: Time) {
        if self.adjacency.take_if(|adjacency| adjacency.expires <= now).is_some() || self.hellos.lapses(now) {
            self.floodings.clear();
        }
    }

    fn originate(&mut self, fragments: &[Vec<Tlv>], now: Time) {
        let Some(own) = self.adjacency.as_ref().map(|adjacency| NodeId::router(adjacency.terms.own)) else {
            return;
        };
        self.floodings.iter_mut().for_each(|flooding| flooding.origin.originate(own, fragments, now));
        self.next_generation = now + REGENERATE_INTERVAL;
    }

    fn flood(&mut self, now: Time) -> Vec<Vec<u8>> {
        let poll =
            |flooding: &mut Flooding| flooding.poll(&self.codec, &mut self.databases[flooding.level], now);
        self.floodings.iter_mut().flat_map(poll).collect()
    }
}

fn codec(igp: &Igp, code_points: CodePoints) -> Codec {
    Codec { code_points, ..Codec::with_keys_of(igp) }
}
