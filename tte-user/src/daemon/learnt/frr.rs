//! The thread that asks FRR for its backups.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Instant;

use anyhow::Result;
use tte_core::backups::{Catalogue, Reroute, Rule, Surroundings, Survey, from_reroutes};
use tte_core::config::Supplier;

use super::{Brief, Mailbox, Supply};
use crate::feeds::frr::{Ospf, Vty, reroutes};

/// All that a catalogue follows from.
#[derive(Default, PartialEq)]
struct Facts {
    surroundings: Surroundings,
    reroutes: Vec<Reroute>,
    ospf: Ospf,
    /// That of the feed from IS-IS, while it is trusted.
    generation: Option<u64>,
}

/// Runs until the loop ends.
pub(super) fn run(briefs: &Receiver<Arc<Brief>>, mailbox: &Mailbox) {
    let Ok(mut brief) = briefs.recv() else { return };
    let (mut known, mut catalogue) = (Facts::default(), Arc::<Catalogue>::default());
    loop {
        match Facts::gather(&brief) {
            Ok(facts) => {
                if facts != known {
                    let new = Some(facts.catalogue(&brief)).filter(|new| *new != *catalogue);
                    (known, catalogue) = (facts, new.map_or(catalogue, Arc::new));
                }
                mailbox.post(Supplier::Frr, Supply { stock: Ok(Arc::clone(&catalogue)), loads: Vec::new() });
            }
            Err(error) => {
                mailbox.withdraw(Supplier::Frr, format!("{error:#}; start FRR, or set directory in [frr]"));
            }
        }
        let asked = Instant::now();
        loop {
            match briefs.recv_timeout(brief.frr.interval.saturating_sub(asked.elapsed())) {
                Ok(newer) => {
                    let old = std::mem::replace(&mut brief, newer);
                    if old.backups != brief.backups || old.snapshot.generation != brief.snapshot.generation {
                        break;
                    }
                }
                Err(RecvTimeoutError::Timeout) => break,
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
        brief = briefs.try_iter().last().unwrap_or(brief);
    }
}

impl Facts {
    fn gather(brief: &Brief) -> Result<Self> {
        let surroundings = brief.surroundings(Supplier::Frr);
        if surroundings.protected.is_empty() {
            return Ok(Self::default());
        }
        let directory = &brief.frr.directory;
        let needs_proof = surroundings.protected.iter().any(|link| link.options.rule == Rule::Downstream);
        let ospfd = needs_proof.then(|| Vty::connect(directory, "ospfd").ok()).flatten();
        Ok(Self {
            reroutes: reroutes(&mut Vty::connect(directory, "zebra")?)?,
            ospf: ospfd.map(|mut ospfd| Ospf::read(&mut ospfd)).transpose()?.unwrap_or_default(),
            generation: brief.snapshot.is_trusted().then_some(brief.snapshot.generation),
            surroundings,
        })
    }

    fn catalogue(&self, brief: &Brief) -> Catalogue {
        let (snapshot, interfaces) = (&brief.snapshot, &self.surroundings.interfaces);
        let mut surveys = self.ospf.surveys(interfaces);
        if let Some(own) = snapshot.own.filter(|_| snapshot.is_trusted()) {
            let planes = [snapshot.topology()].into_iter().chain(&snapshot.learnt.ipv6);
            surveys.extend(planes.map(|topology| Survey::new(topology, own, interfaces)));
        }
        from_reroutes(&self.reroutes, &surveys, &self.surroundings)
    }
}
