//! The controller in the engine: tells it what changed, and turns what it decides into actions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use ipnet::IpNet;
use tte_core::backups::{Listing, TablePort};
use tte_core::config::{Config, Mode, SourceKind};
use tte_core::control::{self, Controller, Input, InputError, LinkMode, Names};
use tte_core::flow::FlowKey;
use tte_core::text::count;
use tte_core::units::{FlowId, LinkId, PathId, Share, Time};

use crate::action::Action;
use crate::api::{EventKind, Note};
use crate::classify::{Class, Classifier, Refusals};
use crate::inputs::Inputs;
use crate::now::Now;
use crate::paths::Ids;
use crate::plan::{LinkLimits, Plan};
use crate::sample::Sampler;
use crate::sources::{Changes, PortLoad, Sources};
use crate::system::RouteTable;
use crate::tunnels::FrameLengths;

/// The controller refuses only what contradicts its earlier inputs, or exceeds its limits.
pub type Result<T = ()> = std::result::Result<T, InputError>;

/// The handling of one event.
pub struct Step<'a> {
    pub routes: &'a dyn RouteTable,
    pub now: Now,
    pub actions: Vec<Action>,
}

pub struct Steering {
    pub controller: Controller,
    pub ids: Ids,
    pub sources: Sources,
    pub classifier: Classifier,
    pub inputs: Inputs<Class>,
    pub refusals: Refusals,
    pub moves: u64,
    pub is_recording: bool,
    /// Behind NAT: the load that a path's port gets from one bit that leaves its link's, as the controller counts both.
    scales: BTreeMap<PathId, f64>,
    /// The links that a `[[backup]]` protects. The others are only measured.
    protected: BTreeSet<LinkId>,
    limits: BTreeMap<u32, LinkLimits>,
    /// The flows that still have a class of an earlier generation.
    unclassified: Range<u32>,
    /// The limits have changed during the sample under way.
    is_sample_mixed: bool,
    skipped_sample: bool,
    observing: bool,
}

impl Steering {
    pub fn new(seed: u64, is_recording: bool) -> Self {
        let (sources, classifier, inputs, refusals, moves, protected, limits, unclassified) =
            Default::default();
        let (controller, ids) = (Controller::new(seed), Ids::new());
        let [is_sample_mixed, skipped_sample, observing] = [false; 3];
        Self {
            controller,
            ids,
            sources,
            classifier,
            inputs,
            refusals,
            moves,
            is_recording,
            scales: BTreeMap::new(),
            protected,
            limits,
            unclassified,
            is_sample_mixed,
            skipped_sample,
            observing,
        }
    }

    /// Whether a link is only measured, and so needs no relief.
    pub fn is_only_measured(&self, link: LinkId) -> bool {
        let is_draining = self.controller.link_status(link).is_some_and(|it| it.mode == LinkMode::Draining);
        !self.protected.contains(&link) && !is_draining
    }

    pub fn recycle(&mut self) {
        self.ids.recycle();
        self.inputs.recycle();
        self.sources.recycle();
    }

    /// Gives the controller its inputs, and logs the events that result.
    pub fn apply(&mut self, input: Option<Input>, step: &mut Step<'_>) -> Result {
        let Some(input) = input else { return Ok(()) };
        for event in self.apply_silently(input, step)? {
            if !(matches!(event.kind, control::EventKind::Blocked(_)) && self.is_only_measured(event.link)) {
                step.actions.push(Action::Log(describe(&event, &self.ids, self.observing)));
            }
        }
        Ok(())
    }

    /// The one way into the controller.
    pub fn apply_silently(&mut self, input: Input, step: &mut Step<'_>) -> Result<Vec<control::Event>> {
        let output = self.controller.apply(&input)?;
        if self.is_recording {
            step.actions.push(Action::Record(Box::new((input, output.clone()))));
        }
        self.moves += output.moves.len() as u64;
        let made = output.moves.into_iter().filter(|change| !self.observing || change.split.is_home());
        step.actions.extend(made.map(|change| Action::SetSplit(change.flow, change.split)));
        Ok(output.events)
    }

