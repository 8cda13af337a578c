//! Rules from GoBGP and ExaBGP, on real packets.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use etherparse::{NetSlice, SlicedPacket};
use ipnet::IpNet;
use tte_lab::{ExaBgp, Family, GoBgp, Link, Peering, Tap, UdpLoad, UdpTraffic, hosts, wait_for};

use super::{ASN, speaking, until_neighbor, until_rules};
use crate::harness::{CALM, CAPACITY, Lab, Tte, is_home, settle};

const DSCP: u8 = 46;
/// In bytes a second: a quarter of what each prefix is sent.
const LIMIT: f64 = CAPACITY.0 * CALM / 8.0 / 6.0 / 4.0;

/// The speaker runs on the sender, so that its session crosses an interface on which rules act.
fn peering(asn: u32) -> Peering {
    let (address, neighbor) = (Link::INGRESS.neighbour(Family::V4), Link::INGRESS.router(Family::V4));
    Peering { address, asn, neighbor, neighbor_asn: ASN }
}

/// Six prefixes: one to drop, one to limit, one to mark, one for a next hop, one for a backup, and one to leave.
fn prefixes(lab: &Lab) -> [IpNet; 6] {
    std::array::from_fn(|index| lab.prefixes[index])
}

fn start(lab: &Lab, hook: &str, lines: &str) -> Result<(Tte, UdpTraffic)> {
    let lines = format!("{lines}\n[[bgp.redirect]]\ntarget = '65001:100'\nbackup = 'spare'");
    let tte = Tte::start(lab, &speaking(lab.config().hook(hook).in_last_backup("name = 'spare'"), &lines))?;
    Ok((tte, lab.send(UdpLoad::new(hosts(&prefixes(lab), 4), CAPACITY * CALM))?))
}

fn expect_actions(lab: &Lab, traffic: &UdpTraffic) -> Result<()> {
    let [dropped, limited, marked, to_hop, to_backup, left] = prefixes(lab);
    settle(traffic, "every action", |report| {
        report.to(dropped).loss() == 1.0
            && (0.65..0.85).contains(&report.to(limited).loss())
            && [to_hop, to_backup].iter().all(|&prefix| report.to(prefix).share_on(Link::BACKUP) == 1.0)
            && [marked, left].iter().all(|&prefix| is_home(&report.to(prefix)))
    })?;
    let (tap, mut seen) = (Tap::open(&lab.receiver, Link::PRIMARY.name)?, Vec::new());
    wait_for("a hundred packets", || {
        seen.extend(tap.arrivals()?.iter().filter_map(|frame| {
            match SlicedPacket::from_ethernet(frame).ok()?.net? {
                NetSlice::Ipv4(ip) => {
                    Some((IpAddr::from(ip.header().destination_addr()), ip.header().dcp().value()))
                }
                NetSlice::Ipv6(ip) => {
                    Some((IpAddr::from(ip.header().destination_addr()), ip.header().traffic_class() >> 2))
                }
                _ => None,
            }
        }));
        seen.retain(|(destination, _)| marked.contains(destination) || left.contains(destination));
        ensure!(seen.len() >= 100);
        Ok(())
    })?;
    ensure!(seen.iter().all(|(to, dscp)| *dscp == if marked.contains(to) { DSCP } else { 0 }), "{seen:?}");
    Ok(())
}

