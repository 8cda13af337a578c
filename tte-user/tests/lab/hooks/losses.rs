//! Backups that lose the frames which XDP redirects.

use std::time::Instant;

use anyhow::Result;
use tte_lab::{Family, Signal};

use crate::harness::{HOT, Lab, figure, is_relieved, settle, settle_and_hold};

/// Without GRO, a veth drops the frames that its peer redirects to it.
const REFUSE_REDIRECTS: &str = "ethtool -K bak-near gro off";

/// What a driver takes from its queue in one go.
const NAPI_BUDGET: usize = 64;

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
fn tc_takes_over_at_the_first_lost_redirect_without_waiting_for_the_daemon() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config().hook("xdp");
    let mut scene = lab.divert(&config, HOT)?;
    scene.tte.until_counted("xdp-redirected")?;

    // A daemon that runs may hear of the change before a frame is lost. Its heartbeat outlasts the stop.
    let (changed, pid) = (Instant::now(), scene.tte.id());
    scene.lab.wire.sh(&format!("kill -STOP {pid}; {REFUSE_REDIRECTS}"))?;
    settle(&scene.traffic, "the loss to end", |report| report.loss() == 0.0)?;
    scene.tte.signal(Signal::SIGCONT)?;

    scene.tte.until_logged("frames that XDP redirects")?;
    settle_and_hold(&scene.traffic, "relief", is_relieved)?;
    let (lost, counted) = (scene.traffic.since(changed)?.lost(), scene.tte.counter("redirect-failed")?);
    figure(format!("a backup that stops taking XDP frames: {lost} lost, {counted} counted"));
    assert!(lost <= NAPI_BUDGET && (1..=lost).contains(&(counted as usize)));
    scene.tte.until_counted("tc-redirected")
}

/// A veth then reports no error, as a driver does whose queue is full.
#[test]
fn frames_that_a_driver_drops_in_silence_are_counted_and_end_xdp_for_it() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config().hook("xdp");
    let scene = lab.divert(&config, HOT)?;
    scene.tte.until_counted("xdp-redirected")?;

    scene.lab.wire.ip("link set bak-near mtu 68")?;
    scene.tte.until_logged("bak lost frames that XDP redirects")?;
    assert!(scene.tte.counter("redirect-failed")? > 0);
    scene.lab.wire.ip("link set bak-near mtu 1500")?;
    scene.tte.until_counted("tc-redirected")
}
