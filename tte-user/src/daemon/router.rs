//! The engine, with the dataplane, the feeds and the log that its actions go to.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use tokio::sync::mpsc;
use tte_core::billing::Ledgers;
use tte_core::config::{Config, SourceKind};
use tte_engine::orders::Orders;
use tte_engine::report::{self, View};
use tte_engine::rules::{InstallError, RuleSet, Timetable};
use tte_engine::sample::Reading;
use tte_engine::sources::{self, SourceReport};
use tte_engine::{Action, Engine, Event, Now};

use super::bgp::Bgp;
use super::hooks::Attacher;
use super::igp::{self, Igp};
use super::journal::Journal;
use super::recording::{Destination, Recording};
use super::rsvp::Rsvp;
use super::state::{StateFile, Store};
use super::stopwatch::Stopwatch;
use crate::api::EventKind;
use crate::clock::Clock;
use crate::dataplane::Dataplane;
use crate::error::{is_shortage, os_error};
use crate::feeds::Snapshot;
use crate::feeds::bgp::Paths;
use crate::kernel::nat::{self, Steerer};
use crate::kernel::{
    KernelState, MAX_BATCH, Mirror, PortReader, Reload, RouteChange, RouteTable, Subject, Update,
};
use crate::monitor::Monitor;
use crate::probes::Prober;
use crate::sources::Sources;

pub struct Router {
    pub engine: Engine,
    pub clock: Clock,
    pub dataplane: Dataplane,
    pub journal: Journal,
    pub monitor: Monitor,
    pub sources: Sources,
    pub igp: Igp,
    /// It is dropped before `bgp`, which may be waiting for it.
    pub bgp_paths: mpsc::Receiver<Paths>,
    pub bgp: Bgp,
    pub ports: PortReader,
    pub prober: Prober,
    pub nat: Steerer,
    pub sample_time: Stopwatch,
    pub decision_time: Stopwatch,
    pub orders: Store<Orders>,
    pub ledgers: Store<Ledgers>,
    rsvp: Rsvp,
    attacher: Attacher,
    mirror: Mirror,
    recording: Option<Recording>,
}

impl Router {
    /// Nothing is attached until [`Router::start`].
    pub fn new(
        config: Config,
        socket: &Path,
        mirror: Mirror,
        kernel: Arc<KernelState>,
        record: Option<Destination>,
    ) -> Result<Self> {
        // Replay prints the seed, and readers of JSON round numbers beyond 53 bits.
        let (seed, clock) = (config.seed.unwrap_or_else(|| rand::random::<u32>().into()), Clock::start());
        let ((bgp, bgp_paths), directory) = (Bgp::start()?, config.state_directory.as_deref());
        let mut router = Self {
            engine: Engine::new(seed, record.is_some()),
            clock,
            // Not from `seed`: routers that share a configuration must not share their buckets.
            dataplane: Dataplane::new(rand::random(), config.dataplane.max_routes)?,
            journal: Journal::default(),
            monitor: Monitor::start(&config)?,
            sources: Sources::new(clock),
            igp: Igp::start()?,
            bgp_paths,
            bgp,
            ports: PortReader::start(clock)?,
            prober: Prober::start()?,
            nat: Steerer::default(),
            sample_time: Stopwatch::new()?,
            decision_time: Stopwatch::new()?,
            orders: Store::start(StateFile::of::<Orders>(directory, socket))?,
            ledgers: Store::start(StateFile::of::<Ledgers>(directory, socket))?,
            rsvp: Rsvp::default(),
            attacher: Attacher::default(),
            mirror,
            recording: record.map(|destination| destination.start(seed)).transpose()?,
        };
        let ledgers = router.ledgers.load();
        router.handle(Event::Ledgers(ledgers))?;
        router.handle(Event::SlotRoutes(nat::slot_routes().context("cannot read tte's routing tables")?))?;
        router.handle(Event::Kernel(kernel))?;
        router.handle(Event::Configured(Arc::new(config)))?;
        Ok(router)
    }

    /// Loads and attaches the programs, once the routing table has been read.
    pub fn start(&mut self) -> Result<()> {
        self.dataplane.load()?;
        self.handle(Event::Kernel(Arc::clone(self.view().kernel)))?;
        if let Some(cause) = &self.view().hooks.fault {
            bail!("{cause}");
        }
        self.beat();
        // Each interface has counted from its own attaching, so that is no sample.
        self.dataplane.read(&mut Reading::default());
        self.handle(Event::Started)
    }

