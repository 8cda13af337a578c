//! What the daemon tells people and scripts about its rules.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use jiff::Timestamp;
use tte_core::rules::{Calendar, Family, Field, Pattern, Schedule, UnixTime};

use super::book::{Held, Source};
use super::clock::Clocks;
use super::{RENEWAL, Rules};
use crate::api::{EventKind, RuleList, RuleStatus};
use crate::daemon::journal::{Condition, Journal};
use crate::dataplane::Dataplane;

/// Rules that one event names.
const NAMED: usize = 4;

impl Rules {
    /// Those that act come first, in the order in which a packet meets them.
    pub fn list(&self, dataplane: &Dataplane) -> RuleList {
        let (book, now) = (&self.book, Clocks::read().now());
        let acting = book.acting(now).map(|place| book.order[place].0);
        let mut listed = BTreeSet::new();
        let order = acting.chain(book.order.iter().map(|&(index, _)| index)).chain(0..book.held.len());
        let rules = order
            .filter(|&index| listed.insert(index))
            .map(|index| self.status(&book.held[index], now, dataplane));
        RuleList { rules: rules.collect() }
    }

    fn status(&self, held: &Held, now: UnixTime, dataplane: &Dataplane) -> RuleStatus {
        let Held { source, rule, when, standing } = held;
        let refused = standing.as_ref().err().map(ToString::to_string).or_else(|| self.failure.clone());
        let admitted = standing.as_ref().ok().filter(|_| refused.is_none());
        let hits = admitted.map(|it| dataplane.hits(it.id)).unwrap_or_default();
        let priority = admitted.and_then(|_| rule.priority_at(now));
        let aim = self
            .aims
            .values()
            .find(|(target, _)| admitted.is_some() && rule.actions.redirect.as_ref() == Some(target));
        let (name, source) = match source {
            Source::Config(name) => (Some(name.clone()), "config".to_owned()),
            Source::Neighbour(address) => (None, address.to_string()),
        };
        // The schedules of a weekly calendar are renewed before they run out, so their end is no change.
        let is_real = |change: &UnixTime| {
            change.0 <= self.made.0 + 2 * RENEWAL || !when.iter().any(Calendar::is_weekly)
        };
        RuleStatus {
            name,
            source,
            filter: rule.filter.to_string(),
            action: rule.actions.to_string(),
            when: match &when[..] {
                [] => rule.schedules.iter().map(describe).collect(),
                calendars => calendars.iter().map(ToString::to_string).collect(),
            },
            order: rule.order,
            active: priority.is_some(),
            priority,
            next_change: admitted.and_then(|_| timestamp(rule.next_toggle(now).filter(is_real)?)),
            hits: hits.matched.packets,
            hit_bytes: hits.matched.bytes,
            dropped: hits.dropped.packets,
            dropped_bytes: hits.dropped.bytes,
            refused,
            fallback: aim.and_then(|(_, aim)| aim.outage.clone()),
        }
    }

    /// The rules that act now and may match packets to `prefix`, in their order.
    pub fn notes_on(&self, prefix: IpNet) -> impl Iterator<Item = String> {
        let (family, asked) = (Family::of(prefix.addr()), Pattern::from(prefix));
        let may_match = move |held: &&Held| {
            let filter = &held.rule.filter;
            let overlaps = |it: Pattern| (it.bits() ^ asked.bits()) & it.mask() & asked.mask() == 0;
            filter.family.is_none_or(|its| its == family)
                && filter.pattern(Field::Destination).is_none_or(overlaps)
        };
        let acting =
            self.book.acting(Clocks::read().now()).map(|place| &self.book.held[self.book.order[place].0]);
        acting
            .filter(may_match)
            .map(|held| format!("{} comes first where it matches: {}", held.title(), held.rule.actions))
    }

    pub fn conditions(&self) -> impl Iterator<Item = Condition> {
        let mut refusals: BTreeMap<(String, String), usize> = BTreeMap::new();
        for held in &self.book.held {
            let source = match held.source {
                Source::Config(_) => "the configuration".to_owned(),
                Source::Neighbour(address) => address.to_string(),
            };
            if let Err(cause) = &held.standing {
                *refusals.entry((source, cause.to_string())).or_default() += 1;
            }
        }
        let refusals = refusals.into_iter().map(|((source, cause), count)| {
            format!("{count} of the rules from {source} refused, because {cause}; see tte show rules")
        });
        let outages = self.aims.values().filter_map(|(target, aim)| {
            Some(format!(
                "what rules redirect to {target} is forwarded normally, because {}",
                aim.outage.as_ref()?
            ))
        });
        let failure = self.failure.iter().map(|cause| format!("no rule is enforced: {cause}"));
        let warning = |message| Condition { kind: EventKind::Warning, link: None, message };
        refusals.chain(outages).chain(failure).map(warning)
    }

    /// Notes the rules whose slots have begun or ended since the last timetable was made.
    pub(super) fn note_edges(&self, now: UnixTime, journal: &mut Journal) {
        for (active, verb) in [(false, "ended"), (true, "began")] {
            let has_changed = |held: &&Held| {
                held.standing.is_ok()
                    && held.rule.is_active(now) == active
                    && held.rule.is_active(self.timed.now()) != active
            };
            let changed: Vec<_> = self.book.held.iter().filter(has_changed).collect();
            let mut names: Vec<_> = changed.iter().take(NAMED).map(|held| held.title()).collect();
            names.extend((changed.len() > NAMED).then(|| format!("{} more", changed.len() - NAMED)));
            if !names.is_empty() {
                journal.note(EventKind::Rule, None, &format!("a slot {verb} for {}", names.join(", ")));
            }
        }
    }
}

impl Held {
    fn title(&self) -> String {
        match &self.source {
            Source::Config(name) => format!("rule \"{name}\""),
            Source::Neighbour(address) => format!("rule \"{}\" from {address}", self.rule.filter),
        }
    }
}

fn timestamp(time: UnixTime) -> Option<Timestamp> {
    Timestamp::from_second(time.0.try_into().ok()?).ok()
}

/// In the words of `when`.
fn describe(schedule: &Schedule) -> String {
    let start = timestamp(schedule.start())
        .map_or_else(|| format!("@{}", schedule.start().0), |it| it.strftime("%F %T").to_string());
    let series = schedule.recurrence().map(|it| format!(" every {}s {} times", it.frequency, it.count));
    format!("{start} for {}s{} UTC", schedule.duration(), series.unwrap_or_default())
}
