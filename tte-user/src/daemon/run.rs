//! The event loop. It is one thread, and sampling has the first claim on it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep_until, timeout};
use tte_core::billing::Ledgers;
use tte_core::config::{Config, ConfigError};
use tte_engine::orders::Orders;
use tte_engine::plan::{Plan, unrouted_segments};
use tte_engine::{Event, report};

use super::pace::Pace;
use super::recording::Destination;
use super::router::Router;
use super::state::StateFile;
use super::supervisor::Supervisor;
use super::{prerequisites, queries};
use crate::api::{Call, EventKind, Note, Order, Reloaded, Reply, Request, Server};
use crate::claims::Claims;
use crate::config_file;
use crate::dataplane::HEARTBEAT_GRACE;
use crate::error::BadInput;
use crate::feeds::Sources;
use crate::feeds::bgp::Paths;
use crate::heap;
use crate::kernel::{Mirror, Update, forwards_to};

const BEAT_PERIOD: Duration = HEARTBEAT_GRACE.checked_div(8).unwrap();
const TIDY_PERIOD: Duration = Duration::from_secs(1);

/// How long another daemon has to name its socket, when this one starts and while it runs.
const PATIENCE_AT_START: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_millis(200);

/// How long a stop waits for the disk.
const LONGEST_SAVE: Duration = Duration::from_secs(5);

/// Requests that may wait for the loop.
const CALL_QUEUE: usize = 16;

#[derive(Clone, Debug)]
pub struct Options {
    /// The configuration file.
    pub config: PathBuf,
    /// Overrides the file's `socket`.
    pub socket: Option<PathBuf>,
    /// Where to record the controller's inputs.
    pub record: Option<PathBuf>,
}

/// What the daemon holds besides the router.
struct Service<'a> {
    options: &'a Options,
    claims: Claims,
    server: Server,
    supervisor: Supervisor,
    pace: Pace,
    started: Instant,
}

/// Runs until SIGTERM or SIGINT. However it ends, the kernel is left forwarding as if tte had never run, except that
/// connections behind NAT keep their uplinks.
///
/// # Errors
/// A fault in the configuration, missing privileges, or a kernel that refuses the programs.
pub fn run(options: &Options) -> Result<()> {
    heap::map_large_blocks();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(options))
}

