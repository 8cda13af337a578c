//! Keeps back the backups that a change of the topology has made safe, until the other routers have followed it.
//!
//! tte hears of a change as soon as they do, and has no routes to install. So a neighbour that has just become closer
//! to a destination may still send its traffic here, and would return whatever is diverted to it.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{BackupTable, Candidate, Gap, Protected, Traffic};
use crate::control::Backup;
use crate::path::Path;
use crate::units::Time;

/// What makes a path the same one in another table.
type PathKey = (u32, Path);

/// Stands between a source's tables and their use.
#[derive(Debug)]
pub struct HoldDown {
    changed: Time,
    /// From when each path of `source` may carry each traffic that it is offered for.
    ready: FxHashMap<PathKey, FxHashMap<Traffic, Time>>,
    source: Arc<BackupTable>,
    offered: Arc<BackupTable>,
    due: Option<Time>,
}

impl HoldDown {
    /// For a topology that is first known at `now`, and may be no older.
    pub fn new(now: Time) -> Self {
        let (ready, source, offered) = Default::default();
        Self { changed: now, ready, source, offered, due: None }
    }

    /// Call it before offering the table of a changed topology.
    pub fn note_change(&mut self, now: Time) {
        self.changed = now;
    }

    /// When the same table will next give more.
    pub fn due(&self) -> Option<Time> {
        self.due
    }

    /// `source` without the backups that are held down. It is the same allocation for as long as it is the same.
    ///
    /// A backup waits only for the change that came before it, so later ones which leave it safe do not starve it.
    pub fn offer(&mut self, source: &Arc<BackupTable>, links: &[Protected], now: Time) -> Arc<BackupTable> {
        let is_new = !Arc::ptr_eq(source, &self.source);
        if is_new {
            self.follow(source, links);
        }
        if is_new || self.due.is_some_and(|due| due <= now) {
            let times = self.ready.values().flat_map(FxHashMap::values);
            self.due = times.copied().filter(|&ready| ready > now).min();
            let offered = if self.due.is_some() { Arc::new(self.ready_at(now)) } else { Arc::clone(source) };
            if offered != self.offered {
                self.offered = offered;
            }
        }
        Arc::clone(&self.offered)
    }

    fn follow(&mut self, source: &Arc<BackupTable>, links: &[Protected]) {
        let before: Vec<_> = source.paths.iter().map(|path| self.ready.get(&key(path))).collect();
        let mut ready = vec![FxHashMap::default(); source.paths.len()];
        for (&(ifindex, traffic), entries) in &source.entries {
            let link = links.iter().find(|link| link.ifindex == ifindex);
            let settled = self.changed + link.map_or(Duration::ZERO, |link| link.options.hold_down);
            for backup in entries.iter().flat_map(|entry| &entry.offer).flat_map(|set| &set.backups) {
                let known = before[backup.path.index()].and_then(|times| times.get(&traffic));
                ready[backup.path.index()].insert(traffic, known.copied().unwrap_or(settled));
            }
        }
        self.ready = source.paths.iter().map(key).zip(ready).collect();
        self.source = Arc::clone(source);
    }

    fn ready_at(&self, now: Time) -> BackupTable {
        let times: Vec<_> = self.source.paths.iter().map(|path| &self.ready[&key(path)]).collect();
        let mut table = BackupTable::clone(&self.source);
        for ((_, traffic), entries) in &mut table.entries {
            let is_ready =
                |backup: &Backup| times[backup.path.index()].get(traffic).is_some_and(|&ready| ready <= now);
            for entry in entries {
                match &mut entry.offer {
                    Ok(set) if set.backups.iter().all(is_ready) => {}
                    Ok(set) if set.backups.iter().any(is_ready) => {
                        Arc::make_mut(set).backups.retain(is_ready)
                    }
                    Ok(_) => entry.offer = Err(Gap::HeldDown),
                    Err(_) => {}
                }
            }
        }
        table
    }
}

fn key(candidate: &Candidate) -> PathKey {
    (candidate.protects, candidate.path.clone())
}
