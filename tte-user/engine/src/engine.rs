//! How each event changes the engine's state.
//!
//! The engine follows levels, not edges. Whatever has changed, it makes a new [`Plan`] and brings the tables, the hooks
//! and the controller into line with that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tte_core::billing::Planner;
use tte_core::config::{Config, Mode, SourceKind};
use tte_core::control::{Controller, Input, Verdict};
use tte_core::units::{FlowId, Time};
use tte_ebpf::Loss;

use crate::action::Action;
use crate::api::Order;
use crate::billing::Billing;
use crate::event::Event;
use crate::evidence::{Collector, Period, largest_flows};
use crate::hooks::HookReport;
use crate::meters::{Meters, Wiring};
use crate::nat::Nat;
use crate::now::Now;
use crate::orders::Orders;
use crate::plan::{Plan, PlannedLink, limits_of_links};
use crate::probes::Probes;
use crate::report::findings::Findings;
use crate::report::{View, relief};
use crate::rules::Rules;
use crate::sample::{Reading, Sampler};
use crate::sources::gate::{Gate, LONGEST_WAIT};
use crate::sources::{Changes, SourceReport, Update};
use crate::steering::{Result, Steering, Step};
use crate::system::{KernelState, RouteTable, Subject, Unreadable};
use crate::tunnels::{FrameLengths, LoopGuard};
use crate::watchdog::Watchdog;

/// How often identifiers are recycled and failures retried. A packet holds an identifier for under a microsecond.
const RETRY_PERIOD: Duration = Duration::from_secs(1);

pub struct Engine {
    // What it was told.
    config: Arc<Config>,
    kernel: Arc<KernelState>,
    stale: Unreadable,
    orders: Orders,
    hooks: HookReport,
    // What follows from that.
    plan: Arc<Plan>,
    meters: Meters,
    wiring: Wiring,
    rules: Rules,
    steering: Steering,
    nat: Nat,
    // What it has measured.
    sampler: Sampler,
    evidence: Collector,
    probes: Probes,
    billing: Billing,
    /// The flows whose buckets are counted.
    measured: Vec<FlowId>,
    gate: Gate,
    findings: Findings,
    frames: FrameLengths,
    loop_guard: LoopGuard,
    watchdog: Watchdog,
    retried: Time,
}

impl Engine {
    /// An engine without links. With `is_recording`, its actions include all that the controller is told.
    pub fn new(seed: u64, is_recording: bool) -> Self {
        let (config, kernel, stale, orders, hooks, plan, meters, wiring, rules) = Default::default();
        let (evidence, measured, gate, findings, frames, loop_guard, watchdog, retried) = Default::default();
        let (steering, sampler) = (Steering::new(seed, is_recording), Sampler::new(Time::ZERO));
        Self {
            config,
            kernel,
            stale,
            orders,
            hooks,
            plan,
            meters,
            wiring,
            rules,
            steering,
            nat: Nat::default(),
            sampler,
            evidence,
            probes: Probes::default(),
            billing: Billing::default(),
            measured,
            gate,
            findings,
            frames,
            loop_guard,
            watchdog,
            retried,
        }
    }

    /// Takes an event, and returns what is to be done. `routes` must hold what the events so far have told of.
    ///
    /// # Errors
    /// The controller has refused an input: one beyond its limits, or one from a faulty recording.
    pub fn handle(&mut self, event: Event, routes: &dyn RouteTable, now: Now) -> Result<Vec<Action>> {
        let mut step = Step { routes, now, actions: Vec::new() };
        self.dispatch(event, &mut step)?;
        self.nat.finish((&self.config, &self.plan, &self.kernel), &self.steering, &mut step);
        Ok(step.actions)
    }

    /// The state, for [reports](crate::report).
    pub fn view<'a>(&'a self, routes: &'a dyn RouteTable) -> View<'a> {
        View {
            config: &self.config,
            kernel: &self.kernel,
            plan: &self.plan,
            routes,
            orders: &self.orders,
            steering: &self.steering,
            nat: &self.nat,
            sampler: &self.sampler,
            queues: &self.evidence.queues,
            probes: &self.probes,
            billing: &self.billing,
            findings: &self.findings,
            rules: &self.rules,
            hooks: &self.hooks,
            watchdog: &self.watchdog,
            stale: &self.stale,
        }
    }

    pub fn controller(&self) -> &Controller {
        &self.steering.controller
    }

    /// The time between two readings of the counters.
    pub fn interval(&self) -> Duration {
        self.controller().interval()
    }

    /// Whether a reading at this time must hold the sampled connections.
    pub fn wants_connections(&self, now: Now) -> bool {
        self.evidence.is_due(now.time)
    }

