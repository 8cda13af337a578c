//! The feed from FRR's ospfd and ospf6d. Each has a thread, so that one which hangs does not hold up the other.

mod listener;
mod session;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tte_core::config::{Config, RemotePort, SourceKind};
use tte_core::ospf::{self, Database, Version};
use tte_core::topology::Learnt;

use self::session::Session;
use super::frr::{Overburdened, unavailable};
use super::publisher::Publisher;
use super::retry::Retry;
use super::snapshot::{Distrust, Health, Snapshots};

const VERSIONS: [Version; 2] = [Version::V2, Version::V3];
/// The wait before a daemon that could not be read is tried again.
const RETRY_PERIOD: Duration = Duration::from_millis(500);
/// It doubles up to this while answers are too long or too slow, since a daemon sends no hellos while it prints.
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// In a storm of LSAs, a thread rests this many times as long as it took to build the topology.
const REST_FACTOR: u32 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub directory: PathBuf,
    pub declared: Vec<RemotePort>,
    /// Otherwise OSPF only checks FRR's backups, and the router may well run none.
    pub is_required: bool,
}

/// A handle on the feed.
pub struct Feed {
    publisher: Arc<Mutex<Publisher>>,
    snapshots: Snapshots,
    /// The threads end soon after this is dropped.
    running: Option<Arc<Shared>>,
}

struct Shared {
    /// The daemon's loop takes only this lock, which is never held for long.
    settings: Mutex<Arc<Settings>>,
    /// Each daemon's database, or why there is none. A daemon that is missing has not been tried yet.
    databases: Mutex<BTreeMap<Version, Result<Database, Failure>>>,
    publisher: Arc<Mutex<Publisher>>,
}

#[derive(Clone, PartialEq)]
struct Failure {
    cause: String,
    /// Whether the daemon runs OSPF, or did. Many routers run only one version.
    is_running: bool,
}

impl Settings {
    /// `None` if no backup needs OSPF.
    pub fn of(config: &Config) -> Option<Self> {
        let is_required = config.uses(SourceKind::Ospf);
        let (directory, declared) = (config.frr.directory.clone(), config.remote_ports.clone());
        (is_required || config.uses(SourceKind::Frr)).then_some(Self { directory, declared, is_required })
    }
}

/// The indexes of the interfaces on which OSPF has a neighbour.
///
/// # Errors
/// Neither daemon runs OSPF, or one has died or hangs.
pub fn interfaces(directory: &Path) -> Result<BTreeSet<u32>> {
    let [v2, v3] =
        VERSIONS.map(|version| session::neighbors(version, &mut session::connect(version, directory)?.0));
    let is_broken = |error: &anyhow::Error| {
        let is_refused = error
            .downcast_ref()
            .is_some_and(|it: &std::io::Error| it.kind() == std::io::ErrorKind::ConnectionRefused);
        is_refused || error.is::<Overburdened>()
    };
    let others = match (v2, v3) {
        (Err(error), _) | (_, Err(error)) if is_broken(&error) => return Err(error),
        (Err(error), Err(_)) => return Err(error),
        (v2, v3) => v2.into_iter().chain(v3).flatten(),
    };
    Ok(others.map(|neighbor| neighbor.next_hop.ifindex).collect())
}

impl Default for Feed {
    fn default() -> Self {
        let publisher = Publisher::default();
        Self { snapshots: publisher.subscribe(), publisher: Arc::new(Mutex::new(publisher)), running: None }
    }
}

impl Feed {
    /// Starts, changes or stops the feed, in the caller's network namespace. What goes wrong shows in the snapshots.
    pub fn configure(&mut self, settings: Option<Settings>) {
        match (settings, &self.running) {
            (Some(settings), Some(shared)) => {
                let mut current = lock(&shared.settings);
                if **current != settings {
                    *current = Arc::new(settings);
                }
            }
            (Some(settings), None) => {
                let (settings, publisher) = (Mutex::new(Arc::new(settings)), Arc::clone(&self.publisher));
                let shared = self.running.insert(Arc::new(Shared {
                    settings,
                    databases: Mutex::default(),
                    publisher,
                }));
                for version in VERSIONS {
                    let own = Arc::downgrade(shared);
                    let thread = thread::Builder::new().name(format!("tte-{}", session::daemon(version)));
                    if let Err(error) = thread.spawn(move || follow(version, &own)) {
                        let cause = format!("its thread cannot start: {error}; restart tte");
                        shared.report(version, Err(Failure { cause, is_running: true }));
                    }
                }
            }
            (None, _) => self.running = None,
        }
    }