    /// Puts new limits in force. Diverted flows whose traffic could not move come home first, or all of that traffic
    /// might follow them at once.
    pub fn set_limits(
        &mut self,
        limits: BTreeMap<u32, LinkLimits>,
        sampler: &Sampler,
        step: &mut Step<'_>,
    ) -> Result {
        if self.limits == limits {
            return Ok(());
        }
        let has_changed = |flow: &FlowId| {
            step.routes
                .flow(*flow)
                .is_some_and(|(_, it)| self.limits.get(&it.ifindex) != limits.get(&it.ifindex))
        };
        let busy = &sampler.reading().flows;
        let held_back = busy.iter().filter(|it| it.unmovable_bytes > it.diverted_bytes / 8);
        let flows: Vec<_> = held_back.map(|it| it.flow).filter(has_changed).collect();
        self.recall(&flows, "what their backups can carry has changed", step)?;
        step.actions.push(Action::SetLimits(limits.clone()));
        self.limits = limits;
        self.is_sample_mixed |= busy.iter().any(|flow| flow.unmovable_bytes > 0);
        let flows = self.refusals.expire(Time::MAX);
        self.classify(flows, step)
    }

    /// Whether to keep a sample from the controller. One that began under other limits understates what its flows
    /// would now move. Two in a row are never skipped.
    pub fn skips_sample(&mut self) -> bool {
        self.skipped_sample = std::mem::take(&mut self.is_sample_mixed) && !self.skipped_sample;
        self.skipped_sample
    }

    /// Brings home the flows that their backups refused in the latest sample, and keeps them off those for a while.
    pub fn follow_refusals(&mut self, sampler: &Sampler, step: &mut Step<'_>) -> Result {
        let reading = sampler.reading();
        let mut by_reason = BTreeMap::<_, Vec<FlowId>>::new();
        for &flow in &reading.refused {
            // Refusals are not counted for each backup of a flow. The one that carries least is the likeliest.
            let split = self.controller.split(flow);
            let path = split.legs().map(|(path, _)| path).min_by_key(|&path| sampler.carried(path));
            let reason = step.routes.flow(flow).and_then(|(_, primary)| reading.refusal(primary.ifindex));
            path.zip(reason).inspect(|&(path, reason)| self.refusals.add(flow, path, reason, step.now.time));
            by_reason.entry(reason).or_default().push(flow);
        }
        for (reason, flows) in by_reason {
            let counter = reason.map(|it| format!(" ({})", it.name())).unwrap_or_default();
            self.recall(&flows, &format!("the backup cannot take their packets{counter}"), step)?;
        }
        let flows = self.refusals.expire(step.now.time);
        self.classify(flows, step)
    }

    /// Brings flows home, with one line of the log for each link.
    fn recall(&mut self, flows: &[FlowId], cause: &str, step: &mut Step<'_>) -> Result {
        let mut recalled = BTreeMap::<LinkId, u64>::new();
        for &id in flows {
            let Some((key, primary)) = step.routes.flow(id) else { continue };
            let Some(link) = self.classifier.link_on(primary.ifindex) else { continue };
            if !self.controller.split(id).is_home() {
                self.apply_silently(Input::Flow { id, key, link, backups: None }, step)?;
                self.classify([id], step)?;
                *recalled.entry(link).or_default() += 1;
            }
        }
        for (link, flows) in recalled {
            let name = self.ids.link(link);
            let message = format!("{name}: brought {} home, because {cause}", count(flows, "flow"));
            step.actions
                .push(Action::Log(Note { moved: (flows, 0), ..EventKind::Withdraw.note_on(&name, message) }));
        }
        Ok(())
    }

