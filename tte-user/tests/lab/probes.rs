//! Probes, for paths that carry no TCP.

use std::process::Command;

use anyhow::{Result, ensure};
use tte_lab::{Family, Installation, Link, Outcome, Process, wait_for};

use crate::harness::{BINARY, CAPACITY, Config, HOT, Lab, Tte, is_home, is_relieved, number, settle};

/// Both links probe a host that the kernel routes over the primary, and one that does not exist.
fn probing(lab: &Lab) -> Config {
    let absent = if lab.family == Family::V4 { "192.0.2.53" } else { "2001:db8::53" };
    let link = |link: Link| {
        let (name, mbit, target) = (link.name, CAPACITY.0 / 1e6, lab.destinations()[0]);
        format!("interface = '{name}'\ncapacity = '{mbit}Mbit'\nprobe = ['{target}', '{absent}']")
    };
    let links = Config::default().link_with(&link(Link::PRIMARY)).link_with(&link(Link::BACKUP));
    links.backup(Link::PRIMARY, Link::BACKUP, lab.family).quick()
}

fn until_probes(tte: &Tte, link: Link, state: &str) -> Result<()> {
    tte.until_link(link, state, |link| link["evidence"]["probes"] == state).map(drop)
}

fn backup_is_out_of_use_while_its_provider_swallows_everything(family: Family) -> Result<()> {
    let lab = Lab::new(family)?;
    let config = probing(&lab);
    let scene = lab.divert(&config, HOT)?;
    until_probes(&scene.tte, Link::BACKUP, "answered")?;

    scene.lab.provider(Link::BACKUP).swallow()?;
    let backup = scene.tte.until_backup(false)?;
    assert!(backup["reason"].as_str().is_some_and(|it| it.contains("get no answer; check")), "{backup}");
    assert_eq!(backup["evidence"]["verdict"], "failed");
    settle(&scene.traffic, "all traffic to come home", |report| is_home(report) && report.loss() == 0.0)?;
    assert_eq!(scene.tte.link("pri")?["evidence"]["probes"], "answered");
    let text = scene.tte.ask(&["show", "backups"])?.success()?;
    assert!(text.contains(" failed ") && text.contains(" unanswered "), "{text}");

    scene.lab.provider(Link::BACKUP).mend()?;
    scene.relieved().map(drop)
}

#[test]
fn ipv4_backup_is_out_of_use_while_its_provider_swallows_everything() -> Result<()> {
    backup_is_out_of_use_while_its_provider_swallows_everything(Family::V4)
}

#[test]
fn ipv6_backup_is_out_of_use_while_its_provider_swallows_everything() -> Result<()> {
    backup_is_out_of_use_while_its_provider_swallows_everything(Family::V6)
}

#[test]
fn answers_count_by_any_interface_and_in_spite_of_the_firewall() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.receiver.ip(&format!(
        "route add {} via {}",
        Link::BACKUP.router(Family::V4),
        Link::PRIMARY.router(Family::V4)
    ))?;
    lab.router.sh(
        "nft 'add table ip lab; add chain ip lab in { type filter hook input priority 0; policy drop; }'",
    )?;
    let tte = Tte::start(&lab, &probing(&lab))?;
    until_probes(&tte, Link::BACKUP, "answered")
}

#[test]
fn probes_of_a_link_are_neither_counted_nor_diverted_and_their_failure_is_a_warning() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &probing(&lab))?;
    tte.until_backup(true)?;
    tte.ask(&["drain", "pri"])?.success()?;
    until_probes(&tte, Link::PRIMARY, "answered")?;
    lab.provider(Link::PRIMARY).swallow()?;
    wait_for("the warning", || {
        let flows = tte.flows()?;
        assert!(flows.iter().all(|flow| number(&flow["offered_bps"]) == 0.0), "{flows:?}");
        ensure!(tte.log().contains("pri: probes to 10.9."), "it is not in the log");
        Ok(())
    })?;
    assert_eq!(tte.until_backup(true)?["evidence"]["probes"], "answered");
    assert_eq!(tte.counter("tc-redirected")?, 0);
    Ok(())
}

#[test]
fn without_the_capability_tte_warns_and_uses_the_backup() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let installation = Installation::new(BINARY, &probing(&lab).to_string())?;
    let mut command = lab.router.command("setpriv");
    command.args(["--bounding-set=-net_raw", BINARY, "run", "--log-level=error", "--config"]);
    command.arg(installation.config()).arg("--socket").arg(installation.socket());
    let _daemon = Process::spawn(command)?;
    let traffic = lab.send(lab.load(HOT))?;
    wait_for("the warning", || {
        let mut status = Command::new(BINARY);
        status.arg("status").arg("--socket").arg(installation.socket());
        let text = Outcome::of(status)?.success()?;
        ensure!(
            text.contains("bak: probes cannot be sent, and so check nothing: grant tte CAP_NET_RAW"),
            "{text}"
        );
        Ok(())
    })?;
    settle(&traffic, "relief", is_relieved).map(drop)
}
