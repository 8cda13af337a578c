//! A daemon that has a clock of its own, or too little memory.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use tte_lab::{Daemon, Family, Installation, Link, Outcome};

use crate::harness::{BINARY, HOT, Lab, SURGE, Tte, is_home, is_relieved, number, settle, settle_and_hold};

#[test]
fn heartbeat_holds_and_expires_in_a_time_namespace() -> Result<()> {
    for offset in [86_400, -10] {
        let lab = Lab::new(Family::V4)?;
        let directory = tempfile::tempdir()?;
        let wrapper = directory.path().join("tte");
        // A child writes it, since a descriptor that another test's fork inherits would make it unfit to run.
        let script = format!("#!/bin/sh\nexec unshare --time --monotonic={offset} {BINARY} \"$@\"\n");
        lab.router.sh(&format!("cat > {} <<'END'\n{script}END", wrapper.display()))?;
        fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755))?;
        let installation = Installation::new(wrapper, &lab.config().to_string())?;
        let mut tte = Tte::from(Daemon::start(installation, &lab.router)?);
        let traffic = lab.send(lab.load(HOT))?;
        settle(&traffic, "relief", is_relieved)?;
        tte.signal(Signal::SIGSTOP)?;
        let expired = settle(&traffic, "the heartbeat to expire", is_home);
        tte.signal(Signal::SIGCONT)?;
        expired?;
    }
    Ok(())
}

#[test]
fn routes_for_which_there_is_no_memory_are_left_to_the_kernel() -> Result<()> {
    let scene = Lab::new(Family::V4).and_then(|lab| {
        let config = lab.config();
        lab.divert(&config, SURGE)
    })?;
    let (lab, tte) = (&scene.lab, &scene.tte);
    let status = fs::read_to_string(format!("/proc/{}/status", tte.id()))?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:")?.trim().strip_suffix(" kB"));
    let size: u64 = size.context("there is no VmSize")?.parse()?;
    let allow = |bytes: &str| {
        let mut prlimit = Command::new("prlimit");
        prlimit.args([format!("--pid={}", tte.id()), format!("--as={bytes}:")]);
        Outcome::of(prlimit)?.success()
    };
    // Room for the lists of routes, and not for loading the programs again.
    allow(&((size + 8000) * 1024).to_string())?;

    // Each takes a node of the trie.
    let routes =
        (0..2600).map(|at| format!("route add 100.{}.{}.1/32 via 10.2.0.2\n", 64 + at / 256, at % 256));
    lab.router.ip(&routes.collect::<String>())?;
    let is_short =
        |status: &serde_json::Value| status["warnings"].to_string().contains("the tables cannot grow");
    tte.until("a warning", is_short)?;
    settle(&scene.traffic, "relief to go on", is_relieved)?;

    // The route around this one is diverted, and must not take its traffic.
    let prefix = scene.diverted_prefix()?;
    let blackholed = ipnet::IpNet::new(prefix.addr(), 25)?;
    lab.router.ip(&format!("route add blackhole {blackholed}"))?;
    settle_and_hold(&scene.traffic, "the blackhole to act", |report| report.to(blackholed).loss() == 1.0)?;

    let before = number(&tte.status()?["table_bytes"]);
    allow("unlimited")?;
    let status = tte.until("the tables to grow", |status| !is_short(status))?;
    ensure!(number(&status["table_bytes"]) > before);
    settle_and_hold(&scene.traffic, "the blackhole to act", |report| report.to(blackholed).loss() == 1.0)?;
    lab.router.ip(&format!("route del blackhole {blackholed}"))?;
    tte.ask(&["drain", Link::PRIMARY.name])?.success()?;
    scene.traffic.set_rate(crate::harness::CAPACITY * 0.4);
    settle(&scene.traffic, "its route to be steered", |it| it.to(prefix).share_on(Link::BACKUP) == 1.0)
        .map(drop)
}
