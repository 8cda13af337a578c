//! How the cost of a PCC's synchronisation grows with its LSPs.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, ensure};
use tte_bench::{Benchmark, Figure, Target, seconds};
use tte_core::config::PceConfig;
use tte_core::topology::{Edge, Port, Router, Sid, Topology};
use tte_core::units::{Rate, RouterId, Time};
use tte_proto::pcep::network::Network;
use tte_proto::pcep::packet::*;
use tte_proto::pcep::pce::Pce;

pub const BENCHMARK: Benchmark = Benchmark {
    name: "pcep",
    about: "a PCE that takes in 10,000 LSPs, against 1,000",
    needs_root: false,
    run,
};

const ROUNDS: usize = 21;
/// The routers stand in a square of this side.
const SIDE: u8 = 10;
/// What `tte pce` reads at once.
const READ_BYTES: usize = 16 << 10;

fn run() -> Result<Vec<Figure>> {
    let figure = |title, delegated| {
        let (many, few) = (session(10_000, delegated)?, session(1_000, delegated)?);
        let (many, few) =
            (("10,000 LSPs", || synchronise(&many, 10_000)), ("1,000 LSPs", || synchronise(&few, 1_000)));
        Ok(Figure::compare(title, "ms", ROUNDS, many, few)?.target(Target::AtMost(12.0)))
    };
    [figure("reported", false), figure("delegated, and each path examined", true)].into_iter().collect()
}

/// From the first byte until the PCE has nothing left to do.
fn synchronise(bytes: &[u8], lsps: usize) -> Result<f64> {
    let (peer, now) = (address(0), Time::ZERO);
    let mut pce =
        Pce::new(PceConfig::parse(format!("[[pce.peer]]\naddress = '{peer}'").as_bytes(), "pce.toml")?);
    pce.learn(Some(Network::new(&grid(), None)), Vec::new());
    pce.connect(peer, now)?;
    let took = seconds(|| {
        bytes.chunks(READ_BYTES).for_each(|chunk| pce.receive(peer, chunk, now));
        while pce.deadline() <= now {
            pce.poll(now);
            pce.take_output(peer);
        }
        Ok(())
    })?;
    ensure!(pce.peers().all(|peer| peer.synchronised && peer.lsps == lsps), "the PCE lacks LSPs");
    ensure!(pce.lsps().all(|(_, lsp)| lsp.problem.is_none()), "the PCE has not placed every LSP");
    Ok(took * 1e3)
}

fn address(router: u8) -> IpAddr {
    Ipv4Addr::new(10, 255, 1, router).into()
}

/// A router reaches its neighbour N by the label 100 + N.
fn grid() -> Topology {
    let mut topology = Topology::default();
    for router in 0..SIDE * SIDE {
        topology.add_router(Router { addresses: vec![address(router)], ..Router::new(router.to_string()) });
    }
    let across = (0..SIDE * SIDE).filter(|it| it % SIDE > 0).map(|it| (it - 1, it));
    for (a, b) in across.chain((SIDE..SIDE * SIDE).map(|it| (it - SIDE, it))) {
        for (from, to) in [(a, b), (b, a)].map(|(from, to)| (RouterId(from.into()), RouterId(to.into()))) {
            let port = Some(topology.add_port(Port {
                router: from,
                id: None,
                capacity: Rate::from_mbps(100_000),
                load: None,
            }));
            topology.add_edge(Edge {
                port,
                adjacency_sid: Some(Sid::Label(100 + to.0)),
                ..Edge::new(from, to, 10)
            });
        }
    }
    topology
}

/// All that the router in the corner says. Its LSPs lead to each of the others in turn, across and then down.
fn session(lsps: u32, delegated: bool) -> Result<Vec<u8>> {
    let report = |plsp_id: u32| {
        let tail = (plsp_id % u32::from(SIDE * SIDE - 1)) as u8 + 1;
        let hops = (1..=tail % SIDE).chain((1..=tail / SIDE).map(|row| row * SIDE + tail % SIDE));
        let segments = hops.map(|hop| Segment::new(Some(SegmentId::Label(100 + u32::from(hop))), None));
        let ends = Endpoints { source: address(0), destination: address(tail) };
        let lsp = LspObject {
            plsp_id,
            delegated,
            synchronising: true,
            operational: Operational::UP,
            name: Some(format!("lsp-{plsp_id}")),
            identifiers: Some(Identifiers { ends, lsp_id: 0, tunnel_id: 0 }),
            ..LspObject::default()
        };
        let ero = Some(Route { setup: SetupType::SR_MPLS, segments: segments.collect() });
        Record { lsp: Some(lsp), ero, bandwidth: Some(Rate::from_mbps(1)), ..Record::default() }
    };
    let marker = Record { lsp: Some(LspObject::default()), ero: Some(Route::default()), ..Record::default() };
    let capabilities = Capabilities {
        stateful: true,
        update: true,
        sr_mpls: Some(Depth::default()),
        ..Capabilities::default()
    };
    let opening = [Message::Open(Open { capabilities, ..Open::default() }), Message::Keepalive];
    let reports = (1..=lsps).map(report).chain([marker]).map(|record| Message::Report(vec![record]));
    let messages = opening.into_iter().chain(reports).map(|message| message.encode());
    Ok(messages.collect::<Result<Vec<_>, _>>()?.concat())
}
