//! Backups that are learnt rather than configured.
//!
//! A supplier works on a thread or task of its own, and posts a [`Supply`] to the [`Mailbox`] whenever it has news.
//! A supply is the supplier's whole state, so only the latest matters. The loop collects the mail before each
//! sample, and the paths then go through the same [`Layout`](super::layout::Layout) as static ones. A path that is
//! in both the old and the new catalogue keeps its traffic; one that is missing is withdrawn first.

mod brief;
mod frr;
mod gate;
mod igp;
mod mailbox;
mod pce;
mod workers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use tte_core::backups::{Catalogue, CataloguePort};
use tte_core::config::{Backup, Config, Supplier};
use tte_core::control::Sample;
use tte_core::units::Time;

use self::brief::Brief;
pub use self::gate::Gate;
pub use self::mailbox::{Mailbox, PortLoad, Supply};
pub use self::workers::Workers;
use super::router::Router;
use super::steering::Outlets;
use crate::kernel::Machine;

/// A supplier's paths, or why it has none that can be trusted.
pub type Stock = Result<Arc<Catalogue>, String>;

/// What the suppliers last said.
#[derive(Clone, Debug, Default)]
pub struct Stocks {
    stocks: BTreeMap<Supplier, Stock>,
    /// The interfaces that any catalogue has named. They stay measured, since attaching a program takes a while.
    interfaces: BTreeSet<u32>,
}

impl Stocks {
    pub fn of(&self, supplier: Supplier) -> Option<&Arc<Catalogue>> {
        self.stocks.get(&supplier)?.as_ref().ok()
    }

    /// Why a supplier has no catalogue, once it has said.
    pub fn failure(&self, supplier: Supplier) -> Option<&str> {
        self.stocks.get(&supplier)?.as_ref().err().map(String::as_str)
    }

    /// The same, as a message about one of its backups.
    pub fn warning(&self, backup: &Backup) -> Option<String> {
        let cause = self.failure(backup.source.supplier()?)?;
        Some(backup.error(format!("it has no paths, because {cause}")).to_string())
    }

    pub fn catalogues(&self) -> impl Iterator<Item = (Supplier, &Arc<Catalogue>)> {
        self.stocks.iter().filter_map(|(&supplier, stock)| Some((supplier, stock.as_ref().ok()?)))
    }

    pub fn interfaces(&self) -> impl Iterator<Item = u32> {
        self.interfaces.iter().copied()
    }

    /// Forgets the suppliers that `config` does not use, and the interfaces that are gone.
    pub fn prune(&mut self, config: &Config, machine: &Machine) {
        self.stocks.retain(|&supplier, _| config.uses(supplier));
        self.interfaces.retain(|&ifindex| !self.stocks.is_empty() && machine.interface(ifindex).is_some());
    }

    /// Returns whether it is news.
    fn replace(&mut self, supplier: Supplier, stock: Stock) -> bool {
        match (self.stocks.get(&supplier), &stock) {
            (Some(Ok(old)), Ok(new)) if Arc::ptr_eq(old, new) => return false,
            (Some(Err(old)), Err(new)) if old == new => return false,
            (_, Ok(new)) => self.interfaces.extend(new.interfaces()),
            (_, Err(_)) => {}
        }
        self.stocks.insert(supplier, stock);
        true
    }
}

impl Router {
    /// Has a sample decided on: at once, unless the IGP's backups have yet to follow a change of the topology.
    pub(super) fn submit(&mut self, sample: Sample, now: Instant) -> Result<()> {
        self.gate.hold(sample, self.workers.edition(), now);
        if self.gate.is_overdue(now) {
            let cause = format!("following a change of the topology takes over {:?}", gate::PATIENCE);
            self.stocks.replace(Supplier::Igp, Err(cause));
            self.reconcile()?;
        }
        self.collect_supplies()
    }

    /// Puts in force whatever the suppliers have posted, and then decides on a sample that has waited for it.
    pub fn collect_supplies(&mut self) -> Result<()> {
        let answered = self.mailbox.answered();
        for (supplier, Supply { stock, loads }) in self.mailbox.take() {
            if self.config.uses(supplier) && self.stocks.replace(supplier, stock) {
                self.reconcile()?;
            }
            self.advertise(supplier, &loads)?;
        }
        self.hear_pcc();
        // Where there are no paths, none can be out of date.
        let edition = self.stocks.of(Supplier::Igp).map_or(u64::MAX, |_| answered);
        self.gate.release(edition).map_or(Ok(()), |sample| self.decide(sample))
    }

    fn advertise(&mut self, supplier: Supplier, loads: &[PortLoad]) -> Result<()> {
        let Some(catalogue) = self.stocks.of(supplier) else { return Ok(()) };
        let outlets = &mut Outlets { dataplane: &mut self.dataplane, journal: &mut self.journal };
        for &PortLoad { port, load, heard } in loads {
            let Some(CataloguePort::Remote { name, .. }) = catalogue.ports.get(port.index()) else {
                continue;
            };
            let Some(port) = self.steering.ids().of_port(name) else { continue };
            let measured = heard.map_or(Time::ZERO, |heard| self.sampler.time_of(heard));
            self.steering.advertise(port, load, measured, outlets)?;
        }
        Ok(())
    }
}
