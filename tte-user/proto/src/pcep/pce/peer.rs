//! One PCC: its session, and what its messages do.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tte_core::config::{MAX_LSP_NAME_BYTES, PceConfig};
use tte_core::units::Time;

use super::PeerStatus;
use super::database::Entry;
use super::planner::{Booking, Planner, Requester};
use super::requests::Requests;
use super::updates::Updates;
use crate::pcep::packet::{Message, Notification, PcErr, Record, SetupType};
use crate::pcep::{CloseReason, Ending, ErrorCode, Event, MAX_UNSENT_BYTES, Session};

/// Paths that are computed for one peer before the next has its turn.
const TURN: usize = 8;
/// How long a request waits for a topology. A PCC that is told of no path may never ask again, as FRR does not.
const TOPOLOGY_WAIT: Duration = Duration::from_secs(20);

#[derive(Debug)]
pub(super) struct Peer {
    pub address: IpAddr,
    pub session: Session,
    pub connected: bool,
    pub synchronised: bool,
    /// By PLSP-ID.
    pub lsps: BTreeMap<u32, Entry>,
    /// While there is no session: when its LSPs are forgotten.
    pub expires: Option<Time>,
    requests: Requests,
    updates: Updates,
}

impl Peer {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            session: Session::default(),
            connected: false,
            synchronised: false,
            lsps: BTreeMap::new(),
            expires: None,
            requests: Requests::default(),
            updates: Updates::default(),
        }
    }

    pub fn status(&self) -> PeerStatus<'_> {
        let synchronised = self.synchronised && self.session.is_up();
        PeerStatus {
            address: self.address,
            session: &self.session,
            synchronised,
            lsps: self.lsps.len(),
            denial: self.requests.denial,
        }
    }

    /// Its LSPs still carry traffic, so they stay booked, unless synchronisation was incomplete (RFC 8231 section 5.6).
    pub fn disconnect(&mut self, expires: Time, planner: &mut Planner) {
        self.session.lose();
        self.connected = false;
        self.requests = Requests::default();
        if self.synchronised {
            self.expires.get_or_insert(expires);
        } else {
            self.forget(planner);
        }
    }

    pub fn forget(&mut self, planner: &mut Planner) {
        for mut entry in std::mem::take(&mut self.lsps).into_values() {
            planner.book(&mut entry.booking, Booking::default());
        }
        (self.updates.due, self.updates.awaited, self.expires) = Default::default();
    }

    pub fn take_refusal(&mut self) -> Option<String> {
        self.requests.refusal.take()
    }

    pub fn reconsider_all(&mut self) {
        self.updates.due =
            self.lsps.iter().filter(|(_, entry)| entry.status.delegated).map(|(&id, _)| id).collect();
    }

    /// Books everything with a new planner.
    pub fn rebook(&mut self, config: &PceConfig, planner: &mut Planner) {
        for entry in self.lsps.values_mut() {
            entry.booking = Booking::default();
            book(entry, Requester { config, address: self.address }, planner);
        }
        if planner.has_network() {
            self.requests.waiting.iter_mut().for_each(|(_, due)| *due = Time::ZERO);
        }
        self.reconsider_all();
    }

    pub fn receive(&mut self, bytes: &[u8], config: &PceConfig, planner: &mut Planner, now: Time) {
        self.session.receive(bytes);
        while let Some(event) = self.session.next_event(now) {
            match event {
                Event::Up => self.begin(planner, now),
                Event::Message(Message::Report(records)) => {
                    records.into_iter().for_each(|record| self.take_report(record, config, planner, now));
                }
                Event::Message(Message::Request(records)) => {
                    let is_early = config.has_feed() && !planner.has_network();
                    let due = if is_early { now + TOPOLOGY_WAIT } else { now };
                    records
                        .into_iter()
                        .for_each(|record| self.requests.take(record, due, &mut self.session, now));
                }
                Event::Message(Message::Error(error)) => self.take_error(&error, config, planner, now),
                Event::Message(_) => {
                    self.session.refuse_unknown(ErrorCode::NOT_SUPPORTED, &Record::default(), now)
                }
            }
        }
    }

    pub fn poll(&mut self, config: &PceConfig, planner: &mut Planner, now: Time) {
        self.session.poll(now);
        if self.expires.is_some_and(|time| time <= now) {
            self.forget(planner);
        }
        let requester = Requester { config, address: self.address };
        for _ in 0..TURN {
            if !self.is_listening() || now < self.session.paused_until() {
                break;
            } else if let Some((request, _)) = self.requests.waiting.pop_front_if(|(_, due)| *due <= now) {
                self.requests.answer(&request, requester, planner, &mut self.session, now);
            } else if self.synchronised
                && let Some(id) = self.updates.due.pop_first()
                && let Some(entry) = self.lsps.get_mut(&id).filter(|entry| entry.status.delegated)
            {
                self.updates.reconsider(id, entry, requester, planner, &mut self.session, now);
            }
        }
    }

    /// Nothing more is computed for a peer that has not read what was sent.
    fn is_listening(&self) -> bool {
        self.session.is_up() && self.session.unsent() < MAX_UNSENT_BYTES / 16
    }

    pub fn deadline(&self) -> Time {
        let update = (self.synchronised && !self.updates.due.is_empty()).then_some(Time::ZERO);
        let work =
            update.or(self.requests.waiting.front().map(|&(_, due)| due)).filter(|_| self.is_listening());
        let work = work.map(|due| due.max(self.session.paused_until()));
        work.into_iter().chain(self.expires).fold(self.session.deadline(), Time::min)
    }

    fn begin(&mut self, planner: &mut Planner, now: Time) {
        let peer = self.session.peer();
        // A PLSP-ID means something only within its session.
        self.forget(planner);
        self.synchronised = !peer.stateful;
        if peer.sr_mpls.is_some_and(|depth| depth.most == Some(0)) {
            self.session.fail(ErrorCode::ZERO_DEPTH, &Record::default(), now);
        }
    }

    /// The only way into the LSP database, whether or not a request came first.
    fn take_report(&mut self, mut record: Record, config: &PceConfig, planner: &mut Planner, now: Time) {
        match self.vet_report(&record) {
            _ if !self.session.is_up() => return,
            Ok(()) => {}
            Err(code) => {
                self.session.refuse(code, &record, now);
                if !self.synchronised {
                    self.session.fail(ErrorCode::UNUSABLE_REPORT, &record, now);
                }
                return;
            }
        }
        let (mut lsp, ero) = (record.lsp.take().unwrap_or_default(), record.ero.take().unwrap_or_default());
        let id = lsp.plsp_id;
        record.srp.inspect(|srp| _ = self.updates.awaited.remove(&srp.id));
        if id == 0 {
            self.synchronised |= !lsp.synchronising;
        } else if lsp.removed {
            for (_, mut entry) in self.lsps.extract_if(id..=id, |_, entry| !entry.survives(&lsp)) {
                planner.book(&mut entry.booking, Booking::default());
                entry.sent.inspect(|sent| _ = self.updates.awaited.remove(&sent.id));
                self.updates.due.remove(&id);
            }
            if let Some(entry) = self.lsps.get_mut(&id) {
                book(entry, Requester { config, address: self.address }, planner);
            }
        } else if self.lsps.len() >= config.max_lsps && !self.lsps.contains_key(&id) {
            let note = Notification { code: Notification::RESOURCE_LIMIT, seconds: None };
            self.session.send(&Message::Notification(vec![note]), now);
            self.session.close(CloseReason::UNEXPLAINED, Ending::TooManyLsps, now);
        } else {
            let entry = self.lsps.entry(id).or_default();
            if entry.status.name.is_empty() {
                entry.status.name = lsp.name.take().unwrap_or_default();
            }
            entry
                .sent
                .as_ref()
                .filter(|_| !lsp.delegated)
                .inspect(|sent| _ = self.updates.awaited.remove(&sent.id));
            entry.take(lsp, ero, record, now);
            book(entry, Requester { config, address: self.address }, planner);
            self.updates.due.extend(entry.status.delegated.then_some(id));
        }
    }

    fn vet_report(&self, record: &Record) -> Result<(), ErrorCode> {
        let peer =
            Some(self.session.peer()).filter(|peer| peer.stateful).ok_or(ErrorCode::REPORT_NOT_ADVERTISED)?;
        record.fault.map_or(Ok(()), Err)?;
        let lsp = record.lsp.as_ref().ok_or(ErrorCode::NO_LSP)?;
        match lsp.name.as_deref().unwrap_or_default().len() {
            _ if lsp.plsp_id == 0 || lsp.removed => Ok(()),
            _ if record.ero.is_none() => Err(ErrorCode::NO_ERO),
            _ if lsp.delegated && !peer.update => Err(ErrorCode::NOT_DELEGATED),
            0 if !self.lsps.contains_key(&lsp.plsp_id) => Err(ErrorCode::NO_NAME),
            ..=MAX_LSP_NAME_BYTES => Ok(()),
            _ => Err(ErrorCode::UNUSABLE_REPORT),
        }
    }

    fn take_error(&mut self, error: &PcErr, config: &PceConfig, planner: &mut Planner, now: Time) {
        let id = error.srp.and_then(|srp| self.updates.awaited.remove(&srp.id));
        if let Some(entry) = id.and_then(|id| self.lsps.get_mut(&id)) {
            entry.note_refusal(format!("the router has refused an update with {}", error.code), now);
            book(entry, Requester { config, address: self.address }, planner);
        }
    }
}

pub(super) fn book(entry: &mut Entry, requester: Requester<'_>, planner: &mut Planner) {
    let needs = planner.booking(requester, entry.query(), entry.future_route());
    planner.book(&mut entry.booking, needs);
}

/// The most segments that the PCC can impose.
pub(super) fn max_depth(session: &Session, setup: SetupType) -> usize {
    session.peer().depth(setup).and_then(|depth| depth.most).unwrap_or(u8::MAX).into()
}
