//! The least overload that any routing could reach: a multi-commodity flow, with one commodity a destination.

mod program;
mod tree;

use rayon::prelude::*;

use super::Graph;
use super::epochs::{Epoch, Epochs};
use crate::{Error, Result};

/// The most routers times directed links, which keeps a matrix to seconds.
const MAX_SIZE: usize = 200_000;
/// The matrices that are solved side by side.
const BATCH: usize = 64;

pub(super) fn overload_bytes(graph: &Graph, mut epochs: Epochs) -> Result<f64> {
    let (routers, edges) = (graph.endpoints().len(), graph.topology.edges().len());
    if routers * edges > MAX_SIZE {
        let message = format!(
            "{routers} routers times {edges} directed links is over {MAX_SIZE}, too large for the optimum; leave out --optimal"
        );
        return Err(Error::new(&graph.name, message));
    }
    let mut bytes = 0.0;
    loop {
        let batch =
            std::iter::from_fn(|| epochs.next().transpose()).take(BATCH).collect::<Result<Vec<_>>>()?;
        if batch.is_empty() {
            return Ok(bytes);
        }
        // Summed in order, so that the result does not depend on the threads.
        for solved in batch.par_iter().map(|epoch| solve(graph, epoch)).collect::<Vec<_>>() {
            bytes += solved?;
        }
    }
}

fn solve(graph: &Graph, epoch: &Epoch) -> Result<f64> {
    let rate = program::least_overload(epoch.routing.topology(), &epoch.matrix).map_err(|fault| {
        let at = epoch.span.start.as_secs_f64();
        Error::new(
            &graph.name,
            format!("the solver failed on the matrix at {at} s: {fault}; leave out --optimal"),
        )
    })?;
    Ok(rate * epoch.seconds() / 8.0)
}
