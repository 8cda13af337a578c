//! Keeps two daemons from steering one link.
//!
//! A daemon claims a link by listening at an abstract Unix socket that is named after the link's index. Such a name
//! belongs to the network namespace, whatever the mounts are, and ends with its process. Any user can take one, so a
//! link has several names, and only a privileged holder counts.

mod holder;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;
use tokio::task::JoinHandle;
use tte_core::config::{Config, Link};

use self::holder::Holder;
use crate::kernel::KernelState;

const NAMES_PER_LINK: usize = 8;
/// Keeps a lasting fault, such as a lack of file descriptors, from becoming a busy loop.
const ACCEPT_RETRY: Duration = Duration::from_millis(500);

pub struct Claims {
    /// The path of the control socket, which a second daemon is told.
    socket: Arc<[u8]>,
    /// By interface index. `None` is a link that could not be claimed, and is not tried again.
    held: BTreeMap<u32, Option<Claim>>,
}

impl Claims {
    /// None yet, for the daemon that listens at `socket`.
    pub fn new(socket: &Path) -> Self {
        let socket = std::path::absolute(socket).unwrap_or_else(|_| socket.into());
        Self { socket: socket.as_os_str().as_bytes().into(), held: BTreeMap::new() }
    }

    /// Claims the links of `config` too, or none of them. Another daemon has `patience` to name its socket.
    ///
    /// # Errors
    /// Another daemon has one of them.
    pub fn extend(&mut self, config: &Config, kernel: &KernelState, patience: Duration) -> Result<()> {
        let mut wanted = links(config, kernel);
        wanted.retain(|index, _| !self.held.contains_key(index));
        let claim = |(index, link)| Ok((index, self.claim(index, link, patience)?));
        let new: Vec<_> = wanted.into_iter().map(claim).collect::<Result<_>>()?;
        self.held.extend(new);
        Ok(())
    }

    /// Gives up what is no link any more, and claims interfaces that have come back under a new index.
    pub fn follow(&mut self, config: &Config, kernel: &KernelState, patience: Duration) {
        let wanted = links(config, kernel);
        self.held.retain(|index, _| wanted.contains_key(index));
        for (index, link) in wanted {
            if !self.held.contains_key(&index) {
                let claim =
                    self.claim(index, link, patience).inspect_err(|error| tracing::warn!("{error:#}"));
                self.held.insert(index, claim.ok().flatten());
            }
        }
    }

    /// Takes the first free name before it looks at the rest, so that one of two daemons that start together wins.
    fn claim(&self, index: u32, link: &Link, patience: Duration) -> Result<Option<Claim>> {
        let mut claim = None;
        for name in (0..NAMES_PER_LINK).map(|number| format!("tte/link/{index}/{number}")) {
            let take = || {
                let taken = Claim::take(&name, &self.socket);
                taken.with_context(|| format!("{}: cannot claim the link", link.interface))
            };
            if claim.is_none() {
                claim = take()?;
                if claim.is_some() {
                    continue;
                }
            }
            if let Some(holder) = Holder::of(&name, patience) {
                bail!(
                    "{}: tte is already running on this link, {holder}; stop that one first, or remove the \
                     link from one of the two configurations",
                    link.interface
                );
            }
            if claim.is_none() {
                // Its holder may have been ending.
                claim = take()?;
            }
        }
        if claim.is_none() {
            tracing::warn!(
                "{}: a second tte on this link would not be noticed, since other programs hold the sockets \
                 @tte/link/{index}/*; `ss -xlp` names them",
                link.interface
            );
        }
        Ok(claim)
    }
}

/// By interface index.
fn links<'a>(config: &'a Config, kernel: &KernelState) -> BTreeMap<u32, &'a Link> {
    let indexed = |link: &'a Link| Some((kernel.interface_named(&link.interface)?.index, link));
    config.links.iter().filter_map(indexed).collect()
}

/// Tells whoever connects the path of the control socket, until it is dropped.
struct Claim(JoinHandle<()>);

impl Claim {
    /// `None` if the name is taken.
    fn take(name: &str, socket: &Arc<[u8]>) -> io::Result<Option<Self>> {
        let listener = match net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => return Ok(None),
            other => other?,
        };
        listener.set_nonblocking(true)?;
        Ok(Some(Self(tokio::spawn(answer(UnixListener::from_std(listener)?, Arc::clone(socket))))))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn answer(listener: UnixListener, socket: Arc<[u8]>) {
    loop {
        match listener.accept().await {
            // A path always fits the buffer of a new connection, so this does not wait for the other end.
            Ok((mut stream, _)) => drop(stream.write_all(&socket).await),
            Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
        }
    }
}
