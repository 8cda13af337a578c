//! Traffic that cannot take a backup, and what tte says of it.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};
use serde_json::Value;
use tte_lab::{Family, Link, Rate, Tap, TcpStreams, UdpLoad, hosts, wait_for};

use crate::harness::{
    CALM, CAPACITY, Config, HOT, Lab, SURGE, Tte, error, hold, is_home, number, settle, settle_and_hold,
};

const METRICS: &str = "127.0.0.1:9464";

fn with_metrics(config: Config) -> Config {
    config.in_last_backup(&format!("[metrics]\nlisten = '{METRICS}'"))
}

/// Waits until the status, the log and the metrics give `cause`, and returns the link's status.
fn until_unrelieved(lab: &Lab, tte: &Tte, cause: &str, remedy: &str) -> Result<Value> {
    let reason = |link: &Value| link["unrelieved"]["reason"].as_str().unwrap_or_default().to_owned();
    let is_told = |link: &Value| link["unrelieved"]["cause"] == cause && reason(link).contains(remedy);
    let link = tte.until_link(Link::PRIMARY, remedy, is_told)?;
    let reason = reason(&link);
    tte.until_logged(&format!("pri is not relieved: {reason}"))?;
    ensure!(tte.ask(&["status"])?.success()?.contains("pri is not relieved: "));
    until_metric(lab, &format!("tte_link_unrelieved{{link=\"pri\",cause=\"{cause}\"}} 1"))?;
    Ok(link)
}

fn until_metric(lab: &Lab, line: &str) -> Result<String> {
    wait_for(line, || {
        let mut stream = lab.router.enter(|| TcpStream::connect(METRICS))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut text = String::new();
        stream.read_to_string(&mut text)?;
        ensure!(text.lines().any(|own| own == line), "{text}");
        Ok(text)
    })
}

#[test]
fn packets_too_long_for_the_backup_never_count_as_moved() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.remove_link(Link::BACKUP)?;
    lab.add_link(Link::BACKUP, CAPACITY * 0.25)?;
    lab.set_mtu(Link::BACKUP, 1200)?;
    let config = Config::default().link(Link::PRIMARY).link_with("interface = 'bak'\ncapacity = '2.5Mbit'");
    let config = with_metrics(config.backup(Link::PRIMARY, Link::BACKUP, Family::V4).quick());
    let tte = Tte::start(&lab, &config)?;
    let traffic = lab.send(UdpLoad { frame_len: 1400, ..lab.load(HOT) })?;

    let link = until_unrelieved(&lab, &tte, "mtu", "clamp the TCP MSS to 1160")?;
    ensure!(link["active_flows"] == 0 && link["unmovable_bps"] == link["offered_bps"], "{link}");
    ensure!(tte.moves()? == 0.0);
    wait_for("the verdict", || {
        let explained = tte.ask(&["explain", "10.9.1.1", "--json"])?.json()?;
        ensure!(explained["flows"][0]["verdict"] == "unmovable", "{explained}");
        Ok(())
    })?;

    lab.set_mtu(Link::BACKUP, 1500)?;
    let report = settle(&traffic, "relief", |report| report.share_on(Link::BACKUP) > 0.05)?;
    ensure!(report.share_on(Link::BACKUP) + report.loss() < 0.3, "the backup was overfilled: {report}");
    Ok(())
}

#[test]
fn drained_flows_come_home_before_a_larger_mtu_lets_all_their_traffic_follow() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.set_mtu(Link::BACKUP, 1200)?;
    let tte = Tte::start(&lab, &lab.config())?;
    let _traffic = lab.send(UdpLoad { frame_len: 1400, ..lab.load(CALM) })?;
    tte.ask(&["drain", "pri"])?.success()?;
    tte.until("the drain", |status| number(&status["moves"]) >= 48.0)?;
    tte.until_link(Link::PRIMARY, "unmovable traffic", |link| number(&link["unmovable_bps"]) > 0.0)?;
    lab.set_mtu(Link::BACKUP, 1500)?;
    tte.until_logged("home, because what their backups can carry has changed")
}

