//! `tte reload`.

use anyhow::Result;

use super::Output;
use super::format::warnings;
use crate::api::Client;

pub(super) fn execute(client: &Client, output: &mut Output) -> Result<()> {
    output.print(&client.reload()?, |reloaded| {
        [vec![format!("Reloaded {}.", reloaded.config)], warnings(&reloaded.warnings)].concat()
    })
}
