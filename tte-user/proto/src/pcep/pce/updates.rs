//! The updates that a PCE sends for delegated LSPs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tte_core::units::Time;

use super::database::{Entry, Sent, act_alike};
use super::peer::{book, max_depth};
use super::planner::{Plan, Planner, Requester};
use crate::pcep::Session;
use crate::pcep::packet::{LspObject, Lspa, Message, Record, Reference, Route, SetupType};

/// How long an update may go unanswered before another is sent.
const ANSWER_TIME: Duration = Duration::from_secs(30);
/// SRP-IDs run from 1 to this (RFC 8231 section 7.2).
const LAST_SRP_ID: u32 = u32::MAX - 1;

#[derive(Debug, Default)]
pub(super) struct Updates {
    /// The PLSP-IDs of the LSPs whose paths are to be checked.
    pub due: BTreeSet<u32>,
    /// The PLSP-ID of each unanswered update, by its SRP-ID.
    pub awaited: BTreeMap<u32, u32>,
    last_srp: u32,
}

impl Updates {
    /// Sends an update if the LSP with the PLSP-ID `id` needs another path or other attributes.
    pub fn reconsider(
        &mut self,
        id: u32,
        entry: &mut Entry,
        requester: Requester<'_>,
        planner: &mut Planner,
        session: &mut Session,
        now: Time,
    ) {
        let setup = entry.intended.setup;
        let depth = max_depth(session, setup).min(entry.max_depth.unwrap_or(u8::MAX).into());
        if now < entry.rests_until {
            return planner.unsettled = true;
        }
        entry.sent.take().inspect(|lost| _ = self.awaited.remove(&lost.id));
        let is_segment_routed = matches!(setup, SetupType::SR_MPLS | SetupType::SRV6);
        let is_supported = is_segment_routed && entry.unheeded.is_none();
        let (route, problem) =
            match planner.plan(requester, entry.query(), depth, &entry.status.route, &entry.booking) {
                _ if !is_segment_routed => (Route::empty(setup), Some("it is not segment-routed")),
                // pathd ignores the return of a delegation, and would take an empty path as one to tear the LSP down.
                _ if let Some(constraint) = entry.unheeded => {
                    (entry.intended.clone(), Some(constraint.into()))
                }
                Plan::Keep => (entry.intended.clone(), None),
                Plan::Take(route) => (route, None),
                Plan::NoPath(cause) => (Route::empty(setup), Some(cause)),
                Plan::Unknown(cause) => (entry.intended.clone(), Some(cause)),
            };
        entry.status.problem = problem.map(String::from);

        let has = entry.status.auto_bandwidth.as_ref();
        let (is_capable, is_overwhelmed) =
            (session.peer().auto_bandwidth.is_some(), session.is_overwhelmed(now));
        let policy = requester.config.auto_bandwidth.get(&entry.status.name).filter(|_| is_capable);
        planner.unsettled |= policy.is_some() && is_overwhelmed;
        let wanted = policy.filter(|_| !is_overwhelmed).map_or(has, Option::as_ref);
        if is_supported && route.has_ids_of(&entry.intended) && act_alike(has, wanted) {
            return book(entry, requester, planner);
        }
        // If the PCC cannot remove an attribute, turn auto-bandwidth off. Its report then triggers the next update.
        let zeros = session.takes_zeros();
        let changes = wanted
            .filter(|_| is_capable && is_supported)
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
        session.send(&Message::Update(vec![update]), now);
        self.awaited.insert(self.last_srp, id);
        entry.sent = Some(Box::new(Sent { id: self.last_srp, route, auto_bandwidth }));
        (entry.rests_until, planner.unsettled) = (now + ANSWER_TIME, true);
        book(entry, requester, planner);
    }
}