    pub fn view(&self) -> View<'_> {
        self.engine.view(&self.dataplane)
    }

    /// Gives the engine an event, and then the answers to its actions.
    pub fn handle(&mut self, event: Event) -> Result<()> {
        self.handle_at(event, self.clock.now_with_wall_time())
    }

    fn handle_at(&mut self, event: Event, mut now: Now) -> Result<()> {
        let mut events = VecDeque::from([event]);
        while let Some(event) = events.pop_front() {
            for action in self.engine.handle(event, &self.dataplane, now)? {
                self.perform(action, &mut events)?;
            }
            now = self.clock.now_with_wall_time();
        }
        Ok(())
    }

    fn perform(&mut self, action: Action, answers: &mut VecDeque<Event>) -> Result<()> {
        let is_loaded = self.dataplane.programs().is_some();
        match action {
            Action::Wire(wiring, plan) => {
                self.dataplane.arm(self.attacher.armed(&plan));
                self.dataplane.rewire(wiring)?;
            }
            Action::Attach(plan, rule_hooks) if is_loaded => {
                self.inform_threads();
                let view = self.engine.view(&self.dataplane);
                self.igp.configure(&view);
                self.bgp.configure(view.config, view.kernel);
                let kernel = Arc::clone(view.kernel);
                let report = self.attacher.attach(&mut self.dataplane, &plan, &rule_hooks, &kernel);
                answers.push_back(Event::Attached(report));
            }
            Action::Attach(..) => self.mirror.keep_resolved(self.dataplane.neighbours()),
            Action::SetPath(id, path) => self.dataplane.set_path(id, path),
            Action::SetSplit(flow, split) => self.dataplane.set_split(flow, &split)?,
            Action::SteerConnections(diversions) => self.nat.steer(diversions)?,
            Action::ForgetConnections(slot, which) => self.nat.forget(slot, which),
            Action::MeasureBuckets(flows) => self.dataplane.measure_buckets(&flows)?,
            Action::FreeConnections(indexes) => self.dataplane.free_connections(&indexes),
            Action::KeepHome(connections) => self.dataplane.keep_home(&connections),
            Action::ForgetReturns => self.dataplane.forget_returns(),
            Action::SetLimits(limits) => self.dataplane.set_limits(limits),
            Action::InstallRules(set, timetable) => {
                answers.push_back(Event::RulesInstalled(install_rules(
                    &mut self.dataplane,
                    &set,
                    &timetable,
                )));
            }
            Action::SetTimetable(timetable) => self.dataplane.set_timetable(&timetable),
            Action::Continue => answers.push_back(Event::Continue),
            Action::SaveLedgers(ledgers) => self.ledgers.save(ledgers),
            Action::Log(note) => self.journal.note(note),
            Action::LogConditions if is_loaded => self.log_conditions(),
            Action::LogConditions => {}
            Action::RecordName(subject, name) => {
                self.recording.iter_mut().for_each(|it| it.recorder.name(subject, &name))
            }
            Action::Record(step) => {
                self.recording.iter_mut().for_each(|it| it.recorder.input(&step.0, &step.1.moves))
            }
        }
        Ok(())
    }

    /// Takes what the kernel's mirror has sent.
    pub fn follow(&mut self, update: Update) -> Result<()> {
        let event = match update {
            Update::Routes(changes) => return self.set_routes(&changes),
            Update::Failed(subject, cause) => return self.handle(Event::Unreadable(subject, cause)),
            Update::KernelState(kernel) => {
                // A loss belongs to the state in which it happened, which this may end.
                self.take_losses()?;
                Event::Kernel(kernel)
            }
            Update::Reloaded(cause @ Reload::Overflow) => {
                self.journal.note(EventKind::Warning.note(format!("reloaded the routing table: {cause}")));
                Event::Readable(Subject::Routes)
            }
            Update::Reloaded(_) | Update::Synced => Event::Readable(Subject::Routes),
        };
        let subject = if let Event::Readable(subject) = event { subject } else { Subject::KernelState };
        if self.engine.stale().contains_key(&subject) {
            // What kept the kernel from being read may have made attaching fail too.
            self.attacher.forget_refusals();
        }
        self.handle(event)?;
        self.beat();
        Ok(())
    }

    /// Admits a batch of the routes that were over `max-routes` and fit now.
    pub fn admit_routes(&mut self) -> Result<()> {
        let routes: Vec<_> = self.dataplane.admissible_routes().take(MAX_BATCH).collect();
        self.set_routes(&routes)
    }

    fn set_routes(&mut self, routes: &[RouteChange]) -> Result<()> {
        let (was_full, mut flows) = (self.dataplane.why_full(), Vec::with_capacity(routes.len()));
        routes.iter().for_each(|(key, route)| self.dataplane.set_route(*key, route.as_ref(), &mut flows));
        self.handle(Event::Flows(flows))?;
        if was_full != self.dataplane.why_full() {
            self.log_conditions();
        }
        Ok(())
    }

    /// Takes the network as OSPF has published it, or else IS-IS or BGP-LS.
    pub fn follow_topology(&mut self, snapshot: Arc<Snapshot>, is_ospf: bool) -> Result<()> {
        let old = if is_ospf { &self.sources.ospf } else { &self.sources.snapshot };
        let is_news = igp::conditions(&snapshot).ne(igp::conditions(old));
        let generation = self.sources.set_snapshot(snapshot, is_ospf);
        self.inform_threads();
        if is_news {
            self.log_conditions();
        }
        self.handle(Event::Topology(generation))
    }

    /// Puts in force whatever the sources of backups have posted.
    pub fn collect_sources(&mut self) -> Result<()> {
        let (reports, has_news) = self.sources.collect();
        reports.into_iter().try_for_each(|(kind, report)| self.handle(Event::Source(kind, report)))?;
        if has_news {
            self.inform_threads();
            self.log_conditions();
        }
        Ok(())
    }

    pub fn follow_bgp_paths(&mut self, (neighbor, updates): Paths) -> Result<()> {
        let update = sources::Update::Paths(neighbor, updates);
        self.handle(Event::Source(
            SourceKind::Bgp,
            SourceReport { update, loads: Vec::new(), generation: None },
        ))
    }

    pub fn save_orders(&mut self) {
        self.orders.save(self.view().orders.clone());
    }

    /// A router without commits leaves no file.
    pub fn save_ledgers(&mut self) {
        let ledgers = self.view().ledgers();
        if !ledgers.links.is_empty() {
            self.ledgers.save(ledgers);
        }
    }

    /// Puts the rules of BGP neighbours in force, if they have changed and their rest is over.
    pub fn follow_bgp_rules(&mut self) -> Result<()> {
        let began = Instant::now();
        if let Some(rules) = self.bgp.new_rules(began) {
            self.handle(Event::LearntRules(rules))?;
            self.bgp.rest_after(began);
        }
        Ok(())
    }

    /// Puts a vetted configuration in force.
    pub fn reconfigure(&mut self, config: Config) -> Result<()> {
        self.dataplane.set_max_routes(config.dataplane.max_routes);
        self.monitor.configure(&config);
        self.attacher.forget_refusals();
        self.handle(Event::Configured(Arc::new(config)))
    }

    pub fn sample(&mut self) -> Result<()> {
        self.collect_sources()?;
        let (began, mut reading) = (Instant::now(), self.engine.spare_reading());
        let now = self.clock.now_with_wall_time();
        self.dataplane.read(&mut reading);
        reading.connections = self.engine.wants_connections(now).then(|| self.dataplane.connections());
        let read = Instant::now();
        self.sample_time.record(read - began);
        self.handle_at(Event::Counters(reading), now)?;
        self.decision_time.record(read.elapsed());

        let view = self.engine.view(&self.dataplane);
        self.sources.iter().for_each(|source| source.measure(&view, began));
        self.igp.measure(&view);
        if self.monitor.wants_samples() {
            self.monitor.sample(&report::link_statuses(&view), view.span(), view.config.mode);
        }
        if self.rsvp.follow(&view) {
            self.log_conditions();
        }
        self.take_losses()
    }

    pub fn beat(&self) {
        if self.engine.stale().is_empty() {
            self.dataplane.beat();
            self.nat.beat();
        }
    }

    /// Chores that are due about once a second.
    pub fn tidy(&mut self) {
        if self.orders.needs_retry() {
            self.save_orders();
        }
        self.dataplane.recycle();
        self.dataplane.retry_growth();
        self.dataplane.programs().into_iter().for_each(|programs| programs.flush_log());
        self.monitor.configure(self.engine.view(&self.dataplane).config);
        self.monitor
            .failures()
            .for_each(|(link, failure)| self.journal.note(EventKind::Warning.note_on(&link, failure)));
        self.inform_threads();
        self.log_conditions();
    }

    /// Tells the journal what holds now, so that it can log what is new.
    pub fn log_conditions(&mut self) {
        let mut conditions = report::conditions(&self.view());
        let recording = self.recording.as_ref().and_then(Recording::warning);
        let warnings = self
            .orders
            .warnings()
            .chain(self.ledgers.warnings())
            .chain(recording)
            .chain(self.monitor.warning());
        conditions.extend(warnings.map(|it| EventKind::Warning.note(it)));
        for network in self.sources.networks() {
            conditions.extend(igp::conditions(network).chain(igp::refuted_capacities(network, &self.view())));
        }
        conditions.extend(self.bgp.state.conditions());
        conditions
            .extend(self.sources.iter().flat_map(|it| it.conditions()).chain(self.rsvp.conditions.clone()));
        self.journal.set_conditions(conditions);
    }

    fn take_losses(&mut self) -> Result<()> {
        let losses = self.dataplane.take_losses();
        self.handle(Event::Losses(losses))
    }

    fn inform_threads(&mut self) {
        let view = self.engine.view(&self.dataplane);
        self.ports.watch(view.plan.measured.clone());
        self.prober.send(view.probe_requests());
        self.sources.inform(&view, self.dataplane.gateways());
        let first_hops = self.sources.iter().flat_map(|source| source.neighbours());
        self.mirror
            .keep_resolved(self.dataplane.neighbours().chain(first_hops).chain(view.probed_next_hops()));
    }
}

fn install_rules(
    dataplane: &mut Dataplane,
    set: &RuleSet,
    timetable: &Timetable,
) -> Result<(), InstallError> {
    dataplane.set_rules(&set.entries(), &set.fresh, &set.sessions, timetable).map_err(|error| {
        // The old rules may be ones that have been withdrawn, so none is safer.
        let _ = dataplane.set_rules(&[], &[], &[], timetable);
        // Between the error and its root may lie the whole log of the verifier.
        let cause = format!("{error}: {}", error.root_cause());
        InstallError { cause, may_pass: os_error(&error).is_some_and(is_shortage) }
    })
}
