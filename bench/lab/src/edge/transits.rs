//! The providers, which one BIRD plays.

use anyhow::Result;
use ipnet::IpNet;

use super::{OWN_ASN, PROVIDERS};
use crate::{Bird, Family, Link, Topology};

/// Both announce the same prefixes. The backup's AS path is longer, so the router takes the primary.
#[derive(Debug)]
pub struct Transits<'a> {
    lab: &'a Topology,
    prefixes: Vec<IpNet>,
    transport: Family,
    bird: Bird,
}

impl<'a> Transits<'a> {
    /// The sessions and the next hops are of the family `transport`.
    pub fn start(lab: &'a Topology, prefixes: &[IpNet], transport: Family) -> Result<Self> {
        let bird = Bird::start(&lab.receiver, &config(prefixes, transport, ""))?;
        Ok(Self { lab, prefixes: prefixes.into(), transport, bird })
    }

    /// Has the backup's provider run `statements` of BIRD's filter language on its routes for `prefixes`.
    pub fn change(&self, prefixes: &[IpNet], statements: &str) -> Result<()> {
        let listed = prefixes.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let policy = format!("if net ~ [{listed}] then {{ {statements} }}");
        self.bird.configure(&config(&self.prefixes, self.transport, &policy))
    }

    /// The backup's provider loses its routes for `prefixes`: it drops their traffic, and then withdraws them.
    pub fn lose(&self, prefixes: &[IpNet]) -> Result<()> {
        self.lab.provider(Link::BACKUP).swallow_for(prefixes)?;
        self.change(prefixes, "reject;")
    }

    /// The backup's provider drops all traffic, and then ends its session.
    pub fn shut_down(&self) -> Result<()> {
        self.lab.provider(Link::BACKUP).swallow()?;
        self.bird.run(&format!("disable on_{}", Link::BACKUP.name)).map(drop)
    }
}

fn config(prefixes: &[IpNet], transport: Family, policy: &str) -> String {
    let channel = if prefixes[0].addr().is_ipv4() { "ipv4" } else { "ipv6" };
    let routes: String = prefixes.iter().map(|prefix| format!("route {prefix} unreachable;\n")).collect();
    let extended = if transport == Family::V6 { "extended next hop;" } else { "" };
    let session = |(link, asn): (Link, u32)| {
        let (name, own, router) = (link.name, link.neighbour(transport), link.router(transport));
        let policy = if link == Link::BACKUP { &format!("bgp_path.prepend(64510); {policy}") } else { "" };
        format!(
            "protocol bgp on_{name} {{
               router id {}; local {own} as {asn}; neighbor {router} as {OWN_ASN};
               connect delay time 1; connect retry time 1; error wait time 1, 1;
               {channel} {{ import none; {extended} export filter {{ bgp_path.prepend(64520); {policy} accept; }}; }};
             }}\n",
            link.neighbour(Family::V4)
        )
    };
    let sessions = PROVIDERS.map(session).concat();
    format!(
        "router id 10.255.0.9;\nprotocol device {{}}\nprotocol static {{ {channel};\n{routes}}}\n{sessions}"
    )
}
