//! `tte show rules`.

use anyhow::Result;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::Output;
use super::table::{Table, list};
use crate::api::{Client, RuleList, RuleStatus};

pub(super) fn execute(client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.rules()?, for_people)
}

fn for_people(all: &RuleList) -> Vec<String> {
    if all.rules.is_empty() {
        return vec!["There are no rules.".into()];
    }
    let zone = TimeZone::system();
    let local = |time: Timestamp| time.to_zoned(zone.clone()).strftime("%a %F %T %Z").to_string();
    Table::new(&all.rules)
        .left("RULE", |it| it.name.clone().unwrap_or_else(|| format!("from {}", it.source)))
        .left("MATCH", |it| &it.filter)
        .left("ACTION", |it| &it.action)
        .right("HITS", |it| it.hits)
        .right("DROPPED", |it| it.dropped)
        .left("NEXT CHANGE", |it| list(it.next_change.map(local)))
        .left("STATE", state)
        .lines()
}

fn state(rule: &RuleStatus) -> String {
    let state = if rule.active { "active" } else { "idle" };
    match (&rule.refused, &rule.fallback) {
        (Some(cause), _) => format!("refused: {cause}"),
        (_, Some(cause)) => format!("{state}, cannot redirect: {cause}"),
        _ => state.to_owned(),
    }
}
