//! One LSP at its head end: its life, and who controls it.

mod path;
mod report;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use tte_core::auto_bandwidth::{Adjuster, Attributes};
use tte_core::config::BringUp;
use tte_core::units::Time;

use self::report::Occasion;
use super::order::Order;
use super::{Link, Wish};
use crate::pcep::LspStatus;
use crate::pcep::packet::{Endpoints, Nai, Reference, Route};

/// The wait before a path is requested again. It doubles up to [`PATIENCE`].
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// How long a request may go unanswered, and how long a returned delegation is not offered again.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Lsp<P> {
    pub status: LspStatus,
    /// While it is up.
    pub path: Option<P>,
    /// `None` if a PCE has created it.
    wish: Option<Wish>,
    source: IpAddr,
    adjuster: Adjuster,
    /// Up to when its bytes have been counted. The next count covers the time since, so a first sample begins here.
    counted: Time,
    /// When what the PCE has set is flushed, while no PCE controls it.
    expires: Option<Time>,
    standing: Standing,
}

/// What lasts only as long as a session.
#[derive(Debug, Default)]
struct Standing {
    /// Whether the PCE has had a report of it.
    announced: bool,
    /// The attributes that the PCE was last told.
    told: Option<Attributes>,
    /// Whether the PCE has yet to hear of an adjustment.
    adjusted: bool,
    /// Whether the PCE has sent an update.
    updated: bool,
    orders: VecDeque<Order>,
    /// When the PCE is next asked for a path, or else offered the delegation again.
    next_call: Option<Time>,
    /// When a returned delegation was last offered again, and when the path would have expired otherwise.
    offer: Option<(Time, Time)>,
    request: Option<u32>,
    retry: Duration,
}

impl<P> Lsp<P> {
    pub fn configured(plsp_id: u32, wish: &Wish, now: Time) -> Self {
        let status = LspStatus {
            name: wish.name.clone(),
            plsp_id,
            endpoint: Some(wish.backup.endpoint),
            route: Route::empty(wish.backup.setup.into()),
            bandwidth: wish.backup.bandwidth,
            auto_bandwidth: wish.backup.auto_bandwidth.clone(),
            ..LspStatus::default()
        };
        Self { wish: Some(wish.clone()), ..Self::new(status, wish.source, now) }
    }

    /// Without `ends`, the last segment may tell where it leads (RFC 8281 section 5.3).
    pub fn initiated(plsp_id: u32, name: &str, ends: Option<Endpoints>, order: Order, now: Time) -> Self {
        let last = order.route.segments.last().and_then(|segment| match segment.nai? {
            Nai::Node(address) => Some(address),
            _ => None,
        });
        let status = LspStatus {
            name: name.to_owned(),
            plsp_id,
            endpoint: ends.map(|ends| ends.destination).filter(|it| !it.is_unspecified()).or(last),
            initiated: true,
            route: Route::empty(order.route.setup),
            ..LspStatus::default()
        };
        let mut lsp = Self::new(status, ends.map_or(Ipv4Addr::UNSPECIFIED.into(), |ends| ends.source), now);
        lsp.standing.orders.push_back(order);
        lsp
    }

    fn new(status: LspStatus, source: IpAddr, now: Time) -> Self {
        let (adjuster, standing) = (Adjuster::new(now), Standing::default());
        Self { status, path: None, wish: None, source, adjuster, counted: now, expires: None, standing }
    }

    /// Takes up what the configuration now says under its name. Returns whether it is still the same LSP.
    pub fn follow(&mut self, wish: Option<&Wish>, link: &mut Link, now: Time) -> bool {
        let (Some(old), Some(new)) = (&self.wish, wish) else { return self.wish.is_none() && wish.is_none() };
        if (old.backup.endpoint, old.backup.setup) != (new.backup.endpoint, new.backup.setup) {
            return false;
        }
        if old.backup.bandwidth != new.backup.bandwidth {
            self.status.bandwidth = new.backup.bandwidth;
        }
        if old.backup.auto_bandwidth != new.backup.auto_bandwidth {
            (self.status.auto_bandwidth, self.adjuster) =
                (new.backup.auto_bandwidth.clone(), Adjuster::new(self.counted));
        }
        if old != new {
            (self.wish, self.source) = (Some(new.clone()), new.source);
            self.changed(link, now);
        }
        true
    }

