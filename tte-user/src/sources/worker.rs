//! What the daemon asks of a source's thread.

use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use tte_core::config::SourceKind;
use tte_engine::report::View;

use super::input::SourceInput;
use super::outbox::Outbox;
use crate::api::{Lsps, LspsQuery, Note};
use crate::kernel::NeighbourKey;

/// The daemon's end of a source. The source itself works on a thread, and leaves its table in an [`Outbox`]. No method
/// may wait for that thread. Dropping the source ends it.
pub trait Worker {
    /// Takes the state of the router and its network. It is called at least once a second, often with the same `input`.
    fn inform(&mut self, input: &Arc<SourceInput>, view: &View<'_>);

    /// Takes what it needs of the sample that was read at `read`.
    fn measure(&self, _view: &View<'_>, _read: Instant) {}

    /// Takes the thread's news, besides its table. Returns whether `neighbours` or `conditions` may have changed.
    fn poll(&mut self) -> bool {
        false
    }

    /// The neighbours that the kernel must resolve before a path can take them.
    fn neighbours(&self) -> Vec<NeighbourKey> {
        Vec::new()
    }

    /// What the log is to say of its sessions.
    fn conditions(&self) -> Vec<Note> {
        Vec::new()
    }

    fn lsps(&self, _view: &View<'_>, _query: &LspsQuery) -> Option<Lsps> {
        None
    }
}

/// Runs `work` on a thread. If that fails, the source's paths are withdrawn, since nobody would keep them up.
pub fn spawn(
    kind: SourceKind,
    outbox: &Outbox,
    work: impl FnOnce(&mut Outbox) -> io::Result<()> + Send + 'static,
) -> Option<JoinHandle<()>> {
    let mut own = outbox.clone();
    let thread = thread::Builder::new().name(format!("{kind}-backups")).spawn(move || {
        if !matches!(panic::catch_unwind(AssertUnwindSafe(|| work(&mut own))), Ok(Ok(()))) {
            own.withdraw("its thread has failed; restart tte, and please report it");
        }
    });
    thread.map_err(|error| outbox.withdraw(format!("its thread cannot start: {error}; restart tte"))).ok()
}
