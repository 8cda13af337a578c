//! `tte init`.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::Output;
use crate::init::{Proposal, text};
use crate::kernel::{self, read_next_hops};

#[derive(Serialize)]
struct Proposed {
    config: String,
}

pub(super) fn execute(socket: Option<&Path>, output: &mut Output) -> Result<()> {
    let kernel = kernel::read_state().context("cannot read this machine's interfaces")?;
    let routes = read_next_hops().context("cannot read the routing table")?;
    let config = text::render(&Proposal::new(&kernel, &routes)?, socket);
    output.print(&Proposed { config }, |proposed| proposed.config.lines().map(String::from).collect())
}
