//! The standard topology, with routes and traffic.

use std::any::Any;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::{PoisonError, RwLock};

use anyhow::{Context, Result, ensure};
use aya::programs::{SchedClassifier, TcAttachType};
use ipnet::IpNet;
use tte_lab::{
    Family, Installation, Link, Outcome, Report, Topology, UdpLoad, UdpTraffic, hosts, wait_for,
    xdp_program_id,
};

use super::{BINARY, CAPACITY, Config, Tte, is_relieved, settle};

const PREFIXES: u8 = 48;
const CONNECTIONS_PER_PREFIX: u8 = 16;

/// Held for writing by a test that needs the machine to itself.
static MACHINE: RwLock<()> = RwLock::new(());

/// A test's turn on the machine, which lasts until this is dropped.
pub fn turn(alone: bool) -> Box<dyn Any> {
    match alone {
        true => Box::new(MACHINE.write().unwrap_or_else(PoisonError::into_inner)),
        false => Box::new(MACHINE.read().unwrap_or_else(PoisonError::into_inner)),
    }
}

/// A [`Topology`] whose router sends 48 prefixes over the primary.
pub struct Lab {
    topology: Topology,
    pub family: Family,
    pub prefixes: Vec<IpNet>,
    _turn: Box<dyn Any>,
}

impl Lab {
    /// A lab that runs beside others.
    pub fn new(family: Family) -> Result<Self> {
        Self::build(family, turn(false))
    }

    /// A lab that runs alone, for a test of rates or times or one that is hard on the machine.
    pub fn alone(family: Family) -> Result<Self> {
        Self::build(family, turn(true))
    }

    fn build(family: Family, turn: Box<dyn Any>) -> Result<Self> {
        let lab = Self {
            topology: Topology::new(CAPACITY)?,
            family,
            prefixes: family.prefixes(PREFIXES),
            _turn: turn,
        };
        lab.route(&lab.prefixes, Link::PRIMARY)?;
        Ok(lab)
    }

    /// Leaves the router a default route in place of the prefixes.
    pub fn use_default_route(&self) -> Result<()> {
        self.router.ip(&self
            .prefixes
            .iter()
            .map(|prefix| format!("route del {prefix}\n"))
            .collect::<String>())?;
        self.route(&[self.family.default_route()], Link::PRIMARY)
    }

    /// For a test that loses no packet while XDP comes or goes. A veth then frees its queue, unless it has GRO on.
    pub fn keep_ingress_queue(&self) -> Result<()> {
        self.router.sh(&format!("ethtool -K {} gro on", Link::INGRESS.name)).map(drop)
    }

    /// Puts the ingress into a bridge, which takes over its address.
    pub fn bridge_ingress(&self, bridge: &str) -> Result<()> {
        let address = format!("{}/24", Link::INGRESS.router(Family::V4));
        let commands = format!(
            "link add {bridge} up type bridge
             address del {address} dev in0
             link set in0 master {bridge}
             address add {address} dev {bridge}"
        );
        self.router.ip(&commands).map(drop)
    }

    /// The quick, standard configuration.
    pub fn config(&self) -> Config {
        Config::standard(self.family).quick()
    }

    /// Runs `tte ARGS --config FILE` on the router, to its end.
    pub fn tte(&self, args: &[&str], config: &Config) -> Result<Outcome> {
        Outcome::of(Installation::new(BINARY, &config.to_string())?.command(&self.router, args))
    }

    /// One for each connection of [`Self::load`].
    pub fn destinations(&self) -> Vec<IpAddr> {
        hosts(&self.prefixes, CONNECTIONS_PER_PREFIX)
    }

    /// A share of the capacity, spread evenly over the prefixes.
    pub fn load(&self, share: f64) -> UdpLoad {
        UdpLoad::new(self.destinations(), CAPACITY * share)
    }

    /// Sends transit traffic.
    pub fn send(&self, load: UdpLoad) -> Result<UdpTraffic> {
        UdpTraffic::start(&self.sender, &self.receiver, load)
    }

    /// Starts tte, and then a load.
    pub fn start(self, config: &Config, share: f64) -> Result<Scene> {
        Ok(Scene { tte: Tte::start(&self, config)?, traffic: self.send(self.load(share))?, lab: self })
    }

    /// Starts tte and a load, and waits until that is relieved.
    pub fn divert(self, config: &Config, share: f64) -> Result<Scene> {
        let scene = self.start(config, share)?;
        scene.relieved()?;
        Ok(scene)
    }

    /// How many XDP and tc programs are on the router's interfaces.
    pub fn attached_programs(&self) -> Result<usize> {
        let mut count = 0;
        for name in self.router.sh("ls /sys/class/net")?.lines().filter(|name| *name != "bonding_masters") {
            count += usize::from(xdp_program_id(&self.router, name)?.is_some());
            // A kernel without tcx refuses the query, and has the programs as filters.
            let tcx = self.router.enter(|| SchedClassifier::query_tcx(name, TcAttachType::Egress));
            count += tcx.map_or(0, |(_, programs)| programs.len());
            count +=
                self.router.sh(&format!("tc filter show dev {name} egress"))?.matches(" handle ").count();
        }
        Ok(count)
    }

    /// Waits for [`Self::attached_programs`] to be `count`.
    pub fn until_attached(&self, count: usize) -> Result<()> {
        wait_for(&format!("{count} attached programs"), || {
            let attached = self.attached_programs()?;
            ensure!(attached == count, "there are {attached}");
            Ok(())
        })
    }

    /// The option of `ip` that selects the lab's family.
    pub fn ip_family(&self) -> &'static str {
        if self.family == Family::V4 { "-4" } else { "-6" }
    }
}

impl Deref for Lab {
    type Target = Topology;

    fn deref(&self) -> &Topology {
        &self.topology
    }
}

/// A lab with tte and transit traffic running.
pub struct Scene {
    pub tte: Tte,
    pub traffic: UdpTraffic,
    pub lab: Lab,
}

impl Scene {
    /// Waits until the backup is in use and nothing is lost.
    pub fn relieved(&self) -> Result<Report> {
        settle(&self.traffic, "the backup to relieve the primary", is_relieved)
    }

    /// The prefix with the largest share on the backup.
    pub fn diverted_prefix(&self) -> Result<IpNet> {
        let report = self.relieved()?;
        let connections = |prefix: &IpNet| report.to(*prefix).connections_on(Link::BACKUP).len();
        self.lab.prefixes.iter().copied().max_by_key(connections).context("there is no prefix")
    }
}