/// An external neighbour with four octets to its AS number and a password, whose rules are validated.
fn rules_from_gobgp(family: Family, hook: &str) -> Result<()> {
    let (lab, version) = (Lab::new(family)?, if family == Family::V4 { "ipv4" } else { "ipv6" });
    let (unicast, flowspec) = (format!("{version}-unicast"), format!("{version}-flowspec"));
    let gobgp = GoBgp::start(
        &lab.sender,
        peering(4_200_000_000),
        &[&unicast, &flowspec],
        "auth-password = 'open sesame'",
    )?;
    let neighbor = "[[bgp.neighbor]]\naddress = '10.1.0.2'\nasn = 4200000000\npassword = 'open sesame'";
    let (tte, traffic) = start(&lab, hook, &format!("{neighbor}\nfamilies = ['{flowspec}']"))?;
    let hop = format!("redirect {}:0", Link::BACKUP.neighbour(family));
    let actions =
        ["discard", &format!("rate-limit {LIMIT:.0}"), &format!("mark {DSCP}"), &hop, "redirect 65001:100"];
    for (prefix, action) in prefixes(&lab).iter().zip(actions) {
        gobgp.run(&format!(
            "global rib -a {flowspec} add match destination {prefix} protocol udp then {action}"
        ))?;
    }
    until_neighbor(&tte, "rules without a route", |it| it.refused_rules == 5).with_context(|| gobgp.log())?;
    let (covering, via) = (family.destinations(), Link::INGRESS.neighbour(family));
    gobgp.run(&format!("global rib -a {version} add {covering} nexthop {via}"))?;
    until_rules(&tte, 5, 0)?;
    expect_actions(&lab, &traffic)?;

    gobgp.run(&format!("global rib -a {flowspec} del all"))?;
    settle(&traffic, "the rules to be withdrawn", is_home).map(drop)
}

/// A trusted internal neighbour that connects to tte.
fn rules_from_exabgp(family: Family, hook: &str) -> Result<()> {
    let lab = Lab::new(family)?;
    let neighbor =
        "[[bgp.neighbor]]\naddress = '10.1.0.2'\npassive = true\nvalidate = false\nhold-time = '9s'";
    let (tte, traffic) = start(&lab, hook, &format!("listen = '10.1.0.1:179'\n{neighbor}"))?;
    let via = Link::BACKUP.neighbour(family);
    let hop = if family == Family::V4 {
        format!("redirect {via};")
    } else {
        format!("redirect-to-nexthop-ietf {via};")
    };
    let actions = [
        "discard;",
        &format!("rate-limit {LIMIT:.0};"),
        &format!("mark {DSCP};"),
        &hop,
        "redirect 65001:100;",
    ];
    let filters = prefixes(&lab).map(|prefix| format!("destination {prefix}; packet-length >100&<1000;"));
    let rules: Vec<_> = filters.iter().map(String::as_str).zip(actions).collect();
    let exabgp = ExaBgp::start(&lab.sender, peering(ASN), &rules)?;
    until_rules(&tte, 5, 0).with_context(|| exabgp.log())?;
    expect_actions(&lab, &traffic)?;

    drop(exabgp);
    settle(&traffic, "the rules to go with their session", is_home).map(drop)
}

#[test]
fn rules_from_gobgp_act_on_ipv4_in_xdp() -> Result<()> {
    rules_from_gobgp(Family::V4, "xdp")
}

#[test]
fn rules_from_gobgp_act_on_ipv6_in_tc() -> Result<()> {
    rules_from_gobgp(Family::V6, "tc")
}

#[test]
fn rules_from_exabgp_act_on_ipv4_in_tc() -> Result<()> {
    rules_from_exabgp(Family::V4, "tc")
}

#[test]
fn rules_from_exabgp_act_on_ipv6_in_xdp() -> Result<()> {
    rules_from_exabgp(Family::V6, "xdp")
}

#[test]
fn a_rule_that_drops_everything_can_still_be_withdrawn() -> Result<()> {
    for hook in ["xdp", "tc"] {
        let lab = Lab::new(Family::V4)?;
        // Here the session crosses the protected link, where both hooks are.
        let (address, neighbor) = (Link::PRIMARY.neighbour(Family::V4), Link::PRIMARY.router(Family::V4));
        let gobgp = GoBgp::start(
            &lab.receiver,
            Peering { address, neighbor, ..peering(ASN) },
            &["ipv4-flowspec"],
            "",
        )?;
        let lines = format!(
            "[[bgp.neighbor]]\naddress = '{address}'\nfamilies = ['ipv4-flowspec']\nvalidate = false"
        );
        let (tte, traffic) = start(&lab, hook, &lines)?;
        gobgp.run("global rib -a ipv4-flowspec add match destination 0.0.0.0/0 then discard")?;
        settle(&traffic, "everything to be dropped", |report| report.loss() == 1.0)?;
        gobgp.run("global rib -a ipv4-flowspec del all")?;
        settle(&traffic, "the rule to be withdrawn", is_home)?;
        until_neighbor(&tte, "the first session", |it| it.sessions == 1 && it.last_error.is_none())?;
    }
    Ok(())
}
