//! Replay of networks.

mod files;
mod model;
mod promises;
mod weeks;

use tte_replay::input::{InputFile, Progress};
use tte_replay::network::{Graph, Network, Options};
use tte_replay::{Outcome, Overrides, Result, Run, Scenario};

/// A REPETITA graph of links that run both ways: their ends, weight, and capacity in Mbit/s.
fn repetita(routers: usize, links: &[(usize, usize, u32, u32)]) -> String {
    let nodes: String = (0..routers).map(|at| format!("n{at} 0 0\n")).collect();
    let edge = |from, to, weight, mbps| format!("edge {from} {to} {weight} {mbps}000 0\n");
    let edges: String = links.iter().flat_map(|&(a, b, w, c)| [edge(a, b, w, c), edge(b, a, w, c)]).collect();
    let count = 2 * links.len();
    format!("NODES {routers}\nlabel x y\n{nodes}\nEDGES {count}\nlabel src dest weight bw delay\n{edges}")
}

fn open(graph: &str, matrices: &str, options: Options) -> Result<Network> {
    let graph = Graph::read(&InputFile::from_bytes("net", graph))?;
    Network::open(graph, InputFile::from_bytes("traffic", matrices), options, &Progress::default())
}

fn without_tte(network: &Network) -> Outcome {
    network.run(&Run::default()).unwrap()
}

fn with_tte(network: &Network) -> Outcome {
    network.run(&Run { control: Some(Overrides::default()), ..Run::default() }).unwrap()
}

fn optimum(network: &Network) -> f64 {
    network.optimum(&Progress::default()).unwrap()
}
