//! Finds out why a link gets no relief.

use std::collections::BTreeSet;
use std::time::Duration;

use tte_core::backups::Gap;
use tte_core::control::{Explanation, LinkMode, LinkStatus};
use tte_core::units::Time;

use super::diagnosis::{Hindrance, Hindrances, greatest};
use super::findings::{Finding, Findings};
use super::orders::is_chatter;
use super::view::View;
use crate::plan::{PlannedLink, PlannedPath};

/// How often the flows of a blocked link are gone through again.
const REVIEW: Duration = Duration::from_secs(1);

pub fn review(view: &View<'_>, now: Time) -> Findings {
    let review = |link: &PlannedLink| {
        let (name, status) = (&link.interface, view.decided(link)?);
        let state = (status.mode, status.congested, status.obstacle, status.active_flows > 0);
        let old = view.findings.get(name);
        let finding = old
            .filter(|old| old.state == state && now - old.reviewed < REVIEW)
            .cloned()
            .unwrap_or_else(|| {
                let hindrance = hindrance(view, link, &status, old.and_then(|old| old.hindrance));
                let (unusable, slower) = (view.why_none_is_usable(name), || slower_backups(view, name));
                let unrelieved = view.link(link).diagnose(&status, hindrance, unusable, slower);
                Finding { state, reviewed: now, hindrance, unrelieved }
            });
        Some((name.clone(), finding))
    };
    view.plan.links.iter().filter_map(review).collect()
}

/// The names of a link's usable backups that were measured to carry less than stated.
fn slower_backups<'a>(view: &View<'a>, link: &str) -> BTreeSet<&'a str> {
    let is_slower = |path: &&PlannedPath| {
        let exit = path.ifindex.and_then(|ifindex| view.plan.link_on(ifindex));
        let mut evidence =
            exit.map(|exit| view.link_evidence(exit)).into_iter().chain([view.path_evidence(path)]);
        evidence.any(|it| it.measured_capacity_bps.is_some())
    };
    let paths = view.plan.paths.iter().filter(|path| path.config.protects == link && path.unusable.is_none());
    paths.filter(is_slower).map(|path| path.config.name.as_str()).collect()
}

/// What keeps most of the load on the port of a link, if that needs relief and gets none.
fn hindrance(
    view: &View<'_>,
    link: &PlannedLink,
    status: &LinkStatus,
    former: Option<Hindrance>,
) -> Option<Hindrance> {
    if status.obstacle.is_none() && status.mode != LinkMode::Draining {
        return None;
    }
    let (ifindex, reading) = (link.ifindex?, view.sampler.reading());
    let mut bytes: Hindrances =
        reading.unmovable(ifindex).map(|(reason, bytes)| (Hindrance::Packets(reason), bytes)).collect();
    let port = view.sampler.meter(view.plan.ports[&link.ports[0]].ifindex?, view.kernel);
    let others = (port.home.bytes + port.arrived.bytes).saturating_sub(reading.meter(ifindex).home.bytes);
    bytes.insert(Hindrance::OtherLinks, others);
    for flow in &reading.flows {
        let is_own = view.routes.flow(flow.flow).is_some_and(|(_, primary)| primary.ifindex == ifindex);
        let hindrance = match view.steering.controller.explain(flow.flow).filter(|_| is_own) {
            Some(Explanation::Excluded(_) | Explanation::NotIncluded) => Hindrance::Excluded,
            Some(Explanation::NoBackup) => match view.steering.refusals.reason(flow.flow) {
                Some(reason) => Hindrance::Packets(reason),
                None => Hindrance::Gap(view.steering.inputs.gap_of(flow.flow).unwrap_or(Gap::Unusable)),
            },
            _ => continue,
        };
        *bytes.entry(hindrance).or_default() += flow.offered.bytes - flow.unmovable_bytes;
    }
    // The controller is not told of traffic that cannot move, so it takes such a drain for complete.
    if status.obstacle.is_none() {
        bytes.remove(&Hindrance::OtherLinks);
        if is_chatter(view.sampler.rate(bytes.values().sum()), link.capacity) {
            return None;
        }
    }
    greatest(&bytes, former)
}
