//! The daemon's side of the RSVP alarm: it is raised on a link while flows are active there.

use std::net::{IpAddr, Ipv4Addr};

use jiff::Timestamp;
use tte_core::config::Mode;
use tte_proto::rsvp::Cause;

use super::journal::Condition;
use super::layout::LinkLayout;
use super::router::Router;
use crate::api::EventKind;
use crate::feeds::rsvp::{Alarms, Causes};

#[derive(Default)]
pub struct Rsvp {
    alarms: Option<Alarms>,
    causes: Causes,
    notes: Vec<(EventKind, String)>,
}

impl Rsvp {
    pub fn conditions(&self) -> impl Iterator<Item = Condition> {
        self.notes.iter().map(|(kind, message)| Condition {
            kind: *kind,
            link: None,
            message: message.clone(),
        })
    }
}

impl Router {
    /// Follows the latest decisions.
    pub(super) fn sound_alarms(&mut self) {
        let mut notes = Vec::new();
        if !self.config.rsvp_alarm {
            (self.rsvp.alarms, self.rsvp.causes) = Default::default();
        } else if self.rsvp.alarms.is_none() {
            let failed = |error| format!("the RSVP alarm cannot start: {error}; grant tte CAP_NET_RAW");
            self.rsvp.alarms =
                Alarms::start().map_err(|error| notes.push((EventKind::Warning, failed(error)))).ok();
        }
        if let Some(alarms) = &self.rsvp.alarms {
            let (mut causes, hearings) = (Causes::new(), alarms.hearings.borrow().clone());
            for link in
                self.layout.links.iter().filter(|link| self.config.backups_of(&link.interface).count() > 0)
            {
                let Some(ifindex) = link.ifindex else { continue };
                let (cause, hearing) =
                    (self.cause(link, ifindex), hearings.get(&ifindex).cloned().unwrap_or_default());
                if hearing.has_reservations {
                    let state = if cause.is_some() { "raised" } else { "clear" };
                    notes.push((EventKind::Link, format!("{}: the RSVP alarm is {state}", link.interface)));
                }
                notes.extend(
                    hearing
                        .problem
                        .map(|it| (EventKind::Warning, format!("RSVP on {}: {it}", link.interface))),
                );
                causes.insert(ifindex, cause);
            }
            if causes != self.rsvp.causes {
                alarms.set(causes.clone());
                self.rsvp.causes = causes;
            }
        }
        if notes != self.rsvp.notes {
            self.rsvp.notes = notes;
            self.note_conditions();
        }
    }

    fn cause(&self, link: &LinkLayout, ifindex: u32) -> Option<Cause> {
        let status = self.steering.controller().link_status(self.steering.ids().of_link(&link.interface)?)?;
        let new = || {
            let addresses = self.machine.interface(ifindex).into_iter().flat_map(|it| &it.addresses);
            let mut ipv4 =
                addresses.filter_map(|net| if let IpAddr::V4(it) = net.addr() { Some(it) } else { None });
            Cause {
                address: ipv4.next().unwrap_or(Ipv4Addr::UNSPECIFIED),
                since: Timestamp::now().as_second() as u32,
            }
        };
        let is_raised = status.active_flows > 0 && self.config.mode == Mode::Active;
        is_raised.then(|| self.rsvp.causes.get(&ifindex).copied().flatten().unwrap_or_else(new))
    }
}
