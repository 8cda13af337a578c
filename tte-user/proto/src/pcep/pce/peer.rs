//! One PCC: its session, and what its messages do.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use tte_core::config::{MAX_LSP_NAME_BYTES, PceConfig};
use tte_core::units::Time;

use super::PeerStatus;
use super::database::Entry;
use super::planner::{Asker, Booking, Planner};
use crate::pcep::packet::{Complaint, Message, Notification, Record, Reference, SetupType};
use crate::pcep::{CloseReason, Ending, ErrorCode, Event, Session};

/// Requests of one peer that may wait. Further ones are told that there is no path.
const MAX_REQUESTS: usize = 1024;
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
    /// When they are forgotten, while there is no session.
    pub expires: Option<Time>,
    /// The LSPs whose paths are to be looked at.
    pub due: BTreeSet<u32>,
    /// Each with the time at which it is answered.
    pub requests: VecDeque<(Record, Time)>,
    /// Why the last request got no path.
    pub denial: Option<&'static str>,
    pub last_srp: u32,
    /// The PLSP-ID of each unanswered update, by its SRP-ID.
    pub awaited: BTreeMap<u32, u32>,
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
            due: BTreeSet::new(),
            requests: VecDeque::new(),
            denial: None,
            last_srp: 0,
            awaited: BTreeMap::new(),
        }
    }

    pub fn status(&self) -> PeerStatus<'_> {
        let synchronised = self.synchronised && self.session.is_up();
        PeerStatus {
            address: self.address,
            session: &self.session,
            synchronised,
            lsps: self.lsps.len(),
            denial: self.denial,
        }
    }

    /// Its LSPs still carry traffic, so they stay booked. Half a synchronisation does not (RFC 8231 section 5.6).
    pub fn disconnect(&mut self, expires: Time, planner: &mut Planner) {
        self.session.lose();
        self.connected = false;
        (self.requests, self.denial) = Default::default();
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
        (self.due, self.awaited, self.expires) = Default::default();
    }

    pub fn reconsider_all(&mut self) {
        self.due = self.lsps.iter().filter(|(_, entry)| entry.status.delegated).map(|(&id, _)| id).collect();
    }

    /// Books everything with a new planner.
    pub fn rebook(&mut self, config: &PceConfig, planner: &mut Planner) {
        for entry in self.lsps.values_mut() {
            entry.booking = Booking::default();
            book(entry, Asker { config, address: self.address }, planner);
        }
        if planner.has_network() {
            self.requests.iter_mut().for_each(|(_, due)| *due = Time::ZERO);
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
                    records.into_iter().for_each(|record| self.take_request(record, due, now));
                }
                Event::Message(Message::Error(complaint)) => {
                    self.take_error(&complaint, config, planner, now)
                }
                Event::Message(_) => {
                    self.session.refuse_unknown(ErrorCode::NOT_SUPPORTED, &Record::default(), now)
                }
            }
        }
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
        record.srp.inspect(|srp| _ = self.awaited.remove(&srp.id));
        if id == 0 {
            self.synchronised |= !lsp.synchronising;
        } else if lsp.removed {
            for (_, mut entry) in self.lsps.extract_if(id..=id, |_, entry| !entry.survives(&lsp)) {
                planner.book(&mut entry.booking, Booking::default());
                entry.sent.inspect(|sent| _ = self.awaited.remove(&sent.id));
                self.due.remove(&id);
            }
            if let Some(entry) = self.lsps.get_mut(&id) {
                book(entry, Asker { config, address: self.address }, planner);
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
            entry.sent.as_ref().filter(|_| !lsp.delegated).inspect(|sent| _ = self.awaited.remove(&sent.id));
            entry.take(lsp, ero, record, now);
            book(entry, Asker { config, address: self.address }, planner);
            self.due.extend(entry.status.delegated.then_some(id));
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

    fn take_request(&mut self, record: Record, due: Time, now: Time) {
        let fault = match record.request {
            None => Some(ErrorCode::NO_RP),
            Some(_) if record.endpoints.is_none() => Some(ErrorCode::NO_ENDPOINTS),
            Some(request) if request.id == 0 => Some(ErrorCode::UNKNOWN_REQUEST),
            Some(Reference { setup: Some(setup @ (SetupType::SR_MPLS | SetupType::SRV6)), .. }) => {
                // RFC 8664 section 4.5.
                let is_excessive =
                    record.max_depth.is_some_and(|depth| usize::from(depth) > self.depth(setup));
                is_excessive.then_some(ErrorCode::EXCESSIVE_DEPTH)
            }
            Some(_) => Some(ErrorCode::UNSUPPORTED_SETUP),
        };
        match record.fault.or(fault) {
            Some(code @ ErrorCode::UNKNOWN_REQUEST) => self.session.refuse_unknown(code, &record, now),
            Some(code) => self.session.refuse(code, &record, now),
            None if self.requests.len() < MAX_REQUESTS => self.requests.push_back((record, due)),
            None => self.reply(&record, Err("too many requests are waiting"), now),
        }
    }

    fn take_error(&mut self, complaint: &Complaint, config: &PceConfig, planner: &mut Planner, now: Time) {
        let id = complaint.srp.and_then(|srp| self.awaited.remove(&srp.id));
        if let Some(entry) = id.and_then(|id| self.lsps.get_mut(&id)) {
            entry.rebuff(format!("the router has refused an update with {}", complaint.code), now);
            book(entry, Asker { config, address: self.address }, planner);
        }
    }
}

pub(super) fn book(entry: &mut Entry, asker: Asker<'_>, planner: &mut Planner) {
    let needs = planner.booking(asker, entry.query(), entry.future_route());
    planner.book(&mut entry.booking, needs);
}
