//! `tte init`.

use anyhow::Result;
use tte_lab::{Daemon, Family, Installation, Link, Outcome};

use crate::harness::{BINARY, CALM, GLANCE, Lab, SURGE, Scene, Tte, is_home, settle};

fn init(lab: &Lab) -> Result<String> {
    let mut command = lab.router.command(BINARY);
    command.arg("init");
    Outcome::of(command)?.success()
}

#[test]
fn the_proposal_for_two_uplinks_observes_and_once_active_relieves() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.use_default_route()?;
    lab.router.ip("route add default via 10.3.0.2 metric 200")?;
    let config = init(&lab)?.replace("# capacity = \"10 Gbit/s\"", "capacity = \"10Mbit\"");
    let tte = Tte::from(Daemon::start(Installation::new(BINARY, &config)?, &lab.router)?);
    let scene = Scene { tte, traffic: lab.send(lab.load(SURGE))?, lab };
    scene.tte.until_logged("to bak via 10.3.0.2")?;
    assert_eq!(scene.traffic.measure(GLANCE)?.share_on(Link::BACKUP), 0.0);

    scene.tte.installation.configure(&config.replace("mode = \"observe\"", "mode = \"active\""))?;
    scene.tte.ask(&["reload"])?.success()?;
    scene.relieved().map(drop)
}

#[test]
fn the_proposal_without_a_second_route_runs_as_it_is_and_only_suggests_a_backup() -> Result<()> {
    let lab = Lab::new(Family::V6)?;
    let config = init(&lab)?;
    assert!(config.contains("# protects = \"pri\"\n# interface = \"bak\"\n"), "{config}");
    let tte = Tte::from(Daemon::start(Installation::new(BINARY, &config)?, &lab.router)?);
    let status = tte.status()?;
    assert_eq!((&status["mode"], &status["links"][0]["interface"]), (&"observe".into(), &"pri".into()));
    assert_eq!(status["backups"], serde_json::json!([]));
    settle(&lab.send(lab.load(CALM))?, "traffic to pass", is_home).map(drop)
}

#[test]
fn the_proposal_takes_the_rates_of_shapers_as_capacities() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh("tc qdisc add dev pri root tbf rate 20mbit burst 32k latency 50ms
         tc qdisc add dev bak root handle 1: htb default 2
         tc class add dev bak parent 1: classid 1:1 htb rate 5mbit ceil 8mbit
         tc class add dev bak parent 1:1 classid 1:2 htb rate 1mbit ceil 7mbit")?;
    let config = tte_core::config::Config::parse(init(&lab)?.as_bytes(), "init")?;
    let capacity = |name| config.link(name).and_then(|link| link.capacity).map(|rate| rate.bps());
    assert_eq!(["pri", "bak", "in0"].map(capacity), [Some(20_000_000), Some(8_000_000), None]);
    Ok(())
}
