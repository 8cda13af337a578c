//! `tte run --record`, and the replay of what it wrote.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::Value;
use tte_lab::{Family, Link, Outcome};

use crate::harness::{
    BINARY, CALM, CAPACITY, Config, Lab, SURGE, Scene, Tte, hold, is_home, is_relieved, number, settle,
};

fn record(lab: Lab, config: &Config, file: &Path) -> Result<Scene> {
    let tte = Tte::start_with(&lab, config, &["--record", &file.to_string_lossy()])?;
    let scene = Scene { tte, traffic: lab.send(lab.load(SURGE))?, lab };
    scene.relieved()?;
    Ok(scene)
}

fn replay(file: &Path) -> Result<Value> {
    let mut command = Command::new(BINARY);
    command.args(["replay", "--json", "--trace"]).arg(file);
    Outcome::of(command)?.json()
}

#[test]
fn replaying_a_recording_reproduces_the_live_decisions() -> Result<()> {
    let (lab, directory) = (Lab::new(Family::V4)?, tempfile::tempdir()?);
    let (config, file) = (lab.config().control("strategy = 'random'"), directory.path().join("surge.rec"));
    let mut scene = record(lab, &config, &file)?;
    drop(scene.traffic);
    scene.tte.until_link(Link::PRIMARY, "all flows to be home", |link| link["active_flows"] == 0)?;
    let (moves, mut events) = (scene.tte.moves()?, scene.tte.events()?);
    scene.tte.end(Signal::SIGTERM)?;

    let replayed = replay(&file)?;
    assert_eq!((number(&replayed["moves"]), &replayed["warnings"]), (moves, &Value::Array(Vec::new())));
    events.retain(|event| event["moved_flows"] != 0);
    let mut told = replayed["events"].as_array().into_iter().flatten();
    assert!(events.len() >= 2, "{events:?}");
    assert!(events.iter().all(|live| told.any(|event| event["message"] == live["message"])), "{replayed}");
    assert!(number(&replayed["overload_bytes"]) < number(&replayed["baseline_overload_bytes"]));
    Ok(())
}

#[test]
fn the_recording_of_a_killed_daemon_is_replayed_and_not_overwritten() -> Result<()> {
    let (lab, directory) = (Lab::new(Family::V4)?, tempfile::tempdir()?);
    let (config, file) = (lab.config(), directory.path().join("surge.rec"));
    let mut scene = record(lab, &config, &file)?;
    hold(&scene.traffic, "relief", is_relieved)?;
    scene.tte.end(Signal::SIGKILL)?;
    assert!(number(&replay(&file)?["moves"]) > 0.0);

    let recorded = fs::read(&file)?;
    let again = scene.lab.tte(&["run", "--record", &file.to_string_lossy()], &config)?;
    assert!(again.code == Some(2) && again.stderr.contains("already holds data"), "{again}");
    assert_eq!(fs::read(&file)?, recorded);
    Ok(())
}

#[test]
fn a_full_disk_ends_the_recording_and_nothing_else() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = record(lab, &config, Path::new("/dev/full"))?;
    scene.tte.until("a warning", |status| status["warnings"].to_string().contains("No space left"))?;
    scene.traffic.set_rate(CAPACITY * CALM);
    settle(&scene.traffic, "all traffic to come home", is_home).map(drop)
}
