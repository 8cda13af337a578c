//! The backup's provider loses routes during relief, while short TCP connections keep coming.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_bench::{Benchmark, Figure, Series, Target, tte_binary};
use tte_lab::{
    BgpDaemon, Daemon, EdgeRouter, Family, Installation, Link, Rate, RequestLoad, Requests, Topology,
    Transits, UdpLoad, UdpTraffic, hosts, wait_for,
};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "bgp-provider",
    about: "Connections that fail when the backup's provider withdraws half its prefixes or ends its session",
    needs_root: true,
    run,
};

const CAPACITY: Rate = Rate::mbit(20.0);
/// Above `high`, and within what the link carries, so that any failure is tte's doing.
const LOAD: f64 = 0.9;
const TIMEOUT: Duration = Duration::from_secs(3);
const WATCH: Duration = Duration::from_secs(10);
const PER_SECOND: f64 = 100.0;
const LINKS: &str =
    "link = [{ interface = 'pri', capacity = '20Mbit' }, { interface = 'bak', capacity = '20Mbit' }]\n";

#[derive(Clone, Copy, Debug)]
enum Fault {
    Withdrawal,
    SessionEnd,
}

fn run() -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for daemon in [BgpDaemon::Frr, BgpDaemon::Bird, BgpDaemon::GoBgp] {
        for (fault, title) in [(Fault::Withdrawal, "half withdrawn"), (Fault::SessionEnd, "session ended")] {
            let [with, without] = thread::scope(|scope| {
                [true, false]
                    .map(|has_tte| scope.spawn(move || failures(daemon, fault, has_tte)))
                    .map(|run| run.join())
            })
            .map(|run| run.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            let ((failed, all), (baseline, _)) = (with?, without?);
            let (with, without) =
                (Series::exact("tte", failed as f64), Series::exact("no tte", baseline as f64));
            let figure =
                Figure::new(format!("{daemon:?}, {title}: failed of {all}"), "connections", with, without);
            figures.push(figure.target(Target::AtMost(1.0)));
        }
    }
    Ok(figures)
}

/// How many connections failed, and of how many.
fn failures(daemon: BgpDaemon, fault: Fault, has_tte: bool) -> Result<(usize, usize)> {
    let (lab, prefixes) = (Topology::new(CAPACITY)?, Family::V4.prefixes(48));
    let transits = Transits::start(&lab, &prefixes, Family::V4)?;
    let _router = EdgeRouter::start(&lab, daemon, (&prefixes, Family::V4), daemon.lines_for_tte())?;
    let start_tte = || {
        Daemon::start(Installation::new(tte_binary()?, &(LINKS.to_owned() + &super::backup()))?, &lab.router)
    };
    let _tte = has_tte.then(start_tte).transpose()?;
    let destinations = hosts(&prefixes, 16);
    let traffic =
        UdpTraffic::start(&lab.sender, &lab.receiver, UdpLoad::new(destinations.clone(), CAPACITY * LOAD))?;
    let requests = Requests::start(
        &lab.sender,
        &lab.receiver,
        RequestLoad { destinations, per_second: PER_SECOND, timeout: TIMEOUT },
    )?;
    let report = wait_for("relief", || {
        let report = traffic.measure(Duration::from_secs(1))?;
        ensure!(!has_tte || report.share_on(Link::BACKUP) > 0.1, "{report}");
        Ok(report)
    })?;
    // The prefixes that are diverted are the ones to go.
    let (mut lost, began) = (prefixes.clone(), Instant::now() - Duration::from_secs(1));
    lost.sort_by_key(|&prefix| report.to(prefix).connections_on(Link::BACKUP).is_empty());
    match fault {
        Fault::Withdrawal => transits.lose(&lost[..prefixes.len() / 2])?,
        Fault::SessionEnd => transits.shut_down()?,
    }
    thread::sleep(WATCH + TIMEOUT);
    let ended = requests.since(began);
    Ok((ended.iter().filter(|request| !request.answered).count(), ended.len()))
}
