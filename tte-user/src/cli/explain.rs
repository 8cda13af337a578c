//! `tte explain`.

use anyhow::Result;
use ipnet::IpNet;
use tte_core::config::{is_default_prefix, parse_prefix};
use tte_core::flow::{FlowKey, ParseFlowError};
use tte_core::units::Share;

use super::format::{clock, percent, rate};
use super::table::{Table, list, paragraphs};
use super::{Output, evidence};
use crate::api::{BgpPath, Client, ExplainedFlow, ExplainedPath};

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

fn flow(flow: &ExplainedFlow) -> [Vec<String>; 4] {
    let offered = flow.offered_bps.map(|bps| format!(", offered {}", rate(bps))).unwrap_or_default();
    let mut lines = vec![format!("On {}{offered}, it is {}.", flow.link, flow.reason)];
    let last = flow.last_decision.as_ref();
    lines.extend(last.map(|it| format!("The link's last move, at {}: {}.", clock(it.time), it.message)));
    let pushes = |path: &ExplainedPath| {
        let labels = path.labels.iter().map(ToString::to_string);
        labels.chain(path.segments.iter().map(ToString::to_string)).collect::<Vec<_>>().join(" ")
    };
    let paths = Table::new(&flow.paths)
        .right("SHARE", |it| percent(Share::new(it.share)))
        .left("PATH", |it| it.backup.as_deref().unwrap_or("(the route)"))
        .left("INTERFACE", |it| &it.interface)
        .left("VIA", |it| list(it.via))
        .left("PUSHES", pushes)
        .left("FAULT", |it| list(&it.fault));
    let evidence =
        flow.paths.iter().map(|it| (it.backup.as_ref().unwrap_or(&it.interface).as_str(), &it.evidence));
    [lines, paths.lines(), evidence::table(evidence), bgp_paths(&flow.bgp_paths)]
}

fn bgp_paths(paths: &[BgpPath]) -> Vec<String> {
    let verdict = |path: &BgpPath| match (&path.backup, &path.reason) {
        (Some(_), None) => "yes".to_owned(),
        (Some(_), Some(fault)) => format!("not now: {fault}"),
        (None, reason) => format!("no: {}", list(reason)),
    };
    Table::new(paths)
        .left("BGP PREFIX", |it| &it.prefix)
        .left("NEXT HOP", |it| it.next_hop)
        .right("PREFERENCE", |it| it.local_preference)
        .left("AS PATH", |it| it.as_path.iter().map(u32::to_string).collect::<Vec<_>>().join(" "))
        .left("BACKUP", verdict)
        .lines()
}
