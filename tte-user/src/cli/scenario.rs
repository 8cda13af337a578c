//! What `tte replay` and `tte tune` are given: the traffic, and the routers that carry it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{ArgGroup, Args};
use tte_core::control::Settings;
use tte_replay::Scenario;
use tte_replay::input::{InputFile, parse_duration};
use tte_replay::network::{self, Graph, Network};
use tte_replay::router::{NextHops, Router, Setup, TrueCapacity};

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
    /// CSV, pcap, pcapng or a recording, gzipped or not
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// The prefixes that divide a capture into flows [default: /24 and /48], or an MRT dump of BGP's paths
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,
    /// The link of some next hops of the MRT dump, such as 192.0.2.1=wan1 or AS64500=wan1; may be repeated
    #[arg(long = "next-hop", value_name = "ADDRESS|SUBNET|ASn=LINK", requires = "routes")]
    next_hops: Vec<NextHops>,
    /// The link of traffic that the trace names none for [default: the only protected one]
    #[arg(long, value_name = "INTERFACE")]
    link: Option<String>,
}

#[derive(Debug, Args)]
#[group(conflicts_with = "NetworkOptions")]
#[command(next_help_heading = "One router")]
struct SenderOptions {
    /// Senders back off under loss, as TCP does, and tte measures what each path delivers
    #[arg(long)]
    reactive: bool,
    /// What an interface really carries, such as eth2=100Mbit or eth2=0@5m; implies --reactive; may be repeated
    #[arg(long = "true-capacity", value_name = "INTERFACE=RATE[@FROM]", conflicts_with = "optimal")]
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
    /// Multiplies every demand
    #[arg(long, value_name = "FACTOR", default_value = "1", allow_negative_numbers = true)]
    scale: f64,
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
        let Self { config, router, senders, network, .. } = self;
        Ok(match (&router.trace, network.topology.as_ref().zip(network.matrices.as_ref())) {
            (Some(trace), _) => Box::new(senders.apply(router.open(trace, config.as_deref())?)?),
            (_, Some((topology, matrices))) => {
                let (settings, seed, learning) =
                    config.as_deref().map(config_file::load_for_network).transpose()?.unwrap_or_default();
                let graph = Graph::read_with(&InputFile::open(topology)?, &learning)?;
                Box::new(network.open(graph, matrices, settings, seed.unwrap_or_default())?)
            }
            (None, None) => Box::new(senders.apply(Router::example(seed.unwrap_or_default())?)?),
        })
    }

    /// The files that are read.
    pub(super) fn files(&self) -> impl Iterator<Item = &Path> {
        let Self { config, router, network, .. } = self;
        let files = [config, &router.trace, &router.routes, &network.topology, &network.matrices];
        files.into_iter().filter_map(Option::as_deref)
    }
}

impl RouterOptions {
    fn open(&self, trace: &Path, config: Option<&Path>) -> Result<Router> {
        let config = config.map(config_file::load).transpose()?;
        let trace = InputFile::open(trace)?;
        let routes = self.routes.as_deref().map(InputFile::open).transpose()?;
        let setup = Setup {
            config: config.as_ref(),
            routes: routes.as_ref(),
            next_hops: &self.next_hops,
            link: self.link.as_deref(),
        };
        Ok(with_progress_bar("reading", trace.size(), |progress| Router::open(&trace, setup, progress))?)
    }
}

impl SenderOptions {
    fn apply(&self, router: Router) -> Result<Router> {
        let is_reactive = self.reactive || !self.capacities.is_empty();
        Ok(if is_reactive { router.with_reactive_senders(&self.capacities)? } else { router })
    }
}

impl NetworkOptions {
    fn open(&self, graph: Graph, matrices: &Path, settings: Settings, seed: u64) -> Result<Network> {
        let matrices = InputFile::open(matrices)?;
        let options = network::Options {
            step: self.step,
            scale: self.scale,
            igp_delay: self.igp_delay.unwrap_or(network::DEFAULT_IGP_DELAY),
            failures: self.failures.clone(),
            settings,
            seed,
            ..network::Options::default()
        };
        let size = matrices.size();
        Ok(with_progress_bar("reading", size, |progress| Network::open(graph, matrices, options, progress))?)
    }
}
