//! What the router's own queues and counters say of a link.

use anyhow::{Result, ensure};
use serde_json::Value;
use tte_lab::{BulkLoad, BulkTcp, CongestionControl, Family, Link, Rate, UdpLoad, UdpTraffic, wait_for};

use crate::harness::{CAPACITY, Config, Lab, SURGE, Tte, WATCH, error, is_relieved, number, settle};

/// What the router's shapers allow, as a share of the stated capacity.
const SHAPED: f64 = 0.4;
const TBF: &str = "tbf rate 4mbit burst 32k latency 100ms";

fn shape(lab: &Lab, link: Link, qdisc: &str) -> Result<()> {
    lab.router.sh(&format!("tc qdisc replace dev {} root {qdisc}", link.name)).map(drop)
}

/// An htb on the primary with a top rate, whose default class has a ceiling.
fn classes(lab: &Lab, top: &str, ceiling: &str) -> Result<()> {
    shape(lab, Link::PRIMARY, "handle 1: htb default 2")?;
    let script = format!(
        "tc class add dev pri parent 1: classid 1:1 htb rate {top} burst 32k cburst 32k
         tc class add dev pri parent 1:1 classid 1:2 htb rate 1mbit ceil {ceiling} burst 32k cburst 32k
         tc qdisc add dev pri parent 1:2 pfifo limit 20"
    );
    lab.router.sh(&script).map(drop)
}

fn bulk(lab: &Lab, streams: usize) -> BulkLoad {
    let destinations = lab.destinations().into_iter().step_by(16).take(streams).collect();
    BulkLoad { destinations, congestion_control: CongestionControl::Cubic, demand: None }
}

fn until_measured(tte: &Tte, link: Link) -> Result<Value> {
    tte.until_link(link, "the shaper's rate as the measured capacity", |link| {
        error(number(&link["measured_capacity_bps"]), CAPACITY.0 * SHAPED) < 0.15
    })
}

#[test]
fn udp_is_relieved_of_a_local_shaper_below_the_stated_capacity() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    shape(&lab, Link::PRIMARY, TBF)?;
    let scene = lab.start(&Config::standard(Family::V4), 0.6)?;
    let link = until_measured(&scene.tte, Link::PRIMARY)?;
    assert!(error(number(&link["high_bps"]), 0.8 * number(&link["measured_capacity_bps"])) < 0.01, "{link}");
    settle(&scene.traffic, "the backup to relieve the shaper", is_relieved)?;
    let text = scene.tte.ask(&["explain", &scene.lab.prefixes[0].to_string()])?.success()?;
    assert!(text.contains("EVIDENCE FOR") && text.contains(" limited "), "{text}");
    Ok(())
}

#[test]
fn own_tcp_finds_a_shaper_that_drops_nothing() -> Result<()> {
    let lab = Lab::new(Family::V6)?;
    shape(&lab, Link::PRIMARY, "tbf rate 4mbit burst 32k limit 50m")?;
    let tte = Tte::start(&lab, &Config::default().link(Link::PRIMARY))?;
    let _streams = BulkTcp::start(&lab.router, &lab.receiver, &bulk(&lab, 4))?;
    until_measured(&tte, Link::PRIMARY)?;
    let statistics = lab.router.sh("tc -s qdisc show dev pri root")?;
    assert!(statistics.contains("dropped 0,"), "{statistics}");
    Ok(())
}

#[test]
fn classful_shaper_at_its_top_rate_is_the_capacity() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    classes(&lab, "4mbit", "4mbit")?;
    let scene = lab.start(&Config::default().link(Link::PRIMARY), 0.6)?;
    until_measured(&scene.tte, Link::PRIMARY).map(drop)
}

#[test]
fn class_at_its_ceiling_lowers_no_capacity() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    classes(&lab, "10mbit", "3mbit")?;
    let tte = Tte::start(&lab, &Config::standard(Family::V4))?;
    let streams = BulkTcp::start(&lab.sender, &lab.receiver, &bulk(&lab, 16))?;
    wait_for("several seconds of traffic at the ceiling", || {
        let received = streams.received().iter().sum::<u64>() as f64;
        ensure!(received > Rate::mbit(3.0).bytes_in(4 * WATCH), "{received} bytes have arrived");
        Ok(())
    })?;
    let statistics = lab.router.sh("tc -s qdisc show dev pri root")?;
    assert!(!statistics.contains("dropped 0,"), "{statistics}");
    let link = tte.link("pri")?;
    assert_eq!((&link["measured_capacity_bps"], tte.moves()?), (&Value::Null, 0.0), "{link}");
    Ok(())
}

#[test]
fn backup_with_a_local_shaper_is_named_as_the_reason_for_no_relief() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    shape(&lab, Link::BACKUP, TBF)?;
    let scene = lab.start(&Config::standard(Family::V4), SURGE)?;
    until_measured(&scene.tte, Link::BACKUP)?;
    scene.tte.until_link(Link::PRIMARY, "the reason", |link| {
        link["unrelieved"]["reason"]
            .as_str()
            .is_some_and(|it| it.contains("measured to carry less than stated"))
    })?;
    settle(&scene.traffic, "the backup to get no more than it carries", |report| report.loss() < 0.02)
        .map(drop)
}

#[test]
fn what_arrives_on_a_link_is_shown() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &lab.config())?;
    let load = UdpLoad::new(vec![Link::PRIMARY.router(Family::V4)], CAPACITY * 0.3);
    let _traffic = UdpTraffic::start(&lab.receiver, &lab.router, load)?;
    tte.until_link(Link::PRIMARY, "3 Mbit/s", |link| error(number(&link["received_bps"]), 3e6) < 0.1)?;
    assert!(number(&tte.link("bak")?["received_bps"]) < 1e5);
    Ok(())
}
