//! The hosts of connected subnets, for when XDP forwards all traffic.

use std::collections::BTreeMap;

use bytemuck::Zeroable;
use tte_ebpf::{Adjacency, Encap, Neighbour};
use tte_engine::Wiring;
use tte_engine::pool::Interner;
use tte_engine::system::encap::address_words;

use super::adjacency::adjacency;
use super::tables::Tables;
use crate::kernel::NeighbourKey;

#[derive(Default)]
pub struct Neighbours {
    /// By their index in the table.
    hosts: BTreeMap<u32, NeighbourKey>,
    busy: Vec<NeighbourKey>,
}

impl Neighbours {
    pub fn resolve(&mut self, tables: &Tables, adjacencies: &mut Interner<Adjacency>, wiring: &Wiring) {
        let known = wiring.kernel.neighbours.keys().filter(|_| wiring.forward_all);
        let resolved: BTreeMap<u32, (NeighbourKey, Adjacency)> =
            known.filter_map(|&key| resolve(key, wiring)).collect();
        let mut point = |index: u32, adjacency: Option<&Adjacency>| {
            let old = tables.neighbours.get(index);
            let adjacency = adjacency.map_or(0, |new| tables.acquire_adjacency(adjacencies, new));
            tables.neighbours.set(index, &Neighbour { adjacency, ..old });
            adjacencies.release(old.adjacency);
        };
        self.hosts.keys().filter(|index| !resolved.contains_key(index)).for_each(|&index| point(index, None));
        resolved.iter().for_each(|(&index, (_, adjacency))| point(index, Some(adjacency)));
        self.hosts = resolved.into_iter().map(|(index, (key, _))| (index, key)).collect();
    }

    /// Finds the hosts that XDP has sent to since the previous call.
    pub fn collect_use(&mut self, tables: &Tables) {
        self.busy.clear();
        for (&index, &key) in &self.hosts {
            let entry = tables.neighbours.get(index);
            tables.neighbours.set(index, &Neighbour { used: 0, ..entry });
            self.busy.extend((entry.used != 0).then_some(key));
        }
    }

    pub fn busy(&self) -> impl Iterator<Item = NeighbourKey> {
        self.busy.iter().copied()
    }
}

fn resolve((ifindex, address): NeighbourKey, wiring: &Wiring) -> Option<(u32, (NeighbourKey, Adjacency))> {
    let words = address_words(address);
    let mut name = Encap { neighbour_ifindex: ifindex, ..Encap::zeroed() };
    name.bytes[..words.len()].copy_from_slice(&words);
    let adjacency =
        adjacency(wiring, ifindex, address, name).filter(|adjacency| adjacency.xdp_ifindex != 0)?;
    Some((Neighbour::index(ifindex, words), ((ifindex, address), adjacency)))
}
