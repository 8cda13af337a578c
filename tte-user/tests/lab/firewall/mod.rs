//! The firewall, NAT, shapers and IPsec behave as they did without tte.

mod busy;
mod generated;
mod outcomes;

use std::time::Instant;

use anyhow::Result;
use ipnet::IpNet;
use tte_lab::{Family, Link};

use crate::harness::{HOT, Lab, SURGE, Scene, figure, hold, is_home, is_relieved, settle_and_hold};

const FORWARD_CHAIN: &str =
    "nft 'add table inet lab; add chain inet lab transit { type filter hook forward priority 0; }'";

#[test]
fn an_nftables_rule_added_while_diverting_drops_a_diverted_prefix() -> Result<()> {
    for (family, ip) in [(Family::V4, "ip"), (Family::V6, "ip6")] {
        let rule =
            |prefix| format!("{FORWARD_CHAIN}\nnft add rule inet lab transit {ip} daddr {prefix} drop");
        let scene = block_a_diverted_prefix(&format!("nftables {ip}"), family, rule)?;
        scene.tte.until_logged("nftables chain inet lab transit")?;

        scene.lab.router.sh("nft delete table inet lab")?;
        scene.tte.until_xdp(true)?;
        scene.tte.until_counted("xdp-redirected")?;
    }
    Ok(())
}

#[test]
fn an_iptables_rule_added_while_diverting_drops_a_diverted_prefix() -> Result<()> {
    for iptables in ["iptables-nft", "iptables-legacy"] {
        block_a_diverted_prefix(iptables, Family::V4, |prefix| {
            format!("{iptables} -w -A FORWARD -d {prefix} -j DROP")
        })?;
    }
    Ok(())
}

#[test]
fn an_ipsec_policy_added_while_diverting_blocks_a_diverted_prefix() -> Result<()> {
    let policy = |prefix| format!("ip xfrm policy add dst {prefix} dir fwd action block");
    block_a_diverted_prefix("IPsec policy", Family::V4, policy).map(drop)
}

#[test]
fn a_firewall_that_was_there_first_is_never_bypassed_even_if_xdp_is_asked_for() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    // Half of every prefix, so that some of it is in whatever tte diverts.
    lab.router.sh(&format!(
        "{FORWARD_CHAIN}\nnft add rule inet lab transit 'ip daddr & 0.0.0.1 == 0.0.0.1' drop"
    ))?;
    let (config, start) = (lab.config().hook("xdp"), Instant::now());
    let scene = lab.start(&config, SURGE * 2.0)?;
    settle_and_hold(&scene.traffic, "relief", |report| report.share_on(Link::BACKUP) > 0.1)?;

    let report = scene.traffic.since(start)?;
    let arrived = &report.connections_on(Link::PRIMARY) | &report.connections_on(Link::BACKUP);
    assert!(arrived.iter().all(|host| matches!(host, std::net::IpAddr::V4(host) if host.to_bits() & 1 == 0)));
    scene.tte.until_xdp(false)
}

#[test]
fn a_shaper_added_to_the_backup_sees_the_diverted_traffic() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, SURGE)?;

    scene.lab.router.sh("tc qdisc add dev bak root tbf rate 1mbit burst 5k limit 5k")?;
    scene.tte.until_xdp(false)?;
    scene.tte.until_logged("tbf")?;
    settle_and_hold(&scene.traffic, "the backup to carry the shaper's rate", |report| {
        (0.8e6..1.2e6).contains(&(report.sent() * report.share_on(Link::BACKUP)).0)
    })?;
    Ok(())
}

#[test]
fn a_rule_that_names_the_backup_keeps_traffic_home_until_the_operator_allows_it() -> Result<()> {
    let rule = format!("{FORWARD_CHAIN}\nnft add rule inet lab transit oifname bak drop");
    keeps_traffic_home_until_allowed(&rule, "inet lab transit")
}

#[test]
fn a_tc_filter_on_the_link_keeps_traffic_home_even_if_the_backup_has_one_of_its_kind() -> Result<()> {
    let script = "for link in pri bak; do
        tc qdisc replace dev $link clsact; tc filter add dev $link egress u32 match u32 0 0
    done";
    keeps_traffic_home_until_allowed(script, "tc filter u32 on pri")
}

#[test]
fn a_redirecting_filter_in_a_class_of_the_links_shaper_keeps_traffic_home() -> Result<()> {
    let script = "tc qdisc add dev pri root handle 1: htb default 2
        tc class add dev pri parent 1: classid 1:1 htb rate 1gbit quantum 1500
        tc class add dev pri parent 1:1 classid 1:2 htb rate 1gbit quantum 1500
        tc filter add dev pri parent 1:1 protocol ip u32 match ip dport 25 0xffff action mirred egress redirect dev lo";
    keeps_traffic_home_until_allowed(script, "tc filter u32 on pri")
}

fn block_a_diverted_prefix(name: &str, family: Family, script: impl Fn(IpNet) -> String) -> Result<Scene> {
    let lab = Lab::new(family)?;
    let config = lab.config();
    let scene = lab.divert(&config, SURGE)?;
    scene.tte.until_xdp(true)?;
    let prefix = scene.diverted_prefix()?;

    scene.lab.router.sh(&script(prefix))?;
    let added = Instant::now();
    settle_and_hold(&scene.traffic, "only the blocked prefix to be lost", |report| {
        report.to(prefix).loss() == 1.0 && is_relieved(&report.except(prefix))
    })?;
    let leak = scene.traffic.since(added)?.to(prefix).last_on(Link::BACKUP).unwrap_or_default();
    figure(format!("{name}: in force for diverted traffic after {} ms", leak.as_millis()));
    scene.tte.until_xdp(false)?;
    scene.tte.until_counted("tc-redirected")?;
    Ok(scene)
}

fn keeps_traffic_home_until_allowed(script: &str, explanation: &str) -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;

    scene.lab.router.sh(script)?;
    let reason = scene.tte.until_backup(false)?["reason"].to_string();
    assert!(reason.contains(explanation) && reason.contains("ignore-firewall"), "{reason}");
    hold(&scene.traffic, "all traffic to stay home", is_home)?;

    scene.tte.configure(&config.in_last_backup("ignore-firewall = true"))?;
    scene.tte.ask(&["reload"])?.success()?;
    scene.relieved().map(drop)
}
