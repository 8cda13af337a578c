//! A backup whose neighbour sends its own traffic through the router.

use anyhow::{Result, ensure};
use tte_lab::Link;

use super::{Config, HOT, Lab, Tte, hold, is_home};

/// Checks that tte wants to divert to the sender over `backup`, and hands it no packet back. The link has another
/// station too, so the interface alone does not tell who sent a packet.
pub fn never_turns_back(lab: &Lab, backup: Link) -> Result<()> {
    let Link { name, subnet } = backup;
    lab.router.ip(&format!("neighbour add 10.{subnet}.0.9 lladdr 02:00:00:00:00:09 dev {name}"))?;
    let links = Config::default().quick().link(Link::PRIMARY).link(backup);
    let tte = Tte::start(lab, &links.backup(Link::PRIMARY, backup, lab.family))?;
    let traffic = lab.send(lab.load(HOT))?;
    tte.until("a refused u-turn", |status| status["counters"]["u-turn"].as_u64() > Some(0))?;
    hold(&traffic, "all traffic to stay home", is_home)?;
    ensure!(tte.counter("xdp-redirected")? + tte.counter("tc-redirected")? == 0, "packets were diverted");
    Ok(())
}
