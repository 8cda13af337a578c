//! Traffic of a VRF is never matched against the main table.

use anyhow::Result;
use ipnet::IpNet;
use tte_lab::{Family, Link};

use crate::harness::{Lab, Tte, hold, is_home, is_relieved, settle};
use crate::support::{Hook, add_vlan, enter_by, prefix, send};

const CUSTOMER: Link = Link { name: "in0.11", subnet: 11 };

/// The VRF's table leads to the same link as the main table, whose route for the same addresses is diverted.
#[test]
fn vrf_traffic_loads_the_link_and_stays_on_it() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let halves: Vec<IpNet> = prefix(lab.family).subnets(25)?.collect();
    let (global, private) = (halves[0], halves[1]);
    add_vlan(&lab, CUSTOMER, Link::INGRESS, "802.1q", &lab.sender)?;
    lab.sender.sh("ethtool -K in0 txvlan off")?;
    enter_by(&lab, private, CUSTOMER)?;
    let tte = Tte::start(&lab, &lab.config().hook("xdp"))?;
    tte.until_xdp(true)?;

    lab.router.ip(&format!(
        "link add red up type vrf table 10
         link set {} master red
         route add {private} via {} dev pri table 10",
        CUSTOMER.name,
        Link::PRIMARY.neighbour(lab.family)
    ))?;
    let (global, private) = (send(&lab, global, 0.6)?, send(&lab, private, 0.6)?);
    settle(&global, "the main table's traffic to make room", is_relieved)?;
    settle(&private, "the VRF's traffic to arrive", is_home)?;
    hold(&private, "the VRF's traffic to stay", is_home)?;
    Hook::Xdp.until_used(&tte)?;
    tte.until_counted("policy")
}
