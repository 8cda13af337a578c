//! Two paths are judged by what happens to the packet.

use std::time::Instant;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use tte_lab::{Family, Link, TcpStreams};

use super::FORWARD_CHAIN;
use crate::harness::{CAPACITY, HOT, Lab, SURGE, Scene, Tte, hold, is_home, is_relieved, settle_and_hold};

const MASQUERADE: &str =
    "nft 'add table ip lab; add chain ip lab out { type nat hook postrouting priority srcnat; }'
    nft add rule ip lab out oifname { pri, bak } masquerade";

fn with_forward_rules(family: Family, rules: &[&str]) -> Result<Lab> {
    let lab = Lab::new(family)?;
    let rules: String = rules.iter().map(|rule| format!("\nnft add rule inet lab {rule}")).collect();
    lab.router.sh(&format!("{FORWARD_CHAIN}\nnft add chain inet lab zone{rules}"))?;
    Ok(lab)
}

pub fn expect_relief(lab: Lab) -> Result<()> {
    let config = lab.config();
    let scene = lab.start(&config, HOT)?;
    settle_and_hold(&scene.traffic, "relief", is_relieved)?;
    ensure!(!scene.tte.log().contains("differently"), "{}", scene.tte.log());
    Ok(())
}

/// No transit traffic takes the backup, and the log has `words`.
pub fn expect_refusal(lab: Lab, words: &[&str]) -> Result<Scene> {
    let (config, start) = (lab.config(), Instant::now());
    let scene = lab.start(&config, HOT)?;
    words.iter().try_for_each(|words| scene.tte.until_logged(words))?;
    settle_and_hold(&scene.traffic, "all traffic to stay home", is_home)?;
    ensure!(scene.traffic.since(start)?.share_on(Link::BACKUP) == 0.0, "some traffic took the backup");
    Ok(scene)
}

/// The link is relieved without the traffic to `prefix`, and the log has `words`.
pub fn expect_to_stay(lab: Lab, prefix: IpNet, words: &str) -> Result<()> {
    let (config, start) = (lab.config(), Instant::now());
    let scene = lab.start(&config, SURGE)?;
    settle_and_hold(&scene.traffic, "relief", is_relieved)?;
    ensure!(scene.traffic.since(start)?.to(prefix).share_on(Link::BACKUP) == 0.0, "{prefix} took the backup");
    scene.tte.until_logged(words)
}

#[test]
fn a_rule_on_the_backups_gateway_keeps_traffic_home_and_is_quoted() -> Result<()> {
    for (family, ip) in [(Family::V4, "ip"), (Family::V6, "ip6")] {
        let rule = format!("rt {ip} nexthop {} drop", Link::BACKUP.neighbour(family));
        expect_refusal(with_forward_rules(family, &[&format!("transit {rule}")])?, &[&rule])?;
    }
    Ok(())
}

#[test]
fn rules_that_name_each_uplink_to_the_same_end_do_not_hinder_relief() -> Result<()> {
    let rules = [
        "transit oifname bak counter",
        "transit oifname pri goto zone",
        "transit oifname bak goto zone",
        "zone oifname pri accept",
        "zone oifname bak accept",
        "zone drop",
    ];
    expect_relief(with_forward_rules(Family::V4, &rules)?)
}

#[test]
fn a_rule_for_some_destinations_on_the_backup_keeps_only_these_home() -> Result<()> {
    let rule = "oifname \"bak\" ip6 daddr fd00:9::/45 drop";
    expect_to_stay(
        with_forward_rules(Family::V6, &[&format!("transit '{rule}'")])?,
        "fd00:9::/45".parse()?,
        rule,
    )
}

#[test]
fn answers_pass_a_stateful_firewall_while_their_connections_are_diverted() -> Result<()> {
    let rules = [
        "transit iifname pri ct state established accept",
        "transit iifname in0 oifname pri ct state new,established accept",
        "transit iifname in0 oifname bak ct state new,established accept",
        "transit drop",
    ];
    let lab = with_forward_rules(Family::V4, &rules)?;
    let tte = Tte::start(&lab, &lab.config())?;
    let streams = TcpStreams::start(&lab.sender, &lab.receiver, &lab.destinations()[..24], CAPACITY * SURGE)?;
    tte.until_counted("tc-redirected")?;
    let before = streams.received();
    tte_lab::wait_for("every stream to go on", || {
        ensure!(
            streams.received().iter().zip(&before).all(|(now, before)| now - before > 200_000),
            "one is behind"
        );
        Ok(())
    })?;
    assert_eq!(streams.resets(), 0);
    Ok(())
}

#[test]
fn masquerade_on_the_uplinks_is_refused_whatever_the_configuration_says() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh(MASQUERADE)?;
    let scene = expect_refusal(lab, &["masquerade` (nftables chain ip lab out, handle"])?;

    scene.tte.configure(&scene.lab.config().in_last_backup("ignore-firewall = true"))?;
    scene.tte.ask(&["reload"])?.success()?;
    hold(&scene.traffic, "all traffic to stay home", is_home)?;
    let reason = scene.tte.until_backup(false)?["reason"].to_string();
    assert!(reason.contains("source NAT"), "{reason}");
    assert!(!(reason + &scene.tte.log()).contains("ignore-firewall"));
    Ok(())
}
