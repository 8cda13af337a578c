//! The daemon's state, and how each thing that happens changes it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use tte_core::config::{Config, ConfigError};
use tte_core::control::{Input, Sample};
use tte_ebpf::MAX_METERS;

use super::bgp::Bgp;
use super::diagnosis::LinkView;
use super::hooks::{Attacher, HookReport};
use super::igp::Igp;
use super::journal::Journal;
use super::layout::{Layout, LinkLayout, limits, unrouted_segments};
use super::learnt::{Gate, Mailbox, Stocks, Workers};
use super::orders::Orders;
use super::pace::Pace;
use super::recording::Destination;
use super::registry::Registry;
use super::relief::{Evidence, Findings};
use super::report::NO_MEMORY;
use super::rsvp::Rsvp;
use super::rules::Rules;
use super::sampler::{Sampler, Stopwatch};
use super::steering::{Outlets, Steering};
use super::supervisor::Supervisor;
use super::watchdog::Watchdog;
use crate::api::EventKind;
use crate::dataplane::Dataplane;
use crate::error::BadInput;
use crate::feeds::Snapshot;
use crate::kernel::{MAX_BATCH, Machine, Mirror, Reload, RouteChange, Subject, Update, forwards_to};
use crate::monitor::Monitor;

pub struct Router {
    pub(super) config: Config,
    pub(super) machine: Arc<Machine>,
    pub(super) layout: Layout,
    pub(super) dataplane: Dataplane,
    pub(super) steering: Steering,
    pub(super) igp: Igp,
    pub(super) rules: Rules,
    pub(super) bgp: Bgp,
    pub(super) journal: Journal,
    pub(super) monitor: Monitor,
    pub(super) orders: Orders,
    pub(super) sampler: Sampler,
    pub(super) findings: Findings,
    pub(super) watchdog: Watchdog,
    pub(super) supervisor: Supervisor,
    pub(super) hooks: HookReport,
    pub(super) pace: Pace,
    pub(super) started: Instant,
    pub(super) sample_time: Stopwatch,
    pub(super) decision_time: Stopwatch,
    /// Why the mirror may be out of date. Nothing is redirected meanwhile.
    pub(super) blind: BTreeMap<Subject, String>,
    pub(super) mailbox: Mailbox,
    pub(super) gate: Gate,
    pub(super) stocks: Stocks,
    pub(super) workers: Workers,
    pub(super) rsvp: Rsvp,
    pub(super) meters: Registry<u32>,
    attacher: Attacher,
    mirror: Mirror,
}

impl Router {
    /// Nothing is attached until [`Router::start`].
    pub fn new(
        config: Config,
        mirror: Mirror,
        machine: Arc<Machine>,
        record: Option<Destination>,
    ) -> Result<Self> {
        let layout = Layout::new(&config, &machine);
        refuse_new_faults(&layout.problems.faults, &[])?;
        let now = Instant::now();
        let mut router = Self {
            // Not from `seed`: routers that share a configuration must not share their buckets.
            dataplane: Dataplane::new(rand::random(), config.dataplane.max_routes)?,
            // Replay prints the seed, and readers of JSON round numbers beyond 53 bits.
            steering: Steering::new(config.seed.unwrap_or_else(|| rand::random::<u32>().into()), record)?,
            monitor: Monitor::start(&config)?,
            orders: Orders::default(),
            config,
            machine,
            layout,
            igp: Igp::start()?,
            rules: Rules::default(),
            bgp: Bgp::start()?,
            journal: Journal::default(),
            sampler: Sampler::new(now),
            findings: Findings::default(),
            watchdog: Watchdog::default(),
            supervisor: Supervisor::from_environment(),
            hooks: HookReport::default(),
            pace: Pace::new(now),
            started: now,
            sample_time: Stopwatch::new()?,
            decision_time: Stopwatch::new()?,
            blind: BTreeMap::new(),
            mailbox: Mailbox::default(),
            gate: Gate::default(),
            stocks: Stocks::default(),
            workers: Workers::default(),
            rsvp: Rsvp::default(),
            attacher: Attacher::default(),
            meters: Registry::new(MAX_METERS),
            mirror,
        };
        router.reconcile()?;
        Ok(router)
    }

    /// Loads and attaches the programs, once the routing table has been read.
    pub fn start(&mut self) -> Result<()> {
        refuse_new_faults(&unrouted_segments(&self.config, forwards_to), &[])?;
        self.rules.install(&self.config, &self.layout, &self.machine, &mut self.dataplane)?;
        self.dataplane.load()?;
        self.reconcile()?;
        if let Some(cause) = &self.hooks.fault {
            bail!("{cause}");
        }
        self.beat();
        let now = Instant::now();
        self.sampler.read(&mut self.dataplane, now);
        self.sampler = Sampler::new(now);
        self.pace = Pace::new(now + self.steering.controller().interval());
        Ok(())
    }

