//! `tte pce`: the sockets around a [`Pce`]. It is one thread, with a task for each connection.

mod connection;
mod service;

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::{JoinSet, LocalSet};

use self::service::Service;
use crate::api::Server;
use crate::config_file;
use crate::daemon::Supervisor;

/// Requests that may wait for the loop.
const CALL_QUEUE: usize = 16;
/// The pause after a connection could not be accepted, as when descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Runs until SIGTERM or SIGINT. `socket` overrides that of the file.
///
/// # Errors
/// A fault in the configuration, or an address that cannot be listened at.
pub fn run(file: &Path, socket: Option<&Path>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, serve(file, socket))
}

async fn serve(file: &Path, socket: Option<&Path>) -> Result<()> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let config = config_file::load_pce(file)?;
    let (caller, mut calls) = mpsc::channel(CALL_QUEUE);
    let server = Server::bind(socket.unwrap_or(&config.socket), config.socket_group.as_ref(), caller)?;
    let mut service = Service::start(file, config, server)?;
    let (hub, mut sources, mut connections) = (Rc::clone(&service.hub), service.sources(), JoinSet::new());
    Supervisor::from_environment().ready();
    loop {
        let deadline = hub.turn();
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => drop(service.reload()),
            Some((request, reply)) = calls.recv() => drop(reply.send(service.answer(&request))),
            snapshot = sources.next() => service.learn(snapshot?),
            accepted = service.listener.accept() => match accepted {
                Ok((stream, from)) => service.admit(stream, from.ip().to_canonical(), &mut connections),
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            },
            Some(ended) = connections.join_next() => ended.context("a connection has failed")?,
            () = hub.stirred() => {}
            () = hub.clock.until(deadline) => {}
        }
    }
    tracing::info!("stopping: routers keep their paths for their state timeout");
    hub.pce.borrow_mut().close(hub.clock.now());
    hub.turn();
    connections.join_all().await;
    Ok(())
}
