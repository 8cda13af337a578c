//! One LSP at its head end: its delegation and its path.
//!
//! Make before break: an LSP keeps its path until the router can send along the new one.

mod report;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use tte_core::auto_bandwidth::{Adjuster, Attributes};
use tte_core::config::BringUp;
use tte_core::units::Time;

use self::report::{Description, ReportCause};
use super::update::{PathUpdate, Switch};
use super::{HeadEnd, Link, LspConfig, Verdict};
use crate::pcep::packet::{Endpoints, LspError, Nai, Record, Reference, Route};
use crate::pcep::{ErrorCode, LspStatus};

/// The wait before a path is requested again. It doubles up to [`PCE_TIMEOUT`].
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// How long a request may go unanswered, and how long a returned delegation is not offered again.
const PCE_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a first hop may take to answer: the kernel's three probes.
const SETUP_TIME: Duration = Duration::from_secs(3);
/// The most updates that may wait for one LSP.
const MAX_QUEUED_UPDATES: usize = 64;

#[derive(Debug)]
pub(super) struct Lsp<P> {
    pub status: LspStatus,
    /// Present while the LSP is up.
    pub path: Option<P>,
    /// `None` if a PCE has created it.
    config: Option<LspConfig>,
    source: IpAddr,
    adjuster: Adjuster,
    /// Up to when its bytes have been counted. The next count covers the time since, so a first sample begins here.
    counted: Time,
    /// When what the PCE has set is flushed, while no PCE controls it.
    expires: Option<Time>,
    session: SessionState,
}

/// What lasts only as long as a session.
#[derive(Debug, Default)]
struct SessionState {
    /// Whether the PCE has had a report of it.
    announced: bool,
    /// The attributes that the PCE was last told.
    reported: Option<Attributes>,
    /// Whether the PCE has yet to hear of an adjustment.
    adjusted: bool,
    /// Whether the PCE has sent an update.
    updated: bool,
    updates: VecDeque<PathUpdate>,
    /// When the PCE is next asked for a path, or else offered the delegation again.
    next_attempt: Option<Time>,
    /// When a returned delegation was last offered again, and when the path would have expired otherwise.
    offer: Option<(Time, Time)>,
    request: Option<u32>,
    retry: Duration,
}

impl<P> Lsp<P> {
    pub fn configured(plsp_id: u32, config: &LspConfig, now: Time) -> Self {
        let status = LspStatus {
            name: config.name.clone(),
            plsp_id,
            endpoint: Some(config.backup.endpoint),
            route: Route::empty(config.backup.setup.into()),
            bandwidth: config.backup.bandwidth,
            auto_bandwidth: config.backup.auto_bandwidth.clone(),
            ..LspStatus::default()
        };
        Self { config: Some(config.clone()), ..Self::new(status, config.source, now) }
    }

    /// Without `ends`, the last segment may tell where it leads (RFC 8281 section 5.3).
    pub fn initiated(
        plsp_id: u32,
        name: &str,
        ends: Option<Endpoints>,
        update: PathUpdate,
        now: Time,
    ) -> Self {
        let last = update.route.segments.last().and_then(|segment| match segment.nai? {
            Nai::Node(address) => Some(address),
            _ => None,
        });
        let status = LspStatus {
            name: name.to_owned(),
            plsp_id,
            endpoint: ends.map(|ends| ends.destination).filter(|it| !it.is_unspecified()).or(last),
            initiated: true,
            route: Route::empty(update.route.setup),
            ..LspStatus::default()
        };
        let mut lsp = Self::new(status, ends.map_or(Ipv4Addr::UNSPECIFIED.into(), |ends| ends.source), now);
        lsp.session.updates.push_back(update);
        lsp
    }

    fn new(status: LspStatus, source: IpAddr, now: Time) -> Self {
        let (adjuster, session) = (Adjuster::new(now), SessionState::default());
        Self { status, path: None, config: None, source, adjuster, counted: now, expires: None, session }
    }

