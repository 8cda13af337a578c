//! `tte show bgp`.

use anyhow::Result;

use super::Output;
use super::format::{count, uptime, warnings};
use super::table::{Table, list, paragraphs};
use crate::api::{Bgp, Client};

pub(super) fn execute(client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.bgp()?, for_people)
}

fn for_people(bgp: &Bgp) -> Vec<String> {
    let Some((asn, router_id)) = bgp.asn.zip(bgp.router_id) else {
        return vec!["No [bgp] is configured.".into()];
    };
    let listening = bgp
        .listen
        .map(|address| format!(", listening at {address}, {} turned away", count(bgp.strangers, "stranger")));
    let neighbors = Table::new(&bgp.neighbors)
        .left("NEIGHBOUR", |it| &it.name)
        .right("AS", |it| it.asn)
        .left("STATE", |it| &it.state)
        .right("UP", |it| list(it.uptime_s.map(uptime)))
        .right("RULES", |it| it.accepted_rules)
        .right("REFUSED", |it| it.refused_rules)
        .right("DROPPED", |it| it.dropped.values().sum::<u64>())
        .right("ROUTES", |it| it.routes)
        .right("PATHS", |it| list(it.paths))
        .right("RECORDS", |it| it.records)
        .left("FAMILIES", |it| list(&it.families))
        .lines();
    let refusals =
        Table::new(bgp.neighbors.iter().flat_map(|it| it.refusals.iter().map(move |rule| (it, rule))))
            .left("NEIGHBOUR", |(neighbor, _)| &neighbor.name)
            .left("REFUSED RULE", |(_, rule)| &rule.filter)
            .left("BECAUSE", |(_, rule)| &rule.reason)
            .lines();
    let faults = bgp.neighbors.iter().filter_map(|it| {
        let summary = it.faults.last()?.split(" (UPDATE").next()?;
        Some(format!("Last dropped from {}: {summary}", it.name))
    });
    let head = format!("AS {asn}, identifier {router_id}{}", list(listening));
    paragraphs([vec![head], neighbors, refusals, faults.collect(), warnings(&bgp.warnings)])
}
