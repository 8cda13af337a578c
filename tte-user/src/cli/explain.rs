//! `tte explain`.

use anyhow::Result;
use ipnet::IpNet;
use tte_core::config::{is_default_prefix, parse_prefix};
use tte_core::flow::{FlowKey, ParseFlowError};
use tte_core::units::Share;

use super::Output;
use super::format::{clock, percent, rate};
use super::table::Column::{Left, Right};
use super::table::{paragraphs, table};
use crate::api::{Client, ExplainedFlow, ExplainedPath};

/// Takes what `ip` takes. With host bits set, as `ip address` shows it, the address is meant.
pub(super) fn parse(text: &str) -> Result<FlowKey, ParseFlowError> {
    let text = text.trim();
    let without_zone = text.split_once('%').map_or(text, |(address, _)| address);
    match parse_prefix(without_zone) {
        None if is_default_prefix(text) => Ok(IpNet::default().into()),
        None => text.parse(),
        Some(prefix) if prefix == prefix.trunc() => Ok(prefix.into()),
        Some(prefix) => Ok(IpNet::from(prefix.addr()).into()),
    }
}

pub(super) fn execute(query: FlowKey, client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.explain(query)?, |explained| {
        let route = explained.route.as_ref().map(|route| format!(" takes the route {route}"));
        let reason = explained.reason.as_ref().map(|reason| format!(": {reason}"));
        let head = format!("{query}{}{}.", route.unwrap_or_default(), reason.unwrap_or_default());
        let notes = explained.notes.iter().map(|note| format!("note: {note}")).collect();
        paragraphs([vec![head]].into_iter().chain(explained.flows.iter().flat_map(flow)).chain([notes]))
    })
}

fn flow(flow: &ExplainedFlow) -> [Vec<String>; 2] {
    let offered = flow.offered_bps.map(|bps| format!(", offered {}", rate(bps))).unwrap_or_default();
    let mut lines = vec![format!("On {}{offered}, it is {}.", flow.link, flow.reason)];
    let last = flow.last_decision.as_ref();
    lines.extend(last.map(|it| format!("The link's last move, at {}: {}.", clock(it.time), it.message)));
    let columns =
        [Right("SHARE"), Left("PATH"), Left("INTERFACE"), Left("VIA"), Left("PUSHES"), Left("FAULT")];
    let row = |path: &ExplainedPath| {
        let labels = path.labels.iter().map(ToString::to_string);
        [
            percent(Share::new(path.share)),
            path.backup.clone().unwrap_or_else(|| "(the route)".into()),
            path.interface.clone(),
            path.via.map(|via| via.to_string()).unwrap_or_default(),
            labels.chain(path.segments.iter().map(ToString::to_string)).collect::<Vec<_>>().join(" "),
            path.fault.clone().unwrap_or_default(),
        ]
    };
    [lines, table(columns, flow.paths.iter().map(row))]
}
