//! What the daemon tells people and scripts about itself.

use std::collections::BTreeSet;
use tte_core::config::{Config, Hook};
use tte_core::control::{Names, Settings, Split};
use tte_core::units::FlowId;

use super::journal::Condition;
use super::layout::LinkLayout;
use super::router::Router;
use crate::api::{EventKind, FlowStatus, Flows, FlowsQuery, LinkState, LinkStatus, Status};
use crate::dataplane::FlowReading;

pub fn table_full(config: &Config) -> String {
    format!(
        "the table is full: routes beyond max-routes ({}) are left to the kernel; raise it in [dataplane]",
        config.dataplane.max_routes
    )
}

/// How the warning begins that the tables cannot grow.
pub const NO_MEMORY: &str = "the tables cannot grow";

fn no_memory(cause: &str) -> String {
    format!("{NO_MEMORY}, so further routes are left to the kernel; give tte more memory ({cause})")
}

impl Router {
    pub fn status(&self) -> Status {
        let tally = self.dataplane.tally().map(|(reason, packets)| (reason.name(), packets));
        let counters = tally.chain([("redirect-failed", self.watchdog.lost_packets)]);
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            mode: self.config.mode,
            uptime_s: self.started.elapsed().as_secs(),
            routes: self.dataplane.occupancy().routes as u64,
            table_bytes: self.dataplane.bytes() as u64,
            hooks: self.hooks.statuses(&self.config, &self.layout, &self.machine),
            links: self.link_statuses().collect(),
            backups: self.layout.configured.iter().map(|backup| self.backup_status(backup)).collect(),
            counters: counters.map(|(name, packets)| (name.to_owned(), packets)).collect(),
            warnings: self.journal.warnings().collect(),
            samples: self.sample_time.count(),
            missed_samples: self.pace.missed,
            moves: self.steering.moves(),
            sample_latency: self.sample_time.latency(),
            decision_latency: self.decision_time.latency(),
        }
    }

    pub(super) fn link_statuses(&self) -> impl Iterator<Item = LinkStatus> {
        let links = self.layout.links.iter().zip(&self.config.links);
        links.map(|(link, config)| self.link_status(link, &config.settings))
    }

    fn link_status(&self, link: &LinkLayout, settings: &Settings) -> LinkStatus {
        let id = self.steering.ids().of_link(&link.interface);
        let decided = id.and_then(|id| self.steering.controller().link_status(id));
        let is_own = |&&flow: &&FlowId| self.dataplane.flow(flow).map(|(_, it)| it.ifindex) == link.ifindex;
        let stuck = self.sampler.reading().stuck.iter().filter(is_own).count();
        let (offered, diverted) = self.sampler.offered(link.ifindex);
        // A drain also diverts idle flows, which is no relief while all of the traffic stays.
        let finding = self.findings.of(&link.interface).and_then(|finding| finding.unrelieved.as_ref());
        let moves_nothing = diverted.bytes == 0 && finding.is_some_and(|it| it.cause.is_warning());
        let active_flows =
            decided.filter(|_| !moves_nothing).map_or(0, |it| it.active_flows.saturating_sub(stuck) as u64);
        let state = match decided {
            _ if link.ifindex.is_none() => LinkState::Missing,
            _ if !link.carrier => LinkState::Down,
            Some(decided) if decided.congested => LinkState::Congested,
            _ if active_flows > 0 => LinkState::Diverting,
            _ => LinkState::Normal,
        };
        LinkStatus {
            interface: link.interface.clone(),
            port: link.ports.last().cloned().unwrap_or_default(),
            state,
            capacity_bps: link.capacity.bps(),
            offered_bps: self.sampler.rate(offered.bytes).bps(),
            offered_pps: self.sampler.per_second(offered.packets),
            diverted_bps: self.sampler.rate(diverted.bytes).bps(),
            load_bps: self.sampler.load(link.ifindex, &self.machine).bps(),
            active_flows,
            port_load_bps: self.sampler.port_load(&self.layout.ports[&link.ports[0]], &self.machine).bps(),
            high_bps: settings.high.resolve(link.capacity).bps(),
            low_bps: settings.low.resolve(link.capacity).bps(),
            mode: self.orders.mode_of(&link.interface),
            obstacle: decided
                .and_then(|it| it.obstacle)
                .filter(|_| id.is_some_and(|id| !self.steering.is_only_measured(id))),
            unmovable_bps: self.sampler.rate(self.sampler.unmovable(link.ifindex)).bps(),
            unrelieved: finding.cloned(),
        }
    }

    pub fn flows(&self, query: &FlowsQuery) -> Flows {
        let is_asked = |link: &&LinkLayout| query.link.as_ref().is_none_or(|asked| *asked == link.interface);
        let links: Vec<_> = self.layout.links.iter().filter(is_asked).collect();
        let ids = links.iter().filter_map(|link| self.steering.ids().of_link(&link.interface));
        let active = ids.flat_map(|link| self.steering.controller().active_flows(link));
        let mut readings: Vec<_> =
            active.map(|(flow, _)| self.sampler.flow(flow)).filter(|it| !it.is_stuck()).collect();
        if !query.active {
            readings.retain(|reading| reading.offered.bytes == 0);
            readings.extend(self.sampler.reading().flows.iter().filter(|reading| {
                let ifindex = self.dataplane.flow(reading.flow).map(|(_, primary)| primary.ifindex);
                reading.offered.bytes > 0
                    && ifindex.is_some()
                    && links.iter().any(|link| link.ifindex == ifindex)
            }));
        }
        // `tte top` asks twice a second, so only the few that it shows may be put into words.
        let omitted = query.limit.map_or(0, |limit| readings.len().saturating_sub(limit));
        if omitted > 0 {
            readings.select_nth_unstable_by_key(omitted - 1, |reading| (reading.offered.bytes, reading.flow));
        }
        let flows = readings[omitted..].iter().filter_map(|&reading| self.flow_status(reading));
        Flows { omitted, ..query.select(flows) }
    }

    fn flow_status(&self, reading: FlowReading) -> Option<FlowStatus> {
        let (key, primary) = self.dataplane.flow(reading.flow)?;
        let link = self.layout.links.iter().find(|link| link.ifindex == Some(primary.ifindex))?;
        let split =
            if reading.is_stuck() { Split::HOME } else { self.steering.controller().split(reading.flow) };
        Some(FlowStatus {
            flow: key.to_string(),
            link: link.interface.clone(),
            offered_bps: self.sampler.rate(reading.offered.bytes).bps(),
            offered_pps: self.sampler.per_second(reading.offered.packets),
            diverted_share: split.diverted_share().as_f64(),
            diverted_bps: self.sampler.rate(reading.diverted_bytes).bps(),
            backups: split.legs().map(|(path, _)| self.steering.ids().path(path)).collect(),
        })
    }

    /// Tells the journal what holds now, so that it can note what is new.
    pub(super) fn note_conditions(&mut self) {
        let general = |kind: EventKind| move |message: String| Condition { kind, link: None, message };
        let mut conditions: Vec<Condition> = self.warnings().map(general(EventKind::Warning)).collect();
        let fallback =
            if self.config.dataplane.hook == Hook::Xdp { EventKind::Warning } else { EventKind::Hook };
        conditions.extend(self.hooks.fallbacks(&self.machine).map(general(fallback)));
        conditions.extend(self.hooks.harms(&self.machine).map(general(EventKind::Hook)));
        let attached = self.hooks.statuses(&self.config, &self.layout, &self.machine).into_iter();
        let attached = attached.map(|hook| format!("{}: attached at the {} hook", hook.interface, hook.hook));
        conditions.extend(attached.map(general(EventKind::Hook)));
        conditions.extend(self.layout.links.iter().filter(|link| link.carrier).map(|link| Condition {
            kind: EventKind::Link,
            link: Some(link.interface.clone()),
            message: format!("{}: up, with a capacity of {}", link.interface, link.capacity),
        }));
        conditions.extend(self.layout.configured.iter().map(|config| {
            let state = self
                .why_unusable(config)
                .map_or_else(|| "usable".to_owned(), |cause| format!("unusable: {cause}"));
            let message = format!("{}: backup {} is {state}", config.protects, config.name);
            Condition { kind: EventKind::Backup, link: Some(config.protects.clone()), message }
        }));
        conditions.extend(self.layout.links.iter().filter_map(|LinkLayout { interface, .. }| {
            let unrelieved = self.findings.of(interface)?.unrelieved.as_ref()?;
            let kind = if unrelieved.cause.is_warning() { EventKind::Warning } else { EventKind::Link };
            Some(Condition { kind, link: Some(interface.clone()), message: unrelieved.message(interface) })
        }));
        conditions.extend(self.layout.problems.notes.iter().cloned().map(general(EventKind::Backup)));
        conditions.extend(self.igp.conditions().chain(self.bgp.conditions()));
        conditions.extend(self.rules.conditions());
        conditions.extend(self.pcep_conditions());
        conditions.extend(self.rsvp.conditions());
        self.journal.set_conditions(conditions);
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let problems = &self.layout.problems;
        let usable = self.layout.backups.iter().filter(|backup| backup.unusable.is_none());
        let links = self.layout.exits.intersection(&self.layout.measured).copied();
        let targets: BTreeSet<u32> = usable.filter_map(|backup| backup.ifindex).chain(links).collect();
        let targets = targets.into_iter().filter(|_| self.hooks.uses_xdp());
        (problems.faults.iter().map(ToString::to_string))
            .chain(problems.warnings.iter().cloned())
            .chain(self.hooks.unmeasured.values().cloned())
            .chain(targets.filter_map(|ifindex| {
                self.watchdog.refusal(&self.machine, self.config.dataplane.hook, ifindex)
            }))
            .chain(self.why_full())
            .chain(self.steering.recording_warning())
            .chain(self.monitor.warning())
            .chain(self.blindness())
    }

    /// Why routes are left to the kernel for lack of room.
    pub(super) fn why_full(&self) -> Option<String> {
        let is_over_limit = self.dataplane.occupancy().is_at_limit;
        self.dataplane.shortage().map(no_memory).or_else(|| is_over_limit.then(|| table_full(&self.config)))
    }

    pub(super) fn blindness(&self) -> impl Iterator<Item = String> {
        self.blind.values().map(|cause| format!("nothing is diverted, since tte {cause}"))
    }
}
