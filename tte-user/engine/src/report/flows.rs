//! The flows, with their rates and where they go.

use tte_core::control::{Names, Split};

use super::view::View;
use crate::api::{FlowStatus, Flows, FlowsQuery};
use crate::plan::PlannedLink;
use crate::sample::FlowReading;

pub fn flows(view: &View<'_>, query: &FlowsQuery) -> Flows {
    let is_asked = |link: &&PlannedLink| query.link.as_ref().is_none_or(|asked| *asked == link.interface);
    let links: Vec<_> = view.plan.links.iter().filter(is_asked).collect();
    let ids = links.iter().filter_map(|link| view.steering.ids.of_link(&link.interface));
    let active = ids.flat_map(|link| view.steering.controller.active_flows(link));
    let mut readings: Vec<_> =
        active.map(|(flow, _)| view.sampler.flow(flow)).filter(|it| !it.is_stuck()).collect();
    if !query.active {
        readings.retain(|reading| reading.offered.bytes == 0);
        readings.extend(view.sampler.reading().flows.iter().filter(|reading| {
            let ifindex = view.routes.flow(reading.flow).map(|(_, primary)| primary.ifindex);
            reading.offered.bytes > 0 && ifindex.is_some() && links.iter().any(|link| link.ifindex == ifindex)
        }));
    }
    // `tte top` asks twice a second, so only the few that it shows may be put into words.
    let omitted = query.limit.map_or(0, |limit| readings.len().saturating_sub(limit));
    if omitted > 0 {
        readings.select_nth_unstable_by_key(omitted - 1, |reading| (reading.offered.bytes, reading.flow));
    }
    let flows = readings[omitted..].iter().filter_map(|&reading| flow_status(view, reading));
    Flows { omitted, ..query.select(flows) }
}

fn flow_status(view: &View<'_>, reading: FlowReading) -> Option<FlowStatus> {
    let (key, primary) = view.routes.flow(reading.flow)?;
    let link = view.plan.link_on(primary.ifindex)?;
    let split = if reading.is_stuck() { Split::HOME } else { view.steering.controller.split(reading.flow) };
    Some(FlowStatus {
        flow: key.to_string(),
        link: link.interface.clone(),
        offered_bps: view.sampler.rate(reading.offered.bytes).bps(),
        offered_pps: view.sampler.per_second(reading.offered.packets),
        diverted_share: split.diverted_share().as_f64(),
        diverted_bps: view.sampler.rate(reading.diverted_bytes).bps(),
        backups: split.legs().map(|(path, _)| view.steering.ids.path(path)).collect(),
    })
}