#[test]
fn flows_that_one_backup_refuses_take_the_other() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    lab.set_mtu(Link::BACKUP, 1200)?;
    let config =
        lab.config().link(Link::SECOND_BACKUP).backup(Link::PRIMARY, Link::SECOND_BACKUP, Family::V4);
    let tte = Tte::start(&lab, &config)?;
    let traffic = lab.send(UdpLoad { frame_len: 1400, ..lab.load(SURGE) })?;
    settle_and_hold(&traffic, "relief", |it| it.loss() == 0.0 && it.share_on(Link::SECOND_BACKUP) > 0.3)?;
    tte.until_logged("home, because the backup cannot take their packets")
}

#[test]
fn tcp_takes_one_path_when_the_backup_is_narrower() -> Result<()> {
    for (family, hook, offloads) in [(Family::V4, "auto", "off"), (Family::V6, "tc", "on")] {
        let lab = Lab::new(family)?;
        lab.sender.sh(&format!("ethtool -K in0 tx {offloads}"))?;
        lab.set_mtu(Link::BACKUP, 1400)?;
        let tte = Tte::start(&lab, &lab.config().hook(hook))?;
        let destinations = hosts(&lab.prefixes[..4], 1);
        let is_tcp = |frame: &&Vec<u8>| frame[if family == Family::V4 { 23 } else { 20 }] == 6;
        let taps = [Tap::open(&lab.receiver, "pri")?, Tap::open(&lab.receiver, "bak")?];
        let segments_by_link = || -> Result<[usize; 2]> {
            let streams = TcpStreams::start(&lab.sender, &lab.receiver, &destinations, Rate::mbit(4.0))?;
            wait_for("data", || {
                ensure!(streams.received().iter().all(|&bytes| bytes > 100_000));
                Ok(())
            })?;
            let [pri, bak] = taps
                .each_ref()
                .map(|tap| Ok::<_, anyhow::Error>(tap.arrivals()?.iter().filter(is_tcp).count()));
            Ok([pri?, bak?])
        };
        tte.until_backup(true)?;
        tte.ask(&["drain", "pri"])?.success()?;
        tte.until("the drain", |status| number(&status["moves"]) >= 48.0)?;
        let [on_link, on_backup] = segments_by_link()?;
        ensure!(on_link > 0 && on_backup == 0, "{on_link} segments on the link, {on_backup} on the backup");

        // As after the clamping that tte advises.
        let via = Link::INGRESS.router(family);
        lab.sender.ip(&format!("route replace {} via {via} mtu 1400", family.default_route()))?;
        let [_, on_backup] = segments_by_link()?;
        ensure!(on_backup > 50, "{on_backup} segments on the backup");
    }
    Ok(())
}

#[test]
fn each_reason_for_no_relief_is_told_with_its_remedy() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = with_metrics(lab.config());
    let tte = Tte::start(&lab, &config)?;
    tte.ask(&["pause"])?.success()?;
    let traffic = lab.send(lab.load(HOT))?;
    until_unrelieved(&lab, &tte, "paused", "tte resume")?;

    let reload = |config: Config| tte.configure(&config).and_then(|()| tte.ask(&["reload"])?.success());
    reload(config.clone().control("exclude = ['10.9.0.0/16']"))?;
    tte.ask(&["resume"])?.success()?;
    until_unrelieved(&lab, &tte, "excluded", "include or exclude")?;
    reload(with_metrics(lab.config().in_last_backup("prefixes = ['192.0.2.0/24']")))?;
    until_unrelieved(&lab, &tte, "uncovered", "no [[backup]] covers it")?;

    lab.router
        .ip("route add default via 10.2.0.2 table 7\nrule add priority 100 from 10.1.0.0/24 lookup 7")?;
    reload(config.clone())?;
    let link = until_unrelieved(&lab, &tte, "policy", "policy rule 100")?;
    ensure!(link["active_flows"] == 0, "{link}");
    lab.set_carrier(Link::BACKUP, false)?;
    until_unrelieved(&lab, &tte, "unusable-backup", "bak is down or has no carrier")?;
    hold(&traffic, "no diversion", is_home)?;

    lab.router.ip("rule del priority 100")?;
    lab.set_carrier(Link::BACKUP, true)?;
    tte.until_link(Link::PRIMARY, "relief", |link| {
        link["unrelieved"].is_null() && link["state"] == "diverting"
    })?;
    tte.until("no warning", |status| status["warnings"] == serde_json::json!([])).map(drop)
}

