//! What a PCE asks of one LSP, and the checks that need no knowledge of the router.

use tte_core::auto_bandwidth::Changes;
use tte_core::tunnel::{MAX_LABELS, MAX_SEGMENTS, may_be_pushed};
use tte_core::units::{Rate, Time};

use crate::pcep::packet::{Capabilities, Record, Reference, Route, SegmentId, SetupType};
use crate::pcep::{ErrorCode, Session};

/// The content of a PCUpd, PCInitiate or PCRep.
#[derive(Debug)]
pub(super) struct PathUpdate {
    /// A reply has none.
    pub srp: Option<Reference>,
    pub route: Route,
    pub bandwidth: Option<Rate>,
    pub auto_bandwidth: Switch,
    /// When the update is refused, once it has had to wait.
    pub expires: Option<Time>,
}

/// What an update means for auto-bandwidth.
#[derive(Debug)]
pub(super) enum Switch {
    Unchanged,
    Off,
    On(Changes),
}

impl PathUpdate {
    /// `setup` is that of the LSP, for an update that names none.
    pub fn read(
        record: &Record,
        setup: SetupType,
        session: &mut Session,
        now: Time,
    ) -> Result<Self, ErrorCode> {
        record.fault.map_or(Ok(()), Err)?;
        let stated = record.srp.or(record.request).and_then(|reference| reference.setup);
        let route = vet(record.ero.as_ref().ok_or(ErrorCode::NO_ERO)?, stated, setup, session.peer())?;
        let auto_bandwidth = match (session.peer().auto_bandwidth, record.auto_bandwidth()) {
            (Some(_), Some(changes)) => Switch::On(changes.clone()),
            (Some(_), None) if record.srp.is_some() => Switch::Off,
            (None, Some(_)) => {
                session.refuse(ErrorCode::AUTO_BANDWIDTH_NOT_ADVERTISED, record, now);
                Switch::Unchanged
            }
            (_, None) => Switch::Unchanged,
        };
        Ok(Self { srp: record.srp, route, bandwidth: record.bandwidth, auto_bandwidth, expires: None })
    }
}

/// A PCE that leaves the setup type out has said RSVP-TE, but labels leave no doubt about what it means.
fn vet(
    ero: &Route,
    stated: Option<SetupType>,
    own: SetupType,
    peer: Capabilities,
) -> Result<Route, ErrorCode> {
    let (most, too_many) = match (ero.setup, stated) {
        (_, Some(other)) if other != SetupType::SR_MPLS && other != SetupType::SRV6 => {
            return Err(ErrorCode::UNSUPPORTED_SETUP);
        }
        _ if ero.is_empty() => return Ok(Route::empty(stated.unwrap_or(own))),
        (SetupType::SR_MPLS, None | Some(SetupType::SR_MPLS)) => (MAX_LABELS, ErrorCode::TOO_MANY_LABELS),
        (SetupType::SRV6, Some(SetupType::SRV6)) if peer.srv6.is_some() => {
            (MAX_SEGMENTS, ErrorCode::TOO_MANY_SRV6_SEGMENTS)
        }
        (SetupType::SRV6, _) => return Err(ErrorCode::SRV6_NOT_ADVERTISED),
        (_, None) => return Err(ErrorCode::UNSUPPORTED_SETUP),
        (_, Some(_)) => return Err(ErrorCode::MALFORMED_OBJECT),
    };
    if ero.segments.len() > most {
        return Err(too_many);
    }
    let fault = ero.segments.iter().find_map(|segment| match segment.id? {
        SegmentId::Label(label) if !may_be_pushed(label) => Some(ErrorCode::BAD_LABEL),
        SegmentId::Srv6(sid) if sid.is_unspecified() || sid.is_loopback() || sid.is_multicast() => {
            Some(ErrorCode::MALFORMED_OBJECT)
        }
        _ => None,
    });
    fault.map_or_else(|| Ok(ero.clone()), Err)
}
