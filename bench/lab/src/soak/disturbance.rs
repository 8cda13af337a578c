//! What goes wrong in a soak. Names and prefixes are new each time, so that a daemon which keeps them grows.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use rand::Rng;
use rand::rngs::StdRng;

use super::site::{CABLES, FAR, NEIGHBOUR, Site, WATCHED};
use crate::wait_for;

/// Of each family.
const CHURNED_ROUTES: u32 = 500;
const CHURNED_IGP_PREFIXES: u8 = 10;

#[derive(Clone, Copy, Debug)]
pub enum Disturbance {
    RouteChurn,
    Reloads,
    KilledNeighbour,
    KilledPeers,
    KilledIsisd,
    LinkFlap,
    SwappedRoles,
}

impl Disturbance {
    pub const ALL: [Self; 7] = [
        Self::RouteChurn,
        Self::Reloads,
        Self::KilledNeighbour,
        Self::KilledPeers,
        Self::KilledIsisd,
        Self::LinkFlap,
        Self::SwappedRoles,
    ];

    /// Whether routers disagree for a moment, so that packets may be lost with or without tte.
    pub fn moves_the_igp(self) -> bool {
        matches!(self, Self::KilledIsisd | Self::LinkFlap | Self::SwappedRoles)
    }

    pub fn cause_and_mend(self, site: &mut Site, rng: &mut StdRng) -> Result<()> {
        match self {
            Self::RouteChurn => churn(site, rng),
            Self::Reloads => reload(site, rng),
            Self::KilledNeighbour => site.restart_neighbour(),
            Self::KilledPeers => site.replace_peers(rng.random_range(5000..30_000)),
            Self::KilledIsisd => kill_isisd(site, rng.random_range(WATCHED..=NEIGHBOUR)),
            Self::LinkFlap => flap(site, rng),
            Self::SwappedRoles => swap_roles(site),
        }
    }
}

/// Routes come and go in the kernel and in the IGP. One of them takes half of the traffic from its flow.
fn churn(site: &Site, rng: &mut StdRng) -> Result<()> {
    let (block, igp_block): (u8, u8) = rng.random();
    let idle =
        (0..CHURNED_ROUTES).map(|n| Ipv4Addr::from_bits(0x0b00_0000 | u32::from(block) << 16 | n << 4));
    let busy = IpNet::new(site.stub.addr(), 28)?;
    let routes: Vec<_> = (idle.map(|address| format!("{address}/28")).chain([busy.to_string()]))
        .map(|prefix| format!("{prefix} via 10.{WATCHED}.{FAR}.2"))
        .chain((0..CHURNED_ROUTES).map(|n| format!("fd01:{block:x}:{n:x}::/48 via fe80::1 dev to{FAR}")))
        .collect();
    let change = |verb: &str| {
        let address = |n| format!("address {verb} 10.98.{igp_block}.{n}/32 dev lo\n");
        site.network.router(FAR).ip(&(0..CHURNED_IGP_PREFIXES).map(address).collect::<String>())?;
        let batch: String = routes.iter().map(|route| format!("route {verb} {route}\n")).collect();
        site.network.router(WATCHED).ip(&batch)
    };
    let until_mirrored = |present: bool| {
        wait_for("the routes to be mirrored", || {
            let mirrored = site.number(WATCHED, "routes")?;
            let is_there = site.network.router(WATCHED).ip(&format!("route show 10.98.{igp_block}.0/32"))?;
            let states = [mirrored > routes.len() as u64, mirrored > 100, !is_there.is_empty()];
            ensure!(states == [present; 3], "there are {mirrored}");
            Ok(())
        })
    };
    change("add")?;
    until_mirrored(true)?;
    site.check_delivery()?;
    change("del")?;
    until_mirrored(false)
}

/// Other settings, a rule and the other hook; then a file with a fault; then the first file again.
fn reload(site: &Site, rng: &mut StdRng) -> Result<()> {
    let daemon = site.daemon(WATCHED);
    let load = |config: &str, expected: i32| {
        daemon.installation.configure(config)?;
        let outcome = daemon.ask(&["reload"])?;
        ensure!(outcome.code == Some(expected), "tte reload: {outcome}");
        Ok(())
    };
    let (name, high) = (rng.random::<u32>(), rng.random_range(60..95));
    let (hook, split) = if rng.random() { ("tc", "ecmp") } else { ("xdp", "adaptive") };
    let control = format!(
        "high = '{high}%'\nsplit = '{split}'\n[dataplane]\nhook = '{hook}'\n\
         [[rule]]\nname = 'rule-{name}'\ndestination = '{}'\nmark = 10\n",
        site.stub
    );
    load(&site.config(WATCHED, &format!("name = 'backup-{name}'"), &control), 0)?;
    load(&site.config(WATCHED, "", "high = 'very'"), 2)?;
    site.check_delivery()?;
    load(&site.config(WATCHED, "", ""), 0)
}

fn kill_isisd(site: &mut Site, router: u8) -> Result<()> {
    site.network.kill_isisd(router)?;
    site.until_delivered()?;
    site.network.restart_isisd(router)?;
    // Until the new isisd has spoken, what the daemons know of the old one would pass for convergence.
    wait_for("isisd's routes", || {
        let route = site.network.router(router).ip(&format!("route show {}", site.stub))?;
        ensure!(route.contains(&format!("dev to{FAR}")), "it has {route:?}");
        Ok(())
    })
}

/// The far end goes down, so that a router with tte only loses its carrier.
fn flap(site: &Site, rng: &mut StdRng) -> Result<()> {
    let (near, far, _) = CABLES[rng.random_range(0..CABLES.len())];
    site.network.router(far).ip(&format!("link set to{near} down"))?;
    site.until_cables(CABLES.len() - 1)?;
    site.until_delivered()?;
    site.network.router(far).ip(&format!("link set to{near} up")).map(drop)
}

/// The neighbour becomes the farther router for a while, so that traffic is diverted the other way.
fn swap_roles(site: &Site) -> Result<()> {
    site.network.set_metric((NEIGHBOUR, FAR, 20))?;
    site.until_backup_at(NEIGHBOUR)?;
    site.until_delivered()?;
    site.network.set_metric(CABLES[2])
}