    /// Brings the controller into line with a plan, and with the `changes` of a source that led to it.
    pub fn follow(
        &mut self,
        config: &Config,
        plan: &Plan,
        frames: &FrameLengths,
        mut changes: Changes,
        step: &mut Step<'_>,
    ) -> Result {
        let (ended, is_new_table) = (self.ids.update(plan), changes.is_new_table);
        let names = self.ids.names().filter(|_| self.is_recording);
        step.actions.extend(names.map(|(subject, name)| Action::RecordName(subject, name.clone())));
        self.protected = config.backups.iter().filter_map(|it| self.ids.of_link(&it.protects)).collect();
        self.observing = config.mode == Mode::Observe;
        let mut news = vec![self.inputs.observe(self.observing)];
        news.extend(ended.paths.iter().map(|&id| self.inputs.remove_path(id)));
        news.extend(ended.links.iter().map(|&id| self.inputs.remove_link(id)));
        news.extend(ended.ports.iter().map(|&id| self.inputs.remove_port(id)));
        let remote = plan.remote_ports.iter().map(|(name, capacity)| (name, *capacity, false));
        for (name, capacity, local) in
            remote.chain(plan.ports.iter().map(|(name, it)| (name, it.capacity, true)))
        {
            news.push(self.ids.of_port(name).and_then(|id| self.inputs.port(id, capacity, local)));
        }
        for (link, planned) in config.links.iter().zip(&plan.links) {
            let ids = self.ids.of_link(&link.interface).zip(self.ids.of_port(&planned.ports[0]));
            news.push(ids.and_then(|(id, port)| self.inputs.link(id, port, &link.settings)));
        }
        news.into_iter().try_for_each(|input| self.apply(input, step))?;
        step.actions.extend(ended.paths.into_iter().map(|id| Action::SetPath(id, None)));
        self.declare_paths(plan, frames, step)?;

        let next = self.classifier.next(plan, &self.sources, &self.ids);
        let old = std::mem::replace(&mut self.classifier, next);
        let routes_around = |neighbour| std::iter::successors(Some(IpNet::from(neighbour)), IpNet::supernet);
        changes.prefixes.extend(self.classifier.changed_neighbours(&old).into_iter().flat_map(routes_around));
        if old.generation == self.classifier.generation && !changes.all_prefixes {
            self.follow_prefixes(changes, step)?;
        } else {
            if changes.all_prefixes {
                // The flows that are diverted must not wait for a million others.
                let active = self.protected.iter().flat_map(|&link| self.controller.active_flows(link));
                let active: Vec<_> = active.map(|(flow, _)| flow).collect();
                self.classify(active, step)?;
            }
            self.unclassified = 0..step.routes.flow_limit();
            step.actions.push(Action::Continue);
        }
        if old != self.classifier {
            let classes: Vec<Class> = self
                .inputs
                .classes()
                .map(|(_, class, _)| class)
                .filter(|it| it.generation == self.classifier.generation)
                .cloned()
                .collect();
            for class in classes {
                let revised = self.inputs.revise(&class, self.classifier.backups(&class, &self.sources));
                self.apply(revised, step)?;
            }
        }
        if is_new_table {
            // Packets come back while routers converge, which says nothing of the paths that they agree on afterwards.
            step.actions.push(Action::ForgetReturns);
            let flows = self.refusals.forget_u_turns();
            self.classify(flows, step)?;
        }
        Ok(())
    }

    /// Classifies a batch of the flows that a new generation of the classifier has not seen.
    pub fn classify_more(&mut self, step: &mut Step<'_>) -> Result {
        const BATCH: usize = 4096;
        let batch: Vec<_> = self.unclassified.by_ref().take(BATCH).map(FlowId).collect();
        step.actions.extend((!self.unclassified.is_empty()).then_some(Action::Continue));
        self.classify(batch, step)
    }

    /// Classifies the flows again whose prefixes a source has changed.
    pub fn follow_prefixes(
        &mut self,
        Changes { prefixes, mut locators, .. }: Changes,
        step: &mut Step<'_>,
    ) -> Result {
        let routes = step.routes;
        if self.classifier.follows_covering_paths() {
            let flows: BTreeSet<_> = prefixes.into_iter().flat_map(|prefix| routes.within(prefix)).collect();
            self.classify(flows, step)?;
        } else {
            self.classify(prefixes.into_iter().filter_map(|prefix| routes.flows_of(prefix)).flatten(), step)?;
        }
        if locators.is_empty() {
            return Ok(());
        }
        locators.sort_unstable();
        let changed = Listing { locators, ..Listing::default() };
        let is_inside = |flow: &FlowId| matches!(routes.flow(*flow), Some((FlowKey::Prefix(IpNet::V6(net)), _)) if changed.locator_of(net.addr()).is_some());
        self.classify((0..routes.flow_limit()).map(FlowId).filter(is_inside), step)
    }

    /// Tells the controller of flows that came, changed or went.
    pub fn classify(&mut self, flows: impl IntoIterator<Item = FlowId>, step: &mut Step<'_>) -> Result {
        let mut events = Vec::new();
        for id in flows {
            let flow = step.routes.flow(id);
            if flow.is_none() {
                self.refusals.forget(id);
            }
            let (classifier, sources) = (&self.classifier, &self.sources);
            let classified =
                flow.and_then(|it| Some((it.0, classifier.classify(it, sources, self.refusals.paths(id))?)));
            let news = match classified {
                Some((key, (link, class))) => {
                    self.inputs.flow((id, key, link), &class, || classifier.backups(&class, sources))
                }
                None => [self.inputs.remove_flow(id), None],
            };
            for input in news.into_iter().flatten() {
                self.apply_silently(input, step)?.into_iter().for_each(|event| add_up(&mut events, event));
            }
        }
        step.actions
            .extend(events.iter().map(|event| Action::Log(describe(event, &self.ids, self.observing))));
        Ok(())
    }

