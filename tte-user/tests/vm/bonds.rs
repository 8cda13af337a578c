//! Bonds, on the way in, as the link and as the backup.

use anyhow::Result;
use tte_lab::{Family, Link, Namespace};

use crate::harness::{CAPACITY, Config, Lab, SURGE, Tte, hold, never_turns_back, number, settle};
use crate::support::{Hook, add_link, enter_by, prefix, reload, send};

const INGRESS: Link = Link { name: "bond-in", subnet: 11 };
const PRIMARY: Link = Link { name: "bond-pri", subnet: 12 };
const BACKUP: Link = Link { name: "bond-bak", subnet: 13 };
const SECOND_MEMBER: Link = Link { name: "pri2", subnet: 5 };

/// The router spreads its packets over the members. The far end takes them from any, and answers on the first.
fn add_bond(lab: &Lab, bond: Link, mode: &str, members: &[Link], far_end: &Namespace) -> Result<()> {
    let commands = [mode, "active-backup all_slaves_active 1"].map(|mode| {
        let enslave = |Link { name, .. }: &Link| {
            format!("\naddress flush dev {name}\nlink set {name} down\nlink set {name} master {}", bond.name)
        };
        let members: String = members.iter().map(enslave).collect();
        format!("link add {} up type bond miimon 50 mode {mode}{members}", bond.name)
    });
    add_link(lab, bond, far_end, [&commands[0], &commands[1]])
}

fn config(hook: Hook) -> Config {
    let primary = format!("interface = '{}'\ncapacity = '{}Mbit'", PRIMARY.name, 2.0 * CAPACITY.0 / 1e6);
    let links = Config::default().quick().hook(hook.name()).link_with(&primary).link(BACKUP);
    links.backup(PRIMARY, BACKUP, Family::V4)
}

#[test]
fn capacity_follows_the_live_members_of_a_bond() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.add_link(SECOND_MEMBER, CAPACITY)?;
    add_bond(&lab, INGRESS, "active-backup", &[Link::INGRESS], &lab.sender)?;
    add_bond(&lab, PRIMARY, "balance-rr", &[Link::PRIMARY, SECOND_MEMBER], &lab.receiver)?;
    add_bond(&lab, BACKUP, "balance-xor", &[Link::BACKUP], &lab.receiver)?;
    let prefix = prefix(lab.family);
    enter_by(&lab, prefix, INGRESS)?;
    lab.route(&[prefix], PRIMARY)?;
    let tte = Tte::start(&lab, &config(Hook::Xdp))?;
    let has_members = |count: f64| {
        tte.until_link(PRIMARY, "its members' capacity", |link| {
            number(&link["capacity_bps"]) == CAPACITY.0 * count
        })
    };

    let traffic = send(&lab, prefix, SURGE)?;
    has_members(2.0)?;
    settle(&traffic, "two members to carry it all", |report| report.share_on(PRIMARY) == 1.0)?;
    hold(&traffic, "no diversion", |report| report.share_on(PRIMARY) == 1.0)?;

    lab.set_carrier(SECOND_MEMBER, false)?;
    has_members(1.0)?;
    for hook in Hook::ALL {
        reload(&tte, &config(hook))?;
        settle(&traffic, "relief", |report| report.loss() == 0.0 && report.share_on(BACKUP) > 0.2)?;
        hook.until_used(&tte)?;
    }

    lab.set_carrier(SECOND_MEMBER, true)?;
    has_members(2.0).map(drop)
}

#[test]
fn packet_is_not_handed_back_over_a_bond() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    add_bond(&lab, INGRESS, "active-backup", &[Link::INGRESS], &lab.sender)?;
    enter_by(&lab, lab.family.destinations(), INGRESS)?;
    never_turns_back(&lab, INGRESS)
}
