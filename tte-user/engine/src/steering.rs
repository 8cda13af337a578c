//! The controller in the engine: tells it what changed, and turns what it decides into actions.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use tte_core::backups::{Listing, TablePort};
use tte_core::config::{Config, Mode, SourceKind};
use tte_core::control::{self, Controller, Input, InputError, LinkMode, Names};
use tte_core::flow::FlowKey;
use tte_core::text::count;
use tte_core::units::{FlowId, LinkId, PathId, PortId, Rate, Time};

use crate::action::Action;
use crate::api::{EventKind, Note};
use crate::classify::{Classifier, Refusals, Sets};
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

/// What an input declares.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Declared {
    Mode,
    Port(PortId),
    Load(PortId),
    Link(LinkId),
    Path(PathId),
}

pub struct Steering {
    pub controller: Controller,
    pub ids: Ids,
    pub sources: Sources,
    pub classifier: Classifier,
    pub sets: Sets,
    pub refusals: Refusals,
    pub moves: u64,
    pub is_recording: bool,
    /// The links that a `[[backup]]` protects. The others are only measured.
    protected: BTreeSet<LinkId>,
    /// What the controller was last told, so that it hears only news.
    declared: BTreeMap<Declared, Input>,
    limits: BTreeMap<u32, LinkLimits>,
    /// The limits have changed during the sample under way.
    is_sample_mixed: bool,
    skipped_sample: bool,
    observing: bool,
}

impl Steering {
    pub fn new(seed: u64, is_recording: bool) -> Self {
        let (sources, classifier, sets, refusals, moves, protected, declared, limits) = Default::default();
        let (controller, ids) = (Controller::new(seed), Ids::new());
        let [is_sample_mixed, skipped_sample, observing] = [false; 3];
        Self {
            controller,
            ids,
            sources,
            classifier,
            sets,
            refusals,
            moves,
            is_recording,
            protected,
            declared,
            limits,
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
        self.sets.recycle();
        self.sources.recycle();
    }

    /// Tells the controller something, and logs what comes of it.
    pub fn apply(&mut self, input: Input, step: &mut Step<'_>) -> Result {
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
        for &flow in &reading.refused {
            // Refusals are not counted for each backup of a flow. The one that carries least is the likeliest.
            let split = self.controller.split(flow);
            let path = split.legs().map(|(path, _)| path).min_by_key(|&path| sampler.carried(path));
            let reason = step.routes.flow(flow).and_then(|(_, primary)| reading.refusal(primary.ifindex));
            path.zip(reason).inspect(|&(path, reason)| self.refusals.add(flow, path, reason, step.now.time));
        }
        self.recall(&reading.refused, "the backup cannot take their packets", step)?;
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
        changes: Changes,
        step: &mut Step<'_>,
    ) -> Result {
        let ended = self.ids.update(plan);
        let names = self.ids.names().filter(|_| self.is_recording);
        step.actions.extend(names.map(|(subject, name)| Action::RecordName(subject, name.clone())));
        self.protected = config.backups.iter().filter_map(|it| self.ids.of_link(&it.protects)).collect();
        self.observing = config.mode == Mode::Observe;
        self.declare(Declared::Mode, Input::Observe(self.observing), step)?;
        for id in ended.paths {
            self.declared.remove(&Declared::Path(id));
            self.apply(Input::PathRemoved { id }, step)?;
            step.actions.push(Action::SetPath(id, None));
        }
        for id in ended.links {
            self.declared.remove(&Declared::Link(id));
            self.apply(Input::LinkRemoved { id }, step)?;
        }
        self.declare_ports(&ended.ports, plan, step)?;
        for (link, planned) in config.links.iter().zip(&plan.links) {
            if let Some((id, port)) =
                self.ids.of_link(&link.interface).zip(self.ids.of_port(&planned.ports[0]))
            {
                self.declare(
                    Declared::Link(id),
                    Input::Link { id, port, settings: link.settings.clone() },
                    step,
                )?;
            }
        }
        self.declare_paths(plan, frames, step)?;

        let next = self.classifier.next(plan, &self.sources, &self.ids);
        let old = std::mem::replace(&mut self.classifier, next);
        match old.generation == self.classifier.generation {
            true => self.follow_prefixes(changes, step)?,
            false => self.classify((0..step.routes.flow_limit()).map(FlowId), step)?,
        }
        if old != self.classifier {
            let revised = self.sets.revise(|class| self.classifier.backups(class, &self.sources));
            revised.into_iter().try_for_each(|set| self.apply(set, step))?;
        }
        Ok(())
    }

    /// Classifies the flows again whose prefixes a source has changed.
    pub fn follow_prefixes(
        &mut self,
        Changes { prefixes, mut locators, .. }: Changes,
        step: &mut Step<'_>,
    ) -> Result {
        let routes = step.routes;
        let exact = |prefix: IpNet| routes.lookup(prefix.into()).filter(|(key, _)| *key == prefix.into());
        self.classify(prefixes.into_iter().filter_map(exact).flat_map(|(_, flows)| flows), step)?;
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
        for id in flows {
            let flow = step.routes.flow(id);
            if flow.is_none() {
                self.refusals.forget(id);
            }
            let (classifier, sources) = (&self.classifier, &self.sources);
            match flow.and_then(|it| Some((it.0, classifier.classify(it, sources, self.refusals.paths(id))?)))
            {
                Some((key, (link, class))) => {
                    let (set, declaration) =
                        self.sets.enter(id, &class, |it| classifier.backups(it, sources));
                    declaration.map_or(Ok(()), |set| self.apply(set, step))?;
                    self.apply(
                        Input::Flow { id, key, link, backups: class.is_covered().then_some(set) },
                        step,
                    )?;
                }
                None if self.sets.remove(id) => self.apply(Input::FlowRemoved { id }, step)?,
                None => {}
            }
        }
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
            let Some(port) = self.ids.of_port(name) else { continue };
            let measured = heard.map_or(Time::ZERO, |heard| sampler.time_of(heard));
            self.declare(Declared::Load(port), Input::Advertised { port, load, measured }, step)?;
        }
        Ok(())
    }

