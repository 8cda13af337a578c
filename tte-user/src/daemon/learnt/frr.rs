//! The thread that asks FRR for its backups.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Instant;

use anyhow::Result;
use tte_core::backups::{Catalogue, HoldDown, Reroute, Rule, Surroundings, Survey, from_reroutes};
use tte_core::config::Supplier;
use tte_core::units::Time;

use super::{Brief, Mailbox, Supply};
use crate::feeds::frr::{Ospf, Vty, reroutes, unavailable};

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
    let (mut hold_down, started) = (None, Instant::now());
    loop {
        match Facts::gather(&brief) {
            Ok(facts) => {
                let now = Time::ZERO + started.elapsed();
                let hold_down = hold_down.get_or_insert_with(|| HoldDown::new(now));
                if !facts.has_network_of(&known) {
                    hold_down.note_change(now);
                }
                if facts != known {
                    let new = Some(facts.catalogue(&brief)).filter(|new| *new != *catalogue);
                    (known, catalogue) = (facts, new.map_or(catalogue, Arc::new));
                }
                let stock = Ok(hold_down.offer(&catalogue, &known.surroundings.protected, now));
                mailbox.post(Supplier::Frr, Supply { stock, loads: Vec::new() });
            }
            Err(error) => {
                hold_down = None;
                mailbox.withdraw(Supplier::Frr, unavailable(&error));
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

    fn has_network_of(&self, other: &Self) -> bool {
        (&self.reroutes, &self.ospf, self.generation) == (&other.reroutes, &other.ospf, other.generation)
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
