//! Uplinks behind NAT. A translated connection cannot change its uplink, so the buckets of a default route choose where new
//! ones begin. nftables marks those, and policy rules route them before the operator's firewall and NAT see them.

mod forecast;
mod gauge;
mod setup;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tte_core::config::{Config, Mode};
use tte_core::control::{Evidence, Sample, Split};
use tte_core::nat::Handshakes;
use tte_core::units::{FlowId, PathId, Rate, Time};

use self::forecast::{Forecast, Leg, Load, Route};
pub(crate) use self::gauge::{Gauge, IN, OUT, Observation};
pub use self::setup::*;
use crate::action::Action;
use crate::api::EventKind;
use crate::evidence::Queues;
use crate::plan::{Plan, PlannedLink, PlannedPath};
use crate::probes::Probes;
use crate::sample::{Reading, Sampler};
use crate::steering::{Steering, Step};
use crate::system::{Family, KernelState};

/// The most buckets of a backup that has yet to show that connections succeed on it.
const TRIAL_BUCKETS: usize = 24;
/// While a firewall is reloaded its NAT may be gone for a moment. Packets are not diverted for so long afterwards.
const RELOAD: Duration = Duration::from_secs(30);
/// Without masquerade, the connections of an uplink that has been lost for so long are forgotten, so that UDP begins again.
const DEAD: Duration = Duration::from_secs(30);
/// So many connections should have begun on a backup that got none, before that is said.
const MISSED: f64 = 20.0;

/// What the daemon finds when it looks after the [`Setup`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// Why it is not in the kernel.
    pub fault: Option<String>,
    /// Something has removed a part of it, and that has been put back.
    pub was_restored: bool,
    /// The selective acknowledgements that leave each uplink in a second, by index.
    pub sacks: BTreeMap<u32, f64>,
}

/// Which of an uplink's connections are to be removed from connection tracking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forgotten {
    /// Their next retransmission then begins a new one.
    Unanswered,
    All,
}

#[derive(Default)]
pub(crate) struct Nat {
    /// The routes that an earlier run has left. They are taken over when a plan first has uplinks.
    pub inherited: Vec<SlotRoute>,
    setup: Arc<Setup>,
    /// What the daemon was last told.
    sent: Diversions,
    fault: Option<String>,
    forgotten: Vec<(Slot, Forgotten)>,
    /// When the connections of each lost uplink are to be forgotten.
    forgotten_at: BTreeMap<Slot, Time>,
    routes: Vec<Route>,
    /// By index.
    gauges: BTreeMap<u32, Gauge>,
    forecast: Forecast,
    /// When a link and a backup's interface last had NAT, if they have none now.
    untranslated_since: BTreeMap<(String, u32), Option<Time>>,
    /// The time of the latest event.
    now: Time,
}

impl Nat {
    /// Takes a plan whose paths are yet to be judged by [`Nat::why_unusable`].
    pub fn follow(&mut self, config: &Config, plan: &Plan, kernel: &KernelState, probes: &Probes, now: Time) {
        self.now = now;
        self.untranslated_since.values_mut().for_each(|since| _ = since.get_or_insert(now));
        let translated = plan.paths.iter().filter(|path| !path.translated.is_empty());
        self.untranslated_since
            .extend(translated.filter_map(|it| Some(((it.config.protects.clone(), it.ifindex?), None))));
        self.gauges.retain(|&ifindex, _| kernel.interface(ifindex).is_some());
        for (&ifindex, uplink) in &plan.uplinks {
            let stated = [plan.ports[&uplink.ports[0]].capacity, uplink.capacity_in];
            self.gauges.entry(ifindex).or_default().stated = stated;
        }
        if !plan.uplinks.is_empty() && !self.inherited.is_empty() {
            self.setup = Arc::new(Setup::of_routes(std::mem::take(&mut self.inherited)));
            self.sent.is_in_use = true;
        }
        let unanswered = plan.paths.iter().filter(|path| probes.why_unanswered(path).is_some());
        let failed = self.gauges.iter().filter(|(_, gauge)| gauge.health.retry_in(now).is_some());
        let silent: Vec<_> =
            unanswered.filter_map(|path| path.ifindex).chain(failed.map(|(&it, _)| it)).collect();
        let setup = Setup::new(config, plan, kernel, &self.setup, &silent);
        let lost = setup.uplinks.iter().filter(|uplink| uplink.is_lost && !uplink.is_masqueraded);
        let forgotten_at = |slot| self.forgotten_at.get(&slot).copied().unwrap_or(now + DEAD);
        self.forgotten_at = lost.map(|uplink| (uplink.slot, forgotten_at(uplink.slot))).collect();
        if *self.setup != setup {
            self.setup = Arc::new(setup);
        }
    }

    pub fn why_unusable(&self, path: &PlannedPath) -> Option<String> {
        let ifindex = path.ifindex?;
        if path.translated.is_empty() {
            let since = (*self.untranslated_since.get(&(path.config.protects.clone(), ifindex))?)?;
            return (self.now - since < RELOAD)
                .then(|| "its NAT or the link's default route has just gone".to_owned());
        }
        let has_failed = self.gauges.get(&ifindex)?.health.retry_in(self.now).is_some();
        self.fault.clone().or_else(|| {
            has_failed.then(|| "new connections got no answer on it; it is tried again later".to_owned())
        })
    }

