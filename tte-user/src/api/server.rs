//! The daemon's end of the control socket. Each client is a task of its own, so a stuck one stalls nothing.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tte_core::config::SocketGroup;

use super::message::{Reply, Request, decode, encode};
use super::socket_file::{SocketFile, group_id};
use crate::error::BadInput;

/// Keeps a lasting fault, such as a lack of file descriptors, from becoming a busy loop.
const ACCEPT_RETRY: Duration = Duration::from_millis(500);

/// A request, and where its reply goes. The client may have left by then, which is no error.
pub type Call = (Request, oneshot::Sender<Reply>);

/// What clients may take of the daemon.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Clients served at once. More are told to try again.
    pub clients: usize,
    /// The size of a request.
    pub request_bytes: usize,
    /// Time for a client to send its request, and again to take its reply.
    pub client_time: Duration,
    /// Time for the daemon to answer.
    pub daemon_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            clients: 32,
            request_bytes: 64 * 1024,
            client_time: Duration::from_secs(5),
            daemon_time: Duration::from_secs(60),
        }
    }
}

/// Listens on the control socket until it is dropped, and then removes it.
#[derive(Debug)]
pub struct Server {
    file: SocketFile,
    acceptor: JoinHandle<()>,
}

impl Server {
    /// Listens at `path` for this user and `group`, and passes requests to `calls`. Needs a tokio runtime.
    ///
    /// # Errors
    /// The group is unknown, a daemon already listens there, or the path is taken or cannot be written.
    pub fn bind(path: &Path, group: Option<&SocketGroup>, calls: mpsc::Sender<Call>) -> Result<Self> {
        Self::bind_with_limits(path, group, calls, Limits::default())
    }

    /// Like [`Server::bind`], with other limits than the default ones.
    pub fn bind_with_limits(
        path: &Path,
        group: Option<&SocketGroup>,
        calls: mpsc::Sender<Call>,
        limits: Limits,
    ) -> Result<Self> {
        let (file, listener) = SocketFile::bind(path, group.map(group_id).transpose()?)?;
        let acceptor = tokio::spawn(accept(UnixListener::from_std(listener)?, calls, limits));
        Ok(Self { file, acceptor })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Admits `group` in place of the one before.
    ///
    /// # Errors
    /// The group is unknown or cannot be given the socket. Access then stays as it was.
    pub fn set_group(&self, group: Option<&SocketGroup>) -> Result<()> {
        self.file.set_group(group.map(group_id).transpose()?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.acceptor.abort();
    }
}

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>, limits: Limits) {
    let mut clients = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while clients.try_join_next().is_some() {}
        match accepted {
            Ok((stream, _)) if clients.len() < limits.clients => {
                clients.spawn(serve(stream, calls.clone(), limits));
            }
            Ok((stream, _)) => log_fault(turn_away(stream, limits).await),
            Err(error) => {
                tracing::warn!("control socket: cannot accept a client: {error}");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

/// One short line always fits the buffer of a new connection, so this does not wait for the client.
async fn turn_away(mut stream: UnixStream, limits: Limits) -> Result<()> {
    let reply = Reply::from(anyhow!("the daemon is busy with {} other clients; try again", limits.clients));
    Ok(timeout(limits.client_time, stream.write_all(&encode(&reply)?)).await??)
}

async fn serve(mut stream: UnixStream, calls: mpsc::Sender<Call>, limits: Limits) {
    let reply = match receive(&mut stream, limits).await {
        Ok(request) => ask_daemon(request, &calls, limits).await.unwrap_or_else(Reply::from),
        Err(error) => Reply::from(error),
    };
    log_fault(send(&mut stream, reply, limits).await);
}

async fn receive(stream: &mut UnixStream, limits: Limits) -> Result<Request> {
    let mut line = Vec::new();
    let mut reader = BufReader::new(stream.take(limits.request_bytes as u64 + 1));
    timeout(limits.client_time, reader.read_until(b'\n', &mut line))
        .await
        .map_err(|_| anyhow!("no request came within {:?}; send one line of JSON", limits.client_time))??;
    if line.len() > limits.request_bytes {
        bail!(BadInput::new(format!("the request is over the limit of {} bytes", limits.request_bytes)));
    }
    decode(&line).map_err(|cause| {
        anyhow!("the daemon cannot read the request: {cause}; use the same version of tte as the daemon")
    })
}

async fn ask_daemon(request: Request, calls: &mpsc::Sender<Call>, limits: Limits) -> Result<Reply> {
    let (reply_to, reply) = oneshot::channel();
    let answer = async {
        calls.send((request, reply_to)).await.ok()?;
        reply.await.ok()
    };
    timeout(limits.daemon_time, answer)
        .await
        .map_err(|_| anyhow!("the daemon did not answer within {:?}; see its log", limits.daemon_time))?
        .ok_or_else(|| anyhow!("the daemon is stopping; see its log"))
}

async fn send(stream: &mut UnixStream, reply: Reply, limits: Limits) -> Result<()> {
    // A long list of flows takes too long to encode on the thread that runs the control loop.
    let line = spawn_blocking(move || encode(&reply)).await??;
    Ok(timeout(limits.client_time, stream.write_all(&line)).await??)
}

fn log_fault(result: Result<()>) {
    if let Err(error) = result {
        tracing::debug!("control socket: a client did not take its reply: {error}");
    }
}
