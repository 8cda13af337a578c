//! The routers of the recipes that name their backups.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};
use tte_lab::{
    Direction, Family, Link, Namespace, PATIENCE, Report, Topology, TransferLoad, Transfers, UdpLoad,
    UdpTraffic, hosts, wait_for,
};

use super::page::Recipe;
use crate::harness::{CAPACITY, HOT, SURGE, hold, is_home, is_relieved, settle};

/// The standard topology with the recipes' names and addresses. The primary is eth1, and the backup eth2.
fn two_uplinks() -> Result<Topology> {
    let lab = Topology::new(CAPACITY)?;
    for (link, name, subnet) in [(Link::PRIMARY, "eth1", "198.51.100"), (Link::BACKUP, "eth2", "192.0.2")] {
        let old = link.name;
        lab.router.ip(&format!(
            "link set {old} down
             link set {old} name {name} up
             address flush dev {name} scope global
             address add {subnet}.2/24 dev {name}"
        ))?;
        lab.receiver.ip(&format!("address add {subnet}.1/24 dev {old}\naddress add fe80::1/64 dev {old}"))?;
    }
    Ok(lab)
}

fn send(lab: &Topology, from: &Namespace, family: Family, share: f64) -> Result<UdpTraffic> {
    let load = UdpLoad::new(hosts(&family.prefixes(48), 16), CAPACITY * share);
    UdpTraffic::start(from, &lab.receiver, load)
}

fn relieve(lab: &Topology, from: &Namespace, family: Family) -> Result<()> {
    settle(&send(lab, from, family, SURGE)?, "relief", is_relieved).map(drop)
}

pub fn router(recipe: &Recipe) -> Result<()> {
    let lab = two_uplinks()?;
    let _tte = recipe.start(&lab.router, "")?;
    relieve(&lab, &lab.sender, Family::V4)
}

/// The first uplink's downloads are at 90% of its `capacity-in`.
pub fn office(recipe: &Recipe) -> Result<()> {
    let lab = two_uplinks()?;
    let _tte = recipe.start(&lab.router, "")?;
    let load = TransferLoad::new(Family::V4, Direction::Down, CAPACITY * 0.9);
    let traffic = Transfers::start(&lab.sender, &lab.receiver, load)?;
    wait_for("connections with the second uplink's address", || {
        ensure!(traffic.outcomes().accepted.iter().filter(|it| it.1.to_string() == "192.0.2.2").count() > 10);
        Ok(())
    })?;
    ensure!(traffic.finish()?.broken == 0, "connections broke");
    Ok(())
}

/// The load is far below `high`, and twice the first link's commit.
pub fn commits(recipe: &Recipe) -> Result<()> {
    let lab = two_uplinks()?;
    let _tte = recipe.start(&lab.router, "")?;
    let is_kept =
        |report: &Report| report.loss() == 0.0 && (0.33..0.5).contains(&report.share_on(Link::PRIMARY));
    settle(&send(&lab, &lab.sender, Family::V4, 0.6)?, "both links to be within their commits", is_kept)
        .map(drop)
}

pub fn host(recipe: &Recipe) -> Result<()> {
    let lab = two_uplinks()?;
    lab.router.sysctl("net.ipv4.ip_forward", "0")?;
    lab.router.sysctl("net.ipv6.conf.all.forwarding", "0")?;
    let _tte = recipe.start(&lab.router, "")?;
    relieve(&lab, &lab.router, Family::V4)
}

pub fn link_local(recipe: &Recipe) -> Result<()> {
    let lab = two_uplinks()?;
    let _tte = recipe.start(&lab.router, "")?;
    relieve(&lab, &lab.sender, Family::V6)
}

/// Macvlans stand in for the VLANs, because some kernels lack 802.1Q. Each carries half of the load.
pub fn vlans(recipe: &Recipe) -> Result<()> {
    let lab = two_uplinks()?;
    let prefixes = Family::V4.prefixes(48);
    for (vlan, half) in [100, 200].into_iter().zip(prefixes.chunks(24)) {
        lab.router.ip(&format!(
            "link add eth1.{vlan} link eth1 up type macvlan\naddress add 10.{vlan}.0.1/24 dev eth1.{vlan}"
        ))?;
        lab.receiver.ip(&format!("address add 10.{vlan}.0.2/24 dev pri"))?;
        let routes = half.iter().map(|prefix| format!("route add {prefix} via 10.{vlan}.0.2\n"));
        lab.router.ip(&routes.collect::<String>())?;
    }
    let tte = recipe.start(&lab.router, "")?;
    for vlan in ["eth1.100", "eth1.200"] {
        ensure!(tte.link(vlan)?["port"] == "eth1", "{vlan} is not on the port eth1");
    }
    relieve(&lab, &lab.sender, Family::V4)
}

pub fn tunnel(recipe: &Recipe) -> Result<()> {
    const TUNNEL: Link = Link { name: "vx0", subnet: 0 };
    let lab = two_uplinks()?;
    lab.receiver.ip("address add 203.0.113.1/32 dev lo
         link add vx0 up type vxlan id 5 dstport 4789 local 203.0.113.1 remote 192.0.2.2
         address add 172.16.0.1/30 dev vx0")?;
    let _tte = recipe.start(&lab.router, "")?;
    let is_in_tunnel = |report: &Report| report.loss() == 0.0 && report.share_on(TUNNEL) > 0.1;
    settle(&send(&lab, &lab.sender, Family::V4, SURGE)?, "relief", is_in_tunnel).map(drop)
}

pub fn observer(recipe: &Recipe) -> Result<()> {
    let lab = two_uplinks()?;
    lab.router.ip("route add default via 198.51.100.1")?;
    let _tte = recipe.start(&lab.router, "")?;
    let traffic = send(&lab, &lab.sender, Family::V4, HOT)?;
    wait_for("the metrics to show the flow that would have moved", || {
        let mut stream = lab.router.enter(|| TcpStream::connect("127.0.0.1:9464"))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut metrics = String::new();
        stream.read_to_string(&mut metrics)?;
        ensure!(metrics.contains("tte_link_active_flows{link=\"eth1\"} 1\n"), "{metrics}");
        Ok(())
    })?;
    hold(&traffic, "all traffic to stay home", is_home).map(drop)
}
