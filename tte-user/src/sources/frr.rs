//! `from = "frr"`: asks FRR for its backups.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Instant;

use anyhow::Result;
use tte_core::backups::{BackupTable, HoldDown, Reroute, Rule, Surroundings, Survey, from_reroutes};
use tte_core::config::SourceKind;
use tte_core::units::Time;
use tte_engine::report::View;

use super::input::SourceInput;
use super::outbox::Outbox;
use super::worker::{Worker, spawn};
use crate::feeds::frr::{Ospf, Vty, reroutes, unavailable};

struct Frr(Sender<Arc<SourceInput>>);

pub fn start(outbox: &Outbox) -> Box<dyn Worker> {
    let (sender, inputs) = mpsc::channel();
    spawn(SourceKind::Frr, outbox, move |outbox| run(&inputs, outbox));
    Box::new(Frr(sender))
}

impl Worker for Frr {
    fn inform(&mut self, input: &Arc<SourceInput>, _: &View<'_>) {
        // A thread that has ended has withdrawn its paths.
        let _ = self.0.send(Arc::clone(input));
    }
}

#[derive(Default, PartialEq)]
struct Facts {
    surroundings: Surroundings,
    reroutes: Vec<Reroute>,
    ospf: Ospf,
    /// The generation of the IS-IS topology, while that feed is trusted.
    generation: Option<u64>,
}

fn run(inputs: &Receiver<Arc<SourceInput>>, outbox: &mut Outbox) -> io::Result<()> {
    let Ok(mut input) = inputs.recv() else { return Ok(()) };
    let (mut known, mut table) = (Facts::default(), Arc::<BackupTable>::default());
    let (mut hold_down, started) = (None, Instant::now());
    loop {
        match Facts::gather(&input) {
            Ok(facts) => {
                let now = Time::ZERO + started.elapsed();
                let is_first = hold_down.is_none();
                let hold_down = hold_down.get_or_insert_with(|| HoldDown::new(now));
                if !facts.has_network_of(&known) {
                    hold_down.note_change(now);
                }
                if facts != known {
                    let new = Some(facts.table(&input)).filter(|new| *new != *table);
                    (known, table) = (facts, new.map_or(table, Arc::new));
                }
                let offered = hold_down.offer(&table, &known.surroundings.protected, now);
                if is_first { outbox.publish(offered, None, None) } else { outbox.amend(offered) }
            }
            Err(error) => {
                hold_down = None;
                outbox.withdraw(unavailable(&error));
            }
        }
        let asked = Instant::now();
        loop {
            match inputs.recv_timeout(input.config.frr.interval.saturating_sub(asked.elapsed())) {
                Ok(newer) => {
                    let old = std::mem::replace(&mut input, newer);
                    if old.backups != input.backups || old.snapshot.generation != input.snapshot.generation {
                        break;
                    }
                }
                Err(RecvTimeoutError::Timeout) => break,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
        input = inputs.try_iter().last().unwrap_or(input);
    }
}

impl Facts {
    fn gather(input: &SourceInput) -> Result<Self> {
        let surroundings = input.surroundings(SourceKind::Frr);
        if surroundings.protected.is_empty() {
            return Ok(Self::default());
        }
        let directory = &input.config.frr.directory;
        let needs_proof = surroundings.protected.iter().any(|link| link.options.rule == Rule::Downstream);
        let ospfd = needs_proof.then(|| Vty::connect(directory, "ospfd").ok()).flatten();
        Ok(Self {
            reroutes: reroutes(&mut Vty::connect(directory, "zebra")?)?,
            ospf: ospfd.map(|mut ospfd| Ospf::read(&mut ospfd)).transpose()?.unwrap_or_default(),
            generation: input.snapshot.is_trusted().then_some(input.snapshot.generation),
            surroundings,
        })
    }

    fn has_network_of(&self, other: &Self) -> bool {
        (&self.reroutes, &self.ospf, self.generation) == (&other.reroutes, &other.ospf, other.generation)
    }

    fn table(&self, input: &SourceInput) -> BackupTable {
        let (snapshot, interfaces) = (&input.snapshot, &self.surroundings.interfaces);
        let mut surveys = self.ospf.surveys(interfaces);
        if let Some(own) = snapshot.own.filter(|_| snapshot.is_trusted()) {
            let planes = [snapshot.topology()].into_iter().chain(&snapshot.learnt.ipv6);
            surveys.extend(planes.map(|topology| Survey::new(topology, own, interfaces)));
        }
        from_reroutes(&self.reroutes, &surveys, &self.surroundings)
    }
}
