//! The network of the soak, and ways to look at it:
//!
//! ```text
//! host -- 1 --15--+
//!         |10     3 -- destinations
//! host -- 2 --10--+
//! ```
//!
//! Routers 1 and 2 run tte, and each is the other's alternate. No link is shaped, so load explains no loss. Nor
//! can the IGP make a loop here: 1 and 2 would both have to lose their link to 3.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde_json::Value;

use super::peers::{self, Peers};
use crate::disk::Disk;
use crate::{
    Cable, Daemon, Installation, Link, Namespace, Network, Outcome, Rate, Report, Signal, UdpLoad,
    UdpTraffic, hosts, wait_for, wait_within,
};

/// The router whose daemon is never restarted. It is the farther one, which may divert.
pub const WATCHED: u8 = 1;
/// The other router that runs tte.
pub const NEIGHBOUR: u8 = 2;
/// The router that has the destinations.
pub const FAR: u8 = 3;
pub const CABLES: [Cable; 3] = [(WATCHED, NEIGHBOUR, 10), (WATCHED, FAR, 15), (NEIGHBOUR, FAR, 10)];

/// A load above every `high`, as a share of the capacity.
pub const HOT: f64 = 1.1;
const CAPACITY: Rate = Rate::mbit(4.0);
const FRAME_BYTES: usize = 1200;
const CONNECTIONS: u8 = 40;
/// Long enough for every connection to send a packet at the least load.
const GLANCE: Duration = Duration::from_millis(400);
/// Each look starts a process, and the IGP takes seconds.
const POLL: Duration = Duration::from_millis(100);
/// A packet every 5 ms.
const PROBE_RATE: Rate = Rate::mbit(0.1024);
const PROBE_BYTES: usize = 64;
const DISK_MEBIBYTES: u32 = 64;

pub struct Site {
    traffic: Vec<UdpTraffic>,
    /// From each host to `unmoved`.
    probes: Vec<UdpTraffic>,
    peers: Option<Peers>,
    daemons: Vec<Daemon>,
    hosts: Vec<Namespace>,
    pub network: Network,
    disk: Disk,
    binary: PathBuf,
    /// The destinations that tte may move.
    pub stub: IpNet,
    /// One that it must not, which shows what the IGP loses by itself.
    unmoved: IpNet,
}

impl Site {
    pub fn new(binary: &Path) -> Result<Self> {
        let mut network = Network::new(3, &CABLES)?;
        let (stub, unmoved): (_, IpNet) = (network.add_stub(FAR)?, format!("10.255.0.{FAR}/32").parse()?);
        let senders = vec![network.add_host(WATCHED)?, network.add_host(NEIGHBOUR)?];
        network.start_isis(|config, _| config)?;
        let (traffic, daemons, disk) = (Vec::new(), Vec::new(), Disk::new(DISK_MEBIBYTES)?);
        let mut site = Self {
            traffic,
            probes: Vec::new(),
            peers: None,
            daemons,
            hosts: senders,
            network,
            disk,
            binary: binary.into(),
            stub,
            unmoved,
        };
        for router in [WATCHED, NEIGHBOUR] {
            // A queue for a dead next hop would hide an outage, by delivering its packets once the link is back.
            site.network.router(router).sysctl(&format!("net.ipv4.neigh.to{FAR}.unres_qlen_bytes"), "0")?;
            // Carries the traffic while the router's isisd is dead.
            site.network.router(router).ip(&format!("route add default via 10.{router}.{FAR}.2"))?;
            let installation = Installation::new(binary, &site.config(router, "", ""))?
                .run_with(&["--record", &site.recording(router).to_string_lossy()]);
            site.daemons.push(Daemon::start(installation, site.network.router(router))?);
        }
        site.traffic = site.send(hosts(&[stub], CONNECTIONS), CAPACITY * HOT, FRAME_BYTES)?;
        site.probes = site.send(vec![unmoved.addr()], PROBE_RATE, PROBE_BYTES)?;
        site.replace_peers(1)?;
        site.until_converged()?;
        site.until_delivered()?;
        Ok(site)
    }

    fn send(&self, destinations: Vec<IpAddr>, rate: Rate, frame_len: usize) -> Result<Vec<UdpTraffic>> {
        let load = UdpLoad { destinations, rate, frame_len };
        self.hosts
            .iter()
            .map(|host| UdpTraffic::start(host, self.network.router(FAR), load.clone()))
            .collect()
    }

    /// With further keys for `[[backup]]`, and further lines at the end of `[control]`.
    pub fn config(&self, router: u8, backup: &str, control: &str) -> String {
        let link = |(far, _)| format!("[[link]]\ninterface = 'to{far}'\ncapacity = '{}bit'\n", CAPACITY.0);
        let (links, unmoved) = (self.network.neighbours(router).map(link).collect::<String>(), self.unmoved);
        let peers = if router == WATCHED { peers::CONFIG } else { "" };
        // With headroom, a router would see that the other's link is as full as its own, and divert nothing.
        format!(
            "{links}{peers}[[backup]]\nprotects = 'to{FAR}'\nfrom = 'igp'\n{backup}\n{}[metrics]\nlisten = '127.0.0.1:9464'\n\
             [control]\ninterval = '100ms'\nlow-samples = 5\nheadroom = false\nexclude = ['{unmoved}']\n{control}",
            Network::FEED
        )
    }

    pub fn daemon(&self, router: u8) -> &Daemon {
        &self.daemons[usize::from(router) - 1]
    }

