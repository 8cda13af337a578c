//! The rules that a router holds: which of them it enforces, in what order, and which act when.

use std::net::IpAddr;

use tte_core::rules::{Actions, Budget, Calendar, Redirect, Refusal, Rule, UnixTime, ranking};
use tte_core::units::PathId;
use tte_ebpf::MAX_PATHS;

use super::entry::{RuleEntry, RuleId, Timetable};
use super::sessions::OwnSession;
use crate::now::Now;
use crate::paths::FIRST_RULE_PATH;
use crate::pool::Interner;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    /// With its name.
    Config(String),
    Neighbour(IpAddr),
}

#[derive(Clone, Debug)]
pub struct KnownRule {
    pub origin: Origin,
    pub rule: Rule,
    pub when: Vec<Calendar>,
    pub admission: Result<Admitted, Refusal>,
}

impl KnownRule {
    /// Such as `rule "night"`.
    pub fn title(&self) -> String {
        match &self.origin {
            Origin::Config(name) => format!("rule \"{name}\""),
            Origin::Neighbour(address) => format!("rule \"{}\" from {address}", self.rule.filter),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Admitted {
    pub id: RuleId,
    target: Option<u32>,
}

/// Identifiers that stay with a rule, or with the target of a redirect, from one set to the next.
#[derive(Default)]
pub struct RuleIds {
    rules: Interner<(Origin, Rule)>,
    targets: Interner<Redirect>,
}

impl RuleIds {
    pub fn targets(&self) -> impl Iterator<Item = (PathId, &Redirect)> {
        self.targets.iter().map(|(id, target)| (path_of(id), target))
    }

    pub fn release(&mut self, set: &RuleSet) {
        for admitted in set.known.iter().filter_map(|known| known.admission.as_ref().ok()) {
            self.rules.release(admitted.id.0);
            self.targets.release(admitted.target.unwrap_or(0));
        }
    }

    pub fn recycle(&mut self) {
        self.rules.recycle();
        self.targets.recycle();
    }

    /// Whether the paths of the targets that have just gone leave enough for any set.
    pub fn have_room(&self) -> bool {
        self.targets.end_after(tte_core::rules::MAX_REDIRECTS) <= MAX_PATHS - FIRST_RULE_PATH
    }
}

fn path_of(target: u32) -> PathId {
    PathId(FIRST_RULE_PATH + target)
}

/// All rules of a router, which replace the old ones at once.
#[derive(Clone, Debug, Default)]
pub struct RuleSet {
    /// In the order of their claims to room: the configuration's, then each neighbour's.
    pub known: Vec<KnownRule>,
    /// The order in which a packet meets them: a place in `known`, and the priority that it has there.
    pub order: Vec<(usize, u8)>,
    /// The rules that were in no earlier set.
    pub fresh: Vec<RuleId>,
    /// The sessions that no rule may touch.
    pub sessions: Vec<OwnSession>,
    /// The rules only count.
    pub is_observing: bool,
}

impl RuleSet {
    pub(super) fn new(
        rules: impl Iterator<Item = (Origin, Rule, Vec<Calendar>)>,
        has_backup: impl Fn(&str) -> bool,
        ids: &mut RuleIds,
    ) -> Self {
        let (mut set, mut budget) = (Self::default(), Budget::default());
        for (origin, rule, when) in rules {
            let verdict = match &rule.actions.redirect {
                Some(Redirect::Backup(name)) if !has_backup(name) => Err(Refusal::Backup),
                _ => budget.admit(&rule),
            };
            let admission = verdict.map(|()| {
                // The schedules of a configured rule are renewed as time goes on.
                let schedules = if when.is_empty() { rule.schedules.clone() } else { Vec::new() };
                let key = (origin.clone(), Rule { schedules, ..rule.clone() });
                Admitted {
                    id: RuleId(ids.rules.acquire(&key, |id| set.fresh.push(RuleId(id)))),
                    target: rule.actions.redirect.as_ref().map(|target| ids.targets.acquire(target, drop)),
                }
            });
            set.known.push(KnownRule { origin, rule, when, admission });
        }
        set.order = ranking(&set.known.iter().map(|known| &known.rule).collect::<Vec<_>>());
        set.order.retain(|&(index, _)| set.known[index].admission.is_ok());
        set
    }

    /// The admitted rules, in the order in which a packet meets them.
    pub fn entries(&self) -> Vec<RuleEntry<'_>> {
        const fn counting(continues: bool) -> Actions {
            Actions {
                discard: false,
                rate_limit: None,
                packet_limit: None,
                mark: None,
                redirect: None,
                continues,
            }
        }
        static COUNTING: [Actions; 2] = [counting(false), counting(true)];
        let entry = |&(index, _): &(usize, u8)| {
            let KnownRule { rule: Rule { filter, actions, .. }, admission, .. } = &self.known[index];
            let Admitted { id, target } = *admission.as_ref().ok()?;
            let actions = if self.is_observing {
                &COUNTING[usize::from(actions.continues && !actions.discard)]
            } else {
                actions
            };
            Some(RuleEntry { id, filter, actions, path: target.filter(|_| !self.is_observing).map(path_of) })
        };
        self.order.iter().filter_map(entry).collect()
    }

    /// The timetable from now on, and the first edge of a slot, after which another is needed.
    pub(super) fn timetable(&self, now: Now) -> (Timetable, Option<UnixTime>) {
        let edge =
            self.order.iter().filter_map(|&(index, _)| self.known[index].rule.next_change(now.unix())).min();
        let after = edge.map(|edge| (now.monotonic_at(edge), self.acting(edge).collect()));
        (Timetable { before: self.acting(now.unix()).collect(), after }, edge)
    }

    /// Places in `order`.
    pub fn acting(&self, now: UnixTime) -> impl Iterator<Item = usize> {
        let acts =
            move |&(index, priority): &(usize, u8)| self.known[index].rule.priority_at(now) == Some(priority);
        self.order.iter().enumerate().filter(move |(_, entry)| acts(entry)).map(|(place, _)| place)
    }
}
