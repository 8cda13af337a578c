//! Tells the outside how the daemon fares: metrics for Prometheus, and the operator's commands.
//!
//! Each has a thread of its own. The control loop hands them copies, and never waits for them.

mod billing;
mod command;
mod evidence;
mod exposition;
mod http;
mod metrics;
mod notify;

use std::collections::BTreeMap;
use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tte_core::config::{Config, ConfigError, Metrics, Mode};

use self::http::Exporter;
pub use self::http::respond;
use self::metrics::{Snapshot, Totals};
use self::notify::Notifier;
use crate::api::{Billing, EventKind, LinkStatus, Status};

/// The daemon's side of both.
pub struct Monitor {
    exporter: Option<Exporter>,
    /// Why the configured address is not served.
    fault: Option<ConfigError>,
    snapshots: watch::Sender<Option<Arc<Snapshot>>>,
    totals: BTreeMap<String, Totals>,
    notifier: Notifier,
}

impl Monitor {
    /// Starts what `config` asks for.
    ///
    /// # Errors
    /// The address for metrics cannot be had, or no thread can be started.
    pub fn start(config: &Config) -> anyhow::Result<Self> {
        let mut monitor = Self {
            exporter: None,
            fault: None,
            snapshots: watch::Sender::new(None),
            totals: BTreeMap::new(),
            notifier: Notifier::start()?,
        };
        monitor.configure(config);
        monitor.fault.take().map_or(Ok(monitor), |fault| Err(fault.into()))
    }

    /// Comes into line with `config`. While a new address cannot be had, the old one is served.
    pub fn configure(&mut self, config: &Config) {
        self.notifier.configure(&config.notify);
        self.totals.retain(|link, _| config.link(link).is_some());
        self.fault = None;
        let Some(metrics) = &config.metrics else {
            self.exporter = None;
            return;
        };
        let served = self.exporter.as_ref().map(Exporter::address);
        if served == Some(metrics.listen) {
            return;
        }
        let start = |address| Exporter::start(address, self.snapshots.subscribe());
        // A wider address cannot be bound beside a narrower one.
        let displaced = self.exporter.take_if(|old| old.address().port() == metrics.listen.port()).is_some();
        match start(metrics.listen) {
            Ok(exporter) => self.exporter = Some(exporter),
            Err(error) => {
                if displaced {
                    self.exporter = served.and_then(|old| start(old).ok());
                }
                self.fault = Some(cannot_listen(metrics, &error));
            }
        }
    }

    pub fn warning(&self) -> Option<String> {
        self.fault.as_ref().map(ToString::to_string)
    }

    /// The commands that have failed since the last call, each with its link.
    pub fn failures(&self) -> impl Iterator<Item = (String, String)> {
        self.notifier.failures()
    }

    pub fn wants_samples(&self) -> bool {
        self.exporter.is_some() || self.notifier.is_on()
    }

    /// Takes the state of every link after a sample of length `span`.
    pub fn sample(&mut self, links: &[LinkStatus], span: Duration, mode: Mode) {
        for link in links {
            self.totals.entry(link.interface.clone()).or_default().add(link, span);
        }
        self.notifier.sample(links, mode);
    }

    /// Replaces what a scrape is told.
    pub fn publish(
        &self,
        status: Status,
        billing: Billing,
        events: BTreeMap<EventKind, u64>,
        topology_trusted: Option<bool>,
    ) {
        let (taken, totals) = (Instant::now(), self.totals.clone());
        self.snapshots.send_replace(Some(Arc::new(Snapshot {
            taken,
            status,
            billing,
            totals,
            events,
            topology_trusted,
        })));
    }
}

/// Whether the address for metrics is one of this machine. Its port may rightly be taken, by a daemon that runs.
///
/// # Errors
/// It is not, so the daemon would not start.
pub fn check(config: &Config) -> Result<(), ConfigError> {
    let Some(metrics) = &config.metrics else { return Ok(()) };
    let mut any_port = metrics.listen;
    any_port.set_port(0);
    UdpSocket::bind(any_port).map(drop).map_err(|error| cannot_listen(metrics, &error))
}

fn cannot_listen(metrics: &Metrics, error: &io::Error) -> ConfigError {
    metrics.place.error(format!(
        "[metrics]: cannot listen on {}: {error}; name a free port on an address of this machine",
        metrics.listen
    ))
}

/// Runs `work` on a thread with a runtime of its own.
fn spawn(name: &str, work: impl Future<Output = ()> + Send + 'static) -> io::Result<JoinHandle<()>> {
    let (report, built) = std::sync::mpsc::channel();
    // Built there, since a runtime must not be dropped inside the caller's.
    let thread = thread::Builder::new().name(name.into()).spawn(move || {
        match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                report.send(Ok(())).ok();
                runtime.block_on(work);
            }
            Err(error) => drop(report.send(Err(error))),
        }
    })?;
    built.recv().map_err(io::Error::other)?.map(|()| thread)
}
