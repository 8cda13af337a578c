//! Structured logs, `tte show events --follow`, and the commands of `[notify]`.

use std::io::{self, BufRead, BufReader, Write};
use std::sync::mpsc;
use std::{fs, thread};

use anyhow::Result;
use nix::fcntl::{FcntlArg, fcntl};
use serde_json::Value;
use tempfile::NamedTempFile;
use tte_lab::{Family, Installation, Link, Process, Signal};

use super::until_text;
use crate::harness::{BINARY, CALM, CAPACITY, Lab, SURGE, Scene, Tte, is_home, is_relieved, number, settle};

fn objects(lines: &str) -> Result<Vec<Value>> {
    Ok(lines.lines().map(serde_json::from_str).collect::<Result<_, _>>()?)
}

#[test]
fn a_json_log_has_the_fields_of_each_move_and_the_last_words() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let mut tte = Tte::start_with(&lab, &lab.config(), &["--log-format", "json"])?;
    let _traffic = lab.send(lab.load(SURGE))?;
    tte.until_logged("\"activate\"")?;
    let is_move = |event: &Value| event["kind"] == "activate";
    let told = tte.events()?.into_iter().find(is_move).unwrap_or_default();
    tte.end(Signal::SIGTERM)?;
    let logged = objects(&tte.log())?.into_iter().find(is_move).unwrap_or_default();
    for field in ["sequence", "link", "message", "moved_flows", "moved_bps"] {
        assert!(!told[field].is_null() && logged[field] == told[field], "{field}: {logged}");
    }

    let failed = lab.tte(&["run", "--log-format", "json"], &lab.config().top("hue = 1"))?;
    assert_eq!((failed.code, objects(&failed.stderr)?[0]["level"].as_str()), (Some(2), Some("ERROR")));
    Ok(())
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_decision_and_is_delivered_later() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (reader, mut writer) = io::pipe()?;
    let capacity = fcntl(&writer, FcntlArg::F_GETPIPE_SZ)?;
    writer.write_all(&vec![b'\n'; capacity.try_into()?])?;
    let installation = Installation::new(BINARY, &lab.config().to_string())?;
    let mut run = installation.command(&lab.router, &["run"]);
    run.stderr(writer);
    let _daemon = Process::spawn(run)?;
    settle(&lab.send(lab.load(SURGE))?, "relief", is_relieved)?;

    let (send, lines) = mpsc::channel();
    thread::spawn(move || {
        BufReader::new(reader).lines().map_while(Result::ok).try_for_each(|it| send.send(it))
    });
    let mut log = String::new();
    until_text(&["ready, with", "moved"], || {
        log.extend(lines.try_iter());
        Ok(log.clone())
    })
    .map(drop)
}

#[test]
fn following_events_misses_none_and_outlasts_a_restart() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (mut tte, file) = (Tte::start(&lab, &lab.config())?, NamedTempFile::new()?);
    let mut follow = lab.router.command(BINARY);
    follow.args(["show", "events", "--follow", "--json", "--socket"]).arg(tte.installation.socket());
    follow.stdout(file.reopen()?).stderr(std::process::Stdio::null());
    let _follower = Process::spawn(follow)?;
    let followed = |text| until_text(&[text, "}\n"], || Ok(fs::read_to_string(&file)?));
    followed("attached")?;
    tte.until_backup(true)?;
    tte.ask(&["pause", "pri"])?.success()?;
    followed("pri: paused")?;
    tte.end(Signal::SIGTERM)?;
    tte.restart(&lab.router)?;
    tte.ask(&["pause", "bak"])?.success()?;

    let sequences: Vec<_> =
        objects(&followed("bak: paused")?)?.iter().map(|it| number(&it["sequence"])).collect();
    assert_eq!(sequences.iter().filter(|&&sequence| sequence == 1.0).count(), 2, "{sequences:?}");
    assert!(sequences.windows(2).all(|pair| [1.0, pair[0] + 1.0].contains(&pair[1])), "{sequences:?}");
    Ok(())
}

fn notifying(section: &str) -> Result<Scene> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config().in_last_backup(&format!("[notify]\n{section}"));
    lab.divert(&config, SURGE)
}

#[test]
fn a_surge_runs_one_command_as_it_begins_and_one_when_traffic_is_home() -> Result<()> {
    let file = NamedTempFile::new()?;
    let line =
        format!("echo $TTE_EVENT $TTE_LINK $TTE_HIGH_BPS $TTE_OFFERED_BPS >> {}", file.path().display());
    let scene = notifying(&format!("on-congestion = '{line}'\non-clear = '{line}'"))?;
    let told = |text| until_text(&[text], || Ok(fs::read_to_string(&file)?));
    told("congestion pri 8000000 ")?;
    scene.traffic.set_rate(CAPACITY * CALM);
    let lines = told("clear pri 8000000 ")?;
    let offered: Vec<f64> = lines.lines().filter_map(|line| line.rsplit(' ').next()?.parse().ok()).collect();
    assert!(matches!(offered[..], [hot, calm] if hot > 8e6 && calm <= 8e6), "{lines}");
    assert_eq!(scene.tte.link(Link::PRIMARY.name)?["active_flows"], 0);
    Ok(())
}

#[test]
fn a_command_that_hangs_holds_up_no_decision() -> Result<()> {
    let scene = notifying("on-congestion = 'sleep 600'\ntimeout = '1h'")?;
    scene.traffic.set_rate(CAPACITY * CALM);
    settle(&scene.traffic, "all traffic to come home", is_home).map(drop)
}

#[test]
fn a_command_that_is_killed_or_fails_is_an_event() -> Result<()> {
    let scene = notifying("on-congestion = 'sleep 600'\non-clear = 'echo no >&2; exit 3'\ntimeout = '2s'")?;
    scene.traffic.set_rate(CAPACITY * CALM);
    let failures = ["pri: on-congestion was killed after 2s", "pri: on-clear failed (exit status: 3) no"];
    until_text(&failures, || scene.tte.ask(&["show", "events"])?.success()).map(drop)
}
