//! `[[rule]]`: what happens to some packets, and when.

use std::fmt;
use std::ops::Range;

use jiff::tz::TimeZone;
use rustc_hash::FxHashMap;

use super::backup::Backup;
use super::error::{ConfigError, Place, Result};
use super::prefix::is_default_prefix;
use super::table::{Section, Table};
use super::value::Value;
use super::{Config, backup, prefix, protocol};
use crate::rules::{
    Actions, Budget, Calendar, Condition, DEFAULT_PRIORITY, Family, Field, Filter, MAX_RULES, Redirect, Rule,
    Syntax, Term, Test, UnixTime, parse_ip, parse_mac, parse_terms, parse_value, time_zone,
};
use crate::text::quoted;
use crate::units::Rate;

const MAX_NAME_BYTES: usize = 64;
const MAX_CALENDARS: usize = 8;

pub(super) const SECTION: Section = Section {
    title: "[[rule]]",
    keys: &[
        &["name", "family"],
        Field::KEYS,
        &["discard", "rate-limit", "packet-limit", "mark", "redirect", "continue"],
        &["when", "time-zone", "priority", "order"],
    ],
};

/// A rule whose times are still those of a calendar.
#[derive(Debug, Clone, PartialEq)]
pub struct ConfiguredRule {
    pub place: Place,
    /// Unique in its file. By default it is like `tte.toml:14`.
    pub name: String,
    /// The rule without schedules.
    pub timeless: Rule,
    /// It acts in the slots of any of these, and always if there are none.
    pub when: Vec<Calendar>,
    /// The priority of its slots.
    pub priority: u8,
}

impl ConfiguredRule {
    /// Reads only the rules of a file, which then needs no link. The backups that they name may be another router's.
    ///
    /// # Errors
    /// As for [`Config::parse`].
    pub fn parse_all(bytes: &[u8], file: &str) -> Result<Vec<Self>> {
        Config::parse_with(bytes, file, |top| Ok(top.optional("rule", read_all)?.unwrap_or_default()))
    }

    /// The rule with schedules that are right throughout `window`. Each change of a zone's offset in it starts new
    /// ones, since a schedule repeats after a fixed number of seconds.
    pub fn during(&self, window: Range<UnixTime>) -> Rule {
        let schedules =
            self.when.iter().flat_map(|calendar| calendar.schedules(self.priority, window.clone()));
        let schedules = schedules.enumerate().map(|(index, it)| it.with_id((index + 1) as u8)).collect();
        Rule { schedules, ..self.timeless.clone() }
    }

    /// A fault of this rule, such as `tte.toml:14: rule "evening": message`.
    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        self.place.error(format!("rule \"{}\": {message}", self.name))
    }
}

pub(super) fn read_all(value: Value<'_>) -> Result<Vec<ConfiguredRule>> {
    let (mut budget, mut places) = (Budget::default(), FxHashMap::default());
    let admit = |table: &Table<'_>| {
        let rule = read(table)?;
        budget
            .admit(&rule.timeless)
            .map_err(|cause| rule.error(format!("refused, because {cause}; change it")))?;
        match places.insert(rule.name.clone(), rule.place.clone()) {
            Some(first) => Err(rule.error(format!("name: the rule at {first} has it too; choose another"))),
            None => Ok(rule),
        }
    };
    value.tables(&SECTION, MAX_RULES)?.iter().map(admit).collect()
}

/// Refuses a redirect to a backup that the file does not have.
pub(super) fn check_backups(rules: &[ConfiguredRule], backups: &[Backup]) -> Result<()> {
    for rule in rules {
        if let Some(Redirect::Backup(name)) = &rule.timeless.actions.redirect
            && let Some(wanted) = backup::lacking(name, backups)
        {
            return Err(rule.error(format!("redirect: {} is neither an address nor {wanted}", quoted(name))));
        }
    }
    Ok(())
}

fn read(table: &Table<'_>) -> Result<ConfiguredRule> {
    let name = table.optional("name", |v| v.name("evening-peak", MAX_NAME_BYTES).map(String::from))?;
    let zone =
        table.optional("time-zone", |v| time_zone(v.text("Europe/Berlin")?).map_err(|it| v.error(it)))?;
    let zone = zone.unwrap_or(TimeZone::UTC);
    let calendar = |v: Value<'_>| {
        Calendar::parse(v.name("weekdays 18:00-23:00", 200)?, &zone).map_err(|error| v.error(error))
    };
    let when = table.optional("when", |v| v.one_or_more(calendar))?.unwrap_or_default();
    if when.len() > MAX_CALENDARS {
        return Err(table.error_at(&["when"], format!("when: use at most {MAX_CALENDARS} entries")));
    }
    let priority = table.read_or("priority", DEFAULT_PRIORITY, |v| v.integer(0..=u8::MAX))?;
    if when.is_empty() && priority != DEFAULT_PRIORITY {
        return Err(table.error_at(&["priority"], "priority belongs to a schedule; add when, or use order"));
    }
    let order = table.optional("order", |v| v.integer(0..=u32::MAX - 1))?;
    Ok(ConfiguredRule {
        place: table.place().clone(),
        name: name.unwrap_or_else(|| table.place().to_string()),
        timeless: Rule { order, filter: filter(table)?, actions: actions(table)?, schedules: Vec::new() },
        when,
        priority,
    })
}

