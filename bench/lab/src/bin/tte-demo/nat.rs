//! An office that masquerades on two uplinks spills its downloads over to the second.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tte_lab::{
    Daemon, Direction, Family, Installation, Link, Masquerade, NatRouter, Rate, Signal, TransferLoad,
    Transfers, wait_for,
};

use crate::{heading, show};

const CAPACITY: Rate = Rate::mbit(20.0);
const DEMAND: f64 = 1.5;
const WINDOW: Duration = Duration::from_secs(2);

pub fn run(tte: &Path) -> Result<()> {
    println!(
        "
A router masquerades on two uplinks, in network namespaces that vanish when this ends:

                    +--- pri, {CAPACITY}, the default route ---+
  office --- router |                                          | sites
                    +--- bak, {CAPACITY}, standing by ---------+
"
    );
    let lab = NatRouter::new(CAPACITY, Masquerade::Nftables)?;
    heading(&format!("The office begins 50 downloads a second, which need {}", CAPACITY * DEMAND));
    let load = TransferLoad::new(Family::V4, Direction::Down, CAPACITY * DEMAND);
    let traffic = Transfers::start(&lab.sender, &lab.receiver, load)?;
    thread::sleep(WINDOW);
    let before = traffic.measure(WINDOW);
    println!("{before} arrive");

    heading("tte starts. Nothing changes in the firewall, and this is all that tte is told");
    let config = NatRouter::config(CAPACITY);
    println!("{config}");
    let (start, mut daemon) = (Instant::now(), Daemon::start(Installation::new(tte, &config)?, &lab.router)?);
    let after = wait_for("both uplinks to be used", || {
        let rate = traffic.measure(WINDOW);
        ensure!(rate.0 > 0.95 * DEMAND * CAPACITY.0, "{rate} arrive");
        Ok(rate)
    });
    let after = after.with_context(|| format!("tte said:\n{}\n", daemon.log()))?;
    show(&daemon, &["explain", "10.9.0.1"])?;

    heading("tte is killed, and the connections on bak go on to their end");
    daemon.end(Signal::SIGKILL)?;
    let outcomes = traffic.finish()?;

    heading("Result");
    println!("without tte  {before}\nwith tte     {after}");
    let (away, leaks) = (outcomes.by(Link::BACKUP, start), lab.leaks()?);
    println!(
        "Of {} connections {away} took bak, and {} broke. {leaks} packets had a wrong address.",
        outcomes.begun, outcomes.broken
    );
    Ok(())
}