async fn serve(options: &Options) -> Result<()> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let config = config_file::load(&options.config)?;
    prerequisites::kernel()?;
    prerequisites::privileges()?;
    let (caller, mut calls) = mpsc::channel(CALL_QUEUE);
    let server = Server::bind(
        options.socket.as_ref().unwrap_or(&config.socket),
        config.socket_group.as_ref(),
        caller,
    )?;

    let claims = Claims::new(server.path());
    // It is dropped after the router, so the links stay claimed until the programs are detached.
    let (supervisor, started) = (Supervisor::from_environment(), Instant::now());
    let mut service = Service { options, claims, server, supervisor, pace: Pace::new(started), started };

    let record = options.record.as_deref().map(Destination::open).transpose()?;
    // A limit on the size of files must end the recording, not the daemon.
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let (mirror, mut updates) = Mirror::start().context("cannot read the kernel's state")?;
    let Update::KernelState(kernel) = next_update(&mut updates).await? else {
        bail!("the kernel's mirror did not begin with the interfaces");
    };
    service.claims.extend(&config, &kernel, PATIENCE_AT_START)?;
    refuse_new_faults(&Plan::new(&config, &kernel).problems.faults, &[])?;
    let mut router = Router::new(config, service.server.path(), mirror, kernel, record)?;
    restore_orders(&mut router)?;
    load_routes(&mut router, &mut updates).await?;
    service.claims.extend(router.view().config, router.view().kernel, PATIENCE_AT_START)?;
    refuse_new_faults(&unrouted_segments(router.view().config, forwards_to), &[])?;
    router.start()?;
    service.pace = Pace::new(Instant::now() + router.engine.interval());
    tracing::info!("ready, with {} routes", router.dataplane.occupancy().routes);
    service.supervisor.ready();

    let [mut beat, mut tidy] = [BEAT_PERIOD, TIDY_PERIOD].map(|period| {
        let mut timer = interval(period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    let mut topology = Sources { isis: router.igp.subscribe(), link_state: router.bgp.subscribe() };
    let (mut ospf, mut nat) = (router.igp.ospf.subscribe(), router.nat.subscribe());
    loop {
        tokio::select! {
            biased;
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = beat.tick() => {
                service.supervisor.beat(Instant::now());
                router.beat();
                router.handle(Event::Tick)?;
                router.follow_bgp_rules()?;
            }
            () = sleep_until(service.pace.due().into()) => {
                let (began, interval) = (Instant::now(), router.engine.interval());
                service.pace.taken(began, interval);
                router.sample()?;
                service.pace.rest(Instant::now(), began.elapsed(), interval);
            }
            Some(readings) = router.ports.readings() => router.handle(Event::Ports(readings))?,
            Some(outcomes) = router.prober.outcomes() => router.handle(Event::Probes(outcomes))?,
            Ok(()) = nat.changed() => {
                let report = nat.borrow_and_update().clone();
                router.handle(Event::Nat(report))?;
            }
            snapshot = topology.next() => router.follow_topology(snapshot?, false)?,
            Ok(()) = ospf.changed() => {
                let snapshot = Arc::clone(&ospf.borrow_and_update());
                router.follow_topology(snapshot, true)?;
            }
            is_news = router.bgp.changed() => {
                if is_news? {
                    router.log_conditions();
                }
                router.follow_bgp_rules()?;
            }
            _ = tidy.tick() => service.tidy(&mut router),
            Some(()) = router.orders.outcome() => router.log_conditions(),
            Some(()) = router.ledgers.outcome() => router.log_conditions(),
            () = router.sources.posted() => router.collect_sources()?,
            _ = hangup.recv() => drop(service.reload(&mut router)?),
            Some(call) = calls.recv() => service.answer(call, &mut router)?,
            routing = next_routing(&mut updates, &mut router.bgp_paths) => {
                match routing? {
                    Routing::Kernel(update) => router.follow(update)?,
                    Routing::Bgp(paths) => router.follow_bgp_paths(paths)?,
                }
                // Timers fire only when the runtime gets a turn, and a storm of routes would not give it one.
                tokio::task::yield_now().await;
            }
            () = tokio::task::yield_now(), if router.dataplane.admissible_routes().next().is_some() => {
                router.admit_routes()?;
            }
        }
    }
    service.supervisor.stopping();
    tracing::info!("stopping: all traffic goes back to the kernel");
    router.save_ledgers();
    let _ = timeout(LONGEST_SAVE, router.ledgers.flush()).await;
    Ok(())
}

/// What may come in storms.
enum Routing {
    Kernel(Update),
    Bgp(Paths),
}

/// Neither kind waits for a storm of the other to end.
async fn next_routing(
    updates: &mut mpsc::Receiver<Update>,
    paths: &mut mpsc::Receiver<Paths>,
) -> Result<Routing> {
    tokio::select! {
        update = next_update(updates) => update.map(Routing::Kernel),
        Some(paths) = paths.recv() => Ok(Routing::Bgp(paths)),
    }
}

async fn next_update(updates: &mut mpsc::Receiver<Update>) -> Result<Update> {
    updates.recv().await.context("the kernel's mirror has stopped")
}

async fn load_routes(router: &mut Router, updates: &mut mpsc::Receiver<Update>) -> Result<()> {
    // The summary of the routes comes with the kernel's state, before or after the last of them.
    let mut is_synced = false;
    while !(is_synced && router.view().kernel.routes.is_read) {
        match next_update(updates).await? {
            Update::Synced => is_synced = true,
            Update::Failed(_, cause) => bail!("{cause}"),
            update => router.follow(update)?,
        }
    }
    Ok(())
}

/// Gives the orders of the last run again.
fn restore_orders(router: &mut Router) -> Result<()> {
    let saved = router.orders.load();
    let how = format!("by an order restored from {}", router.orders.file().path().display());
    saved.iter().try_for_each(|(link, mode)| give(Order { link: link.map(String::from), mode }, &how, router))
}

fn give(order: Order, how: &str, router: &mut Router) -> Result<()> {
    let message = format!("{}: {}, {how}", order.link.as_deref().unwrap_or("every link"), order.mode);
    router.journal.note(Note { link: order.link.clone(), ..EventKind::Order.note(message) });
    router.handle(Event::Order(order))
}

/// A fault that is `known` already is not the new file's: an interface may be away while it is reloaded.
fn refuse_new_faults(faults: &[ConfigError], known: &[ConfigError]) -> Result<()> {
    let faults = faults.iter().filter(|fault| known.iter().all(|old| old.message != fault.message));
    let faults: Vec<String> = faults.map(ToString::to_string).collect();
    if faults.is_empty() { Ok(()) } else { Err(BadInput::new(faults.join("\n")).into()) }
}

impl Service<'_> {
    fn tidy(&mut self, router: &mut Router) {
        router.tidy();
        queries::publish_metrics(router, &self.pace, self.started);
        let view = router.view();
        self.claims.follow(view.config, view.kernel, PATIENCE);
    }

    fn answer(&mut self, (request, client): Call, router: &mut Router) -> Result<()> {
        let (view, refusal) =
            (router.view(), |cause: String| Reply::from(anyhow::Error::from(BadInput::new(cause))));
        let reply = match request {
            Request::Status => Reply::Status(Box::new(queries::status(router, &self.pace, self.started))),
            Request::Flows(query) => Reply::Flows(report::flows(&view, &query)),
            Request::Events(query) => Reply::Events(query.select(router.journal.events(query.since))),
            Request::Topology => {
                let network = router.sources.networks().next().unwrap_or(&router.sources.snapshot);
                Reply::Topology(Box::new(network.as_ref().into()))
            }
            Request::Backups(query) => Reply::Backups(report::backups(&view, &query)),
            Request::Explain(key) => Reply::Explained(queries::explain(router, key)),
            Request::Order(order) => match report::resolve_order(&view, order) {
                Ok(order) => {
                    router.orders.unread = None;
                    give(order.clone(), "by order", router)?;
                    let mut ordered = report::ordered(&router.view(), &order);
                    // The answer waits until the order is on the disk.
                    router.orders.save_then(router.view().orders.clone(), move |warning| {
                        ordered.warnings.extend(warning);
                        let _ = client.send(Reply::Ordered(ordered));
                    });
                    return Ok(());
                }
                Err(unknown) => refusal(unknown),
            },
            Request::Left(name) => report::link_named(&view, &name).map_or_else(refusal, |link| {
                Reply::Left(report::left(&view, link, router.sample_time.count()))
            }),
            Request::LinkName(name) => report::link_named(&view, &name)
                .map_or_else(refusal, |link| Reply::LinkName(link.interface.clone())),
            Request::Rules => Reply::Rules(report::rules(
                &view,
                |id| router.dataplane.hits(id),
                router.clock.now_with_wall_time(),
            )),
            Request::Lsps(query) => {
                Reply::Lsps(router.sources.iter().find_map(|it| it.lsps(&view, &query)).unwrap_or_default())
            }
            Request::Bgp => Reply::Bgp(queries::bgp(router)),
            Request::Billing => Reply::Billing(report::billing(&view)),
            Request::Reload => self.reload(router)?,
        };
        // The client may have left.
        let _ = client.send(reply);
        Ok(())
    }

    /// A bad file is a failed reply and changes nothing. Only a fault of the daemon itself is an error.
    fn reload(&mut self, router: &mut Router) -> Result<Reply> {
        self.supervisor.reloading();
        let reply = match self.vet_file(router) {
            Ok(config) => Reply::Reloaded(self.apply(config, router)?),
            Err(error) => {
                router
                    .journal
                    .note(EventKind::Config.note(format!("keeping the running configuration: {error:#}")));
                error.into()
            }
        };
        self.claims.follow(router.view().config, router.view().kernel, PATIENCE);
        self.supervisor.ready();
        Ok(reply)
    }

    /// Refuses a file that has a fault on this machine which the running configuration does not have.
    fn vet_file(&mut self, router: &Router) -> Result<Config> {
        let (config, view) = (config_file::load(&self.options.config)?, router.view());
        refuse_new_faults(&Plan::new(&config, view.kernel).problems.faults, &view.plan.problems.faults)?;
        refuse_new_faults(
            &unrouted_segments(&config, forwards_to),
            &unrouted_segments(view.config, forwards_to),
        )?;
        self.claims.extend(&config, view.kernel, PATIENCE)?;
        self.server.set_group(config.socket_group.as_ref())?;
        Ok(config)
    }

    fn apply(&mut self, config: Config, router: &mut Router) -> Result<Reloaded> {
        let next_socket = self.options.socket.as_ref().unwrap_or(&config.socket);
        // The state must be where the next start will look for it.
        let directory = config.state_directory.as_deref();
        if router.orders.move_to(StateFile::of::<Orders>(directory, next_socket)) {
            router.save_orders();
        }
        if router.ledgers.move_to(StateFile::of::<Ledgers>(directory, next_socket)) {
            router.save_ledgers();
        }
        router.ledgers.unread = None;
        let needs_restart = [
            ("socket", next_socket != self.server.path()),
            ("seed", config.seed != router.view().config.seed),
        ];
        let name = self.options.config.display().to_string();
        router.journal.note(EventKind::Config.note(format!("reloaded {name}")));
        router.reconfigure(config)?;
        self.pace.hurry(Instant::now(), router.engine.interval());
        let deferred = needs_restart.into_iter().filter(|&(_, changed)| changed);
        let deferred = deferred.map(|(key, _)| format!("the new {key} takes effect at the next start"));
        Ok(Reloaded { config: name, warnings: deferred.chain(router.journal.warnings()).collect() })
    }
}
