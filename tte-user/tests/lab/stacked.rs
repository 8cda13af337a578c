//! Tunnels, bridges and other devices that share the port beneath them.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::json;
use tte_lab::{Family, Link, Report, UdpLoad, UdpTraffic, hosts, wait_for};

use crate::harness::{
    CAPACITY, Config, HOT, Lab, SURGE, Tte, error, figure, hold, is_home, number, settle, settle_and_hold,
};

const TUNNEL: Link = Link { name: "vx", subnet: 5 };
const BRIDGE: Link = Link { name: "br0", subnet: 3 };

/// Gives both ends a VXLAN between their addresses on `under`, with `options` at the router's.
fn add_vxlan(lab: &Lab, under: Link, outer: Family, options: &str) -> Result<()> {
    let ends = [(&lab.router, under.neighbour(outer), options), (&lab.receiver, under.router(outer), "")];
    for (namespace, remote, options) in ends {
        namespace
            .ip(&format!("link add vx up mtu 1500 type vxlan id 5 dstport 4789 remote {remote} {options}"))?;
    }
    lab.number(TUNNEL, &lab.receiver)
}

/// Routes the last eight prefixes over `link`, and sends them a share of the capacity.
fn load_beside(lab: &mut Lab, link: Link, share: f64) -> Result<UdpTraffic> {
    let prefixes = lab.prefixes.split_off(lab.prefixes.len() - 8);
    lab.route(&prefixes, link)?;
    lab.send(UdpLoad::new(hosts(&prefixes, 4), CAPACITY * share))
}

fn both_ports() -> Config {
    Config::default().quick().link(Link::PRIMARY).link(Link::BACKUP)
}

/// Waits until the first backup loads these ports.
fn until_ports(tte: &Tte, ports: &[&str]) -> Result<()> {
    wait_for("the ports of the backup", || {
        let backups = tte.ask(&["show", "backups", "--json", "--limit", "0"])?.json()?;
        ensure!(backups["backups"][0]["ports"] == json!(ports), "{backups}");
        Ok(())
    })
}

#[test]
fn a_tunnel_as_backup_takes_no_more_than_its_port_has_room_for() -> Result<()> {
    for (outer, options) in [(Family::V4, ""), (Family::V6, "dev bak")] {
        let mut lab = Lab::new(Family::V4)?;
        add_vxlan(&lab, Link::BACKUP, outer, options)?;
        let others = load_beside(&mut lab, Link::BACKUP, 0.75)?;
        let config = both_ports().link(TUNNEL).backup(Link::PRIMARY, TUNNEL, lab.family);
        let scene = lab.start(&config, 1.05)?;
        let is_relieved = |report: &Report| report.loss() == 0.0 && report.share_on(TUNNEL) > 0.0;
        let report = settle_and_hold(&scene.traffic, "relief", is_relieved)?;
        hold(&others, "no loss beside the tunnel", |report| report.loss() == 0.0)?;
        figure(format!("{:.1}% of the link's traffic is in the tunnel", report.share_on(TUNNEL) * 100.0));
        assert_eq!(scene.tte.link(TUNNEL.name)?["port"], "bak");
    }
    Ok(())
}

#[test]
fn a_tunnel_takes_no_packets_that_its_port_cannot_carry() -> Result<()> {
    for (outer, options, room) in [(Family::V6, "", 1430), (Family::V4, "df set", 1450)] {
        let lab = Lab::new(Family::V4)?;
        add_vxlan(&lab, Link::BACKUP, outer, options)?;
        let tte = Tte::start(&lab, &both_ports().backup(Link::PRIMARY, TUNNEL, lab.family))?;
        let send = |prefixes, packet_len: usize| {
            lab.send(UdpLoad {
                frame_len: packet_len + 14,
                ..UdpLoad::new(hosts(prefixes, 1), CAPACITY * 0.1)
            })
        };
        let (fitting, long) = (send(&lab.prefixes[..2], room)?, send(&lab.prefixes[2..4], room + 1)?);
        tte.until_logged(&format!("the devices beneath leave to vx ({room})"))?;
        tte.ask(&["drain", "pri"])?.success()?;
        settle(&fitting, "the drain", |report| report.share_on(TUNNEL) == 1.0)?;
        hold(&long, "long packets to stay", is_home)?;
    }
    Ok(())
}

