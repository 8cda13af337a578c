//! A path that carries traffic is withdrawn, amid a storm of other updates on 3M paths.

use std::io::Write;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use tte::api::Client;
use tte_bench::rig::{Pace, Popularity, Router, Table};
use tte_bench::{Benchmark, Figure, Series, Target};
use tte_lab::{Family, wait_for};

use super::bytes::{self, IPV4_UNICAST, SENDS_PATHS};
use super::session::{self, DAEMON, OWN_ASN, PROVIDERS};
use super::{PREFIXES, backup, links};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "bgp-withdrawal",
    about: "From a withdrawal to the last packet on its path, amid 100,000 other updates a second",
    needs_root: true,
    run,
};

const TRIALS: usize = 200;
const LIMIT_MS: f64 = 100.0;
const BURST: usize = 500;
const BURST_PERIOD: Duration = Duration::from_millis(5);
const STORM_UPDATES: usize = 100_000;
/// Between bursts of packets. A trial may read longer by as much.
const PACKET_PAUSE: Duration = Duration::from_millis(10);
const POLL: Duration = Duration::from_millis(1);
/// The provider behind the backup's counted neighbour.
const BACKUP: usize = 1;

fn run() -> Result<Vec<Figure>> {
    let Some(table) = super::table()? else { return Ok(Vec::new()) };
    let router = Router::new(&table)?;
    let listener = router.namespace.enter(|| TcpListener::bind(DAEMON))?;
    let daemon = router.start_tte(&(links("interval = '50ms'") + &backup()))?;
    let (mut stream, _) = listener.accept()?;
    session::open(&mut stream, OWN_ASN, Ipv4Addr::new(10, 1, 0, 1), SENDS_PATHS)?;
    (0..PROVIDERS.len())
        .try_for_each(|provider| stream.write_all(&session::full_table(provider, &table.0, true)))?;
    let client = Client::new(daemon.installation.socket());
    wait_for("the tables", || {
        ensure!(client.bgp()?.neighbors[0].paths == Some(3 * PREFIXES as u64), "paths are missing");
        Ok(())
    })?;

    let prefix = *table.0.iter().find(|it| it.prefix_len() == 24).context("the table has no /24")?;
    let mut generator = router.generator(&Table(vec![prefix]), Family::V4, Popularity::Single)?;
    daemon.ask(&["drain", "pri"])?.success()?;
    let (stream, is_over) = (Mutex::new(stream), AtomicBool::new(false));
    let times = router.while_sending(&mut generator, 1, Pace::Resting(PACKET_PAUSE), || {
        thread::scope(|scope| {
            let storm = scope.spawn(|| storm(&stream, &table, prefix, &is_over));
            let times: Result<Vec<f64>> = (0..TRIALS).map(|_| trial(&router, &stream, prefix)).collect();
            is_over.store(true, Ordering::Relaxed);
            storm.join().ok().context("the storm panicked")?.and(times)
        })
    });
    let mut times = times.with_context(|| daemon.log())?;
    times.sort_by(f64::total_cmp);
    let figure = |name: &str, percentile: usize| {
        let time = Series::exact(name, times[times.len() * percentile / 100 - 1]);
        Figure::new("withdrawal to its last packet", "ms", time, Series::exact("the limit", LIMIT_MS))
    };
    Ok(vec![figure("p99", 99).target(Target::AtMost(1.0)), figure("median", 50)])
}

fn send(stream: &Mutex<TcpStream>, bytes: &[u8]) -> Result<()> {
    Ok(stream.lock().unwrap_or_else(PoisonError::into_inner).write_all(bytes)?)
}

/// Each update has one prefix, and changes the order of its backups.
fn storm(stream: &Mutex<TcpStream>, table: &Table, spared: IpNet, is_over: &AtomicBool) -> Result<()> {
    let prefixes: Vec<_> = table.thinned(STORM_UPDATES).0.into_iter().filter(|&it| it != spared).collect();
    let round = |beyond: &'static [u32]| {
        let update = move |prefix: &IpNet| session::announcement(BACKUP, &[*prefix], beyond, true);
        prefixes.chunks(BURST).map(move |burst| burst.iter().flat_map(update).collect::<Vec<u8>>())
    };
    let bursts: Vec<_> = round(&[1]).chain(round(&[1, 2, 3, 4, 5, 6, 7])).collect();
    let start = Instant::now();
    for (tick, burst) in (1..).zip(bursts.iter().cycle()).take_while(|_| !is_over.load(Ordering::Relaxed)) {
        send(stream, burst)?;
        thread::sleep((BURST_PERIOD * tick).saturating_sub(start.elapsed()));
    }
    Ok(())
}

/// Milliseconds from the withdrawal until a packet is seen to go elsewhere.
fn trial(router: &Router, stream: &Mutex<TcpStream>, prefix: IpNet) -> Result<f64> {
    send(stream, &session::announcement(BACKUP, &[prefix], &[], true))?;
    until_packets(router, true)?;
    let start = Instant::now();
    send(stream, &bytes::withdraw(IPV4_UNICAST, &bytes::nlri(prefix, Some(BACKUP as u32))))?;
    until_packets(router, false)?;
    Ok(start.elapsed().as_secs_f64() * 1e3)
}

/// Waits for packets of which all, or none, take the backup.
fn until_packets(router: &Router, on_backup: bool) -> Result<()> {
    let (start, mut before) = (Instant::now(), router.delivered()?);
    loop {
        thread::sleep(POLL);
        let after = router.delivered()?;
        let gained: Vec<u64> = after.iter().zip(&before).map(|(after, before)| after - before).collect();
        let (all, diverted) = (gained.iter().sum::<u64>(), gained[gained.len() - 1]);
        if all > 0 && diverted == if on_backup { all } else { 0 } {
            return Ok(());
        }
        ensure!(start.elapsed() < Duration::from_secs(30), "the packets did not change their path");
        before = after;
    }
}
