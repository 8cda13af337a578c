//! What `tte replay` and `tte tune` are given: the traffic, and the routers that carry it.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{ArgGroup, Args};
use tte_core::backups;
use tte_replay::Scenario;
use tte_replay::input::{InputFile, parse_duration};
use tte_replay::network::{self, Graph, Network};
use tte_replay::router::{Alias, NextHops, Router, Setup, TrueCapacity, Unit};

use super::progress::with_progress_bar;
use crate::config_file;

#[derive(Debug, Args)]
#[group(skip)]
#[command(group(ArgGroup::new("traffic").required(true).args(["trace", "topology", "example"])))]
pub(super) struct Options {
    /// Generated traffic on a router with two links
    #[arg(long, conflicts_with = "config")]
    example: bool,
    /// The links, backups and settings; a recording has its own, and a network has its own links
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Multiplies all traffic
    #[arg(long, value_name = "FACTOR", default_value = "1", allow_negative_numbers = true)]
    scale: f64,
    /// The time from one poll to the next, where the rows of a poll have different times [default: found from the rows]
    #[arg(long, value_name = "TIME", value_parser = parse_period, conflicts_with = "example")]
    poll: Option<Duration>,
    #[command(flatten)]
    router: RouterOptions,
    #[command(flatten)]
    senders: SenderOptions,
    #[command(flatten)]
    network: NetworkOptions,
}

#[derive(Debug, Args)]
#[group(conflicts_with_all = ["example", "NetworkOptions"])]
#[command(next_help_heading = "One router")]
struct RouterOptions {
    /// Flow records, series from monitoring, CSV, a capture or a recording, gzipped or not; - is standard input
    #[arg(long, value_name = "FILE", num_args = 1..)]
    trace: Vec<PathBuf>,
    /// The prefixes that divide packets or flow records into flows [default: /24 and /48], or an MRT dump of BGP's paths
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,
    /// The link of some next hops of the MRT dump, such as 192.0.2.1=wan1 or AS64500=wan1; may be repeated
    #[arg(long = "next-hop", value_name = "ADDRESS|SUBNET|ASn=LINK", requires = "routes")]
    next_hops: Vec<NextHops>,
    /// The link of traffic that the trace names none for [default: the only protected one]
    #[arg(long, value_name = "INTERFACE")]
    link: Option<String>,
    /// The link that an interface or a series of the trace is, such as 7=wan1 or 'Te0/1 out=wan1'; may be repeated
    #[arg(long = "interface", value_name = "INDEX|NAME=LINK")]
    aliases: Vec<Alias>,
    /// Use only the flow records of this router
    #[arg(long, value_name = "ADDRESS")]
    exporter: Option<IpAddr>,
    /// One packet in N was sampled, whatever the flow records state
    #[arg(long, value_name = "N")]
    sampling: Option<NonZeroU32>,
    /// What the values of series are: bit/s, Mbit/s, byte/s, bytes (until the next poll) or counter (of bytes)
    #[arg(long, value_name = "UNIT")]
    unit: Option<Unit>,
}

#[derive(Debug, Args)]
#[group(conflicts_with = "NetworkOptions")]
#[command(next_help_heading = "One router")]
struct SenderOptions {
    /// Senders back off under loss, as TCP does, and tte measures what each path delivers
    #[arg(long, conflicts_with_all = ["growth", "fail_each"])]
    reactive: bool,
    /// What an interface really carries, such as eth2=100Mbit or eth2=0@5m; implies --reactive; may be repeated
    #[arg(long = "true-capacity", value_name = "INTERFACE=RATE[@FROM]", conflicts_with_all = ["optimal", "growth", "fail_each"])]
    capacities: Vec<TrueCapacity>,
}

