//! The exchange of routes in an established session.

use std::time::Duration;

use tte_core::units::Time;

use super::counters::Dropped;
use super::{Peer, Settings, Side};
use crate::bgp::packet::{AfiSafi, Code, Context, Message, Open, Update};
use crate::bgp::{Ending, Family, Fault};

/// A neighbour that marks no end of its link state is taken to have sent all when it pauses this long...
const PAUSE: Duration = Duration::from_secs(2);
/// ...or at the latest this long after the start, since loads keep changing.
const LONGEST_START: Duration = Duration::from_secs(30);
/// Rules that were turned away are asked for again no more often than this.
const REFRESH_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Exchange {
    side: Side,
    open: Open,
    /// The families that both have offered.
    shared: Vec<Family>,
    since: Time,
    /// When the link state is taken to be complete. `None` once it is.
    settling: Option<Time>,
    next_refresh: Time,
}

impl Peer {
    /// While a session is established: the neighbour's OPEN with the agreed hold time, the families that both have
    /// offered, and when it began.
    pub fn session(&self) -> Option<(&Open, &[Family], Time)> {
        self.exchange.as_ref().map(|exchange| (&exchange.open, exchange.shared.as_slice(), exchange.since))
    }

    /// Whether it has sent all the link state that it had when the session began.
    pub fn has_whole_link_state(&self) -> bool {
        let is_whole =
            |exchange: &Exchange| exchange.shared.contains(&Family::LinkState) && exchange.settling.is_none();
        self.exchange.as_ref().is_some_and(is_whole)
    }

    pub(super) fn establish(&mut self, side: Side, open: &Open, now: Time) {
        if self.is_connected(side.other()) {
            self.end(side.other(), Code::COLLISION.into());
        }
        let is_shared = |&family: &Family| {
            let is_implied = family == Family::Ipv4Unicast && open.families.is_empty();
            is_implied || open.families.contains(&AfiSafi::of(family, self.settings.code_points))
        };
        let shared: Vec<_> = self.offered.iter().copied().filter(is_shared).collect();
        self.sending.restart(&shared);
        self.counters.sessions += 1;
        let settling = shared.contains(&Family::LinkState).then(|| now + LONGEST_START);
        self.exchange =
            Some(Exchange { side, open: open.clone(), shared, since: now, settling, next_refresh: now });
    }

    pub(super) fn update(&mut self, body: &[u8], now: Time) -> Result<(), Ending> {
        let Some(exchange) = &mut self.exchange else { return Ok(()) };
        let update = Update::decode(body, &exchange.context(&self.offered, &self.settings))?;
        let mut faults = self.rib.apply(&update, &self.settings, now)?;
        faults.extend(update.skipped.map(|it| Dropped { route: None, fault: Fault::Family(it.0, it.1) }));
        self.counters.count(&faults, body);
        for &(family, _) in update.withdrawn.iter().chain(&update.reached) {
            self.changes.note(family);
            if let (Family::LinkState, Some(settled)) = (family, &mut exchange.settling) {
                *settled = (now + PAUSE).min(exchange.since + LONGEST_START);
            }
        }
        if update.end_of_rib == Some(Family::LinkState) {
            (exchange.settling, self.changes.link_state) = (None, true);
        }
        Ok(())
    }

    pub(super) fn poll_exchange(&mut self, now: Time) {
        let refreshes = now >= self.refresh_time();
        let Some(exchange) = &mut self.exchange else { return };
        self.changes.link_state |= exchange.settling.take_if(|settled| now >= *settled).is_some();
        if refreshes {
            let side = exchange.side;
            exchange.next_refresh = now + REFRESH_PERIOD;
            for family in std::mem::take(&mut self.rib.missed) {
                self.send(side, &Message::RouteRefresh(AfiSafi::of(family, self.settings.code_points)));
            }
        }
    }

    pub(super) fn exchange_deadline(&self) -> Time {
        self.exchange
            .as_ref()
            .and_then(|exchange| exchange.settling)
            .unwrap_or(Time::MAX)
            .min(self.refresh_time())
    }

    /// When to ask again for rules that were turned away, now that there is room.
    fn refresh_time(&self) -> Time {
        let fit =
            !self.rib.missed.is_empty() && self.rib.rule_count() < self.settings.neighbor.max_rules as usize;
        let able = self.exchange.as_ref().filter(|exchange| fit && exchange.open.route_refresh);
        able.map_or(Time::MAX, |exchange| exchange.next_refresh)
    }

    pub(super) fn send_updates(&mut self, side: Side) {
        let Some(exchange) = self.exchange.as_ref().filter(|exchange| exchange.side == side) else { return };
        for body in self.sending.take(self.settings.asn, &exchange.context(&exchange.shared, &self.settings))
        {
            self.send(side, &Message::Update(&body));
        }
    }
}

impl Exchange {
    fn context<'a>(&self, families: &'a [Family], settings: &Settings) -> Context<'a> {
        let (code_points, four_octet_as) = (settings.code_points, self.open.four_octet_as);
        Context { families, code_points, four_octet_as, internal: settings.is_internal() }
    }
}
