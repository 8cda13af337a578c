//! What the controller moves, where to, and how little.

use std::time::Instant;

use anyhow::Result;
use ipnet::IpNet;
use tte_core::control::Strategy;
use tte_lab::{Family, Link, Report, UdpLoad, UdpTraffic, hosts};

use crate::harness::{
    CALM, CAPACITY, Config, HOT, Lab, SURGE, Tte, WATCH, hold, is_home, is_relieved, number, settle,
    settle_and_hold,
};

/// The default `high`, and the target halfway between it and `low`.
const HIGH: f64 = 0.8;
const TARGET: f64 = 0.65;

#[test]
fn a_load_below_high_is_left_alone() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.start(&config, 0.7)?;
    scene.tte.until_backup(true)?;
    hold(&scene.traffic, "all traffic to stay home", is_home)?;
    assert_eq!(scene.tte.moves()?, 0.0);
    Ok(())
}

#[test]
fn a_growing_load_moves_just_enough_and_no_connection_twice() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    lab.use_default_route()?;
    // One sample sizes each move, so it is long against the sender's jitter.
    let (config, start) = (Config::standard(lab.family).control("interval = '500ms'"), Instant::now());
    let scene = lab.start(&config, HOT)?;
    let is_near_target =
        |report: &Report| is_relieved(report) && (load(report, Link::PRIMARY) - TARGET).abs() < 0.1;
    let first = settle_and_hold(&scene.traffic, "the primary to be near the target", is_near_target)?;

    scene.traffic.set_rate(CAPACITY * SURGE);
    let second = settle_and_hold(&scene.traffic, "the primary to be near the target again", is_near_target)?;
    let moved = second.connections_on(Link::BACKUP);
    assert!(moved.is_superset(&first.connections_on(Link::BACKUP)));
    assert!(scene.traffic.since(start)?.path_changes() <= moved.len());
    Ok(())
}

#[test]
fn observe_mode_reports_its_decisions_and_moves_nothing() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let (config, start) = (lab.config().top("mode = 'observe'"), Instant::now());
    let scene = lab.start(&config, HOT)?;
    scene.tte.until_link(Link::PRIMARY, "a decision", |link| number(&link["active_flows"]) > 0.0)?;
    assert!(scene.tte.events()?.iter().any(|event| event["kind"] == "activate"));

    let moves = scene.tte.moves()?;
    hold(&scene.traffic, "all traffic to stay home", is_home)?;
    assert!(is_home(&scene.traffic.since(start)?));
    assert_eq!(scene.tte.moves()?, moves, "it keeps deciding, as its decisions have no effect");
    Ok(())
}

#[test]
fn an_ecmp_split_gives_each_active_flow_equal_shares() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config().control("split = 'ecmp'");
    let scene = lab.divert(&config, 1.1)?;
    let report = hold(&scene.traffic, "relief", is_relieved)?;

    let mut active: Vec<IpNet> = Vec::new();
    for flow in scene.tte.flows()?.iter().filter(|flow| flow["diverted_share"] != 0.0) {
        assert_eq!(flow["diverted_share"], 0.5, "{flow}");
        active.push(serde_json::from_value(flow["flow"].clone())?);
    }
    let on_backup = active.iter().map(|&prefix| report.to(prefix).share_on(Link::BACKUP)).sum::<f64>();
    assert!((on_backup / active.len() as f64 - 0.5).abs() < 0.1, "{on_backup} of {} flows", active.len());
    Ok(())
}

#[test]
fn an_overload_too_big_for_one_backup_is_spread_over_two() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    let config =
        lab.config().link(Link::SECOND_BACKUP).backup(Link::PRIMARY, Link::SECOND_BACKUP, lab.family);
    let scene = lab.start(&config, 2.1)?;
    settle_and_hold(&scene.traffic, "three links that are not congested", |report| {
        let links = [Link::PRIMARY, Link::BACKUP, Link::SECOND_BACKUP];
        report.loss() == 0.0 && links.into_iter().all(|link| load(report, link) < HIGH + 0.05)
    })?;
    Ok(())
}

