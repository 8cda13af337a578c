//! The standard lab as an office has it: two default routes, and masquerade on both uplinks.

use std::ops::Deref;

use anyhow::{Context, Result};

use crate::{Family, Link, Namespace, Rate, Topology};

const UPLINKS: [Link; 2] = [Link::PRIMARY, Link::BACKUP];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Masquerade {
    Nftables,
    Iptables,
}

impl Masquerade {
    /// Has a router masquerade on `pri` and `bak`.
    pub fn set_up(self, router: &Namespace) -> Result<()> {
        let script = match self {
            Self::Nftables => nft(NatRouter::FIREWALL),
            Self::Iptables => "for tables in iptables ip6tables; do for uplink in pri bak; do
                     $tables -t nat -A POSTROUTING -o $uplink -j MASQUERADE
                 done; done"
                .to_owned(),
        };
        router.sh(&script).map(drop)
    }
}

/// Both uplinks are shaped in both directions. Their providers drop and count what has another source than the router's
/// address there.
#[derive(Debug)]
pub struct NatRouter(Topology);

impl Deref for NatRouter {
    type Target = Topology;

    fn deref(&self) -> &Topology {
        &self.0
    }
}

impl NatRouter {
    /// A firewall as Debian's nftables service loads it.
    pub const FIREWALL: &str = "flush ruleset
        table inet office {
            chain forward {
                type filter hook forward priority filter; policy drop
                ct state established,related accept
                ct status dnat accept
                iifname in0 oifname { pri, bak } accept
            }
            chain postrouting {
                type nat hook postrouting priority srcnat
                oifname { pri, bak } masquerade
            }
        }";

    pub fn new(capacity: Rate, masquerade: Masquerade) -> Result<Self> {
        let lab = Self(Topology::new(capacity)?);
        let mut checks = String::new();
        for (link, metric) in UPLINKS.into_iter().zip([10, 20]) {
            lab.provider(link).shape_downloads(capacity)?;
            for family in Family::ALL {
                let (name, via) = (link.name, link.neighbour(family));
                lab.router.ip(&format!(
                    "route add {} via {via} dev {name} metric {metric}",
                    family.default_route()
                ))?;
                let ip = if family == Family::V4 { "ip" } else { "ip6" };
                let (to, from) = (family.destinations(), link.router(family));
                checks +=
                    &format!("iifname {name} {ip} daddr {to} {ip} saddr != {from} counter name leaks drop\n");
            }
        }
        lab.receiver.sh(&nft(&format!(
            "table inet provider {{\ncounter leaks {{ }}\nchain arriving {{\ntype filter hook prerouting priority raw\n{checks}}}\n}}"
        )))?;
        masquerade.set_up(&lab.router).map(|()| lab)
    }

    pub fn load_firewall(&self, rules: &str) -> Result<()> {
        self.router.sh(&nft(rules)).map(drop)
    }

    /// A configuration of tte that states this capacity for both uplinks and directions.
    pub fn config(capacity: Rate) -> String {
        let rate = format!("\"{}Mbit\"", capacity.0 / 1e6);
        let link = |link: Link| {
            format!("[[link]]\ninterface = \"{}\"\ncapacity = {rate}\ncapacity-in = {rate}\n\n", link.name)
        };
        UPLINKS.map(link).concat() + "[[backup]]\nprotects = \"pri\"\nfrom = \"routes\"\n"
    }

    /// The packets that have left with a wrong source address.
    pub fn leaks(&self) -> Result<u64> {
        let listing: serde_json::Value =
            serde_json::from_str(&self.receiver.sh("nft -j list counter inet provider leaks")?)?;
        listing["nftables"][1]["counter"]["packets"].as_u64().context("the provider has no counter")
    }
}

fn nft(rules: &str) -> String {
    format!("nft -f - <<'END'\n{rules}\nEND")
}
