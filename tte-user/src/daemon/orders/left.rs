//! What is left on a link that is being drained.

use std::cmp::Reverse;

use tte_core::backups::Gap;
use tte_core::units::{Rate, Share};

use crate::api::{Left, LeftFlow};
use crate::daemon::layout::LinkLayout;
use crate::daemon::router::Router;
use crate::dataplane::FlowReading;

/// The flows that are named, with their reasons.
const LISTED: usize = 5;

/// Neighbour discovery and routing sessions stay on a link. They may take a thousandth of it, within these bounds.
const CHATTER_SHARE: f64 = 0.001;
const CHATTER_BPS: [u64; 2] = [64_000, 1_000_000];

/// The link at the latest sample.
pub fn on_link(router: &Router, link: &LinkLayout) -> Left {
    let Router { sampler, steering, dataplane, .. } = router;
    let home_bytes = |reading: &FlowReading| reading.offered.bytes.saturating_sub(reading.diverted_bytes);
    let is_on_link = |reading: &&FlowReading| {
        home_bytes(reading) > 0
            && dataplane.flow(reading.flow).is_some_and(|(_, primary)| Some(primary.ifindex) == link.ifindex)
    };
    let (subnet, mut flows): (Vec<&FlowReading>, Vec<_>) =
        (sampler.reading().flows.iter().filter(is_on_link)).partition(|reading| {
            matches!(steering.sets().backups_of(reading.flow), Some(Err(Gap::Connected)))
        });
    let rate_of = |readings: &[&FlowReading]| sampler.rate(readings.iter().copied().map(home_bytes).sum());
    let (load, subnet, in_flows) =
        (sampler.load(link.ifindex, &router.machine), rate_of(&subnet), rate_of(&flows));
    let is_quiet = is_chatter(load, link.capacity);
    // A flow's two counters are read one after the other, so they may differ by a few packets that did move.
    flows.retain(|reading| {
        !is_quiet || steering.controller().split(reading.flow).diverted_share() < Share::FULL
    });
    let omitted = flows.len().saturating_sub(LISTED);
    if omitted > 0 {
        flows.select_nth_unstable_by_key(LISTED, |reading| Reverse(home_bytes(reading)));
        flows.truncate(LISTED);
    }
    flows.sort_unstable_by_key(|reading| Reverse(home_bytes(reading)));
    let described = |reading: &FlowReading| {
        let (key, _) = dataplane.flow(reading.flow)?;
        let explained = router.explain(key).flows;
        let name = &router.machine.interface(link.ifindex?)?.name;
        let own = explained.into_iter().find(|flow| flow.link == *name && flow.flow == key.to_string());
        Some(LeftFlow {
            flow: key.to_string(),
            left_bps: sampler.rate(home_bytes(reading)).bps(),
            reason: own.map(|flow| flow.reason).unwrap_or_default(),
        })
    };
    let settings = router.config.link(&link.interface).map(|link| &link.settings);
    Left {
        interface: link.interface.clone(),
        mode: router.orders.mode_of(&link.interface),
        missing: link.ifindex.is_none(),
        empty: link.ifindex.is_some() && is_quiet && flows.is_empty(),
        left_bps: load.bps(),
        subnet_bps: subnet.bps(),
        other_bps: load.bps().saturating_sub(subnet.bps() + in_flows.bps()),
        flows: flows.into_iter().filter_map(described).collect(),
        omitted,
        samples: router.sample_time.count(),
        interval_ms: settings.map_or(0, |settings| settings.interval.as_millis() as u64),
    }
}

/// Whether a drained link that carries this load counts as empty.
pub fn is_chatter(load: Rate, capacity: Rate) -> bool {
    let [least, most] = CHATTER_BPS;
    load.bps() <= (capacity * CHATTER_SHARE).bps().clamp(least, most)
}
