//! Which LSP a message is for, and the error that the RFCs name if there is none.

use tte_core::config::MAX_LSP_NAME_BYTES;
use tte_core::units::Time;

use super::Pcc;
use super::lsp::Lsp;
use super::order::Order;
use crate::pcep::ErrorCode;
use crate::pcep::packet::{LspObject, Message, Record, Reference, SetupType};

type Outcome = Result<(), ErrorCode>;

impl<P> Pcc<P> {
    pub(super) fn handle(&mut self, message: Message, now: Time) {
        let (records, act): (_, fn(&mut Self, &Record, Time) -> Outcome) = match message {
            Message::Update(records) => (records, Self::update),
            Message::Initiate(records) => (records, Self::initiate),
            Message::Reply(records) => (records, Self::reply),
            Message::Error(complaint) => return self.complaint = Some(complaint.code),
            _ => return self.link.session.refuse_unknown(ErrorCode::NOT_SUPPORTED, &Record::default(), now),
        };
        for record in &records {
            match act(self, record, now) {
                Ok(()) => {}
                Err(code @ ErrorCode::UNKNOWN_REQUEST) => self.link.session.refuse_unknown(code, record, now),
                Err(code) => self.link.session.refuse(code, record, now),
            }
            if !self.link.session.is_up() {
                return;
            }
        }
    }

    /// RFC 8231 section 6.2.
    fn update(&mut self, record: &Record, now: Time) -> Outcome {
        if !self.link.session.peer().stateful {
            return Err(ErrorCode::UPDATE_NOT_ADVERTISED);
        }
        let (srp, object) = addressed(record)?;
        let lsp = self.lsps.get_mut(&object.plsp_id).ok_or(ErrorCode::UNKNOWN_LSP)?;
        if !lsp.status.delegated {
            return Err(ErrorCode::NOT_DELEGATED);
        }
        // Whatever else it holds (section 5.7.3).
        if !object.delegated {
            lsp.take_back(srp, &mut self.link, now);
            return Ok(());
        }
        match Order::read(record, lsp.status.route.setup, &mut self.link.session, now) {
            Ok(order) => lsp.take(order, &mut self.link, now),
            Err(code) => lsp.refuse(Some(srp), code, code.to_string(), &mut self.link, now),
        }
        Ok(())
    }

    /// RFC 8281 section 5.
    fn initiate(&mut self, record: &Record, now: Time) -> Outcome {
        if !self.link.session.peer().update {
            return Err(ErrorCode::NOT_SUPPORTED);
        }
        let (srp, object) = addressed(record)?;
        if srp.flags & Reference::REMOVE != 0 {
            return self.remove(srp, object.plsp_id, now);
        }
        if object.plsp_id != 0 {
            let orphan = self.lsps.get_mut(&object.plsp_id).filter(|lsp| lsp.is_orphan());
            orphan.ok_or(ErrorCode::NONZERO_PLSP_ID)?.delegate(Some(srp), &mut self.link, now);
            return Ok(());
        }
        let order = Order::read(record, SetupType::SR_MPLS, &mut self.link.session, now)?;
        let name = object.name.as_ref().filter(|name| !name.is_empty()).ok_or(ErrorCode::NO_NAME)?;
        let initiated = self.lsps.values().filter(|lsp| lsp.status.initiated).count();
        match self.lsps.values_mut().find(|lsp| lsp.status.name == *name) {
            Some(lsp) if lsp.is_orphan() => {
                lsp.delegate(None, &mut self.link, now);
                lsp.take(order, &mut self.link, now);
            }
            Some(_) => return Err(ErrorCode::NAME_IN_USE),
            None if name.len() > MAX_LSP_NAME_BYTES => return Err(ErrorCode::UNACCEPTABLE),
            None if initiated >= self.link.settings.max_initiated => return Err(ErrorCode::INITIATED_LIMIT),
            None => {
                let ends = record.endpoints.or(object.identifiers.map(|it| it.ends));
                let lsp = Lsp::initiated(self.new_plsp_id(), name, ends, order, now);
                self.lsps.insert(lsp.status.plsp_id, lsp);
            }
        }
        Ok(())
    }

    /// Zero stands for all that the PCE has created and controls.
    fn remove(&mut self, srp: Reference, plsp_id: u32, now: Time) -> Outcome {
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
            lsp.report_removal(Some(srp), &mut self.link, now);
        }
        Ok(())
    }

    /// RFC 5440 section 6.5.
    fn reply(&mut self, record: &Record, now: Time) -> Outcome {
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
        let order = Order::read(&Record { srp: None, ..record.clone() }, setup, &mut self.link.session, now);
        let order =
            order.inspect_err(|code| lsp.status.problem = Some(format!("a path was refused: {code}")))?;
        lsp.take(order, &mut self.link, now);
        Ok(())
    }
}

/// An object that could not be read is missing too, but its own error says more.
fn addressed(record: &Record) -> Result<(Reference, &LspObject), ErrorCode> {
    let srp = record.srp.ok_or(record.fault.unwrap_or(ErrorCode::NO_SRP))?;
    Ok((srp, record.lsp.as_ref().ok_or(record.fault.unwrap_or(ErrorCode::NO_LSP))?))
}
