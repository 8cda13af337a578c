//! The configuration's traffic rules, as far as a trace says which traffic they match.

mod enforcer;
mod headers;

use std::time::Duration;

use tte_core::config::{BackupSource, Config, ConfiguredRule};
use tte_core::flow::FlowKey;
use tte_core::rules::{Family, Field, Redirect, Rule, UnixTime, ranking};

pub use self::enforcer::{Enforcer, Ruled};
use super::trace::Summary;
use crate::capture::Payload;
use crate::input::{Notes, Timestamp};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Places among the `[[rule]]` sections.
pub type Matched = Vec<u16>;

/// The rules that a captured packet matches, whatever the time.
pub fn matched_by(rules: &[ConfiguredRule], payload: Payload<'_>) -> Matched {
    let packet = if rules.is_empty() { None } else { headers::read(payload) };
    let matches = |rule: &ConfiguredRule| packet.is_some_and(|packet| rule.timeless.filter.matches(&packet));
    (0..).zip(rules).filter(|(_, rule)| matches(rule)).map(|(index, _)| index).collect()
}

#[derive(Default)]
pub struct RuleSet {
    entries: Vec<Entry>,
    /// As [`ranking`] gives it.
    order: Vec<(usize, u8)>,
    start: Timestamp,
}

struct Entry {
    written: ConfiguredRule,
    /// With the schedules that the trace needs.
    rule: Rule,
    /// The name of the backup that stands for its redirect.
    backup: Option<String>,
}

impl RuleSet {
    /// Notes in `summary` what of the rules the trace cannot honour. Only a capture `has_packets`.
    pub fn new(config: &Config, summary: &mut Summary, has_packets: bool) -> Self {
        let mut rules = Self { start: summary.start.unwrap_or_default(), ..Self::default() };
        let window = rules.time_at(Duration::ZERO)..rules.time_at(summary.duration);
        for written in &config.rules {
            let backup = written.timeless.actions.redirect.as_ref().and_then(|to| backup_for(to, config));
            let entry = Entry { written: written.clone(), rule: written.during(window.clone()), backup };
            entry.note_gaps(has_packets, rules.start.date().is_some(), &mut summary.notes);
            rules.entries.push(entry);
        }
        rules.order = ranking(&rules.entries.iter().map(|entry| &entry.rule).collect::<Vec<_>>());
        rules
    }

    fn time_at(&self, offset: Duration) -> UnixTime {
        UnixTime((self.start.after(offset).0 / NANOS_PER_SECOND).try_into().unwrap_or(0))
    }

    fn offset_of(&self, time: UnixTime) -> Duration {
        Timestamp(i128::from(time.0) * NANOS_PER_SECOND).since(self.start)
    }

    /// The rules that every packet of a flow matches.
    fn covering(&self, key: FlowKey, notes: &mut Notes) -> Matched {
        let FlowKey::Prefix(flow) = key else { return Matched::new() };
        let mut matched = Matched::new();
        for (index, entry) in (0..).zip(&self.entries).filter(|(_, entry)| entry.needs_no_packets()) {
            let filter = &entry.rule.filter;
            match filter.destination() {
                _ if filter.family != Some(Family::of(flow.addr())) => {}
                Some(wanted) if wanted != flow && flow.contains(&wanted) => notes.add("rule-part", || {
                    let fault = "and the trace does not say how much, so it leaves that flow alone";
                    entry.written.error(format!("it matches a part of {flow}, {fault}"))
                }),
                Some(wanted) if !wanted.contains(&flow) => {}
                _ => matched.push(index),
            }
        }
        matched
    }
}

fn backup_for(redirect: &Redirect, config: &Config) -> Option<String> {
    let is_meant = |name: &str, source: &BackupSource| match (redirect, source) {
        (Redirect::Backup(wanted), _) => wanted == name,
        (Redirect::NextHop(wanted), BackupSource::Static(exit)) => *wanted == exit.via,
        _ => false,
    };
    config.backups.iter().find(|it| is_meant(&it.name, &it.source)).map(|backup| backup.name.clone())
}

impl Entry {
    /// Whether a flow's prefix is enough to tell what it matches.
    fn needs_no_packets(&self) -> bool {
        let filter = &self.rule.filter;
        filter.conditions.keys().all(|&field| field == Field::Destination && filter.destination().is_some())
    }

    fn note_gaps(&self, has_packets: bool, has_dates: bool, notes: &mut Notes) {
        let Rule { filter, actions, schedules, .. } = &self.rule;
        for (kind, applies, fault) in [
            (
                "rule-ethernet",
                filter.has_l2(),
                "a trace does not have the Ethernet header with which a packet arrived, so it matches nothing",
            ),
            (
                "rule-tests",
                !has_packets && !filter.has_l2() && !self.needs_no_packets(),
                "it tests more than the destination, so it matches nothing here; replay a capture",
            ),
            (
                "rule-packets",
                !has_packets && actions.packet_limit.is_some(),
                "the trace does not count packets, so packet-limit drops nothing; replay a capture",
            ),
            (
                "rule-hop",
                actions.redirect.is_some() && self.backup.is_none(),
                "the link of its next hop is unknown, so it redirects nothing; add a [[backup]] with that via",
            ),
            (
                "rule-dates",
                !has_dates && !schedules.is_empty(),
                "the trace has no dates, so its times count from Thursday 1970-01-01 00:00 UTC",
            ),
        ] {
            if applies {
                notes.add(kind, || self.written.error(fault));
            }
        }
    }
}