    /// An old reading to fill again, which spares allocating for every flow.
    pub fn spare_reading(&mut self) -> Reading {
        std::mem::take(&mut self.sampler.spare)
    }

    /// The parts of the kernel that cannot be read. While there are any, the programs must get no heartbeat, so that they
    /// divert nothing.
    pub fn stale(&self) -> &Unreadable {
        &self.stale
    }

    fn dispatch(&mut self, event: Event, step: &mut Step<'_>) -> Result {
        match event {
            Event::Flows(flows) => return self.follow_flows(flows, step),
            Event::Counters(reading) => return self.sample(reading, step),
            Event::Losses(losses) => return self.follow_losses(losses, step),
            Event::Attached(hooks) => return self.follow_hooks(hooks, step),
            Event::Source(kind, report) => return self.follow_source(kind, report, step),
            Event::Continue => return self.steering.classify_more(step),
            Event::Tick => return self.tick(step),
            Event::Input(input) => return self.steering.apply_silently(input, step).map(drop),
            Event::Ports(readings) => self.evidence.queues.read(readings),
            Event::Probes(outcomes) => {
                if self.probes.take(outcomes) {
                    self.replan(step)?;
                }
            }
            Event::Ledgers(ledgers) => self.billing.planner = Planner::restored(ledgers),
            Event::SlotRoutes(routes) => self.nat.inherited = routes,
            Event::Nat(report) => {
                if self.nat.take_report(report, step) {
                    self.replan(step)?;
                }
            }
            Event::Topology(generation) => self.gate.generation = generation,
            Event::Unreadable(subject, cause) => {
                self.stale.insert(subject, cause);
                step.actions.push(Action::LogConditions);
            }
            Event::Readable(subject) => {
                step.actions.extend(self.stale.remove(&subject).map(|_| Action::LogConditions))
            }
            Event::LearntRules(learnt) if learnt == self.rules.learnt => {}
            Event::LearntRules(learnt) => {
                self.rules.learnt = learnt;
                self.install_rules(step);
            }
            Event::RulesInstalled(outcome) => {
                self.rules.installed(outcome);
                self.replan(step)?;
            }
            Event::Configured(config) => {
                self.config = config;
                self.watchdog.retry_all();
                // The rules come first, so that none of the old ones cuts a new session or loses its path.
                self.plan = Arc::new(Plan::with_sources(&self.config, &self.kernel, &self.steering.sources));
                self.install_rules(step);
                self.replan(step)?;
            }
            Event::Kernel(kernel) => {
                self.kernel = kernel;
                self.stale.remove(&Subject::KernelState);
                self.watchdog.retry_changed(&self.kernel);
                self.replan(step)?;
            }
            Event::Started => {
                (self.sampler, self.loop_guard) = (Sampler::new(step.now.time), LoopGuard::default());
                self.replan(step)?;
            }
            Event::Order(Order { link, mode }) => {
                self.orders.give(link.as_deref(), mode, &self.kernel);
                self.replan(step)?;
            }
        }
        Ok(())
    }

    fn replan(&mut self, step: &mut Step<'_>) -> Result {
        self.replan_after(Changes::default(), step)
    }

    fn replan_after(&mut self, changes: Changes, step: &mut Step<'_>) -> Result {
        let Self { config, kernel, orders, hooks, meters, steering, loop_guard, probes, nat, .. } = self;
        steering.sources.prune(config, kernel);
        let mut plan = Plan::with_sources(config, kernel, &steering.sources);
        let unmetered = meters.assign(&plan, kernel);
        plan.problems.warnings.extend(unmetered);
        probes.follow(config, &plan, step.routes);
        nat.follow(config, &plan, kernel, probes, step.now.time);
        let plan = Arc::new(plan.without_paths(|plan, path| {
            (meters.why_unmeasured(path, plan, hooks))
                .or_else(|| orders.why_barred(path, plan, kernel))
                .or_else(|| loop_guard.why_held(path))
                .or_else(|| nat.why_unusable(path))
                .or_else(|| probes.why_unanswered(path))
        }));
        loop_guard.follow_plan(&plan, kernel, step.routes);
        self.wiring = meters.wiring(config, kernel, &plan, &self.watchdog);
        step.actions.push(Action::Wire(self.wiring.clone(), Arc::clone(&plan)));
        steering.follow(config, &plan, &self.frames, changes, step)?;
        for link in &plan.links {
            steering.set_mode(&link.interface, orders.mode_of(&link.interface, kernel), step)?;
        }
        self.billing.follow((config, kernel), &plan, steering, step)?;
        self.plan = plan;
        self.set_limits(step)?;
        self.resolve_redirects(step);
        step.actions.push(Action::Attach(Arc::clone(&self.plan), self.rules.hooks(&self.kernel)));
        Ok(())
    }

