//! A speaker on its socket, and when to look at what it has learnt.

use std::time::Duration;

use anyhow::Result;
use tte_core::units::Time;
use tte_proto::isis::{LocalPort, Speaker, SyncState, SystemId, View};

use super::settings::Settings;
use super::socket::Socket;
use crate::feeds::publisher::Publisher;
use crate::feeds::snapshot::{Distrust, Health};
use crate::kernel;

/// The longest that orders wait for a silent link.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// The longest that hellos and acknowledgements wait for a storm of LSPs.
const LONGEST_BATCH: Duration = Duration::from_millis(20);
/// After the topology was built, it rests this many times as long as that took. So a single change is published at
/// once, and a storm spends no more than a fifth of a core on it.
const REST_FACTOR: u32 = 4;
const INSPECTION_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Session {
    settings: Settings,
    socket: Socket,
    speaker: Speaker,
    /// The revision of the databases and the router for which the topology was last built.
    viewed: Option<(u64, Option<SystemId>)>,
    rests_until: Time,
    next_inspection: Time,
}

impl Session {
    pub fn open(settings: Settings) -> Result<Self> {
        let igp = &settings.igp;
        if let Some(peer) = &igp.veth_peer {
            kernel::ensure_veth(&igp.interface, peer)?;
        }
        let socket = Socket::open(&igp.interface)?;
        let speaker = Speaker::new(igp.clone(), settings.code_points, socket.inspect()?);
        let (rests_until, next_inspection) = (Time::ZERO, Time::ZERO);
        Ok(Self { settings, socket, speaker, viewed: None, rests_until, next_inspection })
    }

    /// Takes up `settings` without a break, if that is possible.
    pub fn adjust(&mut self, settings: &Settings) -> bool {
        let is_possible = settings.igp.interface == self.settings.igp.interface
            && self.speaker.adjust(&settings.igp, settings.code_points);
        if is_possible {
            (self.settings, self.viewed) = (settings.clone(), None);
        }
        is_possible
    }

    pub fn measure(&mut self, ports: &[LocalPort], now: Time) {
        self.speaker.measure(ports, now);
    }

    /// Sends what is due, publishes, and waits a short while for PDUs.
    ///
    /// # Errors
    /// The interface can no longer be used.
    pub fn turn(&mut self, publisher: &mut Publisher) -> Result<()> {
        let now = publisher.now();
        if self.next_inspection <= now {
            self.next_inspection = now + INSPECTION_PERIOD;
            self.speaker.set_interface(self.socket.inspect()?);
            self.remind_router();
        }
        self.speaker.poll(now).iter().for_each(|pdu| self.socket.send(pdu));
        if self.is_behind() && self.rests_until <= now {
            self.learn(publisher);
        }
        // Trust is never given to a topology that is older than the reason for it.
        let distrust = self.distrust(now);
        if distrust.is_some() || !self.is_behind() {
            publisher.publish(distrust, self.health(now), self.settings.igp.stale_after);
        }
        let due = self.speaker.deadline().min(if self.is_behind() { self.rests_until } else { Time::MAX });
        self.receive((due - publisher.now()).min(LONGEST_WAIT), publisher)
    }

    pub fn leave(self, now: Time) {
        self.speaker.leave(now).iter().for_each(|pdu| self.socket.send(pdu));
    }

    /// A router that has missed its own address on the veth pair accepts no hello there.
    fn remind_router(&self) {
        if let Some(peer) = &self.settings.igp.veth_peer
            && self.speaker.unanswered_since().is_some()
            && let Err(error) = kernel::announce_link_local(peer)
        {
            tracing::debug!("{peer}: cannot announce its address again: {error}");
        }
    }

    fn receive(&mut self, mut wait: Duration, publisher: &Publisher) -> Result<()> {
        let mut batch_ends = None;
        while let Some((pdu, direction)) = self.socket.receive(std::mem::take(&mut wait))? {
            let now = publisher.now();
            if let Err(rejection) = self.speaker.receive(pdu, direction, now) {
                tracing::debug!("{}: a PDU was dropped: {rejection}", self.settings.igp.interface);
            }
            if *batch_ends.get_or_insert(now + LONGEST_BATCH) <= now {
                break;
            }
        }
        Ok(())
    }

    fn state(&self) -> (u64, Option<SystemId>) {
        (self.speaker.databases().revision(), self.speaker.router())
    }

    fn is_behind(&self) -> bool {
        self.viewed != Some(self.state())
    }

    fn learn(&mut self, publisher: &mut Publisher) {
        let (start, router, declared) = (publisher.now(), self.speaker.router(), &self.settings.declared);
        let learnt =
            View { router, level: self.settings.igp.level, declared }.learn(self.speaker.databases());
        publisher.learn(learnt, router.map(|router| router.to_string()).as_deref(), declared);
        let end = publisher.now();
        (self.viewed, self.rests_until) = (Some(self.state()), end + (end - start) * REST_FACTOR);
    }

    fn distrust(&self, now: Time) -> Option<Distrust> {
        match self.speaker.sync_state(now) {
            SyncState::NoAdjacency => Some(Distrust::NoAdjacency),
            SyncState::NotSynchronised => Some(Distrust::NotSynchronised),
            SyncState::NoSummary(wait) => Some(Distrust::NoSummary(wait.as_secs().div_ceil(60))),
            SyncState::DatabaseFull => Some(Distrust::DatabaseFull),
            SyncState::Synchronised => None,
        }
    }

    fn health(&self, now: Time) -> Health {
        let counters = self.speaker.counters();
        Health {
            records: self.speaker.databases().records() as u64,
            received: counters.received,
            sent: counters.sent,
            dropped: counters.dropped.clone(),
            warnings: self.speaker.warnings(now),
            ..self.settings.health()
        }
    }
}
