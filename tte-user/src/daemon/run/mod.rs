//! The event loop. It is one thread, and sampling has the first claim on it.

mod tunnels;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep_until};

use self::tunnels::LoopGuard;
use super::orders::{Acknowledgement, Orders, OrdersFile, Store, left, link_named};
use super::prerequisites;
use super::recording::Destination;
use super::router::Router;
use crate::api::{Call, EventKind, Reloaded, Reply, Request, Server};
use crate::claims::Claims;
use crate::config_file;
use crate::dataplane::HEARTBEAT_GRACE;
use crate::error::BadInput;
use crate::feeds::Sources;
use crate::kernel::{Mirror, Update};

const BEAT_PERIOD: Duration = HEARTBEAT_GRACE.checked_div(8).unwrap();
const TIDY_PERIOD: Duration = Duration::from_secs(1);

/// How long another daemon has to name its socket, when this one starts and while it runs.
const PATIENCE_AT_START: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_millis(200);

/// Requests that may wait for the loop.
const CALL_QUEUE: usize = 16;

/// What the command line says.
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
    store: Store,
    claims: Claims,
    server: Server,
}

/// Runs until SIGTERM or SIGINT. However it ends, the kernel is left forwarding as if tte had never run.
///
/// # Errors
/// A fault in the configuration, missing privileges, or a kernel that refuses the programs.
pub fn run(options: &Options) -> Result<()> {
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

    let file = OrdersFile::new(config.state_directory.as_deref(), server.path());
    let (store, claims) = (Store::start(file.clone())?, Claims::new(server.path()));
    // It is dropped after the router, so the links stay claimed until the programs are detached.
    let mut service = Service { options, store, claims, server };

    let record = options.record.as_deref().map(Destination::open).transpose()?;
    // A limit on the size of files must end the recording, not the daemon.
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let (mirror, mut updates) = Mirror::start().context("cannot read the kernel's state")?;
    let Update::Machine(machine) = next_update(&mut updates).await? else {
        bail!("the kernel's mirror did not begin with the interfaces");
    };
    service.claims.extend(&config, &machine, PATIENCE_AT_START)?;
    let mut router = Router::new(config, mirror, machine, record)?;
    router.orders = Orders::restore(&file, &mut router.journal);
    load_routes(&mut router, &mut updates).await?;
    service.claims.extend(&router.config, &router.machine, PATIENCE_AT_START)?;
    router.start()?;
    tracing::info!("ready, with {} routes", router.dataplane.occupancy().routes);
    router.supervisor.ready();

    let [mut beat, mut tidy] = [BEAT_PERIOD, TIDY_PERIOD].map(|period| {
        let mut timer = interval(period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    let mut sources = Sources { isis: router.igp.subscribe(), link_state: router.bgp.subscribe() };
    let mut loop_guard = LoopGuard::default();
    loop {
        tokio::select! {
            biased;
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = beat.tick() => {
                router.beat();
                router.tend_rules()?;
            }
            () = sleep_until(router.pace.due().into()) => {
                loop_guard.enforce(&mut router)?;
                router.sample()?;
                tunnels::weigh(&mut router)?;
            }
            snapshot = sources.next() => router.learn(snapshot?)?,
            standing = router.bgp.next() => router.follow_bgp(standing?)?,
            _ = tidy.tick() => {
                router.tidy()?;
                service.tidy(&router);
            }
            Some(unsaved) = service.store.outcome() => {
                if std::mem::replace(&mut router.orders.unsaved, unsaved) != router.orders.unsaved {
                    router.reconcile()?;
                }
            }
            () = router.mailbox.posted() => router.collect_supplies()?,
            _ = hangup.recv() => drop(service.reload(&mut router)?),
            Some(call) = calls.recv() => service.answer(call, &mut router)?,
            update = next_update(&mut updates) => {
                loop_guard.follow(&mut router, update?)?;
                // Timers fire only when the runtime gets a turn, and a storm of routes would not give it one.
                tokio::task::yield_now().await;
            }
            () = tokio::task::yield_now(), if router.can_admit_routes() => router.admit_routes()?,
        }
    }
    router.supervisor.stopping();
    tracing::info!("stopping: all traffic goes back to the kernel");
    Ok(())
}

async fn next_update(updates: &mut mpsc::Receiver<Update>) -> Result<Update> {
    updates.recv().await.context("the kernel's mirror has stopped")
}

async fn load_routes(router: &mut Router, updates: &mut mpsc::Receiver<Update>) -> Result<()> {
    loop {
        match next_update(updates).await? {
            Update::Synced => return Ok(()),
            Update::Failed(_, cause) => bail!("{cause}"),
            update => router.follow(update)?,
        }
    }
}

impl Service<'_> {
    fn tidy(&mut self, router: &Router) {
        self.claims.follow(&router.config, &router.machine, PATIENCE);
        if router.orders.unsaved.is_some() && self.store.is_idle() {
            self.store.save(&router.orders.given, None);
        }
    }

    fn answer(&mut self, (request, client): Call, router: &mut Router) -> Result<()> {
        let refusal = |error: BadInput| Reply::from(anyhow::Error::from(error));
        let reply = match request {
            Request::Status => Reply::Status(Box::new(router.status())),
            Request::Flows(query) => Reply::Flows(router.flows(&query)),
            Request::Events(query) => Reply::Events(query.select(router.journal.events(query.since))),
            Request::Topology => Reply::Topology(Box::new(router.igp.snapshot.as_ref().into())),
            Request::Backups(query) => Reply::Backups(router.backups(&query)),
            Request::Explain(key) => Reply::Explained(router.explain(key)),
            Request::Order(order) => match router.order(order)? {
                Ok(ordered) => {
                    self.store.save(&router.orders.given, Some(Acknowledgement { ordered, client }));
                    return Ok(());
                }
                Err(unknown) => refusal(unknown),
            },
            Request::Left(name) => link_named(&name, &router.layout, &router.machine)
                .map_or_else(refusal, |link| Reply::Left(left::on_link(router, link))),
            Request::LinkName(name) => link_named(&name, &router.layout, &router.machine)
                .map_or_else(refusal, |link| Reply::LinkName(link.interface.clone())),
            Request::Rules => Reply::Rules(router.rules.list(&router.dataplane)),
            Request::Lsps(query) => Reply::Lsps(router.lsps(&query)),
            Request::Bgp => Reply::Bgp(router.bgp.standing.as_ref().into()),
            Request::Reload => self.reload(router)?,
        };
        // The client may have left.
        let _ = client.send(reply);
        Ok(())
    }

    fn reload(&mut self, router: &mut Router) -> Result<Reply> {
        router.supervisor.reloading();
        let reply = self.apply_file(router)?;
        self.claims.follow(&router.config, &router.machine, PATIENCE);
        router.supervisor.ready();
        Ok(reply)
    }

    /// A bad file is a failed reply and changes nothing. Only a fault of the daemon itself is an error.
    fn apply_file(&mut self, router: &mut Router) -> Result<Reply> {
        let Self { options, store, claims, server } = self;
        let vetted = config_file::load(&options.config).map_err(anyhow::Error::from).and_then(|config| {
            router.vet(&config)?;
            claims.extend(&config, &router.machine, PATIENCE)?;
            server.set_group(config.socket_group.as_ref())?;
            Ok(config)
        });
        let config = match vetted {
            Ok(config) => config,
            Err(error) => {
                let message = format!("keeping the running configuration: {error:#}");
                router.journal.note(EventKind::Config, None, &message);
                return Ok(error.into());
            }
        };
        let next_socket = options.socket.as_ref().unwrap_or(&config.socket);
        // The orders must be where the next start will look for them.
        store.move_to(OrdersFile::new(config.state_directory.as_deref(), next_socket), &router.orders.given);
        let needs_restart =
            [("socket", next_socket != server.path()), ("seed", config.seed != router.config.seed)];
        let name = options.config.display().to_string();
        router.journal.note(EventKind::Config, None, &format!("reloaded {name}"));
        router.reconfigure(config)?;
        let deferred = needs_restart.into_iter().filter(|&(_, changed)| changed);
        let deferred = deferred.map(|(key, _)| format!("the new {key} takes effect at the next start"));
        Ok(Reply::Reloaded(Reloaded {
            config: name,
            warnings: deferred.chain(router.journal.warnings()).collect(),
        }))
    }
}
