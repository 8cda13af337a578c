//! What the controller's moves do to real connections.

use std::time::Instant;

use anyhow::Result;
use tte_lab::{Family, Link, Report, UdpLoad, UdpTraffic, hosts};

use crate::harness::{CAPACITY, Config, HOT, Lab, SURGE, WATCH, is_relieved, settle, settle_and_hold};

/// The default `high`, and the target halfway between it and `low`.
const HIGH: f64 = 0.8;
const TARGET: f64 = 0.65;

#[test]
fn a_growing_load_moves_just_enough_and_no_connection_twice() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    lab.use_default_route()?;
    // One sample sizes each move, so it is long against the sender's jitter.
    let (config, start) = (Config::standard(lab.family).control("interval = '500ms'"), Instant::now());
    let scene = lab.start(&config, HOT)?;
    let is_near_target =
        |report: &Report| is_relieved(report) && (load(report, Link::PRIMARY) - TARGET).abs() < 0.1;
    let first = settle_and_hold(&scene.traffic, "the primary to be near the target", is_near_target)?;

    scene.traffic.set_rate(CAPACITY * SURGE);
    let second = settle_and_hold(&scene.traffic, "the primary to be near the target again", is_near_target)?;
    let moved = second.connections_on(Link::BACKUP);
    assert!(moved.is_superset(&first.connections_on(Link::BACKUP)));
    assert!(scene.traffic.since(start)?.path_changes() <= moved.len());
    Ok(())
}

#[test]
fn an_overload_too_big_for_one_backup_is_spread_over_two() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    let config =
        lab.config().link(Link::SECOND_BACKUP).backup(Link::PRIMARY, Link::SECOND_BACKUP, lab.family);
    let scene = lab.start(&config, 2.1)?;
    settle_and_hold(&scene.traffic, "three links that are not congested", |report| {
        let links = [Link::PRIMARY, Link::BACKUP, Link::SECOND_BACKUP];
        report.loss() == 0.0 && links.into_iter().all(|link| load(report, link) < HIGH + 0.05)
    })?;
    Ok(())
}

#[test]
fn nothing_is_lost_when_a_link_and_its_backup_are_both_offered_92_percent() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    let (own, start) = (load_the_backup(&lab, HOT)?, Instant::now());
    let scene = lab.start(&Config::standard(Family::V4), HOT)?;
    scene.tte.until_backup(true)?;
    scene.tte.until_link(Link::PRIMARY, "congestion", |link| link["state"] == "congested")?;
    scene.traffic.measure(2 * WATCH)?;
    assert_eq!((scene.traffic.since(start)?.loss(), own.since(start)?.loss()), (0.0, 0.0));

    // Without headroom the same traffic does overflow the backup.
    scene.tte.configure(&Config::standard(Family::V4).control("split = 'ecmp'\nheadroom = false"))?;
    scene.tte.ask(&["reload"])?.success()?;
    settle(&scene.traffic, "the draft's rule to lose packets", |report| report.loss() > 0.0).map(drop)
}

/// What arrived over a link, as a share of its capacity.
fn load(report: &Report, link: Link) -> f64 {
    report.sent().0 * report.share_on(link) / CAPACITY.0
}

/// Sends traffic that is routed over the backup's link.
fn load_the_backup(lab: &Lab, share: f64) -> Result<UdpTraffic> {
    let prefixes = lab.family.prefixes(64).split_off(lab.prefixes.len());
    lab.route(&prefixes, Link::BACKUP)?;
    lab.send(UdpLoad::new(hosts(&prefixes, 4), CAPACITY * share))
}
