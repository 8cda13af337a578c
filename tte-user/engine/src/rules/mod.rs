//! Traffic rules, from the configuration and from BGP neighbours.
//!
//! Whenever any of them change, all are gathered into a new [`RuleSet`].

mod entry;
mod redirect;
mod sessions;
mod set;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use tte_core::config::{Config, Mode};
use tte_core::path::Path;
use tte_core::rules::{Redirect, Rule, UnixTime};
use tte_core::units::PathId;

pub use self::entry::{Hits, RuleEntry, RuleId, Timetable};
use self::redirect::RedirectPath;
pub use self::redirect::RuleHooks;
pub use self::sessions::OwnSession;
use self::set::RuleIds;
pub use self::set::{KnownRule, Origin, RuleSet};
use crate::api::{EventKind, Note};
use crate::now::Now;
use crate::plan::Plan;
use crate::system::{KernelState, RouteTable};

/// Calendars become schedules for twice this many seconds, and again when these have passed.
pub(crate) const RENEWAL: u64 = 8 * 86_400;

const NAMED: usize = 4;

/// Why the kernel did not take a set. No rule is in force then, since the old ones may have been withdrawn.
#[derive(Debug)]
pub struct InstallError {
    /// For people.
    pub cause: String,
    /// The kernel was short of memory or descriptors, so another try may succeed.
    pub may_pass: bool,
}

#[derive(Default)]
pub(crate) struct Rules {
    pub learnt: BTreeMap<IpAddr, Vec<Rule>>,
    pub set: Arc<RuleSet>,
    pub redirects: BTreeMap<PathId, (Redirect, RedirectPath)>,
    /// Why the kernel did not take the latest set.
    pub failure: Option<String>,
    /// When the set was made.
    pub made: UnixTime,
    ids: RuleIds,
    /// The kernel has taken a set that is not empty.
    are_enforced: bool,
    /// The set should have been replaced, and was not.
    is_stale: bool,
    /// When the timetable was made, and when it runs out.
    timed: Now,
    edge: Option<UnixTime>,
}

impl Rules {
    /// Makes a new set of all rules, and returns its timetable. It does not while too many identifiers still rest.
    pub fn gather(&mut self, config: &Config, now: Now) -> Option<Timetable> {
        self.is_stale = !self.ids.have_room();
        if self.is_stale {
            return None;
        }
        let span = now.unix()..UnixTime(now.unix().0 + 2 * RENEWAL);
        let configured = config
            .rules
            .iter()
            .map(|it| (Origin::Config(it.name.clone()), it.during(span.clone()), it.when.clone()));
        let learnt = self.learnt.iter().flat_map(|(&neighbour, rules)| {
            rules.iter().map(move |rule| (Origin::Neighbour(neighbour), rule.clone(), Vec::new()))
        });
        let has_backup = |name: &str| config.backups.iter().any(|it| it.name == name && it.has_one_path());
        let set = RuleSet {
            sessions: sessions::own_sessions(config),
            is_observing: config.mode == Mode::Observe,
            ..RuleSet::new(configured.chain(learnt), has_backup, &mut self.ids)
        };
        self.ids.release(&self.set);
        self.set = Arc::new(set);
        self.made = now.unix();
        Some(self.timetable(now))
    }

    pub fn installed(&mut self, outcome: Result<(), InstallError>) {
        self.is_stale |= outcome.as_ref().is_err_and(|error| error.may_pass);
        self.failure = outcome.err().map(|error| error.cause);
        if self.failure.is_some() {
            Arc::make_mut(&mut self.set).order.clear();
        }
        self.are_enforced = !self.set.order.is_empty();
    }

    /// Whether the last try to replace the set has failed for a reason that may have passed.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// Whether the schedules of the configured calendars must be renewed.
    pub fn needs_renewal(&self, config: &Config, now: Now) -> bool {
        !(self.made.0..self.made.0 + RENEWAL).contains(&now.unix().0)
            && config.rules.iter().any(|rule| !rule.when.is_empty())
    }

    /// The next timetable if one is due, with a note of the slots that have begun or ended. The programs know only
    /// the next edge of a slot.
    pub fn follow_clock(&mut self, now: Now) -> Option<(Timetable, Vec<Note>)> {
        if !(self.edge.is_some_and(|edge| edge <= now.unix()) || now.has_stepped_since(self.timed)) {
            return None;
        }
        let notes = [(false, "ended"), (true, "began")].into_iter().filter_map(|(active, verb)| {
            let has_changed = |it: &&KnownRule| {
                it.admission.is_ok()
                    && it.rule.is_active(now.unix()) == active
                    && it.rule.is_active(self.timed.unix()) != active
            };
            let changed: Vec<_> = self.set.known.iter().filter(has_changed).collect();
            let mut names: Vec<_> = changed.iter().take(NAMED).map(|it| it.title()).collect();
            names.extend((changed.len() > NAMED).then(|| format!("{} more", changed.len() - NAMED)));
            (!names.is_empty())
                .then(|| EventKind::Rule.note(format!("a slot {verb} for {}", names.join(", "))))
        });
        let notes = notes.collect();
        Some((self.timetable(now), notes))
    }

    fn timetable(&mut self, now: Now) -> Timetable {
        let (timetable, edge) = self.set.timetable(now);
        (self.timed, self.edge) = (now, edge);
        timetable
    }

    /// Finds where each redirect leads now. If any has changed, it returns the paths of all, and `None` for those that
    /// have gone.
    pub fn resolve(
        &mut self,
        plan: &Plan,
        kernel: &KernelState,
        routes: &dyn RouteTable,
    ) -> Vec<(PathId, Option<Path>)> {
        let resolve = |(id, target): (_, &Redirect)| {
            (id, (target.clone(), RedirectPath::of(target, plan, kernel, routes)))
        };
        let old = std::mem::replace(&mut self.redirects, self.ids.targets().map(resolve).collect());
        let has_changed = old != self.redirects;
        let ids = self.redirects.keys().chain(old.keys()).filter(|_| has_changed);
        ids.map(|&id| (id, self.redirects.get(&id).and_then(|(_, it)| it.hop.clone()))).collect()
    }

    pub fn hooks(&self, kernel: &KernelState) -> RuleHooks {
        if self.are_enforced { RuleHooks::of(kernel) } else { RuleHooks::default() }
    }

    pub fn recycle(&mut self) {
        self.ids.recycle();
    }
}
