//! The linear program of one matrix, solved by generating columns (Dantzig-Wolfe).
//!
//! Every routing to a destination is a mix of trees, and few trees matter. The solver prices the ports so that
//! the trees known so far cost the most; that is the dual program, and its value is the overload of their best
//! mix. Each destination then adds its cheapest tree at those prices. When none is new, the mix is optimal.

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use tte_core::topology::Topology;
use tte_core::units::RouterId;

use super::tree;
use crate::network::demand::Matrix;

/// Less than this share of the largest demand is rounding.
const NOTHING: f64 = 1e-9;

/// The traffic to one router. Rates are shares of the largest demand, since the solver's tolerances suit those.
struct Commodity {
    destination: RouterId,
    demands: Vec<f64>,
    /// What its shortest paths put on each port.
    shortest: Vec<f64>,
    /// For each other tree, what it takes off the ports on which it differs.
    trees: Vec<Vec<(usize, f64)>>,
}

/// In bit/s.
pub(super) fn least_overload(topology: &Topology, matrix: &Matrix) -> Result<f64, String> {
    let unit = matrix.demands().map(|(.., rate)| rate).fold(1.0, f64::max);
    let free = vec![0.0; topology.ports().len()];
    let commodities = topology.routers().map(|(destination, _)| {
        let demands: Vec<_> = matrix.to(destination).iter().map(|rate| rate / unit).collect();
        let shortest = tree::cheapest(topology, destination, &demands, &free);
        Commodity { destination, demands, shortest, trees: Vec::new() }
    });
    let mut commodities: Vec<_> = commodities.collect();
    let excesses = topology.ports().map(|(id, port)| {
        let load: f64 = commodities.iter().map(|commodity| commodity.shortest[id.index()]).sum();
        (!port.capacity.is_zero()).then(|| load - port.capacity.as_f64() / unit)
    });
    let excesses: Vec<_> = excesses.collect();
    loop {
        let (overload, prices) = best_mix(&excesses, &commodities)?;
        if overload < NOTHING {
            return Ok(0.0);
        }
        let added = commodities.iter_mut().map(|commodity| commodity.add_tree(topology, &prices));
        if added.filter(|&added| added).count() == 0 {
            return Ok(overload * unit);
        }
    }
}

/// The overload of the best mix of the known trees, and each port's price: from 0 with room to 1 if overloaded.
/// The `excesses` are those of shortest paths over each port's capacity, if it has one.
fn best_mix(excesses: &[Option<f64>], commodities: &[Commodity]) -> Result<(f64, Vec<f64>), String> {
    let mut problem = Problem::new(OptimizationDirection::Maximize);
    let prices = excesses.iter().map(|excess| excess.map(|excess| problem.add_var(excess, (0.0, 1.0))));
    let prices: Vec<_> = prices.collect();
    for commodity in commodities {
        let saving = problem.add_var(-1.0, (0.0, f64::INFINITY));
        for tree in &commodity.trees {
            let saved = tree.iter().filter_map(|&(port, rate)| Some((prices[port]?, rate)));
            problem.add_constraint(saved.chain([(saving, -1.0)]), ComparisonOp::Le, 0.0);
        }
    }
    let outcome = problem.solve().map_err(|fault| fault.to_string())?;
    let solution = outcome.into_solution().map_err(|_| "it was interrupted")?;
    let prices = prices.iter().map(|price| price.map_or(0.0, |price| solution.var_value(price)));
    Ok((solution.objective(), prices.collect()))
}

impl Commodity {
    /// Returns whether there was a cheaper tree than all that are known.
    fn add_tree(&mut self, topology: &Topology, prices: &[f64]) -> bool {
        let loads = tree::cheapest(topology, self.destination, &self.demands, prices);
        let relief = self.shortest.iter().zip(loads).map(|(shortest, load)| shortest - load);
        let tree: Vec<_> = relief.enumerate().filter(|(_, rate)| rate.abs() > NOTHING).collect();
        let saving =
            |tree: &Vec<(usize, f64)>| tree.iter().map(|&(port, rate)| prices[port] * rate).sum::<f64>();
        let is_new = saving(&tree) > self.trees.iter().map(saving).fold(0.0, f64::max) + NOTHING;
        self.trees.extend(is_new.then_some(tree));
        is_new
    }
}
