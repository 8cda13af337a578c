//! `tte pause`, `tte resume` and `tte drain`.

use anyhow::Result;
use tte_lab::{Family, Link, UdpLoad};

use crate::harness::{CALM, CAPACITY, Config, HOT, Lab, Tte, hold, is_home, settle_and_hold};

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
