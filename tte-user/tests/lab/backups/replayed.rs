//! The sub-interface draft's example in replay, with its own figures, from a capture of each encoding.

use std::time::Duration;

use anyhow::{Context, Result};
use tte_core::config::PortEncoding;
use tte_core::units::Rate;
use tte_proto::isis::packet::*;
use tte_proto::isis::{Level, NodeId, SystemId, frame};
use tte_replay::input::{InputFile, Progress};
use tte_replay::network::{Graph, Network, Options};
use tte_replay::{Outcome, Overrides, Run, Scenario};

use crate::harness::figure;
use crate::isis::tshark::pcap;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const A: u8 = 0;
const B: u8 = 1;
const C: u8 = 2;
const D: u8 = 3;
const SHARED_PORT: u32 = 99;

/// A sends B 70 Gbit/s and C 60, and D sends C 20.
const MATRIX: &str = "0 70e9 60e9 0  0 0 0 0  0 0 0 0  0 0 20e9 0\n";

/// Two routers, the metric, and the capacity in Gbit/s.
type Cable = (u8, u8, u32, u64);

/// The draft gives no capacity for B to C or A to D, which must not limit anything.
const DRAFT: [Cable; 5] = [(A, B, 10, 100), (B, C, 10, 400), (A, D, 15, 400), (C, D, 10, 50), (C, D, 10, 50)];

fn node(router: u8) -> NodeId {
    NodeId::router(SystemId([0, 0, 0, 0, 0, router + 1]))
}

/// As the draft says, each sub-interface of D and C states the bandwidth of its whole port.
fn lsp(router: u8, cables: &[Cable], encoding: PortEncoding) -> Pdu {
    let (mut tlvs, mut shared) =
        (vec![Tlv::Hostname(NAMES[usize::from(router)].into())], PortRelationship::default());
    for (local, &(a, b, metric, gbit)) in
        (1..).zip(cables).filter(|(_, cable)| cable.0 == router || cable.1 == router)
    {
        let (id, max_bandwidth) = (node(a + b - router), Some(Rate::from_mbps(1000 * gbit)));
        let mut attributes = LinkAttributes {
            ids: Some(LinkIds { local, remote: local }),
            max_bandwidth,
            ..Default::default()
        };
        if (a, b) == (C, D) {
            let load = PortLoad {
                max_bandwidth,
                utilized_bandwidth: (router == D).then(|| Rate::from_mbps(20_000)),
            };
            attributes.port =
                (encoding == PortEncoding::SubTlv).then_some(PortInformation { port: SHARED_PORT, load });
            (shared.neighbor, shared.port.local, shared.load) = (id, SHARED_PORT, load);
            shared.members.push(local);
        }
        tlvs.push(Tlv::Neighbors { topology: 0, entries: vec![Neighbor { id, metric, attributes }] });
    }
    tlvs.extend((encoding == PortEncoding::Tlv && !shared.members.is_empty()).then_some(Tlv::Port(shared)));
    let entry = LspEntry { lifetime: 1200, id: node(router).fragment(0), sequence: 1, checksum: 0 };
    Pdu::Lsp(Lsp { level: Level::Two, entry, overload: false, attached: false, level_two_router: true, tlvs })
}

fn replay(cables: &[Cable], encoding: PortEncoding, control: Option<Overrides>) -> Result<Outcome> {
    let framed =
        |router| Ok(frame::ethernet([2; 6], &Codec::default().encode(&lsp(router, cables, encoding))?));
    let capture = pcap(&(A..=D).map(framed).collect::<Result<Vec<_>>>()?)?;
    let (graph, matrix) =
        (Graph::read(&InputFile::open(capture.path())?)?, InputFile::from_bytes("matrix", MATRIX));
    let options = Options { step: Some(Duration::from_secs(300)), ..Options::default() };
    let network = Network::open(graph, matrix, options, &Progress::default())?;
    Ok(network.run(&Run { control, timeline: Some(Run::COLUMNS), ..Run::default() })?)
}

/// A port's load at the end, in Gbit/s.
fn load(outcome: &Outcome, name: &str) -> Result<f64> {
    let port = outcome.ports.iter().find(|port| port.link == name).context(format!("no port {name}"))?;
    Ok(port.series.last().context("no timeline")?.mean * port.capacity_bps as f64 / 1e9)
}

#[test]
fn it_settles_at_thirty_and_thirty_with_either_encoding() -> Result<()> {
    for encoding in [PortEncoding::Tlv, PortEncoding::SubTlv] {
        let outcome = replay(&DRAFT, encoding, Some(Overrides::default()))?;
        let (by_b, by_d) = (load(&outcome, "a -> b")? - 70.0, load(&outcome, "d -> c, c")? - 20.0);
        figure(format!("the draft's example in replay, {encoding}: {by_b:.2} Gbit/s by B, {by_d:.2} by D"));
        assert!((by_b - 30.0).abs() < 1.0 && (by_d - 30.0).abs() < 1.0);
    }
    Ok(())
}

#[test]
fn links_that_are_taken_as_independent_overload_their_port() -> Result<()> {
    // With a link from A to D for each sub-interface, routing itself splits equally over three paths.
    let equal = [&DRAFT[..2], &[(A, D, 10, 400); 2], &DRAFT[3..]].concat();
    let outcome = replay(&equal, PortEncoding::Tlv, None)?;
    for (port, gbit) in [("b -> c", 20.0), ("a -> d", 20.0), ("a -> d #2", 20.0), ("d -> c, c", 60.0)] {
        assert!((load(&outcome, port)? - gbit).abs() < 0.01, "{port}");
    }
    assert!((outcome.overload_bytes / (10e9 / 8.0 * 300.0) - 1.0).abs() < 0.001);

    let unaware = replay(&DRAFT, PortEncoding::None, Some(Overrides::default()))?;
    assert!(load(&unaware, "d -> c")? + load(&unaware, "d -> c #2")? > 55.0);
    Ok(())
}
