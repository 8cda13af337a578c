//! A PCC's path requests, and the replies to them.

use std::collections::VecDeque;

use tte_core::units::Time;

use super::peer::max_depth;
use super::planner::{Booking, Plan, Planner, Query, Requester};
use crate::pcep::packet::{Message, MetricType, Record, Reference, Route, SetupType};
use crate::pcep::{ErrorCode, Session};

/// Requests of one peer that may wait. Further ones are told that there is no path.
const MAX_REQUESTS: usize = 1024;

type Metrics = Vec<(MetricType, f32)>;

#[derive(Debug, Default)]
pub(super) struct Requests {
    /// Each with the time at which it is answered.
    pub waiting: VecDeque<(Record, Time)>,
    /// Why the last request got no path.
    pub denial: Option<&'static str>,
    /// Why a request was refused with a PCErr, until that is logged.
    pub refusal: Option<String>,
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
        let fault = record.fault.or(fault);
        if let Some(code) = fault {
            let cause = record.unheeded.map_or_else(|| code.to_string(), |it| <&str>::from(it).to_owned());
            let to = record.endpoints.map(|ends| format!(" for a path to {}", ends.destination));
            self.refusal = Some(format!("its request{} is refused: {cause}", to.unwrap_or_default()));
        }
        match fault {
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
            Plan::Take(route) => {
                let value = |&(kind, _): &_| Some((kind, planner.metric(requester, query, &route, kind)?));
                let metrics = request.metrics.iter().filter_map(value).collect();
                self.reply(request, Ok((route, metrics)), session, now);
            }
            Plan::NoPath(cause) | Plan::Unknown(cause) => self.reply(request, Err(cause), session, now),
            Plan::Keep => self.reply(request, Err("it needs none"), session, now),
        }
    }

    fn reply(
        &mut self,
        request: &Record,
        path: Result<(Route, Metrics), &'static str>,
        session: &mut Session,
        now: Time,
    ) {
        self.denial = path.as_ref().err().copied();
        let (ero, metrics) = path.ok().unzip();
        let asks_objective = request.request.is_some_and(|it| it.flags & Reference::SUPPLY_OBJECTIVE != 0);
        let reply = Record {
            request: request.request.map(|it| Reference { flags: 0, ..it }),
            no_path: ero.is_none(),
            bandwidth: request.bandwidth.filter(|_| ero.is_some()),
            objective: asks_objective && ero.is_some(),
            metrics: metrics.unwrap_or_default(),
            ero,
            ..Record::default()
        };
        session.send(&Message::Reply(vec![reply]), now);
    }
}
