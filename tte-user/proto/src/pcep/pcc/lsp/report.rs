//! What a PCC says about one LSP.

use std::net::{IpAddr, Ipv4Addr};

use tte_core::auto_bandwidth::{Attributes, Changes};
use tte_core::units::Time;

use crate::pcep::LspStatus;
use crate::pcep::packet::{
    Endpoints, Exclusion, Identifiers, LspError, LspObject, Lspa, Message, Operational, Record, Reference,
};
use crate::pcep::pcc::Link;

#[derive(Clone, Copy, Default)]
pub(super) struct ReportCause {
    /// The SRP of the message that the report answers.
    pub srp: Option<Reference>,
    pub error: Option<LspError>,
    pub removed: bool,
}

impl ReportCause {
    pub fn answer(srp: Option<Reference>) -> Self {
        Self { srp, ..Self::default() }
    }
}

pub(super) struct Description<'a> {
    pub status: &'a LspStatus,
    pub source: IpAddr,
    pub avoid: &'a [IpAddr],
}

impl Description<'_> {
    /// `reported` holds the attributes of the previous report. There is no RRO: nothing is signalled, so the ERO is the
    /// actual path (draft-many-pce-stateful-amendment).
    pub fn report(&self, cause: ReportCause, reported: &mut Option<Attributes>, link: &mut Link, now: Time) {
        let attributes = self.status.auto_bandwidth.clone();
        let attributes = attributes.filter(|_| link.session.peer().auto_bandwidth.is_some());
        let reported = std::mem::replace(reported, attributes.clone()).unwrap_or_default();
        let sub_tlvs = |attributes: Attributes| {
            let changes =
                attributes.changes_from(&reported, link.session.takes_zeros()).unwrap_or_else(|| {
                    // Off and on again, for a peer that can remove an attribute in no other way.
                    self.send(ReportCause::default(), None, link, now);
                    Changes::new()
                });
            attributes.stated().into_iter().chain(changes).collect()
        };
        let sub_tlvs = attributes.map(sub_tlvs);
        self.send(cause, sub_tlvs, link, now);
    }

    fn send(&self, cause: ReportCause, auto_bandwidth: Option<Changes>, link: &mut Link, now: Time) {
        let (status, ReportCause { srp, error, removed }) = (self.status, cause);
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

    /// Returns the ID of the request.
    pub fn request(&self, link: &mut Link, now: Time) -> u32 {
        link.last_request = link.last_request.checked_add(1).unwrap_or(1);
        let request = Some(Reference::new(link.last_request, self.status.route.setup));
        let record = Record { request, endpoints: Some(self.ends()), ..self.constraints() };
        link.session.send(&Message::Request(vec![record]), now);
        link.last_request
    }

    fn ends(&self) -> Endpoints {
        Endpoints {
            source: self.source,
            destination: self.status.endpoint.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        }
    }

    fn constraints(&self) -> Record {
        let avoid = self.avoid.iter().take(Exclusion::MOST);
        Record {
            bandwidth: Some(self.status.bandwidth),
            exclusions: avoid
                .map(|&it| Exclusion { prefix: it.into(), node: false, desired: false })
                .collect(),
            ..Record::default()
        }
    }
}