#[test]
fn a_draining_link_below_high_says_why_its_traffic_stays() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router
        .ip("route add default via 10.2.0.2 table 7\nrule add priority 100 from 10.1.0.0/24 lookup 7")?;
    let tte = Tte::start(&lab, &with_metrics(lab.config()))?;
    let _traffic = lab.send(lab.load(CALM))?;
    tte.until_backup(true)?;
    tte.ask(&["drain", "pri"])?.success()?;
    let link = until_unrelieved(&lab, &tte, "policy", "policy rule 100")?;
    ensure!(link["state"] == "normal" && link["active_flows"] == 0, "{link}");

    lab.router.ip("rule del priority 100")?;
    let is_relieved = |link: &Value| link["unrelieved"].is_null() && link["state"] == "diverting";
    tte.until_link(Link::PRIMARY, "relief", is_relieved)?;
    lab.router
        .sh("nft 'add table ip lab; add chain ip lab out { type nat hook postrouting priority 100; }; \
         add rule ip lab out oifname bak masquerade'")?;
    until_unrelieved(&lab, &tte, "unusable-backup", "masquerade").map(drop)
}

#[test]
fn neighbours_stay_on_a_link_whose_address_has_no_subnet() -> Result<()> {
    let (v4, v6) =
        ("address add 10.2.0.1/32 dev pri", "address add fd00:2::1/128 dev pri nodad noprefixroute");
    for (family, hook, address, route) in [
        (Family::V6, "tc", v6, "route add fd00:2::/64 dev pri proto ra"),
        (Family::V4, "tc", v4, "route add 10.2.0.2 dev pri scope link"),
        (Family::V4, "tc", v4, ""),
        (Family::V4, "auto", v4, ""),
        (Family::V6, "auto", v6, ""),
    ] {
        let lab = Lab::new(family)?;
        let (gateway, default) = (Link::PRIMARY.neighbour(family), family.default_route());
        lab.use_default_route()?;
        lab.router.ip(&format!(
            "address flush dev pri scope global\n{address}\n{route}\nroute replace {default} via {gateway} dev pri onlink"
        ))?;
        let session = lab.send(UdpLoad::new(vec![gateway], CAPACITY * 0.05))?;
        let config = lab.config().hook(hook).in_last_backup(&format!("prefixes = ['{default}']"));
        let scene = lab.start(&config, CALM)?;
        scene.tte.ask(&["drain", "pri"])?.success()?;
        settle(&scene.traffic, "the drain", |report| report.share_on(Link::BACKUP) == 1.0)?;
        hold(&session, &format!("the gateway's traffic to stay with `{route}` and {hook}"), is_home)?;
    }
    Ok(())
}

#[test]
fn link_that_is_only_measured_is_not_blocked() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &with_metrics(Config::default().link(Link::PRIMARY).quick()))?;
    let _traffic = lab.send(lab.load(SURGE))?;
    let link = until_unrelieved(&lab, &tte, "no-backup", "add a [[backup]]")?;
    ensure!(link["state"] == "congested" && link["obstacle"].is_null(), "{link}");
    let metrics = until_metric(&lab, "tte_link_congested{link=\"pri\"} 1")?;
    for line in ["tte_link_blocked{link=\"pri\"} 0", "tte_warnings 0", "tte_events_total{kind=\"stuck\"} 0"] {
        ensure!(metrics.lines().any(|own| own == line), "{metrics}");
    }
    Ok(())
}

#[test]
fn ethernets_overhead_counts_against_the_speed_of_a_port() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let link = "interface = 'pri'\nhigh = '1200kbit'\nlow = '500kbit'";
    let tte = Tte::start(&lab, &Config::default().link_with(link).quick())?;
    let _traffic =
        lab.send(UdpLoad { frame_len: 60, ..UdpLoad::new(lab.destinations(), Rate::mbit(1.0)) })?;
    let is_congested = |link: &Value| {
        let ratio = number(&link["port_load_bps"]) / number(&link["load_bps"]);
        link["state"] == "congested" && error(ratio, 84.0 / 60.0) < 0.01
    };
    tte.until_link(Link::PRIMARY, "84 bytes a frame", is_congested).map(drop)
}