    pub fn set_mode(&mut self, link: &str, mode: LinkMode, step: &mut Step<'_>) -> Result {
        let differs =
            |id: &LinkId| self.controller.link_status(*id).is_some_and(|status| status.mode != mode);
        self.ids
            .of_link(link)
            .filter(differs)
            .map_or(Ok(()), |id| self.apply(Input::LinkMode { id, mode }, step))
    }

    fn declare(&mut self, subject: Declared, input: Input, step: &mut Step<'_>) -> Result {
        if self.declared.get(&subject) != Some(&input) {
            self.apply(input.clone(), step)?;
            self.declared.insert(subject, input);
        }
        Ok(())
    }

    fn declare_ports(&mut self, ended: &[PortId], plan: &Plan, step: &mut Step<'_>) -> Result {
        for &id in ended {
            // The controller forgets a port's load when the port changes sides.
            self.declared.remove(&Declared::Load(id));
            self.declare(Declared::Port(id), Input::Port { id, capacity: Rate::ZERO, local: true }, step)?;
        }
        let remote = plan.remote_ports.iter().map(|(name, capacity)| (name, *capacity, false));
        for (name, capacity, local) in
            remote.chain(plan.ports.iter().map(|(name, it)| (name, it.capacity, true)))
        {
            if let Some(id) = self.ids.of_port(name) {
                self.declare(Declared::Port(id), Input::Port { id, capacity, local }, step)?;
            }
        }
        Ok(())
    }

    pub fn declare_paths(&mut self, plan: &Plan, frames: &FrameLengths, step: &mut Step<'_>) -> Result {
        for backup in &plan.paths {
            let Some(id) = self.ids.of_backup(backup) else { continue };
            step.actions.push(Action::SetPath(id, backup.resolved()));
            let path = control::Path {
                link: self.ids.of_link(&backup.path.interface),
                ports: self.ids.along(backup, frames.of(&backup.config.protects)),
                usable: backup.unusable.is_none(),
            };
            self.declare(Declared::Path(id), Input::Path { id, path }, step)?;
        }
        Ok(())
    }
}

fn describe(event: &control::Event, names: &impl Names, observing: bool) -> Note {
    use control::Action::{Activate, Drain, Release, Withdraw};
    use control::EventKind::{BackedOff, Blocked, Cleared, Congested, Moved, Recalled};
    let (kind, flows, bps) = match event.kind {
        Moved { action: Activate | Drain, flows, rate, .. } => (EventKind::Activate, flows, rate.bps()),
        Moved { action: Release, flows, rate, .. } => (EventKind::Deactivate, flows, rate.bps()),
        Moved { action: Withdraw, flows, rate, .. } => (EventKind::Withdraw, flows, rate.bps()),
        Recalled { flows, .. } => (EventKind::Withdraw, flows, 0),
        Blocked(_) => (EventKind::Stuck, 0, 0),
        Congested { .. } | Cleared | BackedOff { .. } => (EventKind::Link, 0, 0),
    };
    let caveat = if observing && flows > 0 { " (observing: nothing was moved)" } else { "" };
    Note {
        moved: (flows as u64, bps),
        ..kind.note_on(&names.link(event.link), event.describe(names) + caveat)
    }
}
