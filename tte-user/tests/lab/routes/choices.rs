//! Routes that expire, prefixes with several routes, and rules that pass packets on to the main table.

use std::net::{Ipv6Addr, SocketAddrV6};

use anyhow::Result;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, Protocol, Socket, Type};
use tte_lab::{Family, Link, wait_for};

use super::{divert_and_pick_more_specific, more_specific};
use crate::harness::{CALM, CAPACITY, Config, Lab, SURGE, is_home, is_relieved, settle_and_hold};

/// Router preferences, as RFC 4191 section 2.2 has them in an advertisement's flags.
const HIGH: u8 = 0x08;
const MEDIUM: u8 = 0;

/// A lab whose router has no routes but those that it is advertised, and keeps them after they expire.
fn autoconfigured_lab() -> Result<Lab> {
    let lab = Lab::new(Family::V6)?;
    lab.router.ip(&lab.prefixes.iter().map(|prefix| format!("route del {prefix}\n")).collect::<String>())?;
    lab.router.sysctl("net.ipv6.route.gc_interval", "600")?;
    for link in [Link::PRIMARY, Link::BACKUP] {
        lab.router.sysctl(&format!("net.ipv6.conf.{}.accept_ra", link.name), "2")?;
        // A neighbour that answers as a host loses its routes (RFC 4861 section 7.2.5).
        lab.receiver.sysctl(&format!("net.ipv6.conf.{}.forwarding", link.name), "1")?;
        lab.receiver.ip(&format!("address add fe80::2/64 dev {} nodad", link.name))?;
    }
    Ok(lab)
}

/// Has the neighbour on `link` send a router advertisement (RFC 4861 section 4.2).
fn advertise(lab: &Lab, link: Link, preference: u8, seconds: u16) -> Result<()> {
    const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
    let message = [&[134, 0, 0, 0, 64, preference][..], &seconds.to_be_bytes(), &[0; 8]].concat();
    lab.receiver.enter(|| {
        let on_link = |address| {
            Ok::<_, nix::Error>(SocketAddrV6::new(address, 0, 0, if_nametoindex(link.name)?).into())
        };
        let socket = Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))?;
        socket.bind(&on_link("fe80::2".parse()?)?)?;
        socket.set_multicast_hops_v6(255)?;
        socket.set_multicast_loop_v6(false)?;
        socket.send_to(&message, &on_link(ALL_NODES)?)?;
        Ok(())
    })
}

fn learn_default(lab: &Lab, link: Link, preference: u8) -> Result<()> {
    wait_for("the advertised route", || {
        advertise(lab, link, preference, 1800)?;
        lab.router.sh(&format!("ip -6 route show default dev {} | grep -q expires", link.name)).map(drop)
    })
}

#[test]
fn an_advertised_route_that_expires_while_diverted_carries_nothing_until_it_is_renewed() -> Result<()> {
    let lab = autoconfigured_lab()?;
    learn_default(&lab, Link::PRIMARY, MEDIUM)?;
    // Nothing but the route's end may bring the traffic home.
    let config = Config::standard(Family::V6).control("interval = '100ms'\nlow-samples = 1000");
    let scene = lab.divert(&config, SURGE)?;

    advertise(&scene.lab, Link::PRIMARY, MEDIUM, 1)?;
    settle_and_hold(&scene.traffic, "all traffic to be lost", |report| report.loss() == 1.0)?;
    advertise(&scene.lab, Link::PRIMARY, MEDIUM, 1800)?;
    scene.relieved().map(drop)
}

#[test]
fn the_preferred_of_two_advertised_routes_is_followed_and_relieved() -> Result<()> {
    for forward in ["diverted", "all"] {
        let lab = autoconfigured_lab()?;
        learn_default(&lab, Link::BACKUP, MEDIUM)?;
        learn_default(&lab, Link::PRIMARY, HIGH)?;
        let config = lab.config().dataplane(&format!("forward = '{forward}'"));
        let scene = lab.start(&config, CALM)?;
        settle_and_hold(&scene.traffic, "the kernel's choice", is_home)?;
        scene.traffic.set_rate(CAPACITY * SURGE);
        scene.relieved()?;
    }
    Ok(())
}

#[test]
fn a_default_route_is_relieved_beside_its_equal_and_under_routes_for_a_type_of_service() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.use_default_route()?;
    let backup = Link::BACKUP.neighbour(Family::V4);
    let for_one_tos =
        lab.prefixes[1..].iter().map(|prefix| format!("route add {prefix} tos 0x10 via {backup}\n"));
    lab.router.ip(&(for_one_tos.collect::<String>() + &format!("route append default via {backup}")))?;
    let config = lab.config();
    lab.divert(&config, SURGE).map(drop)
}

#[test]
fn a_blackhole_for_one_source_acts_only_on_that_source() -> Result<()> {
    let (scene, inner) = divert_and_pick_more_specific(Family::V6)?;
    scene.lab.router.ip(&format!("route add blackhole {inner} from 2001:db8:ffff::/48"))?;
    settle_and_hold(&scene.traffic, "other sources to be relieved", is_relieved)?;

    let sender = Link::INGRESS.neighbour(Family::V6);
    scene.lab.router.ip(&format!("route add blackhole {inner} from {sender}"))?;
    settle_and_hold(&scene.traffic, "only the blackhole's traffic to be lost", |report| {
        report.to(inner).loss() == 1.0 && is_relieved(&report.except(inner))
    })
    .map(drop)
}

#[test]
fn what_falls_through_another_table_to_the_main_one_is_relieved() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        let ip = lab.ip_family();
        lab.router.sh(&format!(
            "ip {ip} rule add pref 5270 lookup 52; ip route add {} via {} table 52",
            more_specific(lab.prefixes[0])?,
            Link::PRIMARY.neighbour(family)
        ))?;
        let (config, own) = (lab.config(), more_specific(lab.prefixes[0])?);
        let scene = lab.divert(&config, SURGE)?;

        let added = more_specific(scene.diverted_prefix()?)?;
        scene
            .lab
            .router
            .ip(&format!("route replace {added} via {} table 52", Link::PRIMARY.neighbour(family)))?;
        settle_and_hold(&scene.traffic, "the other table's traffic to stay", |report| {
            is_home(&report.to(own)) && is_home(&report.to(added)) && is_relieved(report)
        })?;
    }
    Ok(())
}