#[test]
fn only_flows_that_are_included_and_not_excluded_move() -> Result<()> {
    let (included, excluded): (IpNet, IpNet) = ("10.9.0.0/19".parse()?, "10.9.0.0/21".parse()?);
    let lab = Lab::new(Family::V4)?;
    let config = lab.config().control(&format!("include = ['{included}']\nexclude = ['{excluded}']"));
    let start = Instant::now();
    let scene = lab.divert(&config, SURGE)?;
    hold(&scene.traffic, "relief", is_relieved)?;

    let moved = scene.traffic.since(start)?.connections_on(Link::BACKUP);
    assert!(moved.iter().all(|host| included.contains(host) && !excluded.contains(host)), "{moved:?}");
    Ok(())
}

#[test]
fn a_backup_carries_only_the_prefixes_that_it_lists() -> Result<()> {
    let listed: IpNet = "10.9.32.0/20".parse()?;
    let lab = Lab::new(Family::V4)?;
    let config = lab.config().in_last_backup(&format!("prefixes = ['{listed}']"));
    let scene = lab.divert(&config, HOT)?;
    hold(&scene.traffic, "the others to stay home", |report| is_home(&report.except(listed))).map(drop)
}

#[test]
fn a_backup_with_no_room_gets_nothing_until_it_has_some() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let own = load_the_backup(&lab, HOT)?;
    // A short sample that the backup's sender has stalled in would show room.
    let config = Config::standard(lab.family).control("interval = '500ms'");
    let scene = lab.start(&config, HOT)?;
    scene.tte.until_link(Link::PRIMARY, "congestion", |link| link["state"] == "congested")?;
    hold(&scene.traffic, "all traffic to stay home", is_home)?;
    assert!(scene.tte.events()?.iter().any(|event| event["kind"] == "stuck"));

    own.set_rate(CAPACITY * 0.1);
    scene.relieved().map(drop)
}

#[test]
fn nothing_is_lost_when_a_link_and_its_backup_are_both_offered_92_percent() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    let (own, start) = (load_the_backup(&lab, HOT)?, Instant::now());
    let scene = lab.start(&Config::standard(Family::V4), HOT)?;
    scene.tte.until_backup(true)?;
    scene.tte.until_link(Link::PRIMARY, "congestion", |link| link["state"] == "congested")?;
    scene.traffic.measure(2 * WATCH)?;
    assert_eq!((scene.traffic.since(start)?.loss(), own.since(start)?.loss()), (0.0, 0.0));

    // Without headroom the same traffic does overflow the backup.
    scene.tte.configure(&Config::standard(Family::V4).control("split = 'ecmp'\nheadroom = false"))?;
    scene.tte.ask(&["reload"])?.success()?;
    settle(&scene.traffic, "the draft's rule to lose packets", |report| report.loss() > 0.0).map(drop)
}

#[test]
fn every_strategy_relieves_a_surge_and_brings_the_traffic_home() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let traffic = lab.send(lab.load(CALM))?;
    for strategy in Strategy::ALL {
        let _tte = Tte::start(&lab, &lab.config().control(&format!("strategy = '{strategy}'")))?;
        traffic.set_rate(CAPACITY * SURGE);
        settle(&traffic, &format!("relief by {strategy}"), is_relieved)?;
        traffic.set_rate(CAPACITY * CALM);
        settle(&traffic, &format!("release by {strategy}"), is_home)?;
    }
    Ok(())
}

#[test]
fn traffic_is_withdrawn_from_a_backup_that_its_own_traffic_fills() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let own = load_the_backup(&lab, 0.1)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;

    own.set_rate(CAPACITY * HOT);
    settle(&scene.traffic, "the withdrawal", |report| load(report, Link::BACKUP) < 1.0 - HOT)?;
    settle_and_hold(&own, "the backup's own traffic to lose nothing", |report| report.loss() == 0.0)?;
    hold(&scene.traffic, "no loss", |report| report.loss() == 0.0)?;
    assert!(scene.tte.events()?.iter().any(|event| event["kind"] == "withdraw"));
    Ok(())
}

/// What arrived over a link, as a share of its capacity.
fn load(report: &Report, link: Link) -> f64 {
    report.sent().0 * report.share_on(link) / CAPACITY.0
}

/// Sends traffic that is routed over the backup's link.
fn load_the_backup(lab: &Lab, share: f64) -> Result<UdpTraffic> {
    let prefixes = lab.family.prefixes(64).split_off(lab.prefixes.len());
    lab.route(&prefixes, Link::BACKUP)?;
    lab.send(UdpLoad::new(hosts(&prefixes, 4), CAPACITY * share))
}
