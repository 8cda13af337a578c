//! One connection that fills the link, and an idle backup that is too small for it.

use std::thread;
use std::time::Instant;

use anyhow::Result;
use tte_lab::{CongestionControl, Family, Link, UdpLoad};

use super::site::{Site, WINDOW, until_goodput};
use crate::harness::{CAPACITY, Config, HOT, Lab, number};

const BACKUP_SHARE: f64 = 0.25;

#[test]
fn one_tcp_stream_is_not_moved_back_and_forth() -> Result<()> {
    let site = with_small_backup(Family::V4)?;
    let stream = site.streams(1, CongestionControl::Cubic, None)?;
    until_above_high(&site)?;
    thread::sleep(WINDOW);
    let moves = site.tte.moves()?;
    assert!(moves <= 2.0, "it was moved {moves} times");
    until_goodput(&stream, 1.0)?;
    assert!(site.tte.moves()? <= 2.0);
    Ok(())
}

#[test]
fn one_udp_connection_is_not_moved_to_where_it_does_not_fit() -> Result<()> {
    let site = with_small_backup(Family::V6)?;
    let start = Instant::now();
    let traffic = site.send(UdpLoad::new(site.destinations()[..1].into(), CAPACITY * HOT))?;
    until_above_high(&site)?;
    // A search that moves ever more buckets needs this long to come upon the connection.
    thread::sleep(3 * WINDOW);
    let report = traffic.since(start)?;
    assert_eq!(report.share_on(Link::BACKUP), 0.0, "{report}");
    Ok(())
}

fn with_small_backup(family: Family) -> Result<Site> {
    let (lab, capacity) = (Lab::new(family)?, CAPACITY * BACKUP_SHARE);
    lab.provider(Link::BACKUP).shape(capacity)?;
    let config = Config::default()
        .link(Link::PRIMARY)
        .link_with(&format!("interface = '{}'\ncapacity = '{:.0}bit'", Link::BACKUP.name, capacity.0))
        .backup(Link::PRIMARY, Link::BACKUP, family);
    Site::with(lab, &config)
}

fn until_above_high(site: &Site) -> Result<()> {
    let is_above = |link: &serde_json::Value| number(&link["offered_bps"]) > number(&link["high_bps"]);
    site.tte.until_link(Link::PRIMARY, "a load above high", is_above).map(drop)
}
