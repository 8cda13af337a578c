//! `tte show lsps`.

use anyhow::Result;
use clap::Args;

use super::Output;
use super::format::{rate, warnings};
use super::table::Column::{Left, Right};
use super::table::{ROWS_FOR_PEOPLE, more, paragraphs, table};
use crate::api::{Client, Lsp, LspState, Lsps, LspsQuery, PcepRole, PcepSession};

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
    let row = |session: &PcepSession| {
        let is_synchronising = session.state == LspState::Up && !session.synchronised;
        let state = if is_synchronising { "synchronising".into() } else { session.state.to_string() };
        let state = session.problem.iter().fold(state, |state, problem| format!("{state}: {problem}"));
        [session.peer.to_string(), session.lsps.to_string(), session.capabilities.join(" "), state]
    };
    let peer = if all.role == PcepRole::Pcc { "PCE" } else { "ROUTER" };
    table([Left(peer), Right("LSPS"), Left("SUPPORTS"), Left("SESSION")], all.sessions.iter().map(row))
}

fn lsps(all: &Lsps) -> Vec<String> {
    let is_router = all.role == PcepRole::Pcc;
    let row = |lsp: &Lsp| {
        let automatic = lsp.auto_bandwidth.as_ref().map(|it| format!("every {}s", it.adjustment_interval_s));
        [
            lsp.name.clone(),
            if is_router { lsp.protects.clone().unwrap_or_default() } else { lsp.peer.to_string() },
            lsp.endpoint.map(|endpoint| endpoint.to_string()).unwrap_or_default(),
            format!("{}{}", lsp.state, if lsp.delegated { ", delegated" } else { "" }),
            rate(lsp.bandwidth_bps),
            automatic.unwrap_or_default(),
            lsp.carried_bps.map(rate).unwrap_or_default(),
            lsp.path.join(" "),
        ]
    };
    let columns = [
        Left("LSP"),
        Left(if is_router { "PROTECTS" } else { "ROUTER" }),
        Left("ENDPOINT"),
        Left("STATE"),
        Right("BANDWIDTH"),
        Left("ADJUSTED"),
        Right("CARRIES"),
        Left("PATH"),
    ];
    table(columns, all.lsps.iter().map(row))
}
