//! The daemon's side of the RSVP alarm: it is raised on a link while flows are active there.

use std::net::{IpAddr, Ipv4Addr};

use jiff::Timestamp;
use tte_core::config::Mode;
use tte_engine::report::View;
use tte_proto::rsvp::Cause;

use crate::api::{EventKind, Note};
use crate::feeds::rsvp::{Alarms, Causes};

#[derive(Default)]
pub struct Rsvp {
    pub conditions: Vec<Note>,
    alarms: Option<Alarms>,
    causes: Causes,
}

impl Rsvp {
    /// Follows the latest decisions. Returns whether the conditions have changed.
    pub fn follow(&mut self, view: &View<'_>) -> bool {
        let mut notes = Vec::new();
        if !view.config.rsvp_alarm {
            (self.alarms, self.causes) = Default::default();
        } else if self.alarms.is_none() {
            let failed = |error| format!("the RSVP alarm cannot start: {error}; grant tte CAP_NET_RAW");
            self.alarms =
                Alarms::start().map_err(|error| notes.push(EventKind::Warning.note(failed(error)))).ok();
        }
        if let Some(alarms) = &self.alarms {
            let (mut causes, hearings) = (Causes::new(), alarms.hearings.borrow().clone());
            for link in view.plan.links.iter().filter(|it| view.config.backups_of(&it.interface).count() > 0)
            {
                let (Some(ifindex), name) = (link.ifindex, &link.interface) else { continue };
                let is_raised = view.config.mode == Mode::Active
                    && view.decided(link).is_some_and(|it| it.active_flows > 0);
                let hearing = hearings.get(&ifindex).cloned().unwrap_or_default();
                if hearing.has_reservations {
                    let state = if is_raised { "raised" } else { "clear" };
                    notes.push(EventKind::Link.note(format!("{name}: the RSVP alarm is {state}")));
                }
                notes.extend(
                    hearing.problem.map(|it| EventKind::Warning.note(format!("RSVP on {name}: {it}"))),
                );
                let known = self.causes.get(&ifindex).copied().flatten();
                causes.insert(ifindex, is_raised.then(|| known.unwrap_or_else(|| new_cause(view, ifindex))));
            }
            if causes != self.causes {
                alarms.set(causes.clone());
                self.causes = causes;
            }
        }
        std::mem::replace(&mut self.conditions, notes) != self.conditions
    }
}

fn new_cause(view: &View<'_>, ifindex: u32) -> Cause {
    let addresses = view.kernel.interface(ifindex).into_iter().flat_map(|it| &it.addresses);
    let mut ipv4 = addresses.filter_map(|net| if let IpAddr::V4(it) = net.addr() { Some(it) } else { None });
    Cause {
        address: ipv4.next().unwrap_or(Ipv4Addr::UNSPECIFIED),
        since: Timestamp::now().as_second() as u32,
    }
}
