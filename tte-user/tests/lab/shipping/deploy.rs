//! `cargo xtask deploy`, from the lab's sender to its router.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use tempfile::TempDir;
use tte_lab::{Family, Host, Link, Outcome, PATIENCE, Sshd, wait_within};

use super::{CONFIG, boot, built, finish, property};
use crate::harness::{BINARY, Config, HOT, Lab, figure, is_relieved, settle};

/// The files that a deploy may touch, with their modes and contents.
const FILES: &str = "find /usr/local /etc/systemd /etc/tte -not -type d 2> /dev/null | sort | \
                     while read -r file; do stat --format='%n %a %U:%G' $file; cksum < $file; done";

struct Site {
    host: Host,
    sshd: Sshd,
    desk: TempDir,
    lab: Lab,
}

impl Site {
    fn new() -> Result<Self> {
        let lab = Lab::new(Family::V4)?;
        let host = boot(&lab)?;
        let sshd = Sshd::start(&host, Link::INGRESS.router(lab.family))?;
        let site = Self { host, sshd, desk: tempfile::tempdir()?, lab };
        site.configure("r1", &site.lab.config())?;
        Ok(site)
    }

    fn configure(&self, host: &str, config: &Config) -> Result<()> {
        Ok(fs::write(self.desk.path().join(format!("{host}.toml")), config.to_string())?)
    }

    /// A binary that differs from the one under test, and works alike.
    fn next_release(&self) -> Result<PathBuf> {
        let path = self.desk.path().join("next");
        self.lab.sender.sh(&format!("cp '{BINARY}' '{0}'; echo next >> '{0}'", path.display()))?;
        Ok(path)
    }

    fn command(&self, binary: impl Into<PathBuf>, args: &str) -> Command {
        let mut xtask = self.lab.sender.command(built("debug/xtask"));
        xtask.args(["deploy", "--config={host}.toml", "--watch=1", "--ssh", &self.sshd.client()]);
        xtask.arg("--binary").arg(binary.into()).args(args.split(' ')).current_dir(&self.desk);
        xtask
    }

    /// Deploys, and checks the exit status and that all `words` are said.
    fn deploy(&self, binary: impl Into<PathBuf>, args: &str, code: i32, words: &[&str]) -> Result<()> {
        let outcome = finish(self.command(binary, args))?;
        let said = outcome.to_string();
        println!("deploy {args}: {said}");
        ensure!(
            outcome.code == Some(code) && words.iter().all(|word| said.contains(word)),
            "expected {words:?}"
        );
        Ok(())
    }

    /// All that a roll-back must restore.
    fn state(&self) -> Result<String> {
        Ok(self.host.sh(FILES)? + &property(&self.host, "ActiveState")?)
    }
}

/// It passes the check, and stops a start: sshd has that port.
fn unstartable(lab: &Lab) -> Config {
    lab.config().in_last_backup("[metrics]\nlisten = '0.0.0.0:22'")
}

