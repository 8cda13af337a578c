//! BIRD holds three full tables, and sends every path to tte or to a sink.

use std::io::{BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use tte::api::{BackupsQuery, Client};
use tte_bench::rig::{Router, Table};
use tte_bench::{Benchmark, Figure, Series, Target, seconds};
use tte_lab::{BgpDaemon, Bird, wait_for, wait_within};

use super::bytes::RECEIVES_PATHS;
use super::session::{self, OWN_ASN, PROVIDERS, UPDATE};
use super::{PREFIXES, backup, links};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "bgp-tables",
    about: "Taking 3M paths from BIRD, against a sink that only reads them",
    needs_root: true,
    run,
};

const ROUNDS: usize = 3;
const PATHS: usize = PREFIXES * PROVIDERS.len();
const PATIENCE: Duration = Duration::from_secs(300);
const MEMORY_LIMIT_MB: f64 = 150.0;
/// The longest body of an End-of-RIB marker.
const MARKER_BYTES: usize = 11;

fn run() -> Result<Vec<Figure>> {
    let Some(table) = super::table()? else { return Ok(Vec::new()) };
    let router = Router::new(&table)?;
    let (bird, _providers) = loaded_bird(&router, &table)?;
    let mut memory = Vec::new();
    let ready = Figure::compare(
        "3M paths: session to ready",
        "s",
        ROUNDS,
        ("tte", || {
            let (seconds, megabytes) = until_idle(&bird).and_then(|()| to_tte(&router))?;
            memory.push(megabytes);
            Ok(seconds)
        }),
        ("a sink", || until_idle(&bird).and_then(|()| seconds(|| to_sink(&router)))),
    )?;
    let memory = Figure::new(
        "3M paths: more memory",
        "MB",
        Series::new("tte", memory),
        Series::exact("the limit", MEMORY_LIMIT_MB),
    );
    Ok(vec![ready.target(Target::AtMost(1.5)), memory.target(Target::AtMost(1.0))])
}

/// With the sessions of the providers, which must stay open.
fn loaded_bird(router: &Router, table: &Table) -> Result<(Bird, Vec<TcpStream>)> {
    let address = |provider: usize| Ipv4Addr::new(127, 0, 1, provider as u8 + 1);
    let protocol = |provider: usize| {
        format!(
            "protocol bgp {{ local as {OWN_ASN}; neighbor {} as {}; multihop; passive; \
             ipv4 {{ import all; export none; }}; ipv6 {{ import all; export none; }}; }}\n",
            address(provider),
            session::asn_of(provider)
        )
    };
    let protocols: String = (0..PROVIDERS.len()).map(protocol).collect();
    let config =
        format!("router id 10.1.0.1;\nprotocol device {{}}\n{protocols}{}", BgpDaemon::Bird.lines_for_tte());
    let bird = Bird::start(&router.namespace, &config)?;
    let send = |provider: usize| {
        let mut stream =
            wait_for("BIRD to listen", || session::connect(&router.namespace, address(provider)))?;
        session::open(&mut stream, session::asn_of(provider), address(provider), "")?;
        stream.write_all(&session::full_table(provider, &table.0, false))?;
        Ok(stream)
    };
    let providers = (0..PROVIDERS.len()).map(send).collect::<Result<_>>()?;
    wait_within(PATIENCE, "BIRD to have the tables", || {
        let count = bird.run("show route count")?;
        ensure!(count.contains(&format!("Total: {PATHS} of")), "{count}");
        Ok(())
    })?;
    Ok((bird, providers))
}

fn until_idle(bird: &Bird) -> Result<()> {
    wait_for("BIRD to wait for a session", || {
        let state = bird.run("show protocols tte")?;
        ensure!(state.contains("Passive"), "{state}");
        Ok(())
    })
}

fn to_sink(router: &Router) -> Result<()> {
    let address = Ipv4Addr::new(127, 0, 0, 2);
    let mut stream = session::connect(&router.namespace, address)?;
    session::open(&mut stream, OWN_ASN, address, RECEIVES_PATHS)?;
    let (mut stream, mut markers) = (BufReader::with_capacity(1 << 16, stream), 0);
    while markers < 2 {
        let (kind, length) = session::receive(&mut stream)?;
        markers += usize::from(kind == UPDATE && length <= MARKER_BYTES);
    }
    Ok(())
}

/// The seconds from the reload that adds the session until every flow has its backups, and the megabytes that this adds.
fn to_tte(router: &Router) -> Result<(f64, f64)> {
    let daemon = router.start_tte(&links(""))?;
    let (client, before) = (Client::new(daemon.installation.socket()), Router::memory(&daemon)?);
    daemon.installation.configure(&(links("") + &backup()))?;
    let seconds = seconds(|| {
        client.reload()?;
        wait_within(PATIENCE, "tte to have the paths", || {
            let paths = client.bgp()?.neighbors.first().and_then(|neighbor| neighbor.paths);
            ensure!(paths == Some(PATHS as u64), "it has {paths:?}");
            Ok(())
        })
    })?;
    let megabytes = Router::memory(&daemon)? - before;
    let covered: u64 = client
        .backups(BackupsQuery { limit: Some(0), ..BackupsQuery::default() })?
        .links
        .iter()
        .map(|link| link.covered_flows)
        .sum();
    ensure!(covered >= PREFIXES as u64, "only {covered} flows have a backup");
    Ok((seconds, megabytes))
}
