//! The main job, at the default interval and thresholds: an overload is relieved, and traffic comes home.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use tte_lab::{Family, Link, Namespace, TcpStreams, UdpTraffic, hosts, wait_for};

use crate::harness::{
    CALM, CAPACITY, Config, Lab, SURGE, Tte, error, figure, is_home, number, settle_and_hold,
};

const RELIEF_WITHIN: Duration = Duration::from_secs(2);
const MOST_LOSS: f64 = 0.002;
const MOST_LOAD_ERROR: f64 = 0.05;
const SAMPLE: Duration = Duration::from_millis(250);
const STEADY_SAMPLES: u32 = 10;
/// A sender that is stalled for longer has not offered a steady overload, so its surge may be tried again.
const LONGEST_STALL: Duration = Duration::from_millis(100);
const MOST_SURGES: usize = 5;

#[test]
fn an_overload_of_48_prefixes_is_relieved_in_native_xdp() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    let tte = Tte::start(&lab, &Config::standard(lab.family))?;
    surge_and_fall("IPv4", &lab, &tte, &lab.sender)?;
    assert_diverted_in_xdp(&tte)
}

#[test]
fn an_ipv6_overload_is_relieved_in_native_xdp() -> Result<()> {
    let lab = Lab::alone(Family::V6)?;
    let tte = Tte::start(&lab, &releasing_sooner(&lab))?;
    surge_and_fall("IPv6", &lab, &tte, &lab.sender)?;
    assert_diverted_in_xdp(&tte)
}

#[test]
fn a_single_default_route_is_split() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    lab.use_default_route()?;
    let tte = Tte::start(&lab, &releasing_sooner(&lab))?;
    surge_and_fall("default route", &lab, &tte, &lab.sender)?;
    assert_diverted_in_xdp(&tte)
}

#[test]
fn traffic_that_the_machine_itself_sends_is_relieved() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    let tte = Tte::start(&lab, &releasing_sooner(&lab))?;
    surge_and_fall("local traffic", &lab, &tte, &lab.router)
}

#[test]
fn the_tc_hook_alone_relieves_an_overload() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::alone(family)?;
        let tte = Tte::start(&lab, &releasing_sooner(&lab).hook("tc"))?;
        surge_and_fall(&format!("tc hook, IP{family:?}"), &lab, &tte, &lab.sender)?;
        tte.until_xdp(false)?;
        assert_eq!(tte.counter("xdp-redirected")?, 0);
    }
    Ok(())
}

#[test]
fn tcp_streams_get_the_goodput_of_both_paths_and_none_is_reset() -> Result<()> {
    const STREAMS: usize = 24;
    const LEAST_GAIN: f64 = 1.8;
    const WINDOW: Duration = Duration::from_secs(3);

    let lab = Lab::alone(Family::V4)?;
    let streams =
        TcpStreams::start(&lab.sender, &lab.receiver, &hosts(&lab.prefixes[..STREAMS], 1), CAPACITY * 10.0)?;
    let exceed = |least: f64| {
        wait_for(&format!("a goodput of {least} links"), || {
            let goodput = streams.goodput(SAMPLE * 2);
            ensure!(goodput > CAPACITY * least, "it is {goodput}");
            Ok(())
        })
    };
    exceed(0.9)?;
    let without = streams.goodput(WINDOW);

    let _tte = Tte::start(&lab, &Config::standard(lab.family))?;
    exceed(1.5)?;
    let before = streams.received();
    let with = streams.goodput(WINDOW);
    let gain = with.0 / without.0;
    figure(format!("{STREAMS} TCP streams: {without} without tte, {with} with it, {gain:.2} times"));
    assert!(gain >= LEAST_GAIN);
    // On a full link a stream may sit out several retransmission timeouts.
    wait_for("every stream to advance", || {
        let stalled = before.iter().zip(streams.received()).filter(|&(&before, now)| now == before).count();
        ensure!(stalled == 0, "{stalled} have not");
        Ok(())
    })?;
    assert_eq!(streams.resets(), 0);
    Ok(())
}

/// The defaults, but for the ten seconds that they wait before a release.
fn releasing_sooner(lab: &Lab) -> Config {
    Config::standard(lab.family).control("low-samples = 4")
}

fn surge_and_fall(name: &str, lab: &Lab, tte: &Tte, source: &Namespace) -> Result<()> {
    tte.until_backup(true)?;
    let traffic = UdpTraffic::start(source, &lab.receiver, lab.load(CALM))?;
    for _ in 0..MOST_SURGES {
        let was_relieved = surge(name, tte, &traffic)?;
        traffic.set_rate(CAPACITY * CALM);
        settle_and_hold(&traffic, "all traffic to be home", is_home)?;
        tte.until_link(Link::PRIMARY, "no active flow", |link| {
            link["active_flows"] == 0 && link["diverted_bps"] == 0
        })?;
        if was_relieved {
            return Ok(());
        }
    }
    bail!("the machine stalled the sender in each of {MOST_SURGES} surges")
}

/// Overloads the link, and fails unless that is relieved. Returns false if a stall of the sender may be to blame.
fn surge(name: &str, tte: &Tte, traffic: &UdpTraffic) -> Result<bool> {
    let start = Instant::now();
    traffic.set_rate(CAPACITY * SURGE);
    thread::sleep(RELIEF_WITHIN);

    let moves = tte.moves()?;
    let mut offered = 0.0;
    for _ in 0..STEADY_SAMPLES {
        thread::sleep(SAMPLE);
        offered += number(&tte.link(Link::PRIMARY.name)?["offered_bps"]) / f64::from(STEADY_SAMPLES);
    }
    let whole = traffic.since(start)?;
    let steady = whole.after(RELIEF_WITHIN);
    let load_error = error(offered, steady.sent().0);
    figure(format!(
        "{name}: offered {}, last loss at {:.2} s, then {:.2}% loss, {:.0}% diverted, reported load off by {:.1}%",
        steady.sent(),
        whole.last_loss().unwrap_or_default().as_secs_f64(),
        steady.loss() * 100.0,
        steady.share_on(Link::BACKUP) * 100.0,
        load_error * 100.0,
    ));
    assert_eq!(whole.duplicates(), 0);
    let judge = || {
        ensure!(steady.sent() > CAPACITY * 1.2, "the machine is too busy to offer an overload: {steady}");
        ensure!(steady.loss() < MOST_LOSS, "too much is lost: {steady}");
        ensure!(load_error < MOST_LOAD_ERROR);
        ensure!((tte.moves()?, steady.path_changes()) == (moves, 0), "steady traffic was moved");
        Ok(true)
    };
    judge().or_else(|fault| if whole.longest_pause() > LONGEST_STALL { Ok(false) } else { Err(fault) })
}

fn assert_diverted_in_xdp(tte: &Tte) -> Result<()> {
    tte.until_xdp(true)?;
    let (xdp, tc) = (tte.counter("xdp-redirected")?, tte.counter("tc-redirected")?);
    assert!(xdp > 100 * tc, "XDP redirected {xdp} packets and tc {tc}");
    Ok(())
}