    /// Returns whether a path's verdict of [`Nat::why_unusable`] may have run out.
    pub fn expire(&mut self, now: Time) -> bool {
        let (before, known) = (std::mem::replace(&mut self.now, now), self.untranslated_since.len());
        self.untranslated_since.retain(|_, since| since.is_none_or(|since| now - since < RELOAD));
        for (&slot, at) in self.forgotten_at.iter_mut().filter(|(_, at)| **at <= now) {
            self.forgotten.push((slot, Forgotten::All));
            *at = Time::MAX;
        }
        let is_due =
            |gauge: &Gauge| gauge.health.retry_in(before).is_some() && gauge.health.retry_in(now).is_none();
        known != self.untranslated_since.len() || self.gauges.values().any(is_due)
    }

    /// Returns whether the backups have become usable or unusable.
    pub fn take_report(&mut self, report: Report, step: &mut Step<'_>) -> bool {
        for (ifindex, gauge) in &mut self.gauges {
            gauge.sacks = report.sacks.get(ifindex).copied().unwrap_or_default();
        }
        let restored = || {
            EventKind::Hook
                .note("put back the rules and routes for NAT, which something had removed".to_owned())
        };
        step.actions.extend(report.was_restored.then(|| Action::Log(restored())));
        std::mem::replace(&mut self.fault, report.fault) != self.fault
    }

    /// Takes what a period says of the uplinks out of the controller's `evidence`, whose trials expect moves to act at once.
    /// Returns whether a backup has failed.
    pub fn take_evidence(
        &mut self,
        (evidence, observations): (&mut Evidence, &BTreeMap<u32, Observation>),
        (plan, steering, queues): (&Plan, &Steering, &Queues),
        step: &mut Step<'_>,
    ) -> bool {
        let uplinks =
            plan.links.iter().filter(|it| it.ifindex.is_some_and(|it| plan.uplinks.contains_key(&it)));
        let uplinks: Vec<_> = uplinks.filter_map(|link| steering.ids.of_link(&link.interface)).collect();
        evidence.links.retain(|(link, _)| !uplinks.contains(link));
        evidence
            .paths
            .retain(|(path, _)| self.routes.iter().flat_map(|it| &it.legs).all(|leg| leg.path != *path));
        let (now, mut has_failed) = (step.now.time, false);
        for (&ifindex, &observation) in observations {
            let Some(gauge) = self.gauges.get_mut(&ifindex) else { continue };
            let (name, before) = (&plan.uplinks[&ifindex].ports[0], [OUT, IN].map(|way| gauge.measured(way)));
            gauge.observe(observation, received(plan, queues, ifindex), now);
            for (way, word) in [(OUT, "upload"), (IN, "download")] {
                let message = match (before[way], gauge.measured(way)) {
                    (None, Some(rate)) => format!("{name}: its {word} capacity is measured at {rate}"),
                    (Some(_), None) => format!("{name}: its {word} capacity is taken as stated again"),
                    _ => continue,
                };
                step.actions.push(Action::Log(EventKind::Link.note_on(name, message)));
            }

            let uses_it =
                |route: &&Route| route.legs.iter().any(|it| it.ifindex == ifindex && !it.buckets.is_empty());
            let links: BTreeSet<_> = self.routes.iter().filter(uses_it).map(|route| route.ifindex).collect();
            let home = links.iter().filter_map(|it| observations.get(it));
            let home = home.fold(Handshakes::default(), |sum, it| sum + it.handshakes);
            let fails = gauge.health.observe(observation.handshakes, home, !links.is_empty(), now).is_some();
            let legs = self.routes.iter().flat_map(|route| &route.legs).filter(|leg| leg.ifindex == ifindex);
            let expected = f64::from(home.answered) * legs.map(Leg::share).fold(0.0, f64::max);
            let has_none = observation.handshakes == Handshakes::default() && !links.is_empty();
            gauge.missed = if has_none { gauge.missed + expected } else { 0.0 };
            self.forgotten
                .extend(self.setup.slot_of(ifindex).filter(|_| fails).map(|it| (it, Forgotten::Unanswered)));
            has_failed |= fails;
        }
        has_failed
    }

    pub fn warnings(&self, plan: &Plan) -> impl Iterator<Item = String> {
        let unused =
            plan.uplinks.iter().filter(|(it, _)| self.gauges.get(it).is_some_and(|it| it.missed > MISSED));
        unused.map(|(_, uplink)| {
            format!(
                "{}: it has buckets, and yet no connection begins on it; the firewall marks them before routing, or a policy \
                 rule below priority {RULE_PRIORITY} routes them, or tte check names what stays",
                uplink.ports[0]
            )
        })
    }

    pub fn attribute(&mut self, reading: &mut Reading) {
        self.forecast.attribute(&self.routes, reading);
    }

