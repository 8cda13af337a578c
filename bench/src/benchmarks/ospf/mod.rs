//! tte beside a real ospfd, to which two scripted neighbours flood a network of 1,000 routers and 50,000 externals.
//!
//! The routers form a ring with chords. Each external is advertised by one of 100 boundary routers, with its own metric.

mod lsa;
mod neighbour;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use tte::api::Client;
use tte_bench::{Benchmark, Figure, ROUNDS, Series, Target, tte_binary};
use tte_lab::{Daemon, Frr, FrrRelease, Installation, Namespace, OspfConfig, veth, wait_for, wait_within};

use self::neighbour::Neighbour;

pub const BENCHMARK: Benchmark = Benchmark {
    name: "ospf",
    about: "Backups from ospfd, with 1,000 routers and 50,000 externals: idle, and while the topology changes",
    needs_root: true,
    run,
};

const ROUTERS: u32 = 1000;
const EXTERNALS: u32 = 50_000;
/// Each router has a link to those this far ahead on the ring.
const STEPS: [u32; 4] = [1, 31, ROUTERS - 31, ROUTERS - 1];
/// The routers that are next to ospfd. The first is its primary, and the second is closer to most prefixes too.
const NEIGHBOURS: [(u32, u16); 2] = [(0, 10), (1, 100)];
const OWN: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 1);
/// Every LSA is refreshed this often, so an idle network is not silent.
const REFRESH: Duration = Duration::from_secs(1800);
const IDLE: Duration = Duration::from_secs(6);
const LONG_WAIT: Duration = Duration::from_secs(120);
const COSTED_OUT: u16 = u16::MAX;

fn run() -> Result<Vec<Figure>> {
    let mut network = Network::start()?;
    let alone = network.idle_rounds(&[network.frr.process_id("ospfd")?])?;
    let config = format!(
        "[[link]]\ninterface = 'link0'\ncapacity = '1Gbit'\n[[backup]]\nprotects = 'link0'\nfrom = 'ospf'\nhold-down = '0s'\n\
         [frr]\ndirectory = {:?}",
        network.frr.vty_directory()
    );
    let start = Instant::now();
    let daemon = Daemon::start(Installation::new(tte_binary()?, &config)?, &network.router)?;
    let client = Client::new(daemon.installation.socket());
    until_backup(&client, true)?;
    let ready = start.elapsed().as_secs_f64();
    let shares = network.idle_rounds(&[daemon.id(), network.frr.process_id("ospfd")?])?;

    let (before, start, mut delays) = (client.status()?, Instant::now(), Vec::new());
    for _ in 0..ROUNDS {
        for (cost, has_backup) in [(COSTED_OUT, false), (10, true)] {
            thread::sleep(Duration::from_secs(2));
            let changed = Instant::now();
            network.set_cost_back(cost)?;
            until_backup(&client, has_backup)?;
            delays.push(changed.elapsed().as_secs_f64() * 1e3);
        }
    }
    let (after, due) =
        (client.status()?, start.elapsed().div_duration_f64(Duration::from_millis(250)).floor());
    let samples = due - (after.missed_samples - before.missed_samples) as f64;
    let spf = network.frr.show_json("ip ospf")?["spfLastDurationMsecs"].as_f64().unwrap_or_default();
    let core = || Series::exact("a core", 100.0);
    Ok(vec![
        Figure::new("idle", "% of a core", Series::new("tte", shares[0].clone()), core())
            .target(Target::AtMost(0.02)),
        Figure::new(
            "ospfd when idle",
            "% of a core",
            Series::new("with tte", shares[1].clone()),
            Series::new("alone", alone[0].clone()),
        ),
        Figure::new(
            "sampling through changes",
            "samples",
            Series::exact("taken", samples),
            Series::exact("due", due),
        )
        .target(Target::AtLeast(1.0)),
        Figure::new(
            "from an LSA to its backups",
            "ms",
            Series::new("tte", delays),
            Series::exact("ospfd's own SPF", spf),
        ),
        Figure::new(
            "start",
            "s",
            Series::exact("to the first backup", ready),
            Series::exact("a second", 1.0),
        ),
    ])
}

