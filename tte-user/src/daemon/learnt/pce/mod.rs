//! `from = "pce"`: the loop's side of the PCC.
//!
//! The session has a thread of its own, so that neither it nor the loop can hold up the other. The loop leaves it
//! what it must know of the router, and reads what it has made of that.

mod catalogue;
mod client;
mod examiner;
mod first_hop;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use tokio::sync::Notify;
use tte_core::config::{Pcep, Supplier};
use tte_core::flow::FlowKey;

use super::{Brief, Mailbox, Workers};
use crate::api::{EventKind, Lsp, LspState, Lsps, LspsQuery, PcepSession};
use crate::daemon::journal::Condition;
use crate::daemon::layout::BackupLayout;
use crate::daemon::router::Router;
use crate::dataplane::Primary;
use crate::kernel::NeighbourKey;

/// All that the thread knows of the router.
#[derive(PartialEq)]
struct Facts {
    brief: Arc<Brief>,
    settings: Pcep,
    z_flag_bit: u8,
    /// The indexes of the configured links.
    links: Vec<u32>,
    /// For each key that it has asked about: the route that holds it, and where that leads.
    routes: BTreeMap<FlowKey, Option<(FlowKey, Vec<Primary>)>>,
}

/// What the thread needs from the loop.
#[derive(Clone, Default, PartialEq)]
struct Asks {
    routes: BTreeSet<FlowKey>,
    neighbours: BTreeSet<NeighbourKey>,
}

#[derive(Default, PartialEq)]
struct News {
    asks: Asks,
    session: Option<PcepSession>,
    lsps: Vec<Lsp>,
}

#[derive(Default)]
struct Inbox {
    facts: Option<Arc<Facts>>,
    /// The bytes of each LSP up to `counted`, since the thread last looked.
    carried: BTreeMap<String, u64>,
    counted: Option<Instant>,
    stop: bool,
}

#[derive(Default)]
struct Desk {
    inbox: Mutex<Inbox>,
    delivered: Notify,
    news: Mutex<Arc<News>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Dropping it closes the session.
pub(super) struct Handle {
    desk: Arc<Desk>,
    told: Option<Arc<Facts>>,
    heard: Arc<News>,
    thread: Option<JoinHandle<()>>,
}

impl Handle {
    fn start(mailbox: &Mailbox) -> Self {
        let desk = Arc::<Desk>::default();
        let (theirs, own) = (Arc::clone(&desk), mailbox.clone());
        let thread = thread::Builder::new().name("tte-pcep".into()).spawn(move || client::run(&theirs, &own));
        let failed =
            |error| mailbox.withdraw(Supplier::Pce, format!("its thread cannot start: {error}; restart tte"));
        Self { desk, told: None, heard: Arc::default(), thread: thread.map_err(failed).ok() }
    }

    fn deliver(&self, write: impl FnOnce(&mut Inbox)) {
        write(&mut lock(&self.desk.inbox));
        self.desk.delivered.notify_one();
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.deliver(|inbox| inbox.stop = true);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Workers {
    /// The neighbours that must be resolved before an LSP can take them.
    pub fn first_hops(&self) -> impl Iterator<Item = NeighbourKey> {
        self.pcc.iter().flat_map(|pcc| pcc.heard.asks.neighbours.iter().copied())
    }
}

impl Router {
    pub(super) fn brief_pcc(&mut self, brief: &Arc<Brief>) {
        let Some(settings) = self.config.pcep.clone() else { return };
        let pcc = self.workers.pcc.get_or_insert_with(|| Handle::start(&self.mailbox));
        let route = |key| {
            let (found, flows) = self.dataplane.lookup(key)?;
            Some((
                found,
                flows.into_iter().filter_map(|it| Some(self.dataplane.flow(it)?.1.clone())).collect(),
            ))
        };
        let facts = Arc::new(Facts {
            brief: Arc::clone(brief),
            settings,
            z_flag_bit: self.config.code_points.pcep_z_flag_bit,
            links: self.layout.links.iter().filter_map(|link| link.ifindex).collect(),
            routes: pcc.heard.asks.routes.iter().map(|&key| (key, route(key))).collect(),
        });
        if pcc.told.as_ref() != Some(&facts) {
            pcc.deliver(|inbox| inbox.facts = Some(Arc::clone(&facts)));
            pcc.told = Some(facts);
        }
    }

    pub(super) fn hear_pcc(&mut self) {
        let Some(pcc) = &mut self.workers.pcc else { return };
        let news = Arc::clone(&lock(&pcc.desk.news));
        if !Arc::ptr_eq(&news, &pcc.heard) {
            pcc.heard = news;
            self.keep_resolved();
            self.brief_workers();
            self.note_conditions();
        }
    }

    /// Hands the latest sample to auto-bandwidth.
    pub(in crate::daemon) fn count_lsps(&self, read: Instant) {
        let Some(pcc) = &self.workers.pcc else { return };
        let counted = self.lsp_paths().filter_map(|path| {
            let id = self.steering.ids().of_backup(path)?;
            Some((&path.name, self.sampler.reading().paths.iter().find(|(it, _)| *it == id)?.1.bytes))
        });
        pcc.deliver(|inbox| {
            counted.for_each(|(name, bytes)| *inbox.carried.entry(name.clone()).or_default() += bytes);
            inbox.counted = Some(read);
        });
    }

    fn lsp_paths(&self) -> impl Iterator<Item = &BackupLayout> {
        self.layout.backups.iter().filter(|path| path.config.source.supplier() == Some(Supplier::Pce))
    }

    pub(in crate::daemon) fn lsps(&self, query: &LspsQuery) -> Lsps {
        let Some(pcc) = &self.workers.pcc else { return Lsps::default() };
        let news = Arc::clone(&lock(&pcc.desk.news));
        let measured = |lsp: &Lsp| {
            let path = self.lsp_paths().find(|path| path.name == lsp.name);
            Lsp {
                carried_bps: Some(path.map_or(0, |path| self.carried(path).bps())),
                problem: lsp.problem.clone().or_else(|| path?.unusable.clone()),
                ..lsp.clone()
            }
        };
        let lsps: Vec<_> = news.lsps.iter().take(query.limit.unwrap_or(usize::MAX)).map(measured).collect();
        let (sessions, omitted) = (news.session.iter().cloned().collect(), news.lsps.len() - lsps.len());
        Lsps { sessions, omitted, lsps, ..Lsps::default() }
    }

    pub(in crate::daemon) fn pcep_conditions(&self) -> Vec<Condition> {
        let Some(Handle { heard, .. }) = &self.workers.pcc else { return Vec::new() };
        let mut conditions = Vec::new();
        let mut note = |kind, link: &Option<String>, message| {
            conditions.push(Condition { kind, link: link.clone(), message })
        };
        if let Some(PcepSession { peer, state, problem, .. }) = &heard.session {
            if *state == LspState::Up {
                note(EventKind::Feed, &None, format!("PCE {peer}: the session is up"));
            }
            problem
                .iter()
                .for_each(|problem| note(EventKind::Warning, &None, format!("PCE {peer}: {problem}")));
        }
        for Lsp { name, protects, state, path, problem, .. } in &heard.lsps {
            if *state == LspState::Up {
                note(EventKind::Backup, protects, format!("LSP {name} takes {}", path.join(" ")));
            }
            problem
                .iter()
                .for_each(|problem| note(EventKind::Warning, protects, format!("LSP {name}: {problem}")));
        }
        conditions
    }
}
