//! `tte pause`, `tte resume` and `tte drain`.

use anyhow::Result;
use tte_core::control::LinkMode;

use super::Output;
use super::format::warnings;
use crate::api::{Client, Order};

pub(super) fn execute(
    link: Option<String>,
    mode: LinkMode,
    client: &Client,
    output: &mut Output,
) -> Result<()> {
    let effect = match mode {
        LinkMode::Running => "it is relieved when congested",
        LinkMode::Paused => "its traffic is home, and stays there until tte resume",
        LinkMode::Draining => {
            "its traffic leaves as far as backups have capacity; tte status shows what is left"
        }
    };
    output.print(&client.order(Order { link, mode })?, |ordered| {
        let links = ordered.links.iter().map(|link| format!("{} is {mode}: {effect}.", link.interface));
        links.chain(warnings(&ordered.warnings)).collect()
    })
}
