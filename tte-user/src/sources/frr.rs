//! `from = "frr"`: asks FRR for its backups.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Instant;

use anyhow::Result;
use tte_core::backups::{BackupTable, HoldDown, Reroute, Surroundings, Survey, from_reroutes, ports_of};
use tte_core::config::SourceKind;
use tte_core::units::Time;
use tte_engine::report::View;

use super::input::SourceInput;
use super::outbox::Outbox;
use super::worker::{Worker, spawn};
use crate::feeds::frr::{Vty, reroutes, unavailable};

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
    /// The generation of the topologies.
    generation: u64,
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
                let network = input.network_of(SourceKind::Frr);
                if is_first {
                    outbox.publish(offered, Some(network), None)
                } else {
                    outbox.amend(offered, network)
                }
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
                    if old.backups != input.backups || old.generation != input.generation {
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
        let reroutes = reroutes(&mut Vty::connect(&input.config.frr.directory, "zebra")?)?;
        Ok(Self { reroutes, generation: input.generation, surroundings })
    }

    fn has_network_of(&self, other: &Self) -> bool {
        (&self.reroutes, self.generation) == (&other.reroutes, other.generation)
    }

    fn table(&self, input: &SourceInput) -> BackupTable {
        let (mut surveys, mut ports) = (Vec::new(), Vec::new());
        for network in [&input.snapshot, &input.ospf].into_iter().filter(|it| it.is_trusted()) {
            let Some(own) = network.own else { continue };
            let has_ports = Arc::ptr_eq(network, input.network_of(SourceKind::Frr));
            if has_ports {
                ports = ports_of(network.topology(), own);
            }
            let domains = network.learnt.domains(own).into_iter();
            surveys
                .extend(domains.map(|domain| Survey::new(domain, &self.surroundings.interfaces, has_ports)));
        }
        from_reroutes(&self.reroutes, &surveys, ports, &self.surroundings)
    }
}
