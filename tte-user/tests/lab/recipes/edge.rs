//! The routers of the recipe for a BGP edge.

use anyhow::{Context, Result};
use tte_lab::{BgpDaemon, EdgeRouter, Family, Topology, Transits, UdpLoad, UdpTraffic, hosts};

use super::page::Recipe;
use crate::harness::{CAPACITY, SURGE, is_relieved, settle};

pub fn with_each_daemon(recipe: &Recipe) -> Result<()> {
    let cases = [(BgpDaemon::Frr, Family::V4), (BgpDaemon::Bird, Family::V6), (BgpDaemon::GoBgp, Family::V4)];
    cases.into_iter().try_for_each(|case| relieve(recipe, case).with_context(|| format!("{case:?}")))
}

fn relieve(recipe: &Recipe, (daemon, family): (BgpDaemon, Family)) -> Result<()> {
    let (lab, prefixes) = (Topology::new(CAPACITY)?, family.prefixes(48));
    lab.router.ip("link property add dev pri altname eth1\nlink property add dev bak altname eth2")?;
    let _transits = Transits::start(&lab, &prefixes, family)?;
    let _router = EdgeRouter::start(&lab, daemon, (&prefixes, family), daemon.lines_for_tte())?;
    let _tte = recipe.start(&lab.router, "")?;
    let load = UdpLoad::new(hosts(&prefixes, 16), CAPACITY * SURGE);
    settle(&UdpTraffic::start(&lab.sender, &lab.receiver, load)?, "relief", is_relieved).map(drop)
}
