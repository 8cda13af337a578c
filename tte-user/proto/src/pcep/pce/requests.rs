//! A PCC's path requests, and the replies to them.

use std::collections::VecDeque;

use tte_core::units::Time;

use super::peer::max_depth;
use super::planner::{Booking, Plan, Planner, Query, Requester};
use crate::pcep::packet::{Message, Record, Reference, Route, SetupType};
use crate::pcep::{ErrorCode, Session};

/// Requests of one peer that may wait. Further ones are told that there is no path.
const MAX_REQUESTS: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Requests {
    /// Each with the time at which it is answered.
    pub waiting: VecDeque<(Record, Time)>,
    /// Why the last request got no path.
    pub denial: Option<&'static str>,
}

impl Requests {
    pub fn take(&mut self, record: Record, due: Time, session: &mut Session, now: Time) {
        let fault = match record.request {
            None => Some(ErrorCode::NO_RP),
            Some(_) if record.endpoints.is_none() => Some(ErrorCode::NO_ENDPOINTS),
            Some(request) if request.id == 0 => Some(ErrorCode::UNKNOWN_REQUEST),
            Some(Reference { setup: Some(setup @ (SetupType::SR_MPLS | SetupType::SRV6)), .. }) => {
                // RFC 8664 section 4.5.
                let is_excessive =
                    record.max_depth.is_some_and(|depth| usize::from(depth) > max_depth(session, setup));
                is_excessive.then_some(ErrorCode::EXCESSIVE_DEPTH)
            }
            Some(_) => Some(ErrorCode::UNSUPPORTED_SETUP),
        };
        match record.fault.or(fault) {
            Some(code @ ErrorCode::UNKNOWN_REQUEST) => session.refuse_unknown(code, &record, now),
            Some(code) => session.refuse(code, &record, now),
            None if self.waiting.len() < MAX_REQUESTS => self.waiting.push_back((record, due)),
            None => self.reply(&record, Err("too many requests are waiting"), session, now),
        }
    }

    /// No bandwidth is booked, since the PCC may never use the path (draft-many-pce-stateful-amendment).
    pub fn answer(
        &mut self,
        request: &Record,
        requester: Requester<'_>,
        planner: &Planner,
        session: &mut Session,
        now: Time,
    ) {
        let setup = request.request.and_then(|it| it.setup).unwrap_or_default();
        let rate = request.bandwidth.unwrap_or_default();
        let query = Query { ends: request.endpoints, setup, rate, exclusions: &request.exclusions };
        let depth = request.max_depth.map_or_else(|| max_depth(session, setup), usize::from);
        match planner.plan(requester, query, depth, &Route::default(), &Booking::default()) {
            Plan::Take(route) => self.reply(request, Ok(route), session, now),
            Plan::NoPath(cause) | Plan::Unknown(cause) => self.reply(request, Err(cause), session, now),
            Plan::Keep => self.reply(request, Err("it needs none"), session, now),
        }
    }

    fn reply(
        &mut self,
        request: &Record,
        path: Result<Route, &'static str>,
        session: &mut Session,
        now: Time,
    ) {
        self.denial = path.as_ref().err().copied();
        let ero = path.ok();
        let reply = Record {
            request: request.request.map(|it| Reference { flags: 0, ..it }),
            no_path: ero.is_none(),
            bandwidth: request.bandwidth.filter(|_| ero.is_some()),
            ero,
            ..Record::default()
        };
        session.send(&Message::Reply(vec![reply]), now);
    }
}
