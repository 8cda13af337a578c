//! The event loop. It is one thread, and sampling has the first claim on it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep_until};

use super::prerequisites;
use super::recording::Destination;
use super::router::Router;
use crate::api::{EventKind, Reloaded, Reply, Request, Server};
use crate::config_file;
use crate::dataplane::HEARTBEAT_GRACE;
use crate::feeds::Sources;
use crate::kernel::{Mirror, Update};

const BEAT_PERIOD: Duration = HEARTBEAT_GRACE.checked_div(8).unwrap();
const TIDY_PERIOD: Duration = Duration::from_secs(1);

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

    let record = options.record.as_deref().map(Destination::open).transpose()?;
    // A limit on the size of files must end the recording, not the daemon.
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let (mirror, mut updates) = Mirror::start().context("cannot read the kernel's state")?;
    let mut router = match next_update(&mut updates).await? {
        Update::Machine(machine) => Router::new(config, mirror, machine, record)?,
        _ => bail!("the kernel's mirror did not begin with the interfaces"),
    };
    load_routes(&mut router, &mut updates).await?;
    router.start()?;
    tracing::info!("ready, with {} routes", router.dataplane.occupancy().routes);
    router.supervisor.ready();

    let [mut beat, mut tidy] = [BEAT_PERIOD, TIDY_PERIOD].map(|period| {
        let mut timer = interval(period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    let mut sources = Sources { isis: router.igp.subscribe(), link_state: router.bgp.subscribe() };
    loop {
        tokio::select! {
            biased;
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = beat.tick() => {
                router.beat();
                router.tend_rules()?;
            }
            () = sleep_until(router.pace.due().into()) => router.sample()?,
            snapshot = sources.next() => router.learn(snapshot?)?,
            standing = router.bgp.next() => router.follow_bgp(standing?)?,
            _ = tidy.tick() => router.tidy()?,
            () = router.mailbox.posted() => router.collect_supplies()?,
            _ = hangup.recv() => drop(reload(&mut router, options, &server)?),
            Some((request, reply)) = calls.recv() => drop(reply.send(answer(request, &mut router, options, &server)?)),
            update = next_update(&mut updates) => {
                router.follow(update?)?;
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

fn answer(request: Request, router: &mut Router, options: &Options, server: &Server) -> Result<Reply> {
    Ok(match request {
        Request::Status => Reply::Status(Box::new(router.status())),
        Request::Flows(query) => Reply::Flows(router.flows(&query)),
        Request::Events(query) => Reply::Events(query.select(router.journal.events(query.since))),
        Request::Topology => Reply::Topology(Box::new(router.igp.snapshot.as_ref().into())),
        Request::Backups(query) => Reply::Backups(router.backups(&query)),
        Request::Explain(key) => Reply::Explained(router.explain(key)),
        Request::Order(order) => router.order(order)?,
        Request::Rules => Reply::Rules(router.rules.list(&router.dataplane)),
        Request::Lsps(query) => Reply::Lsps(router.lsps(&query)),
        Request::Bgp => Reply::Bgp(router.bgp.standing.as_ref().into()),
        Request::Reload => reload(router, options, server)?,
    })
}

fn reload(router: &mut Router, options: &Options, server: &Server) -> Result<Reply> {
    router.supervisor.reloading();
    let reply = apply_file(router, options, server)?;
    router.supervisor.ready();
    Ok(reply)
}

/// A bad file is a failed reply and changes nothing. Only a fault of the daemon itself is an error.
fn apply_file(router: &mut Router, options: &Options, server: &Server) -> Result<Reply> {
    let vetted = config_file::load(&options.config).map_err(anyhow::Error::from).and_then(|config| {
        router.vet(&config)?;
        server.set_group(config.socket_group.as_ref())?;
        Ok(config)
    });
    let config = match vetted {
        Ok(config) => config,
        Err(error) => {
            router.journal.note(
                EventKind::Config,
                None,
                &format!("keeping the running configuration: {error:#}"),
            );
            return Ok(error.into());
        }
    };
    let moved_socket = options.socket.is_none() && config.socket != server.path();
    let needs_restart = [("socket", moved_socket), ("seed", config.seed != router.config.seed)];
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
