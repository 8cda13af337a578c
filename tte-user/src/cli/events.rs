//! `tte show events`.

use anyhow::Result;
use clap::Args;

use super::format::date;
use super::table::{ROWS_FOR_PEOPLE, Table, list, more};
use super::{Output, follow};
use crate::api::{Client, Events, EventsQuery};

#[derive(Debug, Args)]
pub(super) struct Options {
    /// Only events after the one with this sequence number
    #[arg(long, value_name = "SEQUENCE")]
    since: Option<u64>,
    #[arg(long, value_name = "N")]
    #[arg(help = format!("Only the last N, or with --since the next N [default: {ROWS_FOR_PEOPLE}; with --json, all]"))]
    limit: Option<usize>,
    /// No limit
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Go on to print each new event; with --json, as one object a line
    #[arg(short, long)]
    follow: bool,
}

pub(super) fn execute(options: &Options, client: &Client, output: &mut Output) -> Result<()> {
    let limit = options.limit.or((!options.all && !output.is_json()).then_some(ROWS_FOR_PEOPLE));
    let query = EventsQuery { since: options.since, limit };
    if options.follow {
        return follow::execute(&query, client, output);
    }
    output.print(&client.events(query)?, for_people)
}

fn for_people(Events { events, omitted }: &Events) -> Vec<String> {
    let mut lines = Table::new(events)
        .right("SEQ", |it| it.sequence)
        .left("TIME", |it| date(it.time))
        .left("LINK", |it| list(&it.link))
        .left("KIND", |it| it.kind)
        .left("MESSAGE", |it| &it.message)
        .lines();
    lines.extend(more(*omitted));
    if lines.is_empty() {
        lines.push("No events.".into());
    }
    lines
}
