//! `tte show bgp`.

use anyhow::Result;

use super::Output;
use super::format::{count, uptime, warnings};
use super::table::Column::{Left, Right};
use super::table::{paragraphs, table};
use crate::api::{Bgp, Client, NeighborStatus};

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
    let neighbor = |it: &NeighborStatus| {
        let [rules, refused, dropped, routes, records] =
            [it.accepted_rules, it.refused_rules, it.dropped.values().sum(), it.routes, it.records]
                .map(|n| n.to_string());
        let (up, families) = (it.uptime_s.map(uptime).unwrap_or_default(), it.families.join(", "));
        [
            it.name.clone(),
            it.asn.to_string(),
            it.state.clone(),
            up,
            rules,
            refused,
            dropped,
            routes,
            records,
            families,
        ]
    };
    let columns = [
        Left("NEIGHBOUR"),
        Right("AS"),
        Left("STATE"),
        Right("UP"),
        Right("RULES"),
        Right("REFUSED"),
        Right("DROPPED"),
        Right("ROUTES"),
        Right("RECORDS"),
        Left("FAMILIES"),
    ];
    let refusals = bgp.neighbors.iter().flat_map(|it| {
        it.refusals.iter().map(|refused| [it.name.clone(), refused.filter.clone(), refused.reason.clone()])
    });
    let faults = bgp.neighbors.iter().filter_map(|it| {
        let summary = it.faults.last()?.split(" (UPDATE").next()?;
        Some(format!("Last dropped from {}: {summary}", it.name))
    });
    paragraphs([
        vec![format!("AS {asn}, identifier {router_id}{}", listening.unwrap_or_default())],
        table(columns, bgp.neighbors.iter().map(neighbor)),
        table([Left("NEIGHBOUR"), Left("REFUSED RULE"), Left("BECAUSE")], refusals),
        faults.collect(),
        warnings(&bgp.warnings),
    ])
}
