//! The daemon's part of the answers to `tte status`, `tte explain` and `tte show bgp`, and what it hands to the metrics.

use std::time::Instant;

use tte_core::flow::FlowKey;
use tte_engine::report;

use super::pace::Pace;
use super::router::Router;
use crate::api::{Bgp, Event, Explained, Status};

pub fn status(router: &Router, pace: &Pace, started: Instant) -> Status {
    let Router { dataplane, journal, sample_time, decision_time, .. } = router;
    let mut status = Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        uptime_s: started.elapsed().as_secs(),
        routes: dataplane.occupancy().routes as u64,
        table_bytes: dataplane.bytes() as u64,
        warnings: journal.warnings().collect(),
        samples: sample_time.count(),
        missed_samples: pace.missed,
        sample_latency: sample_time.latency(),
        decision_latency: decision_time.latency(),
        ..report::status(&router.view())
    };
    status.counters.extend(dataplane.tally().map(|(reason, packets)| (reason.name().to_owned(), packets)));
    status
}

pub fn explain(router: &Router, key: FlowKey) -> Explained {
    let mut explained = report::explain(&router.view(), key, router.clock.now_with_wall_time());
    for flow in &mut explained.flows {
        let is_move = |event: &Event| event.moved_flows > 0 && event.link.as_ref() == Some(&flow.link);
        flow.last_decision = router.journal.events(None).rfind(is_move);
    }
    explained
}

pub fn bgp(router: &Router) -> Bgp {
    let (state, view) = (&*router.bgp.state, router.view());
    let mut bgp = Bgp::from(state);
    for (shown, known) in bgp.neighbors.iter_mut().zip(&state.neighbors) {
        let Some(count) = view.path_count(known.neighbor.address) else { continue };
        shown.paths = Some(count.as_ref().map_or(0, |&count| count as u64));
        bgp.warnings.extend(count.err().map(|cause| format!("BGP with {}: {cause}", shown.name)));
    }
    bgp
}

pub fn publish_metrics(router: &Router, pace: &Pace, started: Instant) {
    if router.view().config.metrics.is_some() {
        let trusted = router.sources.networks().map(|network| network.is_trusted()).min();
        let (status, billing) = (status(router, pace, started), report::billing(&router.view()));
        router.monitor.publish(status, billing, router.journal.counts().clone(), trusted);
    }
}
