//! Traffic that is light on an emulator, and further interfaces for the lab.

use anyhow::{Context, Result};
use ipnet::IpNet;
use tte_lab::{Family, Link, Namespace, Report, UdpLoad, UdpTraffic, hosts};

use crate::harness::{CAPACITY, Config, Lab, SURGE, Tte, settle};

/// Few packets make a rate, and each has room for a tunnel's headers.
const FRAME_LEN: usize = 1300;
const CONNECTIONS: u8 = 100;

/// Where tte diverts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Xdp,
    Tc,
}

impl Hook {
    pub const ALL: [Self; 2] = [Self::Xdp, Self::Tc];

    /// Its name in the configuration.
    pub fn name(self) -> &'static str {
        if self == Self::Xdp { "xdp" } else { "tc" }
    }

    /// Waits until it has redirected another packet.
    pub fn until_used(self, tte: &Tte) -> Result<()> {
        tte.until_counted(&format!("{}-redirected", self.name()))
    }
}

/// The destinations of [`send`].
pub fn prefix(family: Family) -> IpNet {
    family.prefixes(1)[0]
}

/// Sends a share of the capacity to many hosts of one prefix.
pub fn send(lab: &Lab, prefix: IpNet, share: f64) -> Result<UdpTraffic> {
    let destinations = hosts(&[prefix], CONNECTIONS);
    lab.send(UdpLoad { destinations, rate: CAPACITY * share, frame_len: FRAME_LEN })
}

/// Sends more than one link can carry, and waits until the far end receives all of it.
pub fn surge(lab: &Lab, family: Family) -> Result<UdpTraffic> {
    let traffic = send(lab, prefix(family), SURGE)?;
    // A queue that is still filling hides the loss for a moment.
    for _ in 0..2 {
        settle(&traffic, "more than the primary's capacity to arrive", carries_surge)?;
    }
    Ok(traffic)
}

fn carries_surge(report: &Report) -> bool {
    report.loss() == 0.0 && report.duplicates() == 0 && report.sent() > CAPACITY * 1.2
}

pub fn reload(tte: &Tte, config: &Config) -> Result<()> {
    tte.configure(config)?;
    tte.ask(&["reload"])?.success().context("tte refused the configuration").map(drop)
}

/// Makes an interface of the same kind at both ends of a link, and gives them their addresses. `commands` are
/// those of `ip` for the router and for the far end.
pub fn add_link(lab: &Lab, link: Link, far_end: &Namespace, commands: [&str; 2]) -> Result<()> {
    let name = link.name;
    let ends = [(&lab.router, link.router(lab.family)), (far_end, link.neighbour(lab.family))];
    for ((namespace, address), commands) in ends.into_iter().zip(commands) {
        let length = if address.is_ipv4() { 24 } else { 64 };
        namespace
            .ip(&format!("{commands}\nlink set {name} up\naddress add {address}/{length} dev {name}"))?;
    }
    Ok(())
}

/// Adds a VLAN of `parent` at both ends. Its id is the link's subnet.
pub fn add_vlan(lab: &Lab, link: Link, parent: Link, protocol: &str, far_end: &Namespace) -> Result<()> {
    let Link { name, subnet } = link;
    let command = format!("link add {name} link {} type vlan protocol {protocol} id {subnet}", parent.name);
    add_link(lab, link, far_end, [&command; 2])
}

/// Makes the sender reach `prefix` over `link`.
pub fn enter_by(lab: &Lab, prefix: IpNet, link: Link) -> Result<()> {
    lab.sender.ip(&format!("route replace {prefix} via {}", link.router(lab.family))).map(drop)
}