    /// Tells a new session of it. Stateful bring-up delegates it as it is; stateless bring-up asks first.
    pub fn introduce(&mut self, link: &mut Link, now: Time) {
        let peer = link.session.peer();
        let is_stateful = peer.update && link.settings.bring_up == BringUp::Stateful;
        if is_stateful || self.status.initiated || !self.status.route.is_empty() {
            self.announce(link);
            self.report(Occasion::default(), link, now);
        }
        if !self.status.delegated && !self.status.initiated {
            self.standing.next_call = Some(now);
        }
    }

    /// From now on it is reported, and delegated, as far as the PCE can do either.
    fn announce(&mut self, link: &Link) {
        let peer = link.session.peer();
        (self.standing.announced, self.status.delegated) = (peer.stateful, peer.update);
        self.expires.take_if(|_| peer.update);
    }

    pub fn delegate(&mut self, srp: Option<Reference>, link: &mut Link, now: Time) {
        self.announce(link);
        self.report(Occasion::answer(srp), link, now);
    }

    /// The PCE returns the delegation (RFC 8231 section 5.7.3).
    pub fn take_back(&mut self, srp: Reference, link: &mut Link, now: Time) {
        // An offer that is refused wins the path no time (RFC 8231 section 5.7.2.2).
        let refused = self.standing.offer.take().filter(|&(offered, _)| now < offered + PATIENCE);
        self.expires = refused.map(|(_, expires)| expires);
        self.orphan(link, now);
        self.standing.orders.clear();
        self.standing.next_call = self.wish.as_ref().map(|_| now + PATIENCE);
        self.status.problem = Some("the PCE has returned the delegation".into());
        self.report(Occasion::answer(Some(srp)), link, now);
    }

    /// Returns whether it stays. One that was still being created does not.
    pub fn lose_session(&mut self, link: &Link, now: Time) -> bool {
        self.orphan(link, now);
        std::mem::take(&mut self.standing).announced || self.wish.is_some() || !self.status.route.is_empty()
    }

    fn orphan(&mut self, link: &Link, now: Time) {
        self.status.delegated = false;
        self.expires.get_or_insert(now + link.settings.timers.state_timeout);
    }

    /// Whether a PCE has created it, and none controls it.
    pub fn is_orphan(&self) -> bool {
        self.status.initiated && self.expires.is_some()
    }

    /// Returns whether it stays.
    fn run_timers(&mut self, link: &mut Link, now: Time) -> bool {
        if self.expires.take_if(|&mut time| time <= now).is_some() {
            let Some(wish) = &self.wish else {
                self.report_removal(None, link, now);
                return false;
            };
            let had_path = !self.status.route.is_empty();
            let Self { status, adjuster, .. } = Self::configured(self.status.plsp_id, wish, now);
            (self.status, self.adjuster, self.path) = (status, adjuster, None);
            self.status.problem = had_path.then(|| "its path has outlived the state timeout".into());
            self.report(Occasion::default(), link, now);
        }
        if self.standing.next_call.take_if(|&mut time| time <= now).is_some() {
            if self.standing.announced && link.session.peer().update {
                self.standing.offer = self.expires.map(|expires| (now, expires));
                self.delegate(None, link, now);
            } else {
                self.request(link, now);
            }
        }
        true
    }

    pub fn deadline(&self) -> Time {
        let order = self.standing.orders.front().and_then(|order| order.expires);
        [self.expires, self.standing.next_call, order].into_iter().flatten().min().unwrap_or(Time::MAX)
    }

    pub fn awaits(&self, request: u32) -> bool {
        self.standing.request == Some(request)
    }

    /// Unless the answer gives it a path, it asks again.
    pub fn answered(&mut self, now: Time) {
        let retry = (self.standing.retry * 2).clamp(FIRST_RETRY, PATIENCE);
        (self.standing.request, self.standing.retry, self.standing.next_call) =
            (None, retry, Some(now + retry));
    }

    pub fn count(&mut self, bytes: u64, link: &mut Link, now: Time) {
        self.counted = now;
        let LspStatus { auto_bandwidth: Some(attributes), bandwidth, .. } = &mut self.status else { return };
        if let Some(adjusted) = self.adjuster.count(bytes, now, attributes, *bandwidth) {
            (*bandwidth, self.standing.adjusted) = (adjusted, true);
        }
        if self.standing.adjusted && !link.session.is_overwhelmed(now) {
            self.changed(link, now);
        }
    }

    /// Reports a change that may call for another path. A PCE that cannot update must be asked for that.
    fn changed(&mut self, link: &mut Link, now: Time) {
        self.report(Occasion::default(), link, now);
        if link.synchronised && !link.session.peer().update && self.wish.is_some() {
            self.standing.next_call.get_or_insert(now);
        }
    }
}
