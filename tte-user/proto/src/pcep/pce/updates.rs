//! What a PCE sends of its own accord: replies and updates.

use std::time::Duration;

use tte_core::config::PceConfig;
use tte_core::units::Time;

use super::database::{Sent, act_alike};
use super::peer::{Peer, book};
use super::planner::{Asker, Booking, Plan, Planner, Query};
use crate::pcep::MAX_UNSENT_BYTES;
use crate::pcep::packet::{LspObject, Lspa, Message, Record, Reference, Route, SetupType};

/// Paths that are computed for one peer before the next has its turn.
const TURN: usize = 8;
/// How long an update may go unanswered before another is sent.
const ANSWER_TIME: Duration = Duration::from_secs(30);
/// SRP-IDs run from 1 to this (RFC 8231 section 7.2).
const LAST_SRP_ID: u32 = u32::MAX - 1;

impl Peer {
    pub fn poll(&mut self, config: &PceConfig, planner: &mut Planner, now: Time) {
        self.session.poll(now);
        if self.expires.is_some_and(|time| time <= now) {
            self.forget(planner);
        }
        for _ in 0..TURN {
            if !self.is_listening() {
                break;
            } else if let Some((request, _)) = self.requests.pop_front_if(|(_, due)| *due <= now) {
                self.answer(&request, config, planner, now);
            } else if self.synchronised
                && let Some(id) = self.due.pop_first()
            {
                self.reconsider(id, config, planner, now);
            }
        }
    }

    /// A peer that is slow to read is given time to.
    fn is_listening(&self) -> bool {
        self.session.is_up() && self.session.unsent() < MAX_UNSENT_BYTES / 16
    }

    pub fn deadline(&self) -> Time {
        let update = (self.synchronised && !self.due.is_empty()).then_some(Time::ZERO);
        let work = update.or(self.requests.front().map(|&(_, due)| due)).filter(|_| self.is_listening());
        work.into_iter().chain(self.expires).fold(self.session.deadline(), Time::min)
    }

    pub fn depth(&self, setup: SetupType) -> usize {
        self.session.peer().depth(setup).and_then(|depth| depth.most).unwrap_or(u8::MAX).into()
    }

    /// It leaves no trace: the PCC may never use the path (draft-many-pce-stateful-amendment).
    fn answer(&mut self, request: &Record, config: &PceConfig, planner: &Planner, now: Time) {
        let setup = request.request.and_then(|it| it.setup).unwrap_or_default();
        let rate = request.bandwidth.unwrap_or_default();
        let query = Query { ends: request.endpoints, setup, rate, exclusions: &request.exclusions };
        let depth = request.max_depth.map_or_else(|| self.depth(setup), usize::from);
        let asker = Asker { config, address: self.address };
        match planner.plan(asker, query, depth, &Route::default(), &Booking::default()) {
            Plan::Take(route) => self.reply(request, Ok(route), now),
            Plan::NoPath(cause) | Plan::Unknown(cause) => self.reply(request, Err(cause), now),
            Plan::Keep => self.reply(request, Err("it needs none"), now),
        }
    }

    pub fn reply(&mut self, request: &Record, path: Result<Route, &'static str>, now: Time) {
        self.denial = path.as_ref().err().copied();
        let ero = path.ok();
        let reply = Record {
            request: request.request.map(|it| Reference { flags: 0, ..it }),
            no_path: ero.is_none(),
            bandwidth: request.bandwidth.filter(|_| ero.is_some()),
            ero,
            ..Record::default()
        };
        self.session.send(&Message::Reply(vec![reply]), now);
    }

    fn reconsider(&mut self, id: u32, config: &PceConfig, planner: &mut Planner, now: Time) {
        let Some(setup) = self.lsps.get(&id).map(|entry| entry.intended.setup) else { return };
        let (asker, depth) = (Asker { config, address: self.address }, self.depth(setup));
        let Some(entry) = self.lsps.get_mut(&id).filter(|entry| entry.status.delegated) else { return };
        if now < entry.rests_until {
            return planner.unsettled = true;
        }
        entry.sent.take().inspect(|lost| _ = self.awaited.remove(&lost.id));
        let is_segment_routed = matches!(setup, SetupType::SR_MPLS | SetupType::SRV6);
        let is_supported = is_segment_routed && !entry.has_unread_exclusions;
        let (route, problem) =
            match planner.plan(asker, entry.query(), depth, &entry.status.route, &entry.booking) {
                _ if !is_segment_routed => (Route::empty(setup), Some("it is not segment-routed")),
                _ if !is_supported => {
                    (Route::empty(setup), Some("only up to 64 prefixes can be excluded from its path"))
                }
                Plan::Keep => (entry.intended.clone(), None),
                Plan::Take(route) => (route, None),
                Plan::NoPath(cause) => (Route::empty(setup), Some(cause)),
                Plan::Unknown(cause) => (entry.intended.clone(), Some(cause)),
            };
        entry.status.problem = problem.map(String::from);

        let has = entry.status.auto_bandwidth.as_ref();
        let (is_capable, is_overwhelmed) =
            (self.session.peer().auto_bandwidth.is_some(), self.session.is_overwhelmed(now));
        let policy = config.auto_bandwidth.get(&entry.status.name).filter(|_| is_capable);
        planner.unsettled |= policy.is_some() && is_overwhelmed;
        let wanted = policy.filter(|_| !is_overwhelmed).map_or(has, Option::as_ref);
        if is_supported && route.has_ids_of(&entry.intended) && act_alike(has, wanted) {
            return book(entry, asker, planner);
        }
        // Where an attribute cannot be removed, the feature goes off, and the answer brings the next update.
        let zeros = self.session.takes_zeros();
        let changes = wanted
            .filter(|_| is_capable)
            .and_then(|it| it.changes_from(&has.cloned().unwrap_or_default(), zeros));
        let auto_bandwidth = changes.as_ref().and(wanted).cloned();
        // The TLV holds at least one sub-TLV (RFC 8733 section 5.2).
        let changes = changes.zip(wanted).map(|(it, all)| if it.is_empty() { all.stated() } else { it });

        self.last_srp = self.last_srp % LAST_SRP_ID + 1;
        let update = Record {
            srp: Some(Reference::new(self.last_srp, setup)),
            lsp: Some(LspObject {
                plsp_id: id,
                delegated: is_supported,
                enabled: true,
                ..LspObject::default()
            }),
            ero: Some(route.clone()),
            lspa: changes.map(|changes| Lspa { auto_bandwidth: Some(changes) }),
            bandwidth: Some(entry.status.bandwidth),
            ..Record::default()
        };
        self.session.send(&Message::Update(vec![update]), now);
        self.awaited.insert(self.last_srp, id);
        entry.sent = Some(Box::new(Sent { id: self.last_srp, route, auto_bandwidth }));
        (entry.rests_until, planner.unsettled) = (now + ANSWER_TIME, true);
        book(entry, asker, planner);
    }
}
