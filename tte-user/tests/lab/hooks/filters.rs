//! Others' tc filters, which may drop packets or send them elsewhere.

use std::time::Instant;

use anyhow::{Result, ensure};
use tte_lab::{Family, Link, Report, TcpStreams, wait_for};

use crate::harness::{CALM, CAPACITY, Lab, Scene, Tte, number, settle_and_hold};

const SINK: &str = "ip link add sink up type veth peer sink-end; ip link set sink-end up";
const REDIRECT: &str = "action mirred egress redirect dev sink";
const HTB: &str = "tc qdisc add dev bak root handle 1: htb default 2
    tc class add dev bak parent 1: classid 1:1 htb rate 1gbit quantum 1500
    tc class add dev bak parent 1:1 classid 1:2 htb rate 1gbit quantum 1500";
/// Both select the first eight prefixes.
const SOME_IPV4: &str = "protocol ip u32 match ip dst 10.9.0.0/21";
const SOME_IPV6: &str = "protocol ipv6 u32 match ip6 dst fd00:9::/45";

fn drain(lab: Lab, script: &str, backup: Link) -> Result<Scene> {
    lab.router.sh(&format!("{SINK}\n{script}"))?;
    let config = crate::harness::Config::default().quick().link(Link::PRIMARY).link(backup);
    let config = config.backup(Link::PRIMARY, backup, lab.family);
    let scene = lab.start(&config, CALM)?;
    scene.tte.ask(&["drain", "pri"])?.success()?;
    Ok(scene)
}

/// The first eight prefixes stay on the link, the others move, and nothing is ever lost.
fn expect_some_to_stay(lab: Lab, script: &str, backup: Link) -> Result<()> {
    let kept = if lab.family == Family::V4 { "10.9.0.0/21" } else { "fd00:9::/45" }.parse()?;
    let start = Instant::now();
    let scene = drain(lab, script, backup)?;
    settle_and_hold(&scene.traffic, "only the filtered traffic to stay", |report: &Report| {
        // A connection that shares its entry in the table of needs with a filtered one stays too.
        report.to(kept).share_on(Link::PRIMARY) == 1.0 && report.except(kept).share_on(Link::BACKUP) > 0.98
    })?;
    ensure!(scene.traffic.since(start)?.lost() == 0, "packets were lost with {script}");
    scene.tte.until_logged(&format!("a tc filter on or beneath {} drops or redirects", backup.name))
}

#[test]
fn what_a_filter_on_the_backup_redirects_stays_on_the_link_without_loss() -> Result<()> {
    let script =
        format!("tc qdisc add dev bak clsact; tc filter add dev bak egress prio 5 {SOME_IPV6} {REDIRECT}");
    expect_some_to_stay(Lab::new(Family::V6)?, &script, Link::BACKUP)
}

#[test]
fn what_a_filter_in_a_class_of_the_backups_shaper_takes_stays_on_the_link() -> Result<()> {
    let script = format!(
        "{HTB}
        tc filter add dev bak parent 1: protocol ip u32 match u32 0 0 classid 1:1
        tc filter add dev bak parent 1:1 {SOME_IPV4} {REDIRECT}"
    );
    expect_some_to_stay(Lab::new(Family::V4)?, &script, Link::BACKUP)
}

#[test]
fn what_a_filter_on_the_port_beneath_the_backup_drops_stays_on_the_link() -> Result<()> {
    let script = format!(
        "ip address flush dev bak; ip link add br0 up type bridge; ip link set bak master br0
        ip address add 10.3.0.1/24 dev br0
        tc qdisc add dev bak clsact
        tc filter add dev bak egress prio 5 {SOME_IPV4} action mirred egress mirror dev sink drop"
    );
    expect_some_to_stay(Lab::new(Family::V4)?, &script, Link { name: "br0", ..Link::BACKUP })
}

#[test]
fn filters_that_classify_mirror_or_shape_keep_nothing_off_the_backup() -> Result<()> {
    let script = format!(
        "{HTB}
        ip link add shaper up type ifb
        tc filter add dev bak parent 1: {SOME_IPV4} classid 1:2 action mirred egress mirror dev sink
        tc qdisc add dev bak clsact
        tc filter add dev bak egress prio 5 {SOME_IPV4} action mirred egress redirect dev shaper"
    );
    let scene = drain(Lab::new(Family::V4)?, &script, Link::BACKUP)?;
    settle_and_hold(&scene.traffic, "the drain", |report| report.share_on(Link::BACKUP) == 1.0).map(drop)
}

#[test]
fn a_link_whose_shaper_only_classifies_and_mirrors_is_relieved() -> Result<()> {
    let script = format!(
        "{}
        tc filter add dev pri parent 1: {SOME_IPV4} classid 1:1
        tc filter add dev pri parent 1: bpf bytecode '1,6 0 0 0' classid 1:2
        tc filter add dev pri parent 1:1 {SOME_IPV4} classid 1:2 action mirred egress mirror dev sink",
        HTB.replace("bak", "pri")
    );
    let scene = drain(Lab::new(Family::V4)?, &script, Link::BACKUP)?;
    settle_and_hold(&scene.traffic, "the drain", |report| report.share_on(Link::BACKUP) == 1.0).map(drop)
}

#[test]
fn tcp_of_the_router_itself_takes_a_backup_with_a_filter() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh("tc qdisc add dev bak clsact; tc filter add dev bak egress prio 5 u32 match u32 0 0")?;
    let tte = Tte::start(&lab, &lab.config())?;
    let streams = TcpStreams::start(&lab.router, &lab.receiver, &lab.destinations()[..8], CAPACITY * CALM)?;
    tte.ask(&["drain", "pri"])?.success()?;
    tte.until_link(Link::PRIMARY, "the drain", |link| number(&link["diverted_bps"]) > 0.0)?;
    let before = streams.received();
    wait_for("every stream to go on", || {
        ensure!(streams.received().iter().zip(&before).all(|(now, before)| now - before > 100_000));
        Ok(())
    })?;
    assert_eq!((streams.resets(), tte.counter("tc-filter")?), (0, 0));
    Ok(())
}
