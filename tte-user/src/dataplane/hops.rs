//! The next hops of routes and backup paths, and the adjacency that each resolves to now.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::units::PathId;
use tte_ebpf::{Adjacency, Hop, MAX_MEMBERS};

use super::adjacency::Wiring;
use super::mapped::Mapped;
use super::pool::Interner;
use super::tables::Tables;
use crate::kernel::{Encap, Family, NeighbourKey, Route};

/// One member of a route.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Primary {
    /// The interface that it leaves by.
    pub ifindex: u32,
    /// Without one the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// The route is that of one of the machine's own subnets.
    pub connected: bool,
    family: Family,
    route_mtu: Option<u32>,
    last_hash: u16,
}

impl Primary {
    /// The live members of a route, or none if only the kernel can handle it.
    pub(super) fn members(prefix: IpNet, route: &Route) -> Vec<Self> {
        let Route::Forward(route) = route else { return Vec::new() };
        let live = || route.next_hops.iter().filter(|hop| !hop.dead);
        if live().count() > MAX_MEMBERS || live().any(|hop| hop.encap != Encap::None) {
            return Vec::new();
        }
        let total: u64 = live().map(|hop| u64::from(hop.weight)).sum();
        let mut weight_so_far = 0;
        live()
            .map(|hop| {
                weight_so_far += u64::from(hop.weight);
                Self {
                    ifindex: hop.ifindex,
                    gateway: hop.gateway,
                    connected: route.connected,
                    family: Family::of(prefix.addr()),
                    route_mtu: route.mtu,
                    last_hash: (weight_so_far * u64::from(u16::MAX) / total.max(1)) as u16,
                }
            })
            .collect()
    }
}

/// The first hop of a backup path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathHop {
    /// The interface that it leaves by.
    pub ifindex: u32,
    /// The neighbour there.
    pub via: IpAddr,
}

#[derive(Default)]
pub struct Hops {
    wiring: Wiring,
    primaries: Interner<Primary>,
    paths: BTreeMap<PathId, PathHop>,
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
        for (id, primary) in self.primaries.iter() {
            publish(tables, &mut self.adjacencies, &tables.hops, id, resolve_primary(&self.wiring, primary));
        }
        for (id, path) in &self.paths {
            publish(tables, &mut self.adjacencies, &tables.paths, id.0, resolve_path(&self.wiring, path));
        }
    }

    pub fn acquire(&mut self, tables: &Tables, primary: &Primary) -> u32 {
        self.primaries.acquire(primary, |id| {
            publish(tables, &mut self.adjacencies, &tables.hops, id, resolve_primary(&self.wiring, primary));
        })
    }

    pub fn release(&mut self, tables: &Tables, id: u32) {
        if self.primaries.release(id).is_some() {
            retract(tables, &mut self.adjacencies, &tables.hops, id);
        }
    }

    pub fn set_path(&mut self, tables: &Tables, id: PathId, path: Option<PathHop>) {
        if self.paths.get(&id) == path.as_ref() {
            return;
        }
        self.paths.remove(&id);
        retract(tables, &mut self.adjacencies, &tables.paths, id.0);
        if let Some(path) = path {
            publish(tables, &mut self.adjacencies, &tables.paths, id.0, resolve_path(&self.wiring, &path));
            self.paths.insert(id, path);
        }
    }

    pub fn primary(&self, id: u32) -> Option<&Primary> {
        self.primaries.get(id)
    }

    pub fn paths(&self) -> impl Iterator<Item = PathId> {
        self.paths.keys().copied()
    }

    pub fn path_neighbours(&self) -> impl Iterator<Item = NeighbourKey> {
        self.paths.values().map(|path| (path.ifindex, path.via))
    }

    pub fn needed(&self) -> u32 {
        self.primaries.end_after(MAX_MEMBERS)
    }

    /// Enough for every hop to change its adjacency at once.
    pub fn adjacencies_needed(&self) -> u32 {
        self.adjacencies.end_after(self.primaries.count() + self.paths.len() + MAX_MEMBERS)
    }

    pub fn recycle(&mut self) {
        self.primaries.recycle();
        self.adjacencies.recycle();
    }
}

/// A hop, less the index of its adjacency.
struct Resolved {
    hop: Hop,
    adjacency: Option<Adjacency>,
}

fn resolve_primary(wiring: &Wiring, primary: &Primary) -> Resolved {
    let link_mtu = wiring.mtu(primary.ifindex, primary.family);
    let mtu = primary.route_mtu.map_or(link_mtu, |mtu| mtu.min(link_mtu.into()) as u16);
    Resolved {
        hop: Hop { mtu, last_hash: primary.last_hash, ifindex: primary.ifindex, ..Hop::default() },
        adjacency: primary.gateway.and_then(|gateway| wiring.adjacency(primary.ifindex, gateway)),
    }
}

fn resolve_path(wiring: &Wiring, path: &PathHop) -> Resolved {
    Resolved {
        hop: Hop { mtu: u16::MAX, ifindex: path.ifindex, ..Hop::default() },
        adjacency: wiring.adjacency(path.ifindex, path.via),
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
    let adjacency = new.adjacency.map_or(0, |adjacency| {
        adjacencies.acquire(&adjacency, |index| tables.adjacencies.set(index, &adjacency))
    });
    hops.set(id, &Hop { adjacency, ..new.hop });
    adjacencies.release(old);
}

fn retract(tables: &Tables, adjacencies: &mut Interner<Adjacency>, hops: &Mapped<Hop>, id: u32) {
    publish(tables, adjacencies, hops, id, Resolved { hop: hops.get(id), adjacency: None });
}