#[derive(Debug, Args)]
#[group(conflicts_with = "example")]
#[command(next_help_heading = "A network")]
struct NetworkOptions {
    /// A REPETITA graph, GraphML or a capture of IS-IS, gzipped or not
    #[arg(long, value_name = "FILE", requires = "matrices")]
    topology: Option<PathBuf>,
    /// A matrix on each line, REPETITA demands, or CSV of time, source, destination and rate
    #[arg(long, value_name = "FILE", requires = "topology")]
    matrices: Option<PathBuf>,
    /// How long a matrix without a time lasts [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, allow_hyphen_values = true)]
    step: Option<Duration>,
    /// The most hops that a backup may add to the way to a destination [default: 10]
    #[arg(long, value_name = "HOPS")]
    max_detour: Option<u32>,
    /// The time between a router's advertisements of its loads [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, allow_hyphen_values = true)]
    igp_delay: Option<Duration>,
    /// The link between two routers fails, such as a-b@1h..90m; may be repeated
    #[arg(long = "fail", value_name = "A-B@FROM[..UNTIL]")]
    failures: Vec<String>,
}

impl Options {
    /// Reads and checks all input. The `seed` shapes the example.
    pub(super) fn open(&self, seed: Option<u64>) -> Result<Box<dyn Scenario>> {
        let router = match self.network.topology.as_ref().zip(self.network.matrices.as_ref()) {
            Some((topology, matrices)) => return Ok(Box::new(self.open_network(topology, matrices)?)),
            None if self.example => Router::example(seed.unwrap_or_default())?,
            None => self.open_router()?,
        };
        Ok(Box::new(self.senders.apply(router.scaled(self.scale)?)?))
    }

    fn open_router(&self) -> Result<Router> {
        let RouterOptions { trace, routes, next_hops, link, aliases, .. } = &self.router;
        let RouterOptions { exporter, sampling, unit, .. } = self.router;
        let config = self.config.as_deref().map(config_file::load).transpose()?;
        let files = trace.iter().map(|path| InputFile::open(path)).collect::<Result<Vec<_>, _>>()?;
        let routes = routes.as_deref().map(InputFile::open).transpose()?;
        let (config, routes, link) = (config.as_ref(), routes.as_ref(), link.as_deref());
        let setup =
            Setup { config, routes, next_hops, link, aliases, exporter, sampling, unit, poll: self.poll };
        let size = files.iter().map(InputFile::size).sum();
        Ok(with_progress_bar("reading", size, |progress| Router::open(&files, setup, progress))?)
    }

    fn open_network(&self, topology: &Path, matrices: &Path) -> Result<Network> {
        let (settings, seed, learning) =
            self.config.as_deref().map(config_file::load_for_network).transpose()?.unwrap_or_default();
        let graph = Graph::read_with(&InputFile::open(topology)?, &learning)?;
        let matrices = InputFile::open(matrices)?;
        let options = network::Options {
            step: self.network.step,
            scale: self.scale,
            igp_delay: self.network.igp_delay.unwrap_or(network::DEFAULT_IGP_DELAY),
            failures: self.network.failures.clone(),
            poll: self.poll,
            max_detour: self.network.max_detour.unwrap_or(backups::Options::DEFAULT_MAX_DETOUR),
            settings,
            seed: seed.unwrap_or_default(),
            ..network::Options::default()
        };
        let size = matrices.size();
        Ok(with_progress_bar("reading", size, |progress| Network::open(graph, matrices, options, progress))?)
    }

    /// The files that are read.
    pub(super) fn files(&self) -> impl Iterator<Item = &Path> {
        let Self { config, router, network, .. } = self;
        let files = [config, &router.routes, &network.topology, &network.matrices];
        let files =
            files.into_iter().filter_map(Option::as_deref).chain(router.trace.iter().map(PathBuf::as_path));
        files.map(|path| if path == Path::new("-") { Path::new("/dev/stdin") } else { path })
    }
}

impl SenderOptions {
    fn apply(&self, router: Router) -> Result<Router> {
        let is_reactive = self.reactive || !self.capacities.is_empty();
        Ok(if is_reactive { router.with_reactive_senders(&self.capacities)? } else { router })
    }
}

fn parse_period(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?)
        .filter(|period| !period.is_zero())
        .ok_or_else(|| "it must be longer than 0".into())
}
