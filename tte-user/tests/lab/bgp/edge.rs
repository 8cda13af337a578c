//! `from = "bgp"`, beside real daemons with real providers.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use tte::api::{BgpPath, Explained};
use tte_lab::{
    BgpDaemon, Daemon, EdgeRouter, Family, Installation, Link, Outcome, Report, RequestLoad, Requests,
    Transits, wait_for,
};

use super::until_neighbor;
use crate::harness::{BINARY, Config, HOT, Lab, SURGE, Tte, is_home, is_relieved, settle};

/// A lab whose routes come from BGP alone.
fn lab(family: Family) -> Result<Lab> {
    let lab = Lab::new(family)?;
    lab.router.ip(&lab.prefixes.iter().map(|prefix| format!("route del {prefix}\n")).collect::<String>())?;
    Ok(lab)
}

fn config() -> Config {
    let backup = format!("[[backup]]\nprotects = 'pri'\nfrom = 'bgp'\n{}", EdgeRouter::SESSION);
    Config::default().quick().link(Link::PRIMARY).link(Link::BACKUP).in_last_backup(&backup)
}

fn start<'a>(
    lab: &'a Lab,
    daemon: BgpDaemon,
    transport: Family,
    lines: &str,
) -> Result<(Transits<'a>, EdgeRouter<'a>)> {
    Ok((
        Transits::start(lab, &lab.prefixes, transport)?,
        EdgeRouter::start(lab, daemon, (&lab.prefixes, transport), lines)?,
    ))
}

fn paths_of(tte: &Tte, prefix: IpNet) -> Result<Vec<BgpPath>> {
    let explained: Explained =
        serde_json::from_value(tte.ask(&["explain", &prefix.to_string(), "--json"])?.json()?)?;
    Ok(explained.flows.into_iter().flat_map(|flow| flow.bgp_paths).collect())
}

fn is_relieved_without(report: &Report, prefixes: &[IpNet]) -> bool {
    is_relieved(report) && prefixes.iter().all(|&prefix| is_home(&report.to(prefix)))
}

#[test]
fn no_connection_fails_when_the_provider_withdraws_half_and_then_ends_its_session() -> Result<()> {
    let lab = lab(Family::V4)?;
    let (transits, _frr) = start(&lab, BgpDaemon::Frr, Family::V4, BgpDaemon::Frr.lines_for_tte())?;
    let (tte, traffic) = (Tte::start(&lab, &config())?, lab.send(lab.load(HOT))?);
    let load =
        RequestLoad { destinations: lab.destinations(), per_second: 20.0, timeout: Duration::from_secs(5) };
    let (began, requests) = (Instant::now(), Requests::start(&lab.sender, &lab.receiver, load)?);
    let report = settle(&traffic, "relief", is_relieved)?;

    let mut prefixes = lab.prefixes.clone();
    prefixes.sort_by_key(|&prefix| is_home(&report.to(prefix)));
    transits.lose(&prefixes[..24])?;
    settle(&traffic, "the other half to move", |report| is_relieved_without(report, &prefixes[..24]))?;
    transits.shut_down()?;
    settle(&traffic, "all traffic to be at home", is_home)?;
    until_neighbor(&tte, "only the primary's paths", |it| it.paths == Some(48))?;

    let end = Instant::now();
    wait_for("the last connection to end", || {
        ensure!(!requests.since(end).is_empty(), "it has not");
        Ok(())
    })?;
    assert_eq!(requests.since(began).iter().filter(|request| !request.answered).count(), 0);
    Ok(())
}

