//! `tte show lsps`.

use anyhow::Result;
use clap::Args;

use super::Output;
use super::format::{rate, warnings};
use super::table::{ROWS_FOR_PEOPLE, Table, list, more, paragraphs};
use crate::api::{Client, LspState, Lsps, LspsQuery, PcepRole, PcepSession};

#[derive(Debug, Args)]
pub(super) struct Options {
    #[arg(long, value_name = "N")]
    #[arg(help = format!("List only N LSPs [default: {ROWS_FOR_PEOPLE}; with --json, all]"))]
    limit: Option<usize>,
    /// No limit
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

pub(super) fn execute(options: &Options, client: &Client, output: &mut Output) -> Result<()> {
    let limit = options.limit.or((!options.all && !output.is_json()).then_some(ROWS_FOR_PEOPLE));
    output.print(&client.lsps(LspsQuery { limit })?, for_people)
}

fn for_people(all: &Lsps) -> Vec<String> {
    if all.sessions.is_empty() {
        return vec!["No PCE is configured; see [pcep].".into()];
    }
    let mut rows = lsps(all);
    rows.extend(more(all.omitted));
    let problems = all.lsps.iter().filter_map(|lsp| Some(format!("{}: {}", lsp.name, lsp.problem.as_ref()?)));
    paragraphs([warnings(&all.warnings), sessions(all), rows, problems.collect()])
}

fn sessions(all: &Lsps) -> Vec<String> {
    let state = |session: &PcepSession| {
        let is_synchronising = session.state == LspState::Up && !session.synchronised;
        let state = if is_synchronising { "synchronising".into() } else { session.state.to_string() };
        session.problem.iter().fold(state, |state, problem| format!("{state}: {problem}"))
    };
    Table::new(&all.sessions)
        .left(if all.role == PcepRole::Pcc { "PCE" } else { "ROUTER" }, |it| it.peer)
        .right("LSPS", |it| it.lsps)
        .left("SUPPORTS", |it| it.capabilities.join(" "))
        .left("SESSION", state)
        .lines()
}

fn lsps(all: &Lsps) -> Vec<String> {
    let table = Table::new(&all.lsps).left("LSP", |it| &it.name);
    let table = if all.role == PcepRole::Pcc {
        table.left("PROTECTS", |it| list(&it.protects))
    } else {
        table.left("ROUTER", |it| it.peer)
    };
    table
        .left("ENDPOINT", |it| list(it.endpoint))
        .left("STATE", |it| format!("{}{}", it.state, if it.delegated { ", delegated" } else { "" }))
        .right("BANDWIDTH", |it| rate(it.bandwidth_bps))
        .left("ADJUSTED", |it| {
            list(it.auto_bandwidth.iter().map(|it| format!("every {}s", it.adjustment_interval_s)))
        })
        .right("CARRIES", |it| list(it.carried_bps.map(rate)))
        .left("PATH", |it| it.path.join(" "))
        .lines()
}