    /// See [`Forecast::apply`].
    pub fn forecast(
        &mut self,
        sample: &mut Sample,
        (plan, kernel, steering): (&Plan, &KernelState, &Steering),
        (sampler, queues): (&Sampler, &Queues),
    ) -> BTreeMap<PathId, f64> {
        let loads = plan.uplinks.iter().filter_map(|(&ifindex, uplink)| {
            let (name, gauge) = (&uplink.ports[0], self.gauges.get(&ifindex)?);
            let rates = [
                plan.apparent_load(name, |port| sampler.port_load(port, kernel)),
                received(plan, queues, ifindex),
            ];
            let scales = [OUT, IN].map(|way| gauge.scale(way));
            Some((
                ifindex,
                Load { port: steering.ids.of_port(name)?, rates: rates.map(Rate::as_f64), scales },
            ))
        });
        self.forecast.apply(&self.routes, &loads.collect(), sampler.span(), sample)
    }

    /// Whether the flow's buckets choose among connections, so that the programs must leave it alone.
    pub fn steers(&self, flow: FlowId) -> bool {
        self.routes.iter().any(|route| route.flow == flow)
    }

    pub fn gauge(&self, plan: &Plan, ifindex: Option<u32>) -> Option<(&Gauge, Time)> {
        Some((self.gauges.get(&ifindex.filter(|it| plan.uplinks.contains_key(it))?)?, self.now))
    }

    /// Ends a step: takes the moves of steered flows out of its actions, and brings the kernel into line with the controller.
    pub fn finish(
        &mut self,
        (config, plan, kernel): (&Config, &Plan, &KernelState),
        steering: &Steering,
        step: &mut Step<'_>,
    ) {
        let routes = self.find_routes((config, plan, kernel), steering, step);
        let before = std::mem::replace(&mut self.routes, routes);
        step.actions.retain(
            |it| !matches!(it, Action::SetSplit(flow, split) if self.steers(*flow) && !split.is_home()),
        );
        let new = self.routes.iter().filter(|route| before.iter().all(|old| old.flow != route.flow));
        // The programs lose their limits for such a flow in the same step, so it must be home before that.
        step.actions.splice(..0, new.map(|route| Action::SetSplit(route.flow, Split::HOME)));

        let keys_of = |leg: &Leg| {
            let is_trusted =
                self.gauges.get(&leg.ifindex).is_some_and(|it| it.health.is_trusted(step.now.time));
            let buckets = leg.buckets.iter().take(if is_trusted { usize::MAX } else { TRIAL_BUCKETS });
            buckets.filter_map(|&bucket| Some(leg.first_key? + u32::from(bucket))).collect::<Vec<_>>()
        };
        let keys: Vec<_> = self.routes.iter().flat_map(|route| &route.legs).flat_map(keys_of).collect();
        if self.sent.setup != self.setup || self.sent.keys != keys {
            let is_in_use = self.sent.is_in_use || !keys.is_empty();
            self.sent = Diversions { setup: Arc::clone(&self.setup), keys, is_in_use };
            step.actions.push(Action::SteerConnections(self.sent.clone()));
        }
        step.actions
            .extend(self.forgotten.drain(..).map(|(slot, which)| Action::ForgetConnections(slot, which)));
    }

    fn find_routes(
        &self,
        (config, plan, kernel): (&Config, &Plan, &KernelState),
        steering: &Steering,
        step: &Step<'_>,
    ) -> Vec<Route> {
        let families =
            plan.links.iter().flat_map(|link| link.translated.iter().map(move |&family| (link, family)));
        let route = |(link, family): (&PlannedLink, Family)| {
            let interface = kernel.interface(link.ifindex?)?;
            let is_on_link =
                |flow: &FlowId| step.routes.flow(*flow).is_some_and(|(_, it)| it.ifindex == interface.index);
            let flows = step.routes.flows_of(family.default_route())?.into_iter().filter(is_on_link);
            let (id, own) = (steering.ids.of_link(&link.interface)?, |it: &&PlannedPath| {
                it.config.protects == link.interface && it.translated.iter().any(|it| it.family == family)
            });
            let route = |flow| {
                let split =
                    if config.mode == Mode::Active { steering.controller.split(flow) } else { Split::HOME };
                let leg = |planned: &PlannedPath| {
                    let path = steering.ids.of_backup(planned)?;
                    let buckets =
                        (0..=u8::MAX).filter(|&bucket| split.path_of(bucket) == Some(path)).collect();
                    let first_key = self.setup.key_of(&interface.name, planned, family);
                    Some(Leg { path, ifindex: planned.ifindex?, first_key, buckets })
                };
                Route {
                    flow,
                    link: id,
                    ifindex: interface.index,
                    legs: plan.paths.iter().filter(own).filter_map(leg).collect(),
                }
            };
            Some(flows.map(route).collect::<Vec<_>>())
        };
        families.filter_map(route).flatten().collect()
    }
}

/// What arrives on the narrowest port of an uplink.
fn received(plan: &Plan, queues: &Queues, ifindex: u32) -> Rate {
    queues.received(plan.ports[&plan.uplinks[&ifindex].ports[0]].ifindex.unwrap_or(ifindex))
}
