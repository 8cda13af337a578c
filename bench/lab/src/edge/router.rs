//! The router's own BGP daemon.

use anyhow::{Result, ensure};
use ipnet::IpNet;

use super::{OWN_ASN, PROVIDERS};
use crate::{Bird, Family, Frr, GoBgp, Link, Topology, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BgpDaemon {
    Frr,
    Bird,
    GoBgp,
}

/// It runs until this is dropped.
#[derive(Debug)]
pub enum EdgeRouter<'a> {
    Frr(Frr),
    Bird(Bird),
    GoBgp(GoBgp<'a>),
}

impl<'a> EdgeRouter<'a> {
    /// What tte's configuration needs to take paths from the daemon.
    pub const SESSION: &'static str = "[bgp]\nasn = 65001\nrouter-id = \"127.0.0.2\"\n\n[[bgp.neighbor]]\n\
        address = \"10.1.0.1\"\nlocal-address = \"127.0.0.2\"\nfamilies = [\"ipv4-unicast\", \"ipv6-unicast\"]\n";

    /// Peers with the [`super::Transits`], with further `lines` of configuration, and waits for their routes.
    pub fn start(
        lab: &'a Topology,
        daemon: BgpDaemon,
        (prefixes, transport): (&[IpNet], Family),
        lines: &str,
    ) -> Result<Self> {
        let (router, family) = (&lab.router, if prefixes[0].addr().is_ipv4() { "ipv4" } else { "ipv6" });
        let started = match daemon {
            BgpDaemon::Frr => Self::Frr(Frr::start_bgp(router, "edge", &(frr(family, transport) + lines))?),
            BgpDaemon::Bird => Self::Bird(Bird::start(router, &(bird(family, transport) + lines))?),
            BgpDaemon::GoBgp => {
                // GoBGP leaves the kernel's routes to others.
                lab.route(prefixes, Link::PRIMARY)?;
                let config = gobgp(family, transport) + lines;
                Self::GoBgp(GoBgp::with_config(router, &config, Link::PRIMARY.neighbour(transport))?)
            }
        };
        wait_for("the primary's routes", || {
            let routes = router.sh("ip -4 route; ip -6 route")?;
            let count = routes.lines().filter(|it| it.contains(" via ") && it.contains(" dev pri ")).count();
            ensure!(count >= prefixes.len(), "{routes}");
            Ok(())
        })?;
        Ok(started)
    }
}

impl BgpDaemon {
    /// What the manual says to add to its configuration.
    pub fn lines_for_tte(self) -> &'static str {
        const RECIPES: &str = include_str!("../../../../docs/recipes.md");
        let fence = format!("```{self:?}\n").to_lowercase();
        RECIPES.split(&fence).nth(1).and_then(|rest| rest.split("```").next()).unwrap_or_default()
    }
}

fn frr(family: &str, transport: Family) -> String {
    let session = |(link, asn): (Link, u32)| {
        let neighbor = format!("neighbor {}", link.neighbour(transport));
        let is_mixed = family == "ipv4" && transport == Family::V6;
        let extended = if is_mixed { &format!("{neighbor} capability extended-nexthop\n") } else { "" };
        format!(
            "{neighbor} remote-as {asn}\n{neighbor} timers connect 1\n{extended}\
             address-family {family} unicast\n{neighbor} activate\nexit-address-family\n"
        )
    };
    let sessions = PROVIDERS.map(session).concat();
    format!("router bgp {OWN_ASN}\nbgp router-id 10.1.0.1\nno bgp ebgp-requires-policy\n{sessions}exit\n")
}

fn bird(family: &str, transport: Family) -> String {
    let extended = if transport == Family::V6 { "extended next hop;" } else { "" };
    let session = |(link, asn): (Link, u32)| {
        format!(
            "protocol bgp on_{} {{ local as {OWN_ASN}; neighbor {} as {asn}; passive; {family} {{ import all; export none; {extended} }}; }}\n",
            link.name,
            link.neighbour(transport)
        )
    };
    let sessions = PROVIDERS.map(session).concat();
    format!(
        "router id 10.1.0.1;\nprotocol device {{}}\nprotocol kernel {{ {family} {{ export all; }}; }}\n{sessions}"
    )
}

fn gobgp(family: &str, transport: Family) -> String {
    let session = |(link, asn): (Link, u32)| {
        format!(
            "[[neighbors]]\nconfig = {{ neighbor-address = '{}', peer-as = {asn} }}\n\
             transport.config.passive-mode = true\nafi-safis = [{{ config.afi-safi-name = '{family}-unicast' }}]\n",
            link.neighbour(transport)
        )
    };
    format!("[global.config]\nas = {OWN_ASN}\nrouter-id = '10.1.0.1'\n{}", PROVIDERS.map(session).concat())
}
