//! `from = "igp"` and `from = "ospf"`: computes backups from the topology.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tte_core::backups::{BackupTable, HoldDown, IgpBackups, Surroundings};
use tte_core::config::SourceKind;
use tte_core::units::Time;
use tte_engine::report::{PortCosts, View};

use super::input::SourceInput;
use super::outbox::Outbox;
use super::worker::{Worker, spawn};
use crate::feeds::Snapshot;

enum News {
    Input(Arc<SourceInput>),
    Costs(PortCosts),
}

struct Igp {
    kind: SourceKind,
    news: Sender<News>,
    told: Option<Arc<SourceInput>>,
}

pub fn start(kind: SourceKind, outbox: &Outbox) -> Box<dyn Worker> {
    let (news, receiver) = mpsc::channel();
    spawn(kind, outbox, move |outbox| run(kind, &receiver, outbox));
    Box::new(Igp { kind, news, told: None })
}

// A send fails only if the thread has ended, and its paths have then been withdrawn.
impl Worker for Igp {
    fn inform(&mut self, input: &Arc<SourceInput>, _: &View<'_>) {
        if self.told.replace(Arc::clone(input)).is_none_or(|told| !Arc::ptr_eq(&told, input)) {
            let _ = self.news.send(News::Input(Arc::clone(input)));
        }
    }

    /// Asks for tunnels with room, for each link that needs some.
    fn measure(&self, view: &View<'_>, _: Instant) {
        let own = view.plan.backups.iter().filter(|backup| backup.source.kind() == Some(self.kind));
        own.filter_map(|backup| view.port_costs(backup))
            .for_each(|costs| drop(self.news.send(News::Costs(costs))));
    }
}

/// What has been worked out for one shape of the topology.
struct Work {
    generation: u64,
    backups: IgpBackups,
    surroundings: Surroundings,
    table: Arc<BackupTable>,
    hold_down: HoldDown,
}

/// Computes from the latest input only, skipping any that came meanwhile.
fn run(kind: SourceKind, news: &Receiver<News>, outbox: &mut Outbox) -> io::Result<()> {
    let (mut latest, mut work, started) = (None, None::<Work>, Instant::now());
    let now = || Time::ZERO + started.elapsed();
    loop {
        let due = work.as_ref().and_then(|work| work.hold_down.due());
        let first = match news.recv_timeout(due.map_or(Duration::MAX, |due| due - now())) {
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            first => first.ok(),
        };
        let mut all_costs = BTreeMap::new();
        for item in first.into_iter().chain(news.try_iter()) {
            match item {
                News::Input(input) => latest = Some(input),
                News::Costs(costs) => drop(all_costs.insert(costs.ifindex, costs)),
            }
        }
        let Some(input) = &latest else { continue };
        match Work::update(work.take(), kind, input, all_costs.into_values(), now()) {
            Ok(done) => {
                let Work { hold_down, table, surroundings, .. } = work.insert(done);
                let offered = hold_down.offer(table, &surroundings.protected, now());
                outbox.publish(offered, Some(input.network_of(kind)), Some(input.generation));
            }
            Err(cause) => outbox.withdraw(cause),
        }
    }
}

impl Work {
    fn update(
        old: Option<Self>,
        kind: SourceKind,
        input: &SourceInput,
        all_costs: impl Iterator<Item = PortCosts>,
        now: Time,
    ) -> Result<Self, String> {
        let Snapshot { learnt, own, generation, distrust, .. } = &**input.network_of(kind);
        let surroundings = input.surroundings(kind);
        if surroundings.protected.is_empty() {
            return Err("none of its links exists".into());
        }
        // The feed has a warning of its own, whose cause changes several times as it starts.
        if distrust.is_some() {
            return Err("the topology is not trusted; `tte show topology` says why".into());
        }
        let own = own.ok_or("this router is not in the topology; set router in [igp] or [bgp]")?;
        let (mut backups, is_current, table, hold_down) = match old {
            Some(old) if old.generation == *generation => {
                (old.backups, old.surroundings == surroundings, old.table, old.hold_down)
            }
            old => {
                let mut backups = IgpBackups::of(learnt, own);
                let old = old.inspect(|old| backups.inherit(&old.backups));
                let mut hold_down = old.map_or_else(|| HoldDown::new(now), |old| old.hold_down);
                hold_down.note_change(now);
                (backups, false, Arc::default(), hold_down)
            }
        };
        let mut is_repriced = false;
        for costs in all_costs.filter(|costs| Arc::ptr_eq(&costs.listing, &table.listing)) {
            is_repriced |= backups.reprice(costs.ifindex, &costs.prices, &costs.in_use);
        }
        let new = (is_repriced || !is_current).then(|| backups.table(&surroundings));
        let table = new.filter(|new| *new != *table).map_or(table, Arc::new);
        Ok(Self { generation: *generation, backups, surroundings, table, hold_down })
    }
}
