//! `tte show backups`.

use anyhow::Result;
use clap::Args;
use tte_core::units::Share;

use super::Output;
use super::flows::link_named;
use super::format::{percent, rate, warnings};
use super::table::Column::{Left, Right};
use super::table::{ROWS_FOR_PEOPLE, more, paragraphs, table};
use crate::api::{Backups, BackupsQuery, Client, Coverage, FlowBackups, PathStatus};

/// The daemon takes no sample while it writes a reply, and a link may have a million flows.
const ROWS_FOR_SCRIPTS: usize = 10_000;

#[derive(Debug, Args)]
pub(super) struct Options {
    /// Only this link
    #[arg(long, value_name = "INTERFACE")]
    link: Option<String>,
    /// List only the flows that have no usable backup
    #[arg(long)]
    uncovered: bool,
    #[arg(long, value_name = "N")]
    #[arg(help = format!("List only N flows [default: {ROWS_FOR_PEOPLE}; with --json, {ROWS_FOR_SCRIPTS}]"))]
    limit: Option<usize>,
    /// No limit
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

pub(super) fn execute(options: Options, client: &Client, output: &mut Output) -> Result<()> {
    let Options { link, uncovered, limit, all } = options;
    let usual = if output.is_json() { ROWS_FOR_SCRIPTS } else { ROWS_FOR_PEOPLE };
    let link = link.map(|name| link_named(name, client)).transpose()?;
    let query = BackupsQuery { link, uncovered, limit: limit.or((!all).then_some(usual)) };
    output.print(&client.backups(query)?, for_people)
}

fn for_people(all: &Backups) -> Vec<String> {
    if all.links.is_empty() {
        return vec!["No [[backup]] is configured.".into()];
    }
    let mut flows = flows(&all.flows);
    flows.extend(more(all.omitted));
    paragraphs([warnings(&all.warnings), coverage(&all.links), gaps(&all.links), paths(&all.backups), flows])
}

fn coverage(links: &[Coverage]) -> Vec<String> {
    let row = |link: &Coverage| {
        let share = (link.flows > 0).then(|| Share::new(link.covered_flows as f64 / link.flows as f64));
        [
            link.interface.clone(),
            link.flows.to_string(),
            link.covered_flows.to_string(),
            share.map(percent).unwrap_or_default(),
            rate(link.uncovered_bps),
        ]
    };
    let columns =
        [Left("LINK"), Right("FLOWS"), Right("COVERED"), Right("SHARE"), Right("UNCOVERED TRAFFIC")];
    table(columns, links.iter().map(row))
}

fn gaps(links: &[Coverage]) -> Vec<String> {
    let rows = links.iter().flat_map(|link| {
        link.gaps.iter().map(|gap| [link.interface.clone(), gap.flows.to_string(), gap.reason.clone()])
    });
    table([Left("LINK"), Right("FLOWS"), Left("NO BACKUP, BECAUSE")], rows)
}

fn paths(paths: &[PathStatus]) -> Vec<String> {
    let row = |path: &PathStatus| {
        [
            path.name.clone(),
            path.protects.clone(),
            path.kind.to_string(),
            path.end.clone().unwrap_or_default(),
            path.flows.to_string(),
            rate(path.carried_bps),
            path.reason.as_ref().map_or_else(|| "usable".into(), |reason| format!("unusable: {reason}")),
        ]
    };
    let columns = [
        Left("BACKUP"),
        Left("PROTECTS"),
        Left("KIND"),
        Left("ENDS AT"),
        Right("FLOWS"),
        Right("CARRIES"),
        Left("STATE"),
    ];
    table(columns, paths.iter().map(row))
}

fn flows(flows: &[FlowBackups]) -> Vec<String> {
    let row = |flow: &FlowBackups| {
        let backups = flow.gap.map_or_else(|| flow.backups.join(", "), |gap| format!("none: {gap}"));
        [flow.flow.clone(), flow.link.clone(), backups]
    };
    table([Left("FLOW"), Left("LINK"), Left("BACKUPS")], flows.iter().map(row))
}
