//! What tte's rules cost a router that masquerades.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_bench::rig::{Popularity, Router, Table};
use tte_bench::{Benchmark, Figure, Series, Target, interleave};
use tte_lab::{Daemon, Family, Link, Masquerade, Namespace, NatRouter, Rate, hosts, wait_for};

use super::{FIREWALLS, start};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "nat-cost",
    about: "Packets and TCP connections a second through masquerade, with tte and without",
    needs_root: true,
    run,
};

const AMPLE: Rate = Rate::mbit(30_000.0);
/// One router is a few percent faster than another that is made alike, so each figure is taken on several.
const ROUTERS: usize = 3;
const ROUNDS: usize = 7;
const WINDOW: Duration = Duration::from_millis(150);
/// The second is the least that any steering by marks costs. With a policy rule, the kernel looks each packet up four times.
const NAMES: [&str; 4] = ["no tte", "no tte, but a policy rule", "tte, all at home", "tte, all diverted"];

type Measure = fn(Masquerade) -> Result<[Series; 4]>;

fn run() -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (masquerade, name) in FIREWALLS {
        for (measure, unit) in [(packets as Measure, "kpps"), (connections, "connections/s")] {
            let runs = (0..ROUTERS).map(|_| measure(masquerade)).collect::<Result<Vec<_>>>()?;
            let [plain, floor, home, away] = [0, 1, 2, 3].map(|case| {
                Series::new(NAMES[case], runs.iter().flat_map(|run| run[case].rounds.clone()).collect())
            });
            figures.push(Figure::paired(name, unit, floor, plain.clone()));
            figures.extend(
                [home, away]
                    .map(|own| Figure::paired(name, unit, own, plain.clone()).target(Target::AtLeast(0.9))),
            );
        }
    }
    Ok(figures)
}

/// Makes of four routers what their `NAMES` say.
fn start_on([_, floor, home, away]: [&Namespace; 4]) -> Result<[Daemon; 2]> {
    floor.ip("rule add fwmark 1 lookup 1")?;
    let daemons = [start(home, &NatRouter::config(AMPLE))?, start(away, &NatRouter::config(AMPLE))?];
    daemons[1].ask(&["drain", "pri"])?.success()?;
    wait_for("the backup's trial to end", || away.sh("nft list set inet tte diverted | grep -q 0x000000ff"))?;
    Ok(daemons)
}

fn compare<T>(routers: &[T; 4], rate: impl Fn(&T) -> Result<f64>) -> Result<[Series; 4]> {
    let [mut plain, mut floor, mut home, mut away] = routers.each_ref().map(|router| || rate(router));
    interleave(
        ROUNDS,
        [(NAMES[0], &mut plain), (NAMES[1], &mut floor), (NAMES[2], &mut home), (NAMES[3], &mut away)],
    )
}

/// The smallest UDP packets, of 1,024 connections.
fn packets(masquerade: Masquerade) -> Result<[Series; 4]> {
    let table = Table(vec!["198.18.0.0/22".parse()?]);
    let router = || {
        let router = Router::new(&Table(Vec::new()))?;
        router
            .namespace
            .ip("route add default via 10.2.0.2 metric 10\nroute add default via 10.3.0.9 metric 20")?;
        masquerade.set_up(&router.namespace)?;
        // The generator does not update UDP's checksum, and a NIC would have checked that anyway.
        router.namespace.sysctl("net.netfilter.nf_conntrack_checksum", "0").map(|()| router)
    };
    let routers = [router()?, router()?, router()?, router()?];
    let _daemons = start_on(routers.each_ref().map(|it| &it.namespace))?;
    let generator = std::cell::RefCell::new(routers[0].generator(&table, Family::V4, Popularity::Uniform)?);
    let rates = compare(&routers, |router| Ok(router.throughput(&mut generator.borrow_mut(), 1)? / 1e3))?;
    for (router, is_drained) in routers.iter().zip([false, false, false, true]) {
        let delivered = router.delivered()?;
        let share = *delivered.last().unwrap_or(&0) as f64 / delivered.iter().sum::<u64>() as f64;
        ensure!((share - f64::from(is_drained)).abs() < 0.001, "the backup took {share} of the packets");
    }
    Ok(rates)
}

/// One thread opens, accepts and resets them, so the rate includes the work of both ends.
fn connections(masquerade: Masquerade) -> Result<[Series; 4]> {
    let lab = || NatRouter::new(AMPLE, masquerade);
    let labs = [lab()?, lab()?, lab()?, lab()?];
    let _daemons = start_on(labs.each_ref().map(|it| &it.router))?;
    let sites = hosts(&Family::V4.prefixes(64), 16);
    compare(&labs, |lab| {
        let listener = lab.receiver.enter(|| TcpListener::bind("0.0.0.0:0"))?;
        let link = if std::ptr::eq(lab, &labs[3]) { Link::BACKUP } else { Link::PRIMARY };
        lab.sender.enter(|| {
            let (port, start, mut count) = (listener.local_addr()?.port(), Instant::now(), 0);
            while start.elapsed() < WINDOW {
                let mut client = TcpStream::connect((sites[count % sites.len()], port))?;
                let (server, peer) = listener.accept()?;
                ensure!(peer.ip() == link.router(Family::V4), "a connection took the other uplink");
                socket2::SockRef::from(&server).set_linger(Some(Duration::ZERO))?;
                drop(server);
                count += usize::from(client.read(&mut [0]).is_err());
            }
            Ok(count as f64 / start.elapsed().as_secs_f64())
        })
    })
}
