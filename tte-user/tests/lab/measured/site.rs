//! A lab with tte at its default settings, and what its TCP streams get.

use std::ops::Deref;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_lab::{BulkLoad, BulkTcp, CongestionControl, Link, Rate, wait_for, wait_within};

use crate::harness::{CAPACITY, Config, Lab, Tte, number};

pub const STREAMS: usize = 16;

/// Long enough to hold several of tte's decisions, so that a state which only passes by does not count.
pub const WINDOW: Duration = Duration::from_secs(5);

/// Allows for a few retries of a path, at growing intervals.
pub const LONG_PATIENCE: Duration = Duration::from_secs(90);

/// The least goodput that counts as the use of a capacity. Headers take a further 5%.
pub const MOST_OF: f64 = 0.85;

pub struct Site {
    pub tte: Tte,
    lab: Lab,
}

impl Site {
    /// Both paths are stated to have [`CAPACITY`].
    pub fn start(lab: Lab) -> Result<Self> {
        let config = Config::standard(lab.family);
        Self::with(lab, &config)
    }

    pub fn with(lab: Lab, config: &Config) -> Result<Self> {
        let tte = Tte::start(&lab, config)?;
        tte.until_backup(true)?;
        Ok(Self { tte, lab })
    }

    /// Streams to as many prefixes, which are greedy unless they have a demand.
    pub fn streams(&self, count: usize, tcp: CongestionControl, demand: Option<Rate>) -> Result<BulkTcp> {
        let load =
            BulkLoad { destinations: self.destinations()[..count].into(), congestion_control: tcp, demand };
        BulkTcp::start(&self.sender, &self.receiver, &load)
    }

    pub fn greedy_streams(&self, tcp: CongestionControl) -> Result<BulkTcp> {
        self.streams(STREAMS, tcp, None)
    }

    pub fn until_moved(&self) -> Result<()> {
        self.tte.until("a move", |status| number(&status["moves"]) > 0.0).map(drop)
    }

    /// Waits until tte has measured about `share` of a link's stated capacity.
    pub fn until_measured(&self, link: Link, share: f64) -> Result<()> {
        wait_for(&format!("a measured capacity of {}", CAPACITY * share), || {
            let status = self.tte.link(link.name)?;
            let ratio = number(&status["measured_capacity_bps"]) / (CAPACITY * share).0;
            ensure!((0.7..1.3).contains(&ratio), "{status}");
            Ok(())
        })
    }
}

impl Deref for Site {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

/// Watches a window, and fails unless its goodput is most of `links` times [`CAPACITY`].
pub fn check_goodput(streams: &BulkTcp, window: Duration, links: f64) -> Result<()> {
    let total = || streams.received().iter().sum::<u64>();
    let (start, before) = (Instant::now(), total());
    thread::sleep(window);
    let (goodput, least) = (Rate::of(total() - before, start.elapsed()), CAPACITY * links * MOST_OF);
    ensure!(goodput > least, "the goodput is {goodput}, not {least}");
    Ok(())
}

/// Waits for a second with most of `links` times [`CAPACITY`], and for that to last a [`WINDOW`].
pub fn until_goodput(streams: &BulkTcp, links: f64) -> Result<()> {
    wait_within(LONG_PATIENCE, &format!("the goodput of {links} links"), || {
        check_goodput(streams, Duration::from_secs(1), links)?;
        check_goodput(streams, WINDOW, links)
    })
}

/// Waits until the streams have both sound paths.
pub fn until_relieved(streams: &BulkTcp) -> Result<()> {
    wait_within(LONG_PATIENCE, "relief", || check_goodput(streams, Duration::from_secs(1), 2.0))
}
