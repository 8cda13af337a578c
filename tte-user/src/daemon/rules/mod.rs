//! Traffic rules, from the configuration and from neighbours.
//!
//! Whenever any of them change, all are gathered into a new [`Book`], which replaces the old one in the dataplane at
//! once.

mod book;
mod clock;
mod reach;
mod report;
mod sessions;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tte_core::config::{Config, Mode};
use tte_core::rules::{Redirect, Rule, UnixTime, standard_order};
use tte_core::units::PathId;

use self::book::{Book, Names, Source};
use self::clock::Clocks;
use self::reach::Aim;
pub use self::reach::Ruled;
use super::layout::Layout;
use super::router::Router;
use crate::dataplane::Dataplane;
use crate::error::{is_shortage, os_error};
use crate::feeds::bgp::Standing;
use crate::kernel::Machine;

/// Calendars become schedules for twice this long, and again when it has passed.
const RENEWAL: u64 = 8 * 86_400;

/// After a change, neighbours wait this many times as long as it took, so that a storm of updates leaves time to sample.
const REST_FACTOR: u32 = 4;
const REST: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(2);

#[derive(Default)]
pub struct Rules {
    /// What BGP had published when `learnt` was last brought up to date.
    heard: Arc<Standing>,
    learnt: BTreeMap<IpAddr, Vec<Rule>>,
    book: Book,
    names: Names,
    aims: BTreeMap<PathId, (Redirect, Aim)>,
    /// Whether the book is out of date.
    stale: bool,
    resting_until: Option<Instant>,
    /// Why the kernel did not take the latest book.
    failure: Option<String>,
    /// When the book was made, when its timetable was, and when that runs out.
    made: UnixTime,
    timed: Clocks,
    edge: Option<UnixTime>,
}

impl Rules {
    /// Puts the rules of `config` and of the neighbours in force. [`Rules::aim`] must follow.
    pub fn install(
        &mut self,
        config: &Config,
        layout: &Layout,
        machine: &Machine,
        dataplane: &mut Dataplane,
    ) -> Result<()> {
        self.stale = !self.names.have_room();
        if self.stale {
            return Ok(());
        }
        let now = Clocks::read().now();
        let configured = config.rules.iter().map(|it| {
            (Source::Config(it.name.clone()), it.during(now..UnixTime(now.0 + 2 * RENEWAL)), it.when.clone())
        });
        let learnt = self.learnt.iter().flat_map(|(&neighbour, rules)| {
            rules.iter().map(move |rule| (Source::Neighbour(neighbour), rule.clone(), Vec::new()))
        });
        let has_backup = |name: &str| config.backups.iter().any(|it| it.name == name && it.has_one_path());
        let mut book = Book::new(configured.chain(learnt), has_backup, &mut self.names);
        // Otherwise the first packets of a new redirect would find no path.
        for (path, target) in self.names.targets().filter(|(path, _)| !self.aims.contains_key(path)) {
            dataplane.set_path(path, Aim::of(target, layout, machine, dataplane).hop);
        }
        let clocks = Clocks::read();
        let (timetable, edge) = book.timetable(clocks);
        let entries = book.entries(config.mode == Mode::Observe);
        let outcome = dataplane.set_rules(&entries, &book.fresh, &sessions::own_sessions(config), &timetable);
        self.stale = outcome.as_ref().err().and_then(os_error).is_some_and(is_shortage);
        self.failure = outcome.err().map(|error| {
            // Between the two may lie the whole log of the verifier.
            format!("{error}: {}", error.root_cause())
        });
        if self.failure.is_some() {
            // The old rules may be ones that have been withdrawn, so none is safer.
            let _ = dataplane.set_rules(&[], &[], &[], &timetable);
            book.order.clear();
        }
        self.names.release(&std::mem::replace(&mut self.book, book));
        (self.made, self.timed, self.edge) = (now, clocks, edge);
        Ok(())
    }

    /// Points each redirect at what its target is now. Returns whether any changed.
    pub fn aim(&mut self, layout: &Layout, machine: &Machine, dataplane: &mut Dataplane) -> bool {
        let aim = |(path, target): (_, &Redirect)| {
            (path, (target.clone(), Aim::of(target, layout, machine, dataplane)))
        };
        let aims: BTreeMap<_, _> = self.names.targets().map(aim).collect();
        if aims == self.aims {
            return false;
        }
        for &path in aims.keys().chain(self.aims.keys()) {
            dataplane.set_path(path, aims.get(&path).and_then(|(_, aim)| aim.hop.clone()));
        }
        self.aims = aims;
        true
    }

    pub fn interfaces(&self, machine: &Machine) -> Ruled {
        if self.book.order.is_empty() { Ruled::default() } else { Ruled::of(machine) }
    }

    pub fn recycle(&mut self) {
        self.names.recycle();
    }

    fn learn(&mut self, standing: &Arc<Standing>) {
        if std::mem::replace(&mut self.heard, Arc::clone(standing)).has_same_rules(standing) {
            return;
        }
        let mut learnt: BTreeMap<IpAddr, Vec<Rule>> = BTreeMap::new();
        for it in &standing.neighbors {
            learnt.entry(it.neighbor.address.ip()).or_default().extend(it.accepted().cloned());
        }
        learnt.retain(|_, rules| !rules.is_empty());
        learnt.values_mut().for_each(|rules| rules.sort_by(standard_order));
        self.stale |= learnt != self.learnt;
        self.learnt = learnt;
    }
}

impl Router {
    /// Follows the neighbours and the wall clock. It must be called several times a second, since the programs know only
    /// the next edge of a slot, and edges may be a second apart.
    pub fn tend_rules(&mut self) -> Result<()> {
        let (rules, clocks, began) = (&mut self.rules, Clocks::read(), Instant::now());
        if rules.edge.is_some_and(|edge| edge <= clocks.now()) || clocks.has_stepped_since(rules.timed) {
            let (timetable, edge) = rules.book.timetable(clocks);
            self.dataplane.set_timetable(&timetable);
            rules.note_edges(clocks.now(), &mut self.journal);
            (rules.timed, rules.edge) = (clocks, edge);
        }
        let is_current = (rules.made.0..rules.made.0 + RENEWAL).contains(&clocks.now().0);
        rules.stale |= !is_current && self.config.rules.iter().any(|rule| !rule.when.is_empty());
        if !(is_current && rules.resting_until.is_some_and(|until| began < until)) {
            rules.learn(&self.bgp.standing);
            if rules.stale {
                rules.install(&self.config, &self.layout, &self.machine, &mut self.dataplane)?;
                self.reconcile()?;
                let rest = (began.elapsed() * REST_FACTOR).clamp(REST.start, REST.end);
                self.rules.resting_until = Some(Instant::now() + rest);
            }
        }
        Ok(())
    }
}
