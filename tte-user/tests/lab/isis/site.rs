//! Two routers, `a` and `d`, whose two links are sub-interfaces of one port at each end.

use std::any::Any;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use tte::api::{PortStatus, Topology};
use tte_lab::{Daemon, Frr, Installation, IsisConfig, Namespace, veth, wait_for};

use crate::harness::{BINARY, turn};

pub const A: &str = "0000.0000.0001";
pub const D: &str = "0000.0000.0004";
/// tte speaks on a veth pair of its own making, whose other end is `isis0`.
pub const SPEAK: &str = "interface = 'tte0'\nveth-peer = 'isis0'\n";

/// One router.
pub struct Site {
    pub frr: Frr,
    pub config: IsisConfig,
    pub namespace: Namespace,
    _turn: Rc<dyn Any>,
}

impl Site {
    /// Runs tte, which measures `port`. `igp` continues its `[igp]` section.
    pub fn tte(&self, igp: &str) -> Result<Tte> {
        Daemon::start(Installation::new(BINARY, &config(igp))?, &self.namespace).map(Tte)
    }

    pub fn index_of(&self, interface: &str) -> Result<u32> {
        Ok(self.namespace.sh(&format!("cat /sys/class/net/{interface}/ifindex"))?.trim().parse()?)
    }
}

fn config(igp: &str) -> String {
    format!("[[link]]\ninterface = 'port'\ncapacity = '10Mbit'\n[igp]\n{igp}")
}

/// Starts both routers. `adapt` adds to the configuration of each, which it gets with the router's number.
pub fn pair(adapt: impl Fn(IsisConfig, u16) -> IsisConfig) -> Result<(Site, Site)> {
    let turn = Rc::from(turn(false));
    let (a, d) = (Namespace::new("a")?, Namespace::new("d")?);
    veth(&a, "port", &d, "port")?;
    let site = |namespace: Namespace, name: &str, own: u16, far: u16| {
        for sub in 1..=2 {
            // In this mode a macvlan hears only its own far end, as a VLAN would.
            namespace.ip(&format!(
                "link add sub{sub} link port address 02:00:00:00:0{sub}:0{own} type macvlan mode source
                 link set sub{sub} type macvlan macaddr add 02:00:00:00:0{sub}:0{far}
                 address add 10.0.{sub}.{own}/24 dev sub{sub}
                 link set sub{sub} up"
            ))?;
        }
        namespace.ip(&format!("address add 10.255.0.{own}/32 dev lo\naddress add fc00::{own}/128 dev lo"))?;
        let config =
            adapt(IsisConfig::new(own, name).link("sub1", 10).link("sub2", 20).link("isis0", 10), own);
        anyhow::Ok(Site { frr: Frr::start(&namespace, &config)?, config, namespace, _turn: Rc::clone(&turn) })
    };
    Ok((site(a, "a", 1, 4)?, site(d, "d", 4, 1)?))
}

/// A daemon whose log becomes part of the output of a test that fails.
pub struct Tte(pub Daemon);

impl Tte {
    pub fn topology(&self) -> Result<Topology> {
        Ok(serde_json::from_value(self.0.ask(&["show", "topology", "--json"])?.json()?)?)
    }

    /// Waits for a topology of which a condition holds.
    pub fn until(&self, what: &str, holds: impl Fn(&Topology) -> bool) -> Result<Topology> {
        wait_for(what, || {
            let topology = self.topology()?;
            ensure!(holds(&topology), "{topology:?}");
            Ok(topology)
        })
    }

    /// Waits until it trusts a topology that has both links in both directions.
    pub fn until_synchronised(&self) -> Result<Topology> {
        self.until("the whole topology", |topology| {
            topology.feed.trusted && topology.links.iter().filter(|link| link.usable).count() >= 4
        })
    }

    /// Waits until a condition holds of the port of `d`.
    pub fn until_port(&self, what: &str, holds: impl Fn(&PortStatus) -> bool) -> Result<PortStatus> {
        let of_d = |topology: &Topology| topology.ports.iter().find(|port| port.router == D).cloned();
        of_d(&self.until(what, |topology| of_d(topology).is_some_and(|port| holds(&port)))?)
            .context("no port")
    }

    pub fn until_logged(&self, text: &str) -> Result<()> {
        wait_for(&format!("{text:?} in the log"), || {
            ensure!(self.0.log().contains(text), "it is not there");
            Ok(())
        })
    }

    pub fn reload(&self, igp: &str) -> Result<()> {
        self.0.installation.configure(&config(igp))?;
        self.0.ask(&["reload"])?.success().map(drop)
    }
}

impl Drop for Tte {
    fn drop(&mut self) {
        println!("tte's log:\n{}", self.0.log());
    }
}

/// Each usable link as `FROM TO METRIC`, by the last digit of each identifier, sorted.
pub fn links(links: &[tte::api::TopologyLink]) -> Vec<String> {
    let short = |id: &str| id.trim_start_matches(['0', '.']).to_owned();
    let usable = links.iter().filter(|link| link.usable);
    let mut lines: Vec<_> =
        usable.map(|link| format!("{} {} {}", short(&link.from), short(&link.to), link.metric)).collect();
    lines.sort();
    lines
}

pub fn dropped(topology: &Topology, reason: &str) -> u64 {
    topology.feed.dropped.get(reason).copied().unwrap_or(0)
}
