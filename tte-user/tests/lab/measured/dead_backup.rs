//! A backup whose carrier and neighbour are fine, and which delivers nothing.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_lab::{BulkTcp, CongestionControl, Family, Link, RequestLoad, Requests, wait_for};

use super::site::{Site, WINDOW, check_goodput, until_relieved};
use crate::harness::Lab;

const TIMEOUT: Duration = Duration::from_secs(3);

/// A full link alone makes a few connections time out.
const MOST_FAILED: f64 = 0.05;

#[test]
fn a_backup_that_swallows_everything_is_given_up_and_used_once_it_is_mended() -> Result<()> {
    let site = Site::start(Lab::new(Family::V4)?)?;
    site.provider(Link::BACKUP).swallow()?;
    let (streams, requests) = (site.greedy_streams(CongestionControl::Cubic)?, requests(&site)?);
    site.until_moved()?;
    until_unharmed(&streams, &requests)?;

    site.provider(Link::BACKUP).mend()?;
    until_relieved(&streams)
}

#[test]
fn a_backup_that_begins_to_swallow_during_relief_is_given_up() -> Result<()> {
    let lab = Lab::new(Family::V6)?;
    lab.use_default_route()?;
    let site = Site::start(lab)?;
    let (streams, requests) = (site.greedy_streams(CongestionControl::Bbr)?, requests(&site)?);
    until_relieved(&streams)?;
    site.provider(Link::BACKUP).swallow()?;
    until_unharmed(&streams, &requests)
}

fn requests(site: &Site) -> Result<Requests> {
    let load = RequestLoad { destinations: site.destinations(), per_second: 20.0, timeout: TIMEOUT };
    Requests::start(&site.sender, &site.receiver, load)
}

/// Waits for the link to be full while few of the connections since now have failed, and for every stream.
fn until_unharmed(streams: &BulkTcp, requests: &Requests) -> Result<()> {
    let start = Instant::now();
    thread::sleep(TIMEOUT);
    let before = streams.received();
    wait_for("the traffic to do as well as on the link alone", || {
        let goodput = check_goodput(streams, WINDOW, 1.0);
        let ended = requests.since(start);
        let failed = ended.iter().filter(|request| !request.answered).count();
        ensure!(
            (failed as f64) < MOST_FAILED * ended.len() as f64,
            "{failed} of {} connections failed",
            ended.len()
        );
        goodput
    })?;
    wait_for("every stream to advance", || {
        let stalled = before.iter().zip(streams.received()).filter(|&(&before, now)| now == before).count();
        ensure!(stalled == 0, "{stalled} have not");
        Ok(())
    })?;
    assert_eq!(streams.broken(), 0);
    Ok(())
}
