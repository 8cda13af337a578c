//! The unit of the .deb, under systemd.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tte_lab::{Direction, Family, Host, Link, Masquerade, NatRouter, TransferLoad, Transfers, wait_for};

use super::{CONFIG, assert_replayed, install, property, until};
use crate::harness::{
    CAPACITY, Config, HOT, Lab, SURGE, Tte, hold, is_home, is_relieved, number, settle, settle_and_hold, turn,
};

fn start(host: &Host, config: impl ToString) -> Result<()> {
    host.write(CONFIG, config.to_string())?;
    host.sh("systemctl restart tte").map(drop)
}

fn amend_unit(host: &Host, lines: &str) -> Result<()> {
    host.write("/etc/systemd/system/tte.service.d/test.conf", format!("[Service]\n{lines}\n"))?;
    host.sh("systemctl daemon-reload").map(drop)
}

fn has_hook(status: &Value, kind: &str) -> bool {
    status["hooks"].as_array().into_iter().flatten().any(|hook| hook["hook"] == kind)
}

#[test]
fn the_service_relieves_a_link_through_reloads_and_an_upgrade_until_it_is_purged() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let host = install(&lab)?;
    let verified = host.run("systemd-analyze verify tte.service")?;
    assert!(verified.code == Some(0) && verified.stderr.is_empty(), "{verified}");
    host.sh("systemd-analyze security --threshold=30 tte.service")?;
    assert_replayed(host.run("tte replay --example --json")?)?;

    start(&host, lab.config())?;
    // The start has ended, so there is nothing to wait for.
    assert!(has_hook(&host.run("tte status --json")?.json()?, "xdp-native"));
    let traffic = lab.send(lab.load(SURGE))?;
    settle_and_hold(&traffic, "relief", is_relieved)?;
    let status = until(&host, "XDP to divert", |status| number(&status["counters"]["xdp-redirected"]) > 0.0)?;
    assert_eq!(status["warnings"], json!([]));
    let pid = property(&host, "MainPID")?;
    assert_eq!(host.sh(&format!("stat --format=%U /proc/{pid}"))?, "tte\n");

    host.write(CONFIG, lab.config().control("high = 'hot'").to_string())?;
    assert_ne!(host.run("systemctl reload tte")?.code, Some(0));
    hold(&traffic, "relief", is_relieved)?;
    host.write(CONFIG, lab.config().control("high = '90%'").to_string())?;
    host.sh("systemctl reload tte")?;
    assert_eq!(host.run("tte status --json")?.json()?["links"][0]["high_bps"], 9_000_000);
    assert_eq!([property(&host, "ActiveState")?, property(&host, "MainPID")?], ["active", &pid]);

    host.sh("systemctl enable tte; tte drain bak; dpkg --install /root/tte.deb")?;
    assert_ne!(property(&host, "MainPID")?, pid);
    assert_eq!(host.run("tte status --json")?.json()?["links"][1]["mode"], "draining");
    host.sh("test -s /var/lib/tte/orders.json; tte resume")?;
    settle(&traffic, "relief", is_relieved)?;

    host.sh("dpkg --purge tte")?;
    assert_eq!(lab.attached_programs()?, 0);
    assert_eq!(host.sh("find /etc/ /run/ /var/lib/ -maxdepth 4 -name tte -o -name 'tte.*'")?, "");
    Ok(())
}

#[test]
fn the_watchdog_spares_a_live_daemon_and_replaces_a_hung_one() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let host = install(&lab)?;
    amend_unit(&host, "WatchdogSec=4s\nRestartSec=0\nLimitCORE=0")?;
    start(&host, lab.config())?;
    let traffic = lab.send(lab.load(HOT))?;
    until(&host, "the watchdog's time to pass", |status| number(&status["uptime_s"]) > 5.0)?;
    assert_eq!(property(&host, "NRestarts")?, "0");

    host.sh("systemctl kill --signal=STOP tte")?;
    settle(&traffic, "the kernel to forward alone", is_home)?;
    settle(&traffic, "relief", is_relieved)?;
    assert_eq!(property(&host, "NRestarts")?, "1");
    Ok(())
}

