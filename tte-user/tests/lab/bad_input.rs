//! A start that cannot succeed says why and what to do, and changes nothing.

use std::fs;

use anyhow::{Context, Result};
use tte_lab::{Family, Installation, Link, Outcome};

use crate::harness::{BINARY, CAPACITY, Config, HOT, Lab, hold, is_relieved};

const FAILURE: i32 = 1;
const BAD_INPUT: i32 = 2;

#[test]
fn a_bad_configuration_names_its_line_and_key() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    for (line, words) in [
        ("hihg = '80%'", &["hihg", "did you mean \"high\""][..]),
        ("low = '85%'", &["low", "below high"]),
        ("high-samples = 0", &["high-samples"]),
        ("split = 'evenly'", &["split", "adaptive"]),
        ("include = ['10.9.0.0/33']", &["include", "10.9.0.0/33"]),
        ("high = 80%", &["high", "quotes"]),
    ] {
        assert_refused_at(&lab, &lab.config().control(line), line, words)?;
    }
    Ok(())
}

#[test]
fn an_unknown_interface_is_named_with_those_that_exist() -> Result<()> {
    const EXISTING: &str = "in0, pri, bak";
    let lab = Lab::new(Family::V4)?;
    let link = lab.config().link_with("interface = 'pri0'\ncapacity = '1Gbit'");
    assert_refused_at(&lab, &link, "interface = 'pri0'", &["no interface pri0", EXISTING])?;

    let backup =
        lab.config().in_last_backup("[[backup]]\nprotects = 'pri'\ninterface = 'bak0'\nvia = '10.3.0.3'");
    assert_refused_at(&lab, &backup, "interface = 'bak0'", &["no interface bak0", EXISTING])?;

    let ingress = "ingress = ['in9']";
    assert_refused_at(&lab, &lab.config().dataplane(ingress), ingress, &["no interface in9", EXISTING])
}

#[test]
fn a_first_segment_that_no_route_leads_to_is_refused() -> Result<()> {
    let lab = Lab::new(Family::V6)?;
    let (line, words) = ("interface = 'bak2'", ["segments", "no route", "fc00:7::1"]);
    let config = lab.config().backup(Link::PRIMARY, Link::SECOND_BACKUP, lab.family);
    let config = config.in_last_backup("segments = ['fc00:7::1']");
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    assert_refused_at(&lab, &config, line, &words)?;
    lab.route(&[lab.family.default_route()], Link::BACKUP)?;
    lab.tte(&["check"], &config)?.success()?;
    lab.router.ip("route add unreachable fc00:7::/32")?;
    assert_refused_at(&lab, &config, line, &words)
}

#[test]
fn a_link_with_no_known_speed_asks_for_a_capacity() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.ip("link add br0 up type bridge")?;
    let line = "interface = 'br0'";
    assert_refused_at(&lab, &lab.config().link_with(line), line, &["br0", "speed", "capacity"])
}

#[test]
fn missing_privileges_are_named() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let outcome = run_under(&lab, &["setpriv", "--bounding-set=-all", "--inh-caps=-all"])?;
    assert_failed(&lab, &outcome, FAILURE, &["root", "CAP_BPF", "CAP_NET_ADMIN"])
}

#[test]
fn an_old_kernel_is_named_with_the_version_that_is_needed() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let outcome = run_under(&lab, &["setarch", "--uname-2.6"])?;
    assert_failed(&lab, &outcome, FAILURE, &["2.6.", "6.1 or later"])
}

#[test]
fn a_missing_file_is_named() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let installation = Installation::new(BINARY, "")?;
    fs::remove_file(installation.config())?;
    assert_failed(&lab, &Outcome::of(installation.command(&lab.router, &["run"]))?, BAD_INPUT, &["tte.toml"])
}

#[test]
fn an_address_for_metrics_that_the_machine_lacks_fails_the_check_as_it_does_the_start() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config().in_last_backup("[metrics]\nlisten = '10.1.0.99:9464'");
    for subcommand in ["run", "check"] {
        assert_failed(
            &lab,
            &lab.tte(&[subcommand], &config)?,
            BAD_INPUT,
            &["cannot listen on 10.1.0.99:9464"],
        )?;
    }
    Ok(())
}

#[test]
fn a_second_daemon_is_refused_and_the_first_goes_on() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;
    let attached = scene.lab.attached_programs()?;

    let second = Outcome::of(scene.tte.installation.command(&scene.lab.router, &["run"]))?;
    assert!(second.code == Some(FAILURE) && second.stderr.contains("already running"), "{second}");
    assert_eq!(scene.lab.attached_programs()?, attached);
    hold(&scene.traffic, "relief", is_relieved)?;
    scene.tte.status().map(drop)
}

/// `tte run` with a good configuration, started by another program.
fn run_under(lab: &Lab, wrapper: &[&str]) -> Result<Outcome> {
    let installation = Installation::new(BINARY, &lab.config().to_string())?;
    let mut command = lab.router.command(wrapper[0]);
    command.args(&wrapper[1..]).args([BINARY, "run", "--config"]).arg(installation.config());
    Outcome::of(command)
}

/// Both `run` and `check` must blame the line of the file that reads `line`.
fn assert_refused_at(lab: &Lab, config: &Config, line: &str, words: &[&str]) -> Result<()> {
    let installation = Installation::new(BINARY, &config.to_string())?;
    let index = fs::read_to_string(installation.config())?.lines().position(|text| text == line);
    let place = format!("tte.toml:{}:", 1 + index.context("the file lacks the line")?);
    for subcommand in ["run", "check"] {
        let outcome = Outcome::of(installation.command(&lab.router, &[subcommand]))?;
        assert_failed(lab, &outcome, BAD_INPUT, &[words, &[&place]].concat())?;
        assert!(!installation.socket().exists());
    }
    Ok(())
}

fn assert_failed(lab: &Lab, outcome: &Outcome, code: i32, words: &[&str]) -> Result<()> {
    assert_eq!(outcome.code, Some(code), "{outcome}");
    for word in words {
        assert!(outcome.stderr.contains(word), "expected {word:?}: {outcome}");
    }
    assert_eq!(lab.attached_programs()?, 0);
    Ok(())
}
