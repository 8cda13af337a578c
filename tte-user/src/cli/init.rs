//! `tte init`.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use tte_core::config::Frr;

use super::Output;
use crate::feeds::ospf;
use crate::init::{Edge, Proposal, text};
use crate::kernel;

#[derive(Serialize)]
struct Proposed {
    config: String,
}

pub(super) fn execute(socket: Option<&Path>, output: &mut Output) -> Result<()> {
    let kernel = kernel::read_state().context("cannot read this machine's interfaces")?;
    let routes = kernel::read_routes().context("cannot read the routing table")?;
    let shapers = kernel::read_shaper_rates().context("cannot read the qdiscs")?;
    let ospf = ospf::interfaces(&Frr::default().directory).unwrap_or_default();
    let config =
        text::render(&Proposal::new(&kernel, &routes, &shapers, Edge::find(&kernel), &ospf)?, socket);
    output.print(&Proposed { config }, |proposed| proposed.config.lines().map(String::from).collect())
}