    /// Tells the controller the loads of other routers' ports, each of which shows the moves made before it was heard.
    pub fn advertise(
        &mut self,
        source: SourceKind,
        loads: &[PortLoad],
        sampler: &Sampler,
        step: &mut Step<'_>,
    ) -> Result {
        let Some(table) = self.sources.table(source).cloned() else { return Ok(()) };
        for &PortLoad { port, load, heard } in loads {
            let Some(TablePort::Remote { name, .. }) = table.ports.get(port.index()) else { continue };
            // A load that is only repeated, as when its LSP is refreshed, shows none of the moves since.
            let Some(port) = self.ids.of_port(name).filter(|&it| !self.inputs.has_load(it, load)) else {
                continue;
            };
            let measured = heard.map_or(Time::ZERO, |heard| sampler.time_of(heard));
            let news = self.inputs.load(port, load, measured);
            self.apply(news, step)?;
        }
        Ok(())
    }

    pub fn set_mode(&mut self, link: &str, mode: LinkMode, step: &mut Step<'_>) -> Result {
        let differs =
            |id: &LinkId| self.controller.link_status(*id).is_some_and(|status| status.mode != mode);
        self.apply(self.ids.of_link(link).filter(differs).map(|id| Input::LinkMode { id, mode }), step)
    }

    /// Returns whether they differ enough from those in force for the paths to be declared again.
    pub fn set_scales(&mut self, scales: BTreeMap<PathId, f64>) -> bool {
        const TOLERANCE: f64 = 0.05;
        let is_near = |(old, new): (&f64, &f64)| (old - new).abs() <= TOLERANCE * old;
        let differs =
            self.scales.keys().ne(scales.keys()) || !self.scales.values().zip(scales.values()).all(is_near);
        if differs {
            self.scales = scales;
        }
        differs
    }

    pub fn declare_paths(&mut self, plan: &Plan, frames: &FrameLengths, step: &mut Step<'_>) -> Result {
        for backup in &plan.paths {
            let Some(id) = self.ids.of_backup(backup) else { continue };
            step.actions.push(Action::SetPath(id, backup.resolved()));
            let mut ports = self.ids.along(backup, frames.of(&backup.config.protects));
            if let Some(&scale) = self.scales.get(&id) {
                // The ports beneath are counted only in one direction, and as stated.
                ports.truncate(1);
                ports.iter_mut().for_each(|port| port.share = Share::new(scale));
            }
            let path = control::Path {
                link: self.ids.of_link(&backup.sourced.path.interface),
                ports,
                usable: backup.unusable.is_none(),
            };
            let news = self.inputs.path(id, path);
            self.apply(news, step)?;
        }
        Ok(())
    }
}

/// Adds an event. Recalls with one cause become one for each link, or a provider's withdrawals would flood the log.
fn add_up(events: &mut Vec<control::Event>, event: control::Event) {
    use control::EventKind::Recalled;
    for earlier in events.iter_mut().filter(|earlier| earlier.link == event.link) {
        if let (Recalled { cause, flows }, Recalled { cause: same, flows: more }) =
            (&mut earlier.kind, &event.kind)
            && cause == same
        {
            *flows += more;
            return;
        }
    }
    events.push(event);
}

fn describe(event: &control::Event, names: &impl Names, observing: bool) -> Note {
    use control::Action::{Activate, Drain, Release, Withdraw};
    use control::EventKind::{
        BackedOff, Blocked, Cleared, Congested, Failed, Measured, Moved, OverCommit, Recalled, Undone,
        Useless,
    };
    let (kind, flows, bps) = match event.kind {
        Moved { action: Activate | Drain, flows, rate, .. } => (EventKind::Activate, flows, rate.bps()),
        Moved { action: Release, flows, rate, .. } => (EventKind::Deactivate, flows, rate.bps()),
        Moved { action: Withdraw, flows, rate, .. } => (EventKind::Withdraw, flows, rate.bps()),
        Recalled { flows, .. } => (EventKind::Withdraw, flows, 0),
        Blocked(_) => (EventKind::Stuck, 0, 0),
        Undone { flows, rate, .. } | Useless { flows, rate } => (EventKind::Withdraw, flows, rate.bps()),
        Failed { .. } | Measured { path: Some(_), .. } => (EventKind::Backup, 0, 0),
        Congested { .. } | Cleared | BackedOff { .. } | Measured { .. } | OverCommit { .. } => {
            (EventKind::Link, 0, 0)
        }
    };
    let caveat = if observing && flows > 0 { " (observing: nothing was moved)" } else { "" };
    Note {
        moved: (flows as u64, bps),
        ..kind.note_on(&names.link(event.link), event.describe(names) + caveat)
    }
}
