//! `tte show backups`.

use anyhow::Result;
use clap::Args;
use tte_core::units::Share;

use super::flows::link_named;
use super::format::{percent, rate, warnings};
use super::table::{ROWS_FOR_PEOPLE, Table, list, more, paragraphs};
use super::{Output, evidence};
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
    let evidence = evidence::table(all.backups.iter().map(|it| (it.name.as_str(), &it.evidence)));
    paragraphs([
        warnings(&all.warnings),
        coverage(&all.links),
        gaps(&all.links),
        paths(&all.backups),
        evidence,
        flows,
    ])
}

fn coverage(links: &[Coverage]) -> Vec<String> {
    let share =
        |link: &Coverage| (link.flows > 0).then(|| Share::new(link.covered_flows as f64 / link.flows as f64));
    Table::new(links)
        .left("LINK", |it| &it.interface)
        .right("FLOWS", |it| it.flows)
        .right("COVERED", |it| it.covered_flows)
        .right("SHARE", |it| list(share(it).map(percent)))
        .right("UNCOVERED TRAFFIC", |it| rate(it.uncovered_bps))
        .lines()
}

fn gaps(links: &[Coverage]) -> Vec<String> {
    Table::new(links.iter().flat_map(|link| link.gaps.iter().map(move |gap| (link, gap))))
        .left("LINK", |(link, _)| &link.interface)
        .right("FLOWS", |(_, gap)| gap.flows)
        .left("NO BACKUP, BECAUSE", |(_, gap)| &gap.reason)
        .lines()
}

fn paths(paths: &[PathStatus]) -> Vec<String> {
    Table::new(paths)
        .left("BACKUP", |it| &it.name)
        .left("PROTECTS", |it| &it.protects)
        .left("KIND", |it| it.kind)
        .left("ENDS AT", |it| list(&it.end))
        .right("FLOWS", |it| it.flows)
        .right("CARRIES", |it| rate(it.carried_bps))
        .left("STATE", |it| {
            it.reason.as_ref().map_or_else(|| "usable".into(), |why| format!("unusable: {why}"))
        })
        .lines()
}

fn flows(flows: &[FlowBackups]) -> Vec<String> {
    Table::new(flows)
        .left("FLOW", |it| &it.flow)
        .left("LINK", |it| &it.link)
        .left("BACKUPS", |it| it.gap.map_or_else(|| list(&it.backups), |gap| format!("none: {gap}")))
        .lines()
}
