//! PCEP and the RSVP alarm, on real sockets and real traffic.

mod network;
mod pcc;
mod rsvp;
pub mod script;
mod service;
mod tshark;

use anyhow::{Result, ensure};
use tte::api::{Lsp, Lsps};
use tte_lab::{Daemon, wait_for};

fn lsps(daemon: &Daemon) -> Result<Lsps> {
    Ok(serde_json::from_value(daemon.ask(&["show", "lsps", "--json"])?.json()?)?)
}

/// Waits until a condition holds of the first LSP.
fn until_lsp(daemon: &Daemon, what: &str, holds: impl Fn(&Lsp) -> bool) -> Result<Lsp> {
    wait_for(what, || {
        let mut all = lsps(daemon)?;
        ensure!(all.lsps.first().is_some_and(&holds), "{all:?}");
        Ok(all.lsps.swap_remove(0))
    })
}
