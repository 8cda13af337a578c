//! `tte show rules`.

use anyhow::Result;
use jiff::tz::TimeZone;

use super::Output;
use super::table::Column::{Left, Right};
use super::table::table;
use crate::api::{Client, RuleList, RuleStatus};

pub(super) fn execute(client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.rules()?, for_people)
}

fn for_people(list: &RuleList) -> Vec<String> {
    if list.rules.is_empty() {
        return vec!["There are no rules.".into()];
    }
    let zone = TimeZone::system();
    let row = |rule: &RuleStatus| {
        let next =
            rule.next_change.map(|time| time.to_zoned(zone.clone()).strftime("%a %F %T %Z").to_string());
        [
            rule.name.clone().unwrap_or_else(|| format!("from {}", rule.source)),
            rule.filter.clone(),
            rule.action.clone(),
            rule.hits.to_string(),
            rule.dropped.to_string(),
            next.unwrap_or_default(),
            state(rule),
        ]
    };
    let columns = [
        Left("RULE"),
        Left("MATCH"),
        Left("ACTION"),
        Right("HITS"),
        Right("DROPPED"),
        Left("NEXT CHANGE"),
        Left("STATE"),
    ];
    table(columns, list.rules.iter().map(row))
}

fn state(rule: &RuleStatus) -> String {
    let state = if rule.active { "active" } else { "idle" };
    match (&rule.refused, &rule.fallback) {
        (Some(cause), _) => format!("refused: {cause}"),
        (_, Some(cause)) => format!("{state}, cannot redirect: {cause}"),
        _ => state.to_owned(),
    }
}
