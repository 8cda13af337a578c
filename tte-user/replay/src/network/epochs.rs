//! Cutting time into stretches in which neither demand nor topology changes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tte_core::topology::Routing;
use tte_core::units::EdgeId;

use super::Network;
use super::demand::{Matrix, Stream};
use crate::input::Progress;
use crate::{Result, Run};

/// A stretch of time with one matrix and one routing.
#[derive(Debug, Clone)]
pub(super) struct Epoch {
    pub span: Range<Duration>,
    pub matrix: Arc<Matrix>,
    /// Shared between epochs for as long as no link fails or returns.
    pub routing: Arc<Routing>,
}

impl Epoch {
    pub fn seconds(&self) -> f64 {
        (self.span.end - self.span.start).as_secs_f64()
    }
}

/// The epochs of a part of the traffic, in order.
pub(super) struct Epochs<'a> {
    network: &'a Network,
    stream: Stream<'a>,
    /// What is left of the part.
    rest: Range<Duration>,
    /// The latest matrix, and when it ends.
    matrix: Option<(Duration, Arc<Matrix>)>,
    growth: f64,
    /// The edges that are down throughout.
    failed: Vec<EdgeId>,
    down: Vec<EdgeId>,
    routing: Arc<Routing>,
    progress: Progress,
}

impl<'a> Epochs<'a> {
    /// Each matrix counts as one unit of progress.
    pub fn new(network: &'a Network, run: &Run) -> Result<Self> {
        Ok(Self {
            network,
            stream: network.demands.stream(&network.graph, &Progress::default())?,
            rest: run.part_of(network.demands.duration()),
            growth: run.growth,
            failed: run.failure.map(|link| network.graph.links().swap_remove(link).edges).unwrap_or_default(),
            matrix: None,
            down: Vec::new(),
            routing: Arc::new(Routing::new(network.graph.topology.clone())),
            progress: run.progress.clone(),
        })
    }

    pub fn next(&mut self) -> Result<Option<Epoch>> {
        let start = self.rest.start;
        while !self.rest.is_empty() {
            let Some((until, matrix)) = self.matrix.clone().filter(|(until, _)| *until > start) else {
                let Some((span, matrix)) = self.stream.next()? else { break };
                self.progress.add(u64::from(span.end > start));
                self.matrix = Some((span.end, Arc::new(matrix.scaled(self.growth))));
                continue;
            };
            let changes = self.network.outages.iter().flat_map(|outage| [outage.span.start, outage.span.end]);
            let end = changes.filter(|&at| at > start).fold(until.min(self.rest.end), Duration::min);
            self.rest.start = end;
            return Ok(Some(Epoch { span: start..end, matrix, routing: self.routing_at(start) }));
        }
        Ok(None)
    }

    fn routing_at(&mut self, at: Duration) -> Arc<Routing> {
        let outages = self.network.outages.iter().filter(|outage| outage.span.contains(&at));
        let down: Vec<_> = outages.flat_map(|outage| &outage.edges).chain(&self.failed).copied().collect();
        if down != self.down {
            let mut topology = self.network.graph.topology.clone();
            down.iter().for_each(|&edge| topology.set_up(edge, false));
            (self.down, self.routing) = (down, Arc::new(Routing::new(topology)));
        }
        Arc::clone(&self.routing)
    }
}
