//! `tte reload` and SIGHUP.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use tte_lab::{Family, Link, Signal};

use crate::harness::{
    CAPACITY, Config, HOT, Lab, SURGE, Scene, hold, is_home, is_relieved, settle, settle_and_hold,
};

#[test]
fn reloading_the_same_file_moves_nothing() -> Result<()> {
    let (scene, start) = steady_scene()?;
    scene.tte.ask(&["reload"])?.success()?;
    assert_undisturbed(&scene, start)
}

#[test]
fn sighup_switches_between_active_and_observe() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let mut scene = lab.divert(&config, HOT)?;

    scene.tte.configure(&config.clone().top("mode = 'observe'"))?;
    scene.tte.signal(Signal::SIGHUP)?;
    settle_and_hold(&scene.traffic, "all traffic to be home", is_home)?;
    assert_eq!(scene.tte.status()?["mode"], "observe");

    scene.tte.configure(&config)?;
    scene.tte.signal(Signal::SIGHUP)?;
    scene.relieved().map(drop)
}

#[test]
fn reload_replaces_a_backup_and_the_hook_without_loss() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (old, new) = (Link::BACKUP, Link::SECOND_BACKUP);
    lab.add_link(new, CAPACITY)?;
    lab.keep_ingress_queue()?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;

    let reloaded = Instant::now();
    let config = Config::default().quick().hook("tc").link(Link::PRIMARY).link(new);
    scene.tte.configure(&config.backup(Link::PRIMARY, new, scene.lab.family))?;
    scene.tte.ask(&["reload"])?.success()?;
    settle(&scene.traffic, "the new backup alone", |report| {
        report.share_on(new) > 0.1 && report.share_on(old) == 0.0
    })?;
    assert_eq!(scene.traffic.since(reloaded)?.loss(), 0.0);

    let mut hooks = scene.tte.hooks()?;
    hooks.sort();
    assert_eq!(hooks, ["bak2 tc", "pri tc"]);
    assert_eq!(scene.lab.attached_programs()?, hooks.len());
    Ok(())
}

#[test]
fn a_bad_reload_says_why_and_leaves_the_old_configuration_running() -> Result<()> {
    let (mut scene, start) = steady_scene()?;
    let observing = scene.lab.config().top("mode = 'observe'");
    for (config, cause) in [
        (observing.clone().control("hihg = '90%'"), "hihg"),
        (observing.clone().link_with("interface = 'absent0'\ncapacity = '1Gbit'"), "absent0"),
    ] {
        scene.tte.configure(&config)?;
        let outcome = scene.tte.ask(&["reload"])?;
        assert_eq!(outcome.code, Some(2), "{outcome}");
        assert!(outcome.stderr.contains("tte.toml:") && outcome.stderr.contains(cause), "{outcome}");
    }

    scene.tte.configure(&observing.control("low = 'plenty'"))?;
    scene.tte.signal(Signal::SIGHUP)?;
    scene.tte.until_logged("plenty")?;

    fs::remove_file(scene.tte.installation.config())?;
    assert_eq!(scene.tte.ask(&["reload"])?.code, Some(2));

    assert_eq!(scene.tte.status()?["mode"], "active");
    assert_undisturbed(&scene, start)
}

#[test]
fn signals_do_not_fail_a_reload_that_verifies_programs() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.start(&config, 0.1)?;

    // The first rule brings programs of its own.
    scene.tte.configure(&config.in_last_backup("[[rule]]\nport = 19\ndiscard = true"))?;
    let (daemon, (reloading, reloaded)) = (Pid::from_raw(scene.tte.id().try_into()?), mpsc::channel::<()>());
    let signals = thread::spawn(move || {
        while reloaded.recv_timeout(Duration::from_millis(1)) == Err(RecvTimeoutError::Timeout) {
            // The daemon handles this one and does nothing. SIGHUP would hide a failure by reloading again.
            kill(daemon, Signal::SIGXFSZ).unwrap();
        }
    });
    let outcome = scene.tte.ask(&["reload"]);
    drop(reloading);
    signals.join().unwrap();

    outcome?.success()?;
    let rules = scene.tte.ask(&["show", "rules", "--json"])?.json()?;
    assert_eq!(rules["rules"][0]["active"], true, "{rules}");
    Ok(())
}

/// A scene in which nothing has moved since the instant that comes with it.
fn steady_scene() -> Result<(Scene, Instant)> {
    let lab = Lab::new(Family::V4)?;
    // A short sample that the sender has stalled in makes a move too small, and a second one follows.
    let config = Config::standard(lab.family).control("interval = '500ms'");
    let scene = lab.start(&config, SURGE)?;
    settle(&scene.traffic, "steady relief", |report| is_relieved(report) && report.path_changes() == 0)?;
    Ok((scene, Instant::now()))
}

fn assert_undisturbed(scene: &Scene, start: Instant) -> Result<()> {
    hold(&scene.traffic, "relief", is_relieved)?;
    let report = scene.traffic.since(start)?;
    assert_eq!((report.loss(), report.path_changes()), (0.0, 0), "{report}");
    Ok(())
}
