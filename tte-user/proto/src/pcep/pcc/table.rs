//! A PCC's LSPs: which one a message is for, and the error that the RFCs name if there is none.

use std::collections::BTreeMap;

use tte_core::config::MAX_LSP_NAME_BYTES;
use tte_core::units::Time;

use super::Link;
use super::lsp::Lsp;
use super::update::PathUpdate;
use crate::pcep::ErrorCode;
use crate::pcep::packet::{LspObject, Record, Reference, SetupType};

type Outcome = Result<(), ErrorCode>;
pub(super) type Handler<P> = fn(&mut LspTable<P>, &Record, &mut Link, Time) -> Outcome;

#[derive(Debug)]
pub(super) struct LspTable<P> {
    /// By PLSP-ID.
    pub lsps: BTreeMap<u32, Lsp<P>>,
    last_plsp_id: u32,
}

impl<P> LspTable<P> {
    pub fn new() -> Self {
        Self { lsps: BTreeMap::new(), last_plsp_id: 0 }
    }

    pub fn new_plsp_id(&mut self) -> u32 {
        loop {
            self.last_plsp_id = self.last_plsp_id % LspObject::MAX_PLSP_ID + 1;
            if !self.lsps.contains_key(&self.last_plsp_id) {
                return self.last_plsp_id;
            }
        }
    }

    /// RFC 8231 section 6.2.
    pub fn update(&mut self, record: &Record, link: &mut Link, now: Time) -> Outcome {
        if !link.session.peer().stateful {
            return Err(ErrorCode::UPDATE_NOT_ADVERTISED);
        }
        let (srp, object) = addressed(record)?;
        let lsp = self.lsps.get_mut(&object.plsp_id).ok_or(ErrorCode::UNKNOWN_LSP)?;
        if !lsp.status.delegated {
            return Err(ErrorCode::NOT_DELEGATED);
        }
        // This returns the delegation, whatever else the update holds (section 5.7.3).
        if !object.delegated {
            lsp.take_back(srp, link, now);
            return Ok(());
        }
        match PathUpdate::read(record, lsp.status.route.setup, &mut link.session, now) {
            Ok(update) => lsp.take(update, link, now),
            Err(code) => lsp.refuse(Some(srp), code, code.to_string(), link, now),
        }
        Ok(())
    }

    /// RFC 8281 section 5.
    pub fn initiate(&mut self, record: &Record, link: &mut Link, now: Time) -> Outcome {
        if !link.session.peer().update {
            return Err(ErrorCode::NOT_SUPPORTED);
        }
        let (srp, object) = addressed(record)?;
        if srp.flags & Reference::REMOVE != 0 {
            return self.remove(srp, object.plsp_id, link, now);
        }
        if object.plsp_id != 0 {
            let orphan = self.lsps.get_mut(&object.plsp_id).filter(|lsp| lsp.is_orphan());
            orphan.ok_or(ErrorCode::NONZERO_PLSP_ID)?.delegate(Some(srp), link, now);
            return Ok(());
        }
        let update = PathUpdate::read(record, SetupType::SR_MPLS, &mut link.session, now)?;
        let name = object.name.as_ref().filter(|name| !name.is_empty()).ok_or(ErrorCode::NO_NAME)?;
        let initiated = self.lsps.values().filter(|lsp| lsp.status.initiated).count();
        match self.lsps.values_mut().find(|lsp| lsp.status.name == *name) {
            Some(lsp) if lsp.is_orphan() => {
                lsp.delegate(None, link, now);
                lsp.take(update, link, now);
            }
            Some(_) => return Err(ErrorCode::NAME_IN_USE),
            None if name.len() > MAX_LSP_NAME_BYTES => return Err(ErrorCode::UNACCEPTABLE),
            None if initiated >= link.settings.max_initiated => return Err(ErrorCode::INITIATED_LIMIT),
            None => {
                let ends = record.endpoints.or(object.identifiers.map(|it| it.ends));
                let lsp = Lsp::initiated(self.new_plsp_id(), name, ends, update, now);
                self.lsps.insert(lsp.status.plsp_id, lsp);
            }
        }
        Ok(())
    }

    /// Zero stands for all that the PCE has created and controls.
    fn remove(&mut self, srp: Reference, plsp_id: u32, link: &mut Link, now: Time) -> Outcome {
        match self.lsps.get(&plsp_id).map(|lsp| &lsp.status) {
            None if plsp_id != 0 => return Err(ErrorCode::UNKNOWN_LSP),
            Some(status) if !status.delegated => return Err(ErrorCode::NOT_DELEGATED),
            Some(status) if !status.initiated => return Err(ErrorCode::NOT_INITIATED),
            _ => {}
        }
        let is_meant = |&id: &u32, lsp: &mut Lsp<P>| {
            id == plsp_id || plsp_id == 0 && lsp.status.initiated && lsp.status.delegated
        };
        for (_, mut lsp) in self.lsps.extract_if(.., is_meant) {
            lsp.report_removal(Some(srp), link, now);
        }
        Ok(())
    }

    /// RFC 5440 section 6.5.
    pub fn reply(&mut self, record: &Record, link: &mut Link, now: Time) -> Outcome {
        let request = record.request.ok_or(record.fault.unwrap_or(ErrorCode::NO_RP))?;
        let lsp =
            self.lsps.values_mut().find(|lsp| lsp.awaits(request.id)).ok_or(ErrorCode::UNKNOWN_REQUEST)?;
        let setup = lsp.status.route.setup;
        lsp.answered(now);
        if request.setup.is_some_and(|stated| stated != setup) {
            return Err(ErrorCode::MISMATCHED_SETUP);
        }
        if record.no_path {
            lsp.status.problem = Some("the PCE has found no path".into());
            return Ok(());
        }
        let update = PathUpdate::read(&Record { srp: None, ..record.clone() }, setup, &mut link.session, now);
        let update =
            update.inspect_err(|code| lsp.status.problem = Some(format!("a path was refused: {code}")))?;
        lsp.take(update, link, now);
        Ok(())
    }
}

/// An object that could not be read is missing too, but its own error says more.
fn addressed(record: &Record) -> Result<(Reference, &LspObject), ErrorCode> {
    let srp = record.srp.ok_or(record.fault.unwrap_or(ErrorCode::NO_SRP))?;
    Ok((srp, record.lsp.as_ref().ok_or(record.fault.unwrap_or(ErrorCode::NO_LSP))?))
}
