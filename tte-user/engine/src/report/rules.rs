//! What `tte show rules` prints, and what else there is to say of the traffic rules.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use jiff::Timestamp;
use tte_core::rules::{Calendar, Family, Field, Pattern, Schedule, UnixTime};

use super::view::View;
use crate::api::{RuleList, RuleStatus};
use crate::now::Now;
use crate::rules::{Hits, KnownRule, Origin, RENEWAL, RuleId, Rules};

/// The rules that act come first, in the order in which a packet meets them.
pub fn rules(view: &View<'_>, hits: impl Fn(RuleId) -> Hits, now: Now) -> RuleList {
    let (set, now) = (&view.rules.set, now.unix());
    let acting = set.acting(now).map(|place| set.order[place].0);
    let mut listed = BTreeSet::new();
    let order = acting.chain(set.order.iter().map(|&(index, _)| index)).chain(0..set.known.len());
    let rules = order
        .filter(|&index| listed.insert(index))
        .map(|index| status(view.rules, &set.known[index], now, &hits));
    RuleList { rules: rules.collect() }
}

fn status(rules: &Rules, known: &KnownRule, now: UnixTime, hits: impl Fn(RuleId) -> Hits) -> RuleStatus {
    let KnownRule { origin, rule, when, admission } = known;
    let refused = admission.as_ref().err().map(ToString::to_string).or_else(|| rules.failure.clone());
    let admitted = admission.as_ref().ok().filter(|_| refused.is_none());
    let hits = admitted.map(|it| hits(it.id)).unwrap_or_default();
    let priority = admitted.and_then(|_| rule.priority_at(now));
    let redirect = rules
        .redirects
        .values()
        .find(|(target, _)| admitted.is_some() && rule.actions.redirect.as_ref() == Some(target));
    let (name, source) = match origin {
        Origin::Config(name) => (Some(name.clone()), "config".to_owned()),
        Origin::Neighbour(address) => (None, address.to_string()),
    };
    // The schedules of a weekly calendar are renewed before they run out, so their end is no change.
    let is_real =
        |change: &UnixTime| change.0 <= rules.made.0 + 2 * RENEWAL || !when.iter().any(Calendar::is_weekly);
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
        fallback: redirect.and_then(|(_, redirect)| redirect.outage.clone()),
    }
}

/// The rules that act now and may match packets to `prefix`, in their order.
pub(super) fn notes_on(rules: &Rules, prefix: IpNet, now: Now) -> impl Iterator<Item = String> {
    let (family, asked) = (Family::of(prefix.addr()), Pattern::from(prefix));
    let may_match = move |known: &&KnownRule| {
        let filter = &known.rule.filter;
        let overlaps = |it: Pattern| (it.bits() ^ asked.bits()) & it.mask() & asked.mask() == 0;
        filter.family.is_none_or(|its| its == family)
            && filter.pattern(Field::Destination).is_none_or(overlaps)
    };
    let acting = rules.set.acting(now.unix()).map(|place| &rules.set.known[rules.set.order[place].0]);
    acting
        .filter(may_match)
        .map(|known| format!("{} comes first where it matches: {}", known.title(), known.rule.actions))
}

pub(super) fn warnings(rules: &Rules) -> impl Iterator<Item = String> {
    let mut refusals: BTreeMap<(String, String), usize> = BTreeMap::new();
    for known in &rules.set.known {
        let source = match known.origin {
            Origin::Config(_) => "the configuration".to_owned(),
            Origin::Neighbour(address) => address.to_string(),
        };
        if let Err(cause) = &known.admission {
            *refusals.entry((source, cause.to_string())).or_default() += 1;
        }
    }
    let refusals = refusals.into_iter().map(|((source, cause), count)| {
        format!("{count} of the rules from {source} refused, because {cause}; see tte show rules")
    });
    let outages = rules.redirects.values().filter_map(|(target, redirect)| {
        Some(format!(
            "what rules redirect to {target} is forwarded normally, because {}",
            redirect.outage.as_ref()?
        ))
    });
    let failure = rules.failure.iter().map(|cause| format!("no rule is enforced: {cause}"));
    refusals.chain(outages).chain(failure)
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