    fn set_limits(&mut self, step: &mut Step<'_>) -> Result {
        let by_xdp = |ifindex| self.hooks.uses_xdp() && self.wiring.role(ifindex).xdp_egress;
        let limits = limits_of_links(&self.plan.links, &self.plan.paths, &self.kernel, by_xdp);
        self.steering.set_limits(limits, &self.sampler, step)
    }

    fn follow_hooks(&mut self, hooks: HookReport, step: &mut Step<'_>) -> Result {
        let before = std::mem::replace(&mut self.hooks, hooks);
        if before.unmeasured.keys().ne(self.hooks.unmeasured.keys()) {
            // Which backups are usable depends on what is measured.
            return self.replan(step);
        }
        // The limits depend on where XDP is attached.
        self.set_limits(step)?;
        step.actions.push(Action::LogConditions);
        Ok(())
    }

    fn follow_flows(&mut self, flows: Vec<FlowId>, step: &mut Step<'_>) -> Result {
        self.steering.classify(flows, step)?;
        if self.loop_guard.follow_routes(&self.plan, &self.kernel, step.routes, step.now.time) {
            return self.replan(step);
        }
        if self.resolve_redirects(step) {
            step.actions.push(Action::LogConditions);
        }
        Ok(())
    }

    fn follow_losses(&mut self, losses: BTreeMap<u32, Loss>, step: &mut Step<'_>) -> Result {
        let mut has_disarmed = false;
        for (meter, loss) in losses {
            let device = self.meters.interface_of(meter).and_then(|ifindex| self.kernel.interface(ifindex));
            has_disarmed |= self.watchdog.note(device, loss, step.now.time);
        }
        if has_disarmed { self.replan(step) } else { Ok(()) }
    }

    fn follow_source(&mut self, kind: SourceKind, report: SourceReport, step: &mut Step<'_>) -> Result {
        // BGP does not repeat itself, so none of its updates may be missed.
        if kind != SourceKind::Bgp && !self.config.uses(kind) {
            return self.decide(step);
        }
        match self.steering.sources.apply(kind, report.update, report.generation) {
            changes if changes.is_new_table => self.replan_after(changes, step)?,
            changes => self.steering.follow_prefixes(changes, step)?,
        }
        self.steering.advertise(kind, &report.loads, &self.sampler, step)?;
        self.decide(step)
    }

    fn sample(&mut self, mut reading: Reading, step: &mut Step<'_>) -> Result {
        let now = step.now.time;
        self.nat.attribute(&mut reading);
        self.sampler.read(reading, now);
        let mut sample = self.sampler.sample(&self.plan, &self.steering.ids, &self.kernel);
        let around = (&*self.plan, &*self.kernel, &self.steering);
        let scales = self.nat.forecast(&mut sample, around, (&self.sampler, &self.evidence.queues));
        if self.steering.set_scales(scales) {
            self.steering.declare_paths(&self.plan, &self.frames, step)?;
        }
        self.gate.hold(sample, now);
        if let Some(awaited) = self.gate.overdue(now) {
            let late = self.steering.sources.generations().filter(|&(_, reached)| reached < awaited);
            for (kind, _) in late.collect::<Vec<_>>() {
                let cause = format!("following a change of the topology takes over {LONGEST_WAIT:?}");
                let changes = self.steering.sources.apply(kind, Update::Down(cause), None);
                self.replan_after(changes, step)?;
            }
        }
        self.take_evidence(step)?;
        self.bill(step)?;
        self.decide(step)?;
        self.steering.follow_refusals(&self.sampler, step)?;
        self.choose_measured(step);
        self.review_relief(step);
        if self.frames.measure(&self.plan, |link| self.sampler.offered(link).0) {
            self.steering.declare_paths(&self.plan, &self.frames, step)?;
        }
        Ok(())
    }

    fn take_evidence(&mut self, step: &mut Step<'_>) -> Result {
        let around = (&*self.plan, &self.steering.ids, &self.wiring);
        if let Some(Period { mut evidence, freed, stalled, uplinks }) =
            self.evidence.take(&self.sampler, around, step.now.time)
        {
            step.actions.push(Action::FreeConnections(freed));
            let around = (&*self.plan, &self.steering, &self.evidence.queues);
            if self.nat.take_evidence((&mut evidence, &uplinks), around, step) {
                self.replan(step)?;
            }
            self.steering.apply(Some(Input::Evidence(evidence)), step)?;
            // All traffic of a failed path is home already, and its next trial needs those connections.
            let is_in_use = |path| self.controller().path_measurement(path).verdict != Verdict::Failed;
            let stalled: Vec<_> =
                stalled.into_iter().filter(|it| is_in_use(it.0)).map(|(_, hash)| hash).collect();
            step.actions.extend((!stalled.is_empty()).then_some(Action::KeepHome(stalled)));
        }
        let meter_of =
            |flow| step.routes.flow(flow).map_or(0, |(_, primary)| self.wiring.role(primary.ifindex).meter);
        let buckets = self.sampler.buckets(|flow| self.evidence.tcp_buckets(meter_of(flow)));
        let has_news = !buckets.is_empty() || self.controller().has_buckets();
        self.steering.apply(has_news.then_some(Input::Buckets(buckets)), step)
    }

