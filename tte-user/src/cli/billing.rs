//! `tte show billing`.

use anyhow::Result;

use super::Output;
use super::format::{date, rate};
use super::table::Table;
use crate::api::{Billing, Client};

pub(super) fn execute(client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.billing()?, for_people)
}

fn for_people(billing: &Billing) -> Vec<String> {
    if billing.links.is_empty() {
        return vec!["No link has a commit.".into()];
    }
    Table::new(&billing.links)
        .left("LINK", |it| &it.interface)
        .right("COMMIT", |it| rate(it.commit_bps))
        .right("SO FAR", |it| format!("p{} {}", it.percentile, rate(it.p95_bps)))
        .right("HELD TO", |it| rate(it.billed_bps))
        .right("FREE WINDOWS", |it| format!("{} of {}", it.free_windows_left, it.free_windows))
        .right("UNMEASURED", |it| it.unmeasured_windows)
        .left("MAY BURST", |it| if it.may_burst { "yes" } else { "no" })
        .left("PERIOD ENDS", |it| date(it.period_end))
        .lines()
}
