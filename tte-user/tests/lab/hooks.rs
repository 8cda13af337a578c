//! Interfaces on which XDP cannot do the job.

use std::time::Instant;

use anyhow::{Result, ensure};
use tte_lab::{Family, ForeignXdp, Link, Signal, TcpStreams, hosts, wait_for, xdp_program_id};

use crate::harness::{CAPACITY, HOT, Lab, SURGE, Tte, WATCH, figure, is_relieved, settle_and_hold};

/// Without GRO, a veth drops the frames that its peer redirects to it.
const REFUSE_REDIRECTS: &str = "ethtool -K bak-near gro off";

#[test]
fn another_xdp_program_is_left_in_place_and_tc_diverts() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let ingress = Link::INGRESS.name;
    let _foreign = ForeignXdp::attach(&lab.router, ingress)?;
    let (config, id) = (lab.config(), xdp_program_id(&lab.router, ingress)?);
    let mut scene = lab.divert(&config, SURGE)?;

    assert!(!scene.tte.hooks()?.iter().any(|hook| hook.starts_with(ingress)));
    assert_eq!(scene.tte.counter("xdp-redirected")?, 0);
    let log = scene.tte.log();
    assert!(log.lines().any(|line| [ingress, "tc", "XDP program"].iter().all(|word| line.contains(word))));

    assert_eq!(xdp_program_id(&scene.lab.router, ingress)?, id);
    scene.tte.end(Signal::SIGTERM)?;
    assert_eq!(xdp_program_id(&scene.lab.router, ingress)?, id);
    Ok(())
}

#[test]
fn a_backup_that_cannot_take_redirected_frames_is_reached_by_tc_without_loss() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.wire.sh(REFUSE_REDIRECTS)?;
    let (config, start) = (lab.config(), Instant::now());
    let scene = lab.divert(&config, HOT)?;

    scene.tte.until_counted("tc-redirected")?;
    assert_eq!(scene.traffic.since(start)?.loss(), 0.0);
    Ok(())
}

#[test]
fn tc_takes_over_when_the_backup_stops_taking_redirected_frames() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;
    scene.tte.until_counted("xdp-redirected")?;

    let changed = Instant::now();
    scene.lab.wire.sh(REFUSE_REDIRECTS)?;
    settle_and_hold(&scene.traffic, "relief", is_relieved)?;
    let outage = scene.traffic.since(changed)?.last_loss().unwrap_or_default();
    figure(format!("a backup that stops taking XDP frames: last loss after {} ms", outage.as_millis()));
    scene.tte.until_counted("tc-redirected")?;
    assert!(scene.tte.counter("redirect-failed")? + scene.tte.counter("no-xdp-egress")? > 0);
    Ok(())
}

#[test]
fn tcp_from_a_veth_with_checksum_offload_keeps_working() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        lab.sender.sh("ethtool -K in0 tx on")?;
        let tte = Tte::start(&lab, &lab.config())?;
        tte.until_xdp(true)?;
        let streams =
            TcpStreams::start(&lab.sender, &lab.receiver, &hosts(&lab.prefixes[..12], 1), CAPACITY * SURGE)?;

        wait_for("every stream to run, at more than one link's rate in all", || {
            let before = streams.received();
            let goodput = streams.goodput(WATCH);
            ensure!(goodput > CAPACITY * 1.1, "the goodput is {goodput}");
            ensure!(
                before.iter().zip(streams.received()).all(|(&before, after)| after > before),
                "one stalled"
            );
            Ok(())
        })?;
        assert_eq!(streams.resets(), 0);
        let errors = lab.receiver.sh("nstat --ignore --noupdate --zeros TcpInCsumErrors")?;
        assert_eq!(errors.split_whitespace().nth(2), Some("0"), "{errors}");
    }
    Ok(())
}

#[test]
fn a_driver_without_native_xdp_gets_generic_xdp_only_on_request() -> Result<()> {
    for (hook, expected) in [("auto", None), ("xdp", Some("br0 xdp-generic"))] {
        let lab = Lab::new(Family::V4)?;
        let address = format!("{}/24", Link::INGRESS.router(lab.family));
        lab.router.ip(&format!(
            "link add br0 up type bridge
             address del {address} dev in0
             link set in0 master br0
             address add {address} dev br0"
        ))?;
        let config = lab.config().hook(hook).dataplane("ingress = ['br0']");
        let scene = lab.divert(&config, SURGE)?;

        let hooks = scene.tte.hooks()?;
        assert_eq!(hooks.iter().map(String::as_str).find(|hook| hook.contains("xdp")), expected);
        scene.tte.until_counted(if expected.is_some() { "xdp-redirected" } else { "tc-redirected" })?;
    }
    Ok(())
}
