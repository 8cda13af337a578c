//! `check`, `status` and `show`, and who may use the control socket.

use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Result, ensure};
use tte_lab::{Family, Link, Outcome, Signal, wait_for};

use crate::harness::{BINARY, CAPACITY, Config, Lab, SURGE, Tte, WATCH, error, number};

#[test]
fn check_predicts_the_hooks_and_changes_nothing() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let predicted = lab.tte(&["check", "--json"], &lab.config())?.json()?;
    assert_eq!(lab.attached_programs()?, 0);
    assert_eq!(lab.router.sh("ip -4 neighbour")?, "");

    let tte = Tte::start(&lab, &lab.config())?;
    tte.until_xdp(true)?;
    assert_eq!(predicted["hooks"], tte.status()?["hooks"]);
    Ok(())
}

#[test]
fn check_explains_what_the_firewall_rules_out() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router
        .sh("nft 'add table ip lab; add chain ip lab out { type nat hook postrouting priority srcnat; }'
         nft add rule ip lab out oifname pri masquerade")?;
    let text = lab.tte(&["check"], &lab.config())?.success()?;
    for words in ["XDP would skip", "ip lab out", "source NAT"] {
        assert!(text.contains(words), "expected {words:?}: {text}");
    }
    assert!(!text.contains("set ignore-firewall"), "{text}");
    Ok(())
}

#[test]
fn check_warns_of_a_backup_from_an_igp_that_nothing_feeds() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let unfed = lab.config().in_last_backup("[[backup]]\nprotects = 'pri'\nfrom = 'igp'");
    let warns = |config: Config| anyhow::Ok(lab.tte(&["check"], &config)?.success()?.contains("no feed"));
    assert!(!warns(unfed.clone().in_last_backup("[igp]\ninterface = 'in0'"))?);
    assert!(warns(unfed)?);
    Ok(())
}

#[test]
fn check_warns_of_a_backup_from_an_frr_that_does_not_listen() -> Result<()> {
    let (lab, directory) = (Lab::new(Family::V4)?, tempfile::tempdir()?);
    let frr =
        format!("[[backup]]\nprotects = 'pri'\nfrom = 'frr'\n[frr]\ndirectory = {:?}", directory.path());
    let config = lab.config().in_last_backup(&frr);
    let warns = || anyhow::Ok(lab.tte(&["check"], &config)?.success()?.contains("start FRR"));
    assert!(warns()?);
    let _zebra = UnixListener::bind(directory.path().join("zebra.vty"))?;
    assert!(!warns()?);
    Ok(())
}

#[test]
fn an_unknown_socket_group_is_reported_at_its_line() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    for command in ["check", "run"] {
        let failed = lab.tte(&[command], &lab.config().top("socket-group = 'no-such-group'"))?;
        assert!(failed.code == Some(2) && failed.stderr.contains("tte.toml:2: socket-group"), "{failed}");
    }
    Ok(())
}

#[test]
fn a_link_without_a_capacity_has_the_speed_of_its_port() -> Result<()> {
    const VETH_SPEED: f64 = 10e9;
    let lab = Lab::new(Family::V4)?;
    let config =
        Config::default().link_with("interface = 'pri'").backup(Link::PRIMARY, Link::BACKUP, lab.family);
    assert_eq!(number(&Tte::start(&lab, &config)?.link("pri")?["capacity_bps"]), VETH_SPEED);
    Ok(())
}

#[test]
fn status_flows_and_events_tell_what_happened_to_the_traffic() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = Config::standard(lab.family);
    let scene = lab.divert(&config, SURGE)?;
    let (tte, prefixes) = (&scene.tte, &scene.lab.prefixes);

    // A move between the measurement and the question makes the two differ, so both are repeated.
    let flows = wait_for("the flows to be as on the wire", || {
        let (report, mut flows) = (scene.traffic.measure(WATCH)?, tte.flows()?);
        flows.retain(|flow| prefixes.iter().any(|prefix| flow["flow"] == prefix.to_string()));
        let offered = flows.iter().map(|flow| number(&flow["offered_bps"])).sum();
        ensure!(flows.len() == prefixes.len() && error(offered, report.sent().0) < 0.05, "{flows:?}");
        for flow in &flows {
            let real = report.to(serde_json::from_value(flow["flow"].clone())?).share_on(Link::BACKUP);
            let reported = number(&flow["diverted_share"]);
            // A few connections are a poor sample of a flow that is split.
            ensure!(real == reported || (0.0 < reported && reported < 1.0), "{real} of {flow} was diverted");
        }
        Ok(flows)
    })?;
    assert!(flows.iter().all(|flow| flow["link"] == "pri"), "{flows:?}");

    let link = tte.link("pri")?;
    assert_eq!(number(&link["capacity_bps"]), CAPACITY.0);
    assert_eq!(link["active_flows"], flows.iter().filter(|flow| flow["diverted_share"] != 0.0).count());
    let status = tte.status()?;
    assert!(number(&status["routes"]) >= prefixes.len() as f64);
    assert!(
        number(&status["sample_latency"]["max_us"]) > 0.0
            && number(&status["decision_latency"]["max_us"]) > 0.0
    );
    assert!(tte.events()?.iter().any(|event| event["kind"] == "activate" && event["link"] == "pri"));

    let diverted = scene.diverted_prefix()?.to_string();
    for (args, word) in
        [(&["status"][..], "xdp-native"), (&["show", "flows"], &diverted), (&["show", "events"], "moved")]
    {
        let table = tte.ask(args)?.success()?;
        assert!(table.contains(word), "expected {word:?}: {table}");
    }
    Ok(())
}

#[test]
fn status_fails_and_names_the_socket_when_no_daemon_runs() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let mut tte = Tte::start(&lab, &lab.config())?;
    tte.end(Signal::SIGKILL)?;
    let outcome = tte.ask(&["status", "--json"])?;
    assert!(outcome.code == Some(1) && outcome.stderr.contains("tte.sock"), "{outcome}");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&outcome.stdout)?["error"], outcome.stderr.trim());
    Ok(())
}

#[test]
fn the_control_socket_is_for_root_and_the_configured_group() -> Result<()> {
    const NOBODY: u32 = 65534;
    const OPERATORS: u32 = 64042;
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &lab.config())?;
    // Other users may not be able to reach the build directory.
    let binary = tte.installation.config().with_file_name("tte");
    assert!(Command::new("install").arg(BINARY).arg(&binary).status()?.success());
    let status_as = |group: u32| {
        let mut command = Command::new(&binary);
        command.uid(NOBODY).gid(group).args(["status", "--socket"]).arg(tte.installation.socket());
        Outcome::of(command)
    };
    let refused = status_as(OPERATORS)?;
    assert!(refused.code == Some(1) && refused.stderr.contains("socket-group"), "{refused}");

    tte.configure(&lab.config().top(&format!("socket-group = '{OPERATORS}'")))?;
    tte.ask(&["reload"])?.success()?;
    status_as(OPERATORS)?.success()?;
    assert_eq!(status_as(NOBODY)?.code, Some(1));
    Ok(())
}