fn until_backup(client: &Client, is_there: bool) -> Result<()> {
    let start = Instant::now();
    while client.status()?.backups.iter().any(|it| it.usable) != is_there {
        ensure!(start.elapsed() < LONG_WAIT, "the backup did not change: {:?}", client.status()?.warnings);
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

struct Network {
    frr: Frr,
    router: Namespace,
    neighbours: Vec<(Arc<Neighbour>, Namespace)>,
    /// How often the second neighbour's LSA has changed, and how many externals have been refreshed.
    changes: u32,
    refreshes: u32,
}

impl Network {
    fn start() -> Result<Self> {
        let (router, mut config, mut neighbours) =
            (Namespace::new("router")?, OspfConfig::new(1), Vec::new());
        router.sysctl("net.ipv4.ip_forward", "1")?;
        for (number, cost) in NEIGHBOURS {
            let (namespace, name) = (Namespace::new("neighbour")?, format!("link{number}"));
            veth(&router, &name, &namespace, "eth0")?;
            router.ip(&format!("address add 172.16.{number}.1/24 dev {name}"))?;
            namespace.ip(&format!("address add {}/24 dev eth0", address(number)))?;
            config = config.link(&name, cost.into());
            neighbours.push((Neighbour::start(&namespace, id(number), address(number), OWN)?, namespace));
        }
        let frr =
            Frr::start_with(FrrRelease::Installed, &["ospfd"], &router, "router", &config.for_ospfv2())?;
        wait_for("both adjacencies", || {
            let listed = frr.show("ip ospf neighbor")?;
            ensure!(listed.matches("Full").count() == NEIGHBOURS.len(), "{listed}");
            Ok(())
        })?;
        let network = Self { frr, router, neighbours, changes: 0, refreshes: 0 };
        // The externals come first, while they are unreachable, so that ospfd computes their routes once.
        let all: Vec<_> = (0..EXTERNALS)
            .map(|it| external(it, 0))
            .chain((0..ROUTERS).rev().map(|it| router_lsa(it, 0, 10)))
            .collect();
        for (sent, some) in (1..).zip(all.chunks(1000)) {
            network.neighbours[0].0.flood(some)?;
            wait_for("ospfd to take the LSAs", || {
                let status = network.frr.show_json("ip ospf")?;
                let held = [&status["lsaExternalCounter"], &status["areas"]["0.0.0.0"]["lsaRouterNumber"]];
                ensure!(held.iter().filter_map(|it| it.as_u64()).sum::<u64>() > 1000 * sent, "{held:?}");
                Ok(())
            })?;
        }
        wait_within(LONG_WAIT, "the routes", || {
            let count: u32 = network.router.sh("ip route show proto ospf | wc -l")?.trim().parse()?;
            ensure!(count >= EXTERNALS + ROUTERS, "there are {count}");
            Ok(())
        })?;
        Ok(network)
    }

    /// For each process, its use of a core in each round, in per cent, while externals are refreshed at the usual rate.
    fn idle_rounds(&mut self, processes: &[u32]) -> Result<Vec<Vec<f64>>> {
        let (mut shares, period) = (vec![Vec::new(); processes.len()], REFRESH / (EXTERNALS + ROUTERS));
        let busy = || processes.iter().map(|&id| cpu_seconds(id)).collect::<Result<Vec<_>>>();
        for _ in 0..ROUNDS {
            let (before, start) = (busy()?, Instant::now());
            for tick in 1..=IDLE.div_duration_f64(period) as u32 {
                self.neighbours[0].0.flood(&[external(self.refreshes, 1)])?;
                self.refreshes += 1;
                thread::sleep((period * tick).saturating_sub(start.elapsed()));
            }
            for ((share, after), before) in shares.iter_mut().zip(busy()?).zip(before) {
                share.push(100.0 * (after - before) / start.elapsed().as_secs_f64());
            }
        }
        Ok(shares)
    }

    /// Changes the cost from the second neighbour to ospfd's router.
    fn set_cost_back(&mut self, cost: u16) -> Result<()> {
        self.changes += 1;
        self.neighbours[1].0.flood(&[router_lsa(1, self.changes, cost)])
    }
}

fn cpu_seconds(process: u32) -> Result<f64> {
    Ok(Duration::from(clock_getcpuclockid(Pid::from_raw(process.cast_signed()))?.now()?).as_secs_f64())
}

fn id(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(11, 0, 0, 1).to_bits() + number)
}

fn address(neighbour: u32) -> Ipv4Addr {
    Ipv4Addr::new(172, 16, neighbour as u8, 2)
}

fn router_lsa(number: u32, version: u32, cost_back: u16) -> Vec<u8> {
    let ring =
        (1..).zip(STEPS).map(|(index, step)| (id((number + step) % ROUTERS), Ipv4Addr::from_bits(index), 10));
    let back = NEIGHBOURS.iter().any(|it| it.0 == number).then(|| (OWN, address(number), cost_back));
    lsa::router(id(number), version, &ring.chain(back).collect::<Vec<_>>())
}

fn external(number: u32, version: u32) -> Vec<u8> {
    lsa::external(Ipv4Addr::from_bits((100 << 24) + (number << 8)), id(number % 100 * 10), version, number)
}
