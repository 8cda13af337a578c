//! Uplinks behind NAT, with real TCP.

mod connections;
mod guest;
mod relief;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tte_lab::{
    Daemon, Direction, Family, Installation, Link, Masquerade, NatRouter, Rate, TransferLoad, Transfers,
    wait_for,
};

use crate::harness::{BINARY, Tte, turn};

const CAPACITY: Rate = Rate::mbit(10.0);

/// The fields are dropped in this order.
struct Office {
    tte: Tte,
    lab: NatRouter,
    _turn: Box<dyn std::any::Any>,
}

impl Office {
    fn new(masquerade: Masquerade) -> Result<Self> {
        Self::with(masquerade, &NatRouter::config(CAPACITY), |_| Ok(()))
    }

    fn with(
        masquerade: Masquerade,
        config: &str,
        prepare: impl FnOnce(&NatRouter) -> Result<()>,
    ) -> Result<Self> {
        let (turn, lab) = (turn(false), NatRouter::new(CAPACITY, masquerade)?);
        prepare(&lab)?;
        let tte = Tte::from(Daemon::start(Installation::new(BINARY, config)?, &lab.router)?);
        tte.until_backup(true)?;
        Ok(Self { tte, lab, _turn: turn })
    }

    /// Traffic at this share of one uplink.
    fn send(&self, family: Family, direction: Direction, share: f64) -> Result<Transfers> {
        Transfers::start(
            &self.lab.sender,
            &self.lab.receiver,
            TransferLoad::new(family, direction, CAPACITY * share),
        )
    }

    fn order(&self, args: &[&str]) -> Result<()> {
        self.tte.ask(args)?.success().map(drop)
    }

    /// Ends the traffic, of which no connection may have broken and no packet have had a wrong address.
    fn finish(&self, traffic: &Transfers) -> Result<()> {
        let outcomes = traffic.finish()?;
        ensure!(outcomes.broken == 0, "{} of {} connections broke", outcomes.broken, outcomes.begun);
        ensure!(self.lab.leaks()? == 0, "{} packets left with a wrong address", self.lab.leaks()?);
        Ok(())
    }
}

/// The share of the next `count` connections that begins on the backup.
fn share_on_backup(traffic: &Transfers, count: usize) -> Result<f64> {
    let start = Instant::now();
    wait_for("connections", || {
        let outcomes = traffic.outcomes();
        let [home, away] = [Link::PRIMARY, Link::BACKUP].map(|link| outcomes.by(link, start));
        ensure!(home + away >= count, "only {home} and {away} have begun");
        Ok(away as f64 / (home + away) as f64)
    })
}

fn until_share(traffic: &Transfers, what: &str, holds: impl Fn(f64) -> bool) -> Result<()> {
    wait_for(what, || {
        let share = share_on_backup(traffic, 40)?;
        holds(share).then_some(()).with_context(|| format!("the backup gets {share:.2} of the connections"))
    })
}

fn until_rate(traffic: &Transfers, least: Rate) -> Result<()> {
    wait_for("both uplinks to be used", || {
        let rate = traffic.measure(Duration::from_secs(2));
        (rate.0 >= least.0).then_some(()).with_context(|| format!("{rate} arrive"))
    })
}
