//! Traffic rules as FlowSpec defines them (RFC 8955, RFC 8956): a filter, actions, and when they apply.

mod action;
mod calendar;
mod condition;
mod filter;
mod limits;
mod order;
mod packet;
mod schedule;
mod words;

use std::collections::BTreeSet;

pub use action::{Actions, Redirect};
pub use calendar::{Calendar, CalendarError, time_zone};
pub use condition::{Condition, Pattern, Term, Test};
pub use filter::{Family, Field, Filter, Syntax};
pub use limits::{Budget, MAX_REDIRECTS, MAX_RULE_TERMS, MAX_RULES, MAX_TERMS, Refusal};
pub use order::{ranking, standard_order};
pub use packet::{Ethernet, Ip, Packet, Transport, VlanTag, fragment};
pub use schedule::{DEFAULT_PRIORITY, End, Recurrence, Schedule, ScheduleError, UnixTime};
pub use words::{parse_ip, parse_mac, parse_terms, parse_value};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rule {
    /// The order number of FlowSpec v2, lowest first. Rules without one come after all that have one.
    pub order: Option<u32>,
    pub filter: Filter,
    pub actions: Actions,
    /// The rule acts inside the slots of any of these, and always if there are none.
    pub schedules: Vec<Schedule>,
}

impl Rule {
    /// The highest priority among the schedules that have a slot at `now`, or `None` if the rule is idle.
    pub fn priority_at(&self, now: UnixTime) -> Option<u8> {
        if self.schedules.is_empty() {
            return Some(DEFAULT_PRIORITY);
        }
        self.schedules.iter().filter(|schedule| schedule.is_active(now)).map(Schedule::priority).max()
    }

    /// The priorities that it can have, each once.
    pub fn priorities(&self) -> BTreeSet<u8> {
        let always = self.schedules.is_empty().then_some(DEFAULT_PRIORITY);
        self.schedules.iter().map(Schedule::priority).chain(always).collect()
    }

    /// Checks that a router can enforce the rule exactly.
    pub fn check(&self) -> Result<(), Refusal> {
        limits::check(self)
    }

    pub fn is_active(&self, now: UnixTime) -> bool {
        self.priority_at(now).is_some()
    }

    /// The first instant after `now` at which [`Self::is_active`] changes. Slots that touch count as one, up to
    /// some thousands of them.
    pub fn next_toggle(&self, now: UnixTime) -> Option<UnixTime> {
        let changes = std::iter::successors(self.next_change(now), |&change| self.next_change(change));
        let active = self.is_active(now);
        changes.take(4096).find(|&change| self.is_active(change) != active)
    }

    /// The first instant after `now` at which one of the schedules starts or stops. Nothing changes before it.
    pub fn next_change(&self, now: UnixTime) -> Option<UnixTime> {
        self.schedules.iter().filter_map(|schedule| schedule.next_change(now)).min()
    }
}
