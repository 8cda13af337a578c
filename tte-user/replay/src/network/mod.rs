//! Replay of a whole network, in which every router runs its own controller. `docs/replay-networks.md` states
//! the model.

mod agent;
mod demand;
mod epochs;
mod failure;
mod graph;
mod optimum;
mod simulation;
mod traffic;

use std::time::Duration;

use tte_core::backups;
use tte_core::control::Settings;
use tte_core::topology::Routing;

use self::demand::Demands;
use self::epochs::Epochs;
use self::failure::Outage;
pub use self::graph::{Graph, Link, MAX_EDGES, MAX_ROUTERS};
use self::simulation::Simulation;
pub use self::simulation::Stepping;
use crate::format::seconds;
use crate::input::{InputFile, Notes, Progress, Timestamp};
use crate::scenario::scale_condition;
use crate::{Outcome, Result, Run, Scenario};

/// How often routers advertise their loads, unless the operator says.
pub const DEFAULT_IGP_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub struct Options {
    /// How long a matrix without a time lasts.
    pub step: Option<Duration>,
    pub scale: f64,
    /// The time between a router's advertisements of its loads.
    pub igp_delay: Duration,
    /// Links that fail, each written `A-B@FROM` or `A-B@FROM..UNTIL`.
    pub failures: Vec<String>,
    /// The time from one poll to the next, in CSV.
    pub poll: Option<Duration>,
    /// The most hops that a backup may add.
    pub max_detour: u32,
    pub settings: Settings,
    pub seed: u64,
    /// Whether samples that can change nothing are skipped.
    pub stepping: Stepping,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            step: None,
            scale: 1.0,
            igp_delay: DEFAULT_IGP_DELAY,
            failures: Vec::new(),
            poll: None,
            max_detour: backups::Options::DEFAULT_MAX_DETOUR,
            settings: Settings::default(),
            seed: 0,
            stepping: Stepping::default(),
        }
    }
}

#[derive(Debug)]
pub struct Network {
    graph: Graph,
    demands: Demands,
    outages: Vec<Outage>,
    options: Options,
    notes: Notes,
}

impl Network {
    /// Reads and checks all of `matrices`.
    ///
    /// # Errors
    /// The matrices have a fault or do not fit the graph, or an option does not.
    pub fn open(graph: Graph, matrices: InputFile, options: Options, progress: &Progress) -> Result<Self> {
        let mut notes = graph.notes.clone();
        let outages =
            options.failures.iter().map(|text| Outage::parse(text, &graph)).collect::<Result<_>>()?;
        let demands = Demands::open(matrices, &graph, &options, &mut notes, progress)?;
        let mut network = Self { graph, demands, outages, options, notes };
        network.outages.iter().try_for_each(|outage| outage.check_within(network.duration()))?;
        network.note_unreachable()?;
        Ok(network)
    }

    fn note_unreachable(&mut self) -> Result<()> {
        let (whole, endpoints) = (Routing::new(self.graph.topology.clone()), self.graph.endpoints());
        let reaches_all = |&to| endpoints.iter().all(|&from| whole.to(to).distance(from).is_some());
        if self.outages.is_empty() && endpoints.iter().all(reaches_all) {
            return Ok(());
        }
        let (mut first, mut bytes) = (None, 0.0);
        let mut epochs = Epochs::new(self, &Run::default())?;
        while let Some(epoch) = epochs.next()? {
            for (from, to, rate) in epoch.matrix.demands() {
                if epoch.routing.to(to).distance(from).is_none() {
                    first.get_or_insert((from, to, epoch.span.start));
                    bytes += rate * epoch.seconds() / 8.0;
                }
            }
        }
        drop(epochs);
        if let Some((from, to, at)) = first {
            let [from, to] = [from, to].map(|router| self.graph.topology.router(router).label());
            let at = at.as_secs_f64();
            self.notes.add("unreachable", || {
                format!(
                    "{to} is unreachable from {from} at {at} s; {bytes:.0} bytes in all had no route, and load no port"
                )
            });
        }
        Ok(())
    }
}

impl Scenario for Network {
    fn title(&self) -> String {
        let (routers, count) = (self.graph.endpoints().len(), self.demands.count());
        let matrices = if count == 1 { "matrix" } else { "matrices" };
        format!("{}: {routers} routers, {count} {matrices}", self.graph.name)
    }

    fn duration(&self) -> Duration {
        self.demands.duration()
    }

    fn start(&self) -> Option<Timestamp> {
        self.demands.start()
    }

    fn settings(&self) -> Settings {
        self.options.settings.clone()
    }

    fn seed(&self) -> u64 {
        self.options.seed
    }

    fn notes(&self) -> Vec<String> {
        self.notes.lines()
    }

    fn work(&self) -> u64 {
        self.demands.count()
    }

    fn resolution(&self) -> Duration {
        self.duration().div_f64(self.demands.count() as f64)
    }

    fn assumptions(&self) -> Vec<String> {
        let flows = traffic::FLOWS;
        vec![format!(
            "The traffic to each router is assumed to be {flows} flows of many connections, and routing to converge at once."
        )]
    }

    fn conditions(&self) -> Vec<String> {
        let Options { scale, igp_delay, max_detour, .. } = self.options;
        let routers = format!(
            "Every router runs tte, advertises its loads every {}, and takes detours that add at most {}.",
            seconds(igp_delay.as_secs_f64()),
            crate::format::count(max_detour.into(), "hop")
        );
        scale_condition(scale)
            .into_iter()
            .chain(self.outages.iter().map(Outage::to_string))
            .chain([routers])
            .collect()
    }

    fn failures(&self) -> Result<Vec<String>> {
        Ok(self.graph.links().into_iter().map(|link| link.name).collect())
    }

    fn graph(&self) -> Option<&Graph> {
        Some(&self.graph)
    }

    fn run(&self, run: &Run) -> Result<Outcome> {
        let mut simulation = Simulation::new(self, run)?;
        let mut epochs = Epochs::new(self, run)?;
        while let Some(epoch) = epochs.next()?.filter(|_| !simulation.has_seen_enough()) {
            simulation.play(&epoch);
        }
        Ok(simulation.finish())
    }

    fn optimum(&self, progress: &Progress) -> Result<f64> {
        optimum::overload_bytes(
            &self.graph,
            Epochs::new(self, &Run { progress: progress.clone(), ..Run::default() })?,
        )
    }
}
