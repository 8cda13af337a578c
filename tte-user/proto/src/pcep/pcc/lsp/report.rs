//! What a PCC says about one LSP.

use std::net::Ipv4Addr;

use tte_core::auto_bandwidth::{Attributes, Changes};
use tte_core::units::Time;

use super::{Lsp, PATIENCE};
use crate::pcep::packet::{
    Endpoints, Exclusion, Identifiers, LspError, LspObject, Lspa, Message, Operational, Record, Reference,
};
use crate::pcep::pcc::Link;

/// Why a report is sent.
#[derive(Clone, Copy, Default)]
pub(super) struct Occasion {
    /// Of the message that it answers.
    pub srp: Option<Reference>,
    pub error: Option<LspError>,
    pub removed: bool,
}

impl Occasion {
    pub fn answer(srp: Option<Reference>) -> Self {
        Self { srp, ..Self::default() }
    }
}

impl<P> Lsp<P> {
    pub fn report_removal(&mut self, srp: Option<Reference>, link: &mut Link, now: Time) {
        (self.status.up, self.path) = (false, None);
        self.report(Occasion { removed: true, ..Occasion::answer(srp) }, link, now);
    }

    /// There is no RRO: nothing is signalled, so the ERO is the actual path (draft-many-pce-stateful-amendment).
    pub(super) fn report(&mut self, occasion: Occasion, link: &mut Link, now: Time) {
        self.standing.adjusted = false;
        if !self.standing.announced {
            return;
        }
        let attributes = self.status.auto_bandwidth.clone();
        let attributes = attributes.filter(|_| link.session.peer().auto_bandwidth.is_some());
        let told = std::mem::replace(&mut self.standing.told, attributes.clone()).unwrap_or_default();
        let sub_tlvs = |attributes: Attributes| {
            let changes = attributes.changes_from(&told, link.session.takes_zeros()).unwrap_or_else(|| {
                // Off and on again, for a peer that can remove an attribute in no other way.
                self.send(Occasion::default(), None, link, now);
                Changes::new()
            });
            attributes.stated().into_iter().chain(changes).collect()
        };
        let sub_tlvs = attributes.map(sub_tlvs);
        self.send(occasion, sub_tlvs, link, now);
    }

    fn send(&self, occasion: Occasion, auto_bandwidth: Option<Changes>, link: &mut Link, now: Time) {
        let (status, Occasion { srp, error, removed }) = (&self.status, occasion);
        let srp = srp.unwrap_or_default();
        let lsp = LspObject {
            plsp_id: status.plsp_id,
            delegated: status.delegated,
            synchronising: !link.synchronised,
            removed,
            enabled: true,
            initiated: status.initiated,
            operational: if status.up { Operational::UP } else { Operational::DOWN },
            name: Some(status.name.clone()),
            // A path is replaced in one store, so there is never a second instance to tell apart.
            identifiers: Some(Identifiers { ends: self.ends(), lsp_id: 0, tunnel_id: status.plsp_id as u16 }),
            error,
        };
        let record = Record {
            srp: Some(Reference {
                flags: if removed { srp.flags & Reference::REMOVE } else { 0 },
                id: srp.id,
                setup: srp.setup.or(Some(status.route.setup)),
            }),
            lsp: Some(lsp),
            ero: Some(status.route.clone()),
            lspa: auto_bandwidth.map(|changes| Lspa { auto_bandwidth: Some(changes) }),
            ..self.constraints()
        };
        link.session.send(&Message::Report(vec![record]), now);
    }

    pub(super) fn request(&mut self, link: &mut Link, now: Time) {
        link.last_request = link.last_request.checked_add(1).unwrap_or(1);
        (self.standing.request, self.standing.next_call) = (Some(link.last_request), Some(now + PATIENCE));
        let request = Some(Reference::new(link.last_request, self.status.route.setup));
        let record = Record { request, endpoints: Some(self.ends()), ..self.constraints() };
        link.session.send(&Message::Request(vec![record]), now);
    }

    fn ends(&self) -> Endpoints {
        Endpoints {
            source: self.source,
            destination: self.status.endpoint.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        }
    }

    fn constraints(&self) -> Record {
        let avoid = self.wish.iter().flat_map(|wish| &wish.avoid).take(Exclusion::MOST);
        Record {
            bandwidth: Some(self.status.bandwidth),
            exclusions: avoid
                .map(|&it| Exclusion { prefix: it.into(), node: false, desired: false })
                .collect(),
            ..Record::default()
        }
    }
}
