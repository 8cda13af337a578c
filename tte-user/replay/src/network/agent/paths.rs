//! The identifiers by which one router's controller knows its tunnels.

use rustc_hash::FxHashMap;
use tte_core::residual::Tunnel;
use tte_core::units::PathId;

/// Tunnels that backup sets name. An identifier is reused once none does.
#[derive(Debug, Default)]
pub(super) struct Paths {
    ids: FxHashMap<Tunnel, PathId>,
    /// Each identifier's latest tunnel, and the number of sets that name it.
    entries: Vec<(Tunnel, usize)>,
    free: Vec<PathId>,
}

impl Paths {
    pub fn id(&self, tunnel: &Tunnel) -> Option<PathId> {
        self.ids.get(tunnel).copied()
    }

    pub fn tunnel(&self, id: PathId) -> &Tunnel {
        &self.entries[id.index()].0
    }

    /// Counts one more set that names `tunnel`. Returns its identifier, and whether that is new to it.
    pub fn hold(&mut self, tunnel: &Tunnel) -> (PathId, bool) {
        let id = *self.ids.entry(tunnel.clone()).or_insert_with(|| {
            self.free.pop().unwrap_or_else(|| {
                self.entries.push((tunnel.clone(), 0));
                PathId::from_index(self.entries.len() - 1)
            })
        });
        let entry = &mut self.entries[id.index()];
        *entry = (tunnel.clone(), entry.1 + 1);
        (id, entry.1 == 1)
    }

    pub fn release(&mut self, id: PathId) {
        let (tunnel, holders) = &mut self.entries[id.index()];
        *holders -= 1;
        if *holders == 0 {
            self.ids.remove(tunnel);
            self.free.push(id);
        }
    }
}
