//! Links that fail, vanish, differ in MTU or share a port, and how their load is counted.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_lab::{Family, Link, UdpLoad, hosts, wait_for};

use crate::harness::{
    CAPACITY, Config, GLANCE, HOT, Lab, SURGE, Tte, error, figure, hold, is_home, is_relieved, number,
    settle, settle_and_hold,
};

const ETHERNET_HEADER: usize = 14;
const MOST_LOAD_ERROR: f64 = 0.05;

/// Macvlans on the router's end of the primary.
const SUB_INTERFACES: [Link; 2] = [Link { name: "sub1", subnet: 5 }, Link { name: "sub2", subnet: 6 }];

#[test]
fn traffic_is_back_on_the_primary_at_once_when_the_backup_loses_carrier() -> Result<()> {
    // Samples this far apart cannot be what brings the traffic home.
    const AT_ONCE: Duration = Duration::from_millis(250);
    let lab = Lab::alone(Family::V4)?;
    let config = Config::standard(lab.family).control("interval = '1s'\nhigh-samples = 1");
    let scene = lab.divert(&config, HOT)?;

    let cut = Instant::now();
    scene.lab.set_carrier(Link::BACKUP, false)?;
    settle_and_hold(&scene.traffic, "all traffic to be home", is_home)?;
    let outage = scene.traffic.since(cut)?.last_loss().unwrap_or_default();
    figure(format!("carrier loss on the backup: last loss after {} ms", outage.as_millis()));
    assert!(outage < AT_ONCE);
    scene.tte.until_backup(false)?;

    scene.lab.set_carrier(Link::BACKUP, true)?;
    scene.relieved().map(drop)
}

#[test]
fn a_backup_that_disappears_and_returns_is_used_again() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;

    scene.lab.remove_link(Link::BACKUP)?;
    settle(&scene.traffic, "all traffic to be home", is_home)?;
    scene.tte.until_link(Link::BACKUP, "the link to be missing", |link| link["state"] == "missing")?;

    scene.lab.add_link(Link::BACKUP, CAPACITY)?;
    scene.relieved()?;
    scene.tte.until_link(Link::BACKUP, "its load to be measured", |link| number(&link["load_bps"]) > 1e6)?;
    scene.tte.until_counted("xdp-redirected")
}

#[test]
fn a_primary_that_disappears_and_returns_is_protected_again() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, SURGE)?;

    // The kernel drops the link's IPv4 routes without announcing it.
    scene.lab.remove_link(Link::PRIMARY)?;
    settle_and_hold(&scene.traffic, "traffic without a route to be dropped", |report| report.loss() == 1.0)?;

    scene.lab.add_link(Link::PRIMARY, CAPACITY)?;
    scene.lab.route(&scene.lab.prefixes, Link::PRIMARY)?;
    scene.relieved().map(drop)
}

#[test]
fn an_ingress_interface_that_disappears_and_returns_gets_xdp_again() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, SURGE)?;

    scene.lab.router.ip("link del in0")?;
    scene.lab.add_ingress()?;
    scene.relieved()?;
    scene.tte.until_xdp(true)?;
    scene.tte.until_counted("xdp-redirected")
}

#[test]
fn diverted_traffic_is_counted_once() -> Result<()> {
    for hook in ["xdp", "tc"] {
        let lab = Lab::new(Family::V4)?;
        let config = lab.config().hook(hook);
        let scene = lab.divert(&config, SURGE)?;
        wait_for("the status to agree with what arrives", || {
            let report = scene.traffic.measure(GLANCE)?;
            let (primary, backup) = (scene.tte.link("pri")?, scene.tte.link("bak")?);
            let arrived = |link| report.sent() * report.share_on(link);
            for (reported, real) in [
                (&primary["offered_bps"], report.sent()),
                (&primary["load_bps"], arrived(Link::PRIMARY)),
                (&primary["diverted_bps"], arrived(Link::BACKUP)),
                (&backup["load_bps"], arrived(Link::BACKUP)),
            ] {
                ensure!(error(number(reported), real.0) < MOST_LOAD_ERROR, "{reported} is not {real}");
            }
            ensure!(
                number(&backup["offered_bps"]) < CAPACITY.0 / 100.0,
                "the backup has no traffic of its own"
            );
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn packets_too_big_for_the_backup_stay_on_the_primary() -> Result<()> {
    const BACKUP_MTU: usize = 1400;
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        lab.set_mtu(Link::BACKUP, BACKUP_MTU)?;
        let sized = |mtu, share| lab.send(UdpLoad { frame_len: mtu + ETHERNET_HEADER, ..lab.load(share) });
        let (too_big, just_fitting) = (sized(BACKUP_MTU + 1, 0.1)?, sized(BACKUP_MTU, 0.1)?);
        let config = lab.config();
        let scene = lab.divert(&config, 1.0)?;

        settle(&just_fitting, "packets that fit to be diverted", is_relieved)?;
        hold(&too_big, "the others to stay home", is_home)?;
        scene.tte.until_counted("mtu")?;
    }
    Ok(())
}

#[test]
fn jumbo_frames_are_counted_whole_and_diverted() -> Result<()> {
    const MTU: usize = 9000;
    let lab = Lab::new(Family::V4)?;
    for link in [Link::INGRESS, Link::PRIMARY, Link::BACKUP] {
        lab.set_mtu(link, MTU)?;
    }
    let tte = Tte::start(&lab, &Config::standard(lab.family))?;
    tte.until_xdp(true)?;

    let rate = CAPACITY * SURGE;
    let destinations = hosts(&lab.prefixes[..8], 1);
    let traffic = lab.send(UdpLoad { destinations, rate, frame_len: MTU + ETHERNET_HEADER })?;
    settle_and_hold(&traffic, "relief", is_relieved)?;
    tte.until_link(Link::PRIMARY, "the load that is sent", |link| {
        error(number(&link["offered_bps"]), rate.0) < MOST_LOAD_ERROR
    })?;
    Ok(())
}

#[test]
fn sub_interfaces_that_together_overload_their_port_are_relieved() -> Result<()> {
    let lab = lab_with_sub_interfaces()?;
    let mut config = Config::default().quick().link(Link::PRIMARY).link(Link::BACKUP);
    for (link, prefixes) in SUB_INTERFACES.into_iter().zip(lab.prefixes.chunks(lab.prefixes.len() / 2)) {
        lab.route(prefixes, link)?;
        config =
            config.link_with(&format!("interface = '{}'", link.name)).backup(link, Link::BACKUP, lab.family);
    }
    // Each is at 65% of the port, which is below `high`.
    let scene = lab.start(&config, SURGE)?;
    settle_and_hold(&scene.traffic, "relief", is_relieved)?;
    for link in SUB_INTERFACES {
        let status = scene.tte.link(link.name)?;
        assert_eq!((status["port"].as_str(), number(&status["capacity_bps"])), (Some("pri"), CAPACITY.0));
    }
    Ok(())
}

fn lab_with_sub_interfaces() -> Result<Lab> {
    let lab = Lab::new(Family::V4)?;
    for link in SUB_INTERFACES {
        let (name, near, far) = (link.name, link.router(lab.family), link.neighbour(lab.family));
        lab.router
            .ip(&format!("link add {name} link pri up type macvlan\naddress add {near}/24 dev {name}"))?;
        lab.receiver.ip(&format!("address add {far}/24 dev pri"))?;
    }
    Ok(lab)
}
