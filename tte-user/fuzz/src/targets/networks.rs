//! Topologies and traffic matrices.

use std::time::Duration;

use tte_replay::input::{InputFile, Progress};
use tte_replay::network::{Graph, Network, Options};

use super::traces::replay;
use crate::{Target, accepted, parts, texts};

pub const GRAPH: Target = Target { name: "graph", run: graph, seeds: graphs };
pub const MATRICES: Target = Target { name: "matrices", run: matrices, seeds: demands };

const TRIANGLE: &str = "NODES 3\nlabel x y\na 0 0\nb 0 0\nc 0 0\n\nEDGES 6\nlabel src dest weight bw delay\n\
                        e 0 1 1 10 1\ne 1 0 1 10 1\ne 1 2 1 10 1\ne 2 1 1 10 1\ne 0 2 1 10 1\ne 2 0 1 10 1\n";
const GRAPHML: &str = "<?xml version='1.0'?><graphml><key id='r' attr.name='LinkSpeedRaw'/><graph edgedefault='undirected'>\
    <node id='0'><data key='label'>a &amp; b</data></node><node id='1'/><node id='2'/>\
    <edge source='0' target='1'><data key='r'>1e4</data><data key='metric'><![CDATA[2]]></data></edge>\
    <edge source='1' target='2'><data key='LinkSpeed'>9</data><data key='LinkSpeedUnits'>k</data></edge>\
    <edge source='0' target='2' directed='true'/></graph></graphml>";

fn open(graph: &[u8], matrices: &[u8], failures: &[&[u8]]) -> bool {
    let Some(graph) = accepted(Graph::read(&InputFile::from_bytes("graph", graph))) else { return false };
    let failures = failures.iter().map(|text| String::from_utf8_lossy(text).into()).collect();
    let options = Options { step: Some(Duration::from_secs(1)), failures, ..Options::default() };
    let network =
        Network::open(graph, InputFile::from_bytes("matrices", matrices), options, &Progress::default());
    accepted(network).inspect(|network| replay(network)).is_some()
}

fn graph(input: &[u8]) -> bool {
    open(input, b"DEMANDS 2\nd 0 1 15\nd 1 0 2", &[])
}

fn graphs() -> Vec<Vec<u8>> {
    texts([TRIANGLE, GRAPHML])
}

/// Matrices, and then failures.
fn matrices(input: &[u8]) -> bool {
    let parts = parts::split(input);
    open(TRIANGLE.as_bytes(), parts[0], &parts[1..])
}

fn demands() -> Vec<Vec<u8>> {
    vec![
        parts::join(["title\n0 15e3 0 0 0 0 0 0 0\n0;9000,5;0;0;0;0;1;2;3\n", "a-b@1s..1500ms"]),
        parts::join(["DEMANDS 1\nlabel src dest bw\nd 0 1 15\nDEMANDS 1\nd 2 1 3\n", "0,2"]),
        b"time,source,destination,bps\n1,a,b,15 kbit\n0,A,2,7\n1,c,b,9000\n".to_vec(),
    ]
}