#[test]
fn marked_paths_are_explained_and_unused_and_traffic_goes_home_with_the_daemon() -> Result<()> {
    let lab = lab(Family::V6)?;
    let (transits, frr) = start(&lab, BgpDaemon::Frr, Family::V6, BgpDaemon::Frr.lines_for_tte())?;
    transits.change(&lab.prefixes[..16], "bgp_community.add((65535, 0));")?;
    let (tte, traffic) = (Tte::start(&lab, &config())?, lab.send(lab.load(HOT))?);
    settle(&traffic, "relief", |report| is_relieved_without(report, &lab.prefixes[..16]))?;
    wait_for("the mark", || {
        let paths = paths_of(&tte, lab.prefixes[0])?;
        ensure!(
            paths.iter().any(|it| it.reason.as_deref() == Some("it is marked GRACEFUL_SHUTDOWN")),
            "{paths:?}"
        );
        Ok(())
    })?;
    let shown = tte.ask(&["explain", &lab.prefixes[20].to_string()])?.success()?;
    assert!(shown.contains("64502 64510 64520  yes") && shown.contains("no: the route takes it"), "{shown}");

    let EdgeRouter::Frr(frr) = &frr else { unreachable!() };
    frr.configure("router bgp 65001\nneighbor 127.0.0.2 shutdown")?;
    settle(&traffic, "all traffic to be at home", is_home)?;
    tte.until_logged("there is no session with the BGP daemon")
}

#[test]
fn ipv4_is_relieved_over_ipv6_next_hops() -> Result<()> {
    let lab = lab(Family::V4)?;
    let _edge = start(&lab, BgpDaemon::Bird, Family::V6, BgpDaemon::Bird.lines_for_tte())?;
    let (tte, traffic) = (Tte::start(&lab, &config())?, lab.send(lab.load(SURGE))?);
    settle(&traffic, "relief", is_relieved)?;
    let backups = paths_of(&tte, lab.prefixes[0])?.into_iter().filter(|it| it.backup.is_some());
    assert_eq!(backups.map(|it| it.next_hop).collect::<Vec<_>>(), [Link::BACKUP.neighbour(Family::V6)]);
    Ok(())
}

#[test]
fn check_says_whether_the_daemon_sends_add_path_with_tte_running_and_without() -> Result<()> {
    let lab = lab(Family::V4)?;
    let best_only = BgpDaemon::Frr.lines_for_tte().replace("addpath-tx-all-paths", "activate");
    let (_transits, EdgeRouter::Frr(frr)) = start(&lab, BgpDaemon::Frr, Family::V4, &best_only)? else {
        unreachable!()
    };
    let until_said = |installation: &Installation, words: &str| {
        wait_for(words, || {
            let said = Outcome::of(installation.command(&lab.router, &["check"]))?.success()?;
            ensure!(said.contains(words), "{said}");
            Ok(())
        })
    };
    until_said(
        &Installation::new(BINARY, &config().to_string())?,
        "does not send ADD-PATH for ipv4-unicast",
    )?;
    frr.configure(BgpDaemon::Frr.lines_for_tte())?;
    let tte = Tte::start(&lab, &config())?;
    let before = until_neighbor(&tte, "every path", |it| it.paths == Some(96))?;
    until_said(&tte.installation, "sends every path")?;
    assert_eq!(until_neighbor(&tte, "the session", |it| it.paths == Some(96))?.sessions, before.sessions);
    Ok(())
}

#[test]
fn init_recognises_the_edge_and_prints_the_lines_of_the_recipe_for_its_daemon() -> Result<()> {
    for daemon in [BgpDaemon::Frr, BgpDaemon::Bird] {
        let lab = lab(Family::V4)?;
        let (_transits, router) = start(&lab, daemon, Family::V4, daemon.lines_for_tte())?;
        let (sockets, usual) = match &router {
            EdgeRouter::Frr(frr) => (frr.vty_directory(), "/run/frr"),
            EdgeRouter::Bird(bird) => (bird.directory(), "/run/bird"),
            EdgeRouter::GoBgp(_) => unreachable!(),
        };
        let init = format!("mount -t tmpfs run /run; ln -s {} {usual}; {BINARY} init", sockets.display());
        let proposal = wait_for("both sessions", || {
            let proposal = lab.router.sh(&init)?;
            ensure!(proposal.matches("from = \"bgp\"").count() == 2, "{proposal}");
            Ok(proposal)
        })?;
        let lines: String =
            proposal.lines().filter_map(|line| Some(format!("{}\n", line.strip_prefix("#   ")?))).collect();
        assert_eq!(lines, daemon.lines_for_tte());
        let tte = Tte::from(Daemon::start(Installation::new(BINARY, &proposal)?, &lab.router)?);
        until_neighbor(&tte, "every path", |it| it.paths == Some(96))?;
    }
    Ok(())
}
