//! Which flows have their buckets measured.

use std::cmp::Reverse;

use tte_core::control::Controller;
use tte_core::units::FlowId;
use tte_ebpf::MEASURED_FLOWS;

use crate::paths::Ids;
use crate::plan::Plan;
use crate::sample::Sampler;
use crate::system::RouteTable;

/// A flow with this share of its link or of a backup may be a connection that does not fit.
const LARGE: f64 = 0.04;

/// The large flows of the links that are being relieved or soon may be, in order. Measuring takes their packets off the
/// short path of the tc hook, so it is not done all the time. Those that are `measured` stay so at half the size.
pub fn largest_flows(
    sampler: &Sampler,
    routes: &dyn RouteTable,
    (plan, ids, controller): (&Plan, &Ids, &Controller),
    measured: &[FlowId],
) -> Vec<FlowId> {
    let busy = plan
        .links
        .iter()
        .filter(|link| ids.of_link(&link.interface).is_some_and(|id| controller.is_busy(id)));
    let least_bytes: Vec<(u32, u64)> = busy
        .filter_map(|link| {
            let paths =
                plan.paths.iter().filter(|it| it.config.protects == link.interface && it.unusable.is_none());
            let narrowest = paths
                .map(|path| plan.ports[&path.ports[0]].capacity)
                .map(|it| if it.is_zero() { link.capacity } else { it })
                .min()?;
            let least = LARGE * narrowest.min(link.capacity).as_f64() * sampler.span().as_secs_f64() / 8.0;
            Some((link.ifindex?, least as u64))
        })
        .collect();
    let Some(least_of_all) = least_bytes.iter().map(|&(_, least)| least / 2).min() else { return Vec::new() };
    let size = |flow: FlowId, bytes: u64| {
        let ifindex = routes.flow(flow)?.1.ifindex;
        let &(_, least) = least_bytes.iter().find(|(link, _)| *link == ifindex)?;
        Some(if measured.contains(&flow) { 2 * bytes } else { bytes }).filter(|&size| size >= least)
    };
    let candidates =
        sampler.reading().flows.iter().filter(|it| it.offered.bytes >= least_of_all && !it.is_stuck());
    let mut large: Vec<_> =
        candidates.filter_map(|it| Some((Reverse(size(it.flow, it.offered.bytes)?), it.flow))).collect();
    large.sort_unstable();
    let mut flows: Vec<_> = large.into_iter().take(MEASURED_FLOWS as usize).map(|(_, flow)| flow).collect();
    flows.sort_unstable();
    flows
}