#[test]
fn a_port_counts_a_tunnel_once_and_with_its_headers() -> Result<()> {
    const FRAME: usize = 200;
    const RATE: f64 = 0.3;
    let lab = Lab::new(Family::V4)?;
    add_vxlan(&lab, Link::BACKUP, Family::V4, "")?;
    let tte = Tte::start(&lab, &both_ports().backup(Link::PRIMARY, TUNNEL, lab.family))?;
    let _traffic = lab.send(UdpLoad { frame_len: FRAME, ..lab.load(RATE) })?;
    tte.until_backup(true)?;
    tte.ask(&["drain", "pri", "--wait"])?.success()?;
    let expected = CAPACITY.0 * RATE * (FRAME + 50) as f64 / FRAME as f64;
    tte.until_link(Link::BACKUP, "the outer packets", |link| {
        error(number(&link["load_bps"]), expected) < 0.05
    })?;

    tte.ask(&["drain", "bak"])?.success()?;
    assert_eq!(tte.until_backup(false)?["reason"], "bak, which carries it, is draining");
    Ok(())
}

#[test]
fn a_tunnel_as_link_is_relieved_when_others_fill_its_port() -> Result<()> {
    for capacity in ["", "capacity = '8Mbit'"] {
        let mut lab = Lab::new(Family::V4)?;
        add_vxlan(&lab, Link::PRIMARY, Family::V4, "")?;
        let _others = load_beside(&mut lab, Link::PRIMARY, 0.6)?;
        lab.route(&lab.prefixes, TUNNEL)?;
        let config = both_ports().link_with(&format!("interface = 'vx'\n{capacity}"));
        let config = config.backup(TUNNEL, Link::BACKUP, lab.family);
        let scene = lab.start(&config, 0.5)?;
        settle_and_hold(&scene.traffic, "relief", |it| it.loss() == 0.0 && it.share_on(Link::BACKUP) > 0.2)?;
    }
    Ok(())
}

#[test]
fn a_tunnel_is_not_used_while_its_remote_end_is_routed_over_the_link() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    add_vxlan(&lab, Link::BACKUP, Family::V4, "")?;
    let config = both_ports().backup(Link::PRIMARY, TUNNEL, lab.family);
    let scene = lab.start(&config, HOT)?;
    let is_in_tunnel = |report: &Report| report.share_on(TUNNEL) > 0.1;
    settle(&scene.traffic, "relief", is_in_tunnel)?;

    scene.lab.router.ip("route add 10.3.0.2/32 via 10.2.0.2")?;
    until_ports(&scene.tte, &["pri"])?;
    let backup = scene.tte.until_backup(false)?;
    assert!(backup["reason"].to_string().contains("outer packets of vx leave by pri itself"), "{backup}");
    settle_and_hold(&scene.traffic, "all traffic to be home", is_home)?;

    scene.lab.router.ip("route del 10.3.0.2/32")?;
    settle(&scene.traffic, "relief", is_in_tunnel).map(drop)
}

#[test]
fn a_bridge_as_backup_has_the_room_of_the_member_that_leads_to_its_neighbour() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.ip("address flush dev bak
         link add br0 up type bridge
         link add guest up master br0 type veth peer guest-end
         link set guest-end up
         link set bak master br0
         address add 10.3.0.1/24 dev br0")?;
    let config = both_ports().backup(Link::PRIMARY, BRIDGE, lab.family);
    let scene = lab.divert(&config, SURGE)?;
    until_ports(&scene.tte, &["bak"])?;

    // The two ports together cannot carry this, and the excess belongs at home.
    scene.traffic.set_rate(CAPACITY * 2.6);
    scene.tte.until_link(Link::PRIMARY, "a lack of room", |link| link["obstacle"] == "no-room").map(drop)
}

#[test]
fn a_vxlan_without_a_remote_has_the_port_of_its_forwarding_entries() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.ip("link add vx up mtu 1500 type vxlan id 5 dstport 4789\naddress add 10.5.0.1/24 dev vx")?;
    lab.router.sh("bridge fdb append 00:00:00:00:00:00 dev vx dst 10.3.0.2")?;
    lab.router.ip("link add top link vx up type macvlan")?;
    let backup = Link { name: "top", ..TUNNEL };
    until_ports(&Tte::start(&lab, &both_ports().backup(Link::PRIMARY, backup, lab.family))?, &["bak"])
}

#[test]
fn a_tunnel_is_not_used_while_its_outer_packets_cannot_leave() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    add_vxlan(&lab, Link::BACKUP, Family::V4, "")?;
    // The tunnel keeps its carrier and its neighbour, whatever happens beneath it.
    lab.router.ip("neighbour replace 10.5.0.2 dev vx lladdr 02:00:00:00:00:02")?;
    let tte = Tte::start(&lab, &both_ports().backup(Link::PRIMARY, TUNNEL, lab.family))?;
    tte.until_backup(true)?;
    lab.set_carrier(Link::BACKUP, false)?;
    assert_eq!(tte.until_backup(false)?["reason"], "bak is down or has no carrier");
    lab.set_carrier(Link::BACKUP, true)?;
    tte.until_backup(true)?;
    lab.router.ip("route add blackhole 10.3.0.2/32")?;
    assert_eq!(tte.until_backup(false)?["reason"], "the remote end of vx has no route");
    Ok(())
}

