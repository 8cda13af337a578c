//! Takes a period's evidence into the gauges of the links and the paths.

use std::collections::BTreeMap;

use super::delivery::FirstPort;
use super::link::Link;
use super::network::Network;
use super::{Delivery, Event, EventKind, Evidence};
use crate::units::PathId;

/// Returns what the operator is to be told, and the paths that have just failed. A measured capacity takes the place
/// of the stated one, unless moves are only modelled: the evidence would then never show their effect.
pub(super) fn review(
    evidence: &Evidence,
    links: &mut [Option<Link>],
    network: &mut Network,
    is_observing: bool,
) -> (Vec<Event>, Vec<PathId>) {
    let (now, mut events, mut failed) = (evidence.now, Vec::new(), Vec::new());
    for &(id, period) in &evidence.links {
        let Some(Some(link)) = links.get_mut(id.index()) else { continue };
        let port = &network.ports[link.port.index()];
        let can_move = link.sets.keys().any(|&set| network.routes.usable(set).next().is_some());
        link.gauge.observe(period, now, port.stated, can_move && !is_observing, !link.active.is_empty());
        let news = link.gauge.news(port.stated).map(|capacity| EventKind::Measured { path: None, capacity });
        events.extend(news.map(|kind| link.event(now, port.load(), kind)));
    }
    links.iter().flatten().for_each(|link| network.ports[link.port.index()].limit_to(None));
    for link in links.iter().flatten().filter(|link| !is_observing && link.gauge.capacity().is_some()) {
        network.ports[link.port.index()].limit_to(link.gauge.capacity());
    }

    let periods: BTreeMap<PathId, Delivery> = evidence.paths.iter().copied().collect();
    let ids: Vec<PathId> = network.gauges.keys().copied().collect();
    for id in ids {
        let period = periods.get(&id).copied().unwrap_or_default();
        let user = links.iter().flatten().find(|link| link.active.uses().any(|(_, path)| path == id));
        let room = network.room_on(id);
        let first = network.routes.paths[id.index()].path.ports.first();
        let port_load = first.map_or(0.0, |used| network.ports[used.port.index()].latest());
        let Some(gauge) = network.gauges.get_mut(&id) else { continue };
        let others = (port_load - gauge.port.latest()).max(0.0);
        let hold = gauge.observe(period, now, user.map(|link| &link.gauge), FirstPort { room, others });
        network.routes.paths[id.index()].failed = gauge.is_failed();
        failed.extend(hold.map(|_| id));
        let measured = gauge.news(room + gauge.port.load());
        let news = (hold.map(|(cause, hold)| EventKind::Failed { path: id, cause, hold }))
            .or(measured.map(|capacity| EventKind::Measured { path: Some(id), capacity }));
        let link = user.or_else(|| links.get(gauge.link.index())?.as_ref());
        events.extend(
            news.zip(link).map(|(kind, link)| link.event(now, network.ports[link.port.index()].load(), kind)),
        );
    }
    (events, failed)
}
