//! Make before break: an LSP keeps its path until the router can send along the new one.

use std::time::Duration;

use tte_core::auto_bandwidth::Adjuster;
use tte_core::units::Time;

use super::{Lsp, Occasion};
use crate::pcep::ErrorCode;
use crate::pcep::packet::{LspError, Record, Reference};
use crate::pcep::pcc::order::{Order, Switch};
use crate::pcep::pcc::{HeadEnd, Link, Verdict};

/// How long a first hop may take to answer: the kernel's three probes.
const SETUP_TIME: Duration = Duration::from_secs(3);
/// The most orders that may wait for one LSP.
const MAX_ORDERS: usize = 64;

impl<P> Lsp<P> {
    /// Queues an order. None is skipped, since each may change other attributes.
    pub fn take(&mut self, order: Order, link: &mut Link, now: Time) {
        if self.standing.orders.len() < MAX_ORDERS {
            self.standing.orders.push_back(order);
        } else {
            self.report(Occasion { error: Some(LspError::BUSY), ..Occasion::answer(order.srp) }, link, now);
        }
    }

    /// Carries out the orders that can be, and runs the timers. Returns whether the LSP stays.
    pub fn advance(&mut self, head: &mut impl HeadEnd<Path = P>, link: &mut Link, now: Time) -> bool {
        while let Some(mut order) = self.standing.orders.pop_front() {
            let (code, cause) =
                match (!order.route.is_empty()).then(|| head.examine(&self.status, &order.route)) {
                    None => {
                        self.obey(order, None, link, now);
                        continue;
                    }
                    Some(Verdict::Ready(path)) => {
                        self.obey(order, Some(path), link, now);
                        continue;
                    }
                    Some(Verdict::Waiting(_)) if now < *order.expires.get_or_insert(now + SETUP_TIME) => {
                        self.standing.orders.push_front(order);
                        break;
                    }
                    Some(Verdict::Waiting(cause)) => (ErrorCode::UNACCEPTABLE, cause),
                    Some(Verdict::Refused(code, cause)) => (code, cause),
                };
            self.refuse(order.srp, code, format!("{}: {cause}", order.route), link, now);
            if self.status.initiated && !self.standing.announced {
                return false;
            }
        }
        self.run_timers(link, now)
    }

    fn obey(&mut self, order: Order, path: Option<P>, link: &mut Link, now: Time) {
        let is_first = !self.standing.updated;
        // A reply, or the order that creates the LSP, comes before the delegation.
        self.standing.updated |= order.srp.is_some() && self.standing.announced;
        // An empty first update only accepts the delegation (RFC 8231 section 5.7.1).
        if path.is_some() || !is_first || order.bandwidth.is_some() {
            (self.status.route, self.status.up, self.path) = (order.route, path.is_some(), path);
            self.status.problem = (!self.status.up).then(|| "the PCE has found no path".into());
        }
        self.status.bandwidth = order.bandwidth.unwrap_or(self.status.bandwidth);
        match order.auto_bandwidth {
            Switch::Unchanged => {}
            Switch::Off => self.status.auto_bandwidth = None,
            Switch::On(changes) => {
                if self.status.auto_bandwidth.is_none() {
                    self.adjuster = Adjuster::new(self.counted);
                }
                self.status.auto_bandwidth.get_or_insert_default().apply(&changes);
            }
        }
        if order.srp.is_some() || self.status.up {
            (self.expires, self.standing.next_call, self.standing.retry) = (None, None, Duration::ZERO);
            self.standing.offer = None;
            self.announce(link);
        }
        self.report(Occasion::answer(order.srp), link, now);
    }

    /// The error tells why, and the report that the old path stays (RFC 8231 sections 6.2 and 7.3.3).
    pub fn refuse(
        &mut self,
        srp: Option<Reference>,
        code: ErrorCode,
        cause: String,
        link: &mut Link,
        now: Time,
    ) {
        self.status.problem = Some(format!("a path was refused: {cause}"));
        link.session.refuse(code, &Record { srp, ..Record::default() }, now);
        self.report(Occasion { error: Some(LspError::UNACCEPTABLE), ..Occasion::answer(srp) }, link, now);
    }

    /// Holds its route against the router. One that fails is kept, and is up again when it works.
    pub fn review(&mut self, head: &mut impl HeadEnd<Path = P>, link: &mut Link, now: Time) {
        if self.status.route.is_empty() {
            return;
        }
        self.path = match head.examine(&self.status, &self.status.route) {
            Verdict::Ready(path) => Some(path),
            Verdict::Waiting(cause) | Verdict::Refused(_, cause) => {
                self.status.problem = Some(cause);
                None
            }
        };
        if std::mem::replace(&mut self.status.up, self.path.is_some()) != self.status.up {
            self.status.problem.take_if(|_| self.path.is_some());
            self.changed(link, now);
        }
    }
}
