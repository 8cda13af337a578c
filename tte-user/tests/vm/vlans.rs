//! VLANs and QinQ, on the way in, on the link and on the backup.

use anyhow::{Context, Result};
use tte_lab::{Family, Link};

use crate::harness::{CAPACITY, Config, Lab, SURGE, Tte, never_turns_back, number, settle};
use crate::oracle::{Oracle, compare};
use crate::support::{Hook, add_vlan, enter_by, prefix, reload, send, surge};

const INGRESS: Link = Link { name: "in0.11", subnet: 11 };
const INNER_INGRESS: Link = Link { name: "in0.11.12", subnet: 12 };
const PRIMARIES: [Link; 2] = [Link { name: "pri.21", subnet: 21 }, Link { name: "pri.22", subnet: 22 }];
const BACKUP: Link = Link { name: "bak.31", subnet: 31 };
const INNER_BACKUP: Link = Link { name: "bak.31.32", subnet: 32 };
/// Its tag has a priority for each class of traffic.
const CLASSED_BACKUP: Link = Link { name: "bak.31.33", subnet: 33 };

fn config(hook: &str, backup: Link) -> Config {
    let ports = Config::default().quick().hook(hook).link(Link::PRIMARY).link(Link::BACKUP);
    PRIMARIES.into_iter().fold(ports, |config, link| {
        config.link_with(&format!("interface = '{}'", link.name)).backup(link, backup, Family::V4)
    })
}

#[test]
fn tagged_traffic_is_relieved_like_untagged_and_vlans_share_their_port() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    add_vlan(&lab, INGRESS, Link::INGRESS, "802.1ad", &lab.sender)?;
    add_vlan(&lab, INNER_INGRESS, INGRESS, "802.1q", &lab.sender)?;
    for link in PRIMARIES {
        add_vlan(&lab, link, Link::PRIMARY, "802.1q", &lab.receiver)?;
    }
    add_vlan(&lab, BACKUP, Link::BACKUP, "802.1ad", &lab.receiver)?;
    add_vlan(&lab, INNER_BACKUP, BACKUP, "802.1q", &lab.receiver)?;
    add_vlan(&lab, CLASSED_BACKUP, BACKUP, "802.1q", &lab.receiver)?;
    lab.router.ip(&format!("link set {} type vlan egress-qos-map 0:1 4:5", CLASSED_BACKUP.name))?;
    let tte = Tte::start(&lab, &config("xdp", BACKUP))?;

    vlans_share_their_port(&lab, &tte)?;
    // With the offload a veth hands over the outer tag beside the frame, as a NIC with `rxvlan` does.
    for (offload, ingress, backup, configured, used) in [
        ("on", INGRESS, BACKUP, "auto", Hook::Tc),
        ("off", INNER_INGRESS, INNER_BACKUP, "xdp", Hook::Xdp),
        ("off", INGRESS, CLASSED_BACKUP, "xdp", Hook::Tc),
        ("off", INGRESS, BACKUP, "xdp", Hook::Xdp),
    ] {
        let relieved = || {
            lab.sender.sh(&format!("ethtool -K in0 txvlan {offload} tx-vlan-stag-hw-insert {offload}"))?;
            enter_by(&lab, prefix(lab.family), ingress)?;
            lab.route(&[prefix(lab.family)], PRIMARIES[0])?;
            reload(&tte, &config(configured, backup))?;
            let traffic = surge(&lab, lab.family)?;
            settle(&traffic, "arrivals with the backup's tags", |report| report.share_on(backup) > 0.2)?;
            used.until_used(&tte)?;
            let oracle = Oracle::entering_by(&lab, ingress)?;
            let by_tte = oracle.probe(&lab, lab.family, &[])?;
            drop(traffic);
            lab.route(&[prefix(lab.family)], backup)?;
            compare(&by_tte, &oracle.probe(&lab, lab.family, &[])?)
        };
        relieved().with_context(|| format!("from {ingress:?} to {backup:?} with the offload {offload}"))?;
    }
    Ok(())
}

/// The sender's veth hands over each tag beside its frame.
#[test]
fn packet_is_not_handed_back_over_a_vlan() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    add_vlan(&lab, INGRESS, Link::INGRESS, "802.1q", &lab.sender)?;
    enter_by(&lab, lab.family.destinations(), INGRESS)?;
    never_turns_back(&lab, INGRESS)
}

/// Each VLAN is at 65% of the port, which is below `high`.
fn vlans_share_their_port(lab: &Lab, tte: &Tte) -> Result<()> {
    let mut loads = Vec::new();
    for (link, &prefix) in PRIMARIES.into_iter().zip(&lab.prefixes) {
        lab.route(&[prefix], link)?;
        loads.push(send(lab, prefix, SURGE / 2.0)?);
        let status = tte.link(link.name)?;
        assert_eq!((status["port"].as_str(), number(&status["capacity_bps"])), (Some("pri"), CAPACITY.0));
    }
    tte.until_link(Link::BACKUP, "the excess on the backup's port", |port| {
        number(&port["load_bps"]) > CAPACITY.0 * (SURGE - 1.0)
    })?;
    loads.iter().try_for_each(|load| settle(load, "no loss", |report| report.loss() == 0.0).map(drop))
}
