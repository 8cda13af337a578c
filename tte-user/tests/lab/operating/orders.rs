//! `tte pause`, `tte resume` and `tte drain`.

use anyhow::Result;
use tte_lab::{Family, Link, Report, UdpLoad};

use crate::harness::{
    CALM, CAPACITY, Config, HOT, Lab, SURGE, Tte, hold, is_home, number, settle, settle_and_hold,
};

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

#[test]
fn a_drain_that_waits_returns_when_only_the_links_own_subnet_is_left() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let neighbour = vec![Link::PRIMARY.neighbour(lab.family)];
    let _chatter = lab.send(UdpLoad { frame_len: 100, ..UdpLoad::new(neighbour, CAPACITY * 0.001) })?;
    let config = Config::standard(lab.family);
    let scene = lab.start(&config, CALM)?;
    let waited = scene.tte.ask(&["drain", "pri", "--wait", "--timeout", "25s", "--json"])?.json()?;
    assert!(waited["empty"] == true && waited["links"][0]["mode"] == "draining", "{waited}");
    hold(&scene.traffic, "an empty primary", |report| report.share_on(Link::PRIMARY) == 0.0).map(drop)
}

#[test]
fn a_drain_that_waits_fails_with_what_is_left_and_why() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = Config::standard(lab.family).control("exclude = ['10.9.7.0/24']");
    let scene = lab.start(&config, CALM)?;
    let drain =
        |more: &[&str]| scene.tte.ask(&[&["drain", "pri", "--wait", "--timeout", "2"], more].concat());
    super::until_text(
        &["exit status Some(1)", "pri is not empty after 2s", "of 10.9.7.0/24: ", "exclude"],
        || Ok(drain(&[])?.to_string()),
    )?;
    let failed = drain(&["--json"])?;
    let told: serde_json::Value = serde_json::from_str(&failed.stdout)?;
    assert!(failed.code == Some(1) && told["empty"] == false && told["error"].is_string(), "{failed}");
    assert_eq!(told["flows"][0]["flow"], "10.9.7.0/24");
    assert_eq!(scene.tte.link("pri")?["mode"], "draining");
    Ok(())
}

#[test]
fn a_drain_that_waits_fails_when_the_link_is_missing() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &lab.config())?;
    lab.router.ip("link set pri down\nlink set pri name other\nlink set other up")?;
    tte.until_link(Link::PRIMARY, "the renaming", |link| link["state"] == "missing")?;
    let failed = tte.ask(&["drain", "pri", "--wait"])?;
    assert!(failed.code == Some(1) && failed.stderr.contains("pri is missing"), "{failed}");
    Ok(())
}
