//! `tte pause`, `tte resume` and `tte drain`.

use anyhow::Result;
use tte_lab::{Family, Link, Report};

use crate::harness::{CALM, CAPACITY, HOT, Lab, SURGE, Tte, is_home, number, settle, settle_and_hold};

#[test]
fn a_pause_brings_traffic_home_and_outlasts_a_reload() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;
    assert_eq!(scene.tte.ask(&["pause", "--json"])?.json()?["links"][0]["active_flows"], 0);
    scene.tte.configure(&config.link(Link::INGRESS))?;
    scene.tte.ask(&["reload"])?.success()?;
    settle_and_hold(&scene.traffic, "all traffic to be home", is_home)?;
    assert_eq!(scene.tte.link(Link::INGRESS.name)?["mode"], "paused");
    super::until_text(&["congested, paused"], || scene.tte.ask(&["status"])?.success())?;

    scene.tte.ask(&["resume", "pri"])?.success()?;
    scene.relieved()?;
    assert_eq!(scene.tte.link(Link::BACKUP.name)?["mode"], "paused");
    let refused = scene.tte.ask(&["pause", "prj"])?;
    assert!(refused.code == Some(2) && refused.stderr.contains("use one of pri, bak, in0"), "{refused}");
    Ok(())
}

#[test]
fn a_drain_empties_a_link_as_far_as_the_backup_has_capacity() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.start(&config, CALM)?;
    scene.tte.until_backup(true)?;
    assert_eq!(scene.tte.ask(&["drain", "pri", "--json"])?.json()?["warnings"], serde_json::json!([]));
    let is_drained = |report: &Report| report.share_on(Link::BACKUP) == 1.0 && report.loss() == 0.0;
    settle(&scene.traffic, "the primary to be empty", is_drained)?;
    scene.tte.ask(&["resume"])?.success()?;
    settle(&scene.traffic, "all traffic to come home", is_home)?;

    scene.traffic.set_rate(CAPACITY * SURGE);
    scene.relieved()?;
    scene.tte.ask(&["drain", "pri"])?.success()?;
    scene.tte.until_link(Link::PRIMARY, "the rest to stay", |link| {
        link["obstacle"] == "no-room" && number(&link["load_bps"]) > 0.1 * CAPACITY.0
    })?;
    Ok(())
}

#[test]
fn a_draining_link_is_no_backup() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;
    let said = scene.tte.ask(&["drain", "bak"])?.success()?;
    assert!(said.contains("warning: bak has no usable backup"), "{said}");
    assert_eq!(scene.tte.until_backup(false)?["reason"], "bak is draining");
    settle(&scene.traffic, "the backup to be empty", is_home)?;
    scene.tte.ask(&["resume", "bak"])?.success()?;
    scene.relieved().map(drop)
}

#[test]
fn a_drain_warns_of_flows_that_cannot_leave() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &lab.config().control("exclude = ['10.9.0.0/24']"))?;
    tte.until_backup(true)?;
    let drain = || tte.ask(&["drain", "pri"])?.success();
    super::until_text(&["include and exclude keep home"], drain)?;
    lab.route(&Family::V6.prefixes(1), Link::PRIMARY)?;
    super::until_text(&["some flows of pri have no backup"], drain).map(drop)
}
