//! Killed, hung or stopped, tte leaves the machine forwarding as if it had never run.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use tte_lab::{Family, Link, Signal};

use crate::harness::{HOT, Lab, Scene, figure, hold, is_home, is_relieved, settle};

#[test]
fn kill_9_loses_nothing_leaves_nothing_attached_and_the_next_start_succeeds() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.keep_ingress_queue()?;
    let config = lab.config();
    let mut scene = lab.divert(&config, HOT)?;
    assert_eq!(scene.lab.attached_programs()?, scene.tte.hooks()?.len());

    let killed = Instant::now();
    scene.tte.end(Signal::SIGKILL)?;
    settle(&scene.traffic, "all traffic to be home", is_home)?;
    assert_eq!(scene.traffic.since(killed)?.loss(), 0.0);
    scene.lab.until_attached(0)?;

    scene.tte.restart(&scene.lab.router)?;
    scene.relieved().map(drop)
}

#[test]
fn a_hung_daemon_stops_diverting_within_5_seconds_and_resumes_when_it_wakes() -> Result<()> {
    const LIMIT: Duration = Duration::from_secs(5);
    for hook in ["xdp", "tc"] {
        let lab = Lab::new(Family::V4)?;
        let config = lab.config().hook(hook);
        let mut scene = lab.divert(&config, HOT)?;

        let stopped = Instant::now();
        scene.tte.signal(Signal::SIGSTOP)?;
        settle(&scene.traffic, "all traffic to be home", is_home)?;
        hold(&scene.traffic, "all traffic to stay home", is_home)?;
        let report = scene.traffic.since(stopped)?;
        let ended = report.last_on(Link::BACKUP).unwrap_or_default();
        figure(format!("{hook} hook: diversion ended {:.1} s after SIGSTOP", ended.as_secs_f64()));
        assert!(ended < LIMIT);
        assert_eq!(report.loss(), 0.0, "{report}");

        scene.tte.signal(Signal::SIGCONT)?;
        scene.relieved()?;
    }
    Ok(())
}

#[test]
fn nothing_is_diverted_for_as_long_as_the_kernels_settings_cannot_be_read() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let Scene { lab, tte, traffic } = &lab.divert(&config, HOT)?;

    tte.allow_files(0)?;
    tte.until_logged("cannot read the kernel's configuration")?;
    let moves = || tte.log().matches(": moved ").count();
    let before = moves();
    settle(traffic, "all traffic to be home", is_home)?;
    // This change is heard of all the same, and must not pass for a recovery.
    lab.router.ip("neighbour add 10.3.0.9 lladdr 02:00:00:00:00:09 dev bak")?;
    hold(traffic, "all traffic to stay home", is_home)?;
    assert_eq!(moves(), before);

    tte.allow_files(1024)?;
    settle(traffic, "relief", is_relieved)?;
    tte.until("the warning to end", |status| status["warnings"] == json!([])).map(drop)
}

#[test]
fn an_orderly_end_leaves_the_machine_as_it_was() -> Result<()> {
    const STATE: &str = "ip route show table all; ip -6 route show table all; ip rule; ip nexthop
                         ip neighbour show nud permanent; ip neighbour | grep managed || true; nft list ruleset";
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let lab = Lab::new(Family::V4)?;
        let (config, before) = (lab.config(), lab.router.sh(STATE)?);
        let mut scene = lab.divert(&config, HOT)?;

        assert_eq!(scene.tte.end(signal)?.code(), Some(0));
        scene.lab.until_attached(0)?;
        settle(&scene.traffic, "all traffic to be home", is_home)?;
        assert!(!scene.tte.installation.socket().exists());
        assert_eq!(scene.lab.router.sh(STATE)?, before);
    }
    Ok(())
}