    /// Applies the configuration that now has its name. Returns whether it is still the same LSP.
    pub fn follow(&mut self, config: Option<&LspConfig>, link: &mut Link, now: Time) -> bool {
        let (Some(old), Some(new)) = (&self.config, config) else {
            return self.config.is_none() && config.is_none();
        };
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
            (self.config, self.source) = (Some(new.clone()), new.source);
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
            self.report(ReportCause::default(), link, now);
        }
        if !self.status.delegated && !self.status.initiated {
            self.session.next_attempt = Some(now);
        }
    }

    /// From now on the LSP is reported, and delegated, as far as the PCE supports either.
    fn announce(&mut self, link: &Link) {
        let peer = link.session.peer();
        (self.session.announced, self.status.delegated) = (peer.stateful, peer.update);
        self.expires.take_if(|_| peer.update);
    }

    pub fn delegate(&mut self, srp: Option<Reference>, link: &mut Link, now: Time) {
        self.announce(link);
        self.report(ReportCause::answer(srp), link, now);
    }

    /// The PCE returns the delegation (RFC 8231 section 5.7.3).
    pub fn take_back(&mut self, srp: Reference, link: &mut Link, now: Time) {
        // A refused offer does not extend the state timeout (RFC 8231 section 5.7.2.2).
        let refused = self.session.offer.take().filter(|&(offered, _)| now < offered + PCE_TIMEOUT);
        self.expires = refused.map(|(_, expires)| expires);
        self.orphan(link, now);
        self.session.updates.clear();
        self.session.next_attempt = self.config.as_ref().map(|_| now + PCE_TIMEOUT);
        self.status.problem = Some("the PCE has returned the delegation".into());
        self.report(ReportCause::answer(Some(srp)), link, now);
    }

    /// Returns whether it stays. One that was still being created does not.
    pub fn lose_session(&mut self, link: &Link, now: Time) -> bool {
        self.orphan(link, now);
        std::mem::take(&mut self.session).announced || self.config.is_some() || !self.status.route.is_empty()
    }

    fn orphan(&mut self, link: &Link, now: Time) {
        self.status.delegated = false;
        self.expires.get_or_insert(now + link.settings.timers.state_timeout);
    }

    /// Whether a PCE has created it, and none controls it.
    pub fn is_orphan(&self) -> bool {
        self.status.initiated && self.expires.is_some()
    }

    /// Returns whether the LSP stays.
    fn run_timers(&mut self, link: &mut Link, now: Time) -> bool {
        if self.expires.take_if(|&mut time| time <= now).is_some() {
            let Some(config) = &self.config else {
                self.report_removal(None, link, now);
                return false;
            };
            let had_path = !self.status.route.is_empty();
            let Self { status, adjuster, .. } = Self::configured(self.status.plsp_id, config, now);
            (self.status, self.adjuster, self.path) = (status, adjuster, None);
            self.status.problem = had_path.then(|| "its path has outlived the state timeout".into());
            self.report(ReportCause::default(), link, now);
        }
        if self.session.next_attempt.take_if(|&mut time| time <= now).is_some() {
            if self.session.announced && link.session.peer().update {
                self.session.offer = self.expires.map(|expires| (now, expires));
                self.delegate(None, link, now);
            } else {
                self.session.request = Some(self.description().request(link, now));
                self.session.next_attempt = Some(now + PCE_TIMEOUT);
            }
        }
        true
    }

    pub fn deadline(&self) -> Time {
        let update = self.session.updates.front().and_then(|update| update.expires);
        [self.expires, self.session.next_attempt, update].into_iter().flatten().min().unwrap_or(Time::MAX)
    }

    pub fn awaits(&self, request: u32) -> bool {
        self.session.request == Some(request)
    }

    /// Schedules the next request, which a reply with a path cancels.
    pub fn answered(&mut self, now: Time) {
        let retry = (self.session.retry * 2).clamp(FIRST_RETRY, PCE_TIMEOUT);
        (self.session.request, self.session.retry, self.session.next_attempt) =
            (None, retry, Some(now + retry));
    }

    pub fn count(&mut self, bytes: u64, link: &mut Link, now: Time) {
        self.counted = now;
        let LspStatus { auto_bandwidth: Some(attributes), bandwidth, .. } = &mut self.status else { return };
        if let Some(adjusted) = self.adjuster.count(bytes, now, attributes, *bandwidth) {
            (*bandwidth, self.session.adjusted) = (adjusted, true);
        }
        if self.session.adjusted && !link.session.is_overwhelmed(now) {
            self.changed(link, now);
        }
    }

    /// Queues an update. None is skipped, since each may change other attributes.
    pub fn take(&mut self, update: PathUpdate, link: &mut Link, now: Time) {
        if self.session.updates.len() < MAX_QUEUED_UPDATES {
            self.session.updates.push_back(update);
        } else {
            self.report(
                ReportCause { error: Some(LspError::BUSY), ..ReportCause::answer(update.srp) },
                link,
                now,
            );
        }
    }

    /// Carries out the updates that can be, and runs the timers. Returns whether the LSP stays.
    pub fn advance(&mut self, head: &mut impl HeadEnd<Path = P>, link: &mut Link, now: Time) -> bool {
        while let Some(mut update) = self.session.updates.pop_front() {
            let (code, cause) =
                match (!update.route.is_empty()).then(|| head.examine(&self.status, &update.route)) {
                    None => {
                        self.apply(update, None, link, now);
                        continue;
                    }
                    Some(Verdict::Ready(path)) => {
                        self.apply(update, Some(path), link, now);
                        continue;
                    }
                    Some(Verdict::Waiting(_)) if now < *update.expires.get_or_insert(now + SETUP_TIME) => {
                        self.session.updates.push_front(update);
                        break;
                    }
                    Some(Verdict::Waiting(cause)) => (ErrorCode::UNACCEPTABLE, cause),
                    Some(Verdict::Refused(code, cause)) => (code, cause),
                };
            self.refuse(update.srp, code, format!("{}: {cause}", update.route), link, now);
            if self.status.initiated && !self.session.announced {
                return false;
            }
        }
        self.run_timers(link, now)
    }

    fn apply(&mut self, update: PathUpdate, path: Option<P>, link: &mut Link, now: Time) {
        let is_first = !self.session.updated;
        // A reply, or the update that creates the LSP, comes before the delegation.
        self.session.updated |= update.srp.is_some() && self.session.announced;
        // An empty first update only accepts the delegation (RFC 8231 section 5.7.1).
        if path.is_some() || !is_first || update.bandwidth.is_some() {
            (self.status.route, self.status.up, self.path) = (update.route, path.is_some(), path);
            self.status.problem = (!self.status.up).then(|| "the PCE has found no path".into());
        }
        self.status.bandwidth = update.bandwidth.unwrap_or(self.status.bandwidth);
        match update.auto_bandwidth {
            Switch::Unchanged => {}
            Switch::Off => self.status.auto_bandwidth = None,
            Switch::On(changes) => {
                if self.status.auto_bandwidth.is_none() {
                    self.adjuster = Adjuster::new(self.counted);
                }
                self.status.auto_bandwidth.get_or_insert_default().apply(&changes);
            }
        }
        if update.srp.is_some() || self.status.up {
            (self.expires, self.session.next_attempt, self.session.retry) = (None, None, Duration::ZERO);
            self.session.offer = None;
            self.announce(link);
        }
        self.report(ReportCause::answer(update.srp), link, now);
    }

    /// The PCErr gives the cause, and the report says that the old path stays (RFC 8231 sections 6.2 and 7.3.3).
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
        self.report(
            ReportCause { error: Some(LspError::UNACCEPTABLE), ..ReportCause::answer(srp) },
            link,
            now,
        );
    }

    /// Checks its route against the router. A route that fails is kept, and is up again when it works.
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

    pub fn report_removal(&mut self, srp: Option<Reference>, link: &mut Link, now: Time) {
        (self.status.up, self.path) = (false, None);
        self.report(ReportCause { removed: true, ..ReportCause::answer(srp) }, link, now);
    }

    fn report(&mut self, cause: ReportCause, link: &mut Link, now: Time) {
        self.session.adjusted = false;
        if self.session.announced {
            let mut reported = self.session.reported.take();
            self.description().report(cause, &mut reported, link, now);
            self.session.reported = reported;
        }
    }

    fn description(&self) -> Description<'_> {
        let avoid = self.config.as_ref().map_or(&[][..], |config| &config.avoid);
        Description { status: &self.status, source: self.source, avoid }
    }

    /// Reports a change that may call for another path. A PCE that cannot update must be asked for that.
    fn changed(&mut self, link: &mut Link, now: Time) {
        self.report(ReportCause::default(), link, now);
        if link.synchronised && !link.session.peer().update && self.config.is_some() {
            self.session.next_attempt.get_or_insert(now);
        }
    }
}
