//! The next hops of routes and backup paths, and the adjacency that each resolves to now.

use std::collections::BTreeMap;

use tte_core::path::Path;
use tte_core::units::PathId;
use tte_ebpf::{Adjacency, Hop, MAX_MEMBERS};
use tte_engine::Wiring;
use tte_engine::pool::Interner;

use super::mapped::Mapped;
use super::neighbours::Neighbours;
use super::next_hop::{Resolved, resolve_path, resolve_primary};
use super::tables::Tables;
use crate::kernel::{NeighbourKey, Primary};

#[derive(Default)]
pub struct Hops {
    wiring: Wiring,
    primaries: Interner<Primary>,
    paths: BTreeMap<PathId, Path>,
    neighbours: Neighbours,
    adjacencies: Interner<Adjacency>,
}

impl Hops {
    pub fn wiring(&self) -> &Wiring {
        &self.wiring
    }

    /// To be followed by [`Hops::resolve_all`].
    pub fn set_wiring(&mut self, wiring: Wiring) {
        self.wiring = wiring;
    }

    pub fn resolve_all(&mut self, tables: &Tables) {
        self.neighbours.resolve(tables, &mut self.adjacencies, &self.wiring);
        for (id, primary) in self.primaries.iter() {
            publish(tables, &mut self.adjacencies, &tables.hops, id, resolve_primary(primary, &self.wiring));
        }
        for (id, path) in &self.paths {
            publish(tables, &mut self.adjacencies, &tables.paths, id.0, resolve_path(path, &self.wiring));
        }
    }

    pub fn acquire(&mut self, tables: &Tables, primary: &Primary) -> u32 {
        self.primaries.acquire(primary, |id| {
            publish(tables, &mut self.adjacencies, &tables.hops, id, resolve_primary(primary, &self.wiring));
        })
    }

    pub fn release(&mut self, tables: &Tables, id: u32) {
        if self.primaries.release(id).is_some() {
            retract(tables, &mut self.adjacencies, &tables.hops, id);
        }
    }

    pub fn set_path(&mut self, tables: &Tables, id: PathId, path: Option<Path>) {
        if self.paths.get(&id) == path.as_ref() {
            return;
        }
        self.paths.remove(&id);
        retract(tables, &mut self.adjacencies, &tables.paths, id.0);
        if let Some(path) = path {
            publish(tables, &mut self.adjacencies, &tables.paths, id.0, resolve_path(&path, &self.wiring));
            self.paths.insert(id, path);
        }
    }

    pub fn primary(&self, id: u32) -> Option<&Primary> {
        self.primaries.get(id)
    }

    pub fn paths(&self) -> impl Iterator<Item = PathId> {
        self.paths.keys().copied()
    }

    pub fn gateways(&self) -> impl Iterator<Item = NeighbourKey> {
        self.primaries.iter().filter_map(|(_, primary)| Some((primary.ifindex, primary.gateway?)))
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NeighbourKey> {
        let gateways = self.gateways().filter(|_| self.wiring.forward_all);
        self.paths
            .values()
            .filter_map(|path| Some((path.interface, path.gateway()?)))
            .chain(gateways)
            .chain(self.neighbours.busy())
    }

    pub fn needed(&self) -> u32 {
        self.primaries.end_after(MAX_MEMBERS)
    }

    /// Enough for every hop to change its adjacency at once.
    pub fn adjacencies_needed(&self) -> u32 {
        let hosts = if self.wiring.forward_all { self.wiring.kernel.neighbours.len() } else { 0 };
        self.adjacencies.end_after(self.primaries.count() + self.paths.len() + hosts + MAX_MEMBERS)
    }

    pub fn recycle(&mut self, tables: &Tables) {
        self.neighbours.collect_use(tables);
        self.primaries.recycle();
        self.adjacencies.recycle();
    }
}

/// Writes a hop. Its adjacency comes last, since that is what lets packets take it.
fn publish(
    tables: &Tables,
    adjacencies: &mut Interner<Adjacency>,
    hops: &Mapped<Hop>,
    id: u32,
    new: Resolved,
) {
    let old = hops.get(id).adjacency;
    hops.set(id, &Hop { adjacency: old, ..new.hop });
    let adjacency = new.adjacency.map_or(0, |adjacency| tables.acquire_adjacency(adjacencies, &adjacency));
    hops.set(id, &Hop { adjacency, ..new.hop });
    adjacencies.release(old);
}

fn retract(tables: &Tables, adjacencies: &mut Interner<Adjacency>, hops: &Mapped<Hop>, id: u32) {
    publish(tables, adjacencies, hops, id, Resolved { hop: hops.get(id), adjacency: None });
}
