//! Links and backups that carry less than their stated capacity.

use std::thread;

use anyhow::{Result, ensure};
use tte_lab::{CongestionControl, Family, Link, UdpLoad, UdpTraffic, wait_within};

use super::site::{LONG_PATIENCE, Site, WINDOW, check_goodput, until_goodput, until_relieved};
use crate::harness::{CALM, CAPACITY, Lab, error, number};

#[test]
fn a_backup_with_a_fifth_of_its_stated_capacity_adds_that_fifth() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.use_default_route()?;
    let site = Site::start(lab)?;
    site.provider(Link::BACKUP).shape(CAPACITY * 0.2)?;
    let streams = site.greedy_streams(CongestionControl::Cubic)?;
    until_goodput(&streams, 1.2)?;
    site.until_measured(Link::BACKUP, 0.2)?;
    until_goodput(&streams, 1.2)
}

#[test]
fn a_link_that_its_provider_shapes_below_high_is_relieved() -> Result<()> {
    let site = Site::start(Lab::new(Family::V6)?)?;
    site.provider(Link::PRIMARY).shape(CAPACITY * 0.6)?;
    let streams = site.greedy_streams(CongestionControl::Cubic)?;
    until_goodput(&streams, 1.6)?;
    site.until_measured(Link::PRIMARY, 0.6)
}

#[test]
fn traffic_is_not_pushed_back_onto_a_policed_link() -> Result<()> {
    let site = Site::start(Lab::new(Family::V4)?)?;
    site.provider(Link::PRIMARY).police(CAPACITY * 0.6)?;
    let streams = site.greedy_streams(CongestionControl::Cubic)?;
    let returns = || -> Result<usize> {
        let events = site.tte.events()?;
        Ok(events.iter().filter(|event| event["kind"] == "withdraw" || event["kind"] == "deactivate").count())
    };
    wait_within(LONG_PATIENCE, "the goodput of both paths, with no traffic brought home", || {
        let before = returns()?;
        for _ in 0..2 {
            check_goodput(&streams, WINDOW, 1.6)?;
            ensure!(returns()? == before, "traffic was brought home {} times in all", returns()?);
        }
        Ok(())
    })?;
    site.until_measured(Link::PRIMARY, 0.6)
}

#[test]
fn relief_goes_on_when_the_link_loses_most_of_its_capacity() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.use_default_route()?;
    let site = Site::start(lab)?;
    let streams = site.greedy_streams(CongestionControl::Cubic)?;
    until_relieved(&streams)?;
    site.provider(Link::PRIMARY).shape(CAPACITY * 0.4)?;
    until_goodput(&streams, 1.4)?;
    // The link now seems relaxed, which brings traffic home only after ten seconds.
    thread::sleep(WINDOW);
    until_goodput(&streams, 1.4)?;
    site.until_measured(Link::PRIMARY, 0.4)
}

#[test]
fn the_status_shows_what_a_link_receives_and_no_capacity_that_was_not_measured() -> Result<()> {
    let site = Site::start(Lab::new(Family::V4)?)?;
    let load = UdpLoad::new(vec![Link::INGRESS.neighbour(site.family)], CAPACITY * CALM);
    let _inbound = UdpTraffic::start(&site.receiver, &site.sender, load)?;
    let link = site.tte.until_link(Link::PRIMARY, "the received rate", |link| {
        error(number(&link["received_bps"]), (CAPACITY * CALM).0) < 0.1
    })?;
    assert!(link.get("measured_capacity_bps").is_some_and(|capacity| capacity.is_null()), "{link}");
    Ok(())
}
