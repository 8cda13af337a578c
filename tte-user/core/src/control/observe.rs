//! Observe mode: the samples as they would be if the moves had been applied.

use std::collections::BTreeMap;

use super::flows::FlowTable;
use super::link::Link;
use super::network::Network;
use super::{BUCKETS, PathSample, Sample};
use crate::units::{PathId, Rate};

/// Applies the splits to a sample of undiverted traffic, taking buckets as even.
pub(super) fn model(
    network: &mut Network,
    links: &[Option<Link>],
    flows: &FlowTable,
    sample: &Sample,
) -> Option<Sample> {
    network.ports.iter_mut().for_each(|port| port.modelled = 0.0);
    if links.iter().flatten().all(|link| link.active.is_empty()) {
        return None;
    }
    let mut sample = sample.clone();
    let mut legs = BTreeMap::<_, Rate>::new();
    for measured in &mut sample.flows {
        let Some(flow) = flows.get(measured.flow) else { continue };
        let (Some(link), Some(set)) = (links.get(flow.link.index()).and_then(Option::as_ref), flow.backups)
        else {
            continue;
        };
        measured.diverted = Rate::ZERO;
        for (path, buckets) in link.active.split(measured.flow).legs() {
            let rate = measured.offered * (buckets as f64 / BUCKETS as f64);
            measured.diverted += rate;
            *legs.entry((link.id, link.port, set, path)).or_default() += rate;
        }
    }

    let mut changes = vec![0.0; network.ports.len()];
    let mut carried = BTreeMap::<PathId, Rate>::new();
    sample.links.iter_mut().for_each(|measured| measured.diverted = Rate::ZERO);
    for ((link, own, set, path), rate) in legs {
        *carried.entry(path).or_default() += rate;
        sample.links.iter_mut().filter(|measured| measured.link == link).for_each(|m| m.diverted += rate);
        for (place, change) in [(None, -rate.as_f64()), (Some(path), rate.as_f64())] {
            for used in network.routes.ports(own, set, place) {
                changes[used.port.index()] += change * used.share.as_f64();
            }
        }
    }
    sample.paths = carried.into_iter().map(|(path, carried)| PathSample { path, carried }).collect();
    for measured in &mut sample.ports {
        let change = changes.get(measured.port.index()).unwrap_or(&0.0);
        measured.load = Rate::from_f64(measured.load.as_f64() + change);
    }
    for (port, change) in network.ports.iter_mut().zip(changes).filter(|(port, _)| port.advertised) {
        port.modelled = change;
    }
    Some(sample)
}