    pub fn follow(&mut self, update: Update) -> Result<()> {
        match update {
            Update::Machine(machine) => {
                // A loss belongs to the state in which it happened, which this may end.
                self.audit_redirects(Instant::now());
                self.machine = machine;
                self.see(Subject::Machine);
                self.watchdog.forgive_changed(&self.machine);
                return self.reconcile();
            }
            Update::Routes(changes) => return self.set_routes(&changes),
            Update::Reloaded(Reload::Overflow) => {
                self.journal.note(
                    EventKind::Warning,
                    None,
                    &format!("reloaded the routing table: {}", Reload::Overflow),
                );
                self.see(Subject::Routes);
            }
            Update::Reloaded(_) | Update::Synced => self.see(Subject::Routes),
            Update::Failed(subject, cause) => drop(self.blind.insert(subject, cause)),
        }
        self.note_conditions();
        Ok(())
    }

    /// Ends a blindness. What caused it may have made attaching fail too.
    fn see(&mut self, subject: Subject) {
        if self.blind.remove(&subject).is_some() {
            self.attacher.forget_refusals();
            self.beat();
        }
    }

    /// Takes what the feed has published.
    pub fn learn(&mut self, snapshot: Arc<Snapshot>) -> Result<()> {
        let is_news = self.igp.follow(snapshot);
        self.brief_workers();
        if is_news {
            self.note_conditions();
        }
        Ok(())
    }

    /// Puts a vetted configuration in force.
    pub fn reconfigure(&mut self, config: Config) -> Result<()> {
        self.dataplane.set_max_routes(config.dataplane.max_routes);
        self.monitor.configure(&config);
        self.config = config;
        self.attacher.forget_refusals();
        self.watchdog.forgive_all();
        let layout = Layout::with_stocks(&self.config, &self.machine, &self.stocks);
        self.rules.install(&self.config, &layout, &self.machine, &mut self.dataplane)?;
        self.reconcile()?;
        self.pace.hurry(Instant::now(), self.steering.controller().interval());
        Ok(())
    }

    /// Refuses a configuration that has a fault on this machine which the running one does not have.
    pub fn vet(&self, config: &Config) -> Result<()> {
        refuse_new_faults(&Layout::new(config, &self.machine).problems.faults, &self.layout.problems.faults)?;
        refuse_new_faults(
            &unrouted_segments(config, forwards_to),
            &unrouted_segments(&self.config, forwards_to),
        )
    }

    pub fn sample(&mut self) -> Result<()> {
        let now = Instant::now();
        self.pace.taken(now, self.steering.controller().interval());
        self.sampler.read(&mut self.dataplane, now);
        let sample = self.sampler.sample(&self.layout, self.steering.ids(), &self.machine);
        self.sample_time.record(now.elapsed());
        self.count_lsps(now);
        self.submit(sample, now)?;
        self.follow_relief(now)?;
        self.monitor_sample();
        self.sound_alarms();
        self.igp.measure(&self.sampler, &self.machine);
        if self.audit_redirects(now) { self.reconcile() } else { Ok(()) }
    }

    /// Takes back moves whose bytes did not move, and finds out why a link gets no relief.
    fn follow_relief(&mut self, now: Instant) -> Result<()> {
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        self.steering.follow_refusals(&self.sampler, now, outlets)?;
        self.findings.retain(&self.layout);
        let mut is_news = false;
        for link in &self.layout.links {
            let (name, controller) = (&link.interface, self.steering.controller());
            let status = self.steering.ids().of_link(name).and_then(|id| controller.link_status(id));
            let Some(status) = status.filter(|status| self.findings.is_due(name, status, now)) else {
                continue;
            };
            let Self { sampler, steering, dataplane, machine, layout, .. } = &*self;
            let former = self.findings.of(name).and_then(|finding| finding.hindrance);
            let evidence = Evidence { sampler, steering, dataplane, machine, layout };
            let hindrance = evidence.hindrance(link, &status, former);
            let unrelieved = self.view(link).diagnose(&status, hindrance, self.why_none_is_usable(name));
            is_news |= self.findings.set(name, &status, now, (hindrance, unrelieved));
        }
        if is_news {
            self.note_conditions();
        }
        Ok(())
    }

    pub(super) fn view<'a>(&'a self, link: &'a LinkLayout) -> LinkView<'a> {
        LinkView { config: &self.config, machine: &self.machine, layout: &self.layout, link }
    }