#[test]
fn a_bridge_as_link_has_the_capacity_of_its_member() -> Result<()> {
    let lab = Lab::new(Family::V6)?;
    let bridge = Link { name: "br0", ..Link::PRIMARY };
    lab.router.ip("address flush dev pri
         link add br0 up type bridge mcast_snooping 0
         link set pri master br0
         address add fd00:2::1/64 dev br0 nodad")?;
    lab.route(&lab.prefixes, bridge)?;
    let config = both_ports().link_with("interface = 'br0'").backup(bridge, Link::BACKUP, lab.family);
    let status = lab.divert(&config, SURGE)?.tte.link("br0")?;
    assert_eq!((status["port"].as_str(), number(&status["capacity_bps"])), (Some("pri"), CAPACITY.0));
    Ok(())
}

#[test]
fn a_tunnel_is_left_when_its_remote_end_falls_into_a_diverted_route() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.use_default_route()?;
    lab.router.ip("route add 10.9.99.1/32 via 10.3.0.2
         link add vx up mtu 1500 type vxlan id 5 dstport 4789 nolearning remote 10.9.99.1")?;
    lab.receiver.ip("link add vx up mtu 1500 type vxlan id 5 dstport 4789 remote 10.3.0.1")?;
    lab.number(TUNNEL, &lab.receiver)?;
    let config = both_ports().backup(Link::PRIMARY, TUNNEL, lab.family);
    let scene = lab.start(&config, 0.3)?;
    scene.tte.ask(&["drain", "pri"])?.success()?;
    settle(&scene.traffic, "all traffic to be in the tunnel", |report| report.share_on(TUNNEL) == 1.0)?;

    let deleted = Instant::now();
    scene.lab.router.ip("route del 10.9.99.1/32")?;
    settle_and_hold(&scene.traffic, "all traffic to be home", is_home)?;
    let outage = scene.traffic.since(deleted)?.last_loss().unwrap_or_default();
    figure(format!("a tunnel's route moves onto the link: last loss after {} ms", outage.as_millis()));
    scene.tte.until_logged("outer packets of vx leave by pri itself")
}

#[test]
fn marked_traffic_stays_out_of_a_tunnel_whose_outer_packets_the_mark_would_harm() -> Result<()> {
    let rerouting =
        "ip route add 10.3.0.2 via 10.2.0.2 table 7; ip rule add priority 9 fwmark 0x100/0xff00 lookup 7";
    let dropping = "nft add rule inet lab out oifname bak udp dport 4789 meta mark 0x101 drop";
    for (outer, script, words) in [
        (Family::V4, rerouting, "with mark 0x100/0xff00 stays on pri, because the outer packets of vx"),
        (Family::V6, dropping, "mark 0x101/0xffffffff stays on pri, because the outer packets of vx"),
    ] {
        let lab = Lab::new(Family::V4)?;
        add_vxlan(&lab, Link::BACKUP, outer, "")?;
        // The rules for the other mark do the outer packets no harm.
        lab.router.sh(&format!(
            "nft 'add table inet lab; add chain inet lab in {{ type filter hook prerouting priority 0; }}
                add chain inet lab out {{ type filter hook postrouting priority 0; }}
                add rule inet lab in meta mark set 2
                add rule inet lab in ip daddr 10.9.0.0/21 meta mark set 0x101
                add rule inet lab out meta mark 2 ct mark set meta mark
                add rule inet lab out oifname in0 meta mark 2 drop'
            ip route add 192.0.2.0/24 via 10.2.0.2 table 8; ip rule add fwmark 2 lookup 8
            {script}"
        ))?;
        let (config, kept) = (both_ports().backup(Link::PRIMARY, TUNNEL, lab.family), "10.9.0.0/21".parse()?);
        let scene = lab.start(&config, 0.3)?;
        scene.tte.ask(&["drain", "pri"])?.success()?;
        settle_and_hold(&scene.traffic, "only the marked traffic to stay", |report| {
            is_home(&report.to(kept)) && report.except(kept).share_on(TUNNEL) == 1.0
        })?;
        scene.tte.until_logged(words)?;
    }
    Ok(())
}
