//! What this router's diversions put on other routers' ports, from the start of each backup to the destination.

use rustc_hash::FxHashMap;

use super::flows::FlowTable;
use super::link::Link;
use super::network::Routes;
use super::{PortUse, Sample};
use crate::units::{BackupSetId, PathId, PortId};

/// The diverted traffic on one port, in bits a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Diverted {
    /// All that crosses the port.
    pub carried: f64,
    /// That, less what would have crossed it on the primary.
    pub added: f64,
}

pub(super) fn diverted(
    routes: &Routes,
    links: &[Option<Link>],
    flows: &FlowTable,
    sample: &Sample,
) -> FxHashMap<PortId, Diverted> {
    let mut ports = FxHashMap::<PortId, Diverted>::default();
    for ((path, set), rate) in legs(links, flows, sample) {
        let load = |used: PortUse| rate * used.share.as_f64();
        for used in routes.backup_ports(set, path) {
            let port = ports.entry(used.port).or_default();
            port.carried += load(used);
            port.added += load(used);
        }
        for &used in routes.primary_ports(set) {
            ports.entry(used.port).or_default().added -= load(used);
        }
    }
    ports
}

/// The rate that the flows of each set send on each path. A flow is divided among its paths by their buckets, and the
/// result is scaled to what each path was measured to carry.
fn legs(links: &[Option<Link>], flows: &FlowTable, sample: &Sample) -> FxHashMap<(PathId, BackupSetId), f64> {
    let (mut legs, mut sums) = (FxHashMap::<_, f64>::default(), FxHashMap::<PathId, f64>::default());
    for measured in sample.flows.iter().filter(|it| !it.diverted.is_zero()) {
        let Some(flow) = flows.get(measured.flow) else { continue };
        let (Some(Some(link)), Some(set)) = (links.get(flow.link.index()), flow.backups) else { continue };
        let split = link.active.split(measured.flow);
        for (path, buckets) in split.legs() {
            let rate = measured.diverted.as_f64() * buckets as f64 / split.diverted_buckets() as f64;
            *legs.entry((path, set)).or_default() += rate;
            *sums.entry(path).or_default() += rate;
        }
    }
    let carried: FxHashMap<_, _> = sample.paths.iter().map(|it| (it.path, it.carried.as_f64())).collect();
    for ((path, _), rate) in &mut legs {
        *rate *= carried.get(path).map_or(1.0, |carried| carried / sums[path]);
    }
    legs
}
