//! The packages and `cargo xtask deploy`, on hosts that run systemd and sshd.

mod contents;
mod deploy;
mod service;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tte_lab::{Host, Outcome, Topology, wait_for};

use crate::harness::{BINARY, number};

const CONFIG: &str = "/etc/tte/tte.toml";

/// A path in the target directory. `cargo xtask test` leaves xtask itself there, and the hosts' packages.
fn built(path: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(path)
}

/// The package whose name has this ending, made once from the binary under test.
fn package(ending: &str) -> Result<PathBuf> {
    static PATHS: LazyLock<Result<String, String>> = LazyLock::new(|| {
        let mut xtask = Command::new(built("debug/xtask"));
        xtask.args(["package", "--binary", BINARY, "--output"]).arg(built("tmp/dist"));
        finish(xtask).and_then(Outcome::success).map_err(|error| format!("{error:#}"))
    });
    let paths = PATHS.as_ref().map_err(|error| anyhow::anyhow!("cargo xtask package: {error}"))?;
    paths.lines().find(|path| path.ends_with(ending)).map(PathBuf::from).context("there is no such package")
}

/// Runs xtask, which may take longer than the lab waits for a command.
fn finish(mut xtask: Command) -> Result<Outcome> {
    let output = xtask.output().context("cannot start xtask: run `cargo xtask test`")?;
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    Ok(Outcome { code: output.status.code(), stdout, stderr })
}

/// Makes a host of the lab's router.
fn boot(lab: &Topology) -> Result<Host> {
    Host::boot(&lab.router, &built("host"))
}

/// A host on which dpkg has installed the package.
fn install(lab: &Topology) -> Result<Host> {
    let host = boot(lab)?;
    host.write("/root/tte.deb", fs::read(package(".deb")?)?)?;
    host.sh("dpkg --install /root/tte.deb")?;
    Ok(host)
}

/// What systemd says of the service.
fn property(host: &Host, name: &str) -> Result<String> {
    Ok(host.sh(&format!("systemctl show --value --property={name} tte"))?.trim().to_owned())
}

/// Waits for a status of which a condition holds.
fn until(host: &Host, what: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
    wait_for(what, || {
        let status = host.run("tte status --json")?.json()?;
        ensure!(holds(&status), "{status}");
        Ok(status)
    })
}

/// Checks what `tte replay --example --json` has printed.
fn assert_replayed(replay: Outcome) -> Result<()> {
    let result = replay.json()?;
    assert!(number(&result["overload_bytes"]) < number(&result["baseline_overload_bytes"]) / 2.0, "{result}");
    Ok(())
}
