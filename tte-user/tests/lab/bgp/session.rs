//! The daemon's sessions, against a scripted neighbour.

use std::io::Read;
use std::net::TcpStream;
use std::time::SystemTime;

use anyhow::{Result, ensure};
use tte_lab::{Family, PATIENCE, Signal};

use super::bytes::*;
use super::script::Script;
use super::{show_bgp, speaking, until_neighbor, until_rules};
use crate::harness::{CALM, Config, Lab, Tte, settle};

fn config(lab: &Lab, lines: &str) -> Config {
    let neighbor =
        "[[bgp.neighbor]]\naddress = '127.0.0.1'\nport = 179\nasn = 65001\nfamilies = ['ipv4-flowspec']";
    speaking(lab.config(), &format!("{neighbor}\n{lines}"))
}

#[test]
fn a_bad_rule_is_withdrawn_and_a_lost_session_takes_the_rest() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (script, config) = (Script::listen(&lab.router)?, config(&lab, "validate = false\nmax-rules = 2"));
    let (scene, now) = (lab.start(&config, CALM)?, SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
    let rule = |index: usize, start, end| {
        announce(IPV4_FLOWSPEC, &rule_for(&scene.lab.prefixes[index].to_string(), &slot(start, end)), DISCARD)
    };
    let mut session = script.accept(&[IPV4_FLOWSPEC])?;
    session.send(&[
        rule(2, now + 900, now),
        rule(0, now, now + 900),
        rule(1, now + 900, now + 901),
        rule(3, 0, u64::MAX),
    ])?;
    until_rules(&scene.tte, 1, 1)?;
    let dropped = scene.lab.prefixes[0];
    settle(&scene.traffic, "one prefix to be dropped", |it| {
        it.to(dropped).loss() == 1.0 && it.except(dropped).loss() == 0.0
    })?;
    let neighbor = until_neighbor(&scene.tte, "both faults", |it| it.dropped.len() == 2)?;
    assert_eq!(
        (neighbor.dropped["bad_schedule"], neighbor.dropped["over_limit"], neighbor.sessions),
        (1, 1, 1)
    );
    scene
        .tte
        .until_logged("is treated as withdrawn: its schedule is senseless: its end is not after its start")?;

    session.send(&[update(&[hex(INTERNAL), reach(IPV4_FLOWSPEC, &[9, 1])])])?;
    assert_eq!(session.notification()?, [3, 9]);
    until_rules(&scene.tte, 0, 0)?;
    settle(&scene.traffic, "nothing to be dropped", |it| it.loss() == 0.0)?;

    let mut session = script.accept(&[IPV4_FLOWSPEC])?;
    session.send(&[rule(0, now, now + 900)])?;
    until_rules(&scene.tte, 1, 0)?;
    drop(session);
    until_rules(&scene.tte, 0, 0).map(drop)
}

#[test]
fn a_rule_acts_only_while_its_sender_has_the_route() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (script, tte) = (Script::listen(&lab.router)?, Tte::start(&lab, &config(&lab, "validate = true"))?);
    let mut session = script.accept(&[IPV4_FLOWSPEC, IPV4_UNICAST])?;
    session.send(&[announce(IPV4_FLOWSPEC, &rule_for("10.9.1.0/24", &[]), DISCARD)])?;
    until_neighbor(&tte, "a refusal", |it| it.refused_rules == 1)?;
    until_rules(&tte, 0, 0)?;
    let shown = tte.ask(&["show", "bgp"])?.success()?;
    ensure!(shown.contains("10.9.1.0/24") && shown.contains("set validate = false"), "{shown}");

    session.send(&[announce(IPV4_UNICAST, &prefix("10.9.0.0/16"), "")])?;
    until_rules(&tte, 1, 0)?;
    session.send(&[withdraw(IPV4_UNICAST, &prefix("10.9.0.0/16"))])?;
    until_rules(&tte, 0, 0).map(drop)
}

#[test]
fn a_rule_that_came_during_a_shortage_acts_once_that_is_over() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (script, config) = (Script::listen(&lab.router)?, config(&lab, "validate = false"));
    let scene = lab.start(&config, CALM)?;
    let mut session = script.accept(&[IPV4_FLOWSPEC])?;
    scene.tte.allow_files(0)?;
    session.send(&[announce(IPV4_FLOWSPEC, &rule_for("10.9.0.0/16", &[]), DISCARD)])?;
    scene.tte.until_logged("no rule is enforced: cannot create the eBPF maps")?;
    scene.tte.allow_files(1024)?;
    settle(&scene.traffic, "everything to be dropped", |it| it.loss() == 1.0).map(drop)
}

#[test]
fn a_reload_ends_only_a_session_that_it_changes() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (script, mut tte) =
        (Script::listen(&lab.router)?, Tte::start(&lab, &config(&lab, "validate = false"))?);
    let reload = |config: &Config| tte.configure(config).and_then(|()| tte.ask(&["reload"])?.success());
    let mut session = script.accept(&[IPV4_FLOWSPEC])?;
    session.send(&[announce(IPV4_FLOWSPEC, &rule_for("10.9.1.0/24", &[]), "8008 fde9 00000064")])?;
    until_neighbor(&tte, "a refusal", |it| it.refusals.iter().any(|it| it.reason.contains("65001:100")))?;
    reload(&config(&lab, "validate = false\n[[bgp.redirect]]\ntarget = '65001:100'\nnext-hop = '10.3.0.2'"))?;
    until_rules(&tte, 1, 0)?;

    reload(&lab.config())?;
    assert_eq!(session.notification()?, [6, 3]);
    until_rules(&tte, 0, 0)?;
    reload(&config(&lab, ""))?;
    let session = script.accept(&[IPV4_FLOWSPEC])?;
    reload(&config(&lab, "hold-time = '9s'"))?;
    assert_eq!(session.notification()?, [6, 6]);
    let session = script.accept(&[IPV4_FLOWSPEC])?;
    ensure!(tte.end(Signal::SIGTERM)?.success());
    assert_eq!(session.notification()?, [6, 2]);
    Ok(())
}

#[test]
fn an_address_that_is_not_listed_is_turned_away() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let lines = "listen = '[::]:179'\n[[bgp.neighbor]]\naddress = '10.1.0.2'\npassive = true";
    let tte = Tte::start(&lab, &speaking(lab.config(), lines))?;
    until_neighbor(&tte, "tte to listen", |it| it.state == "listening")?;
    for (namespace, address, is_greeted) in
        [(&lab.receiver, "10.2.0.1:179", false), (&lab.sender, "10.1.0.1:179", true)]
    {
        let mut stream = namespace.enter(|| TcpStream::connect(address))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        assert_eq!(stream.read(&mut [0; 19])? > 0, is_greeted);
    }
    until_neighbor(&tte, "the neighbour to have gone", |it| it.last_error.is_some())?;
    assert_eq!(show_bgp(&tte)?.strangers, 1);
    Ok(())
}
