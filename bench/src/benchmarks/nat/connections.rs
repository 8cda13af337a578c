//! Whether connections survive all that can happen to the daemon.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_bench::{Benchmark, Figure, Series, Target};
use tte_lab::{Direction, Family, Link, Masquerade, NatRouter, Signal, TransferLoad, Transfers};

use super::{CAPACITY, FIREWALLS, start};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "nat-connections",
    about: "10,000 TCP connections behind NAT, through moves, reloads of tte and of the firewall, restarts and kills",
    needs_root: true,
    run,
};

const CONNECTIONS: usize = 10_000;
const STEP: Duration = Duration::from_millis(2500);

fn run() -> Result<Vec<Figure>> {
    Ok(FIREWALLS.into_iter().map(survive).collect::<Result<Vec<_>>>()?.concat())
}

fn survive((masquerade, name): (Masquerade, &str)) -> Result<Vec<Figure>> {
    let lab = NatRouter::new(CAPACITY, masquerade)?;
    lab.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
    let mut daemon = start(&lab.router, &NatRouter::config(CAPACITY))?;
    let traffic = [Direction::Up, Direction::Down].map(|direction| {
        let load = TransferLoad::new(Family::V4, direction, CAPACITY * 0.4);
        Transfers::start(
            &lab.sender,
            &lab.receiver,
            TransferLoad { per_second: 125.0, duration: 2 * STEP, ..load },
        )
    });
    let traffic = traffic.into_iter().collect::<Result<Vec<_>>>()?;
    let (began, mut lapses) = (Instant::now(), Vec::new());
    while traffic.iter().map(|it| it.outcomes().begun).sum::<usize>() < CONNECTIONS {
        for args in [&["drain", "pri"][..], &["reload"], &["pause", "pri"], &["drain", "pri"]] {
            daemon.ask(args)?.success()?;
            thread::sleep(STEP);
        }
        match masquerade {
            Masquerade::Nftables => lab.load_firewall(NatRouter::FIREWALL)?,
            Masquerade::Iptables => {
                drop(lab.router.sh("saved=$(iptables-save); echo \"$saved\" | iptables-restore")?)
            }
        }
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            thread::sleep(STEP);
            let ended = Instant::now();
            daemon.end(signal)?;
            thread::sleep(STEP);
            let accepted = traffic[0].outcomes().accepted;
            let last = accepted.iter().rfind(|it| it.1 == Link::BACKUP.router(Family::V4));
            lapses.extend(last.map(|it| (it.0 - ended).as_secs_f64()));
            daemon.restart(&lab.router)?;
            daemon.ask(&["drain", "pri"])?.success()?;
        }
    }
    traffic.iter().for_each(|it| it.scale(0.0));
    let outcomes = traffic.iter().map(Transfers::finish).collect::<Result<Vec<_>>>()?;
    let sum = |name, count: &dyn Fn(&tte_lab::Outcomes) -> usize| {
        Series::exact(name, outcomes.iter().map(count).sum::<usize>() as f64)
    };
    ensure!(lab.leaks()? == 0, "{} packets left with a wrong address", lab.leaks()?);
    let latest = Series::exact("the last diverted connection", lapses.into_iter().fold(0.0, f64::max));
    Ok(vec![
        Figure::new(name, "connections", sum("broken", &|it| it.broken), sum("all", &|it| it.begun))
            .target(Target::AtMost(0.0)),
        Figure::new(
            name,
            "connections",
            sum("on the backup", &|it| it.by(Link::BACKUP, began)),
            sum("all", &|it| it.begun),
        ),
        Figure::new(format!("{name}, after the daemon's end"), "s", latest, Series::exact("the target", 2.0))
            .target(Target::AtMost(1.0)),
    ])
}