    fn bill(&mut self, step: &mut Step<'_>) -> Result {
        let load_of = |link: &PlannedLink| {
            let is_measured =
                link.ifindex.is_none_or(|ifindex| !self.hooks.unmeasured.contains_key(&ifindex));
            is_measured.then(|| self.sampler.port_load(&self.plan.ports[&link.ports[0]], &self.kernel))
        };
        self.billing.measure((self.sampler.span(), load_of), &self.plan, &mut self.steering, step)
    }

    fn choose_measured(&mut self, step: &mut Step<'_>) {
        let around = (&*self.plan, &self.steering.ids, &self.steering.controller);
        let mut flows = match self.config.mode {
            Mode::Active => largest_flows(&self.sampler, step.routes, around, &self.measured),
            Mode::Observe => Vec::new(),
        };
        flows.retain(|&flow| !self.nat.steers(flow));
        if !(flows.is_empty() && self.measured.is_empty()) {
            step.actions.push(Action::MeasureBuckets(flows.clone()));
        }
        self.measured = flows;
    }

    /// Decides on the latest sample, unless it must wait for backups to follow a change of the topology.
    fn decide(&mut self, step: &mut Step<'_>) -> Result {
        let reached = self.steering.sources.generations().map(|(_, reached)| reached).min();
        let Some(sample) = self.gate.release(reached.unwrap_or(u64::MAX)) else { return Ok(()) };
        // While the kernel state is stale no move would show in the samples, so each would be followed by another.
        if !self.stale.is_empty() || self.steering.skips_sample() {
            return Ok(());
        }
        self.steering.apply(Some(Input::Sample(sample)), step)
    }

    fn review_relief(&mut self, step: &mut Step<'_>) {
        let findings = relief::review(&self.view(step.routes), step.now.time);
        let before = std::mem::replace(&mut self.findings, findings);
        let [old, new] =
            [&before, &self.findings].map(|all| all.iter().map(|(link, it)| (link, &it.unrelieved)));
        step.actions.extend(old.ne(new).then_some(Action::LogConditions));
    }

    fn tick(&mut self, step: &mut Step<'_>) -> Result {
        let now = step.now;
        if let Some((timetable, notes)) = self.rules.follow_clock(now) {
            step.actions.push(Action::SetTimetable(timetable));
            step.actions.extend(notes.into_iter().map(Action::Log));
        }
        let retries = now.time - self.retried >= RETRY_PERIOD;
        if retries {
            self.retried = now.time;
            self.steering.recycle();
            self.meters.recycle();
            self.rules.recycle();
            // The next hop of a link changes with its routes, which make no new plan.
            self.probes.follow(&self.config, &self.plan, step.routes);
        }
        let has_expired = self.watchdog.retry_expired(now.time)
            | self.loop_guard.expire(now.time)
            | self.nat.expire(now.time);
        if has_expired || (retries && self.hooks.is_incomplete()) {
            self.replan(step)?;
        }
        if (retries && self.rules.is_stale()) || self.rules.needs_renewal(&self.config, now) {
            self.install_rules(step);
        }
        Ok(())
    }

    fn install_rules(&mut self, step: &mut Step<'_>) {
        let Some(timetable) = self.rules.gather(&self.config, step.now) else { return };
        // A new redirect needs its path before its first packet, and an old one until its last.
        let paths = self.rules.resolve(&self.plan, &self.kernel, step.routes);
        let (set, removed): (Vec<_>, Vec<_>) = paths.into_iter().partition(|(_, path)| path.is_some());
        step.actions.extend(set.into_iter().map(|(id, path)| Action::SetPath(id, path)));
        step.actions.push(Action::InstallRules(Arc::clone(&self.rules.set), timetable));
        step.actions.extend(removed.into_iter().map(|(id, _)| Action::SetPath(id, None)));
    }

    /// Returns whether any redirect of a rule leads elsewhere now.
    fn resolve_redirects(&mut self, step: &mut Step<'_>) -> bool {
        let paths = self.rules.resolve(&self.plan, &self.kernel, step.routes);
        let has_changed = !paths.is_empty();
        step.actions.extend(paths.into_iter().map(|(id, path)| Action::SetPath(id, path)));
        has_changed
    }
}
