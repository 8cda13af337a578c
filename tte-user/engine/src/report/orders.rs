//! What an order means, and what is left on a link that is being drained.

use std::cmp::Reverse;

use tte_core::backups::Gap;
use tte_core::config::{Mode, interface_name};
use tte_core::control::LinkMode;
use tte_core::text::quoted;
use tte_core::units::{Rate, Share};

use super::backups::backups;
use super::explain::explain_flow;
use super::status::link_statuses;
use super::view::View;
use crate::api::{BackupsQuery, ExplainedFlow, Left, LeftFlow, Order, Ordered};
use crate::plan::PlannedLink;
use crate::sample::FlowReading;

/// The flows that are named, with their reasons.
const LISTED: usize = 5;

/// Neighbour discovery and routing sessions stay on a link. They may take a thousandth of it, within these bounds.
const CHATTER_SHARE: f64 = 0.001;
const CHATTER_BPS: [u64; 2] = [64_000, 1_000_000];

/// The link that an operator means by any name of its interface.
///
/// # Errors
/// There is none. The message lists the links.
pub fn link_named<'a>(view: &View<'a>, name: &str) -> Result<&'a PlannedLink, String> {
    view.plan.link(&interface_name(name), view.kernel).ok_or_else(|| {
        let known: Vec<_> = view.plan.links.iter().map(|link| link.interface.as_str()).collect();
        format!("{} is not a link; use one of {}", quoted(name), known.join(", "))
    })
}

/// An order with the name that the configuration has for its link. An order for a link that has gone may be ended.
///
/// # Errors
/// As for [`link_named`].
pub fn resolve_order(view: &View<'_>, Order { link, mode }: Order) -> Result<Order, String> {
    let resolve = |name: String| match link_named(view, &name) {
        Err(_) if mode == LinkMode::Running && view.orders.iter().any(|(link, _)| link == Some(&name)) => {
            Ok(name)
        }
        found => found.map(|link| link.interface.clone()),
    };
    Ok(Order { link: link.map(resolve).transpose()?, mode })
}

pub fn ordered(view: &View<'_>, Order { link, mode }: &Order) -> Ordered {
    let mut links = link_statuses(view);
    links.retain(|it| link.as_ref().is_none_or(|name| *name == it.interface));
    let drained = link.as_deref().filter(|_| *mode == LinkMode::Draining);
    Ordered { links, warnings: drained.and_then(|link| why_traffic_stays(view, link)).into_iter().collect() }
}

fn why_traffic_stays(view: &View<'_>, link: &str) -> Option<String> {
    let query = BackupsQuery { link: Some(link.to_owned()), uncovered: true, limit: Some(0) };
    if view.config.mode == Mode::Observe {
        Some("mode is \"observe\", so nothing is moved".into())
    } else if view.why_none_is_usable(link).is_some() {
        Some(format!("{link} has no usable backup, so its own traffic stays on it"))
    } else if backups(view, &query).links.iter().flat_map(|it| &it.gaps).any(|it| it.gap != Gap::Connected) {
        Some(format!("some flows of {link} have no backup, and stay on it; see tte show backups --uncovered"))
    } else {
        let settings = &view.config.link(link)?.settings;
        let has_policy = !(settings.include.is_empty() && settings.exclude.is_empty());
        has_policy.then(|| format!("the flows that include and exclude keep home stay on {link}"))
    }
}

/// What a link carried in the latest sample, which is the last of so many `samples`.
pub fn left(view: &View<'_>, link: &PlannedLink, samples: u64) -> Left {
    let View { sampler, steering, routes, .. } = view;
    let home_bytes = |reading: &FlowReading| reading.offered.bytes.saturating_sub(reading.diverted_bytes);
    let is_on_link = |reading: &&FlowReading| {
        home_bytes(reading) > 0
            && routes.flow(reading.flow).is_some_and(|(_, primary)| Some(primary.ifindex) == link.ifindex)
    };
    let (subnet, mut flows): (Vec<&FlowReading>, Vec<_>) =
        (sampler.reading().flows.iter().filter(is_on_link)).partition(|reading| {
            matches!(steering.inputs.backups_of(reading.flow), Some(Err(Gap::Connected)))
        });
    let rate_of = |readings: &[&FlowReading]| sampler.rate(readings.iter().copied().map(home_bytes).sum());
    let (load, subnet, in_flows) =
        (sampler.load(link.ifindex, view.kernel), rate_of(&subnet), rate_of(&flows));
    let is_quiet = is_chatter(load, link.capacity);
    // A flow's two counters are read one after the other, so they may differ by a few packets that did move.
    flows.retain(|reading| {
        !is_quiet || steering.controller.split(reading.flow).diverted_share() < Share::FULL
    });
    let omitted = flows.len().saturating_sub(LISTED);
    if omitted > 0 {
        flows.select_nth_unstable_by_key(LISTED, |reading| Reverse(home_bytes(reading)));
        flows.truncate(LISTED);
    }
    flows.sort_unstable_by_key(|reading| Reverse(home_bytes(reading)));
    let described = |reading: &FlowReading| {
        let ExplainedFlow { flow, reason, .. } = explain_flow(view, reading.flow)?;
        Some(LeftFlow { flow, left_bps: sampler.rate(home_bytes(reading)).bps(), reason })
    };
    let settings = view.config.link(&link.interface).map(|link| &link.settings);
    Left {
        interface: link.interface.clone(),
        mode: view.mode_of(&link.interface),
        missing: link.ifindex.is_none(),
        empty: link.ifindex.is_some() && is_quiet && flows.is_empty(),
        left_bps: load.bps(),
        subnet_bps: subnet.bps(),
        other_bps: load.bps().saturating_sub(subnet.bps() + in_flows.bps()),
        flows: flows.into_iter().filter_map(described).collect(),
        omitted,
        samples,
        interval_ms: settings.map_or(0, |settings| settings.interval.as_millis() as u64),
    }
}

/// Whether a drained link that carries this load counts as empty.
pub(super) fn is_chatter(load: Rate, capacity: Rate) -> bool {
    let [least, most] = CHATTER_BPS;
    load.bps() <= (capacity * CHATTER_SHARE).bps().clamp(least, most)
}