    pub fn number(&self, router: u8, field: &str) -> Result<u64> {
        self.daemon(router).status()?[field].as_u64().with_context(|| format!("the status has no {field}"))
    }

    /// Kills the neighbour's daemon, and starts it again once traffic has done without it.
    pub fn restart_neighbour(&mut self) -> Result<()> {
        let index = usize::from(NEIGHBOUR) - 1;
        self.daemons[index].end(Signal::SIGKILL)?;
        self.check_delivery()?;
        fs::remove_file(self.recording(NEIGHBOUR))?;
        self.daemons[index].restart(self.network.router(NEIGHBOUR))
    }

    /// Kills the BGP neighbour and the PCE, and starts others.
    pub fn replace_peers(&mut self, first_port: u16) -> Result<()> {
        self.peers = None;
        Peers::until_known(self.daemon(WATCHED), false)?;
        self.peers = Some(Peers::start(&self.binary, self.network.router(WATCHED), first_port)?);
        Peers::until_known(self.daemon(WATCHED), true)
    }

    /// Sets what each host sends, as a share of the capacity.
    pub fn load(&self, shares: [f64; 2]) {
        self.traffic.iter().zip(shares).for_each(|(traffic, share)| traffic.set_rate(CAPACITY * share));
    }

    /// What became of each host's packets since `start`.
    pub fn since(&self, start: Instant) -> Result<Vec<Report>> {
        self.traffic.iter().map(|traffic| traffic.since(start)).collect()
    }

    /// The same, of the packets that tte must leave alone.
    pub fn unmoved_since(&self, start: Instant) -> Result<Vec<Report>> {
        self.probes.iter().map(|probe| probe.since(start)).collect()
    }

    /// Fails unless every packet of the next moment arrives.
    pub fn check_delivery(&self) -> Result<()> {
        let start = Instant::now();
        // A generator that the machine has held up would have nothing to report.
        wait_for("traffic", || self.traffic.iter().try_fold((), |(), it| it.measure(GLANCE / 2).map(drop)))?;
        for report in [self.since(start)?, self.unmoved_since(start)?].concat() {
            ensure!(report.loss() == 0.0, "packets vanish or loop: {report}");
        }
        Ok(())
    }

    pub fn until_delivered(&self) -> Result<()> {
        wait_for("all packets to arrive", || self.check_delivery())
    }

    /// Waits until both daemons know so many cables.
    pub fn until_cables(&self, cables: usize) -> Result<()> {
        self.until_shown("topology", |_, topology| {
            let links = topology["links"].as_array().map_or(0, Vec::len);
            ensure!(links == 2 * cables, "it knows {links} links");
            Ok(())
        })
    }

    /// Waits until both daemons know every cable, and only `diverter` has a backup.
    pub fn until_backup_at(&self, diverter: u8) -> Result<()> {
        self.until_cables(CABLES.len())?;
        self.until_shown("backups", |router, backups| {
            let mut flows = backups["flows"].as_array().into_iter().flatten();
            let flow = flows
                .find(|it| it["flow"] == self.stub.to_string() && it["link"] == format!("to{FAR}"))
                .context("it has no route")?;
            ensure!(
                flow["gap"].as_str() == (router != diverter).then_some("not-downstream"),
                "it has {flow}"
            );
            Ok(())
        })
    }

    fn until_shown(&self, what: &str, check: impl Fn(u8, Value) -> Result<()>) -> Result<()> {
        [WATCHED, NEIGHBOUR].into_iter().try_for_each(|router| {
            wait_for(&format!("the {what} of router {router}"), || {
                let shown = self.daemon(router).ask(&["show", what, "--json"])?.json()?;
                check(router, shown).inspect_err(|_| thread::sleep(POLL))
            })
        })
    }

    pub fn until_converged(&self) -> Result<()> {
        self.until_backup_at(WATCHED)
    }

    pub fn until_relieved(&self) -> Result<()> {
        // A link that has flapped is held back for a while.
        wait_within(Duration::from_secs(90), "the congested link to be relieved", || {
            let report = self.traffic[0].measure(GLANCE)?;
            ensure!(report.share_on(Link { name: "to2", subnet: 0 }) > 0.1, "{report}");
            Ok(())
        })
    }

    pub fn fill_disk(&self) -> Result<()> {
        self.disk.fill()?;
        wait_for("a warning that the disk is full", || {
            let warnings = self.daemon(WATCHED).status()?["warnings"].to_string();
            ensure!(warnings.contains("No space left"), "{warnings}");
            Ok(())
        })
    }

    /// Fails unless what was recorded until the disk filled gives the live decisions again.
    pub fn replay_recording(&self) -> Result<()> {
        let mut command = Command::new(&self.binary);
        command.args(["replay", "--json", "--trace"]).arg(self.recording(WATCHED));
        let replay = Outcome::of(command)?.json()?;
        let mut warnings = replay["warnings"].as_array().into_iter().flatten();
        let is_faithful = warnings.all(|warning| warning.to_string().contains("cut short"));
        ensure!(is_faithful && replay["moves"] != 0, "the recording replays as {replay}");
        Ok(())
    }

    /// The end of each daemon's log.
    pub fn logs(&self) -> String {
        const LINES: usize = 60;
        let tail = |router| {
            let log = self.daemon(router).log();
            let lines: Vec<_> = log.lines().collect();
            format!("router {router}:\n{}\n", lines[lines.len().saturating_sub(LINES)..].join("\n"))
        };
        tail(WATCHED) + &tail(NEIGHBOUR)
    }

    fn recording(&self, router: u8) -> PathBuf {
        self.disk.path(&format!("{router}.rec"))
    }
}
