//! Orders that outlast the daemon.

use std::fs;

use anyhow::Result;
use serde_json::json;
use tte_lab::{Family, Link, Signal, wait_for};

use super::until_text;
use crate::harness::{CALM, Config, HOT, Lab, Tte, hold, is_home, settle};

#[test]
fn a_drain_outlasts_a_crash_and_a_resume_outlasts_a_restart() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = Config::standard(lab.family);
    let mut scene = lab.start(&config, CALM)?;
    scene.tte.ask(&["drain", "pri"])?.success()?;
    scene.tte.end(Signal::SIGKILL)?;
    scene.tte.restart(&scene.lab.router)?;
    assert_eq!(scene.tte.link("pri")?["mode"], "draining");
    settle(&scene.traffic, "the primary to be empty", |report| report.share_on(Link::BACKUP) == 1.0)?;
    scene.tte.until_logged("pri: draining, by an order restored from")?;

    scene.tte.ask(&["resume", "pri"])?.success()?;
    scene.tte.end(Signal::SIGTERM)?;
    scene.tte.restart(&scene.lab.router)?;
    assert_eq!(scene.tte.link("pri")?["mode"], "running");
    Ok(())
}

#[test]
fn a_pause_holds_from_the_start_and_follows_the_state_directory() -> Result<()> {
    let (lab, elsewhere) = (Lab::new(Family::V4)?, tempfile::tempdir()?);
    let (config, directory) = (lab.config(), elsewhere.path().join("new/state"));
    let mut scene = lab.divert(&config, HOT)?;
    scene.tte.ask(&["pause"])?.success()?;
    scene.tte.configure(&config.top(&format!("state-directory = {directory:?}")))?;
    scene.tte.ask(&["reload"])?.success()?;
    wait_for("the orders to move", || Ok(fs::metadata(directory.join("orders.json"))?))?;

    scene.tte.end(Signal::SIGKILL)?;
    scene.tte.restart(&scene.lab.router)?;
    scene.tte.until_link(Link::PRIMARY, "congestion", |link| link["state"] == "congested")?;
    hold(&scene.traffic, "all traffic to be home", is_home)?;
    assert_eq!(scene.tte.moves()?, 0.0);
    Ok(())
}

#[test]
fn an_order_waits_for_a_link_that_the_configuration_lacks() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (without, with) = (lab.config(), lab.config().link(Link::INGRESS));
    let mut tte = Tte::start(&lab, &with)?;
    tte.ask(&["drain", "in0"])?.success()?;
    tte.configure(&without)?;
    assert!(tte.ask(&["reload"])?.success()?.contains("in0 is no link at present"));
    tte.end(Signal::SIGTERM)?;
    tte.restart(&lab.router)?;
    tte.configure(&with)?;
    tte.ask(&["reload"])?.success()?;
    assert_eq!(tte.link("in0")?["mode"], "draining");

    tte.configure(&without)?;
    tte.ask(&["reload"])?.success()?;
    tte.ask(&["resume", "in0"])?.success()?;
    assert_eq!(tte.status()?["warnings"], json!([]));
    Ok(())
}

#[test]
fn a_damaged_file_is_a_warning_and_is_kept_aside() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let mut tte = Tte::start(&lab, &lab.config())?;
    tte.end(Signal::SIGTERM)?;
    fs::write(tte.installation.socket().with_file_name("orders.json"), b"{\"vers\xff")?;
    tte.restart(&lab.router)?;
    let warning = tte.status()?["warnings"][0].to_string();
    let aside = warning.split("kept as ").nth(1).and_then(|rest| rest.split(". ").next());
    assert_eq!(fs::read(aside.expect(&warning))?, b"{\"vers\xff");

    tte.ask(&["resume"])?.success()?;
    assert_eq!(tte.status()?["warnings"], json!([]));
    Ok(())
}

#[test]
fn an_order_that_cannot_be_saved_holds_says_so_and_is_saved_later() -> Result<()> {
    let (lab, elsewhere) = (Lab::new(Family::V4)?, tempfile::tempdir()?);
    let directory = elsewhere.path().join("state");
    fs::write(&directory, "a file in the way")?;
    let tte = Tte::start(&lab, &lab.config().top(&format!("state-directory = {directory:?}")))?;
    let said = tte.ask(&["pause", "pri"])?.success()?;
    assert!(said.contains("pri is paused") && said.contains("a restart would forget"), "{said}");
    until_text(&["cannot save the orders"], || tte.ask(&["status"])?.success())?;

    fs::remove_file(&directory)?;
    tte.until("the warning to end", |status| status["warnings"] == json!([]))?;
    assert!(fs::read_to_string(directory.join("orders.json"))?.contains("paused"));
    Ok(())
}
