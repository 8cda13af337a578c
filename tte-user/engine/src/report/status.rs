//! The state of the router and of each link.

use tte_core::control::Settings;
use tte_core::units::FlowId;

use super::backups::backup_status;
use super::view::View;
use crate::api::{LinkState, LinkStatus, Status};
use crate::nat::IN;
use crate::plan::PlannedLink;

/// The engine's part of `tte status`. The daemon adds what it knows of itself and of the dataplane.
pub fn status(view: &View<'_>) -> Status {
    Status {
        mode: view.config.mode,
        hooks: view.hooks.statuses(view.config, view.plan, view.kernel),
        links: link_statuses(view),
        backups: view.plan.backups.iter().map(|backup| backup_status(view, backup)).collect(),
        counters: [("redirect-failed".to_owned(), view.watchdog.lost_packets)].into(),
        moves: view.steering.moves,
        ..Status::default()
    }
}

/// Every link, in the order of the configuration.
pub fn link_statuses(view: &View<'_>) -> Vec<LinkStatus> {
    let links = view.plan.links.iter().zip(&view.config.links);
    links.map(|(link, config)| link_status(view, link, &config.settings)).collect()
}

fn link_status(view: &View<'_>, link: &PlannedLink, settings: &Settings) -> LinkStatus {
    let id = view.steering.ids.of_link(&link.interface);
    let decided = view.decided(link);
    let is_own = |&&flow: &&FlowId| view.routes.flow(flow).map(|(_, it)| it.ifindex) == link.ifindex;
    let stuck = view.sampler.reading().stuck.iter().filter(is_own).count();
    let (offered, diverted) = view.sampler.offered(link.ifindex);
    // A drain also diverts idle flows, which is no relief while all of the traffic stays.
    let unrelieved = view.findings.get(&link.interface).and_then(|finding| finding.unrelieved.clone());
    let moves_nothing = diverted.bytes == 0 && unrelieved.as_ref().is_some_and(|it| it.cause.is_warning());
    let active_flows =
        decided.filter(|_| !moves_nothing).map_or(0, |it| it.active_flows.saturating_sub(stuck) as u64);
    let state = match decided {
        _ if link.ifindex.is_none() => LinkState::Missing,
        _ if !link.carrier => LinkState::Down,
        Some(decided) if decided.congested => LinkState::Congested,
        _ if active_flows > 0 => LinkState::Diverting,
        _ => LinkState::Normal,
    };
    let evidence = view.link_evidence(link);
    let stated = link.capacity.as_f64();
    let scale = evidence.measured_capacity_bps.map_or(1.0, |measured| (measured as f64 / stated).min(1.0));
    LinkStatus {
        interface: link.interface.clone(),
        port: link.ports.last().cloned().unwrap_or_default(),
        state,
        capacity_bps: link.capacity.bps(),
        measured_capacity_bps: evidence.measured_capacity_bps,
        offered_bps: view.sampler.rate(offered.bytes).bps(),
        offered_pps: view.sampler.per_second(offered.packets),
        diverted_bps: view.sampler.rate(diverted.bytes).bps(),
        load_bps: view.sampler.load(link.ifindex, view.kernel).bps(),
        received_bps: link.ifindex.map_or(0, |ifindex| view.queues.received(ifindex).bps()),
        capacity_in_bps: view
            .nat
            .gauge(view.plan, link.ifindex)
            .map(|(it, _)| it.capacity(IN).bps())
            .filter(|&it| it > 0),
        active_flows,
        port_load_bps: view.sampler.port_load(&view.plan.ports[&link.ports[0]], view.kernel).bps(),
        high_bps: (settings.high.resolve(link.capacity) * scale).bps(),
        low_bps: (settings.low.resolve(link.capacity) * scale).bps(),
        mode: view.mode_of(&link.interface),
        obstacle: decided
            .and_then(|it| it.obstacle)
            .filter(|_| id.is_some_and(|id| !view.steering.is_only_measured(id))),
        unmovable_bps: view.sampler.rate(view.sampler.unmovable(link.ifindex)).bps(),
        unrelieved,
        evidence,
    }
}