fn filter(table: &Table<'_>) -> Result<Filter> {
    let family = table.optional("family", |v| v.one_of(&[Family::Ipv4, Family::Ipv6]))?;
    let mut filter = Filter { family, ..Filter::default() };
    for &field in Field::ALL {
        let Some(value) = table.get(field.key()) else { continue };
        let (implied, condition) = condition(field, value, filter.family)?;
        if let Some(implied) = implied
            && *filter.family.get_or_insert(implied) != implied
        {
            return Err(
                value.error(format!("this is of {implied}, unlike the rest; write a rule for each family"))
            );
        }
        filter.conditions.insert(field, condition);
    }
    if filter.family.is_none() {
        filter.family = family_of_icmp(&filter);
    }
    let icmp_keys = [Field::IcmpType, Field::IcmpCode].map(Field::key);
    match filter.family {
        None if filter.conditions.is_empty() => {
            Err(table.error("the rule tests nothing; add a line such as destination = \"10.9.0.0/16\""))
        }
        None if icmp_keys.iter().any(|key| table.get(key).is_some()) => Err(table.error_at(
            &icmp_keys,
            "ICMP and ICMPv6 number their messages differently; add family = \"ipv4\" or \"ipv6\"",
        )),
        _ => Ok(filter),
    }
}

fn family_of_icmp(filter: &Filter) -> Option<Family> {
    let protocol = filter.conditions.get(&Field::Protocol)?;
    let is = |number| *protocol == Condition::Terms(vec![Term::or(Test::EQUAL, number)]);
    [(1, Family::Ipv4), (58, Family::Ipv6)]
        .into_iter()
        .find(|&(number, _)| is(number))
        .map(|(_, family)| family)
}

/// Returns the condition and the family that it implies. `known` is the rule's family so far.
fn condition(field: Field, value: Value<'_>, known: Option<Family>) -> Result<(Option<Family>, Condition)> {
    match field.syntax() {
        Syntax::Pattern if field.is_l2() => {
            let pattern = parse_mac(value.text("02:00:5e:10:00:01")?).map_err(|it| value.error(it))?;
            Ok((None, Condition::Pattern(pattern)))
        }
        Syntax::Pattern => {
            let text = match value.text("10.9.0.0/16")? {
                word if is_default_prefix(word) && known == Some(Family::Ipv6) => "::/0",
                word if is_default_prefix(word) => "0.0.0.0/0",
                text => text,
            };
            let (family, pattern) = match prefix::read_prefix(value, text)? {
                Some(prefix) => (Family::of(prefix.addr()), prefix.into()),
                None => parse_ip(text).map_err(|it| value.error(it))?,
            };
            Ok((Some(family), Condition::Pattern(pattern)))
        }
        Syntax::Number | Syntax::Flags => {
            let terms = value.one_or_more(|v| {
                let words = v.words("1-5, 8")?;
                let words = if field == Field::Protocol { protocol::numbered(&words) } else { words };
                parse_terms(field, &words).map_err(|it| v.error(it))
            })?;
            Ok(((field == Field::FlowLabel).then_some(Family::Ipv6), Condition::Terms(terms.concat())))
        }
    }
}

fn actions(table: &Table<'_>) -> Result<Actions> {
    let flag = |key| table.optional(key, |v| v.boolean()).map(Option::unwrap_or_default);
    let mark = |v: Value<'_>| parse_value(Field::Dscp, &v.words("af11")?).map_err(|error| v.error(error));
    let actions = Actions {
        discard: flag("discard")?,
        rate_limit: table.optional("rate-limit", |v| v.rate::<Rate>("10Mbit"))?,
        packet_limit: table.optional("packet-limit", |v| v.integer(1..=u64::from(u32::MAX)))?,
        mark: table.optional("mark", mark)?.map(|dscp| dscp as u8),
        redirect: table.optional("redirect", |v| v.name("192.0.2.1", MAX_NAME_BYTES).map(Redirect::from))?,
        continues: flag("continue")?,
    };
    if actions.discard && actions != (Actions { discard: true, ..Actions::default() }) {
        return Err(
            table.error_at(&["discard"], "discard leaves no packet for the other actions; remove it or them")
        );
    }
    Ok(actions)
}
