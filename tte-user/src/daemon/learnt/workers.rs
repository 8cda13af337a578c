//! The loop's side of the threads behind `from = "igp"`, `"frr"` and `"pce"`.

use std::collections::BTreeSet;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use tte_core::backups::NextHop;
use tte_core::config::{Backup, Supplier};
use tte_core::residual::Prices;

use super::igp::{self, News, Quote};
use super::{Brief, Mailbox, frr, pce};
use crate::daemon::layout::BackupLayout;
use crate::daemon::router::Router;

/// Each thread is started when the configuration first needs it.
#[derive(Default)]
pub struct Workers {
    igp: Option<Sender<News>>,
    frr: Option<Sender<Arc<Brief>>>,
    pub(super) pcc: Option<pce::Handle>,
    briefed: Option<Arc<Brief>>,
}

impl Workers {
    /// The edition of the topology that the threads were last told of.
    pub(super) fn edition(&self) -> u64 {
        self.briefed.as_ref().map_or(0, |brief| brief.edition)
    }
}

fn start<T: Send + 'static>(
    supplier: Supplier,
    mailbox: &Mailbox,
    run: fn(&Receiver<T>, &Mailbox),
) -> Sender<T> {
    let ((sender, receiver), own) = (mpsc::channel(), mailbox.clone());
    let work = move || {
        // Paths that nobody keeps up must not stay in use.
        if panic::catch_unwind(AssertUnwindSafe(|| run(&receiver, &own))).is_err() {
            own.withdraw(supplier, "its thread has failed; restart tte, and please report it");
        }
    };
    if let Err(error) = thread::Builder::new().name(format!("{supplier}-backups")).spawn(work) {
        mailbox.withdraw(supplier, format!("its thread cannot start: {error}; restart tte"));
    }
    sender
}

impl Router {
    /// Tells the threads of the configuration, the machine and the topology, if any has changed.
    pub(in crate::daemon) fn brief_workers(&mut self) {
        let Workers { igp, frr, pcc, briefed } = &mut self.workers;
        if igp.is_none() && self.config.uses(Supplier::Igp) {
            *igp = Some(start(Supplier::Igp, &self.mailbox, igp::run));
        }
        if frr.is_none() && self.config.uses(Supplier::Frr) {
            *frr = Some(start(Supplier::Frr, &self.mailbox, frr::run));
        }
        pcc.take_if(|_| self.config.pcep.is_none());
        if igp.is_none() && frr.is_none() && self.config.pcep.is_none() {
            return;
        }
        let brief = Arc::new(Brief {
            edition: briefed.as_ref().map_or(0, |last| last.edition_with(&self.igp.snapshot)),
            backups: self.layout.configured.clone(),
            frr: self.config.frr.clone(),
            machine: Arc::clone(&self.machine),
            snapshot: Arc::clone(&self.igp.snapshot),
            gateways: self.dataplane.gateways().collect(),
        });
        if briefed.as_ref() != Some(&brief) {
            // A thread that has ended has withdrawn its paths.
            igp.iter().for_each(|igp| drop(igp.send(News::Brief(Arc::clone(&brief)))));
            frr.iter().for_each(|frr| drop(frr.send(Arc::clone(&brief))));
            *briefed = Some(brief);
        }
        briefed.clone().inspect(|brief| self.brief_pcc(brief));
    }

    /// Asks for tunnels with room, for each link that needs some.
    pub(in crate::daemon) fn seek_room(&self) {
        let Some(igp) = &self.workers.igp else { return };
        let computed = self.layout.configured.iter().filter(|it| it.source.supplier() == Some(Supplier::Igp));
        computed.filter_map(|backup| self.quote(backup)).for_each(|quote| drop(igp.send(News::Quote(quote))));
    }

    fn quote(&self, backup: &Arc<Backup>) -> Option<Quote> {
        let (controller, ids) = (self.steering.controller(), self.steering.ids());
        let link = ids.of_link(&backup.protects)?;
        let heeds_room = self.config.link(&backup.protects)?.settings.headroom;
        let need = controller.need(link).filter(|_| heeds_room)?;
        let ports = self.steering.filing().ports_of(Supplier::Igp);
        let paths: BTreeSet<_> = controller.paths_in_use(link).collect();
        let in_use =
            self.layout.paths_of(backup).filter(|it| ids.of_backup(it).is_some_and(|id| paths.contains(&id)));
        let way =
            |it: &BackupLayout| Some((NextHop { ifindex: it.ifindex?, via: it.via }, it.tunnel.clone()));
        Some(Quote {
            listing: Arc::clone(&self.stocks.of(Supplier::Igp)?.listing),
            ifindex: self.machine.interface_named(&backup.protects)?.index,
            prices: Prices::of_ports(ports.len(), need, |port, rate| {
                ports[port.index()].map_or(0.0, |port| controller.price(link, port, rate))
            }),
            in_use: in_use.filter_map(way).collect(),
        })
    }
}
