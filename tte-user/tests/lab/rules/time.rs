//! Rules on the clock.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use tte_lab::{Daemon, Family, Installation, Link, Report, UdpLoad, hosts, wait_for};

use super::shown;
use crate::harness::{BINARY, CALM, CAPACITY, Lab, Tte, is_home, settle};

fn is_away(report: &Report) -> bool {
    report.share_on(Link::BACKUP) == 1.0
}

fn sleep_until(time: Timestamp) {
    sleep(Timestamp::now().duration_until(time).try_into().unwrap_or_default());
}

/// Switches the primary off or on: in the first night at its far end, in the second on the router.
fn power(lab: &Lab, night: i64, on: bool) -> Result<()> {
    match (night, on) {
        (0, _) => lab.set_carrier(Link::PRIMARY, on),
        // This takes the routes with it.
        (_, false) => lab.router.ip("link set pri down").map(drop),
        (_, true) => lab.router.ip("link set pri up").and_then(|_| lab.route(&lab.prefixes, Link::PRIMARY)),
    }
}

/// The draft's tidal network.
fn tide(lab: &Lab, hook: &str) -> Result<()> {
    /// The link is off for a second of it. The rest is for a busy machine to bring it back.
    const NIGHT: i64 = 7;
    const DAY: i64 = 3;
    let config = |dusk: Timestamp| {
        let when = format!("{} for {NIGHT}s every {}s 2 times", dusk.strftime("%F %T"), NIGHT + DAY);
        let rule = format!("name = 'tide'; destination = '10.9.0.0/16'; redirect = 'night'; when = '{when}'");
        lab.config().hook(hook).in_last_backup("name = 'night'").rule(&rule)
    };
    let tte = Tte::start(lab, &config(Timestamp::UNIX_EPOCH))?;
    tte.until_backup(true)?;
    // So few that each has a packet in every window.
    let connections = hosts(&lab.prefixes[..8], 1);
    let traffic = lab.send(UdpLoad::new(connections.clone(), CAPACITY * CALM))?;
    settle(&traffic, "traffic to flow", is_home)?;

    let (began, first) = (Instant::now(), Timestamp::now().as_second() + 3);
    tte.configure(&config(Timestamp::from_second(first)?))?;
    tte.ask(&["reload"])?.success()?;
    for night in 0..2 {
        let dusk = Timestamp::from_second(first + night * (NIGHT + DAY))?;
        let dawn = dusk + SignedDuration::from_secs(NIGHT);
        sleep_until(dusk + SignedDuration::from_millis(100));
        power(lab, night, false)?;
        let (dark, rule) = (traffic.measure(Duration::from_secs(1))?, shown(&tte, "tide")?);
        power(lab, night, true)?;
        assert!(is_away(&dark), "night {night}: {dark}");
        assert!(rule["active"] == true && rule["next_change"] == dawn.to_string(), "{rule}");
        sleep_until(dawn);
        settle(&traffic, "traffic to return", is_home)?;
    }
    let report = traffic.since(began)?;
    assert_eq!((report.loss(), report.duplicates()), (0.0, 0), "{report}");
    assert_eq!((report.path_changes(), tte.moves()?), (4 * connections.len(), 0.0));
    tte.until_logged("a slot ended for rule \"tide\"")
}

#[test]
fn traffic_leaves_a_link_before_it_is_switched_off_and_returns_after_twice_with_xdp() -> Result<()> {
    tide(&Lab::new(Family::V4)?, "xdp")
}

#[test]
fn traffic_leaves_a_link_before_it_is_switched_off_and_returns_after_twice_with_tc() -> Result<()> {
    tide(&Lab::new(Family::V4)?, "tc")
}

/// The machine's own clock is not the test's to set, so libfaketime steps the daemon's.
#[test]
fn slots_follow_steps_of_the_wall_clock() -> Result<()> {
    const HOUR: i64 = 3600;
    let (lab, directory) = (Lab::new(Family::V4)?, tempfile::tempdir()?);
    let [clock, wrapper] = ["clock", "tte"].map(|name| directory.path().join(name).display().to_string());
    let step =
        |seconds: i64| lab.router.sh(&format!("echo '{seconds:+}' > {clock}.new; mv {clock}.new {clock}"));
    step(0)?;
    let environment =
        format!("FAKETIME_TIMESTAMP_FILE={clock} FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1");
    let library = lab.router.sh("ls /usr/lib/*/faketime/libfaketimeMT.so.1")?;
    lab.router.sh(&format!(
        "printf '#!/bin/sh\\n{environment} LD_PRELOAD={} exec {BINARY} \"$@\"' > {wrapper}; chmod +x {wrapper}",
        library.trim()
    ))?;

    let hour = |hours: i64| (Timestamp::now().as_second() / HOUR + hours) % 24;
    let when = format!("daily {}:00-{}:00", hour(11), hour(15));
    let config = lab
        .config()
        .rule(&format!("name = 'peak'; protocol = 'udp'; redirect = '10.3.0.2'; when = '{when}'"));
    let tte = Daemon::start(Installation::new(&wrapper, &config.to_string())?, &lab.router)?;
    let traffic = lab.send(lab.load(CALM))?;
    // The last two are far beyond the days for which the calendar was worked out.
    for (hours, active) in [(0, false), (12, true), (0, false), (24 * 100 + 12, true), (-24 * 100, false)] {
        step(hours * HOUR)?;
        settle(&traffic, &format!("a step to {hours} h"), if active { is_away } else { is_home })?;
        wait_for("the rule to be shown so", || {
            ensure!(shown(&tte, "peak")?["active"] == active);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_rule_for_every_hour_of_every_day_has_no_next_change() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let always = lab.config().rule("name = 'always'; port = 22; when = 'daily'");
    let tte = Tte::start(&lab, &always.rule("name = 'far'; port = 23; when = '2999-01-01'"))?;
    let (always, far) = (shown(&tte, "always")?, shown(&tte, "far")?);
    assert!(always["active"] == true && always["next_change"].is_null(), "{always}");
    assert_eq!(far["next_change"], "2999-01-01T00:00:00Z");
    Ok(())
}
