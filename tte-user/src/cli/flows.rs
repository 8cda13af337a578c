//! `tte show flows`.

use anyhow::Result;
use clap::Args;
use tte_core::text::quoted;
use tte_core::units::Share;

use super::Output;
use super::format::{percent, rate};
use super::table::{ROWS_FOR_PEOPLE, Table, list, more};
use crate::api::{Client, Flows, FlowsQuery};
use crate::error::BadInput;

#[derive(Debug, Args)]
pub(super) struct Options {
    /// Only the flows of this link
    #[arg(long, value_name = "INTERFACE")]
    link: Option<String>,
    /// Only flows that are diverted, in whole or in part
    #[arg(long)]
    active: bool,
    #[arg(long, value_name = "N", help = format!("Only the N largest [default: {ROWS_FOR_PEOPLE}; with --json, all]"))]
    limit: Option<usize>,
    /// No limit
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

pub(super) fn execute(options: Options, client: &Client, output: &mut Output) -> Result<()> {
    let Options { link, active, limit, all } = options;
    let limit = limit.or((!all && !output.is_json()).then_some(ROWS_FOR_PEOPLE));
    let link = link.map(|name| link_named(name, client)).transpose()?;
    output.print(&client.flows(FlowsQuery { link, active, limit })?, |flows| for_people(flows, active))
}

/// The link on an interface, by the configuration's name for it. A misspelt link must not look like an idle one.
pub(super) fn link_named(name: String, client: &Client) -> Result<String> {
    let links: Vec<_> = client.status()?.links.into_iter().map(|link| link.interface).collect();
    if links.contains(&name) {
        return Ok(name);
    }
    let unknown = format!("--link: {} is not a link; use one of {}", quoted(&name), links.join(", "));
    client.link_name(&name).map_err(|_| BadInput::new(unknown).into())
}

fn for_people(Flows { flows, omitted }: &Flows, only_active: bool) -> Vec<String> {
    let mut lines = Table::new(flows)
        .left("FLOW", |it| &it.flow)
        .left("LINK", |it| &it.link)
        .right("OFFERED", |it| rate(it.offered_bps))
        .right("PACKETS/S", |it| it.offered_pps)
        .right("DIVERTED", |it| rate(it.diverted_bps))
        .right("SHARE", |it| percent(Share::new(it.diverted_share)))
        .left("BACKUPS", |it| list(&it.backups))
        .lines();
    lines.extend(more(*omitted));
    if lines.is_empty() {
        lines.push(if only_active { "No flow is diverted." } else { "No flow carries traffic." }.into());
    }
    lines
}
