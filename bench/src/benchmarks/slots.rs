//! How close to the edges of its slots a scheduled redirect begins and ends, on real traffic.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use tte_bench::{Benchmark, Figure, Series, Target, tte_binary};
use tte_lab::{Daemon, Family, Installation, Link, Rate, Topology, UdpLoad, UdpTraffic, hosts};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "slots",
    about: "From the edge of a slot to the last packet that takes the old link, early or late",
    needs_root: true,
    run,
};

const EDGES: usize = 20;
const ALLOWED_MS: f64 = 20.0;
/// The sender wakes every 2 ms, which is as fine as this can measure.
const LOAD: Rate = Rate(8e6);

/// The rule acts in every even second.
const CONFIG: &str = "[[link]]\ninterface = 'pri'\ncapacity = '100Mbit'
    [[backup]]\nprotects = 'pri'\ninterface = 'bak'\nvia = '10.3.0.2'\nname = 'night'
    [[rule]]\ndestination = '10.9.0.0/16'\nredirect = 'night'\nwhen = '2020-01-01 00:00 for 1s every 2s'";

fn run() -> Result<Vec<Figure>> {
    let (lab, prefixes) = (Topology::new(Rate(100e6))?, [Family::V4.destinations()]);
    lab.route(&prefixes, Link::PRIMARY)?;
    let mut figures = Vec::new();
    for hook in ["xdp", "tc"] {
        let config = format!("[dataplane]\nhook = '{hook}'\n{CONFIG}");
        let _daemon = Daemon::start(Installation::new(tte_binary()?, &config)?, &lab.router)?;
        let traffic = UdpTraffic::start(&lab.sender, &lab.receiver, UdpLoad::new(hosts(&prefixes, 4), LOAD))?;
        // Both neighbours are resolved by then.
        thread::sleep(Duration::from_secs(2));
        let errors = Series::new("median", (0..EDGES).map(|_| next_edge(&traffic)).collect::<Result<_>>()?);
        let worst = Series::exact("worst", errors.rounds.iter().copied().fold(0.0, f64::max));
        let figure = |subject| {
            Figure::new(format!("{hook}, {EDGES} edges"), "ms", subject, Series::exact("allowed", ALLOWED_MS))
        };
        figures.extend([figure(worst).target(Target::AtMost(1.0)), figure(errors)]);
    }
    Ok(figures)
}

/// The error of the next edge that is not too near, in milliseconds.
fn next_edge(traffic: &UdpTraffic) -> Result<f64> {
    const MARGIN: Duration = Duration::from_millis(300);
    let (start, now) = (Instant::now(), SystemTime::UNIX_EPOCH.elapsed()?);
    let edge = Duration::from_secs((now + MARGIN).as_secs() + 1);
    let before = (edge - now).min(2 * MARGIN);
    thread::sleep(edge - now + MARGIN);
    let report = traffic.since(start + (edge - now - before))?;
    let old = if edge.as_secs().is_multiple_of(2) { Link::PRIMARY } else { Link::BACKUP };
    ensure!(report.loss() == 0.0 && report.path_changes() == 4, "not one clean change for each: {report}");
    Ok(report.last_on(old).context("no packet took the old link")?.abs_diff(before).as_secs_f64() * 1e3)
}
