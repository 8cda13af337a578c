//! The least overload that any routing could reach: a multi-commodity flow, with one commodity a destination.

use std::sync::Arc;

use microlp::{ComparisonOp, LinearExpr, OptimizationDirection, Problem};
use rayon::prelude::*;
use tte_core::topology::Routing;

use super::Graph;
use super::epochs::{Epoch, Epochs};
use super::traffic::Traffic;
use crate::{Error, Result};

/// The most routers times directed links. The solver's time grows with about the square of this.
const MAX_VARIABLES: usize = 20_000;
/// The matrices that are solved side by side.
const BATCH: usize = 64;

pub(super) fn overload_bytes(graph: &Graph, mut epochs: Epochs) -> Result<f64> {
    let (routers, edges) = (graph.endpoints().len(), graph.topology.edges().len());
    if routers * edges > MAX_VARIABLES {
        let message = format!(
            "{routers} routers times {edges} directed links is over {MAX_VARIABLES}, too large for the optimum; leave out --optimal"
        );
        return Err(Error::new(&graph.name, message));
    }
    let (mut traffic, mut routing) = (Traffic::new(&graph.topology, 0), None::<Arc<Routing>>);
    let (mut batch, mut bytes) = (Vec::new(), 0.0);
    while let Some(epoch) = epochs.next()? {
        if !routing.replace(Arc::clone(&epoch.routing)).is_some_and(|old| Arc::ptr_eq(&old, &epoch.routing)) {
            traffic.reroute(&epoch.routing);
        }
        traffic.offer(&graph.topology, &epoch.matrix);
        let mut ports = graph.topology.ports().zip(traffic.loads());
        if ports.any(|((_, port), &load)| !port.capacity.is_zero() && load > port.capacity) {
            batch.push(epoch);
        }
        if batch.len() == BATCH {
            bytes += solve_all(graph, &std::mem::take(&mut batch))?;
        }
    }
    Ok(bytes + solve_all(graph, &batch)?)
}

fn solve_all(graph: &Graph, epochs: &[Epoch]) -> Result<f64> {
    let solve = |epoch: &Epoch| {
        let rate = overload(epoch).map_err(|fault| {
            let at = epoch.span.start.as_secs_f64();
            Error::new(
                &graph.name,
                format!("the solver failed on the matrix at {at} s: {fault}; leave out --optimal"),
            )
        })?;
        Ok(rate * epoch.seconds() / 8.0)
    };
    // Summed in order, so that the result does not depend on the threads.
    epochs
        .par_iter()
        .map(solve)
        .collect::<Vec<Result<f64>>>()
        .into_iter()
        .try_fold(0.0, |sum, bytes| Ok(sum + bytes?))
}

/// In bit/s.
fn overload(epoch: &Epoch) -> std::result::Result<f64, String> {
    let topology = epoch.routing.topology();
    // The solver's tolerances suit numbers near one.
    let unit = epoch.matrix.demands().map(|(.., rate)| rate).fold(1.0, f64::max);
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let mut loads = vec![LinearExpr::empty(); topology.ports().len()];
    for (destination, _) in topology.routers() {
        let (demands, spf) = (epoch.matrix.to(destination), epoch.routing.to(destination));
        if demands.iter().all(|&rate| rate == 0.0) {
            continue;
        }
        let senders = &spf.order()[1..];
        let mut balances = vec![LinearExpr::empty(); demands.len()];
        for edge in senders.iter().flat_map(|&router| topology.edges_from(router)).map(|id| topology.edge(id))
        {
            let relays = spf.distance(edge.to).is_some() && !topology.router(edge.to).overloaded;
            if relays || edge.to == destination {
                let flow = problem.add_var(0.0, (0.0, f64::INFINITY));
                balances[edge.from.index()].add(flow, 1.0);
                balances[edge.to.index()].add(flow, -1.0);
                edge.port.inspect(|port| loads[port.index()].add(flow, 1.0));
            }
        }
        for router in senders {
            let balance = std::mem::replace(&mut balances[router.index()], LinearExpr::empty());
            problem.add_constraint(balance, ComparisonOp::Eq, demands[router.index()] / unit);
        }
    }
    for ((_, port), mut load) in topology.ports().zip(loads).filter(|((_, port), _)| !port.capacity.is_zero())
    {
        load.add(problem.add_var(1.0, (0.0, f64::INFINITY)), -1.0);
        problem.add_constraint(load, ComparisonOp::Le, port.capacity.as_f64() / unit);
    }
    let outcome = problem.solve().map_err(|fault| fault.to_string())?;
    let solution = outcome.into_solution().map_err(|_| "it was interrupted")?;
    Ok(solution.objective().max(0.0) * unit)
}
