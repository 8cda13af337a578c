//! One entry of the LSP database, and how a report changes it.

use std::time::Duration;

use tte_core::auto_bandwidth::Attributes;
use tte_core::units::Time;

use super::planner::{Booking, Query};
use crate::pcep::LspStatus;
use crate::pcep::packet::{
    Constraint, Endpoints, Exclusion, Identifiers, LspObject, Record, Route, SetupType,
};

/// How long a PCC is left alone after an update that it has not followed.
const REST: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct Entry {
    /// Besides `problem`, only reports change these seven.
    pub status: LspStatus,
    pub intended: Route,
    pub ends: Option<Endpoints>,
    pub exclusions: Vec<Exclusion>,
    pub max_depth: Option<u8>,
    pub unheeded: Option<Constraint>,
    /// During make-before-break, the other instance that is up.
    sibling: Option<Box<Instance>>,

    pub booking: Booking,
    /// The update that has yet to be answered.
    pub sent: Option<Box<Sent>>,
    pub rests_until: Time,
}

#[derive(Debug)]
struct Instance {
    lsp_id: u16,
    intended: Route,
    actual: Route,
}

#[derive(Debug)]
pub(super) struct Sent {
    pub id: u32,
    pub route: Route,
    pub auto_bandwidth: Option<Attributes>,
}

impl Entry {
    /// Takes a report, whose LSP object and ERO are given apart.
    pub fn take(&mut self, lsp: LspObject, ero: Route, record: Record, now: Time) {
        let status = &mut self.status;
        let lsp_id = lsp.identifiers.map_or(status.lsp_id, |it| it.lsp_id);
        self.sibling.take_if(|sibling| sibling.lsp_id == lsp_id);
        if lsp.operational.is_up() && status.up && lsp_id != status.lsp_id {
            let (intended, actual) = (self.intended.clone(), status.route.clone());
            self.sibling = Some(Box::new(Instance { lsp_id: status.lsp_id, intended, actual }));
        }
        // During make-before-break, the instance that carries the traffic is the LSP.
        if lsp.operational.is_up() || !status.up || lsp_id == status.lsp_id {
            let stated = record.srp.and_then(|srp| srp.setup).unwrap_or(SetupType::RSVP);
            self.intended = if ero.is_empty() { Route::empty(stated) } else { ero };
            let recorded = record.rro.as_ref().filter(|rro| !rro.is_empty());
            status.route = recorded.unwrap_or(&self.intended).clone();
            (status.lsp_id, status.up) = (lsp_id, lsp.operational.is_up());
        }
        (status.plsp_id, status.delegated, status.initiated) = (lsp.plsp_id, lsp.delegated, lsp.initiated);
        status.bandwidth = record.bandwidth.unwrap_or(status.bandwidth);
        status.auto_bandwidth = record.auto_bandwidth().map(|changes| {
            let mut attributes = status.auto_bandwidth.take().unwrap_or_default();
            attributes.apply(changes);
            attributes
        });
        self.ends = record.endpoints.or(lsp.identifiers.map(|it| it.ends)).or(self.ends);
        status.endpoint = self.ends.map(|ends| ends.destination);
        (self.exclusions, self.max_depth, self.unheeded) =
            (record.exclusions, record.max_depth, record.unheeded);

        let answered = record.srp.map_or(0, |srp| srp.id);
        let Some(sent) = self.sent.take_if(|sent| sent.id == answered || !lsp.delegated) else { return };
        let has_attributes = act_alike(status.auto_bandwidth.as_ref(), sent.auto_bandwidth.as_ref());
        if lsp.error.is_none() && has_attributes && self.intended.has_ids_of(&sent.route) {
            self.rests_until = now;
        } else {
            self.note_refusal("the router has not followed an update".into(), now);
        }
    }

    pub fn note_refusal(&mut self, cause: String, now: Time) {
        (self.sent, self.rests_until, self.status.problem) = (None, now + REST, Some(cause));
    }

    /// Takes a report with the R flag, which may name one instance (RFC 8231 section 7.3). Returns whether any is left.
    pub fn survives(&mut self, removal: &LspObject) -> bool {
        let named = removal.identifiers.filter(|it| !it.ends.destination.is_unspecified());
        let Some(Identifiers { lsp_id, .. }) = named else { return false };
        self.sibling.take_if(|sibling| sibling.lsp_id == lsp_id);
        if lsp_id == self.status.lsp_id {
            let Some(Instance { lsp_id, intended, actual }) = self.sibling.take().map(|it| *it) else {
                return false;
            };
            (self.status.lsp_id, self.status.up, self.status.route, self.intended) =
                (lsp_id, true, actual, intended);
        }
        true
    }

    pub fn query(&self) -> Query<'_> {
        Query {
            ends: self.ends,
            setup: self.intended.setup,
            rate: self.status.bandwidth,
            exclusions: &self.exclusions,
        }
    }

    /// The path that its bandwidth is booked on.
    pub fn future_route(&self) -> &Route {
        self.sent.as_ref().map_or(&self.status.route, |sent| &sent.route)
    }
}

/// `None` is the feature turned off.
pub(super) fn act_alike(one: Option<&Attributes>, other: Option<&Attributes>) -> bool {
    one.zip(other).map_or(one.is_none() && other.is_none(), |(one, other)| one.act_like(other))
}