    pub fn subscribe(&self) -> Snapshots {
        self.snapshots.clone()
    }
}

/// Keeps one daemon's database published, until the feed is stopped.
fn follow(version: Version, shared: &Weak<Shared>) {
    let (mut is_running, mut retry) = (false, Retry::new(RETRY_PERIOD, LONGEST_RETRY));
    while let Some(settings) = shared.upgrade().map(|it| it.settings()) {
        let began = Instant::now();
        let outcome = session::connect(version, &settings.directory).and_then(|(vty, status)| {
            is_running = true;
            mirror(version, Session::new(version, vty, &status)?, settings, shared)
        });
        if let Err(error) = outcome {
            let cause = if error.is::<std::io::Error>() || error.is::<Overburdened>() {
                unavailable(&error)
            } else {
                format!("{error:#}")
            };
            shared.upgrade().inspect(|it| it.report(version, Err(Failure { cause, is_running })));
            thread::sleep(if error.is::<Overburdened>() {
                retry.after(began.elapsed())
            } else {
                RETRY_PERIOD
            });
        }
    }
}

/// Ends without an error when the feed is stopped, or is to read another daemon.
fn mirror(
    version: Version,
    mut session: Session,
    mut settings: Arc<Settings>,
    shared: &Weak<Shared>,
) -> Result<()> {
    let (mut is_behind, mut rests_until) = (false, Instant::now());
    loop {
        session.turn(if is_behind { rests_until - Instant::now() } else { Duration::MAX })?;
        let Some(shared) = shared.upgrade() else { return Ok(()) };
        let old = std::mem::replace(&mut settings, shared.settings());
        if old.directory != settings.directory {
            return Ok(());
        }
        is_behind |= session.mirror.take_change() || !Arc::ptr_eq(&old, &settings);
        let start = Instant::now();
        if is_behind && rests_until <= start {
            let database = session.mirror.database().cloned();
            let database = database.with_context(|| {
                format!("{} has no area yet, or is still being read", session::daemon(version))
            });
            shared.report(
                version,
                database.map_err(|error| Failure { cause: error.to_string(), is_running: true }),
            );
            (is_behind, rests_until) = (false, Instant::now() + start.elapsed() * REST_FACTOR);
        }
    }
}

impl Shared {
    fn settings(&self) -> Arc<Settings> {
        Arc::clone(&lock(&self.settings))
    }

    fn report(&self, version: Version, outcome: Result<Database, Failure>) {
        let (mut all, settings) = (lock(&self.databases), self.settings());
        let has_database = outcome.is_ok();
        let had_database = all.insert(version, outcome).is_some_and(|old| old.is_ok());
        let databases: Vec<_> = all.values().flatten().collect();
        let mut publisher = lock(&self.publisher);
        if databases.is_empty() {
            publisher.learn(Learnt::default(), None, &[]);
        } else if has_database || had_database {
            let (learnt, own) = ospf::learn(&databases, &settings.declared, publisher.now());
            let own = learnt.topology.router(own).id.clone();
            publisher.learn(learnt, Some(&own), &settings.declared);
        }
        let failures = || all.values().filter_map(|it| it.as_ref().err());
        let mut troubles = failures().filter(|it| it.is_running).map(|it| it.cause.clone());
        let distrust = databases.is_empty().then(|| {
            match troubles.next().or(failures().next().map(|it| it.cause.clone())) {
                _ if !settings.is_required => Distrust::Off,
                Some(cause) if all.len() == VERSIONS.len() => Distrust::Failed(cause),
                _ => Distrust::NotSynchronised,
            }
        });
        let health = Health {
            protocol: "ospf",
            source: settings.directory.display().to_string(),
            records: databases.iter().map(|it| it.lsas.len() as u64).sum(),
            warnings: troubles.filter(|_| settings.is_required).collect(),
            ..Health::default()
        };
        publisher.publish(distrust, health, Duration::MAX);
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        lock(&self.publisher).stop();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
