//! On which interface a frame arrives, where XDP might take it for another.

use anyhow::{Result, ensure};
use etherparse::PacketBuilder;
use tte_lab::{Family, Link, Mac, Tap, hosts, veth, wait_for};

use crate::harness::{Config, HOT, Lab, Tte, never_turns_back};

const CUSTOMER_TAG: [u8; 4] = [0x81, 0x00, 0, 77];
const SERVICE_TAG: [u8; 4] = [0x88, 0xa8, 0, 77];

/// A bridge takes the tag out of a frame, and a veth with `txvlan` on hands it over beside the frame.
#[test]
fn frame_of_an_unconfigured_vlan_is_never_forwarded() -> Result<()> {
    for (offload, ingress) in [("off", ""), ("on", ""), ("on", "ingress = ['in0']")] {
        let lab = Lab::new(Family::V4)?;
        lab.router.sh(&format!("ethtool -K in0 rxvlan {offload}"))?;
        veth(&lab.sender, "source", &lab.sender, "port")?;
        lab.sender.ip("link add br0 up type bridge\nlink set port master br0\nlink set in0 master br0")?;
        let tte = Tte::start(&lab, &lab.config().dataplane("forward = 'all'").dataplane(ingress))?;
        let (source, sink) = (Tap::open(&lab.sender, "source")?, Tap::open(&lab.receiver, "pri")?);
        let expects_xdp = offload == "off" || !ingress.is_empty();

        let mut arrivals = Vec::new();
        wait_for("untagged frames to be forwarded", || {
            source.send(&frame(&lab, &CUSTOMER_TAG, b"tagged")?)?;
            source.send(&frame(&lab, &SERVICE_TAG, b"tagged")?)?;
            source.send(&frame(&lab, &[], b"plain")?)?;
            arrivals.extend(sink.arrivals()?);
            ensure!(arrivals.iter().filter(|frame| frame.ends_with(b"plain")).count() >= 20, "too few were");
            ensure!((tte.counter("xdp-redirected")? >= 10) == expects_xdp, "by the wrong hook");
            Ok(())
        })?;
        assert!(!arrivals.iter().any(|frame| frame.ends_with(b"tagged")), "rxvlan {offload} {ingress}");
    }
    Ok(())
}

fn frame(lab: &Lab, tag: &[u8], payload: &[u8]) -> Result<Vec<u8>> {
    let destination: std::net::Ipv4Addr = hosts(&lab.prefixes, 1)[0].to_string().parse()?;
    let builder = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 9], Mac::of(&lab.router, "in0")?.0);
    let mut frame = Vec::new();
    builder.ipv4([10, 1, 0, 2], destination.octets(), 64).udp(9, 9).write(&mut frame, payload)?;
    Ok([&frame[..12], tag, &frame[12..]].concat())
}

#[test]
fn packet_is_not_handed_back_over_a_bridge() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.bridge_ingress("br0")?;
    never_turns_back(&lab, Link { name: "br0", ..Link::INGRESS })
}

/// The neighbour sends to the parent, as it may do after the parent has answered ARP for the macvlan's address.
#[test]
fn nor_over_a_macvlan_of_the_port_that_it_came_by() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let backup = Link { name: "sub", subnet: 11 };
    lab.router.ip("link add sub up link in0 type macvlan\naddress add 10.11.0.1/24 dev sub")?;
    lab.sender.ip("address add 10.11.0.2/24 dev in0")?;
    never_turns_back(&lab, backup)
}

#[test]
fn other_stations_of_the_backups_link_are_still_relieved() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh("ethtool -K in0 rxvlan on")?;
    lab.sender.ip("link set in0 address 02:00:00:00:00:08")?;
    lab.router.ip("neighbour add 10.1.0.9 lladdr 02:00:00:00:00:09 dev in0")?;
    let backup = "[[backup]]\nprotects = 'pri'\ninterface = 'in0'\nvia = '10.1.0.9'";
    let config = Config::default().quick().link(Link::PRIMARY).link(Link::INGRESS).in_last_backup(backup);
    let scene = lab.start(&config, HOT)?;
    scene.tte.until_counted("tc-redirected")?;
    assert_eq!(scene.tte.counter("u-turn")?, 0);
    Ok(())
}
