//! `from = "pce"`: the daemon's side of the PCC.
//!
//! The session has a thread of its own, so that neither it nor the daemon's loop can hold up the other.

mod client;
mod examiner;
mod first_hop;
mod shared;
mod table;
mod view;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use tte_core::config::SourceKind;
use tte_engine::plan::PlannedPath;
use tte_engine::report::View;

use self::shared::{Facts, Inbox, News, Shared};
use super::input::SourceInput;
use super::outbox::{Outbox, lock};
use super::worker::{Worker, spawn};
use crate::api::{EventKind, Lsp, LspState, Lsps, LspsQuery, Note, PcepSession};
use crate::kernel::NeighbourKey;

/// Dropping it closes the session.
struct Pce {
    shared: Arc<Shared>,
    told: Option<Arc<Facts>>,
    heard: Arc<News>,
    thread: Option<JoinHandle<()>>,
}

pub fn start(outbox: &Outbox) -> Box<dyn Worker> {
    let shared = Arc::<Shared>::default();
    let theirs = Arc::clone(&shared);
    let thread = spawn(SourceKind::Pce, outbox, move |outbox| client::run(&theirs, outbox));
    Box::new(Pce { shared, told: None, heard: Arc::default(), thread })
}

impl Pce {
    fn deliver(&self, write: impl FnOnce(&mut Inbox)) {
        write(&mut lock(&self.shared.inbox));
        self.shared.delivered.notify_one();
    }

    /// A thread that has failed has no session.
    fn news(&self) -> Arc<News> {
        let runs = self.thread.as_ref().is_some_and(|thread| !thread.is_finished());
        if runs { Arc::clone(&lock(&self.shared.news)) } else { Arc::default() }
    }
}

impl Drop for Pce {
    fn drop(&mut self) {
        self.deliver(|inbox| inbox.stop = true);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Worker for Pce {
    fn inform(&mut self, input: &Arc<SourceInput>, View { plan, routes, .. }: &View<'_>) {
        let Some(settings) = input.config.pcep.clone() else { return };
        let route = |key| {
            let (found, flows) = routes.lookup(key)?;
            Some((found, flows.into_iter().filter_map(|it| Some(routes.flow(it)?.1.clone())).collect()))
        };
        let facts = Arc::new(Facts {
            input: Arc::clone(input),
            settings,
            z_flag_bit: input.config.code_points.pcep_z_flag_bit,
            links: plan.links.iter().filter_map(|link| link.ifindex).collect(),
            routes: self.heard.needs.routes.iter().map(|&key| (key, route(key))).collect(),
        });
        if self.told.as_ref() != Some(&facts) {
            self.deliver(|inbox| inbox.facts = Some(Arc::clone(&facts)));
            self.told = Some(facts);
        }
    }

    /// Hands the bytes of each LSP to auto-bandwidth.
    fn measure(&self, view: &View<'_>, read: Instant) {
        let counted = lsp_paths(view).map(|path| (&path.sourced.name, view.carried_bytes(path)));
        self.deliver(|inbox| {
            counted.for_each(|(name, bytes)| *inbox.carried.entry(name.clone()).or_default() += bytes);
            inbox.counted = Some(read);
        });
    }

    fn poll(&mut self) -> bool {
        let news = self.news();
        !Arc::ptr_eq(&std::mem::replace(&mut self.heard, news), &self.heard)
    }

    fn neighbours(&self) -> Vec<NeighbourKey> {
        self.heard.needs.neighbours.iter().copied().collect()
    }

    fn conditions(&self) -> Vec<Note> {
        let mut notes = Vec::new();
        if let Some(PcepSession { peer, state, problem, .. }) = &self.heard.session {
            notes.extend(
                (*state == LspState::Up)
                    .then(|| EventKind::Feed.note(format!("PCE {peer}: the session is up"))),
            );
            notes.extend(problem.iter().map(|it| EventKind::Warning.note(format!("PCE {peer}: {it}"))));
        }
        for Lsp { name, protects, state, path, problem, .. } in &self.heard.lsps {
            let up = (*state == LspState::Up)
                .then(|| EventKind::Backup.note(format!("LSP {name} takes {}", path.join(" "))));
            let problem = problem.iter().map(|it| EventKind::Warning.note(format!("LSP {name}: {it}")));
            notes.extend(up.into_iter().chain(problem).map(|note| Note { link: protects.clone(), ..note }));
        }
        notes
    }

    fn lsps(&self, view: &View<'_>, query: &LspsQuery) -> Option<Lsps> {
        let measured = |lsp: &Lsp| {
            let path = lsp_paths(view).find(|path| path.sourced.name == lsp.name);
            Lsp {
                carried_bps: Some(path.map_or(0, |path| view.carried(path).bps())),
                problem: lsp.problem.clone().or_else(|| path?.unusable.clone()),
                ..lsp.clone()
            }
        };
        let news = self.news();
        let lsps: Vec<_> = news.lsps.iter().take(query.limit.unwrap_or(usize::MAX)).map(measured).collect();
        let (sessions, omitted) = (news.session.iter().cloned().collect(), news.lsps.len() - lsps.len());
        Some(Lsps { sessions, omitted, lsps, ..Lsps::default() })
    }
}

fn lsp_paths<'a>(view: &View<'a>) -> impl Iterator<Item = &'a PlannedPath> + use<'a> {
    view.plan.paths.iter().filter(|path| path.config.source.kind() == Some(SourceKind::Pce))
}
