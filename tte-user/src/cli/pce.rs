//! `tte pce`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Output;
use super::format::count;
use crate::{config_file, pce};

#[derive(Debug, Args)]
pub(super) struct Options {
    /// The PCE's configuration file
    #[arg(short, long, value_name = "FILE", default_value = "/etc/tte/pce.toml")]
    config: PathBuf,
    /// Only examine the file
    #[arg(long)]
    check: bool,
}

pub(super) fn execute(options: &Options, socket: Option<&Path>, output: &mut Output) -> Result<()> {
    if !options.check {
        return pce::run(&options.config, socket);
    }
    let config = config_file::load_pce(&options.config)?;
    let peers = count(config.peers.len() as u64, "peer");
    let verdict = format!("ok: {}: would listen at {} for {peers}", options.config.display(), config.listen);
    output.print(&json!({ "ok": true }), |_| vec![verdict])
}
