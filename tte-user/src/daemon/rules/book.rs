//! The rules that a router holds: which of them it enforces, in what order, and which act when.

use std::net::IpAddr;

use tte_core::rules::{Actions, Budget, Calendar, Redirect, Refusal, Rule, UnixTime, ranking};
use tte_core::units::PathId;
use tte_ebpf::MAX_PATHS;

use super::clock::Clocks;
use crate::dataplane::{FIRST_RULE_PATH, Interner, RuleEntry, RuleId, Timetable};

/// Where a rule comes from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// With its name.
    Config(String),
    Neighbour(IpAddr),
}

pub struct Held {
    pub source: Source,
    pub rule: Rule,
    /// The times of a configured rule.
    pub when: Vec<Calendar>,
    pub standing: Result<Admitted, Refusal>,
}

#[derive(Clone, Copy)]
pub struct Admitted {
    pub id: RuleId,
    target: Option<u32>,
}

/// Identifiers that stay with a rule, or with the target of a redirect, from one book to the next.
#[derive(Default)]
pub struct Names {
    rules: Interner<(Source, Rule)>,
    targets: Interner<Redirect>,
}

impl Names {
    pub fn targets(&self) -> impl Iterator<Item = (PathId, &Redirect)> {
        self.targets.iter().map(|(id, target)| (path_of(id), target))
    }

    pub fn release(&mut self, book: &Book) {
        for admitted in book.held.iter().filter_map(|held| held.standing.as_ref().ok()) {
            self.rules.release(admitted.id.0);
            self.targets.release(admitted.target.unwrap_or(0));
        }
    }

    pub fn recycle(&mut self) {
        self.rules.recycle();
        self.targets.recycle();
    }

    /// Whether the paths of the targets that have just gone leave enough for any book.
    pub fn have_room(&self) -> bool {
        self.targets.end_after(tte_core::rules::MAX_REDIRECTS) <= MAX_PATHS - FIRST_RULE_PATH
    }
}

fn path_of(target: u32) -> PathId {
    PathId(FIRST_RULE_PATH + target)
}

#[derive(Default)]
pub struct Book {
    /// In the order of their claims to room: the configuration's, then each neighbour's.
    pub held: Vec<Held>,
    /// The order in which a packet meets them: a place in `held`, and the priority that it has there.
    pub order: Vec<(usize, u8)>,
    /// The rules that were in no earlier book.
    pub fresh: Vec<RuleId>,
}

impl Book {
    pub fn new(
        rules: impl Iterator<Item = (Source, Rule, Vec<Calendar>)>,
        has_backup: impl Fn(&str) -> bool,
        names: &mut Names,
    ) -> Self {
        let (mut book, mut budget) = (Self::default(), Budget::default());
        for (source, rule, when) in rules {
            let verdict = match &rule.actions.redirect {
                Some(Redirect::Backup(name)) if !has_backup(name) => Err(Refusal::Backup),
                _ => budget.admit(&rule),
            };
            let standing = verdict.map(|()| {
                // The schedules of a configured rule are renewed as time goes on.
                let schedules = if when.is_empty() { rule.schedules.clone() } else { Vec::new() };
                let key = (source.clone(), Rule { schedules, ..rule.clone() });
                Admitted {
                    id: RuleId(names.rules.acquire(&key, |id| book.fresh.push(RuleId(id)))),
                    target: rule.actions.redirect.as_ref().map(|target| names.targets.acquire(target, drop)),
                }
            });
            book.held.push(Held { source, rule, when, standing });
        }
        book.order = ranking(&book.held.iter().map(|held| &held.rule).collect::<Vec<_>>());
        book.order.retain(|&(index, _)| book.held[index].standing.is_ok());
        book
    }

    /// While `observing`, rules only count.
    pub fn entries(&self, observing: bool) -> Vec<RuleEntry<'_>> {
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
            let Held { rule: Rule { filter, actions, .. }, standing, .. } = &self.held[index];
            let Admitted { id, target } = *standing.as_ref().ok()?;
            let actions = if observing {
                &COUNTING[usize::from(actions.continues && !actions.discard)]
            } else {
                actions
            };
            Some(RuleEntry { id, filter, actions, path: target.filter(|_| !observing).map(path_of) })
        };
        self.order.iter().filter_map(entry).collect()
    }

    /// The timetable from now on, and the first edge of a slot, after which another is needed.
    pub fn timetable(&self, clocks: Clocks) -> (Timetable, Option<UnixTime>) {
        let edge =
            self.order.iter().filter_map(|&(index, _)| self.held[index].rule.next_change(clocks.now())).min();
        let after = edge.map(|edge| (clocks.monotonic_at(edge), self.acting(edge).collect()));
        (Timetable { before: self.acting(clocks.now()).collect(), after }, edge)
    }

    /// Places in `order`.
    pub fn acting(&self, now: UnixTime) -> impl Iterator<Item = usize> {
        let acts =
            move |&(index, priority): &(usize, u8)| self.held[index].rule.priority_at(now) == Some(priority);
        self.order.iter().enumerate().filter(move |(_, entry)| acts(entry)).map(|(place, _)| place)
    }
}