#[test]
fn the_capabilities_suffice_for_every_feature_and_none_is_spare() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let host = install(&lab)?;
    host.sh("groupadd --force netops")?;
    let config = lab.config().top("socket-group = 'netops'").in_last_backup(
        "[[rule]]\nport = 19\ndiscard = true\nwhen = 'weekdays 18:00-23:00'\ntime-zone = 'Europe/Berlin'
         [igp]\ninterface = 'tte0'\nveth-peer = 'isis0'
         [metrics]\nlisten = '127.0.0.1:946'
         [notify]\non-congestion = 'logger congested && echo $TTE_LINK > /var/lib/tte/told'",
    );
    start(&host, &config)?;
    let traffic = lab.send(lab.load(HOT))?;
    settle(&traffic, "relief", is_relieved)?;
    assert_eq!(wait_for("the command", || host.sh("grep . /var/lib/tte/told"))?, "pri\n");
    drop(traffic);
    assert_eq!(host.sh("stat --format=%G /run/tte/tte.sock")?, "netops\n");
    assert!(host.sh("id tte")?.contains("frrvty"));
    let listens = || {
        host.sh("tte show topology > /dev/null; grep -q $(cat /sys/class/net/tte0/ifindex) /proc/net/packet")
    };
    wait_for("the socket for IS-IS", listens)?;

    let granted = property(&host, "AmbientCapabilities")?.to_uppercase();
    assert_eq!(granted, property(&host, "CapabilityBoundingSet")?.to_uppercase());
    for capability in granted.split(' ') {
        // The journal cannot tell which run a line belongs to if the process has ended before it is read.
        let log = format!("/run/without-{capability}.log");
        let without = format!("CapabilityBoundingSet=~{capability}\nAmbientCapabilities=~{capability}");
        amend_unit(&host, &format!("{without}\nRestart=no\nStandardError=append:{log}"))?;
        let missed = if capability == "CAP_NET_BIND_SERVICE" {
            "127.0.0.1:946: Permission denied"
        } else {
            capability
        };
        host.run("systemctl restart tte")?;
        wait_for(&format!("tte to miss {capability}"), || {
            let said = host.sh(&format!("cat {log}"))?;
            ensure!(said.contains(missed), "{said}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn the_service_sees_what_xdp_would_skip() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let host = install(&lab)?;
    start(&host, lab.config())?;
    let blames = |cause: &'static str| {
        move |status: &Value| !has_hook(status, "xdp-native") && status["hooks"].to_string().contains(cause)
    };

    // Another process's tcx programs, whose names the service may not read.
    lab.router.ip("link add sub link pri up type macvlan")?;
    let other = Tte::start(&lab, &Config::default().link_with("interface = 'sub'").hook("tc"))?;
    if tte::kernel::has_tcx() {
        until(&host, "the other program to be seen", blames("eBPF program"))?;
    }
    drop(other);
    until(&host, "XDP", |status| has_hook(status, "xdp-native"))?;

    lab.router.sh("iptables-legacy -w -A FORWARD -p tcp -j DROP")?;
    until(&host, "the firewall to be seen", blames("iptables-legacy chain")).map(drop)
}

#[test]
fn the_pce_has_a_service_of_its_own_that_is_off_until_it_is_enabled() -> Result<()> {
    const FILE: &str = "/etc/tte/pce.toml";
    let lab = Lab::new(Family::V4)?;
    let host = install(&lab)?;
    let verified = host.run("systemd-analyze verify tte-pce.service")?;
    assert!(verified.code == Some(0) && verified.stderr.is_empty(), "{verified}");
    host.sh("systemd-analyze security --threshold=30 tte-pce.service; groupadd --force netops")?;
    assert_eq!(host.run("systemctl is-enabled tte-pce")?.stdout, "disabled\n");
    assert_ne!(host.run("systemctl start tte-pce")?.code, Some(0));

    let config = "socket-group = 'netops'\n[pce]\nlisten = '127.0.0.1:418'
        [[pce.peer]]\naddress = '127.0.0.2'\npassword = 'secret'
        [igp]\ninterface = 'tte0'\nveth-peer = 'isis0'";
    host.write(FILE, config)?;
    host.sh("systemctl enable tte-pce; systemctl restart tte-pce")?;
    assert_eq!(host.sh("stat --format=%U:%G /run/tte/pce.sock")?, "tte:netops\n");
    wait_for("the socket for IS-IS", || {
        host.sh("grep -q $(cat /sys/class/net/tte0/ifindex) /proc/net/packet")
    })?;
    host.write(FILE, "[pce]\nhigh = 'hot'")?;
    assert_ne!(host.run("systemctl reload tte-pce")?.code, Some(0));
    host.write(FILE, config)?;
    host.sh("systemctl reload tte-pce")?;

    start(&host, lab.config())?;
    let pid = || host.sh("systemctl show --value --property=MainPID tte-pce");
    let before = pid()?;
    host.sh("systemctl stop tte; dpkg --install /root/tte.deb; tte show lsps --socket /run/tte/pce.sock")?;
    assert_ne!(pid()?, before);
    host.sh("dpkg --purge tte")?;
    assert_eq!([pid()?, host.sh("find /etc/systemd -name 'tte*'")?], ["0\n", ""]);
    Ok(())
}

#[test]
fn behind_nat_connections_outlast_an_upgrade_and_removing_the_package_leaves_nothing() -> Result<()> {
    let (_turn, lab) = (turn(false), NatRouter::new(CAPACITY, Masquerade::Nftables)?);
    let state = || lab.router.sh("nft list ruleset; ip rule; ip -6 rule; sysctl -a -r src_valid_mark");
    lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
    let (host, before) = (install(&lab)?, state()?);
    start(&host, NatRouter::config(CAPACITY))?;
    host.sh("tte drain pri")?;
    let traffic = Transfers::start(
        &lab.sender,
        &lab.receiver,
        TransferLoad::new(Family::V4, Direction::Down, CAPACITY * 0.3),
    )?;
    let until_diverted = || {
        let start = Instant::now();
        wait_for("connections on the backup", || {
            (traffic.outcomes().by(Link::BACKUP, start) > 50).then_some(()).context("too few")
        })
    };
    until_diverted()?;
    host.sh("dpkg --install /root/tte.deb")?;
    until_diverted()?;
    assert_eq!((traffic.finish()?.broken, lab.leaks()?), (0, 0));
    host.sh("dpkg --remove tte")?;
    assert_eq!(state()?, before);
    Ok(())
}
