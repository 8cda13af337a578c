//! What it costs one router to protect all of its links, for every destination of a large network.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use tte_bench::{Benchmark, Figure, ROUNDS, Series, Target, seconds};
use tte_core::backups::{
    Destinations, Exit, IgpBackups, LocalInterface, Options, PayloadType, Planner, Protected, Surroundings,
};
use tte_core::topology::{Edge, LabelRange, PrefixSid, Reach, Router, Sid, Spf, Topology};
use tte_core::units::{EdgeId, RouterId};
use tte_lab::shared_data;
use tte_replay::input::InputFile;
use tte_replay::network::Graph;

pub const BENCHMARK: Benchmark = Benchmark {
    name: "backups",
    about: "Alternates and tunnels for every link and destination of one router of Kdl, against one SPF",
    needs_root: false,
    run,
};

/// The daemon's whole work is measured on every so many routers.
const STRIDE: usize = 25;

fn run() -> Result<Vec<Figure>> {
    let Some(path) = shared_data("topologies/Kdl.graphml") else { return Ok(Vec::new()) };
    let graph = Graph::read(&InputFile::open(&path)?)?;
    let (topology, priced) = (with_segments(graph.topology(), false), with_segments(graph.topology(), true));
    let destinations = Destinations::new(&topology);
    let all: Vec<_> = topology.routers().map(|(router, _)| router).collect();
    let spf = || mean(&all, |router| Ok(Spf::from(&topology, router).order().len()));

    // Each round goes through all routers: one that was repeated would teach the processor its branches.
    let (mut times, mut baseline) = (vec![Vec::new(); all.len()], Vec::new());
    for _ in 0..ROUNDS {
        baseline.push(spf()?);
        for &router in &all {
            times[router.index()].push(mean(&[router], |router| Ok(plan(&topology, &destinations, router)))?);
        }
    }
    let mut by_neighbours = BTreeMap::<usize, Vec<Series>>::new();
    for (&router, times) in all.iter().zip(times) {
        let neighbours: BTreeSet<_> = Exit::all(&topology, router).iter().map(|it| it.neighbour).collect();
        by_neighbours.entry(neighbours.len()).or_default().push(Series::new("tte", times));
    }
    let judge = |(neighbours, routers): (usize, Vec<Series>)| {
        let title = format!("neighbours: {neighbours}, the slowest of {} routers", routers.len());
        let slowest = routers.into_iter().max_by(|a, b| a.median.total_cmp(&b.median))?;
        let figure = Figure::new(title, "us", slowest, Series::new("SPF", baseline.clone()));
        Some(figure.target(Target::AtMost((2 * neighbours + 4) as f64)))
    };
    let mut figures: Vec<_> = by_neighbours.into_iter().filter_map(judge).collect();

    let some: Vec<_> = all.iter().copied().step_by(STRIDE).collect();
    for (title, topology) in [("with the daemon's tables", &topology), ("and every remote port", &priced)] {
        let whole = || mean(&some, |router| publish(topology, router));
        figures.push(Figure::compare(title, "us", ROUNDS, ("tte", whole), ("SPF", spf))?);
    }
    Ok(figures)
}

/// In microseconds a router.
fn mean(routers: &[RouterId], work: impl Fn(RouterId) -> Result<usize>) -> Result<f64> {
    let all = || routers.iter().map(|&router| work(router)).sum::<Result<usize>>();
    Ok(seconds(all)? * 1e6 / routers.len() as f64)
}

/// Finds the backups of every prefix on each of its primaries, from nothing, and counts them.
fn plan(topology: &Topology, destinations: &Destinations, router: RouterId) -> usize {
    let (mut planner, mut found, mut count) = (Planner::new(topology, router), Vec::new(), 0);
    let (payload, options) = (PayloadType::Ip { ipv6: false }, Options::default());
    for (_, destination) in destinations.iter() {
        for exit in 0..planner.exits().len() {
            if planner.is_primary(exit, &destination.origins)
                && planner.backups(exit, &destination.origins, payload, options, &mut found).is_ok()
            {
                count += found.len();
            }
        }
    }
    count
}

/// All that the daemon does after a change: it also indexes the prefixes, and files backups for each kind of flow.
fn publish(topology: &Topology, router: RouterId) -> Result<usize> {
    let interface = |edge: EdgeId| LocalInterface {
        ifindex: edge.0,
        port: edge.0,
        addresses: vec![IpNet::new_assert(address(edge), 31)],
        stations: Vec::new(),
    };
    let protected = |edge: EdgeId| Protected { ifindex: edge.0, options: Options::default() };
    let surroundings = Surroundings {
        interfaces: topology.edges_from(router).map(interface).collect(),
        protected: topology.edges_from(router).map(protected).collect(),
        stale: Vec::new(),
    };
    let table = IgpBackups::new(topology, router).table(&surroundings);
    ensure!(table.unknown_links.is_empty(), "a link was not found in the topology");
    Ok(table.entries.len())
}

/// The same network with SR-MPLS: each router has a loopback with a node segment, and each link an adjacency segment.
fn with_segments(plain: &Topology, ports: bool) -> Topology {
    let mut topology = Topology::default();
    for (id, router) in plain.routers() {
        let sid = PrefixSid { sid: Sid::Index(id.0), node: true, no_php: false, explicit_null: false };
        let loopback = IpAddr::V4(Ipv4Addr::from_bits(0x0aff_0000 + id.0));
        topology.add_router(Router {
            prefixes: vec![Reach { prefix: loopback.into(), metric: 0, sid: Some(sid) }],
            srgb: vec![LabelRange { first: 16_000, size: 8000 }],
            ..router.clone()
        });
    }
    plain.ports().filter(|_| ports).for_each(|(_, &port)| _ = topology.add_port(port));
    for (id, edge) in plain.edges() {
        topology.add_edge(Edge {
            port: edge.port.filter(|_| ports),
            local_addresses: vec![address(id)],
            adjacency_sid: Some(Sid::Label(24_000 + id.0)),
            ..edge.clone()
        });
    }
    topology
}

fn address(edge: EdgeId) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0000 + 2 * edge.0).into()
}