#[test]
fn a_deploy_an_upgrade_a_roll_back_and_a_removal_lose_no_packet() -> Result<()> {
    let site = Site::new()?;
    let (lab, host, next) = (&site.lab, &site.host, site.next_release()?);
    lab.keep_ingress_queue()?;
    let (bare, start, traffic) = (site.state()?, Instant::now(), lab.send(lab.load(HOT))?);
    site.deploy(BINARY, "r1 --dry-run", 0, &["r1: would install tte"])?;
    assert_eq!(site.state()?, bare);

    site.deploy(BINARY, "r1", 0, &["r1: done"])?;
    assert_eq!(property(host, "UnitFileState")?, "enabled");
    settle(&traffic, "relief", is_relieved)?;
    let pid = property(host, "MainPID")?;

    site.configure("r2", &lab.config().control("high = '85%'"))?;
    site.deploy(BINARY, "root@r1 r2", 0, &["r1: will change nothing", "r2: will replace", "r2: done"])?;
    assert_eq!(host.run("tte status --json")?.json()?["links"][0]["high_bps"], 8_500_000);
    assert_eq!(host.sh(&format!("cat {CONFIG}.previous"))?, lab.config().to_string());
    assert_eq!(property(host, "MainPID")?, pid);

    host.sh("tte pause pri")?;
    site.deploy(&next, "r1", 0, &["r1: done"])?;
    assert_eq!(host.run("tte status --json")?.json()?["links"][0]["mode"], "paused");
    host.sh("tte resume")?;
    assert_eq!(host.sh(&format!("tail -c 5 /proc/{}/exe", property(host, "MainPID")?))?, "next\n");
    settle(&traffic, "relief", is_relieved)?;

    let good = site.state()?;
    site.configure("r2", &unstartable(lab))?;
    site.deploy(BINARY, "r2 r1", 1, &["0.0.0.0:22", "the earlier tte runs", "Not touched: r1."])?;
    assert_eq!(site.state()?, good);
    settle(&traffic, "relief", is_relieved)?;

    site.deploy(BINARY, "r1 --remove --dry-run", 0, &["would stop tte"])?;
    assert_eq!(site.state()?, good);
    site.deploy(BINARY, "r1 r2 --remove", 0, &["r1: removed", "r2: tte is not installed"])?;
    assert_eq!(lab.attached_programs()?, 0);
    host.sh(&format!("rm {CONFIG} {CONFIG}.previous"))?;
    assert_eq!(site.state()?, bare);

    let report = traffic.since(start)?;
    figure(format!("deploy, upgrade, roll-back and removal: {report}"));
    assert_eq!(report.loss(), 0.0);
    Ok(())
}

#[test]
fn a_first_deploy_that_fails_leaves_the_host_as_it_was() -> Result<()> {
    let site = Site::new()?;
    let bare = site.state()?;
    site.configure("odd", &site.lab.config().link_with("interface = 'wan9'"))?;
    site.configure("late", &unstartable(&site.lab))?;
    for (args, code, words) in [
        ("r1 unknown", 2, &["cannot read unknown.toml"][..]),
        ("guest@r1", 1, &["sudo"]),
        ("odd r1 --dry-run", 1, &["no interface wan9", "r1: would install", "it would fail on odd"]),
        ("late", 1, &["0.0.0.0:22", "tte does not run, as before"]),
    ] {
        site.deploy(BINARY, args, code, words)?;
        assert_eq!(site.state()?, bare, "{args}");
    }
    assert_eq!(site.lab.attached_programs()?, 0);
    Ok(())
}

#[test]
fn a_host_that_loses_touch_rolls_back_by_itself() -> Result<()> {
    let site = Site::new()?;
    site.deploy(BINARY, "r1", 0, &["r1: done"])?;
    let good = site.state()?;

    site.configure(
        "r1",
        &site.lab.config().in_last_backup("[[rule]]\ndestination-port = 22\ndiscard = true"),
    )?;
    site.deploy(BINARY, "r1", 1, &["no confirmation came", "the earlier tte runs"])?;
    assert_eq!(site.state()?, good);

    // The connection ends while the new version is being watched.
    site.configure("r1", &site.lab.config())?;
    let (pid, xtask) = (property(&site.host, "MainPID")?, site.command(site.next_release()?, "r1 --watch=5"));
    let outcome: Outcome = std::thread::scope(|scope| {
        let deploy = scope.spawn(|| finish(xtask));
        wait_within(2 * PATIENCE, "the new version", || site.host.sh(&format!("! test -e /proc/{pid}")))?;
        // The second sshd of the connection may end with the first, before it is signalled.
        site.host.run("kill $(ss -Hptn state established sport 22 | grep -o 'pid=[0-9]*' | cut -d= -f2)")?;
        deploy.join().expect("running xtask does not panic")
    })?;
    assert!(outcome.code == Some(1) && outcome.stderr.contains("ssh failed"), "{outcome}");
    // The daemon starts twice and is watched twice, while the script holds its lock.
    wait_within(4 * PATIENCE, "the roll-back", || {
        site.host.sh("flock --nonblock /run/tte-deploy.lock true")
    })?;
    assert_eq!(site.state()?, good);
    Ok(())
}
