//! The state of the engine, for reading.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use tte_core::backups::Listing;
use tte_core::billing::Ledgers;
use tte_core::config::{Backup, Config};
use tte_core::control::{LinkMode, LinkStatus, Verdict};
use tte_core::path::Path;
use tte_core::residual::Prices;
use tte_core::units::Rate;

use super::diagnosis::LinkView;
use super::findings::Findings;
use crate::api::{PathEvidence, ProbeState};
use crate::billing::Billing;
use crate::evidence::Queues;
use crate::hooks::HookReport;
use crate::nat::Nat;
use crate::orders::Orders;
use crate::plan::{Plan, PlannedLink, PlannedPath, Port};
use crate::probes::{Probes, Request};
use crate::rules::Rules;
use crate::sample::Sampler;
use crate::steering::Steering;
use crate::system::{KernelState, NeighbourKey, RouteTable, Unreadable};
use crate::watchdog::Watchdog;

/// The engine between two events.
pub struct View<'a> {
    pub config: &'a Arc<Config>,
    /// The kernel as last read.
    pub kernel: &'a Arc<KernelState>,
    pub plan: &'a Plan,
    pub routes: &'a dyn RouteTable,
    pub orders: &'a Orders,
    /// What is attached, and why not elsewhere.
    pub hooks: &'a HookReport,
    pub(crate) steering: &'a Steering,
    pub(crate) nat: &'a Nat,
    pub(crate) sampler: &'a Sampler,
    pub(crate) queues: &'a Queues,
    pub(crate) probes: &'a Probes,
    pub(crate) findings: &'a Findings,
    pub(crate) rules: &'a Rules,
    pub(crate) billing: &'a Billing,
    pub(crate) watchdog: &'a Watchdog,
    pub(crate) stale: &'a Unreadable,
}

/// What it would cost a link that needs room to send more over each port of a source's table.
pub struct PortCosts {
    /// Identifies the table whose port indices `prices` uses.
    pub listing: Arc<Listing>,
    /// The index of the link.
    pub ifindex: u32,
    /// By port.
    pub prices: Prices,
    /// The paths that carry traffic of the link now.
    pub in_use: Vec<Path>,
}

impl<'a> View<'a> {
    pub fn span(&self) -> std::time::Duration {
        self.sampler.span()
    }

    /// What a port carried in the latest sample, as its capacity counts it.
    pub fn port_load(&self, port: &Port) -> Rate {
        self.sampler.port_load(port, self.kernel)
    }

    /// The bytes that were diverted onto a path in the latest sample.
    pub fn carried_bytes(&self, path: &PlannedPath) -> u64 {
        self.steering.ids.of_backup(path).and_then(|id| self.sampler.carried(id)).unwrap_or(0)
    }

    /// The same, as a rate.
    pub fn carried(&self, path: &PlannedPath) -> Rate {
        self.sampler.rate(self.carried_bytes(path))
    }

    pub fn link_evidence(&self, link: &PlannedLink) -> PathEvidence {
        let id = self.steering.ids.of_link(&link.interface);
        let measured = id.and_then(|id| self.steering.controller.link_measurement(id)).unwrap_or_default();
        let evidence =
            self.nat.gauge(self.plan, link.ifindex).map_or(measured.into(), |(it, now)| it.evidence(now));
        PathEvidence { probes: link.ifindex.and_then(|it| self.probes.of_link(it)), ..evidence }
    }

    pub fn path_evidence(&self, path: &PlannedPath) -> PathEvidence {
        let id = self.steering.ids.of_backup(path);
        let measured = id.map(|id| self.steering.controller.path_measurement(id)).unwrap_or_default();
        let gauge = self.nat.gauge(self.plan, path.ifindex).filter(|_| !path.translated.is_empty());
        let measured = gauge.map_or(measured.into(), |(gauge, now)| gauge.evidence(now));
        let probes = self.probes.of_path(path);
        let verdict = if probes == Some(ProbeState::Unanswered) { Verdict::Failed } else { measured.verdict };
        PathEvidence { verdict, probes, ..measured }
    }

    /// The billing windows, for the state directory.
    pub fn ledgers(&self) -> Ledgers {
        self.billing.planner.ledgers()
    }