    pub(super) fn decide(&mut self, sample: Sample) -> Result<()> {
        // No move would show in the samples, so each would be followed by another.
        if !self.blind.is_empty() || self.steering.skips_sample() {
            return Ok(());
        }
        let start = Instant::now();
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        self.steering.apply(&Input::Sample(sample), outlets)?;
        self.decision_time.record(start.elapsed());
        self.seek_room();
        Ok(())
    }

    pub fn beat(&mut self) {
        self.supervisor.beat(Instant::now());
        if self.blind.is_empty() {
            self.dataplane.beat();
        }
    }

    /// Chores that are due about once a second.
    pub fn tidy(&mut self) -> Result<()> {
        self.dataplane.recycle();
        self.dataplane.retry_growth();
        if self.dataplane.shortage().is_some() != self.journal.warnings().any(|it| it.starts_with(NO_MEMORY))
        {
            self.note_conditions();
        }
        self.steering.recycle();
        self.meters.recycle();
        self.tidy_monitor();
        self.rules.recycle();
        self.brief_workers();
        if self.steering.recording_warning().is_some_and(|new| self.journal.warnings().all(|old| old != new))
        {
            self.note_conditions();
        }
        self.keep_resolved();
        if let Some(programs) = self.dataplane.programs() {
            programs.flush_log();
        }
        if self.hooks.is_incomplete() { self.reconcile() } else { Ok(()) }
    }

    pub(super) fn keep_resolved(&self) {
        self.mirror.keep_resolved(self.dataplane.neighbours().chain(self.workers.first_hops()));
    }

    /// Whether routes that were over `max-routes` would fit now.
    pub fn can_admit_routes(&self) -> bool {
        self.dataplane.admissible_routes().next().is_some()
    }

    /// Admits a batch of them.
    pub fn admit_routes(&mut self) -> Result<()> {
        let routes: Vec<_> = self.dataplane.admissible_routes().take(MAX_BATCH).collect();
        self.set_routes(&routes)
    }

    fn set_routes(&mut self, routes: &[RouteChange]) -> Result<()> {
        let was_full = self.why_full();
        let mut changes = Vec::with_capacity(routes.len());
        for (key, route) in routes {
            self.dataplane.set_route(*key, route.as_ref(), &mut changes);
        }
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        self.steering.file(changes.into_iter(), outlets)?;
        let aims_moved = self.rules.aim(&self.layout, &self.machine, &mut self.dataplane);
        if aims_moved || was_full != self.why_full() {
            self.note_conditions();
        }
        Ok(())
    }

    pub(super) fn reconcile(&mut self) -> Result<()> {
        self.stocks.prune(&self.config, &self.machine);
        self.layout = Layout::with_stocks(&self.config, &self.machine, &self.stocks);
        self.assign_meters();
        self.bar_unmeasured_backups();
        self.dataplane.arm(self.attacher.armed(&self.layout));
        self.dataplane.rewire(self.wiring())?;
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        self.steering.reconcile(&self.config, &self.layout, outlets)?;
        self.obey()?;
        self.set_limits()?;
        self.layout.ruled = self.rules.interfaces(&self.machine);
        self.rules.aim(&self.layout, &self.machine, &mut self.dataplane);
        self.keep_resolved();
        if self.dataplane.programs().is_some() {
            self.brief_workers();
            self.igp.reconcile(&self.config, &self.layout, &self.machine);
            self.bgp.reconcile(&self.config, &self.machine);
            let hooks = self.attacher.reconcile(&mut self.dataplane, &self.layout, &self.machine);
            let before = std::mem::replace(&mut self.hooks, hooks);
            if before.unmeasured.keys().ne(self.hooks.unmeasured.keys()) {
                // Which backups are usable depends on it.
                return self.reconcile();
            }
            // They depend on where XDP is attached.
            self.set_limits()?;
            self.note_conditions();
        }
        Ok(())
    }

    fn set_limits(&mut self) -> Result<()> {
        let by_xdp = |ifindex| self.hooks.uses_xdp() && self.dataplane.takes_xdp(ifindex);
        let limits = limits::of_links(&self.layout, &self.machine, by_xdp);
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        self.steering.set_limits(limits, &self.sampler, outlets)
    }
}

/// A fault that is `known` already is not the new file's: an interface may be away while it is reloaded.
fn refuse_new_faults(faults: &[ConfigError], known: &[ConfigError]) -> Result<()> {
    let faults = faults.iter().filter(|fault| known.iter().all(|old| old.message != fault.message));
    let faults: Vec<String> = faults.map(ToString::to_string).collect();
    if faults.is_empty() { Ok(()) } else { Err(BadInput::new(faults.join("\n")).into()) }
}