    /// The probes that are to be sent in each period.
    pub fn probe_requests(&self) -> Vec<Request> {
        self.probes.requests(self.kernel)
    }

    /// The neighbours that must be kept resolved for them.
    pub fn probed_next_hops(&self) -> impl Iterator<Item = NeighbourKey> {
        self.probes.next_hops(self.kernel)
    }

    /// How many paths are held of a BGP neighbour, or why none are, if it sends any for backups.
    pub fn path_count(&self, neighbor: SocketAddr) -> Option<Result<usize, String>> {
        self.steering.sources.path_count(neighbor)
    }

    pub fn decided(&self, link: &PlannedLink) -> Option<LinkStatus> {
        self.steering.controller.link_status(self.steering.ids.of_link(&link.interface)?)
    }

    /// `None` unless the link that a learnt backup protects needs room.
    pub fn port_costs(&self, backup: &Arc<Backup>) -> Option<PortCosts> {
        let Steering { controller, ids, classifier, sources, .. } = self.steering;
        let (link, source) = (ids.of_link(&backup.protects)?, backup.source.kind()?);
        let heeds_room = self.config.link(&backup.protects)?.settings.headroom;
        let (need, ports) = (controller.need(link).filter(|_| heeds_room)?, classifier.ports_of(source));
        let used: BTreeSet<_> = controller.paths_in_use(link).collect();
        let in_use =
            self.plan.paths_of(backup).filter(|it| ids.of_backup(it).is_some_and(|id| used.contains(&id)));
        Some(PortCosts {
            listing: Arc::clone(&sources.table(source)?.listing),
            ifindex: self.kernel.interface_named(&backup.protects)?.index,
            prices: Prices::of_ports(ports.len(), need, |port, rate| {
                ports[port.index()].map_or(0.0, |port| controller.price(link, port, rate))
            }),
            in_use: in_use.filter_map(PlannedPath::resolved).collect(),
        })
    }

    pub(super) fn link(&self, link: &'a PlannedLink) -> LinkView<'a> {
        LinkView { config: self.config, kernel: self.kernel, plan: self.plan, link }
    }

    pub(super) fn mode_of(&self, link: &str) -> LinkMode {
        self.config.link(link).map_or(LinkMode::Running, |_| self.orders.mode_of(link, self.kernel))
    }

    /// `None` if any of its paths is usable.
    pub(super) fn why_unusable(&self, backup: &Arc<Backup>) -> Option<String> {
        let causes: Option<Vec<_>> = self.plan.paths_of(backup).map(|path| self.fault_of(path)).collect();
        let failure = self.steering.sources.of(backup).and_then(|source| source.failure(backup, self.kernel));
        Some(
            causes?
                .first()
                .map(String::as_str)
                .or(failure.as_deref())
                .unwrap_or("no path has been learnt")
                .to_owned(),
        )
    }

    /// `None` if any backup of the link is usable.
    pub(super) fn why_none_is_usable(&self, link: &str) -> Option<String> {
        let backups = self.plan.backups.iter().filter(|backup| backup.protects == link);
        let fault =
            |it: &Arc<Backup>| Some(format!("backup {} is unusable: {}", it.name, self.why_unusable(it)?));
        backups.map(fault).collect::<Option<Vec<_>>>().map(|faults| faults.join("; "))
    }

    pub(super) fn fault_of(
        &self,
        planned @ PlannedPath { sourced, unusable, .. }: &PlannedPath,
    ) -> Option<String> {
        const FAILED: &str =
            "it has harmed the traffic that it got, and is tried again later; tte show events says how";
        let has_failed = || self.path_evidence(planned).verdict == Verdict::Failed;
        let is_draining = self.mode_of(&sourced.path.interface) == LinkMode::Draining;
        unusable
            .clone()
            .or_else(|| is_draining.then(|| format!("{} is draining", sourced.path.interface)))
            .or_else(|| has_failed().then(|| FAILED.to_owned()))
    }

    pub(super) fn staleness(&self) -> impl Iterator<Item = String> {
        self.stale.values().map(|cause| format!("nothing is diverted, since tte {cause}"))
    }
}
